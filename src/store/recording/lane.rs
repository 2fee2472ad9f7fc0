//! The samples of one group of antennas: its files one after another, with silence in their gaps.

use std::collections::VecDeque;
use std::fs::File;
use std::path::{Path, PathBuf};

use num_complex::Complex32;
use padsm_common::error::Result;
use padsm_phy::simd::Backend;

use super::part::Part;
use super::stream::Stream;
use super::timeline::Placed;

/// The most samples of silence that are made at a time.
const PIECE: u64 = 1 << 12;

/// One data file, as it is read.
pub struct Source {
    path: PathBuf,
    pub stream: Stream,
    pub place: Option<(File, u64)>,
    silences: VecDeque<(u64, u64)>,
}

pub struct Lane {
    /// The files that have not ended.
    sources: VecDeque<Source>,
    pub channels: usize,
    /// The samples with the silences, going by the size of the files.
    pub length: Option<u64>,
    /// The values that have been read ahead of the other lanes.
    pub ahead: Vec<Complex32>,
    /// A file that has ended, and was truncated.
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

    /// The file that holds all the rest of the lane, if one does.
    pub fn only_source(&mut self) -> Option<&mut Source> {
        let is_plain = self.sources.len() == 1 && self.ahead.is_empty();
        self.sources.front_mut().filter(|source| is_plain && source.silences.is_empty())
    }

    /// At the end: a file that stopped inside a sample, or short of what its metadata says.
    pub fn truncated_file(&self) -> Option<&Path> {
        let last = self.sources.front().filter(|source| source.stream.truncated());
        self.truncated.as_deref().or(last.map(|source| &*source.path))
    }

    /// Fills `ahead` if it is empty. It stays empty if a pipe is idle. Returns false at the lane's end.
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
