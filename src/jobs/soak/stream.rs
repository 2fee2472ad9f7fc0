//! Generates and checks the byte stream of a soak test. Both ends make it from the seed, so that neither
//! stores it.

use std::io::{self, Read};

use rand::Rng;

use padsm_common::error::Result;
use padsm_common::math::{Random, random};
use padsm_mac::PayloadSink;
use padsm_phy::chain::Frame;

/// The RNG stream label that keeps the payload's random numbers independent of the channel's.
const PAYLOAD: u64 = 102;
const BLOCK: usize = 4096;

/// A seeded pseudorandom byte stream. It gives the same bytes whatever the sizes of the reads.
pub struct Stream {
    random: Random,
    block: [u8; BLOCK],
    used: usize,
}

impl Stream {
    pub fn of(seed: u64, length: u64) -> io::Take<Self> {
        Self { random: random(seed, &[PAYLOAD]), block: [0; BLOCK], used: 0 }.take(length)
    }
}

impl Read for Stream {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        if self.used == 0 {
            self.random.fill_bytes(&mut self.block);
        }
        let count = (&self.block[self.used..]).read(bytes)?;
        self.used = (self.used + count) % BLOCK;
        Ok(count)
    }
}

/// Compares each byte that the UE delivers with the stream.
pub struct Checker {
    stream: io::Take<Stream>,
    expected: Vec<u8>,
    pub bytes: u64,
    /// Number of wrong bytes, including any delivered past the end of the stream.
    pub wrong: u64,
    pub first_wrong: Option<u64>,
    pub frames_bad: u64,
}

impl Checker {
    pub fn new(stream: io::Take<Stream>) -> Self {
        Self { stream, expected: Vec::new(), bytes: 0, wrong: 0, first_wrong: None, frames_bad: 0 }
    }
}

impl PayloadSink for Checker {
    fn note(&mut self, _: u64, frame: &Frame) -> Result<()> {
        self.frames_bad += u64::from(frame.payload.is_none());
        Ok(())
    }

    fn deliver(&mut self, payload: &[u8]) -> Result<()> {
        self.expected.clear();
        let mut part = self.stream.by_ref().take(payload.len() as u64);
        part.read_to_end(&mut self.expected).expect("the stream is made in memory");
        if payload != self.expected {
            for index in (0..payload.len()).filter(|&index| payload.get(index) != self.expected.get(index)) {
                self.first_wrong.get_or_insert(self.bytes + index as u64);
                self.wrong += 1;
            }
        }
        self.bytes += payload.len() as u64;
        Ok(())
    }
}
