//! Measurements in files: sweeps and RSSI logs, channel files, and Touchstone.
//!
//! Every reader here follows one rule. What a file states, such as a unit, a flag or an index column, is used
//! or refused. A file with two readings that give different results is refused, with the flag that settles it.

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

/// What a sweep is read for. A doubt that cannot change the result is no reason to refuse the file.
#[derive(Clone, Copy)]
enum Purpose {
    Levels,
    /// To choose this many taps.
    Strongest(usize),
    Channel {
        offset_db: Option<f64>,
    },
}

impl Measured {
    /// Reads a sweep file or a channel file, which their columns tell apart. A sweep's levels keep its unit.
    pub fn read(path: &Path, format: &SweepFormat) -> Result<Self> {
        Self::read_for(Purpose::Levels, path, format)
    }

    /// Returns a file's `nt` strongest taps, the strongest first, and all its levels.
    pub fn read_strongest(path: &Path, format: &SweepFormat, nt: usize) -> Result<(Vec<usize>, Levels)> {
        let levels = Self::read_for(Purpose::Strongest(nt), path, format)?.levels();
        Ok((levels.strongest(nt)?, levels))
    }

    /// Reads a file as the emulator's channel, so a sweep's levels become gains. `offset_db` is
    /// `channel.measured_offset`, if it is set. The caller adds it, so a sweep's levels then stay as written.
    pub fn read_channel(path: &Path, format: &SweepFormat, offset_db: Option<f64>) -> Result<Self> {
        Self::read_for(Purpose::Channel { offset_db }, path, format)
    }

    fn read_for(purpose: Purpose, path: &Path, format: &SweepFormat) -> Result<Self> {
        let text = text::read(path, "sweep or channel file", SWEEP_SIZE_LIMIT)?;
        let (measured, notes) = Self::parse(&text, format, purpose).map_err(in_file(path))?;
        warn_once(path, &notes);
        Ok(measured)
    }

    /// Each note, like each error, starts with a line number.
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

/// Puts a file's name before an error that starts with a line number.
fn in_file(path: &Path) -> impl FnOnce(Error) -> Error {
    move |error| Error::Invalid(format!("{}, {error}", path.display()))
}

/// Logs a file's notes unless they were just logged: a flowgraph reads its file again whenever a key changes.
fn warn_once(path: &Path, notes: &[String]) {
    thread_local!(static LATEST: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });
    let notes = Vec::from_iter(notes.iter().map(|note| format!("{}, {note}", path.display())));
    if LATEST.replace(notes.clone()) != notes {
        notes.iter().for_each(|note| log::warn!("{note}"));
    }
}
