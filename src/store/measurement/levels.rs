//! Sweep files: CSV with a level for each tap, written by padsm or by any RSSI logger.

mod calibration;
mod mixture;
mod parser;
mod readings;
mod units;

use std::collections::BTreeMap;

use padsm_common::error::{Result, require};

pub use parser::parse;

/// The level of each tap in a file, in dB. A tap with no reading has minus infinity.
#[derive(Clone, Debug, PartialEq)]
pub struct Levels(BTreeMap<usize, f64>);

impl FromIterator<(usize, f64)> for Levels {
    fn from_iter<I: IntoIterator<Item = (usize, f64)>>(levels: I) -> Self {
        Self(levels.into_iter().collect())
    }
}

impl Levels {
    /// Each tap in the file with its level, in ascending order of taps.
    pub fn iter(&self) -> impl Iterator<Item = (usize, f64)> {
        self.0.iter().map(|(&tap, &level)| (tap, level))
    }

    /// Returns the level of every tap from 0 to the highest in the file. A tap that is not in the file gets
    /// minus infinity.
    pub fn by_tap(&self) -> Vec<f64> {
        let count = self.0.last_key_value().map_or(0, |(tap, _)| tap + 1);
        (0..count).map(|tap| self.0.get(&tap).copied().unwrap_or(f64::NEG_INFINITY)).collect()
    }

    /// The `nt` strongest taps, the strongest first.
    pub fn strongest(&self, nt: usize) -> Result<Vec<usize>> {
        let count = self.0.values().filter(|level| level.is_finite()).count();
        require!(
            nt <= count,
            "nt is {nt} but the sweep has only {count} taps with a signal; lower --nt, or sweep more taps"
        );
        Ok(padsm_phy::selection::strongest(&self.by_tap(), nt))
    }
}

#[cfg(test)]
mod tests;
