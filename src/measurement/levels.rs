//! Sweep files: CSV with a level for each tap, as any program may have saved it.

mod readings;

use std::collections::{BTreeMap, BTreeSet};

use super::cells::{check_version, doubt_first_tap, level, place, tap_number};
use super::headers::{self, Columns};
use super::{SWEEP_FORMAT, SweepFormat};
use crate::text::{Cells, shown};
use padsm_common::error::{Error, Result, require};
use readings::{IMPOSSIBLE_MARKERS, Readings};

/// The warnings of single readings that are shown.
const SHOWN: usize = 5;

/// The level of each tap in a file, in dB. A tap with no reading has minus infinity.
#[derive(Clone, Debug, PartialEq)]
pub struct Levels(BTreeMap<usize, f64>);

impl FromIterator<(usize, f64)> for Levels {
    fn from_iter<I: IntoIterator<Item = (usize, f64)>>(levels: I) -> Self {
        Self(levels.into_iter().collect())
    }
}

impl Levels {
    /// Each warning, like each error, starts with a line number.
    pub(super) fn parse(text: &str, format: &SweepFormat) -> Result<(Self, Vec<String>)> {
        let (table, columns) = headers::find(text, format.columns.as_ref())?;
        let (unit, version) = (table.column("unit")?, table.column("format_version")?);
        if let Columns::Wide(taps) = &columns {
            headers::check_distinct(&table, taps)?;
        }
        let mut rows = Rows { format, readings: Readings::default(), unit: None, skipped: None };
        let (position, mut places) = ([table.column("x_m")?, table.column("y_m")?], BTreeSet::new());
        table.for_each_row(|cells| {
            places.extend(place(cells, position).ok().filter(|_| places.len() < 2));
            check_version(cells.get(version), SWEEP_FORMAT)?;
            rows.note_unit(cells.get(unit))?;
            match &columns {
                Columns::Long { tap, level } => {
                    rows.add(tap_number(cells.get(Some(*tap)), format)?, cells, *level)
                }
                Columns::Wide(taps) => taps.iter().try_for_each(|&(tap, column)| {
                    rows.add(tap_number(&tap.to_string(), format)?, cells, column)
                }),
            }
        })?;

        // padsm's own files leave no doubt.
        let (line, is_foreign) = (table.line, version.is_none());
        let mut warnings = Vec::from_iter(rows.skipped);
        if is_foreign && format.no_reading.is_none() {
            warnings.extend(rows.readings.drop_outliers(format.first_tap.unwrap_or(0)));
        }
        if warnings.len() > SHOWN {
            let more = warnings.drain(SHOWN..).count();
            warnings.push(format!("line {line}: {more} more taps have such levels"));
        }
        let levels = rows.readings.levels();
        let (Some(&lowest), Some(&highest)) = (levels.keys().next(), levels.keys().last()) else {
            return Err(Error::Invalid(format!(
                "line {line}: there are no rows under this header; add one for each tap"
            )));
        };
        if is_foreign && format.unsigned.is_none() && rows.readings.are_unsigned() {
            warnings.push(format!(
                "line {line}: no level is negative. If they are RSSI without its minus sign, as an AD9361 gives \
                 it, the weakest taps now count as the strongest: give --rssi-sign negative. If they are in \
                 dB and larger is stronger, give --rssi-sign as-written"
            ));
        }
        if is_foreign && format.first_tap.is_none() {
            warnings.extend(doubt_first_tap([lowest, highest], line));
        }
        warnings.extend((places.len() > 1).then(|| {
            format!("line {line}: each tap's level is its mean over all the places of this survey; for one place, keep only its rows")
        }));
        warnings.extend(headers::unused(&table));
        Ok((Self(levels), warnings))
    }

    /// Each tap in the file with its level, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = (usize, f64)> {
        self.0.iter().map(|(&tap, &level)| (tap, level))
    }

    /// The level of every tap up to the highest. Those that are not in the file have no power.
    pub fn by_tap(&self) -> Vec<f64> {
        let count = self.0.last_key_value().map_or(0, |(tap, _)| tap + 1);
        (0..count).map(|tap| self.0.get(&tap).copied().unwrap_or(f64::NEG_INFINITY)).collect()
    }

    /// The `nt` strongest taps, the strongest first.
    pub fn strongest(&self, nt: usize) -> Result<Vec<usize>> {
        let count = self.0.values().filter(|level| level.is_finite()).count();
        require!(
            nt <= count,
            "nt is {nt} but the sweep has only {count} taps; lower --nt, or sweep more taps"
        );
        Ok(padsm_phy::selection::strongest(&self.by_tap(), nt))
    }
}

/// What the rows so far have given.
struct Rows<'a> {
    format: &'a SweepFormat,
    readings: Readings,
    unit: Option<String>,
    /// The warning of the first value that no level could be.
    skipped: Option<String>,
}

impl Rows<'_> {
    /// Takes the level of a tap from a column.
    fn add(&mut self, tap: usize, cells: Cells, column: usize) -> std::result::Result<(), String> {
        let (cell, line) = (cells.get(Some(column)), cells.line);
        let (value, named) = (level(cell), tap + self.format.first_tap.unwrap_or(0));
        let written = value.as_ref().map(|(written, _)| *written);
        let is_marker = |marker: &String| match level(marker) {
            Some((marker, _)) => written == Some(marker),
            None => marker.eq_ignore_ascii_case(if cell.is_empty() { "empty" } else { cell }),
        };
        self.readings.mention(tap);
        match (value, &self.format.no_reading) {
            (_, Some(markers)) if markers.iter().any(is_marker) => {}
            (Some((written, _)), None) if IMPOSSIBLE_MARKERS.contains(&written) => {
                self.skipped.get_or_insert_with(|| format!(
                    "line {line}: the level {cell} of tap {named} was left out as no reading, with any more like \
                     it; give --no-reading {cell} if that is right"
                ));
            }
            (Some((written, unit)), _) if written.abs() <= 400.0 || written == f64::NEG_INFINITY => {
                self.note_unit(&unit)?;
                let level = if self.format.unsigned == Some(true) { -written.abs() } else { written };
                self.readings.add(tap, written, level, line);
            }
            _ if cell.is_empty() => {
                return Err(format!(
                    "the level of tap {named} is empty; fill it in, or skip such cells with --no-reading empty"
                ));
            }
            _ => {
                return Err(format!(
                    "the level {} of tap {named} is not a number of dB within ±400; correct it, or if it stands \
                     for no reading, name it with --no-reading",
                    shown(cell)
                ));
            }
        }
        Ok(())
    }

    fn note_unit(&mut self, unit: &str) -> std::result::Result<(), String> {
        let unit = unit.to_lowercase();
        if ["mw", "w", "uw", "v", "mv", "linear"].contains(&unit.as_str()) {
            return Err(format!("the unit is {unit:?}, and levels have to be in dB; convert them"));
        }
        if ["dbm", "dbfs"].contains(&unit.as_str()) && *self.unit.get_or_insert_with(|| unit.clone()) != unit
        {
            return Err("levels in dBm and in dBFS are mixed; convert them to one unit".into());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
