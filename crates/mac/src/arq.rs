//! Selective-repeat ARQ: the sender's window of unconfirmed frames, and the receiver's reorder buffer.

use std::collections::{BTreeMap, VecDeque};

use crate::WINDOW;
use crate::message::BlockAck;
use crate::mode::number_from;

/// The content of a data frame.
pub struct Pdu {
    pub number: u64,
    pub payload: Vec<u8>,
    /// How often the frame has been sent before.
    pub repeats: u32,
}

#[derive(Default)]
pub struct SendWindow {
    /// The frames sent since the last block ACK.
    in_flight: Vec<Pdu>,
    /// The frames that a block ACK showed to be lost, in order.
    lost: VecDeque<Pdu>,
    /// The first frame that the receiver lacks.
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

    /// The frames that have to go again.
    pub fn lost(&self) -> usize {
        self.lost.len()
    }

    /// The size of the longest frame that has to go again.
    pub fn longest_lost(&self) -> usize {
        self.lost.iter().map(|pdu| pdu.payload.len()).max().unwrap_or(0)
    }

    pub fn bytes_in_flight(&self) -> u64 {
        self.in_flight.iter().map(|pdu| pdu.payload.len() as u64).sum()
    }

    pub fn next_number(&self) -> u64 {
        self.next
    }

    /// Whether the next frame to go is a new one: no frame has to go again, and the window has room.
    pub fn wants_payload(&self) -> bool {
        self.lost.is_empty() && self.next < self.base + WINDOW
    }

    /// The frame to send: a `new` payload, or else the oldest lost frame.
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

    /// Whether the receiver of this window's frames could have made `ack` after its previous block ACK.
    pub fn agrees_with(&self, ack: &BlockAck) -> bool {
        (self.base..=self.next).contains(&ack.next)
    }

    /// Takes a block ACK that was made after the frames in flight. Returns their count, and how many were lost.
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

    /// Gives up the lost frames that have been repeated `repeats` times, and passes their numbers to `abandoned`.
    pub fn abandon(&mut self, repeats: u32, mut abandoned: impl FnMut(u64)) {
        self.lost.iter().filter(|pdu| pdu.repeats >= repeats).for_each(|pdu| abandoned(pdu.number));
        self.lost.retain(|pdu| pdu.repeats < repeats);
    }

    /// The first frame that may still be sent. Every frame before it is confirmed or given up.
    pub fn oldest(&self) -> u64 {
        self.in_flight.iter().chain(self.lost.front()).map(|pdu| pdu.number).min().unwrap_or(self.next)
    }
}

#[derive(Default)]
pub struct ReorderBuffer {
    /// The first frame that is missing.
    next: u64,
    /// The frames after it that have arrived.
    held: BTreeMap<u64, Vec<u8>>,
}

impl ReorderBuffer {
    pub fn next_number(&self) -> u64 {
        self.next
    }

    /// The number of the frame with this header sequence, or `None` if that frame is outside the receive window or
    /// has already arrived.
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
