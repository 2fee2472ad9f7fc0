//! A base station's settings.

use padsm_phy::selection::Plan;

use super::TapPolicy;
use crate::{Adapts, LinkSettings, Mode, RatePolicy, Timing};

/// The most seconds by which late replies can lengthen the wait for a reply.
const LONGEST_EXTRA_WAIT: f64 = 3.0;

/// The settings of a base station. Times are in seconds.
#[derive(Clone, Debug)]
pub struct StationSettings {
    pub link: LinkSettings,
    /// The configured downlink mode, the parts of it that link adaptation may change, and the rate control
    /// that changes them.
    pub mode: Mode,
    pub adapts: Adapts,
    pub rate: RatePolicy,
    /// The highest user id. Once every id is in use, the base station sends no more invitations.
    pub users: u8,
    /// The number of taps on the waveguide.
    pub taps: usize,
    pub policy: TapPolicy,
    pub plan: Plan,
    /// The time between a user's periodic sweeps. With `None` it is derived from the duration of a sweep.
    pub sweep_period: Option<f64>,
    pub hysteresis_db: f64,
    /// The largest allowed difference between the numbers of two taps in use, which bounds their delay
    /// spread.
    pub span: usize,
    /// How long the base station keeps trying without progress before it gives up.
    pub timeout: f64,
    /// Whether the timeout and the duration only start once a UE has answered.
    pub waits_for_ue: bool,
    /// The air time after which the run is finished.
    pub duration: f64,
}

impl StationSettings {
    pub(super) fn samples(&self, seconds: f64) -> u64 {
        self.link.samples(seconds)
    }

    /// An upper bound on the samples between the end of a frame and the moment at which it is decoded.
    pub(super) fn decoding_lag(&self, timing: Timing) -> u64 {
        self.link.slot_samples(512u64) + 2048 + timing.switching
    }

    /// The longest time, in samples, from the end of a poll or an invitation until an on-time reply of
    /// `slots` slots has been decoded.
    pub(super) fn reply_time(&self, timing: Timing, slots: u64) -> u64 {
        self.link.slot_samples(slots) + self.decoding_lag(timing) + timing.latency
    }

    /// The slots for which a UE delays its reply, so that the base station is listening by then. The pause
    /// grows with the number of missed replies.
    pub(super) fn pause(&self, timing: Timing, misses: usize) -> u32 {
        (timing.switching << misses.min(2)).div_ceil(self.link.sps as u64) as u32
    }

    pub(super) fn longest_extra_wait(&self) -> u64 {
        self.samples(LONGEST_EXTRA_WAIT)
    }
}

/// The tap to try at this `attempt` of a search for a UE. Golden-ratio steps spread the first attempts evenly
/// along the waveguide.
pub(super) fn scan(attempt: usize, taps: usize) -> usize {
    const STRIDE: f64 = 0.618_033_988_749_895;
    ((0.5 + attempt as f64 * STRIDE).fract() * taps as f64) as usize
}
