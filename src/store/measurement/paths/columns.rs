//! Finds the columns of a channel file from their header names and units.

use std::f64::consts::PI;

use num_complex::Complex64;

use super::Ray;
use crate::measurement::SweepFormat;
use crate::measurement::cells::{level, number, tap_number};
use crate::measurement::headers::{NUMBER_WORDS, level_rank, tap_rank};
use crate::text::{Cells, Table, shown};
use padsm_common::error::{Error, Result, require};
use padsm_common::math::from_db;
use padsm_phy::modem::MAX_NR;

/// Describes an optional column of a channel file: the phase or the delay.
struct Quantity {
    /// The column's name in the files that padsm writes.
    name: &'static str,
    /// A column holds the quantity if its name contains one of these words.
    words: &'static [&'static str],
    /// Header names, with or without a unit, that might mean this quantity. Such a column is refused as
    /// ambiguous.
    aliases: &'static [&'static str],
    /// Each accepted unit, with its size in radians or seconds.
    units: &'static [(&'static str, f64)],
    /// The largest accepted magnitude, in radians or seconds.
    limit: f64,
}

const DEGREE: f64 = PI / 180.0;
const PHASE: Quantity = Quantity {
    name: "phase_deg",
    words: &["phase"],
    aliases: &["angle", "ang", "arg", "phi", "ph", "deg", "rad", "im", "imag", "gainim", "gainimag"],
    units: &[
        ("deg", DEGREE),
        ("degree", DEGREE),
        ("degrees", DEGREE),
        ("°", DEGREE),
        ("rad", 1.0),
        ("radians", 1.0),
    ],
    limit: 1e9,
};
const DELAY: Quantity = Quantity {
    name: "delay_ns",
    words: &["delay", "tau"],
    aliases: &["toa", "tof", "timeofarrival", "timeofflight", "timens", "tns", "latency", "pathlength"],
    units: &[("ns", 1e-9), ("ps", 1e-12), ("us", 1e-6), ("µs", 1e-6), ("μs", 1e-6), ("ms", 1e-3), ("s", 1.0)],
    limit: Ray::LONGEST_DELAY,
};

/// The header of a channel file, if there is one.
pub fn find(text: &str) -> Option<Table<'_>> {
    let tap = |names: &[String]| names.iter().position(|name| is_tap(name));
    let table = Table::find_by(text, |names| tap(names).filter(|_| names.iter().any(|name| is_gain(name))))?;
    // If the file also has an RSSI column, it is a sweep file, and its "gain" is the radio's gain setting.
    table.names.iter().all(|name| level_rank(name).is_none()).then_some(table)
}

fn is_tap(name: &str) -> bool {
    tap_rank(name) == Some(0)
}

fn is_gain(name: &str) -> bool {
    ["gain", "gaindb", "gainindb"].contains(&name.trim_start_matches("path"))
}

fn is_antenna(name: &str) -> bool {
    let is_named = |word| {
        name.trim_start_matches("rx").strip_prefix(word).is_some_and(|rest| NUMBER_WORDS.contains(&rest))
    };
    name == "rx" || is_named("antenna") || is_named("ant")
}

/// Returns the column whose name satisfies `is_meant`, if any. Fails if there are several.
fn only(table: &Table, what: &str, is_meant: impl Fn(&str) -> bool) -> Result<Option<usize>> {
    let mut found = (0..table.names.len()).filter(|&column| is_meant(&table.names[column]));
    match (found.next(), found.next()) {
        (Some(first), Some(second)) => Err(Error::Invalid(format!(
            "line {}: any of {} could be {what}; keep one of those columns, and rename the others",
            table.line,
            table.spell([first, second])
        ))),
        (first, _) => Ok(first),
    }
}

impl Quantity {
    /// Returns this quantity's column and the size of its unit, or `None` if there is none. Fails, instead of
    /// ignoring it, on a column that only might hold the quantity.
    fn find(&self, table: &Table) -> Result<Option<(usize, f64)>> {
        let word_end = |name: &str| self.words.iter().find_map(|word| Some(name.find(word)? + word.len()));
        let (line, name) = (table.line, self.name);
        let column = match table.column(name)? {
            Some(column) => Some(column),
            None => only(table, name, |name| word_end(name).is_some())?,
        };
        let Some(column) = column else {
            let is_alias = |found: &String| {
                let mut units = self.aliases.iter().filter_map(|alias| found.strip_prefix(alias));
                units.any(|unit| unit.is_empty() || unit == "m" || self.size(unit).is_some())
            };
            let alias = table.names.iter().position(is_alias);
            require!(
                alias.is_none(),
                "line {line}: there is no column {name}, but {} may hold the same quantity; if so, convert \
                 that column to {name}, and if not, rename it to note",
                table.spell(alias)
            );
            return Ok(None);
        };
        let (simple, label, shown) = (&table.names[column], &table.labels[column], table.spell([column]));
        let (in_name, in_row) =
            (simple[word_end(simple).unwrap_or(0)..].trim_start_matches("in"), table.unit(column));
        // Refuse a label that is not UTF-8: a µ in another encoding would drop out, so that microseconds
        // would be read as seconds.
        require!(
            !label.contains(char::REPLACEMENT_CHARACTER) && !in_row.contains(char::REPLACEMENT_CHARACTER),
            "line {line}: the unit of {shown} has a character that is not UTF-8; save the file as UTF-8"
        );
        let units = [if label.contains('°') { "°" } else { in_name }, in_row];
        match Vec::from_iter(units.iter().filter(|unit| !unit.is_empty()).map(|unit| self.size(unit)))[..] {
            [Some(size)] => Ok(Some((column, size))),
            [Some(size), Some(other)] if size == other => Ok(Some((column, size))),
            [Some(_), _] => Err(Error::Invalid(format!(
                "line {line}: the row of units gives {shown} the unit {in_row:?}, which its name \
                 contradicts; correct the column's name or the unit"
            ))),
            _ => Err(Error::Invalid(format!(
                "line {line}: the unit of {shown} is not known; if the values are in the unit that {name} \
                 implies, give the column that name"
            ))),
        }
    }

