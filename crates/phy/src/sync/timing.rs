//! Timing over a frame: a Kalman filter on the delay and on the sample clock's offset.
//!
//! The Kalman gains are derived from the pulse shape and the SNR. So one design serves both the half sine,
//! which has a strong timing tone, and the RRC, which has a weak one.

use super::training::{ALL, SKIPPED};
use super::{Lock, MatchedFilter};
use crate::frame::lead_in_slots;

/// The fractional sample clock offset: its prior standard deviation at the start of a frame, and its largest
/// allowed value.
const CLOCK_SPREAD: f64 = 200e-6;
const CLOCK_LIMIT: f64 = 2000e-6;
/// The standard deviation of a tap's delay from that of the others, in slots.
const TAP_SPREAD: f64 = 0.05;
/// The Kalman filter's process noise: the variance added per slot to the delay and to the clock offset.
const WANDER: [f64; 2] = [1e-9, 1e-15];

/// The state of the Kalman timing tracker. Times are in slots from the start of the frame. The default value
/// holds the delay at 0.
#[derive(Default)]
pub struct Timing {
    /// The time to which the current estimates refer.
    now: f64,
    /// The estimated delay in slots, relative to the timing found at acquisition.
    delay: f64,
    drift: f64,
    /// The variance of the delay, the covariance, and the variance of the drift.
    covariance: [f64; 3],
    /// The variance of a timing-error measurement from a single slot.
    slot_variance: f64,
    slots_per_slope: f64,
}

impl Timing {
    pub fn new(matched: &MatchedFilter, lock: &Lock) -> Self {
        let spread = if lock.header.modulation.nt() > 1 { TAP_SPREAD * TAP_SPREAD } else { 0.0 };
        let noise = f64::from(lock.noise / lock.signal.max(0.1 * lock.noise) / lock.combining.branches);
        let blind = (matched.self_noise + matched.curvature * noise) / matched.blind_curvature.powi(2);
        Self {
            now: (lead_in_slots(&lock.header) + SKIPPED) as f64 + ALL as f64 / 2.0,
            delay: 0.0,
            drift: 0.0,
            covariance: [noise / (2.0 * matched.curvature * ALL as f64) + spread, 0.0, CLOCK_SPREAD.powi(2)],
            slot_variance: blind + TAP_SPREAD * TAP_SPREAD,
            slots_per_slope: matched.blind_curvature.recip(),
        }
    }

    /// Returns the predicted delay at `time`, both in slots.
    pub fn delay_at(&self, time: f64) -> f64 {
        self.delay + self.drift * (time - self.now)
    }

    /// The Kalman update. `timing_error` is the timing error detector's output, averaged over `slots` slots
    /// around `time` that were filtered with the delay [`Timing::delay_at`] gave for `time`.
    #[inline(always)]
    pub fn update(&mut self, time: f64, timing_error: f32, slots: usize) {
        let elapsed = time - self.now;
        let [delay, cross, drift] = self.covariance;
        let delay = delay + elapsed * (2.0 * cross + elapsed * drift + WANDER[0]);
        let cross = cross + elapsed * drift;
        let drift = drift + elapsed * WANDER[1];

        let error = if timing_error.is_finite() {
            (f64::from(timing_error) * self.slots_per_slope).clamp(-0.25, 0.25)
        } else {
            0.0
        };
        let total = delay + self.slot_variance / slots as f64;
        let gains = [delay / total, cross / total];
        self.delay = self.delay_at(time) + gains[0] * error;
        self.drift = (self.drift + gains[1] * error).clamp(-CLOCK_LIMIT, CLOCK_LIMIT);
        self.covariance = [delay * (1.0 - gains[0]), cross * (1.0 - gains[0]), drift - gains[1] * cross];
        self.now = time;
    }
}
