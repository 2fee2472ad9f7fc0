//! The UE's side of a file transfer.

use crc32fast::Hasher;

use crate::arq::{Pdu, ReorderBuffer};
use crate::message::{AckBody, Delivered, Poll, PollBody, Receipt, Stage};
use crate::terminal::{Client, PayloadSink};
use padsm_common::error::Result;
use padsm_phy::chain::Frame;
use padsm_phy::modem::Modulation;

#[derive(Default)]
pub struct FileReceiver {
    session: Option<u32>,
    frames: ReorderBuffer,
    /// What has been delivered, in all sessions.
    bytes: u64,
    hasher: Hasher,
    whole: bool,
    /// The size and the CRC-32 that this session's base station has given for its whole input.
    expected: Option<(u64, u32)>,
    verified: Option<bool>,
    closed: bool,
}

impl FileReceiver {
    /// Sets the counters of a UE that has joined and has yet to get data.
    pub fn age(&mut self, frames: u64, bytes: u64) {
        (self.frames, self.bytes) = (ReorderBuffer::after(frames), bytes);
    }

    /// Whether the last byte has been delivered.
    pub fn is_whole(&self) -> bool {
        self.whole
    }

    /// Whether what was delivered is the base station's input, once it is whole and that is known.
    pub fn verified(&self) -> Option<bool> {
        self.verified
    }

    /// Whether the check has been made, and no base station waits to hear of it.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    fn delivered(&self) -> (u64, u32) {
        (self.bytes, self.hasher.clone().finalize())
    }

    fn verify(&mut self) {
        if self.whole && self.verified.is_none() {
            self.verified = self.expected.map(|expected| expected == self.delivered());
        }
    }
}

impl Client for FileReceiver {
    const CARRIES_PACKETS: bool = false;

    fn accept(&mut self, frame: &Frame, sink: &mut dyn PayloadSink) -> Result<()> {
        let Some(number) =
            self.frames.number(frame.sequence).filter(|_| self.session.is_some() && !self.whole)
        else {
            return Ok(());
        };
        sink.note(number, frame)?;
        if let Some(payload) = frame.payload {
            self.frames.hold(number, payload, frame.last);
        }
        while let Some((payload, last)) = self.frames.pop() {
            sink.deliver(&payload)?;
            self.hasher.update(&payload);
            (self.bytes, self.whole) = (self.bytes + payload.len() as u64, last);
            if last {
                // Only a stale frame can lie beyond the last.
                self.frames = ReorderBuffer::after(self.frames.next_number());
            }
        }
        self.verify();
        Ok(())
    }

    fn obey(&mut self, poll: &Poll) -> bool {
        let known = self.session == Some(poll.session);
        if let (true, PollBody::File(check)) = (known, &poll.body) {
            // A base station only closes once the check has held at its end, even if it does not send it.
            let implied = (poll.stage == Stage::Closing).then(|| self.delivered());
            self.expected = check.or(self.expected).or(implied);
            self.verify();
        }
        if self.verified.is_some() && (!known || poll.stage == Stage::Closing) {
            // Another session is another transfer, and is left for the next UE.
            self.closed = true;
        } else if poll.stage != Stage::Closing && !known {
            self.session = (poll.stage == Stage::Joining).then_some(poll.session);
            (self.frames, self.expected) = Default::default();
        }
        !self.closed && poll.stage != Stage::Closing
    }

    fn take_turn(&mut self, _: &Poll, _: &mut dyn FnMut(&Pdu, Modulation)) -> (bool, Receipt, AckBody) {
        // This answer tells the base station that the check failed.
        self.closed |= self.verified == Some(false);
        let (bytes, crc) = self.delivered();
        (
            self.session.is_some(),
            self.frames.receipt(),
            AckBody::File(Delivered { whole: self.whole, bytes, crc }),
        )
    }
}
