//! Packets in both directions. `docs/packets.md` describes how they are queued, framed and repeated.

mod client;
pub mod endpoint;
mod queue;
mod segments;
mod service;

pub use client::PacketClient;
pub use endpoint::Endpoint;
pub use service::PacketService;

use padsm_common::error::Result;

/// The most bytes in a packet, as in IP and UDP.
pub const LARGEST_PACKET: usize = 65_535;

/// The seconds that a turn may last, however slowly the link turns round. A single frame may be longer.
const LONGEST_BURST: f64 = 0.25;

/// Where an end's packets come from and go to. Neither call waits.
pub trait Port {
    /// Puts the next packet for the air into `buffer`, and gives its size.
    fn receive(&mut self, buffer: &mut [u8]) -> Result<Option<usize>>;
    /// Hands on a packet from the air, and says whether it was taken.
    fn send(&mut self, packet: &[u8]) -> bool;
}

/// What both ends are told.
#[derive(Clone, Copy, Debug)]
pub struct PacketSettings {
    pub sample_rate: f64,
    pub sps: usize,
    /// The payload of a full frame, and the slots that one of this end's takes.
    pub frame_bytes: usize,
    pub frame_slots: usize,
    /// How often a lost frame is sent again.
    pub repeats: u32,
    /// The seconds that a standing queue may add. With `None` that follows the length of a turn.
    pub queue: Option<f64>,
}

impl PacketSettings {
    /// The smallest `frame_bytes` that leaves room for a byte of a packet.
    pub const SMALLEST_FRAME: usize = endpoint::TAG_BYTES + segments::HEADER_BYTES + 1;

    fn samples(&self, seconds: f64) -> u64 {
        (seconds * self.sample_rate) as u64
    }

    fn frame_samples(&self) -> u64 {
        (self.frame_slots * self.sps) as u64
    }
}
