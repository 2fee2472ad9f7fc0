//! Reassembles one transfer: finds each frame's offset in the file, and checks that all frames belong to the
//! same file.

use std::ops::RangeInclusive;

use crc32fast::Hasher;
use padsm_phy::chain::Frame;
use padsm_phy::frame::{Kind, SEQUENCE_PERIOD};
use serde::Serialize;

use super::joins::JoinDetector;

/// The most runs of lost frames that are listed. Later ones are only counted.
const LISTED_RUNS: usize = 10_000;
/// The sequence number of a frame that failed its CRC is trusted only if it is at most this far ahead,
/// because only the header's 16-bit CRC protects it.
const BELIEVED_GAP: u64 = 1024;

/// A summary of one transfer: one transmission of a file or of the test pattern.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Transfer {
    /// The transfer's number in the stream, counted from 1.
    pub transfer: u64,
    /// The sample at which the transfer's first received frame begins.
    pub start_sample: i64,
    /// The sequence number of the first received frame. It is 0 unless the start of the transfer was missed.
    pub first_frame: u64,
    /// The number of frames in the transfer, as far as the received headers show.
    pub frames: u64,
    /// The number of frames that passed their CRC.
    pub frames_ok: u64,
    /// The number of payload bytes in the transfer, as far as the received headers show.
    pub bytes: u64,
    /// Whether every frame from the first to the last arrived, with no sign that frames of two different
    /// files were mixed.
    pub whole: bool,
    /// Whether the transfer is the test pattern instead of a file.
    pub test_pattern: bool,
    /// Whether the frames are traffic of a two-way link. Such frames are only counted, and not delivered.
    pub two_way: bool,
    /// Whether the payload matches the whole-file CRC-32 in the last frame. It is known only if every frame
    /// arrived, in air format 5.
    pub checksum_ok: Option<bool>,
    /// In air formats 1 to 4: the first frame after a pause or a change of modulation. Frames of these
    /// formats carry no transfer identity, so from that frame on they may belong to another file.
    pub splice_at_frame: Option<u64>,
}

/// The identity that all frames of one transfer share.
#[derive(Clone, Copy, PartialEq)]
enum Identity {
    /// A file, with its 16-bit transfer identity. Air formats 1 to 4 have none.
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

/// A frame's position in its transfer: its unwrapped sequence number, and the byte offset of its payload.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub number: u64,
    pub offset: u64,
}

#[derive(Default)]
pub struct Assembly {
    summary: Transfer,
    /// The transfer's identity. The first good frame fixes it; until then it follows the latest header.
    identity: Option<Identity>,
    /// The position after the latest good frame. `end` is the position after the latest frame whose header is
    /// trusted.
    next: Place,
    end: Place,
    /// The payload size of every frame but the last.
    stride: u64,
    has_ended: bool,
    /// Whether a good frame with a non-zero number has arrived, which rules out a sender that repeats frame 0
    /// (`tx --repeat`).
    counts_up: bool,
    lost_runs: Vec<RangeInclusive<u64>>,
    lost_count: u64,
    checksum: Hasher,
    joins: JoinDetector,
}

impl Assembly {
    /// Starts an empty transfer whose first received frame will be `first`.
    pub fn new(number: u64, first: &Frame) -> Self {
        let (start_sample, first_frame) = (first.start, first.sequence.into());
        Self {
            summary: Transfer { transfer: number, start_sample, first_frame, ..Transfer::default() },
            ..Self::default()
        }
    }

    /// Adds a frame from a stream with `sps` samples per slot, and returns its position. Returns `None` if
    /// the frame begins another transfer: it follows the last frame, its identity differs, or its sequence
    /// number has gone back.
    pub fn add(&mut self, frame: &Frame, sps: f64) -> Option<Place> {
        let (is_good, is_settled) = (frame.payload.is_some(), self.summary.frames_ok > 0);
        if self.has_ended || is_good && is_settled && self.identity != Some(Identity::of(frame)) {
            return None;
        }
        let identity = if is_settled { self.identity? } else { *self.identity.insert(Identity::of(frame)) };
        // A repeated test frame and two-way traffic have no usable sequence numbers, so number them in order
        // of arrival.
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
        // Learn the size of the earlier frames. A last frame states it in its body, unless that frame failed
        // its CRC or is the only one.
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

    /// Whether the transfer carries a file, and not the test pattern or two-way traffic. True until the first
    /// frame shows otherwise.
    pub fn holds_file(&self) -> bool {
        self.identity.is_none_or(|identity| matches!(identity, Identity::File(_)))
    }

    /// The transfer's size in frames and in bytes, as far as the headers received so far show it.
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

    /// Returns a warning if the frames may come from two different files, and otherwise `None`.
    pub fn mix(&self) -> Option<String> {
        if self.summary.checksum_ok == Some(false) {
            return Some(
                "every frame arrived, but the file fails its checksum, so the frames come from two \
                 different transfers with the same first frame; send it again, with only one transmitter \
                 running"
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
