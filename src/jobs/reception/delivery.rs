//! Puts the good payloads of one transfer at their offsets, with zeros where frames were lost.

use std::ops::RangeInclusive;

use super::sink::Sink;
use padsm_common::error::Result;
use padsm_phy::chain::Frame;
use padsm_phy::frame::{Kind, SEQUENCE_PERIOD};

/// The most runs of lost frames that are listed. Later ones are only counted.
const LISTED_RUNS: usize = 10_000;
/// The most frames by which a bad frame's number may lie ahead and be believed. It has passed only its
/// header's 16-bit check.
const BELIEVED_GAP: u64 = 1024;

#[derive(Default)]
pub struct Delivery {
    sink: Sink,
    /// The frame that should be written next, counted without wrapping, and the bytes before it.
    next: u64,
    written: u64,
    /// The same, counting the bad frames since.
    extent: (u64, u64),
    stride: u64,
    ended: bool,
    /// Whether a good frame has shown that the sender is not repeating frame 0 of the test pattern.
    counts_up: bool,
    later_frames: u64,
    lost: Vec<RangeInclusive<u64>>,
    lost_count: u64,
}

impl Delivery {
    pub fn new(sink: Sink) -> Self {
        Self { sink, ..Self::default() }
    }

    /// Writes a frame's payload if it is good. Gives the frame's number in the transfer, or `None`
    /// if it belongs to a later one: it follows the last frame, or the numbers have gone back.
    pub fn accept(&mut self, frame: &Frame) -> Result<Option<u64>> {
        // The repeats of a test frame are numbered as they come.
        let is_repeat =
            frame.kind == Kind::TestPattern && frame.sequence == 0 && !frame.last && !self.counts_up;
        let sequence = if is_repeat { self.extent.0 as u32 } else { frame.sequence };
        self.counts_up |= !is_repeat && frame.payload.is_some();
        let gap = sequence.wrapping_sub(self.next as u32) % SEQUENCE_PERIOD;
        let (number, went_back) = (self.next + u64::from(gap), self.next > 0 && gap >= SEQUENCE_PERIOD / 2);
        if self.ended || self.later_frames > 0 || (went_back && frame.payload.is_some()) {
            self.later_frames += 1;
            return Ok(None);
        }
        if frame.payload.is_some() || (self.extent.0..self.extent.0 + BELIEVED_GAP).contains(&number) {
            // A last frame states the size of the others, unless it is damaged or its sequence is 0.
            if !frame.last {
                self.stride = frame.length as u64;
            } else if frame.payload.is_some() && frame.sequence != 0 {
                self.stride = frame.stride as u64;
            }
            let offset = self.written + u64::from(gap) * self.stride;
            (self.extent, self.ended) = ((number + 1, offset + frame.length as u64), frame.last);
            if let Some(payload) = frame.payload {
                self.skip_to(number, offset)?;
                self.sink.write(payload)?;
                (self.next, self.written) = self.extent;
            }
        }
        Ok(Some(number))
    }

    /// Writes the next payload of a transfer that comes in order.
    pub fn append(&mut self, payload: &[u8]) -> Result<()> {
        self.extent = (self.next + 1, self.written + payload.len() as u64);
        (self.next, self.written) = self.extent;
        self.sink.write(payload)
    }

    /// Counts the frames before number `frames` that have not come as lost, and fills the output
    /// with zeros up to `bytes`.
    pub fn skip_to(&mut self, frames: u64, bytes: u64) -> Result<()> {
        if frames > self.next {
            self.lost.extend((self.lost.len() < LISTED_RUNS).then_some(self.next..=frames - 1));
            self.lost_count += frames - self.next;
            self.sink.skip(bytes.saturating_sub(self.written))?;
            (self.next, self.written) = (frames, bytes.max(self.written));
        }
        Ok(())
    }

    /// The frames and bytes that the headers so far account for.
    pub fn extent(&self) -> (u64, u64) {
        self.extent
    }

    /// Whether the header of the last frame has been seen.
    pub fn ended(&self) -> bool {
        self.ended
    }

    pub fn later_frames(&self) -> u64 {
        self.later_frames
    }

    /// The runs of lost frames.
    pub fn lost(&self) -> &[RangeInclusive<u64>] {
        &self.lost
    }

    pub fn lost_count(&self) -> u64 {
        self.lost_count
    }

    pub fn sink(&mut self) -> &mut Sink {
        &mut self.sink
    }

