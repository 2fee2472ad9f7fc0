//! Timing recovery: the sample clock's offset, from a few measurements of the delay that it builds up.

use super::spectra::ANCHOR;
use crate::frame::Address;

/// The prior standard deviation of the fractional clock offset: 100 ppm.
const USUAL_DRIFT: f64 = 1e-4;

/// How far the clock offset may have wandered since an earlier frame measured it, as a standard deviation.
const WANDER: f64 = 1e-6;
/// Two frames are assumed to come from the same oscillator if their CFOs differ by less than this, in cycles
/// per slot.
const SAME_CFO: f64 = 1e-4;

/// The clock offset that one frame has measured. Later frames from the same sender need not measure it again.
#[derive(Clone, Copy)]
pub struct KnownClock {
    /// The frame's address and its CFO, which identify the sender.
    address: Address,
    cfo: f64,
    drift: f64,
    variance: f64,
}

/// A weighted least-squares line through the measured delays. It passes through zero at the training.
#[derive(Clone, Copy, Default)]
pub struct ClockFit {
    sum: f64,
    weight: f64,
}

impl ClockFit {
    /// Adds a measurement: the `delay` in slots at the frame's slot `slot`, and the variance of that delay.
    pub fn add(&mut self, slot: f64, delay: f64, variance: f64) {
        if (delay + variance).is_finite() && variance > 0.0 {
            self.sum += (slot - ANCHOR) * delay / variance;
            self.weight += (slot - ANCHOR).powi(2) / variance;
        }
    }

    /// Returns this fit as a prior for later frames. `address` and `cfo` are those of the frame that it was made on.
    pub fn remember(&self, address: Address, cfo: f64) -> KnownClock {
        KnownClock {
            address,
            cfo,
            drift: self.drift(),
            variance: self.variance(ANCHOR + 1.0) + WANDER.powi(2),
        }
    }

    /// Combines this fit with `known`. Returns `None` if `address` or `cfo` shows that `known` came from another
    /// sender.
    pub fn with_prior(&self, known: &KnownClock, address: Address, cfo: f64) -> Option<Self> {
        (known.address == address && (known.cfo - cfo).abs() < SAME_CFO).then(|| Self {
            sum: self.sum + known.drift / known.variance,
            weight: self.weight + known.variance.recip(),
        })
    }

    /// The variance of the fitted delay at the frame's slot `slot`, in square slots.
    pub fn variance(&self, slot: f64) -> f64 {
        (slot - ANCHOR).powi(2) / (self.weight + USUAL_DRIFT.powi(-2))
    }

    /// The fitted clock offset, in slots per slot. It is clamped so that a frame stays within the samples held for
    /// it.
    pub fn drift(&self) -> f64 {
        (self.sum / (self.weight + USUAL_DRIFT.powi(-2))).clamp(-20.0 * USUAL_DRIFT, 20.0 * USUAL_DRIFT)
    }
}