    fn size(&self, unit: &str) -> Option<f64> {
        self.units.iter().find(|(name, _)| *name == unit).map(|&(_, size)| size)
    }

    /// The quantity's value in a row, or 0 if it has no column.
    fn read(&self, cells: Cells, column: Option<(usize, f64)>) -> std::result::Result<f64, String> {
        let Some((column, size)) = column else { return Ok(0.0) };
        let cell = cells.get(Some(column));
        let sized = |(value, unit): (f64, String)| {
            Some(value * if unit.is_empty() { size } else { self.size(&unit)? })
        };
        number(cell).and_then(sized).filter(|value| value.abs() <= self.limit).ok_or_else(|| {
            format!(
                "the {} {} is not a number, or is far too large; correct the row",
                self.words[0],
                shown(cell)
            )
        })
    }
}

pub struct Columns {
    tap: Option<usize>,
    antenna: Option<usize>,
    gain: Option<usize>,
    phase: Option<(usize, f64)>,
    delay: Option<(usize, f64)>,
}

impl Columns {
    pub fn of(table: &Table) -> Result<Self> {
        let gain = only(table, "gain_db", is_gain)?;
        let is_in_db = |column: usize| match table.unit(column) {
            "" => table.names[column].ends_with("db"),
            unit => unit == "db",
        };
        if let Some(column) = gain.filter(|&column| !is_in_db(column)) {
            return Err(Error::Invalid(format!(
                "line {}: {} could be in dB or linear; give it in dB, and name the column gain_db",
                table.line,
                table.spell([column])
            )));
        }
        Ok(Self {
            tap: only(table, "the tap", is_tap)?,
            antenna: only(table, "the antenna", is_antenna)?,
            gain,
            phase: PHASE.find(table)?,
            delay: DELAY.find(table)?,
        })
    }

    /// Returns the indices of the tap, antenna, gain, phase and delay columns.
    pub fn all(&self) -> [Option<usize>; 5] {
        [self.tap, self.antenna, self.gain, self.phase.unzip().0, self.delay.unzip().0]
    }

    /// Whether the file has a phase or delay column. If so, several rows for one tap and antenna must be
    /// separate paths, and not repeated readings.
    pub fn describe_paths(&self) -> bool {
        self.phase.is_some() || self.delay.is_some()
    }

    /// Parses one row into its tap, its antenna and its path.
    pub fn read(
        &self,
        cells: Cells,
        format: &SweepFormat,
    ) -> std::result::Result<(usize, usize, Ray), String> {
        let (tap, cell) = (tap_number(cells.get(self.tap), format)?, cells.get(self.antenna));
        let named = number(cell)
            .and_then(|(value, rest)| (0..MAX_NR).find(|&n| n as f64 == value && rest.is_empty()));
        let antenna = self.antenna.map_or(Some(0), |_| named).ok_or_else(|| {
            format!(
                "the antenna {} is not a whole number from 0 to {}; correct the row",
                shown(cell),
                MAX_NR - 1
            )
        })?;
        let (cell, [least, greatest]) = (cells.get(self.gain), Ray::GAINS_DB);
        let signed =
            |(db, unit): (f64, String)| (if format.unsigned == Some(true) { -db.abs() } else { db }, unit);
        let is_gain = |(db, unit): &(f64, String)| *db <= greatest && ["", "db"].contains(&unit.as_str());
        let (db, _) = level(cell).map(signed).filter(is_gain).ok_or_else(|| {
            format!(
                "the gain {} is not a number of dB up to {greatest}; correct it, or write -inf for no path",
                shown(cell)
            )
        })?;
        // Return before parsing the phase and delay, which a ray tracer may leave blank on an unused path.
        if db < least {
            return Ok((tap, antenna, Ray { gain: Complex64::ZERO, delay: 0.0 }));
        }
        let gain = Complex64::from_polar(from_db(db / 2.0), PHASE.read(cells, self.phase)?);
        Ok((tap, antenna, Ray { gain, delay: DELAY.read(cells, self.delay)? }))
    }
}
