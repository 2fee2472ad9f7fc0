//! Decision-directed carrier phase tracking, for a batch of blocks at a time.
//!
//! Each tap has a second-order PLL that steps once per batch, which follows a residual CFO and the tap's Doppler shift.
//! Phase noise turns all taps alike, and faster. Where a batch shows it, a Kalman smoother also follows the common phase
//! from block to block, and the batch is decided again.

use std::f32::consts::{PI, TAU};

use num_complex::Complex32;

use super::responses::sum;
use crate::modem::{MAX_NT, Modulation};
use crate::simd::{PLANE, Plane};

/// The shares of a tap's phase error that go into its phase and into its frequency. The PLL settles in a few batches,
/// and costs 0.1 dB.
const PHASE_GAIN: f32 = 0.6;
const FREQUENCY_GAIN: f32 = 0.12;
/// The share of the common phase's change over a batch that goes into every tap's frequency.
const COMMON_FREQUENCY_GAIN: f32 = 0.25;
/// The blocks whose mean phase error is tested for phase noise, and the standard deviations at which it counts.
const TESTED_BLOCKS: usize = 8;
const SIGNIFICANT: f32 = 4.0;
/// As shares of the angle from a PSK symbol to its decision boundary: the phase error that does no harm, and the one
/// beyond which later blocks' decisions are no longer trusted to measure it.
const HARMLESS: f32 = 0.12;
const TRUSTED: f32 = 0.3;
/// The most times that a batch is decided while the smoother works through it.
const MOST_ROUNDS: usize = 12;
/// The lag, in blocks, at which the phase noise's strength is measured, and the weight of each batch in the running mean.
const LAG: usize = 4;
const AVERAGING: f32 = 0.3;

/// The phase of the tap `j` in the block `b` of a batch is `first[j] + b·steps[j] + common[b]` radians.
#[derive(Clone, Copy, Default)]
pub struct Phases {
    pub first: [f32; MAX_NT],
    pub steps: [f32; MAX_NT],
    pub common: Plane,
}

/// What a batch's decisions leave over.
#[derive(Clone, Copy, Default)]
pub struct PhaseErrors {
    /// Each tap's estimates without their decided symbols, summed over the blocks.
    pub taps: [Complex32; MAX_NT],
    /// Each block's phase error over all the taps, in radians.
    pub blocks: Plane,
    /// The noise, over what the equaliser expects. It is measured on the magnitudes, so phase errors do not count.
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
    /// For a body whose first block is expected at the phase `first`, and each later one `step` radians on.
    pub fn new(modulation: Modulation, first: f32, step: f32) -> Self {
        let phases = Phases { first: [first; MAX_NT], steps: [step; MAX_NT], common: Plane::default() };
        Self { nt: modulation.nt(), boundary: PI / modulation.psk() as f32, phases, wander: 0.0 }
    }

    /// Takes the sum of the reference block's estimates, whose symbols are known. `snr` is the sum of the taps' SNRs.
    pub fn take_reference(&mut self, sum: Complex32, snr: f32) {
        let error = (sum * Complex32::cis(-self.phases.first[0])).arg();
        if error.abs() > (SIGNIFICANT / (2.0 * snr).sqrt()).max(HARMLESS * self.boundary) {
            self.phases.first.iter_mut().for_each(|phase| *phase += error);
            self.wander = error * error / PLANE as f32;
        }
    }

    /// Has `decide` decide the next `count` blocks, as often as their phases need. Gives the errors of the last time.
    pub fn track(
        &mut self,
        count: usize,
        snr: f32,
        mut decide: impl FnMut(&Phases) -> PhaseErrors,
    ) -> PhaseErrors {
        self.phases.common = Plane::default();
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
            // A random walk this slow stays within the harmless error for a batch, or within the noise.
            if self.wander * (4 * PLANE) as f32 <= (harmless * harmless).max(variance) {
                self.wander = 0.0;
            }
        }
        self.step_loops(&errors);
        errors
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
            let applied = self.phases.common.0[block];
            if (phase - applied).abs() > TRUSTED * self.boundary && rounds < MOST_ROUNDS {
                self.phases.common.0[block..].fill(phase);
                (errors, rounds) = (decide(&self.phases), rounds + 1);
            }
            measured[block] = self.phases.common.0[block] + errors.blocks.0[block];
            phase += gain * (measured[block] - phase);
            filtered[block] = phase;
        }
        self.phases.common.0.fill(phase);
        for block in (0..count - 1).rev() {
            phase += gain * (filtered[block] - phase);
            self.phases.common.0[block] = phase;
        }
        let errors = decide(&self.phases);
        if count > 2 * LAG {
            let squares = (LAG..count).map(|block| (measured[block] - measured[block - LAG]).powi(2));
            let noise = 2.0 * variance * errors.noise.min(1.0);
            let wander = (squares.sum::<f32>() / (count - LAG) as f32 - noise) / LAG as f32;
            self.wander += AVERAGING * (wander.max(0.0) - self.wander);
        }
        errors
    }

    fn step_loops(&mut self, errors: &PhaseErrors) {
        let (Phases { first, steps, common }, blocks) = (&mut self.phases, PLANE as f32);
        let common = common.0[PLANE - 1];
        for ((phase, step), sum) in first.iter_mut().zip(steps).zip(errors.taps).take(self.nt) {
            // The angle is small, and is taken for its tangent. It holds in the middle of the batch.
            let error =
                Some((sum.im / sum.re).clamp(-1.0, 1.0)).filter(|error| error.is_finite()).unwrap_or(0.0);
            let change = (FREQUENCY_GAIN * error + COMMON_FREQUENCY_GAIN * common) / blocks;
            *phase += blocks * *step + (PHASE_GAIN + FREQUENCY_GAIN / 2.0) * error + common;
            *phase -= TAU * (*phase / TAU) as i32 as f32;
            // A faster turn would alias, and comes only from decisions that a burst has spoilt.
            *step = (*step + change).clamp(-self.boundary / 2.0, self.boundary / 2.0);
        }
    }
}
