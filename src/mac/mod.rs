//! The two-way link. `docs/two-way.md` describes the protocol.
//!
//! The base station leads every cycle, and the UE speaks only when it is polled, so neither needs
//! timestamps. Both count time in samples, and know the world only through an [`Air`].

mod arq;
pub mod message;
mod station;
mod supply;
mod terminal;
mod tracker;

use num_complex::Complex32;

pub use station::{Outcome, Settings, Station};
pub use supply::Supply;
pub use terminal::{Inbox, Reply, Terminal};
pub use tracker::Policy;

use crate::error::Result;
use crate::selection::Listener;
use crate::waveform::Feed;

/// The most frames from the first that the UE lacks to the last that is sent.
const WINDOW: u64 = 256;

/// What a base station has to allow for on its air. Times are in samples.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// What is lost each time that a tap is selected for listening.
    pub switching: u64,
    /// The longest that the two hosts may add to an answer.
    pub latency: u64,
    /// The share of the time that periodic sweeps may take.
    pub sweep_share: f64,
    /// Whether time passes while the base station waits for its input.
    pub real_time: bool,
}

impl Timing {
    /// How long the UE holds its answer back, so that the base station is listening by then.
    fn pause(&self) -> u64 {
        self.switching + self.latency / 4
    }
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

    /// Replaces `samples` with the next that came through that tap.
    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()>;

    /// Lets time pass.
    fn rest_until(&mut self, time: u64) -> Result<()>;
}

#[cfg(test)]
mod tests;
