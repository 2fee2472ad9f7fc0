//! Splits a stream of frames into transfers, and notices where two files may have been joined into one.

use serde::Serialize;

use crate::jobs::reception::Delivery;
use padsm_common::error::Result;
use padsm_phy::chain::{Frame, FrameKind};
use padsm_phy::modem::Modulation;

/// The most transfers that are listed. Later ones are only counted, but for the one that is wanted.
const LISTED: usize = 1000;
/// The longest gap, in slots, that is no pause. A transmitter sends a file's frames back to back.
const PAUSE_SLOTS: f64 = 32.0;
/// The same in seconds, on the air: a radio may wait its lead time before each frame, and takes longer to restart.
const PAUSE_ON_AIR: f64 = 0.3;
/// The least ratio of a pause to the mean gap, since a radio may send each frame as a burst.
const PAUSE_FACTOR: f64 = 8.0;

/// One run of frames with rising numbers, such as one pass of a file that is sent again and again.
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
    /// Those that passed their CRC.
    pub frames_ok: u64,
    /// The bytes that it held, as far as the headers tell.
    pub bytes: u64,
    /// Whether every frame from the first to the last arrived.
    pub whole: bool,
    /// Whether it holds the test pattern, and so no file.
    pub test_pattern: bool,
    /// The frame before which the transmitter paused or changed its modulation, if it did. Frames carry
    /// no file name, so from there on they may be of another file.
    pub splice_at_frame: Option<u64>,
}

pub struct Transfers {
    /// The stream's samples per slot.
    sps: f64,
    /// The longest gap that is no pause, in slots.
    allowed_gap: f64,
    wanted: u64,
    listed: Vec<Transfer>,
    count: u64,
    current: Option<Tracker>,
}

impl Transfers {
    /// A stream from a radio has its `symbol_rate`.
    pub fn new(sps: f64, symbol_rate: Option<f64>, wanted: u64) -> Self {
        let allowed_gap = PAUSE_SLOTS.max(PAUSE_ON_AIR * symbol_rate.unwrap_or(0.0));
        Self { sps, allowed_gap, wanted, listed: Vec::new(), count: 0, current: None }
    }

    /// Takes a frame of data or of the test pattern, and gives the number of its transfer.
    pub fn add(&mut self, frame: &Frame) -> Result<u64> {
        let sps = self.sps;
        if !self.current.as_mut().map_or(Ok(false), |tracker| tracker.take(frame, sps))? {
            self.close();
            self.count += 1;
            let transfer = Transfer {
                transfer: self.count,
                start_sample: frame.start,
                first_frame: frame.sequence.into(),
                ..Transfer::default()
            };
            let gaps = Gaps { allowed: self.allowed_gap, ..Gaps::default() };
            self.current.insert(Tracker { transfer, gaps, ..Tracker::default() }).take(frame, sps)?;
        }
        Ok(self.count)
    }

    fn close(&mut self) {
        let kept = self.listed.len() < LISTED || self.count == self.wanted;
        self.listed.extend(self.current.take().filter(|_| kept).map(Tracker::finish));
    }

    /// The list, and the number of transfers in all.
    pub fn finish(mut self) -> (Vec<Transfer>, u64) {
        self.close();
        (self.listed, self.count)
    }
}

/// The transfer whose frames are arriving.
#[derive(Default)]
struct Tracker {
    transfer: Transfer,
    delivery: Delivery,
    previous: Option<GoodFrame>,
    gaps: Gaps,
}

#[derive(Clone, Copy)]
struct GoodFrame {
    number: u64,
    start: i64,
    slots: usize,
    modulation: Modulation,
}

impl Tracker {
    /// Says whether the frame belongs to this transfer.
    fn take(&mut self, frame: &Frame, sps: f64) -> Result<bool> {
        let (is_good, is_test) = (frame.payload.is_some(), frame.kind() == FrameKind::TestPattern);
        if is_good && self.previous.is_some() && is_test != self.transfer.test_pattern {
            return Ok(false);
        }
        let Some(number) = self.delivery.accept(frame)? else { return Ok(false) };
        if self.previous.is_none() {
            self.transfer.test_pattern = is_test;
        }
        if !is_good {
            return Ok(true);
        }
        self.transfer.frames_ok += 1;
        let this = GoodFrame { number, start: frame.start, slots: frame.slots, modulation: frame.modulation };
        if let Some(previous) = self.previous.replace(this) {
            let frames = (number - previous.number) as f64;
            let gap = (this.start - previous.start) as f64 / sps - frames * previous.slots as f64;
            // Lost frames each had a gap of their own.
            self.gaps.add(number, gap.max(0.0) / frames);
            if this.modulation != previous.modulation {
                self.transfer.splice_at_frame.get_or_insert(number);
            }
        }
        Ok(true)
    }

    fn finish(self) -> Transfer {
        let Self { transfer, delivery, gaps, .. } = self;
        let (frames, bytes) = delivery.extent();
        let whole = delivery.ended() && transfer.frames_ok == frames;
        let splice_at_frame = transfer.splice_at_frame.or(gaps.pause()).filter(|_| !transfer.test_pattern);
        Transfer { frames, bytes, whole, splice_at_frame, ..transfer }
    }
}

/// The idle slots between the frames of a transfer.
#[derive(Default)]
struct Gaps {
    allowed: f64,
    count: u64,
    sum: f64,
    /// Those over `allowed`.
    long: u64,
    /// The longest, and the frame after it.
    longest: (f64, u64),
}

impl Gaps {
    fn add(&mut self, frame: u64, slots: f64) {
        self.count += 1;
        self.sum += slots;
        self.long += u64::from(slots > self.allowed);
        if slots > self.longest.0 {
            self.longest = (slots, frame);
        }
    }

    /// The frame after the longest gap, if that stands out from this transmitter's usual spacing.
    fn pause(&self) -> Option<u64> {
        let (slots, frame) = self.longest;
        let usual = (self.sum - slots) / (self.count.max(2) - 1) as f64;
        let stands_out = 2 * self.long <= self.count || slots > PAUSE_FACTOR * usual;
        (self.long > 0 && stands_out).then_some(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pause(gaps: &[f64]) -> Option<u64> {
        pause_at(None, gaps)
    }

    fn pause_at(symbol_rate: Option<f64>, gaps: &[f64]) -> Option<u64> {
        let mut all = Gaps { allowed: Transfers::new(4.0, symbol_rate, 1).allowed_gap, ..Gaps::default() };
        gaps.iter().zip(1..).for_each(|(&slots, frame)| all.add(frame, slots));
        all.pause()
    }

    #[test]
    fn on_the_air_a_lead_time_between_two_frames_is_no_pause() {
        assert_eq!([170.0, 4000.0].map(|gap| pause_at(Some(2000.0), &[gap])), [None, Some(1)]);
    }

    #[test]
    fn only_a_gap_that_stands_out_is_a_pause() {
        assert_eq!(pause(&[]), None);
        assert_eq!(pause(&[0.0, 0.5, 0.0]), None);
        assert_eq!(pause(&[900.0, 1400.0, 700.0]), None);
        assert_eq!(pause(&[500.0]), Some(1));
        assert_eq!(pause(&[0.0, 100.0, 0.0, 101.0, 0.0]), Some(4));
        assert_eq!(pause(&[900.0, 90_000.0, 700.0]), Some(2));
    }
}
