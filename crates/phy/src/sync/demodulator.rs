//! The matched filter over a frame's body, with DC and the carrier offset taken out.

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::filter::{Filter, Output, Rows};
use super::matched::{Fraction, Tuned};
use super::timing::Timing;
use super::{Combining, Lock, MatchedFilter, Starved, Window};
use crate::frame::{body_blocks, body_slots};
use crate::modem::{Batch, Blocks, Delayed, MAX_NT};
use crate::simd::{Backend, Lanes, PLANE, Plane, groups, vectorized};
use padsm_common::math::{phasor, ramp};

/// Turns the body of one frame at a time into batches of blocks, from the reference block on.
pub struct Demodulator {
    backend: Backend,
    filter: Filter,
    tuned: Tuned,
    /// The fractional delay whose filter coefficients are loaded. It changes only as the sample clock drifts.
    loaded: Option<Fraction>,
    timing: Timing,
    /// The index in the frame of the next slot to filter, and the number of blocks that remain.
    slot: usize,
    blocks_left: usize,
    plan: Plan,
    /// CFO derotation phasors: one for each block of a batch, and one for each slot within a block.
    block_rotations: [Plane; 2],
    slot_rotations: [Complex32; MAX_NT],
    /// The current batch of blocks. An extra slot after each block holds the time derivative of its first
    /// slot, for timing recovery.
    current: Batch,
    previous: Delayed,
}

/// The timing and derotation for the next batch. It is computed one batch ahead, so that the CPU can overlap
/// this work with the current batch.
#[derive(Default)]
struct Plan {
    count: usize,
    /// `middle` is the slot at the batch's centre. The batch's first sample and fractional delay follow from
    /// the timing estimate at that slot.
    middle: f64,
    first: i64,
    fraction: Fraction,
    /// The CFO derotation phasor at sample `first`.
    rotation: Complex32,
    /// The number of samples since the previous batch, and the derotation phasor over that many samples.
    step: (i64, Complex32),
}

impl Demodulator {
    pub fn new(backend: Backend, nr: usize) -> Self {
        Self {
            backend,
            filter: Filter::new(backend),
            tuned: Tuned::default(),
            loaded: None,
            timing: Timing::default(),
            slot: 0,
            blocks_left: 0,
            plan: Plan::default(),
            block_rotations: Default::default(),
            slot_rotations: Default::default(),
            current: Batch::new(MAX_NT + 1, nr),
            previous: Delayed::new(MAX_NT, nr),
        }
    }

    /// Resets the demodulator to the start of the body of the frame that `lock` describes.
    pub fn start(&mut self, matched: &MatchedFilter, lock: &Lock) {
        let nt = lock.header.modulation.nt();
        self.tuned.tune(matched, lock.frequency);
        self.loaded = None;
        self.timing = Timing::new(matched, lock);
        (self.slot, self.blocks_left) = (body_slots(&lock.header).start, body_blocks(&lock.header));
        self.previous.reset(nt);

        ramp(-lock.frequency, &mut self.slot_rotations[..nt]);
        let mut rotations = [Complex32::ZERO; PLANE];
        ramp(-lock.frequency * nt as f64, &mut rotations);
        self.block_rotations =
            [Plane(rotations.map(|rotation| rotation.re)), Plane(rotations.map(|rotation| rotation.im))];
        let one = Complex32::ONE;
        self.plan = Plan { first: lock.start.origin, rotation: one, step: (0, one), ..Plan::default() };
        self.make_plan(matched, lock);
    }

    /// Turns timing recovery off for this body, so that the timing from the header is kept.
    pub fn hold_timing(&mut self) {
        self.timing = Timing::default();
    }

    /// Whether all the body's blocks have been returned.
    pub fn is_done(&self) -> bool {
        self.blocks_left == 0
    }

    /// The sample at which the next block starts.
    pub fn position(&self, matched: &MatchedFilter) -> i64 {
        self.plan.first + matched.delay() as i64
    }

    #[inline(always)]
    fn make_plan(&mut self, matched: &MatchedFilter, lock: &Lock) {
        let (plan, sps) = (&mut self.plan, matched.sps() as f64);
        plan.count = PLANE.min(self.blocks_left);
        plan.middle = self.slot as f64 + (plan.count * lock.header.modulation.nt()) as f64 / 2.0;
        let before = plan.first;
        (plan.first, plan.fraction) =
            matched.at(lock.start.plus((self.slot as f64 + self.timing.delay_at(plan.middle)) * sps));
        let samples = plan.first - before;
        if samples != plan.step.0 {
            plan.step = (samples, phasor(-lock.frequency * samples as f64 / sps));
        }
        plan.rotation *= plan.step.1;
    }

