//! Channel files and sweep files, read as a program's keys of `[sweep_file]` say.

use std::path::Path;

use super::{Channel, Value, settings, sweep_of};
use crate::flowgraph::Builder;
use crate::measurement::Measured;
use padsm_common::error::{Error, Result};
use padsm_phy::selection::Sweep;

fn read(file: &Path, settings: &[(String, Value)]) -> Result<Measured> {
    Measured::read(file, &settings::add(Builder::default(), settings)?.sweep_format()?)
}

/// The paths in a channel file.
pub fn read_channel(file: &Path, settings: &[(String, Value)]) -> Result<Channel> {
    match read(file, settings)? {
        Measured::Channel(paths) => Ok(Channel(paths)),
        Measured::Sweep(_) => Err(Error::Invalid(format!(
            "{file:?} is a sweep file, which has no phases; read it as a sweep, or name it as channel.measured"
        ))),
    }
}

/// The levels in a sweep file or a channel file.
pub fn read_sweep(file: &Path, settings: &[(String, Value)]) -> Result<Sweep> {
    match read(file, settings)? {
        Measured::Channel(paths) => Ok(paths.sweep()),
        Measured::Sweep(levels) => sweep_of(&levels.by_tap()),
    }
}
