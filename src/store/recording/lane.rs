//! A *lane* is the sample stream of one group of antennas: its files in time order, with zeros filling the
//! gaps between them.

use std::collections::VecDeque;
use std::fs::File;
use std::path::{Path, PathBuf};

use num_complex::Complex32;
use padsm_common::error::Result;
use padsm_phy::simd::Backend;

use super::part::Part;
use super::stream::Stream;
use super::timeline::Placed;

/// The most zero samples generated at a time to fill a gap.
const PIECE: u64 = 1 << 12;

/// One open data file of a recording, with the gaps that still have to be filled with zeros.
pub struct Source {
    path: PathBuf,
    pub stream: Stream,
    pub place: Option<(File, u64)>,
    silences: VecDeque<(u64, u64)>,
}

pub struct Lane {
    /// The files that have not yet been read to their end, in time order.
    sources: VecDeque<Source>,
    pub channels: usize,
    /// The total number of samples including gaps, computed from the file sizes. `None` for a pipe.
    pub length: Option<u64>,
    /// Values that have been read from this lane but not yet merged with those of the other lanes.
    pub ahead: Vec<Complex32>,
    /// The path of an already finished file that was truncated, if any.
    truncated: Option<PathBuf>,
}

impl Lane {
    pub fn new(files: Vec<Placed>) -> Self {
        let length =
            |file: &Placed| Some(file.part.length()? + file.silences.iter().map(|gap| gap.1).sum::<u64>());
        let (channels, length) = (files[0].part.meta.layout.channels, files.iter().map(length).sum());
        let source = |Placed { part: Part { path, input, size, place, meta }, silences }| Source {
            path,
            stream: Stream::new(input, size, meta.layout),
            place,
            silences,
        };
        Self {
            sources: files.into_iter().map(source).collect(),
            channels,
            length,
            ahead: Vec::new(),
            truncated: None,
        }
    }

    /// Returns the last remaining file if the rest of the lane can be read straight from it, with no gaps and
    /// nothing buffered.
    pub fn only_source(&mut self) -> Option<&mut Source> {
        let is_plain = self.sources.len() == 1 && self.ahead.is_empty();
        self.sources.front_mut().filter(|source| is_plain && source.silences.is_empty())
    }

    /// Call at the end. Returns the path of a file that ended in the middle of a sample, or was shorter than
    /// its metadata says.
    pub fn truncated_file(&self) -> Option<&Path> {
        let last = self.sources.front().filter(|source| source.stream.truncated());
        self.truncated.as_deref().or(last.map(|source| &*source.path))
    }

    /// Reads more values into `ahead` if it is empty; it stays empty while a pipe is idle. Returns `false` at
    /// the end of the lane.
    pub fn read_ahead(&mut self, backend: Backend, scratch: &mut Vec<Complex32>) -> Result<bool> {
        while self.ahead.is_empty() {
            let Some(source) = self.sources.front_mut() else { return Ok(false) };
            let position = source.stream.position();
            if let Some((_, length)) = source.silences.front_mut().filter(|gap| gap.0 == position) {
                let count = PIECE.min(*length);
                self.ahead.resize(count as usize * self.channels, Complex32::ZERO);
                *length -= count;
                if *length == 0 {
                    source.silences.pop_front();
                }
                break;
            }
            source.stream.pause_at(source.silences.front().map(|gap| gap.0));
            if let Some(samples) = source.stream.read(backend)? {
                self.ahead.extend_from_slice(samples.floats(backend, scratch));
                break;
            }
            if source.stream.truncated() {
                self.truncated = Some(source.path.clone());
            }
            self.sources.pop_front();
        }
        Ok(true)
    }
}
