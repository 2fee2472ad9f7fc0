//! A sweep file as `plot` reads it. In a survey, the rows say where the UE was.

use std::collections::BTreeMap;
use std::path::Path;

use super::cells::{check_version, has_flag, level, number, place, tap_number};
use super::{SWEEP_FORMAT, SWEEP_SIZE_LIMIT, SweepFormat, in_file};
use crate::text::{self, Table, shown};
use padsm_common::error::{Result, require};
use padsm_common::math::{from_db, to_db};

/// The most UE positions that a survey may have.
const MOST_PLACES: usize = 10_000;

/// The averaged readings of one tap at one UE position. The struct is kept small, because a survey may have
/// millions.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// The level in dB, averaged in linear power.
    level_db: f32,
    /// The number of sweeps that the level averages.
    pub count: u16,
    /// Whether the latest sweep at this position chose the tap.
    pub is_chosen: bool,
}

impl Reading {
    fn add(&mut self, db: f64, is_chosen: bool) {
        let (before, count) = (f64::from(self.count), self.count.saturating_add(1));
        let mean = (before * from_db(self.level_db.into()) + from_db(db)) / (before + 1.0);
        *self = Self { level_db: to_db(mean) as f32, count, is_chosen };
    }

    /// Returns the mean level, or `None` if the tap was not measured at this position.
    pub fn level_db(self) -> Option<f64> {
        (self.count > 0).then_some(self.level_db.into())
    }
}

/// A survey: the readings of every tap at each UE position. Positions are in millimetres along and across the
/// waveguide.
#[derive(Default)]
pub struct Places {
    pub readings: BTreeMap<[i64; 2], Vec<Reading>>,
    /// Whether the file has positions. If it has none, all its readings are at `[0, 0]`.
    pub is_survey: bool,
    /// The unit of the levels, and the `source` cell of the first row.
    pub unit: String,
    pub source: String,
}

impl Places {
    /// Returns `None` if the file is not a sweep file.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        let text = text::read(path, "result or survey", SWEEP_SIZE_LIMIT)?;
        let Ok(table) = Table::find(&text, ["tap", "rssi_db"]) else { return Ok(None) };
        Self::parse(&table).map(Some).map_err(in_file(path))
    }

    fn parse(table: &Table) -> Result<Self> {
        let names = ["tap", "rssi_db", "x_m", "y_m", "chosen", "unit", "source", "flags", "format_version"];
        let columns = names.iter().map(|name| table.column(name)).collect::<Result<Vec<_>>>()?;
        let ([tap, rssi, x, y, chosen, unit, source, flags, version], line) =
            (std::array::from_fn(|index| columns[index]), table.line);
        let user = table.column("user")?;
        for column in [x, y].into_iter().flatten() {
            let unit = table.unit(column);
            require!(
                ["", "m"].contains(&unit),
                "line {line}: positions have to be in metres, not {unit}; convert them"
            );
        }
        let (mut places, mut first_user) = (Self { is_survey: x.is_some(), ..Self::default() }, None);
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
            if x.is_none() && *first_user.get_or_insert_with(|| cells.get(user).to_owned()) != cells.get(user)
            {
                return Err("the sweeps are of several users; keep the rows of one user".into());
            }
            let position = if x.is_some() { place(cells, [x, y])? } else { [0, 0] };
            let taps = places.readings.entry(position).or_default();
            let tap = tap_number(cells.get(tap), &SweepFormat::default())?;
            taps.resize(taps.len().max(tap + 1), Reading::default());
            // Skip a row flagged `no_beacon`: its level is only noise, so its cell in the heat map stays
            // blank.
            if !has_flag(cells.get(flags), "no_beacon") {
                taps[tap].add(db, number(cells.get(chosen)).is_some_and(|(flag, _)| flag != 0.0));
            }
            match places.readings.len() {
                ..=MOST_PLACES => Ok(()),
                _ => Err(format!("the survey has over {MOST_PLACES} UE positions; split the file")),
            }
        })?;
        require!(
            !places.readings.is_empty(),
            "line {line}: there are no rows under this header; add some with `padsm sweep --position X \
             --append`"
        );
        Ok(places)
    }
}
