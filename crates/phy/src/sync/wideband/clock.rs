//! Timing recovery: the sample clock's offset, from a few measurements of the delay that it builds up.

use super::spectra::ANCHOR;

/// The clock offset that is expected before any is measured, as a standard deviation.
const USUAL_DRIFT: f64 = 1e-4;

/// A weighted least-squares line through the measured delays. It passes through zero at the training.
#[derive(Clone, Copy, Default)]
pub struct ClockFit {
    sum: f64,
    weight: f64,
}

impl ClockFit {
    /// Takes the delay that was measured around a slot of the frame, in slots, and that measurement's variance.
    pub fn add(&mut self, slot: f64, delay: f64, variance: f64) {
        if (delay + variance).is_finite() && variance > 0.0 {
            self.sum += (slot - ANCHOR) * delay / variance;
            self.weight += (slot - ANCHOR).powi(2) / variance;
        }
    }

    /// The variance of the delay that the line gives at a slot, in square slots.
    pub fn variance(&self, slot: f64) -> f64 {
        (slot - ANCHOR).powi(2) / (self.weight + USUAL_DRIFT.powi(-2))
    }

    /// The slots of delay that each slot adds. The limit keeps a frame near the samples that are held for it.
    pub fn drift(&self) -> f64 {
        (self.sum / (self.weight + USUAL_DRIFT.powi(-2))).clamp(-20.0 * USUAL_DRIFT, 20.0 * USUAL_DRIFT)
    }
}