    pub fn into_sink(self) -> Sink {
        self.sink
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_memory() -> Delivery {
        Delivery::new(Sink::new(None, true))
    }

    fn bytes(delivery: &Delivery) -> &[u8] {
        delivery.sink.memory.as_ref().unwrap()
    }

    fn frame(sequence: u32, payload: Option<&[u8]>) -> Frame<'_> {
        Frame { payload, sequence, length: 2, stride: 2, ..Frame::default() }
    }

    #[test]
    fn lost_frames_leave_zeros_at_the_start_in_the_middle_and_at_the_end() {
        let mut delivery = in_memory();
        for frame in [frame(1, Some(b"ab")), frame(999, None), frame(4, Some(b"cd"))] {
            delivery.accept(&frame).unwrap();
        }
        delivery.skip_to(6, 11).unwrap();
        assert_eq!(bytes(&delivery), b"\0\0ab\0\0\0\0cd\0");
        assert_eq!((delivery.lost(), delivery.lost_count()), (&[0..=0, 2..=3, 5..=5][..], 4));
    }

    #[test]
    fn a_short_last_frame_finds_its_offset_on_its_own() {
        let mut delivery = in_memory();
        delivery.accept(&Frame { last: true, length: 1, ..frame(2, Some(b"z")) }).unwrap();
        assert_eq!(bytes(&delivery), b"\0\0\0\0z");
    }

    #[test]
    fn bad_frames_at_the_end_count_unless_they_are_far_out() {
        let mut delivery = in_memory();
        let last = Frame { last: true, length: 1, ..frame(3, None) };
        for frame in [frame(0, Some(b"ab")), frame(90_000, None), frame(1, None), last] {
            delivery.accept(&frame).unwrap();
        }
        assert_eq!((delivery.extent(), delivery.ended()), ((4, 7), true));
    }

    #[test]
    fn a_second_transfer_is_not_mixed_into_the_first() {
        for last in [false, true] {
            let mut delivery = in_memory();
            delivery.accept(&Frame { last, ..frame(0, Some(b"ab")) }).unwrap();
            for sequence in u32::from(last)..3 {
                assert_eq!(delivery.accept(&frame(sequence, Some(b"xy"))).unwrap(), None);
            }
            assert_eq!((bytes(&delivery), delivery.later_frames()), (&b"ab"[..], 3 - u64::from(last)));
        }
    }

    #[test]
    fn repeats_of_a_test_frame_count_up_and_the_last_frame_tells_how_many_were_lost() {
        let test = |sequence, payload| Frame { kind: Kind::TestPattern, ..frame(sequence, payload) };
        let (mut delivery, good) = (in_memory(), Some(&b"ab"[..]));
        let frames = [test(0, good), test(0, None), test(0, good), Frame { last: true, ..test(5, good) }];
        assert_eq!(frames.map(|frame| delivery.accept(&frame).unwrap()), [0, 1, 2, 5].map(Some));
        assert_eq!((delivery.lost(), delivery.extent()), (&[1..=1, 3..=4][..], (6, 12)));

        let mut restarted = in_memory();
        let numbers = [0, 1, 0].map(|sequence| restarted.accept(&test(sequence, good)).unwrap());
        assert_eq!(numbers, [Some(0), Some(1), None]);
    }

    #[test]
    fn numbers_go_on_past_the_wrap() {
        let period = u64::from(SEQUENCE_PERIOD);
        let mut delivery = Delivery { next: 4096 * period - 2, ..in_memory() };
        for sequence in [SEQUENCE_PERIOD - 2, 1] {
            delivery.accept(&frame(sequence, Some(b"ab"))).unwrap();
        }
        assert_eq!(bytes(&delivery), b"ab\0\0\0\0ab");
        assert_eq!(delivery.lost(), [4096 * period - 1..=4096 * period]);
    }

    #[test]
    fn a_short_last_frame_right_on_the_wrap_finds_its_offset() {
        let mut delivery = Delivery { next: u64::from(SEQUENCE_PERIOD) - 2, ..in_memory() };
        delivery.accept(&frame(SEQUENCE_PERIOD - 2, Some(b"ab"))).unwrap();
        delivery.accept(&Frame { last: true, length: 1, stride: 1, ..frame(0, Some(b"z")) }).unwrap();
        assert_eq!(bytes(&delivery), b"ab\0\0z");
    }
}
