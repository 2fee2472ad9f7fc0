//! Parses the rows of a sweep file, and refuses a file that is ambiguous in a way that changes the result.

use std::collections::BTreeSet;

use padsm_common::error::{Error, Result, require};

use super::Levels;
use super::calibration::Calibration;
use super::mixture::Mixture;
use super::readings::{IMPOSSIBLE_MARKS, Outlier, Readings};
use super::units::Unit;
use crate::measurement::cells::{
    check_first_tap, check_version, has_flag, number_or_minus_infinity, tap_number,
};
use crate::measurement::headers::{self, Columns};
use crate::measurement::rows::RowFilter;
use crate::measurement::{Purpose, SWEEP_FORMAT, SweepFormat};
use crate::text::{Cells, Table, counted, list, shown};

/// Positive levels in dBm are plausible up to this (100 mW at a receiver). Higher ones suggest a missing
/// minus sign.
const MOST_DBM: f64 = 20.0;

/// Returns the levels, or the gains if the `purpose` is a channel, and notes on rows that were left out.
/// Each note, like each error, starts with a line number.
pub fn parse(text: &str, format: &SweepFormat, purpose: Purpose) -> Result<(Levels, Vec<String>)> {
    let (table, columns) = headers::find(text, format.columns.as_ref())?;
    let at_header = |problem| Error::Invalid(format!("line {}: {problem}", table.line));
    let (tap_column, level_columns) = match &columns {
        Columns::Long { tap, level } => (Some(*tap), vec![(String::new(), *level)]),
        Columns::Wide(taps) => {
            headers::check_distinct(&table, taps)?;
            (None, taps.iter().map(|&(tap, column)| (tap.to_string(), column)).collect())
        }
    };
    let units = level_columns.iter().map(|&(_, column)| Unit::of_column(&table, column));
    let units = units.collect::<Result<Vec<_>, _>>().map_err(at_header)?;
    let read = Vec::from_iter(level_columns.iter().map(|&(_, column)| column).chain(tap_column));

    let (version, unit_column) = (table.column("format_version")?, table.column("unit")?);
    let is_own = version.is_some();
    let calibration = match purpose {
        Purpose::Channel { offset_db } => {
            if format.columns.is_none() {
                headers::refuse_channel_columns(&table)?;
            }
            Some(Calibration::new(&table, is_own, offset_db)?)
        }
        _ => None,
    };
    let mut parser = Parser {
        table: &table,
        format,
        flags: table.column("flags")?,
        calibration,
        readings: Readings::default(),
        mixture: Mixture::new(&table, &read, is_own),
        reference: None,
        faults: Faults::default(),
        notes: Vec::new(),
    };
    let (filter, mut rows) = (RowFilter::new(&table, format)?, 0);
    table.for_each_row(|cells| {
        check_version(cells.get(version), SWEEP_FORMAT)?;
        if !filter.keeps(cells) {
            return Ok(());
        }
        rows += 1;
        let row_unit = Unit::parse(cells.get(unit_column))?;
        level_columns.iter().zip(&units).try_for_each(|((tap, column), &unit)| {
            let tap = tap_number(if tap_column.is_some() { cells.get(tap_column) } else { tap }, format)?;
            parser.add(cells, tap, cells.get(Some(*column)), Unit::agreed(unit, row_unit)?)
        })
    })?;
    filter.require_rows(rows, table.line)?;

    let levels = parser.readings.levels();
    parser.check_faults(rows, purpose)?;
    if !is_own {
        parser.check_conventions(&levels)?;
    }
    let is_harmless =
        matches!(purpose, Purpose::Strongest(nt) if parser.mixture.agrees_on_strongest(&levels, nt));
    match parser.mixture.problem {
        Some(problem) if !is_harmless && !format.combines_rows() => Err(Error::Invalid(problem)),
        _ => Ok((levels, parser.notes)),
    }
}

/// The faults in the file's `flags` column, each with the line number of its first row.
#[derive(Default)]
struct Faults {
    no_beacon: Option<(usize, usize)>,
    stuck_on: Option<(usize, BTreeSet<usize>)>,
    clipping: Option<(usize, BTreeSet<usize>)>,
}

struct Parser<'a> {
    table: &'a Table<'a>,
    format: &'a SweepFormat,
    flags: Option<usize>,
    calibration: Option<Calibration>,
    readings: Readings,
    mixture: Mixture,
    /// The absolute unit of the levels, dBm or dBFS, once any row has stated one.
    reference: Option<Unit>,
    faults: Faults,
    notes: Vec<String>,
}

