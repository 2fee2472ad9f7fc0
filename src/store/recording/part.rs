//! A run of samples in a file or a pipe.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use super::meta::Meta;
use super::unreadable;
use crate::files::{self, Opened, Pipe};
use padsm_common::error::Result;

pub type Input = Box<dyn Read + Send>;

/// A run of samples in a file, and what is known about it.
pub struct Part {
    /// The path that messages name.
    pub path: PathBuf,
    pub input: Input,
    /// The bytes that `input` holds, if that is known.
    pub size: Option<u64>,
    /// The regular file that holds the samples, and their offset in it.
    pub place: Option<(File, u64)>,
    pub meta: Meta,
}

impl Part {
    /// The whole of a file, or of standard input.
    pub fn whole(path: &Path, meta: Meta) -> Result<Self> {
        let Opened { input, file, size } = files::open_input(path)?;
        let place = file.map(|file| (file, 0));
        Ok(Self { path: path.into(), input: unblocked(input, size)?, size, place, meta })
    }

    /// Up to `size` bytes of a regular file, from `offset` on.
    pub fn within(path: &Path, offset: u64, size: u64, meta: Meta) -> Result<Self> {
        let mut file: File = files::open_file(path, "recording")?;
        let end = file.seek(io::SeekFrom::End(0)).map_err(unreadable(path))?;
        let offset = file.seek(io::SeekFrom::Start(offset.min(end))).map_err(unreadable(path))?;
        let (size, place) = (Some(size.min(end - offset)), file.try_clone().ok().map(|file| (file, offset)));
        Ok(Self { path: path.into(), input: Box::new(file), size, place, meta })
    }

    /// The samples on each channel, going by the size.
    pub fn length(&self) -> Option<u64> {
        let layout = &self.meta.layout;
        let other =
            layout.headers.iter().fold(layout.trailing_bytes, |sum, (_, bytes)| sum.saturating_add(*bytes));
        Some(self.size?.saturating_sub(other) / (layout.datatype.size() * layout.channels) as u64)
    }
}

/// Wraps an input so that its reads time out. One without a `size` is a pipe or a device.
pub fn unblocked(input: Input, size: Option<u64>) -> Result<Input> {
    Ok(if size.is_some() { input } else { Box::new(Pipe::new(input)?) })
}
