//! The switch's gating of one tap: its amplitude response at each sample, given the slots that select it.

use super::Setup;
use super::block::BLOCK;
use padsm_common::history::History;
use padsm_phy::simd::{Backend, vectorized};
use padsm_phy::waveform::sinc::REACH;

/// Number of input samples needed to compute one block of a tap's output.
pub const SPAN: usize = BLOCK + 2 * REACH;

/// A tap's *opening* is the fraction of the feed's amplitude that it passes, from 0 to 1. `Gate` holds the
/// contribution of one selected slot to that opening, sample by sample, including skew and settling.
#[derive(Clone)]
pub struct Gate {
    sps: i64,
    /// The first sample that slot 0 affects.
    start: i64,
    /// One slot's gating waveform from sample `start` on, cut into rows of one slot each. Each row is
    /// repeated cyclically, so that [`SPAN`] samples can be read from any phase.
    rows: Vec<Vec<f32>>,
}

impl Gate {
    /// Builds the gating waveform for a tap that switches `skew` slots after the samples.
    pub fn new(setup: &Setup, skew: f64) -> Self {
        const STEPS: usize = 16;
        let sps = setup.waveform.sps();
        let step = 1.0 / STEPS as f64;
        let (moves, settling) = (skew * sps as f64, setup.switch.settling * setup.sample_rate());
        // Average the settling ramp over one sub-sample step, using the ramp's closed-form integral.
        let integral = |t: f64| {
            if t >= settling { t - settling / 2.0 } else { t.max(0.0).powi(2) / (2.0 * settling).max(1e-12) }
        };
        let ramp = |t: f64| (integral(t - moves + step) - integral(t - moves)) / step;
        // The switch acts on the continuous signal. So average its opening over each sample, weighted by the
        // pulse's instantaneous power.
        let opening = |n: i64| {
            let (mut open, mut total) = (0.0, 0.0);
            for t in (0..STEPS).map(|i| n as f64 + i as f64 * step) {
                let power =
                    setup.waveform.power_profile(((t + step / 2.0) / sps as f64).rem_euclid(1.0) - 0.5)
                        + 1e-9;
                open += power * (ramp(t) - ramp(t - sps as f64));
                total += power;
            }
            (open / total) as f32
        };
        let start = moves.floor() as i64;
        let end = (moves + settling).ceil() as i64 + sps as i64;
        let row = |first: i64| {
            let slot = (first..first + sps as i64).map(|n| if n < end { opening(n) } else { 0.0 });
            slot.collect::<Vec<_>>().repeat(SPAN.div_ceil(sps) + 1)
        };
        Self { sps: sps as i64, start, rows: (start..end).step_by(sps).map(row).collect() }
    }

    /// Returns how many samples `[before, after]` a given sample the tap codes that affect it may lie.
    pub fn reach(&self) -> [i64; 2] {
        [self.start + (self.rows.len() as i64 - 1) * self.sps, -self.start]
    }

    /// Fills `opening` (at most [`SPAN`] samples) with the switch's amplitude response for the tap `code`,
    /// from sample `first` on. `codes` has one tap code per sample.
    pub fn opening(&self, backend: Backend, codes: &History<u8>, code: u8, first: i64, opening: &mut [f32]) {
        let phase = (first - self.start).rem_euclid(self.sps) as usize;
        for (slots_ago, row) in (0..).zip(&self.rows) {
            let codes = codes.from(first - self.start - slots_ago * self.sps);
            vectorized!(backend, _ => match slots_ago {
                0 => add_where::<true>(code, codes, &row[phase..], opening),
                _ => add_where::<false>(code, codes, &row[phase..], opening),
            });
        }
    }
}

/// Adds each of `weights` to `sums` where `codes` has `code`. With `FIRST`, the sums start from zero.
#[inline(always)]
fn add_where<const FIRST: bool>(code: u8, codes: &[u8], weights: &[f32], sums: &mut [f32]) {
    let (codes, weights) = (&codes[..sums.len()], &weights[..sums.len()]);
    for n in 0..sums.len() {
        let weight = weights[n];
        sums[n] = if codes[n] == code { weight } else { 0.0 } + if FIRST { 0.0 } else { sums[n] };
    }
}
