//! The search for wideband preambles, by the correlation of the filtered slots with those one period before.
//!
//! This autocorrelation needs no knowledge of the channel or the CFO. A candidate is raised where the
//! correlation starts to fall, at the preamble's end, so a steady tone raises none until it stops.

use std::f64::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use crate::frame::wideband::{PREAMBLE_PERIOD, PREAMBLE_SLOTS};
use crate::modem::Batch;
use crate::simd::{Lanes, PLANE, Plane, groups};

/// Number of the preamble's periods that have a previous period to correlate with.
const REPEATS: usize = PREAMBLE_SLOTS / PREAMBLE_PERIOD - 1;
/// The autocorrelation coefficient that raises a candidate. A preamble at 0 dB SNR reaches it. Noise on one
/// antenna does in a few periods per million.
const THRESHOLD: f32 = 0.3;
/// The preamble's end is timed where the falling correlation crosses this fraction of its peak.
const EDGE: f32 = 0.7;

/// A detection of a wideband preamble, made just after the preamble ends.
pub struct Repeat {
    /// Number of slots from the preamble's start to the start of the latest batch.
    pub age: f64,
    /// The CFO in cycles per slot, known only modulo `1 / PREAMBLE_PERIOD`.
    pub frequency: f64,
}

#[derive(Default)]
struct State {
    /// For each of the latest periods: its correlation with the previous period, and its energy.
    periods: [(Complex32, f32); REPEATS],
    /// The latest correlation coefficient, then the peak coefficient since it began to rise, and the complex
    /// correlation at that peak.
    latest: f32,
    peak: Option<(f32, Complex32)>,
}

pub struct Repetition {
    /// The previous batch of slots. Its second half is the period that precedes the current batch.
    earlier: Vec<[Plane; 2]>,
    state: State,
}

impl Repetition {
    /// Creates the correlator for batches that hold `planes` pairs of real and imaginary planes.
    pub fn new(planes: usize) -> Self {
        Self { earlier: vec![Default::default(); planes], state: State::default() }
    }

    pub fn restart(&mut self) {
        self.earlier.fill(Default::default());
        self.state = State::default();
    }

    /// Correlates one batch of level-normalised slots, at each of `timings` timing phases. Returns a
    /// detection if a preamble has just ended.
    #[inline(always)]
    pub fn take<S: Simd>(&mut self, simd: S, batch: &Batch, timings: usize) -> Option<Repeat> {
        const { assert!(PLANE == 2 * PREAMBLE_PERIOD) };
        let zero = Lanes::splat(simd, Complex32::ZERO);
        let (mut products, mut energy) = ([zero; 2], zero);
        for (planes, earlier) in batch.slots(timings).iter().zip(&mut self.earlier) {
            for at in groups(simd, PREAMBLE_PERIOD) {
                let before = Lanes::load(simd, earlier, PREAMBLE_PERIOD + at);
                let (first, second) =
                    (Lanes::load(simd, planes, at), Lanes::load(simd, planes, PREAMBLE_PERIOD + at));
                products = [products[0].add_inner(before, first), products[1].add_inner(first, second)];
                // The slots are normalised to one level, so one period's energy is used for both periods of
                // the product.
                energy = energy.add_inner(first, first);
                second.store(earlier, PREAMBLE_PERIOD + at);
            }
        }
        let energy = energy.re.reduce_sum();
        let first = self.state.take(products[0].total(), energy, 0);
        self.state.take(products[1].total(), energy, 1).or(first)
    }
}

impl State {
    /// Adds one period's correlation and energy, and returns a detection if a preamble has just ended.
    /// `index` is the period's position in its batch.
    #[inline(always)]
    fn take(&mut self, product: Complex32, energy: f32, index: usize) -> Option<Repeat> {
        self.periods.copy_within(1.., 0);
        self.periods[REPEATS - 1] = (product, energy);
        let (sum, energy) = self
            .periods
            .iter()
            .fold((Complex32::ZERO, 0.0), |sums, period| (sums.0 + period.0, sums.1 + period.1));
        let coefficient = (sum.norm_sqr().sqrt() / energy).max(0.0);
        let before = std::mem::replace(&mut self.latest, coefficient);
        if coefficient > self.peak.map_or(THRESHOLD.max(before), |peak| peak.0) {
            self.peak = Some((coefficient, sum));
        }
        let (peak, sum) = self.peak.take_if(|peak| coefficient < EDGE * peak.0)?;
        // After the preamble, the correlation falls linearly to zero over the length of its window.
        // Extrapolate back from the threshold crossing to find the end.
        let crossing = index as f32 + ((before - EDGE * peak) / (before - coefficient)).clamp(0.0, 1.0);
        let end = (crossing - (1.0 - EDGE) * REPEATS as f32) * PREAMBLE_PERIOD as f32;
        let frequency = f64::from(sum.arg()) / TAU / PREAMBLE_PERIOD as f64;
        (end.is_finite() && frequency.is_finite())
            .then_some(Repeat { age: PREAMBLE_SLOTS as f64 - f64::from(end), frequency })
    }
}
