//! The application layer of a link. A [`Service`] is the application at the base station, and a [`Client`]
//! the one at a UE.
//!
//! | service | client | packets |
//! |---|---|---|
//! | [`PacketService`] | [`PacketClient`] | arrive at a [`Port`] at any time, and may be dropped |
//! | [`FileSender`] | [`FileReceiver`] | are pieces of a file, asked for one at a time and never dropped |
//! | [`LoadGenerator`] | any | are generated, to keep every user's downlink full |
//!
//! Besides the packets, the two applications exchange a few status bytes in every poll and answer.

mod file;
mod packets;
mod router;

pub use file::{FileProgress, FileReceiver, FileSender, FileState, PayloadSource};
pub use packets::{Arrival, PacketClient, PacketService, Port};
pub use router::ip_flow;

use padsm_common::error::Result;
use padsm_phy::chain::Frame;

use crate::message::ServiceKind;
use crate::{Endpoint, StationExit, Users};

/// The application at a base station.
pub trait Service {
    fn kind(&self) -> ServiceKind;

    /// The user ids that may join. Bit `id - 1` stands for `id`.
    fn ids(&self) -> u16 {
        u16::MAX
    }

    /// Called when user `id` has joined or rejoined. Packets that were in flight to that user are lost.
    fn start_session(&mut self, _id: u8) {}

    /// Queues the packets that are waiting at the application's port.
    fn take_input(&mut self, _users: &mut Users) -> Result<()> {
        Ok(())
    }

    /// Counts the packets that the operating system dropped before [`take_input`](Self::take_input) saw them.
    fn count_input_drops(&mut self, _users: &mut Users) {}

    /// Whether [`next_packet`](Self::next_packet) has more packets to give, now or later.
    fn has_data(&self) -> bool {
        false
    }

    /// Returns a packet of up to `size` bytes, for a frame that would otherwise stay empty. A shorter packet
    /// ends the user's turn. The service may block briefly only if `may_wait` is set.
    fn next_packet(&mut self, _size: usize, _may_wait: bool) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }

    /// Takes a packet from user `id`, and returns whether it could be delivered or forwarded.
    fn deliver(&mut self, _id: u8, _packet: &[u8], _users: &mut Users) -> bool {
        false
    }

    /// The application's status bytes to send in the next poll.
    fn status(&self) -> Vec<u8> {
        Vec::new()
    }

    /// Takes the status bytes from a UE's answer. Returns the run's outcome if that status ends the run.
    fn take_status(&mut self, _status: &[u8]) -> Result<Option<StationExit>> {
        Ok(None)
    }

    /// The progress of the file transfer, if the service sends a file.
    fn file(&self) -> FileProgress {
        FileProgress::default()
    }
}

/// The application at a UE.
pub trait Client {
    fn kind(&self) -> ServiceKind;

    /// Called when a session begins.
    fn start_session(&mut self) {}

    /// Queues the packets that are waiting at the application's port.
    fn take_input(&mut self, _endpoint: &mut Endpoint) -> Result<()> {
        Ok(())
    }

    /// Counts the packets that the operating system dropped before [`take_input`](Self::take_input) saw them.
    fn count_input_drops(&mut self, _endpoint: &mut Endpoint) {}

    /// Takes a packet from the base station, and returns whether it could be delivered.
    fn deliver(&mut self, packet: &[u8], sink: &mut dyn PayloadSink) -> Result<bool>;

    /// The application's status bytes to send in the next answer.
    fn status(&self) -> Vec<u8> {
        Vec::new()
    }

    /// Takes the status bytes from the base station's poll.
    fn take_status(&mut self, _status: &[u8]) {}

    /// The state of the received file, if the client receives a file.
    fn file(&self) -> FileState {
        FileState::Incomplete
    }
}

/// The output of a UE: it logs the downlink's frames, and stores a received file's bytes.
pub trait PayloadSink {
    /// Called with each data frame for this UE, good or bad. A good frame's payload has been decrypted.
    fn note(&mut self, number: u64, frame: &Frame) -> Result<()>;

    /// Called with the samples before the UE's receiver decodes them, so that they can be recorded.
    fn hear(&mut self, _samples: &[num_complex::Complex32]) -> Result<()> {
        Ok(())
    }

    /// Takes each piece of a file once, in order.
    fn deliver(&mut self, payload: &[u8]) -> Result<()>;
}

impl PayloadSink for Vec<u8> {
    fn note(&mut self, _: u64, _: &Frame) -> Result<()> {
        Ok(())
    }

    fn deliver(&mut self, payload: &[u8]) -> Result<()> {
        self.extend(payload);
        Ok(())
    }
}

/// Keeps every user's downlink full, to measure goodput.
pub struct LoadGenerator;

impl Service for LoadGenerator {
    fn kind(&self) -> ServiceKind {
        ServiceKind::Load
    }

    fn has_data(&self) -> bool {
        true
    }

    /// The packets are all zeros, which is enough because the cipher and the scrambler both make them look
    /// random.
    fn next_packet(&mut self, size: usize, _: bool) -> Result<Option<Vec<u8>>> {
        Ok(Some(vec![0; size]))
    }
}
