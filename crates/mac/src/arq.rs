//! Selective-repeat ARQ: the sender's window of unconfirmed frames, and the receiver's reorder buffer.

use std::collections::{BTreeMap, VecDeque};

use crate::WINDOW;
use crate::message::BlockAck;
use crate::mode::number_from;

/// The content of a data frame.
pub struct Pdu {
    pub number: u64,
    pub payload: Vec<u8>,
    /// The number of times that the frame has been retransmitted.
    pub repeats: u32,
}

#[derive(Default)]
pub struct SendWindow {
    /// The frames sent since the last block ACK.
    in_flight: Vec<Pdu>,
    /// The frames that a block ACK showed to be lost, in order.
    lost: VecDeque<Pdu>,
    /// The number of the first frame that the receiver has not acknowledged.
    base: u64,
    /// The number of the next new frame.
    next: u64,
}

impl SendWindow {
    pub fn awaits_ack(&self) -> bool {
        !self.in_flight.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.in_flight.is_empty() && self.lost.is_empty()
    }

    /// The number of frames waiting for retransmission.
    pub fn lost(&self) -> usize {
        self.lost.len()
    }

    /// The size of the longest frame waiting for retransmission.
    pub fn longest_lost(&self) -> usize {
        self.lost.iter().map(|pdu| pdu.payload.len()).max().unwrap_or(0)
    }

    pub fn bytes_in_flight(&self) -> u64 {
        self.in_flight.iter().map(|pdu| pdu.payload.len() as u64).sum()
    }

    pub fn next_number(&self) -> u64 {
        self.next
    }

    /// Whether the next frame to send is a new one: no retransmission is waiting, and the window has room.
    pub fn wants_payload(&self) -> bool {
        self.lost.is_empty() && self.next < self.base + WINDOW
    }

    /// Returns the frame to send, and marks it as in flight: a `new` payload, or else the oldest lost frame.
    pub fn send(&mut self, new: Option<Vec<u8>>) -> Option<&Pdu> {
        let pdu = match new {
            Some(payload) => {
                self.next += 1;
                Pdu { number: self.next - 1, payload, repeats: 0 }
            }
            None => self.lost.pop_front().map(|pdu| Pdu { repeats: pdu.repeats.saturating_add(1), ..pdu })?,
        };
        self.in_flight.push(pdu);
        self.in_flight.last()
    }

    /// Whether `ack` is consistent with this window: its first missing frame must be one that was sent and
    /// not yet confirmed, or the next new one.
    pub fn agrees_with(&self, ack: &BlockAck) -> bool {
        (self.base..=self.next).contains(&ack.next)
    }

    /// Processes a block ACK that covers the frames in flight. Returns the number of those frames, and how
    /// many of them were lost.
    pub fn settle(&mut self, ack: &BlockAck) -> (u64, u64) {
        let sent = self.in_flight.len() as u64;
        self.in_flight.retain(|pdu| !ack.has(pdu.number));
        let lost = self.in_flight.len() as u64;
        self.lost.extend(self.in_flight.drain(..));
        self.lost.retain(|pdu| !ack.has(pdu.number));
        self.lost.make_contiguous().sort_by_key(|pdu| pdu.number);
        self.base = ack.next;
        (sent, lost)
    }

    /// Gives up on the lost frames that have been retransmitted `repeats` times, and passes their numbers to
    /// `abandoned`.
    pub fn abandon(&mut self, repeats: u32, mut abandoned: impl FnMut(u64)) {
        self.lost.iter().filter(|pdu| pdu.repeats >= repeats).for_each(|pdu| abandoned(pdu.number));
        self.lost.retain(|pdu| pdu.repeats < repeats);
    }

    /// The number of the oldest frame that may still be sent. Every earlier frame is confirmed or given up.
    pub fn oldest(&self) -> u64 {
        self.in_flight.iter().chain(self.lost.front()).map(|pdu| pdu.number).min().unwrap_or(self.next)
    }
}

#[derive(Default)]
pub struct ReorderBuffer {
    /// The number of the first frame that is missing.
    next: u64,
    /// The later frames that have arrived out of order, by number.
    held: BTreeMap<u64, Vec<u8>>,
}

impl ReorderBuffer {
    pub fn next_number(&self) -> u64 {
        self.next
    }

    /// Expands a header's sequence number to the full frame number. Returns `None` if that frame is outside
    /// the receive window or has already arrived.
    pub fn awaited(&self, sequence: u32) -> Option<u64> {
        Some(number_from(self.next, sequence))
            .filter(|number| *number < self.next + WINDOW && !self.held.contains_key(number))
    }

    pub fn hold(&mut self, number: u64, payload: Vec<u8>) {
        self.held.insert(number, payload);
    }

    /// The next payload in order, if it has arrived.
    pub fn pop(&mut self) -> Option<Vec<u8>> {
        self.held.remove(&self.next).inspect(|_| self.next += 1)
    }

    /// Stops waiting for the first missing frame.
    pub fn skip(&mut self) {
        self.next += 1;
    }

    pub fn ack(&self) -> BlockAck {
        let mut held = Vec::new();
        for bit in self.held.keys().map(|number| (number - self.next) as usize) {
            held.resize(bit / 8 + 1, 0);
            held[bit / 8] |= 1 << (bit % 8);
        }
        BlockAck { next: self.next, held }
    }
}

#[cfg(test)]
mod tests {
    use padsm_phy::frame::SEQUENCE_PERIOD;

    use super::*;

    #[test]
    fn frames_come_out_in_order_across_a_wrap_of_the_sequence_and_of_32_bits() {
        let first = (3 << 32) - 300;
        let mut window = SendWindow { base: first, next: first, ..SendWindow::default() };
        let (mut buffer, mut delivered, mut sent) =
            (ReorderBuffer { next: first, held: BTreeMap::new() }, Vec::new(), 0);
        while delivered.len() < 600 {
            for _ in 0..20 {
                let new = window.wants_payload().then(|| window.next_number().to_be_bytes().to_vec());
                let Some(pdu) = window.send(new) else { break };
                let sequence = (pdu.number % u64::from(SEQUENCE_PERIOD)) as u32;
                sent += 1;
                if sent % 3 != 0 {
                    buffer.hold(buffer.awaited(sequence).unwrap(), pdu.payload.clone());
                    delivered.extend(std::iter::from_fn(|| buffer.pop()));
                    assert_eq!(buffer.awaited(sequence), None, "a replay is not awaited");
                }
            }
            assert!(window.agrees_with(&buffer.ack()));
            window.settle(&buffer.ack());
        }
        assert!(delivered.iter().zip(first..).all(|(payload, number)| *payload == number.to_be_bytes()));
    }
}
