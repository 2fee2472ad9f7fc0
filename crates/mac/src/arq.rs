//! Selective repeat: the sender's window of frames that have yet to be confirmed, and the receiver's
//! buffer that puts frames in order. Files and packets, in either direction, share both.

use std::collections::{BTreeMap, VecDeque};

use super::WINDOW;
use super::message::Receipt;
use padsm_phy::chain::Envelope;
use padsm_phy::chain::Transmitter;
use padsm_phy::frame::SEQUENCE_PERIOD;
use padsm_phy::modem::Modulation;
use padsm_phy::waveform::Feed;

pub struct Pdu {
    pub number: u64,
    pub payload: Vec<u8>,
    pub last: bool,
    /// The times that it has been sent before.
    pub repeats: u32,
}

impl Pdu {
    /// Replaces `feed` with its data frame.
    pub fn shape(
        &self,
        transmitter: &mut Transmitter,
        modulation: Modulation,
        taps: &[usize],
        feed: &mut Feed,
    ) {
        let label = Envelope {
            sequence: (self.number % u64::from(SEQUENCE_PERIOD)) as u32,
            last: self.last,
            ..Envelope::default()
        };
        transmitter.whole_frame(label, modulation, taps, &self.payload, feed);
    }
}

#[derive(Default)]
pub struct ArqWindow {
    /// Those sent since the last receipt, and those that a receipt showed to be lost.
    flying: Vec<Pdu>,
    lost: VecDeque<Pdu>,
    /// The first frame that the receiver lacks, and the first that has not been made.
    base: u64,
    next: u64,
    ended: bool,
}

impl ArqWindow {
    /// An empty one that has had this many frames confirmed.
    pub fn after(frames: u64) -> Self {
        Self { base: frames, next: frames, ..Self::default() }
    }

    pub fn awaits_receipt(&self) -> bool {
        !self.flying.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.flying.is_empty() && self.lost.is_empty()
    }

    /// The frames that have to go again.
    pub fn lost(&self) -> usize {
        self.lost.len()
    }

    /// Whether the last frame has been made.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// The number of the next new frame.
    pub fn next_number(&self) -> u64 {
        self.next
    }

    /// Whether the next frame to go is a new one: none has to go again, and there is room.
    pub fn wants_payload(&self) -> bool {
        self.lost.is_empty() && !self.ended && self.next < self.base + WINDOW
    }

    /// The frame to send: a `new` payload with its `last`, or else the oldest lost frame.
    pub fn send(&mut self, new: Option<(Vec<u8>, bool)>) -> Option<&Pdu> {
        let pdu = match new {
            Some((payload, last)) => {
                (self.next, self.ended) = (self.next + 1, last);
                Pdu { number: self.next - 1, payload, last, repeats: 0 }
            }
            None => self.lost.pop_front().map(|pdu| Pdu { repeats: pdu.repeats.saturating_add(1), ..pdu })?,
        };
        self.flying.push(pdu);
        self.flying.last()
    }

    /// Whether a receiver of this window's frames could have made the receipt since the one before.
    pub fn agrees_with(&self, receipt: &Receipt) -> bool {
        (self.base..=self.next).contains(&receipt.next)
    }

    /// Takes a receipt that was made after the flying frames. Gives their count, and how many were lost.
    pub fn settle(&mut self, receipt: &Receipt) -> (u64, u64) {
        let sent = self.flying.len() as u64;
        self.flying.retain(|pdu| !receipt.has(pdu.number));
        let lost = self.flying.len() as u64;
        self.lost.extend(self.flying.drain(..));
        self.lost.retain(|pdu| !receipt.has(pdu.number));
        self.lost.make_contiguous().sort_by_key(|pdu| pdu.number);
        self.base = receipt.next;
        (sent, lost)
    }

    /// Gives up the lost frames that have been repeated this often, and passes on their numbers.
    pub fn abandon(&mut self, repeats: u32, mut abandoned: impl FnMut(u64)) {
        self.lost.iter().filter(|pdu| pdu.repeats >= repeats).for_each(|pdu| abandoned(pdu.number));
        self.lost.retain(|pdu| pdu.repeats < repeats);
    }

    /// The first frame that may yet be sent. All before it are confirmed or given up.
    pub fn oldest(&self) -> u64 {
        self.flying.iter().chain(self.lost.front()).map(|pdu| pdu.number).min().unwrap_or(self.next)
    }
}

#[derive(Default)]
pub struct ReorderBuffer {
    /// The first frame that is lacking, and those after it, each with its `last`.
    next: u64,
    held: BTreeMap<u64, (Vec<u8>, bool)>,
}

impl ReorderBuffer {
    /// An empty one that has given out this many frames.
    pub fn after(frames: u64) -> Self {
        Self { next: frames, held: BTreeMap::new() }
    }

    pub fn next_number(&self) -> u64 {
        self.next
    }

    /// The number of a frame with this sequence in its header, if it lies in the window.
    pub fn number(&self, sequence: u32) -> Option<u64> {
        let gap = u64::from(sequence.wrapping_sub(self.next as u32) % SEQUENCE_PERIOD);
        (gap < WINDOW).then_some(self.next + gap)
    }

    pub fn hold(&mut self, number: u64, payload: &[u8], last: bool) {
        self.held.insert(number, (payload.to_vec(), last));
    }

    /// The next payload in order and its `last`, if it has come.
    pub fn pop(&mut self) -> Option<(Vec<u8>, bool)> {
        self.held.remove(&self.next).inspect(|_| self.next += 1)
    }

    /// Stops waiting for the first frame that is lacking, which [`pop`](Self::pop) has come up to.
    pub fn skip(&mut self) {
        self.next += 1;
    }

    pub fn receipt(&self) -> Receipt {
        let mut held = Vec::new();
        for bit in self.held.keys().map(|number| (number - self.next) as usize) {
            held.resize(bit / 8 + 1, 0);
            held[bit / 8] |= 1 << (bit % 8);
        }
        Receipt { next: self.next, held }
    }
}
