//! The keys of `[sweep_file]`, which say how to read a sweep that another program wrote.

use super::Builder;
use crate::measurement::SweepFormat;
use crate::settings::keys::*;
use padsm_common::error::Result;

impl Builder {
    pub fn sweep_format(&self) -> Result<SweepFormat> {
        let is_none = |words: &[String]| matches!(words, [word] if word.eq_ignore_ascii_case("none"));
        Ok(SweepFormat {
            first_tap: self.get(SWEEP_FILE_FIRST_TAP)?,
            unsigned: self.get(SWEEP_FILE_RSSI_SIGN)?,
            columns: self.get(SWEEP_FILE_COLUMNS)?,
            rows: self.get(SWEEP_FILE_ROWS)?,
            no_reading: self
                .get(SWEEP_FILE_NO_READING)?
                .map(|words| if is_none(&words) { Vec::new() } else { words }),
        })
    }
}
