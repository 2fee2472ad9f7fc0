//! Puts the frames of one transfer in their places, and checks that they make one file.

use std::ops::RangeInclusive;

use crc32fast::Hasher;
use padsm_phy::chain::Frame;
use padsm_phy::frame::{Kind, SEQUENCE_PERIOD};
use serde::Serialize;

use super::joins::JoinDetector;

/// The most runs of lost frames that are listed. Later ones are only counted.
const LISTED_RUNS: usize = 10_000;
/// The most frames by which a bad frame's number may lie ahead and be believed. It has passed only its
/// header's check.
const BELIEVED_GAP: u64 = 1024;

/// One pass of a file or of the test pattern.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Transfer {
    /// Its place in the stream, from 1.
    pub transfer: u64,
    /// The sample at which the first of its frames that was found begins.
    pub start_sample: i64,
    /// The number of that frame. It is 0 unless the start of the transfer was missed.
    pub first_frame: u64,
    /// The frames that it held, as far as the headers tell.
    pub frames: u64,
    /// The frames that passed their CRC.
    pub frames_ok: u64,
    /// The bytes that it held, as far as the headers tell.
    pub bytes: u64,
    /// Whether every frame from the first to the last arrived, and nothing shows that they are of two files.
    pub whole: bool,
    /// Whether it holds the test pattern, and so no file.
    pub test_pattern: bool,
    /// Whether it is the traffic of a two-way link, whose frames are only counted.
    pub two_way: bool,
    /// Whether the payload matches the CRC-32 of the whole file in the last frame. That needs every frame, and air
    /// format 5.
    pub checksum_ok: Option<bool>,
    /// In air formats 1 to 4, the frame before which the transmitter paused or changed its modulation. Such frames do
    /// not name their transfer, so from there on they may be of another file.
    pub splice_at_frame: Option<u64>,
}

/// What all the frames of a transfer have in common.
#[derive(Clone, Copy, PartialEq)]
enum Identity {
    /// Air formats 1 to 4 give a file no identity.
    File(Option<u16>),
    TestPattern,
    TwoWay,
}

impl Identity {
    fn of(frame: &Frame) -> Self {
        match frame.kind {
            Kind::TestPattern => Self::TestPattern,
            _ if frame.address.user != 0 => Self::TwoWay,
            _ => Self::File(frame.transfer),
        }
    }
}

/// A frame's number in its transfer, counted without wrapping, and the bytes before its payload.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub number: u64,
    pub offset: u64,
}

#[derive(Default)]
pub struct Assembly {
    summary: Transfer,
    /// It is settled by the first good frame. Until then it is what the latest header says.
    identity: Option<Identity>,
    /// The place after the latest good frame, and after the latest frame whose header is believed.
    next: Place,
    end: Place,
    /// The payload size of every frame but the last.
    stride: u64,
    has_ended: bool,
    /// Whether a good frame has shown that the sender is not repeating frame 0 of the test pattern.
    counts_up: bool,
    lost_runs: Vec<RangeInclusive<u64>>,
    lost_count: u64,
    checksum: Hasher,
    joins: JoinDetector,
}

impl Assembly {
    /// An empty transfer that will begin with `first`.
    pub fn new(number: u64, first: &Frame) -> Self {
        let (start_sample, first_frame) = (first.start, first.sequence.into());
        Self {
            summary: Transfer { transfer: number, start_sample, first_frame, ..Transfer::default() },
            ..Self::default()
        }
    }

