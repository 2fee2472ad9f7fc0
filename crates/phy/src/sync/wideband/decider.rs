//! From the equaliser's output to decisions, a batch of blocks at a time, with each tap's phase taken out.

use std::f32::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::phase::{PhaseErrors, PhaseTracker, Phases};
use super::streams::{Columns, Streams, new_columns, padded};
use super::words::WordDecoder;
use crate::modem::{Batch, Blocks, Coherent, Delayed, MAX_NT, Modulation};
use crate::simd::{Backend, Lanes, MOST_GROUPS, PLANE, Plane, groups, load, vectorized};

/// The next blocks of a body, with one value for each tap in the place of each antenna's.
///
/// The estimate `η` of a tap whose SNR is `Λ` is `Λ` times its stream, plus noise of variance `Λ`. So a symbol `s` has
/// the log-likelihood `2·Re(conj(s)·η)`, but for a constant.
#[derive(Clone, Copy)]
pub struct Equalised<'a> {
    /// The estimates against the decisions for the blocks before them, and the other way round.
    pub forward: Blocks<'a>,
    pub backward: Blocks<'a>,
    /// The noise in each block, over what the equaliser expects in one slot.
    pub residuals: &'a Plane,
    /// The words that LC-ML would give for `forward`, if they are known without it.
    pub words: Option<&'a [u64; PLANE]>,
}

/// Each tap's phasor in each block of a batch.
pub type Rotations = [[Plane; 2]; MAX_NT];

pub struct Decider {
    backend: Backend,
    modulation: Modulation,
    pub coherent: Coherent,
    /// The latest batch: the equaliser's output, that output without the rotations, and the decisions.
    pub outputs: Box<Columns>,
    pub estimates: Batch,
    pub decisions: Batch,
    index: usize,
    residuals: Plane,
    earlier_estimates: Delayed,
    earlier_decisions: Delayed,
    words: WordDecoder,
    /// For each batch of this pass: the rotations, and the noise over what the equaliser expects.
    rotations: Vec<Rotations>,
    pub noises: Vec<f32>,
}

impl Decider {
    pub fn new(backend: Backend) -> Self {
        Self {
            backend,
            modulation: Modulation::default(),
            coherent: Coherent::new(backend),
            outputs: new_columns(),
            estimates: Batch::new(MAX_NT, MAX_NT),
            decisions: Batch::new(MAX_NT, MAX_NT),
            index: 0,
            residuals: Plane::default(),
            earlier_estimates: Delayed::new(MAX_NT, MAX_NT),
            earlier_decisions: Delayed::new(MAX_NT, MAX_NT),
            words: WordDecoder::default(),
            rotations: Vec::new(),
            noises: Vec::new(),
        }
    }

    /// Starts a pass over a body of so many blocks.
    pub fn start(&mut self, modulation: Modulation, blocks: usize) {
        let nt = modulation.nt();
        self.modulation = modulation;
        [&mut self.estimates, &mut self.decisions].into_iter().for_each(|batch| batch.reshape(nt, nt));
        [&mut self.earlier_estimates, &mut self.earlier_decisions]
            .into_iter()
            .for_each(|batch| batch.reshape(nt, nt));
        self.rotations.resize(self.rotations.len().max(blocks.div_ceil(PLANE)), Rotations::default());
        self.noises.clear();
        self.words.start(modulation);
    }

    /// The rotations of the latest batch.
    #[inline(always)]
    pub fn rotations(&self) -> &Rotations {
        &self.rotations[self.index]
    }

    /// Decides the next batch of `streams`, which has `count` blocks.
    pub fn decide_next(
        &mut self,
        streams: &Streams,
        count: usize,
        snrs: &[f32; MAX_NT],
        tracker: &mut PhaseTracker,
    ) {
        let (backend, nt) = (self.backend, self.modulation.nt());
        self.read(streams, self.noises.len(), count);
        let errors = tracker.track(count, snrs[..nt].iter().sum(), |phases| {
            vectorized!(backend, simd => self.rotate(simd, phases));
            self.derotate();
            self.decide(snrs);
            vectorized!(backend, simd => self.measure(simd, snrs))
        });
        self.noises.push(errors.noise);
    }

