//! Measurements in files: sweeps and RSSI logs, channel files, and Touchstone.
//!
//! Every reader here follows one rule: nothing that a file states, such as a unit, a flag or an index column,
//! is silently ignored. If a file can be interpreted in two ways with different results, it is refused, and
//! the message names the flag that settles it.

mod cells;
mod format;
mod headers;
mod levels;
mod paths;
mod places;
mod rows;
mod touchstone;
mod transmission;

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

pub use cells::check_version;
pub use format::{SWEEP_FORMAT, SWEEP_SIZE_LIMIT, SweepFormat};
pub use levels::Levels;
use padsm_common::error::{Error, Result};
pub use padsm_phy::paths::{Paths, Ray};
pub use paths::{MOST_PATHS, csv as channel_csv};
pub use places::Places;
pub use touchstone::{Ports, Touchstone};
pub use transmission::{FitBand, FittedLink};

use crate::text;

/// The contents of a file given to `--measured`, `--taps-from` or `select`.
#[derive(Clone, Debug, PartialEq)]
pub enum Measured {
    /// A sweep file, which has a level for each tap.
    Sweep(Levels),
    /// A channel file, which has the paths of each tap and antenna.
    Channel(Arc<Paths>),
}

/// What a sweep file is being read for. An ambiguity that cannot affect this purpose does not make the file
/// fail.
#[derive(Clone, Copy)]
enum Purpose {
    Levels,
    /// The file is read in order to choose this many taps.
    Strongest(usize),
    Channel {
        offset_db: Option<f64>,
    },
}

impl Measured {
    /// Reads a sweep file or a channel file, telling them apart by their columns. A sweep's levels stay in
    /// the file's unit.
    pub fn read(path: &Path, format: &SweepFormat) -> Result<Self> {
        Self::read_for(Purpose::Levels, path, format)
    }

    /// Returns a file's `nt` strongest taps, the strongest first, and all its levels.
    pub fn read_strongest(path: &Path, format: &SweepFormat, nt: usize) -> Result<(Vec<usize>, Levels)> {
        let levels = Self::read_for(Purpose::Strongest(nt), path, format)?.levels();
        Ok((levels.strongest(nt)?, levels))
    }

    /// Reads a file for use as the emulator's channel, converting a sweep's levels into gains. If `offset_db`
    /// (`channel.measured_offset`) is set, the levels stay as written, and the caller adds that offset.
    pub fn read_channel(path: &Path, format: &SweepFormat, offset_db: Option<f64>) -> Result<Self> {
        Self::read_for(Purpose::Channel { offset_db }, path, format)
    }

    fn read_for(purpose: Purpose, path: &Path, format: &SweepFormat) -> Result<Self> {
        let text = text::read(path, "sweep or channel file", SWEEP_SIZE_LIMIT)?;
        let (measured, notes) = Self::parse(&text, format, purpose).map_err(in_file(path))?;
        warn_once(path, &notes);
        Ok(measured)
    }

    /// Parses a sweep file or a channel file. Also returns notes on skipped rows. Each note and each error
    /// starts with a line number.
    fn parse(text: &str, format: &SweepFormat, purpose: Purpose) -> Result<(Self, Vec<String>)> {
        match paths::find_header(text).filter(|_| format.columns.is_none()) {
            Some(table) => Ok((Self::Channel(paths::parse(&table, format)?.into()), Vec::new())),
            None => levels::parse(text, format, purpose).map(|(levels, notes)| (Self::Sweep(levels), notes)),
        }
    }

    /// Each tap's level. For a channel file that is the gain to the first antenna, as a sweep would measure it.
    pub fn levels(&self) -> Levels {
        match self {
            Self::Sweep(levels) => levels.clone(),
            Self::Channel(paths) => paths.sweep().rssi_db.into_iter().enumerate().collect(),
        }
    }

    /// The paths, if this is a channel file.
    pub fn paths(&self) -> Option<&Paths> {
        match self {
            Self::Sweep(_) => None,
            Self::Channel(paths) => Some(paths),
        }
    }
}

/// Returns a closure that prefixes the file's name to a parser error, which starts with a line number.
fn in_file(path: &Path) -> impl FnOnce(Error) -> Error {
    move |error| Error::Invalid(format!("{}, {error}", path.display()))
}

/// Logs a file's notes as warnings, unless the same notes were just logged. That happens because a flowgraph
/// rereads its file whenever a key changes.
fn warn_once(path: &Path, notes: &[String]) {
    thread_local!(static LATEST: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });
    let notes = Vec::from_iter(notes.iter().map(|note| format!("{}, {note}", path.display())));
    if LATEST.replace(notes.clone()) != notes {
        notes.iter().for_each(|note| log::warn!("{note}"));
    }
}
