//! Link adaptation: the sender of each direction picks the mode of every turn.
//!
//! The receiver's [`Meter`] puts the SNR of the sender's latest control frame into each report, with the
//! number of data frames that failed their CRC. The sender's [`Adapter`] passes both, and the block ACK, to a
//! [`RateControl`]. Polls and answers have a separate mode, which follows the SNR alone and becomes more
//! robust after a missed answer, so that a wrong mode for the data never breaks the link.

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
    /// The number of antennas at the far receiver.
    pub antennas: usize,
    /// The level of each tap that a mode could use, in dB relative to the first tap. A mode uses the first Nt
    /// taps.
    pub tap_levels_db: &'a [f64],
    /// The number of times that the tap set has changed.
    pub tap_changes: u64,
}

/// The outcome of one turn's data frames, from the block ACK and the far receiver's report.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct TurnOutcome {
    /// The mode that the frames were sent in.
    pub mode: Mode,
    /// The frames that arrived.
    pub arrived: u64,
    /// The frames whose header decoded and whose CRC failed.
    pub failed: u64,
    /// The frames that the receiver did not detect at all.
    pub missed: u64,
    /// The mean size of the frames, in bytes.
    pub mean_bytes: usize,
    /// The far receiver's diagnosis of the latest failed frame, such as `echoes`. See `Frame::diagnosis`.
    pub diagnosis: Option<&'static str>,
    /// The turn's duration divided by its frames' air time, if the turn was long enough to measure that. It
    /// is above 1 where the switch's sequencer or the far receiver's processor cannot keep up.
    pub slowdown: Option<f64>,
}

/// Picks the mode for one direction of one user's link.
pub trait RateControl {
    /// Returns the index in `modes` of the mode for the next turn. `modes` lists those that the settings
    /// allow, the fastest first, and is never empty. An index past the end selects the last.
    fn choose(&mut self, modes: &[Mode], channel: &ChannelState) -> usize;

    /// The probability that the mode chosen last loses most of its frames. A turn with a high risk is kept
    /// short.
    fn risk(&self) -> f64 {
        0.0
    }

    /// Learns from the outcome of a turn. `channel` was measured at the end of that turn.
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