    /// The batch that [`Decider::decide_next`] has just decided.
    pub fn blocks(&mut self, count: usize) -> Equalised<'_> {
        let has_words = vectorized!(self.backend, simd => {
            self.earlier_decisions.follow(simd, &self.decisions);
            self.earlier_estimates.follow(simd, &self.estimates);
            self.words.decode(simd, &self.coherent.choices, usize::from(self.index == 0)..count)
        });
        Equalised {
            forward: Blocks { current: &self.estimates, previous: &self.earlier_decisions.batch, count },
            backward: Blocks { current: &self.decisions, previous: &self.earlier_estimates.batch, count },
            residuals: &self.residuals,
            words: has_words.then_some(&self.words.words),
        }
    }

    /// Makes an earlier batch the latest one, as far as its `outputs` and its rotations.
    pub fn read(&mut self, streams: &Streams, index: usize, count: usize) {
        self.index = index;
        let first = index * PLANE * self.modulation.nt();
        vectorized!(self.backend, simd => streams.read(simd, first, count, &mut self.outputs));
    }

    /// Fills in `estimates`.
    pub fn derotate(&mut self) {
        let (nt, rotations) = (self.modulation.nt(), &self.rotations[self.index]);
        let slots = self
            .outputs
            .chunks_exact(padded(nt))
            .zip(self.estimates.planes_mut(nt * nt).chunks_exact_mut(nt));
        vectorized!(self.backend, simd => for (outputs, estimates) in slots {
            for ((output, estimate), rotation) in outputs.iter().zip(estimates).zip(rotations) {
                for at in groups(simd, PLANE) {
                    Lanes::load(simd, rotation, at).inner(Lanes::load(simd, output, at)).store(estimate, at);
                }
            }
        });
    }

    /// Fills in `decisions`.
    pub fn decide(&mut self, snrs: &[f32; MAX_NT]) {
        self.coherent.decide(self.modulation, &self.estimates, snrs, &mut self.decisions);
    }

    /// Sets the latest batch's rotations.
    #[inline(always)]
    fn rotate<S: Simd>(&mut self, simd: S, phases: &Phases) {
        const BLOCKS: [f32; PLANE] = {
            let (mut blocks, mut block) = ([0.0; PLANE], 0);
            while block < PLANE {
                (blocks[block], block) = (block as f32, block + 1);
            }
            blocks
        };
        for (j, rotation) in self.rotations[self.index][..self.modulation.nt()].iter_mut().enumerate() {
            for at in groups(simd, PLANE) {
                let (blocks, common) = (load(simd, &BLOCKS, at), load(simd, &phases.common.0, at));
                cis::<S>(blocks.mul_add(phases.steps[j], common + phases.first[j])).store(rotation, at);
            }
        }
    }

    /// Compares each tap's estimates with its decided symbols.
    #[inline(always)]
    #[expect(clippy::needless_range_loop, reason = "the index also gives the lanes")]
    fn measure<S: Simd>(&mut self, simd: S, snrs: &[f32; MAX_NT]) -> PhaseErrors {
        let (nt, zero, mut errors) =
            (self.modulation.nt(), Lanes::splat(simd, Complex32::ZERO), PhaseErrors::default());
        let (symbols, estimates) = (self.decisions.slots(nt), self.estimates.slots(nt));
        // For each block: the sum over the taps, and the squared errors of magnitude (real) and of phase (imaginary).
        let [mut blocks, mut squares] = [[zero; MOST_GROUPS]; 2];
        for j in 0..nt {
            // One slot of each block is this tap's.
            let (mut own, mut sum, weight) =
                ([zero; MOST_GROUPS], zero, S::f32s::splat(simd, snrs[j].recip()));
            for t in 0..nt {
                let (symbols, estimates) = (&symbols[t * nt + j], &estimates[t * nt + j]);
                for group in 0..PLANE / S::f32s::LEN {
                    let at = group * S::f32s::LEN;
                    own[group] = own[group]
                        .add_inner(Lanes::load(simd, symbols, at), Lanes::load(simd, estimates, at));
                }
            }
            for group in 0..PLANE / S::f32s::LEN {
                let error = own[group].plus((-snrs[j]).into());
                let (weighted, Lanes { re, im }) = (error.scaled(weight), squares[group]);
                squares[group] =
                    Lanes { re: weighted.re.mul_add(error.re, re), im: weighted.im.mul_add(error.im, im) };
                (sum, blocks[group]) = (sum.add(own[group]), blocks[group].add(own[group]));
            }
            errors.taps[j] = sum.total();
        }
        let mut radial = zero.re;
        for group in 0..PLANE / S::f32s::LEN {
            let (lanes, Lanes { re, im }) =
                (group * S::f32s::LEN..(group + 1) * S::f32s::LEN, squares[group]);
            let tangent = blocks[group].im / blocks[group].re;
            // A block of zeros or of infinities has no phase.
            let tangent = tangent.simd_eq(tangent).select(tangent.max(-1.0).min(1.0), zero.re);
            tangent.store_slice(&mut errors.blocks.0[lanes.clone()]);
            (re + im).store_slice(&mut self.residuals.0[lanes]);
            radial += re;
        }
        errors.noise = (2.0 * radial.reduce_sum() / (nt * PLANE) as f32).min(1e12);
        errors
    }
}

/// `exp(j·radians)` to 2e-4: the Taylor series of a quarter of the angle, squared twice.
#[inline(always)]
fn cis<S: Simd>(radians: S::f32s) -> Lanes<S> {
    let turns = radians * TAU.recip();
    let x = (turns - turns.round_ties_even()) * (TAU / 4.0);
    let square = x * x;
    let sine = square.mul_add(1.0 / 120.0, -1.0 / 6.0).mul_add(square, 1.0) * x;
    let cosine = square.mul_add(-1.0 / 720.0, 1.0 / 24.0).mul_add(square, -0.5).mul_add(square, 1.0);
    let (re, im) = (cosine.mul_sub(cosine, sine * sine), (sine + sine) * cosine);
    Lanes { re: re.mul_sub(re, im * im), im: (im + im) * re }
}
