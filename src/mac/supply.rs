//! The base station's input, cut into payloads, from wherever the UE has got to.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::time::Duration;

use crc32fast::Hasher;
use crossbeam::channel::{Receiver, bounded};

use crate::error::{Error, Result};

const CHUNK: usize = 1 << 16;

enum Source {
    File(File),
    Generator(Box<dyn Read + Send>),
    /// An empty chunk ends it.
    Pipe(Receiver<io::Result<Vec<u8>>>),
}

pub struct Supply {
    source: Source,
    buffer: VecDeque<u8>,
    ended: bool,
    /// The bytes that have left the buffer, and their CRC.
    offset: u64,
    hasher: Hasher,
}

fn read_chunk(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut chunk = vec![0; CHUNK];
    loop {
        match input.read(&mut chunk) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            count => {
                chunk.truncate(count?);
                return Ok(chunk);
            }
        }
    }
}

impl Supply {
    /// A regular file, which can be read again.
    pub fn file(file: File) -> Self {
        Self::new(Source::File(file))
    }

    /// An input that never keeps its reader waiting.
    pub fn generator(input: Box<dyn Read + Send>) -> Self {
        Self::new(Source::Generator(input))
    }

    /// Anything else. Nothing waits for its thread, because a read from an idle pipe cannot be interrupted.
    pub fn pipe(mut input: Box<dyn Read + Send>) -> Result<Self> {
        let (sender, chunks) = bounded(4);
        let read_all = move || loop {
            let chunk = read_chunk(&mut input);
            let more = chunk.as_ref().is_ok_and(|chunk| !chunk.is_empty());
            if sender.send(chunk).is_err() || !more {
                return;
            }
        };
        let thread = std::thread::Builder::new().name("input".into()).spawn(read_all);
        thread.map_err(Error::io("cannot start a thread"))?;
        Ok(Self::new(Source::Pipe(chunks)))
    }

    fn new(source: Source) -> Self {
        Self { source, buffer: VecDeque::new(), ended: false, offset: 0, hasher: Hasher::new() }
    }

    /// Tries to hold more than `count` bytes. False if a pipe gave nothing for as long as `wait`.
    fn fill(&mut self, count: usize, wait: Duration) -> Result<bool> {
        while self.buffer.len() <= count && !self.ended {
            let chunk = match &mut self.source {
                Source::File(file) => read_chunk(file),
                Source::Generator(input) => read_chunk(input),
                Source::Pipe(chunks) => match chunks.recv_timeout(wait) {
                    Ok(chunk) => chunk,
                    Err(_) => return Ok(false),
                },
            };
            let chunk = chunk.map_err(Error::io("cannot read the input"))?;
            self.ended = chunk.is_empty();
            self.buffer.extend(chunk);
        }
        Ok(true)
    }

    fn take(&mut self, count: usize) -> Vec<u8> {
        let bytes: Vec<u8> = self.buffer.drain(..count.min(self.buffer.len())).collect();
        self.hasher.update(&bytes);
        self.offset += bytes.len() as u64;
        bytes
    }

    /// The next payload and whether it is the last, unless a pipe is idle.
    pub fn next(&mut self, size: usize, wait: Duration) -> Result<Option<(Vec<u8>, bool)>> {
        Ok(self.fill(size, wait)?.then(|| (self.take(size), self.buffer.is_empty())))
    }

    /// Counts this many more bytes as passed.
    #[cfg(test)]
    pub fn age(&mut self, bytes: u64) {
        self.offset += bytes;
    }

    /// The size and the CRC-32 of everything before the next payload.
    pub fn passed(&self) -> (u64, u32) {
        (self.offset, self.hasher.clone().finalize())
    }

    /// Whether the input is known to have nothing after what has passed.
    pub fn is_spent(&mut self, wait: Duration) -> Result<bool> {
        Ok(self.fill(0, wait)? && self.buffer.is_empty())
    }

    /// Whether [`seek`](Self::seek) can get to this offset.
    pub fn reaches(&self, offset: u64) -> bool {
        offset >= self.offset || matches!(self.source, Source::File(_))
    }

    /// Goes to an offset, or to the end if that comes first. False if a pipe is idle before either.
    pub fn seek(&mut self, offset: u64, wait: Duration) -> Result<bool> {
        if let (true, Source::File(file)) = (offset < self.offset, &mut self.source) {
            file.rewind().map_err(Error::io("cannot read the input again"))?;
            (self.buffer, self.ended, self.offset, self.hasher) = Default::default();
        }
        while self.offset < offset {
            if !self.fill(0, wait)? {
                return Ok(false);
            }
            if self.take((offset - self.offset).min(CHUNK as u64) as usize).is_empty() {
                break;
            }
        }
        Ok(true)
    }
}