    /// Takes a frame from a stream with `sps` samples per slot. Returns `None` if the frame begins another transfer:
    /// it follows the last frame, its identity differs, or the numbers have gone back.
    pub fn add(&mut self, frame: &Frame, sps: f64) -> Option<Place> {
        let (is_good, is_settled) = (frame.payload.is_some(), self.summary.frames_ok > 0);
        if self.has_ended || is_good && is_settled && self.identity != Some(Identity::of(frame)) {
            return None;
        }
        let identity = if is_settled { self.identity? } else { *self.identity.insert(Identity::of(frame)) };
        // The repeats of a test frame, and the frames of a two-way link, are numbered as they come.
        let is_repeat =
            frame.kind == Kind::TestPattern && frame.sequence == 0 && !frame.last && !self.counts_up;
        let sequence =
            if is_repeat || identity == Identity::TwoWay { self.end.number as u32 } else { frame.sequence };
        let gap = sequence.wrapping_sub(self.next.number as u32) % SEQUENCE_PERIOD;
        if is_good && is_settled && gap >= SEQUENCE_PERIOD / 2 {
            return None;
        }
        self.counts_up |= is_good && !is_repeat;
        let number = self.next.number + u64::from(gap);
        if !is_good && !(self.end.number..self.end.number + BELIEVED_GAP).contains(&number) {
            return Some(Place { number, ..self.end });
        }
        // A last frame states the size of the others, unless it is damaged or its sequence number is 0.
        if !frame.last {
            self.stride = frame.length as u64;
        } else if is_good && frame.sequence != 0 {
            self.stride = frame.stride as u64;
        }
        let place = Place { number, offset: self.next.offset + u64::from(gap) * self.stride };
        self.end = Place { number: number + 1, offset: place.offset + frame.length as u64 };
        self.has_ended = frame.last && identity != Identity::TwoWay;
        if let Some(payload) = frame.payload {
            if gap > 0 {
                self.lost_runs
                    .extend((self.lost_runs.len() < LISTED_RUNS).then_some(self.next.number..=number - 1));
                self.lost_count += u64::from(gap);
            }
            (self.next, self.summary.frames_ok) = (self.end, self.summary.frames_ok + 1);
            match identity {
                Identity::File(Some(_)) => self.add_to_checksum(payload, frame),
                Identity::File(None) => self.joins.add(number, frame, sps),
                Identity::TestPattern | Identity::TwoWay => {}
            }
        }
        Some(place)
    }

    fn add_to_checksum(&mut self, payload: &[u8], frame: &Frame) {
        self.checksum.update(payload);
        if frame.last && self.lost_count == 0 {
            self.summary.checksum_ok = Some(frame.transfer_crc == Some(self.checksum.clone().finalize()));
        }
    }

    /// Whether the frames hold a file, as far as is known. An empty transfer may.
    pub fn holds_file(&self) -> bool {
        self.identity.is_none_or(|identity| matches!(identity, Identity::File(_)))
    }

    /// The frames and bytes that the headers so far account for.
    pub fn extent(&self) -> (u64, u64) {
        (self.end.number, self.end.offset)
    }

    /// Whether the header of the last frame has been seen.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// The runs of lost frames, and their number, if the transfer held `frames` in all.
    pub fn losses(&self, frames: u64) -> (Vec<RangeInclusive<u64>>, u64) {
        let at_end = (frames > self.next.number).then(|| self.next.number..=frames - 1);
        let runs = self.lost_runs.iter().cloned().chain(at_end).take(LISTED_RUNS).collect();
        (runs, self.lost_count + frames.saturating_sub(self.next.number))
    }

    /// Why the frames may be of two files, if they may.
    pub fn mix(&self) -> Option<String> {
        if self.summary.checksum_ok == Some(false) {
            return Some(
                "every frame arrived, but the file fails its checksum, so the frames are of two transfers that begin \
                 alike; send it again, with only one transmitter running"
                    .into(),
            );
        }
        self.joins.join().map(|frame| {
            format!(
                "the transmitter paused or changed its modulation before frame {frame}. Frames of air formats 1 to 4 \
                 do not name their transfer, so the rest may be of another file; compare the payload's checksum with \
                 the original's"
            )
        })
    }

    pub fn summary(&self) -> Transfer {
        let (frames, bytes) = self.extent();
        Transfer {
            frames,
            bytes,
            whole: self.has_ended && self.summary.frames_ok == frames && self.mix().is_none(),
            test_pattern: self.identity == Some(Identity::TestPattern),
            two_way: self.identity == Some(Identity::TwoWay),
            splice_at_frame: self.joins.join(),
            ..self.summary
        }
    }
}
