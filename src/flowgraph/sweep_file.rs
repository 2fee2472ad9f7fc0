//! The keys of `[sweep_file]`, which say how to read a sweep that another program wrote.

use super::{Builder, units};
use crate::measurement::SweepFormat;
use padsm_common::error::Result;

impl Builder {
    pub fn sweep_format(&self) -> Result<SweepFormat> {
        let words = |text: &str| Vec::from_iter(text.split(',').map(|word| word.trim().to_owned()));
        let signs = [("auto", None), ("as-written", Some(false)), ("negative", Some(true))];
        Ok(SweepFormat {
            first_tap: self
                .unless("sweep_file.first_tap", "auto", |text| units::PLAIN.parse_count(text, [0, 1000]))?,
            unsigned: self.choice("sweep_file.rssi_sign", &signs)?,
            columns: self.unless("sweep_file.columns", "auto", |text| {
                words(text)
                    .try_into()
                    .map_err(|_| "is not two names; write the tap's column, then the level's".into())
            })?,
            no_reading: self.unless("sweep_file.no_reading", "auto", |text| {
                Ok(if text.eq_ignore_ascii_case("none") { Vec::new() } else { words(text) })
            })?,
        })
    }
}
