//! Writes the sweep's CSV file. The settings go in columns instead of a comment header, so that any CSV
//! reader can open it.

use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::{Method, Sweep};
use crate::files::Output;
use crate::measurement::{SWEEP_FORMAT, SWEEP_SIZE_LIMIT, check_version};
use crate::text::{self, simplified};
use padsm_common::error::{Error, Result, require};
use padsm_phy::selection::Survey;

pub struct Table {
    output: Output,
    position: Option<(f64, Option<f64>)>,
    /// When appending: the existing file's delimiter and its [`simplified`] column names.
    earlier: Option<(u8, Vec<String>)>,
    rows: u64,
    bytes: u64,
}

/// Returns the delimiter and column names of an existing sweep file's `text`, or an error if this sweep's
/// rows cannot be appended to it.
fn layout(text: &str, has_position: bool, unit: &str) -> Result<(u8, Vec<String>)> {
    let table = text::Table::find(text, ["tap", "rssi_db"])?;
    let (line, version, units) = (table.line, table.column("format_version")?, table.column("unit")?);
    let is_survey = table.column("x_m")?.is_some();
    require!(
        has_position || !is_survey,
        "line {line}: this is a survey, whose rows each have a UE position; add --position"
    );
    require!(
        is_survey || !has_position,
        "line {line}: the file's rows have no position, and the new sweep has one; name another file, or leave out \
         --position"
    );
    require!(
        table.delimiter != b' ',
        "line {line}: the columns are separated by spaces, and padsm cannot append to such a file; save it \
         with commas"
    );
    table.for_each_row(|cells| match cells.get(units) {
        theirs if theirs.is_empty() || theirs.eq_ignore_ascii_case(unit) => {
            check_version(cells.get(version), SWEEP_FORMAT)
        }
        theirs => Err(format!(
            "the RSSI levels already in this file are in {theirs}, and the new sweep's are in {unit}; give the \
             --offset-db that the file was written with, or name another file"
        )),
    })?;
    Ok((table.delimiter, table.names))
}

/// Whether the file is a survey: sweeps at several UE positions, which are laborious to measure again.
fn is_survey(path: &Path) -> bool {
    match text::read_to_replace(path, "sweep file", SWEEP_SIZE_LIMIT) {
        Ok(text) => text::Table::find(&text, ["tap", "x_m"]).is_ok(),
        // Assume that a file too large to read is a long survey, so that it is not overwritten.
        Err(_) => path.metadata().is_ok_and(|file| file.len() > SWEEP_SIZE_LIMIT),
    }
}

impl Table {
    /// Opens the output. To append, it copies the existing rows into a new file, so that a failure leaves the
    /// original intact.
    pub fn open(path: &Path, sweep: &Sweep, method: &Method) -> Result<Self> {
        require!(
            sweep.append || sweep.force || !path.is_file() || !is_survey(path),
            "{path:?} holds a survey; add --append to add to it, or --force to replace it"
        );
        let mut table = Self {
            output: Output::create(path)?,
            position: sweep.position,
            earlier: None,
            rows: 0,
            bytes: 0,
        };
        let text = (sweep.append && path.is_file())
            .then(|| text::read_to_replace(path, "sweep file", SWEEP_SIZE_LIMIT));
        if let Some(text) = text.transpose()?.filter(|text| !text.trim().is_empty()) {
            let found = layout(&text, sweep.position.is_some(), method.unit());
            table.earlier =
                Some(found.map_err(|error| Error::Invalid(format!("cannot add to {path:?}, {error}")))?);
            table.put(format!("{}\n", text.trim_end_matches('\n')).as_bytes())?;
        }
        Ok(table)
    }

    /// Writes one row per tap. Once the first sweep is complete, rows appear in `NAME.partial` immediately.
    pub fn add(
        &mut self,
        method: &Method,
        survey: &Survey,
        chosen: &[usize],
        (number, began): (u64, Option<SystemTime>),
    ) -> Result<()> {
        let optional = |value: Option<f64>, digits: usize| {
            value.map_or(String::new(), |value| format!("{value:.digits$}"))
        };
        let level = |dbfs| format!("{:.3}", method.level(dbfs));
        let unix_time =
            began.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).map(|time| time.as_secs_f64());
        let delimiter = self.earlier.as_ref().map_or(b',', |(delimiter, _)| *delimiter);
        let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
        for (tap, reading) in survey.taps.iter().enumerate() {
            let mut cells = vec![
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
                ("power_dbm", method.power_dbm.to_string()),
                ("noise_figure_db", optional(method.noise_figure_db, 2)),
                // `source` always starts with padsm's own text, so a spreadsheet cannot mistake it for a
                // formula.
                ("source", method.source.clone()),
                ("format_version", SWEEP_FORMAT.to_string()),
            ];
            if let Some((x, y)) = self.position {
                let y = y.map_or(String::new(), |y| y.to_string());
                cells.splice(
                    2..2,
                    [
                        ("x_m", x.to_string()),
                        ("y_m", y),
                        ("chosen", u8::from(chosen.contains(&tap)).to_string()),
                    ],
                );
            }
            let cell = |column: &String| {
                cells.iter().find(|(name, _)| simplified(name) == *column).map_or("", |(_, cell)| cell)
            };
            let row: Vec<&str> = match &self.earlier {
                Some((_, columns)) => columns.iter().map(cell).collect(),
                None => cells.iter().map(|(_, cell)| &**cell).collect(),
            };
            let names = (self.bytes == 0 && tap == 0).then(|| cells.iter().map(|(name, _)| *name).collect());
            for record in names.into_iter().chain([row]) {
                writer
                    .write_record(record)
                    .map_err(|error| Error::io("cannot format a row")(error.into()))?;
            }
            self.rows += 1;
        }
        let bytes =
            writer.into_inner().map_err(|error| Error::io("cannot format a row")(error.into_error()))?;
        self.put(&bytes)?;
        if survey.complete { self.output.checkpoint().map(drop) } else { Ok(()) }
    }

    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.output.put(bytes)?;
        let before = self.bytes;
        self.bytes += bytes.len() as u64;
        if before <= SWEEP_SIZE_LIMIT && self.bytes > SWEEP_SIZE_LIMIT {
            log::warn!(
                "the sweep file has passed {} MiB, the most that `padsm select` reads; copy the rows that you \
                 need to a smaller file for `select`",
                SWEEP_SIZE_LIMIT >> 20
            );
        }
        Ok(())
    }

    /// Gives the file its final name, or discards it if it has no rows. Returns the name and the number of
    /// rows.
    pub fn finish(self, whole: bool) -> Result<(Option<PathBuf>, u64)> {
        Ok(((self.rows > 0).then(|| self.output.finish(whole)).transpose()?, self.rows))
    }
}
