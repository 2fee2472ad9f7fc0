//! Segmentation and reassembly. A frame holds segments, each a whole packet or a part of one.

use std::collections::VecDeque;
use std::io::Read;

use crate::LARGEST_PACKET;
use crate::queue::{FairQueue, Packet};

/// The size of a segment's header. The header holds the segment's length, and the flags below if it begins or
/// ends its packet.
pub const HEADER_BYTES: usize = 2;
const FIRST: u16 = 1 << 15;
const LAST: u16 = 1 << 14;

/// A packet that has left the queue, and is neither confirmed nor dropped.
pub struct InFlight {
    /// The numbers of the first and the last frame that hold a part of the packet. `last` is `None` until
    /// that frame has been built.
    first: u64,
    last: Option<u64>,
    pub size: usize,
    pub arrival: u64,
}

#[derive(Default)]
pub struct Segmenter {
    in_flight: VecDeque<InFlight>,
    /// The bytes of the newest packet in flight that have not been put into a frame yet.
    rest: VecDeque<u8>,
    /// The bytes of all packets that have been put into frames.
    pub bytes: u64,
}

impl Segmenter {
    /// The number of bytes left of a partly sent packet.
    pub fn rest(&self) -> usize {
        self.rest.len()
    }

    /// Adds segments to the payload of the frame `number`, until it has `size` bytes or the queue is empty.
    pub fn fill(&mut self, payload: &mut Vec<u8>, size: usize, number: u64, queue: &mut FairQueue) {
        while let Some(room @ 1..) = size.checked_sub(payload.len() + HEADER_BYTES) {
            let mut header = 0;
            if self.rest.is_empty() {
                let Some(Packet { bytes, arrival }) = queue.pop() else { return };
                self.in_flight.push_back(InFlight { first: number, last: None, size: bytes.len(), arrival });
                (self.rest, header) = (bytes.into(), FIRST);
            }
            let length = room.min(self.rest.len());
            if let Some(packet) = self.in_flight.back_mut().filter(|_| length == self.rest.len()) {
                (packet.last, header) = (Some(number), header | LAST);
            }
            payload.extend((header | length as u16).to_be_bytes());
            let start = payload.len();
            payload.resize(start + length, 0);
            self.rest.read_exact(&mut payload[start..]).expect("the packet holds as many bytes");
            self.bytes += length as u64;
        }
    }

    /// Drops every packet that has a segment in `frame`, which the ARQ has given up on. Returns the number
    /// dropped.
    pub fn abandon(&mut self, frame: u64) -> u64 {
        let before = self.in_flight.len();
        self.in_flight.retain(|packet| !(packet.first..=packet.last.unwrap_or(u64::MAX)).contains(&frame));
        if self.in_flight.back().is_none_or(|packet| packet.last.is_some()) {
            self.rest.clear();
        }
        (before - self.in_flight.len()) as u64
    }

    /// Drops every packet in flight, and returns their count.
    pub fn abandon_all(&mut self) -> u64 {
        self.rest.clear();
        self.in_flight.drain(..).len() as u64
    }

    /// Removes and returns the next confirmed packet: one whose frames all have numbers below `delivered`.
    pub fn take_confirmed(&mut self, delivered: u64) -> Option<InFlight> {
        self.in_flight.front()?.last.filter(|&last| last < delivered).and_then(|_| self.in_flight.pop_front())
    }
}

#[derive(Default)]
pub struct Reassembler {
    /// The partly reassembled packet, or `None` if one of its segments is missing.
    partial: Option<Vec<u8>>,
}

impl Reassembler {
    /// Takes the segments of the next frame, and calls `deliver` with each packet that they complete.
    pub fn push(&mut self, mut segments: &[u8], mut deliver: impl FnMut(&[u8])) {
        while let Some((&header, rest)) = segments.split_first_chunk() {
            let header = u16::from_be_bytes(header);
            let Some((bytes, rest)) = rest.split_at_checked((header & !(FIRST | LAST)).into()) else {
                return self.skip();
            };
            segments = rest;
            if header & FIRST != 0 {
                self.partial = Some(Vec::new());
            }
            self.partial.take_if(|partial| partial.len() + bytes.len() > LARGEST_PACKET);
            self.partial.iter_mut().for_each(|partial| partial.extend(bytes));
            if let Some(packet) = self.partial.take_if(|_| header & LAST != 0) {
                deliver(&packet);
            }
        }
    }

    /// Drops the unfinished packet, because its next frame will never come.
    pub fn skip(&mut self) {
        self.partial = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frames(packets: &[&[u8]], size: usize) -> (Segmenter, Vec<Vec<u8>>) {
        let (mut segmenter, mut queue, mut frames) = (Segmenter::default(), FairQueue::default(), Vec::new());
        packets.iter().for_each(|packet| queue.push(packet.to_vec(), 0, 0));
        while !queue.is_empty() || segmenter.rest() > 0 {
            let mut payload = Vec::new();
            segmenter.fill(&mut payload, size, frames.len() as u64, &mut queue);
            frames.push(payload);
        }
        (segmenter, frames)
    }

    #[test]
    fn segments_hold_the_bytes_of_the_specification() {
        let expected = [&b"\xc0\x01a\xc0\0\x80\x01b"[..], b"\0\x06cdefgh", b"\x40\x01i\xc0\x02jk"];
        assert_eq!(frames(&[b"a", b"", b"bcdefghi", b"jk"], 8).1, expected);
    }

    #[test]
    fn a_frame_that_is_given_up_takes_only_the_packets_that_it_holds_a_part_of() {
        let packets = [&b"a"[..], b"", b"bcdefghi", b"jk"];
        for (lost, kept) in [(0, &[3][..]), (1, &[0, 1, 3]), (2, &[0, 1])] {
            let ((mut segmenter, frames), mut reassembler) = (frames(&packets, 8), Reassembler::default());
            let mut delivered = Vec::new();
            for (number, frame) in frames.iter().enumerate() {
                match number == lost {
                    true => reassembler.skip(),
                    false => reassembler.push(frame, |packet| delivered.push(packet.to_vec())),
                }
            }
            assert_eq!(delivered, Vec::from_iter(kept.iter().map(|&index| packets[index])));
            assert_eq!(segmenter.abandon(lost as u64) as usize, 4 - kept.len());
            assert_eq!(std::iter::from_fn(|| segmenter.take_confirmed(3)).count(), kept.len());
        }
    }

    #[test]
    fn a_packet_without_an_end_is_not_kept_beyond_the_largest_size() {
        let mut reassembler = Reassembler::default();
        for header in [FIRST].into_iter().chain([0; 20]).chain([LAST]) {
            let frame = [&(header | 8000).to_be_bytes()[..], &[0; 8000]].concat();
            reassembler.push(&frame, |packet| panic!("{} bytes came out", packet.len()));
            assert!(reassembler.partial.as_ref().is_none_or(|partial| partial.len() <= LARGEST_PACKET));
        }
    }
}
