//! The unit of a level, which a file may state in the cell, in a `unit` column, in a row of units or in the header.

use padsm_common::math::to_db;

use crate::text::{Table, shown};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unit {
    /// Decibels with no stated reference.
    Db,
    Dbm,
    Dbfs,
    Dbw,
    /// A linear power unit, with its size in milliwatts.
    Linear(f64),
}

/// Units that cannot be converted to a power without information that the file lacks, such as an impedance.
const UNUSABLE: [&str; 11] = ["v", "mv", "uv", "µv", "dbuv", "dbµv", "dbmv", "lin", "linear", "%", "percent"];

impl Unit {
    /// The unit that a word names, if it names one.
    pub fn parse(word: &str) -> Result<Option<Self>, String> {
        let word = word.to_lowercase().replace('μ', "µ");
        Ok(Some(match &*word {
            "db" => Self::Db,
            "dbm" => Self::Dbm,
            "dbfs" => Self::Dbfs,
            "dbw" => Self::Dbw,
            "w" => Self::Linear(1e3),
            "mw" => Self::Linear(1.0),
            "uw" | "µw" => Self::Linear(1e-3),
            "nw" => Self::Linear(1e-6),
            "pw" => Self::Linear(1e-9),
            _ if word.contains(char::REPLACEMENT_CHARACTER) => {
                return Err(format!(
                    "the unit {} has a character that is not UTF-8; save the file as UTF-8",
                    shown(&word)
                ));
            }
            _ if UNUSABLE.contains(&&*word) => {
                return Err(format!(
                    "the unit is {word:?}, and levels have to be in dB or in watts; convert them"
                ));
            }
            _ => return Ok(None),
        }))
    }

    /// Returns a column's unit, from its header label and from the row of units under the header.
    pub fn of_column(table: &Table, column: usize) -> Result<Option<Self>, String> {
        let is_separator = |c: char| !c.is_alphanumeric() && !"%\u{fffd}".contains(c);
        let last_word = table.labels[column].split(is_separator).rfind(|word| !word.is_empty());
        let suffix = ["dbm", "dbfs", "dbw"].into_iter().find(|unit| table.names[column].ends_with(unit));
        Self::agreed(Self::parse(suffix.or(last_word).unwrap_or(""))?, Self::parse(table.unit(column))?)
    }

    /// Combines two statements of a level's unit into the more specific one, or fails if they conflict. A
    /// column `rssi_db` may hold dBm, but not milliwatts.
    pub fn agreed(first: Option<Self>, second: Option<Self>) -> Result<Option<Self>, String> {
        match (first, second) {
            (None, unit) | (unit, None) => Ok(unit),
            _ if first == second => Ok(first),
            (Some(Self::Db), unit) | (unit, Some(Self::Db)) if !matches!(unit, Some(Self::Linear(_))) => {
                Ok(unit)
            }
            _ => {
                Err("the level is given two different units, by its column's header and by its row; correct \
                 the header or the unit"
                    .into())
            }
        }
    }

    /// A value in decibels, with its new unit. A negative linear power gives NaN.
    pub fn to_decibels(self, value: f64) -> (f64, Self) {
        match self {
            Self::Dbw => (value + 30.0, Self::Dbm),
            Self::Linear(_) if value < 0.0 => (f64::NAN, Self::Dbm),
            Self::Linear(_) if value == 0.0 => (f64::NEG_INFINITY, Self::Dbm),
            Self::Linear(milliwatts) => (to_db(value * milliwatts), Self::Dbm),
            _ => (value, self),
        }
    }
}
