//! The `select` job: chooses the strongest taps in a sweep file.

use std::path::PathBuf;

use serde::Serialize;

use super::{ChosenTaps, Control};
use crate::measurement::{Measured, SweepFormat};
use padsm_common::error::{Error, require};
use padsm_phy::modem::MAX_NT;

/// Chooses the strongest taps from a sweep file or a channel file. `docs/reference/sweep-files.md` says what it reads.
///
/// ```
/// # use padsm::jobs::{Control, Select};
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("bench.csv");
/// std::fs::write(&path, "Tap,RSSI (dBm)\n1,-61\n2,-48\n3,-55\n").unwrap();
/// let mut job = Select::new(&path, 2);
/// job.format.first_tap = Some(1);
/// assert_eq!(job.run(&mut Control::new())?.chosen.taps, [1, 2]);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Select {
    /// A CSV file of up to 64 MiB.
    pub file: PathBuf,
    /// The taps to choose, 1 to 6.
    pub nt: usize,
    /// Parsing options for a file whose columns or units are ambiguous.
    pub format: SweepFormat,
}

/// The result of a [`Select`] job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SelectResult {
    /// The taps, counted from 0.
    #[serde(flatten)]
    pub chosen: ChosenTaps,
    /// The chosen taps' levels, in ascending order of tap number.
    pub levels_db: Vec<f64>,
}

impl Select {
    /// Chooses `nt` taps from this file.
    pub fn new(file: impl Into<PathBuf>, nt: usize) -> Self {
        Self { file: file.into(), nt, format: SweepFormat::default() }
    }

    /// Reads the file and chooses the taps. It is quick, so it reports no progress and cannot be cancelled.
    ///
    /// # Errors
    /// If the file cannot be read or understood, or has fewer than `nt` taps.
    pub fn run(&self, _control: &mut Control) -> Result<SelectResult, Error> {
        require!((1..=MAX_NT).contains(&self.nt), "nt is {}; choose 1 to {MAX_NT} taps", self.nt);
        let (taps, levels) = Measured::read_strongest(&self.file, &self.format, self.nt)?;
        let reason = format!("the strongest of {}", levels.iter().count());
        let (chosen, by_tap) = (ChosenTaps::new(&taps, reason), levels.by_tap());
        Ok(SelectResult { levels_db: chosen.taps.iter().map(|&tap| by_tap[tap]).collect(), chosen })
    }
}
