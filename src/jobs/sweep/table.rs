//! The sweep's CSV file. The settings are columns, so that any CSV reader takes it as it is.

use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::Method;
use crate::error::{Error, Result};
use crate::files::Output;
use crate::measurement::{SWEEP_FORMAT, SWEEP_SIZE_LIMIT};
use crate::selection::Survey;

pub struct Table {
    output: Output,
    rows: u64,
    bytes: u64,
}

impl Table {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self { output: Output::create(path)?, rows: 0, bytes: 0 })
    }

    /// Adds a row for each tap. From the first complete sweep on, the rows are in the file at once.
    pub fn add(
        &mut self,
        method: &Method,
        survey: &Survey,
        number: u64,
        began: Option<SystemTime>,
    ) -> Result<()> {
        let optional = |value: Option<f64>, digits: usize| {
            value.map_or(String::new(), |value| format!("{value:.digits$}"))
        };
        let level = |dbfs| format!("{:.3}", method.level(dbfs));
        let unix_time =
            began.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).map(|time| time.as_secs_f64());
        let mut writer = csv::Writer::from_writer(Vec::new());
        for (tap, reading) in survey.taps.iter().enumerate() {
            let cells = [
                ("tap", tap.to_string()),
                ("rssi_db", level(reading.rssi_db)),
                ("unit", method.unit().into()),
                ("spread_db", optional(reading.spread_db, 3)),
                ("snr_db", optional(method.has_floor.then_some(reading.snr_db), 2)),
                ("wideband_db", level(reading.wideband_db)),
                ("floor_db", optional(method.floor(survey), 3)),
                (
                    "flags",
                    reading.findings.iter().map(|finding| finding.name()).collect::<Vec<_>>().join(" "),
                ),
                ("beacon_offset_hz", optional(method.beacon_offset_hz(survey), 1)),
                ("sweep", number.to_string()),
                ("time_s", format!("{:.6}", method.time(survey))),
                ("unix_time_s", optional(unix_time, 3)),
                ("estimator", method.estimator().into()),
                ("dwell_slots", method.plan.dwell.to_string()),
                ("discard_slots", method.plan.discard.to_string()),
                ("repeats", reading.repeats.to_string()),
                ("symbol_rate", method.symbol_rate.to_string()),
                ("sps", method.sps.to_string()),
                ("offset_db", optional(method.offset_db, 3)),
                // It starts with a word of ours, so no spreadsheet takes it for a formula.
                ("source", method.source.clone()),
                ("format_version", SWEEP_FORMAT.to_string()),
            ];
            let names = (self.rows == 0).then(|| cells.each_ref().map(|(name, _)| *name));
            for record in names.into_iter().chain([cells.each_ref().map(|(_, cell)| cell.as_str())]) {
                writer
                    .write_record(record)
                    .map_err(|error| Error::io("cannot format a row")(error.into()))?;
            }
            self.rows += 1;
        }
        let bytes =
            writer.into_inner().map_err(|error| Error::io("cannot format a row")(error.into_error()))?;
        self.output.put(&bytes)?;
        let before = self.bytes;
        self.bytes += bytes.len() as u64;
        if before <= SWEEP_SIZE_LIMIT && self.bytes > SWEEP_SIZE_LIMIT {
            log::warn!(
                "the sweep file has passed {} MiB; `select` will need a part of it",
                SWEEP_SIZE_LIMIT >> 20
            );
        }
        if survey.complete { self.output.publish() } else { Ok(()) }
    }

    /// Gives the file's name and its rows. It keeps those of a first sweep that was interrupted too, but not
    /// in place of an older file.
    pub fn finish(self) -> Result<(Option<PathBuf>, u64)> {
        Ok(((self.rows > 0).then(|| self.output.finish(false)).transpose()?, self.rows))
    }
}
