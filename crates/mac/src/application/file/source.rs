//! The bytes to send, cut into payloads, starting at any offset so that a transfer can resume.

use std::collections::VecDeque;
use std::io::{self, Read, Seek};
use std::time::{Duration, Instant};

use crc32fast::Hasher;

use padsm_common::error::{Error, Result};
use padsm_common::pipe::Pipe;

/// The bytes in one read.
const CHUNK: usize = 1 << 16;
/// How long a partly filled frame waits for more bytes from a pipe.
const FILL_TIME: Duration = Duration::from_millis(20);

trait Seekable: Read + Seek + Send {}

impl<T: Read + Seek + Send> Seekable for T {}

enum Input {
    Seekable(Box<dyn Seekable>),
    Generator(Box<dyn Read + Send>),
    Pipe(Pipe),
}

pub struct PayloadSource {
    input: Input,
    chunk: Vec<u8>,
    buffer: VecDeque<u8>,
    ended: bool,
    /// The number of bytes taken from the buffer so far, and their CRC.
    offset: u64,
    hasher: Hasher,
}

impl PayloadSource {
    /// A source that reads a seekable file, so that a transfer can rewind.
    pub fn file(file: impl Read + Seek + Send + 'static) -> Self {
        Self::new(Input::Seekable(Box::new(file)))
    }

    /// A source that never blocks, such as generated data.
    pub fn generator(input: Box<dyn Read + Send>) -> Self {
        Self::new(Input::Generator(input))
    }

    /// An input that may block, such as a pipe.
    pub fn pipe(input: Box<dyn Read + Send>) -> Result<Self> {
        Ok(Self::new(Input::Pipe(Pipe::new(input)?)))
    }

    fn new(input: Input) -> Self {
        Self {
            input,
            chunk: vec![0; CHUNK],
            buffer: VecDeque::new(),
            ended: false,
            offset: 0,
            hasher: Hasher::new(),
        }
    }

    /// Reads until the buffer holds more than `count` bytes. Returns false if a pipe did not give them within `wait`.
    fn fill(&mut self, count: usize, wait: Duration) -> Result<bool> {
        let deadline = Instant::now() + wait;
        while self.buffer.len() <= count && !self.ended {
            let read = match &mut self.input {
                Input::Seekable(input) => input.read(&mut self.chunk).map(Some),
                Input::Generator(input) => input.read(&mut self.chunk).map(Some),
                Input::Pipe(pipe) => {
                    pipe.read_within(&mut self.chunk, deadline.saturating_duration_since(Instant::now()))
                }
            };
            if read.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {
                continue;
            }
            let Some(size) = read.map_err(Error::io("cannot read the input"))? else { return Ok(false) };
            self.ended = size == 0;
            self.buffer.extend(&self.chunk[..size]);
        }
        Ok(true)
    }

    fn take(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count.min(self.buffer.len())];
        self.buffer.read_exact(&mut bytes).expect("the buffer holds as many");
        self.hasher.update(&bytes);
        self.offset += bytes.len() as u64;
        bytes
    }

    /// Returns the next payload and whether it is the last, or `None` if a pipe gave nothing within `wait`. A
    /// pipe that pauses gives a short payload, and a pipe that then closes gives an empty one.
    pub fn next(&mut self, size: usize, wait: Duration) -> Result<Option<(Vec<u8>, bool)>> {
        if !self.fill(0, wait)? {
            return Ok(None);
        }
        self.fill(size, FILL_TIME)?;
        Ok(Some((self.take(size), self.ended && self.buffer.is_empty())))
    }

    /// Like [`next`](Self::next), but only the last payload is short, as a one-way transfer needs.
    pub fn next_full(&mut self, size: usize, wait: Duration) -> Result<Option<(Vec<u8>, bool)>> {
        if self.fill(size, wait)? { self.next(size, wait) } else { Ok(None) }
    }

    /// The size and the CRC-32 of everything before the next payload.
    pub fn passed(&self) -> (u64, u32) {
        (self.offset, self.hasher.clone().finalize())
    }

    /// Whether the input has ended and all its bytes have been taken.
    pub fn is_spent(&mut self, wait: Duration) -> Result<bool> {
        Ok(self.fill(0, wait)? && self.buffer.is_empty())
    }

    /// Whether [`seek`](Self::seek) can reach this offset. A pipe cannot go backwards.
    pub fn reaches(&self, offset: u64) -> bool {
        offset >= self.offset || matches!(self.input, Input::Seekable(_))
    }

    /// Seeks to `offset`, or to the input's end if that comes first. Returns false if a pipe gives no data
    /// within `wait` on the way.
    pub fn seek(&mut self, offset: u64, wait: Duration) -> Result<bool> {
        if let (true, Input::Seekable(file)) = (offset < self.offset, &mut self.input) {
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
