//! The places that a payload is written to.

use std::path::PathBuf;

use crate::files::Output;
use padsm_common::error::Result;

#[derive(Default)]
pub struct Sink {
    pub file: Option<Output>,
    pub memory: Option<Vec<u8>>,
    /// Whether to drop what is written, because it is the test pattern.
    pub muted: bool,
}

impl Sink {
    pub fn new(file: Option<Output>, in_memory: bool) -> Self {
        Self { file, memory: in_memory.then(Vec::new), muted: false }
    }

    /// Whether a payload was asked for, and is being dropped.
    pub fn withholds(&self) -> bool {
        self.muted && (self.file.is_some() || self.memory.is_some())
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let bytes = if self.muted { &[] } else { bytes };
        self.memory.iter_mut().for_each(|memory| memory.extend_from_slice(bytes));
        self.file.iter_mut().try_for_each(|file| file.put_and_flush_ahead(bytes))
    }

    /// Writes zeros.
    pub fn skip(&mut self, count: u64) -> Result<()> {
        let count = if self.muted { 0 } else { count };
        self.memory.iter_mut().for_each(|memory| memory.resize(memory.len() + count as usize, 0));
        self.file.iter_mut().try_for_each(|file| file.skip(count).map_err(Output::failure(file.path())))
    }

    /// Returns the name that the file took, and the bytes in memory.
    pub fn finish(self, whole: bool) -> Result<(Option<PathBuf>, Option<Vec<u8>>)> {
        Ok((self.file.map(|file| file.finish(whole)).transpose()?, self.memory))
    }
}
