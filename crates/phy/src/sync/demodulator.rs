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
    /// The coefficients that are loaded. They change only as the clock drifts.
    loaded: Option<Fraction>,
    timing: Timing,
    /// The slot of the frame that comes next, and the blocks from there on.
    slot: usize,
    blocks_left: usize,
    plan: Plan,
    /// What undoes the carrier's rotation at each block of a batch, and at each slot of a block.
    block_rotations: [Plane; 2],
    slot_rotations: [Complex32; MAX_NT],
    /// The blocks, with the slope of their first slot as one more slot.
    current: Batch,
    previous: Delayed,
}

/// How the next batch is to be filtered. It is made early, so that the processor can work it out
/// beside the batch before.
#[derive(Default)]
struct Plan {
    count: usize,
    /// The slot in the middle of the batch, and the first sample and the coefficients for the delay there.
    middle: f64,
    first: i64,
    fraction: Fraction,
    /// What undoes the carrier's rotation at `first`.
    rotation: Complex32,
    /// The samples since the batch before, and their part of `rotation`.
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

    /// Gets ready for the frame that `lock` describes.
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

    /// Keeps the header's timing for this body.
    pub fn hold_timing(&mut self) {
        self.timing = Timing::default();
    }

    /// Whether the whole body has been given.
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

    /// Filters the next blocks: [`PLANE`] of them, or those that are left.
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

    /// Loads coefficients that also take the DC out.
    fn load(&mut self, matched: &MatchedFilter, lock: &Lock, fraction: Fraction) {
        self.tuned.load(matched, fraction, lock.scale);
        for weights in [&mut self.tuned.value, &mut self.tuned.slope] {
            let gain = weights.dc_gain() / lock.scale;
            weights.bias = lock.dc.map(|dc| -dc * gain);
        }
    }

    /// Applies the antennas' weights to the blocks and to the slope.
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

    /// The timing error that the first slot of each block shows.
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

    /// Undoes the carrier's rotation, given what does that at the start of the batch.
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
