//! Selective repeat at the base station: the frames that the UE has yet to confirm.

use std::collections::VecDeque;

use super::WINDOW;
use super::message::BlockAck;

pub struct Pdu {
    pub number: u64,
    pub payload: Vec<u8>,
    pub last: bool,
}

#[derive(Default)]
pub struct ArqWindow {
    /// Those sent since the last answer, and those that an answer showed to be lost.
    flying: Vec<Pdu>,
    lost: VecDeque<Pdu>,
    /// The first frame that the UE lacks, and the first that has not been made.
    base: u64,
    next: u64,
    ended: bool,
}

impl ArqWindow {
    /// An empty one that has had this many frames confirmed.
    #[cfg(test)]
    pub fn after(frames: u64) -> Self {
        Self { base: frames, next: frames, ..Self::default() }
    }

    pub fn awaits_answer(&self) -> bool {
        !self.flying.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.flying.is_empty() && self.lost.is_empty()
    }

    /// The oldest frame that has to go again.
    pub fn take_lost(&mut self) -> Option<Pdu> {
        self.lost.pop_front()
    }

    /// Whether the last frame has been made.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    pub fn has_room(&self) -> bool {
        !self.ended && self.next < self.base + WINDOW
    }

    /// Gives a new payload its number.
    pub fn wrap(&mut self, payload: Vec<u8>, last: bool) -> Pdu {
        (self.next, self.ended) = (self.next + 1, last);
        Pdu { number: self.next - 1, payload, last }
    }

    pub fn is_newest(&self, pdu: &Pdu) -> bool {
        pdu.number + 1 == self.next
    }

    pub fn sent(&mut self, pdu: Pdu) {
        self.flying.push(pdu);
    }

    /// Takes an answer that was made after the flying frames. Gives their count, and how many were lost.
    pub fn settle(&mut self, answer: &BlockAck) -> (u64, u64) {
        let sent = self.flying.len() as u64;
        self.flying.retain(|pdu| !answer.has(pdu.number));
        let lost = self.flying.len() as u64;
        self.lost.extend(self.flying.drain(..));
        self.lost.retain(|pdu| !answer.has(pdu.number));
        self.lost.make_contiguous().sort_by_key(|pdu| pdu.number);
        self.base = answer.next;
        (sent, lost)
    }
}
