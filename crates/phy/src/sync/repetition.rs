//! The search for wideband preambles, by the correlation of the filtered slots with those one period before.
//!
//! That needs no knowledge of the channel or the carrier offset. A preamble ends where the correlation starts
//! to fall, so a steady tone gives no candidate until it stops.

use std::f64::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use crate::frame::wideband::{PREAMBLE_PERIOD, PREAMBLE_SLOTS};
use crate::modem::Batch;
use crate::simd::{Lanes, PLANE, Plane, groups};

/// The periods of a preamble that repeat the one before.
const REPEATS: usize = PREAMBLE_SLOTS / PREAMBLE_PERIOD - 1;
/// The correlation coefficient that makes a candidate. A preamble at an SNR of 0 dB reaches it, and noise on one
/// antenna in a few periods of a million.
const THRESHOLD: f32 = 0.3;
/// The share of its peak at which the falling correlation is timed.
const EDGE: f32 = 0.7;

/// A preamble that has just ended.
pub struct Repeat {
    /// The slots from its start to the start of the latest batch.
    pub age: f64,
    /// The carrier offset in cycles per slot, but for a multiple of the preamble's rate.
    pub frequency: f64,
}

#[derive(Default)]
struct State {
    /// The products and the energy of each of the latest periods.
    periods: [(Complex32, f32); REPEATS],
    /// The latest correlation coefficient, and the highest since it began to rise, with its products.
    latest: f32,
    peak: Option<(f32, Complex32)>,
}

pub struct Repetition {
    /// The batch before, whose second half is the period before.
    earlier: Vec<[Plane; 2]>,
    state: State,
}

impl Repetition {
    /// For batches with this many pairs of planes.
    pub fn new(planes: usize) -> Self {
        Self { earlier: vec![Default::default(); planes], state: State::default() }
    }

    pub fn restart(&mut self) {
        self.earlier.fill(Default::default());
        self.state = State::default();
    }

    /// Takes a batch of slots at each of `timings`, which were scaled to one level.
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
                // The level is even, so one period's energy stands for both.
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
    /// Takes the period with this index in its batch.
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
        // The correlation falls evenly to nothing in as many periods as it covers.
        let crossing = index as f32 + ((before - EDGE * peak) / (before - coefficient)).clamp(0.0, 1.0);
        let end = (crossing - (1.0 - EDGE) * REPEATS as f32) * PREAMBLE_PERIOD as f32;
        let frequency = f64::from(sum.arg()) / TAU / PREAMBLE_PERIOD as f64;
        (end.is_finite() && frequency.is_finite())
            .then_some(Repeat { age: PREAMBLE_SLOTS as f64 - f64::from(end), frequency })
    }
}
