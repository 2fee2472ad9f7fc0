//! Writes a received payload to a file, to memory, or to both.

use std::path::PathBuf;

use padsm_common::error::Result;

use crate::files::Output;

pub struct PayloadOutput {
    file: Option<Output>,
    memory: Option<Vec<u8>>,
    /// The payload's length so far, including the zeros that stand in for lost frames.
    pub length: u64,
}

impl PayloadOutput {
    pub fn new(file: Option<Output>, in_memory: bool) -> Self {
        Self { file, memory: in_memory.then(Vec::new), length: 0 }
    }

    /// Whether the payload is kept anywhere.
    pub fn is_wanted(&self) -> bool {
        self.file.is_some() || self.memory.is_some()
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.length += bytes.len() as u64;
        self.memory.iter_mut().for_each(|memory| memory.extend_from_slice(bytes));
        self.file.iter_mut().try_for_each(|file| file.put_and_flush_ahead(bytes))
    }

    /// Appends zeros up to `length`.
    pub fn fill_to(&mut self, length: u64) -> Result<()> {
        let Some(count) = length.checked_sub(self.length).filter(|&count| count > 0) else { return Ok(()) };
        self.length = length;
        self.memory.iter_mut().for_each(|memory| memory.resize(length as usize, 0));
        self.file.iter_mut().try_for_each(|file| file.skip(count).map_err(Output::failure(file.path())))
    }

    /// Closes the output. Returns the file's final name and the in-memory payload, each if it was requested.
    pub fn finish(self, whole: bool) -> Result<(Option<PathBuf>, Option<Vec<u8>>)> {
        Ok((self.file.map(|file| file.finish(whole)).transpose()?, self.memory))
    }
}
