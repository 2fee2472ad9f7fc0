//! Decision-directed carrier phase tracking, for a batch of blocks at a time.
//!
//! Each tap has a second-order PLL that steps once per batch, which follows a residual CFO and the tap's Doppler shift.
//! Phase noise turns all taps alike, and faster. Where a batch shows it, a Kalman smoother also follows the common phase
//! from block to block, and the batch is decided again.

use std::f32::consts::{PI, TAU};

use num_complex::Complex32;

use crate::modem::{MAX_NT, Modulation};
use crate::simd::{PLANE, Plane, sum};

/// The proportional and the integral gain of each tap's PLL. The PLL settles in a few batches, and costs 0.1
/// dB.
const PHASE_GAIN: f32 = 0.6;
const FREQUENCY_GAIN: f32 = 0.12;
/// The fraction of the common phase's change over a batch that is added to every tap's frequency estimate.
const COMMON_FREQUENCY_GAIN: f32 = 0.25;
/// Phase noise is detected if the mean phase error of `TESTED_BLOCKS` consecutive blocks exceeds `SIGNIFICANT`
/// standard deviations.
const TESTED_BLOCKS: usize = 8;
const SIGNIFICANT: f32 = 4.6;
/// Thresholds on the phase error, as fractions of the angle from a PSK symbol to its decision boundary. An
/// error under `HARMLESS` is ignored. Over `TRUSTED`, the rest of the batch is decided again before the
/// smoother goes on.
const HARMLESS: f32 = 0.12;
const TRUSTED: f32 = 0.3;
/// The most times that a batch is decided while the smoother works through it.
const MOST_ROUNDS: usize = 12;
/// The lag, in blocks, at which the phase noise's strength is measured, and the weight of each batch in the running mean.
const LAG: usize = 4;
const AVERAGING: f32 = 0.3;
/// The factor on the thermal noise that is subtracted from that measurement. Without a margin, the measurement's own
/// scatter would keep the smoother on after a false alarm.
const NOISE_MARGIN: f32 = 1.6;

/// The phase of the tap `j` in the block `b` of a batch is `first[j] + b·steps[j] + common[b]` radians. Only the smoother
/// sets `common`.
#[derive(Clone, Copy, Default)]
pub struct Phases {
    pub first: [f32; MAX_NT],
    pub steps: [f32; MAX_NT],
    pub common: Option<Plane>,
}

/// The phase errors and the noise of one batch, measured against its decisions.
#[derive(Clone, Copy, Default)]
pub struct PhaseErrors {
    /// For each tap, the sum over the blocks of its estimate times the conjugate of its decided symbol.
    pub taps: [Complex32; MAX_NT],
    /// Each block's phase error over all the taps, in radians.
    pub blocks: Plane,
    /// The ratio of the measured noise to the noise that the equaliser expects. It is measured on the
    /// magnitudes only, so phase errors do not count.
    pub noise: f32,
}

#[derive(Default)]
pub struct PhaseTracker {
    nt: usize,
    /// The angle from a PSK symbol to its decision boundary.
    boundary: f32,
    phases: Phases,
    /// The variance of the common phase's step from one block to the next. It is 0 while the PLLs suffice.
    wander: f32,
}

impl PhaseTracker {
    /// Creates a tracker for a body whose first block is expected at phase `first`, and whose phase advances by
    /// `step` radians per block.
    pub fn new(modulation: Modulation, first: f32, step: f32) -> Self {
        let phases = Phases { first: [first; MAX_NT], steps: [step; MAX_NT], common: None };
        Self { nt: modulation.nt(), boundary: PI / modulation.psk() as f32, phases, wander: 0.0 }
    }

    /// Corrects the initial phase from the reference block, whose symbols are known. `sum` is the sum of that
    /// block's estimates, and `snr` the sum of the taps' SNRs.
    pub fn take_reference(&mut self, sum: Complex32, snr: f32) {
        let error = (sum * Complex32::cis(-self.phases.first[0])).arg();
        if error.abs() > (SIGNIFICANT / (2.0 * snr).sqrt()).max(HARMLESS * self.boundary) {
            self.phases.first.iter_mut().for_each(|phase| *phase += error);
            self.wander = error * error / PLANE as f32;
        }
    }

