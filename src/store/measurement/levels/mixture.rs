//! Notices when a sweep file mixes separate measurements, such as two positions or two receivers.

use std::collections::BTreeMap;

use super::Levels;
use super::calibration::TX_POWER;
use super::readings::Readings;
use super::units::Unit;
use crate::measurement::rows::{are_equal, is_index, mixed};
use crate::text::{Cells, Table};

/// Columns that must be constant for levels to be comparable: receiver settings, and (in `STATES`) the transmit
/// gain and validity flags. Receiver settings do not matter for levels in dBm, which are already calibrated.
const RECEIVER_SETTINGS: [&str; 8] =
    ["gain", "rxgain", "hardwaregain", "attenuation", "atten", "att", "offset", "correction"];
const STATES: [&str; 10] =
    ["txgain", "valid", "isvalid", "ok", "crcok", "status", "overload", "overflow", "clipped", "saturated"];
/// Two numbers in an index column count as equal within this fraction, because a logged frequency may be a
/// noisy measurement.
const TOLERANCE: f64 = 1e-4;
/// The most separate measurements in one file that are tracked, to check whether they all choose the same
/// taps.
const MOST_GROUPS: usize = 64;

#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// A column that identifies a measurement, such as a position. It may differ between taps, but not
    /// between the rows of one tap.
    Index,
    ReceiverSetting,
    State,
}

pub struct Mixture {
    columns: Vec<(usize, Role)>,
    /// The first value seen in each watched column: per tap for an index column, and for the whole file
    /// otherwise.
    first_values: BTreeMap<(usize, Option<usize>), String>,
    /// The readings of each separate measurement, keyed by its values in the watched columns.
    groups: BTreeMap<Vec<String>, Readings>,
    /// The error message for the first row that belongs to a different measurement, if any.
    pub problem: Option<String>,
}

impl Mixture {
    /// Picks the columns to watch for changes, leaving out those in `read`, which hold the taps and levels.
    /// `is_own` is true for a file that padsm wrote.
    pub fn new(table: &Table, read: &[usize], is_own: bool) -> Self {
        let role = |name: &str| match name.trim_end_matches("db") {
            _ if is_index(name) => Some(Role::Index),
            _ if is_own => None,
            stem if RECEIVER_SETTINGS.contains(&stem) => Some(Role::ReceiverSetting),
            stem => (STATES.contains(&stem) || TX_POWER.contains(&name)).then_some(Role::State),
        };
        let roles = table.names.iter().enumerate().filter_map(|(column, name)| Some((column, role(name)?)));
        let columns = roles.filter(|(column, _)| !read.contains(column)).take(16).collect();
        Self { columns, first_values: BTreeMap::new(), groups: BTreeMap::new(), problem: None }
    }

    pub fn add(&mut self, table: &Table, cells: Cells, tap: usize, level: f64, unit: Option<Unit>) {
        for &(column, role) in &self.columns {
            let cell = cells.get(Some(column));
            if self.problem.is_some()
                || cell.is_empty()
                || role == Role::ReceiverSetting && unit == Some(Unit::Dbm)
            {
                continue;
            }
            let key = (column, (role == Role::Index).then_some(tap));
            let first = self.first_values.entry(key).or_insert_with(|| cell.into());
            if !are_equal(first, cell, TOLERANCE) {
                let problem = mixed(table, column, [first, cell], "the readings", "average them");
                self.problem = Some(format!("line {}: {problem}", cells.line));
            }
        }
        if !self.columns.is_empty() && self.groups.len() <= MOST_GROUPS {
            let key = self.columns.iter().map(|&(column, _)| cells.get(Some(column)).into()).collect();
            self.groups.entry(key).or_default().add(tap, level, level, cells.line);
        }
    }

    /// Whether each measurement alone has the same `nt` strongest taps as their `mean`.
    pub fn agrees_on_strongest(&self, mean: &Levels, nt: usize) -> bool {
        let strongest =
            |levels: &Levels| levels.strongest(nt).ok().map(std::collections::BTreeSet::from_iter);
        self.groups.len() <= MOST_GROUPS
            && self.groups.values().all(|group| strongest(&group.levels()) == strongest(mean))
    }
}
