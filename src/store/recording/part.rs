//! A run of samples in a file or a pipe.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use super::meta::Meta;
use super::unreadable;
use crate::files::{self, Opened, Pipe};
use padsm_common::error::Result;

pub type Input = Box<dyn Read + Send>;

/// One contiguous part of a recording: an open input with its metadata.
pub struct Part {
    /// The path shown in error messages.
    pub path: PathBuf,
    pub input: Input,
    /// The size of `input` in bytes, if it is known.
    pub size: Option<u64>,
    /// The regular file that holds the samples, and their offset in it.
    pub place: Option<(File, u64)>,
    pub meta: Meta,
}

impl Part {
    /// Opens a whole file, or standard input for `-`, as one part.
    pub fn whole(path: &Path, meta: Meta) -> Result<Self> {
        let Opened { input, file, size } = files::open_input(path)?;
        let place = file.map(|file| (file, 0));
        Ok(Self { path: path.into(), input: unblocked(input, size)?, size, place, meta })
    }

    /// Opens up to `size` bytes of a regular file, starting at `offset`, as one part.
    pub fn within(path: &Path, offset: u64, size: u64, meta: Meta) -> Result<Self> {
        let mut file: File = files::open_file(path, "recording")?;
        let end = file.seek(io::SeekFrom::End(0)).map_err(unreadable(path))?;
        let offset = file.seek(io::SeekFrom::Start(offset.min(end))).map_err(unreadable(path))?;
        let (size, place) = (Some(size.min(end - offset)), file.try_clone().ok().map(|file| (file, offset)));
        Ok(Self { path: path.into(), input: Box::new(file), size, place, meta })
    }

    /// Returns the number of samples per channel, computed from the size in bytes. `None` for a pipe.
    pub fn length(&self) -> Option<u64> {
        let layout = &self.meta.layout;
        let other =
            layout.headers.iter().fold(layout.trailing_bytes, |sum, (_, bytes)| sum.saturating_add(*bytes));
        Some(self.size?.saturating_sub(other) / (layout.datatype.size() * layout.channels) as u64)
    }
}

/// Wraps a pipe or device (an input without a `size`) so that its reads time out. A regular file is returned
/// unchanged.
pub fn unblocked(input: Input, size: Option<u64>) -> Result<Input> {
    Ok(if size.is_some() { input } else { Box::new(Pipe::new(input)?) })
}
