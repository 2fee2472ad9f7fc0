//! The places that a payload is written to.

use std::path::PathBuf;

use super::Ending;
use crate::error::Result;
use crate::files::Output;

#[derive(Default)]
pub struct Sink {
    pub file: Option<Output>,
    pub memory: Option<Vec<u8>>,
}

impl Sink {
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.memory.iter_mut().for_each(|memory| memory.extend_from_slice(bytes));
        self.file.iter_mut().try_for_each(|file| file.put(bytes))
    }

    /// Writes zeros.
    pub fn skip(&mut self, count: u64) -> Result<()> {
        self.memory.iter_mut().for_each(|memory| memory.resize(memory.len() + count as usize, 0));
        self.file.iter_mut().try_for_each(|file| file.skip(count).map_err(Output::failure(file.path())))
    }

    /// The name that the file took, and the bytes in memory.
    pub fn finish(self, ending: Ending) -> Result<(Option<PathBuf>, Option<Vec<u8>>)> {
        let name = |file: Output| match ending {
            Ending::Failed => file.set_aside(),
            _ => file.finish(ending == Ending::Whole),
        };
        Ok((self.file.map(name).transpose()?, self.memory))
    }
}