    /// Filters and returns the next batch: [`PLANE`] blocks, or fewer at the end of the body.
    pub fn next(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        lock: &Lock,
    ) -> Result<Blocks<'_>, Starved> {
        let (nt, sps) = (lock.header.modulation.nt(), matched.sps());
        let Plan { count, middle, first, fraction, rotation, .. } = self.plan;
        if self.loaded.replace(fraction) != Some(fraction) {
            self.load(matched, lock, fraction);
        }
        let outputs: [_; MAX_NT + 1] = std::array::from_fn(|t| match t < nt {
            true => Output { offset: t * sps, weights: &self.tuned.value },
            false => Output { offset: 0, weights: &self.tuned.slope },
        });
        self.filter.run(
            window,
            Rows { first, stride: nt * sps, count },
            &outputs[..=nt],
            &mut self.current,
        )?;
        (self.slot, self.blocks_left) = (self.slot + count * nt, self.blocks_left - count);
        vectorized!(self.backend, simd => {
            if !lock.combining.is_equal() {
                self.weigh(simd, nt, &lock.combining);
            }
            let timing_error = self.timing_error(simd, nt, &lock.combining);
            self.derotate(simd, nt, rotation);
            self.timing.update(middle, timing_error, count);
            self.previous.follow(simd, &self.current);
            self.make_plan(matched, lock);
        });
        Ok(Blocks { current: &self.current, previous: &self.previous.batch, count })
    }

    /// Loads the matched filter's coefficients for a fractional delay, with an output bias that cancels the
    /// input's DC.
    fn load(&mut self, matched: &MatchedFilter, lock: &Lock, fraction: Fraction) {
        self.tuned.load(matched, fraction, lock.scale);
        for weights in [&mut self.tuned.value, &mut self.tuned.slope] {
            let gain = weights.dc_gain() / lock.scale;
            weights.bias = lock.dc.map(|dc| -dc * gain);
        }
    }

    /// Applies the antennas' combining weights to the blocks and to their time derivatives.
    #[inline(always)]
    fn weigh<S: Simd>(&mut self, simd: S, nt: usize, combining: &Combining) {
        let amplitudes = combining.amplitudes();
        for t in 0..=nt {
            for (planes, &amplitude) in self.current.slot_mut(t).iter_mut().zip(&amplitudes) {
                for at in groups(simd, PLANE) {
                    Lanes::load(simd, planes, at).scaled(S::f32s::splat(simd, amplitude)).store(planes, at);
                }
            }
        }
    }

    /// The timing error detector: returns the mean of derivative × value over the mean power, taken on the
    /// first slot of each block.
    #[inline(always)]
    fn timing_error<S: Simd>(&self, simd: S, nt: usize, combining: &Combining) -> f32 {
        let mut product = Lanes::splat(simd, Complex32::ZERO);
        let mut power = product;
        for (antenna, (values, slopes)) in self.current.slot(0).iter().zip(self.current.slot(nt)).enumerate()
        {
            if !combining.times(antenna) {
                continue;
            }
            for at in groups(simd, PLANE) {
                let value = Lanes::load(simd, values, at);
                product = product.add_inner(value, Lanes::load(simd, slopes, at));
                power = power.add_inner(value, value);
            }
        }
        product.re.reduce_sum() / power.re.reduce_sum()
    }

    /// Removes the CFO rotation from the batch. `rotation` is the derotation phasor at the batch's start.
    #[inline(always)]
    fn derotate<S: Simd>(&mut self, simd: S, nt: usize, rotation: Complex32) {
        for t in 0..nt {
            let rotation = Lanes::splat(simd, rotation * self.slot_rotations[t]);
            let mut rotations = self.block_rotations;
            for at in groups(simd, PLANE) {
                rotation.times(Lanes::load(simd, &rotations, at)).store(&mut rotations, at);
            }
            for planes in self.current.slot_mut(t) {
                for at in groups(simd, PLANE) {
                    Lanes::load(simd, planes, at).times(Lanes::load(simd, &rotations, at)).store(planes, at);
                }
            }
        }
    }
}