    /// Calls `decide` for the next `count` blocks, and again whenever the smoother has moved their phases. Returns
    /// the errors of the last call.
    pub fn track(
        &mut self,
        count: usize,
        snr: f32,
        mut decide: impl FnMut(&Phases) -> PhaseErrors,
    ) -> PhaseErrors {
        self.phases.common = None;
        let mut errors = decide(&self.phases);
        let variance = errors.noise.max(1.0) / (2.0 * snr);
        let runs = errors.blocks.0[..count].chunks_exact(TESTED_BLOCKS);
        let worst = runs.map(|run| sum(run).abs()).fold(0.0, f32::max) / TESTED_BLOCKS as f32;
        let harmless = HARMLESS * self.boundary;
        if worst > (SIGNIFICANT * (variance / TESTED_BLOCKS as f32).sqrt()).max(harmless) {
            self.wander = self.wander.max(worst * worst / PLANE as f32);
        }
        if self.wander > 0.0 {
            errors = self.smooth(count, variance, errors, &mut decide);
            // Turn the smoother off if the phase noise over one batch is harmless, or is below the measurement
            // noise.
            if self.wander * (4 * PLANE) as f32 <= (harmless * harmless).max(variance) {
                self.wander = 0.0;
            }
        }
        self.step_loops(&errors);
        errors
    }

    fn common(&mut self) -> &mut [f32; PLANE] {
        &mut self.phases.common.get_or_insert_default().0
    }

    fn smooth(
        &mut self,
        count: usize,
        variance: f32,
        mut errors: PhaseErrors,
        decide: &mut impl FnMut(&Phases) -> PhaseErrors,
    ) -> PhaseErrors {
        // The steady-state gain of a Kalman filter for a random walk.
        let ratio = self.wander / variance;
        let gain = (2.0 / (1.0 + (1.0 + 4.0 / ratio).sqrt())).max(0.1);
        let ([mut measured, mut filtered], mut phase, mut rounds) = ([[0.0; PLANE]; 2], 0.0, 1);
        for block in 0..count {
            let applied = self.common()[block];
            if (phase - applied).abs() > TRUSTED * self.boundary && rounds < MOST_ROUNDS {
                self.common()[block..].fill(phase);
                (errors, rounds) = (decide(&self.phases), rounds + 1);
            }
            measured[block] = self.common()[block] + errors.blocks.0[block];
            phase += gain * (measured[block] - phase);
            filtered[block] = phase;
        }
        self.common().fill(phase);
        for block in (0..count - 1).rev() {
            phase += gain * (filtered[block] - phase);
            self.common()[block] = phase;
        }
        let errors = decide(&self.phases);
        if count > 2 * LAG {
            let squares = (LAG..count).map(|block| (measured[block] - measured[block - LAG]).powi(2));
            let noise = NOISE_MARGIN * 2.0 * variance * errors.noise.min(1.0);
            let wander = (squares.sum::<f32>() / (count - LAG) as f32 - noise) / LAG as f32;
            self.wander += AVERAGING * (wander.max(0.0) - self.wander);
        }
        errors
    }

    fn step_loops(&mut self, errors: &PhaseErrors) {
        let (Phases { first, steps, common }, blocks) = (&mut self.phases, PLANE as f32);
        let common = common.as_ref().map_or(0.0, |common| common.0[PLANE - 1]);
        for ((phase, step), sum) in first.iter_mut().zip(steps).zip(errors.taps).take(self.nt) {
            // The error is small, so use its tangent for the angle. It is the error at the middle of the batch.
            let error =
                Some((sum.im / sum.re).clamp(-1.0, 1.0)).filter(|error| error.is_finite()).unwrap_or(0.0);
            let change = (FREQUENCY_GAIN * error + COMMON_FREQUENCY_GAIN * common) / blocks;
            *phase += blocks * *step + (PHASE_GAIN + FREQUENCY_GAIN / 2.0) * error + common;
            *phase -= TAU * (*phase / TAU) as i32 as f32;
            // Limit the frequency. A higher one would alias, and arises only from decisions that a burst has
            // corrupted.
            *step = (*step + change).clamp(-self.boundary / 2.0, self.boundary / 2.0);
        }
    }
}
