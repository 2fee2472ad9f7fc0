//! Measurements in files: sweeps, channel files and Touchstone.

mod cells;
mod format;
mod headers;
mod levels;
mod paths;
mod places;
mod touchstone;
mod transmission;

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

pub use cells::check_version;
pub use format::{SWEEP_FORMAT, SWEEP_SIZE_LIMIT, SweepFormat};
pub use levels::Levels;
pub use padsm_phy::paths::{Paths, Ray};
pub use paths::{MOST_PATHS, csv as channel_csv};
pub use places::Places;
pub use touchstone::{Ports, Touchstone};

use crate::text;
use padsm_common::error::{Error, Result};

/// What `--measured` and `select` take.
#[derive(Clone, Debug, PartialEq)]
pub enum Measured {
    /// A sweep file, which has a level for each tap.
    Sweep(Levels),
    /// A channel file, which has the paths of each tap and antenna.
    Channel(Arc<Paths>),
}

impl Measured {
    /// Tells the two apart by their columns. Warns of whatever may have been misread.
    pub fn read(path: &Path, format: &SweepFormat) -> Result<Self> {
        let text = text::read(path, "sweep or channel file", SWEEP_SIZE_LIMIT)?;
        let (measured, warnings) = Self::parse(&text, format).map_err(in_file(path))?;
        warn_once(path, &warnings);
        Ok(measured)
    }

    /// Each warning, like each error, starts with a line number.
    fn parse(text: &str, format: &SweepFormat) -> Result<(Self, Vec<String>)> {
        match paths::find_header(text).filter(|_| format.columns.is_none()) {
            Some(table) => {
                paths::parse(&table, format).map(|(paths, warnings)| (Self::Channel(paths.into()), warnings))
            }
            None => Levels::parse(text, format).map(|(levels, warnings)| (Self::Sweep(levels), warnings)),
        }
    }

    /// Each tap's level. That of a channel file is what a sweep finds: the gain to the first antenna.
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

/// A flowgraph reads its file again whenever a key changes, and one warning is enough.
fn warn_once(path: &Path, warnings: &[String]) {
    thread_local!(static LATEST: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });
    let warnings = Vec::from_iter(warnings.iter().map(|warning| format!("{}, {warning}", path.display())));
    if LATEST.replace(warnings.clone()) != warnings {
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
    }
}
