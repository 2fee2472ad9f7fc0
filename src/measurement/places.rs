//! A survey: a sweep file whose rows say where the UE was.

use std::collections::BTreeMap;
use std::path::Path;

use super::cells::{check_version, level, number, place, tap_number};
use super::{SWEEP_FORMAT, SWEEP_SIZE_LIMIT, SweepFormat, in_file};
use crate::text::{self, Table, shown};
use padsm_common::error::{Result, require};
use padsm_common::math::{from_db, to_db};

/// The most places that are read.
const MOST_PLACES: usize = 10_000;

/// One tap at one place.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    power: f64,
    count: f64,
    /// Whether the latest sweep there chose it.
    pub is_chosen: bool,
}

impl Reading {
    /// The mean in linear power.
    pub fn level_db(self) -> f64 {
        to_db(self.power / self.count)
    }
}

/// The taps at each place. Places are in millimetres along the waveguide and across it.
#[derive(Default)]
pub struct Places {
    pub readings: BTreeMap<[i64; 2], BTreeMap<usize, Reading>>,
    /// The unit of the levels, and what was listened to at first.
    pub unit: String,
    pub source: String,
}

impl Places {
    /// It gives none for a file of another kind.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        let text = text::read(path, "result or survey", SWEEP_SIZE_LIMIT)?;
        let Ok(table) = Table::find(&text, ["tap", "rssi_db"]) else { return Ok(None) };
        Self::parse(&table).map(Some).map_err(in_file(path))
    }

    fn parse(table: &Table) -> Result<Self> {
        let names = ["tap", "rssi_db", "x_m", "y_m", "chosen", "unit", "source", "format_version"];
        let columns = names.iter().map(|name| table.column(name)).collect::<Result<Vec<_>>>()?;
        let ([tap, rssi, x, y, chosen, unit, source, version], line) =
            (std::array::from_fn(|index| columns[index]), table.line);
        require!(
            x.is_some(),
            "line {line}: this sweep has no column x_m; make a survey with `padsm sweep --position`"
        );
        let mut places = Self::default();
        table.for_each_row(|cells| {
            check_version(cells.get(version), SWEEP_FORMAT)?;
            if places.readings.is_empty() {
                (places.unit, places.source) = (cells.get(unit).into(), cells.get(source).into());
            } else if !places.unit.eq_ignore_ascii_case(cells.get(unit)) {
                return Err("the levels are in more than one unit; convert them to one".into());
            }
            let (db, _) = level(cells.get(rssi)).filter(|(db, _)| *db <= 400.0).ok_or_else(|| {
                format!(
                    "the level {} is not a number of dB; correct it, or delete the row",
                    shown(cells.get(rssi))
                )
            })?;
            let taps = places.readings.entry(place(cells, [x, y])?).or_default();
            let reading = taps.entry(tap_number(cells.get(tap), &SweepFormat::default())?).or_default();
            let is_chosen = number(cells.get(chosen)).is_some_and(|(flag, _)| flag != 0.0);
            *reading = Reading { power: reading.power + from_db(db), count: reading.count + 1.0, is_chosen };
            match places.readings.len() {
                ..=MOST_PLACES => Ok(()),
                _ => Err(format!("there are over {MOST_PLACES} places; split the file")),
            }
        })?;
        require!(
            !places.readings.is_empty(),
            "line {line}: there are no rows under this header; sweep some places"
        );
        Ok(places)
    }
}
