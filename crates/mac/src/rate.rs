//! Link adaptation: the sender of each direction picks the mode of every turn.
//!
//! The receiver's [`Meter`] puts the SNR of the sender's latest control frame into each report, with the data frames
//! that failed their CRC. The sender's [`Adapter`] passes that and the block ACK to a [`RateControl`]. Polls and
//! answers have a mode of their own, which follows the SNR alone and gets sturdier after a miss, so that a wrong choice
//! for the data never cuts the link.

mod adapter;
mod bayes;
mod meter;
mod model;

pub use adapter::{Adapter, Adapts, search_mode};
pub use bayes::BayesianRate;
pub(crate) use meter::Meter;

use std::fmt;
use std::sync::Arc;

use crate::Mode;

/// The channel state information (CSI) that a sender has for one direction, all of it measured through the link.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ChannelState<'a> {
    /// The SNR at one antenna of the far receiver, in dB, of plain frames through the strongest tap. Echoes count as
    /// noise in it.
    pub snr_db: f64,
    /// The SNR of wideband frames through that tap, in which echoes count as signal.
    pub wideband_snr_db: f64,
    /// The far receiver's antennas.
    pub antennas: usize,
    /// The levels of the taps that a mode would use, in order, in dB against the first. A mode uses the first Nt.
    pub tap_levels_db: &'a [f64],
    /// The number of times that the tap set has changed.
    pub tap_changes: u64,
}

/// The fate of one turn's data frames, from the block ACK and the far receiver's report.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct TurnOutcome {
    /// The mode that the frames were sent in.
    pub mode: Mode,
    /// The frames that arrived.
    pub arrived: u64,
    /// The frames whose header decoded and whose CRC failed.
    pub failed: u64,
    /// The frames that the receiver never noticed.
    pub missed: u64,
    /// The mean size of the frames, in bytes.
    pub mean_bytes: usize,
    /// What the far receiver blames for the latest failed frame, as in `Frame::diagnosis`, such as `echoes`.
    pub diagnosis: Option<&'static str>,
    /// The time that the turn took over the frames' air time, if the turn was long enough to tell. It is above 1 where
    /// the switch's sequencer or the far receiver's processor cannot keep up.
    pub slowdown: Option<f64>,
}

/// Picks the mode for one direction of one user's link.
pub trait RateControl {
    /// Returns the index in `modes` of the mode for the next turn. The modes are those that the settings allow, the
    /// fastest first. There is always one, and an index past the end stands for the last.
    fn choose(&mut self, modes: &[Mode], channel: &ChannelState) -> usize;

    /// The chance, from 0 to 1, that the latest choice loses most of its frames. A risky turn is kept short.
    fn risk(&self) -> f64 {
        0.0
    }

    /// Takes the outcome of a turn, with the `channel` that was measured at the end of that turn.
    fn learn(&mut self, _outcome: &TurnOutcome, _channel: &ChannelState) {}
}

/// The [`RateControl`] that each user and direction starts with. The default is [`BayesianRate`].
#[derive(Clone)]
pub struct RatePolicy(Arc<dyn Fn() -> Box<dyn RateControl> + Send + Sync>);

impl RatePolicy {
    /// Each user and direction gets its own clone of `control`.
    pub fn new(control: impl RateControl + Clone + Send + Sync + 'static) -> Self {
        Self(Arc::new(move || Box::new(control.clone())))
    }
}

impl Default for RatePolicy {
    fn default() -> Self {
        Self::new(BayesianRate::default())
    }
}

impl fmt::Debug for RatePolicy {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("RatePolicy")
    }
}