impl Parser<'_> {
    /// Parses and records the level in `cell` for `tap`. `unit` is the unit that the header or the row gives
    /// for it.
    fn add(&mut self, cells: Cells, tap: usize, cell: &str, unit: Option<Unit>) -> Result<(), String> {
        let (flags, line) = (cells.get(self.flags), cells.line);
        self.readings.mention(tap);
        if has_flag(flags, "no_beacon") {
            self.faults.no_beacon.get_or_insert((line, 0)).1 += 1;
            return Ok(());
        }
        for (flag, fault) in
            [("stuck_on", &mut self.faults.stuck_on), ("clipping", &mut self.faults.clipping)]
        {
            if has_flag(flags, flag) {
                fault.get_or_insert_with(|| (line, BTreeSet::new())).1.insert(tap);
            }
        }
        let Some((written, mut level, unit)) = self.level(cell, unit, tap, line)? else { return Ok(()) };
        if let Some(unit @ (Unit::Dbm | Unit::Dbfs)) = unit
            && *self.reference.get_or_insert(unit) != unit
        {
            return Err("levels in dBm and in dBFS are mixed; convert them to one unit".into());
        }
        if let Some(calibration) = &self.calibration {
            level = Some(calibration.gain_db(cells, level, unit)?)
                .filter(|&gain| gain <= 400.0)
                .ok_or("the row's power, SNR and rates give a gain that is out of range; correct them")?;
        }
        // Record a tap flagged `dead` as having no signal, because its level is only receiver noise.
        let level = if has_flag(flags, "dead") { f64::NEG_INFINITY } else { level };
        self.readings.add(tap, written, level, line);
        self.mixture.add(self.table, cells, tap, level, unit);
        Ok(())
    }

    /// Parses a level cell into (value as written, level in dB, unit). Returns `None` if the cell is a "no
    /// reading" marker.
    fn level(
        &mut self,
        cell: &str,
        unit: Option<Unit>,
        tap: usize,
        line: usize,
    ) -> Result<Option<(f64, f64, Option<Unit>)>, String> {
        let (value, tap) = (number_or_minus_infinity(cell), tap + self.format.first_tap.unwrap_or(0));
        let is_mark = |mark: &String| match number_or_minus_infinity(mark) {
            Some((mark, _)) => value.as_ref().is_some_and(|(written, _)| *written == mark),
            None => mark.eq_ignore_ascii_case(if cell.is_empty() { "empty" } else { cell }),
        };
        if self.format.no_reading.iter().flatten().any(is_mark) {
            return Ok(None);
        }
        let unreadable = || match cell {
            "" => format!(
                "the level of tap {tap} is empty; fill it in, or skip such cells with --no-reading empty"
            ),
            _ => format!(
                "the level {} of tap {tap} is not a number of dB within ±400; correct it, or if it stands for no \
                 reading, name it with --no-reading",
                shown(cell)
            ),
        };
        let (written, suffix) = value.ok_or_else(unreadable)?;
        let own_unit = Unit::parse(&suffix)?;
        if own_unit.is_none() && !suffix.is_empty() {
            return Err(unreadable());
        }
        let unit = Unit::agreed(unit, own_unit)?;
        let is_linear = matches!(unit, Some(Unit::Linear(_)));
        if IMPOSSIBLE_MARKS.contains(&written) && !is_linear && !self.format.keeps_outliers() {
            if self.notes.is_empty() {
                self.notes.push(format!(
                    "line {line}: {cell} cannot be a level, so it was left out as no reading, as were any \
                     other such values"
                ));
            }
            return Ok(None);
        }
        let signed = if self.format.unsigned == Some(true) && !is_linear { -written.abs() } else { written };
        let (level, unit) = unit.map(|unit| unit.to_decibels(signed)).unzip();
        let level = Some(level.unwrap_or(signed)).filter(|db| db.abs() <= 400.0 || *db == f64::NEG_INFINITY);
        Ok(Some((written, level.ok_or_else(unreadable)?, unit)))
    }

    /// Refuses levels that the sweep's own flags call wrong, unless `--rows all` accepts them.
    fn check_faults(&mut self, rows: usize, purpose: Purpose) -> Result<()> {
        let Faults { no_beacon, stuck_on, clipping } = std::mem::take(&mut self.faults);
        if let Some((line, count)) = no_beacon {
            require!(
                count < rows,
                "line {line}: the sweep is flagged no_beacon, so its levels are only noise; turn the beacon on or \
                 raise its power, and sweep again"
            );
            self.notes.push(format!("line {line}: left out {} flagged no_beacon", counted(count, "row")));
        }
        // Clipped taps are the strongest ones, so clipping is harmless when all of them are among the Nt
        // chosen.
        let clipping =
            clipping.filter(|(_, taps)| !matches!(purpose, Purpose::Strongest(nt) if taps.len() <= nt));
        for (fault, effect, cure) in [
            (stuck_on, "stuck_on, so every level includes its signal", "repair the switch"),
            (clipping, "clipping, so the level reads low", "lower the gain"),
        ] {
            let Some((line, taps)) = fault else { continue };
            let problem = format!("line {line}: tap {} is flagged {effect}", list(taps));
            require!(
                self.format.combines_rows(),
                "{problem}; {cure} and sweep again, or give --rows all to take the levels as they are"
            );
            self.notes.push(problem);
        }
        Ok(())
    }

    /// Fails if a file from another program is ambiguous about its "no reading" markers, the sign of its
    /// levels, or its first tap number.
    fn check_conventions(&self, levels: &Levels) -> Result<()> {
        let (format, line) = (self.format, self.table.line);
        if let Some(Outlier { line, tap, written, gap_db }) =
            self.readings.outlier().filter(|_| !format.keeps_outliers())
        {
            let with =
                |word: String| list(format.no_reading.iter().flatten().chain([&word])).replace(' ', "");
            return Err(Error::Invalid(format!(
                "line {line}: the level {written} of tap {} is {gap_db:.0} dB from the other readings; give \
                 --no-reading {} if it stands for no reading, or --no-reading {} if it is real",
                tap + format.first_tap.unwrap_or(0),
                with(written.to_string()),
                with("none".into())
            )));
        }
        if let Some([low, high]) = self.readings.range().filter(|_| format.unsigned.is_none()) {
            let is_plausible_dbm = self.reference == Some(Unit::Dbm) && high <= MOST_DBM;
            require!(
                low < 0.0 || high <= 0.0 || is_plausible_dbm,
                "line {line}: no level is negative. Give --rssi-sign negative if they are RSSI without its minus \
                 sign, as an AD9361 gives it, or --rssi-sign as-written if they are in dB and larger is stronger"
            );
        }
        let taps = Vec::from_iter(levels.iter().map(|(tap, _)| tap));
        check_first_tap([taps[0], taps[taps.len() - 1]], format, line)
    }
}
