//! What changes within a frame: the timing, which all taps share, and each tap's phase.

use num_complex::Complex32;

use super::spectra::ANCHOR;

/// The clock offset that is expected before any is measured, as a standard deviation.
const USUAL_DRIFT: f64 = 1e-4;
/// The error in a measured delay that no SNR removes, in slots.
const LEAST_ERROR: f64 = 0.003;
/// The shares of a phase error that go into the phase and into its step: a second-order loop that settles
/// in a few batches, and costs 0.1 dB.
const PHASE_GAIN: f32 = 0.6;
const STEP_GAIN: f32 = 0.12;

/// The sums over some slots that give a timing error, by least squares on the estimates' slope.
#[derive(Clone, Copy, Default)]
pub struct TimingError {
    /// `Σ Re(conj(slope)·error)`, `Σ|slope|²`, and the mean of `|error|²`.
    pub product: f32,
    pub slope: f32,
    pub noise: f32,
}

/// A least-squares line through the measured delays. It passes through zero at the training.
#[derive(Clone, Copy, Default)]
pub struct ClockFit {
    sum: f64,
    weight: f64,
}

impl ClockFit {
    /// Takes the error around a slot, which was sampled `delay` slots late.
    pub fn add(&mut self, slot: f64, delay: f64, error: TimingError) {
        let delay = delay - f64::from(error.product / error.slope);
        let variance = f64::from(error.noise / (2.0 * error.slope)) + LEAST_ERROR * LEAST_ERROR;
        if (delay + variance).is_finite() {
            self.sum += (slot - ANCHOR) * delay / variance;
            self.weight += (slot - ANCHOR).powi(2) / variance;
        }
    }

    /// Whether the line is sure enough around a slot to do without a measurement there.
    pub fn is_sure(&self, slot: f64) -> bool {
        (slot - ANCHOR).powi(2) < self.weight * LEAST_ERROR * LEAST_ERROR
    }

    /// The slots of delay that each slot adds. The limit keeps a frame near the samples that are held for it.
    pub fn drift(&self) -> f64 {
        (self.sum / (self.weight + USUAL_DRIFT.powi(-2))).clamp(-20.0 * USUAL_DRIFT, 20.0 * USUAL_DRIFT)
    }
}

/// A decision-directed phase-locked loop, which takes one step for each batch of blocks.
#[derive(Clone, Copy)]
pub struct PhaseLoop {
    /// The rotation that the next batch is expected to have.
    pub rotation: Complex32,
    step: f32,
}

impl Default for PhaseLoop {
    fn default() -> Self {
        Self { rotation: Complex32::ONE, step: 0.0 }
    }
}

impl PhaseLoop {
    /// Takes the sum of that batch's symbols, without the rotation and without their decided phases. Its angle is
    /// small, and is taken for its tangent.
    pub fn update(&mut self, sum: Complex32) {
        let error = (sum.im / sum.re).clamp(-1.0, 1.0);
        if error.is_finite() {
            self.step += STEP_GAIN * error;
            let rotation = self.rotation * Complex32::new(1.0, PHASE_GAIN * error + self.step);
            self.rotation = rotation / rotation.norm_sqr().sqrt();
        }
    }
}
