//! The two-way link. `docs/two-way.md` describes the protocol.
//!
//! The base station leads every cycle, and the UE speaks only when it is polled, so neither needs
//! timestamps. Both count time in samples, and know the world only through an [`Air`].
//!
//! [`Station`] and [`Terminal`] run that cycle. What it carries, a file or packets, is a [`Service`] at
//! the base station and a [`Client`] at the UE.

mod arq;
mod file;
pub mod message;
pub mod packets;
mod station;
mod terminal;
mod tracker;

use num_complex::Complex32;

pub use file::{FileReceiver, FileSender, PayloadSource};
pub use packets::{Endpoint, PacketClient, PacketService, PacketSettings, Port};
pub use station::Verdict;
pub use station::{Outcome, Service, Settings, Sweeper};
pub use terminal::{Client, PayloadSink, Reply};
pub use tracker::Policy;

use padsm_common::error::Result;
use padsm_phy::selection::Listener;
use padsm_phy::waveform::Feed;

/// The two ends, which carry a file unless they say otherwise.
pub type Station<S = FileSender> = station::Station<S>;
pub type Terminal<C = FileReceiver> = terminal::Terminal<C>;

/// The most frames from the first that the receiver lacks to the last that is sent.
const WINDOW: u64 = 256;
/// The most data frames in one turn.
const BURST_FRAMES: u64 = 128;

/// What a base station knows of its own radio. Times are in samples.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How long it takes to select a tap for listening.
    pub switching: u64,
    /// What it allows at first for the two hosts to add to an answer. Late answers teach it more.
    pub latency: u64,
    /// The share of the time that periodic sweeps may take.
    pub sweep_share: f64,
    /// Whether time passes while the base station waits for its input.
    pub real_time: bool,
}

/// The visits of a sweep, in their order.
pub struct Visits<'a> {
    pub taps: &'a [usize],
    /// The samples that each leaves out while the switch settles, and those that it then measures.
    pub discard: usize,
    pub dwell: usize,
    /// Whether their phases are compared, so that they have to follow each other closely.
    pub coherent: bool,
}

/// A radio, with its switch if it is the base station's. They either send or listen.
pub trait Air: Listener {
    fn timing(&self) -> Timing;

    /// The samples that have passed.
    fn now(&self) -> u64;

    /// Sends a whole frame.
    fn send(&mut self, frame: &Feed) -> Result<()>;

    /// Ends a run of frames, and selects the tap to hear through.
    fn turn(&mut self, tap: usize) -> Result<()>;

    /// Ends a run of frames at an end that has no switch. It listens again at once, while they leave.
    fn release(&mut self) -> Result<()> {
        self.turn(0)
    }

    /// Replaces `samples` with the next that came through that tap.
    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()>;

    /// Lets time pass, at least until `time`.
    fn rest_until(&mut self, time: u64) -> Result<()>;

    /// The samples of beacon that the visits need.
    fn sweep_time(&self, visits: &Visits) -> u64 {
        visits.taps.len() as u64 * ((visits.discard + visits.dwell) as u64 + self.timing().switching)
    }

    /// Gets ready for the visits to be listened to, while the beacon lasts `until` a time. False if
    /// the samples could not be lined up with the switch.
    fn line_up(&mut self, _visits: &Visits, _until: u64) -> Result<bool> {
        Ok(true)
    }
}
