//! From the equaliser's output to decisions, a batch of blocks at a time, with each tap's phase taken out.

use std::f32::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::phase::{PhaseErrors, PhaseTracker, Phases};
use super::streams::{Columns, Streams, new_columns, padded};
use super::words::WordDecoder;
use crate::modem::{Batch, Blocks, Coherent, Delayed, MAX_NT, Modulation};
use crate::simd::{Backend, Lanes, PLANE, Plane, groups, load, vectorized};

/// A batch of equalised blocks. They have the layout of received blocks, with one row per tap in place of one
/// per antenna.
///
/// The estimate `η` of a tap whose SNR is `Λ` is `Λ` times its stream, plus noise of variance `Λ`. So a symbol `s` has
/// the log-likelihood `2·Re(conj(s)·η)`, but for a constant.
#[derive(Clone, Copy)]
pub struct Equalised<'a> {
    /// `forward` pairs each block's estimates with the decisions for the previous block. `backward` pairs each
    /// block's decisions with the estimates of the previous block. LLRs are computed from both.
    pub forward: Blocks<'a>,
    pub backward: Blocks<'a>,
    /// Each block's squared error, in units of the noise variance that the equaliser expects in one slot.
    pub residuals: &'a Plane,
    /// Each block's data word, if differential decoding of the decisions found them all. Otherwise LC-ML has to
    /// be run on `forward`.
    pub words: Option<&'a [u64; PLANE]>,
}

/// The batch that the equaliser has just decided. Its data words are ready. Its [blocks](Self::blocks), which
/// LLRs need, are built only on request.
pub struct DecidedBatch<'a> {
    decider: &'a mut Decider,
    /// The number of blocks, the reference block included.
    pub count: usize,
    has_words: bool,
    /// Each slot's tap and symbol in the block before this batch.
    earlier: [(usize, Complex32); MAX_NT],
}

impl<'a> DecidedBatch<'a> {
    /// Returns each block's data word, or `None` if the permutation between some block and the one before is
    /// not in the codebook.
    pub fn words(&self) -> Option<&[u64; PLANE]> {
        self.has_words.then_some(&self.decider.words.words)
    }

    /// Builds the blocks of estimates and of decisions. Their `backward` is valid only if this method was also
    /// called for the previous batch.
    pub fn blocks(self) -> Equalised<'a> {
        let Self { decider, count, has_words, earlier } = self;
        let nt = decider.modulation.nt();
        decider.coherent.spread(&mut decider.decisions);
        vectorized!(decider.backend, simd => {
            decider.earlier_decisions.follow(simd, &decider.decisions);
            decider.earlier_estimates.follow(simd, &decider.estimates);
        });
        for (t, (tap, symbol)) in earlier.into_iter().enumerate().take(nt) {
            for j in 0..nt {
                decider.earlier_decisions.batch.set(0, t, j, if j == tap { symbol } else { Complex32::ZERO });
            }
        }
        Equalised {
            forward: Blocks {
                current: &decider.estimates,
                previous: &decider.earlier_decisions.batch,
                count,
            },
            backward: Blocks {
                current: &decider.decisions,
                previous: &decider.earlier_estimates.batch,
                count,
            },
            residuals: &decider.residuals,
            words: has_words.then_some(&decider.words.words),
        }
    }
}

/// Each tap's phasor in each block of a batch.
pub type Rotations = [[Plane; 2]; MAX_NT];

pub struct Decider {
    backend: Backend,
    modulation: Modulation,
    pub coherent: Coherent,
    /// The current batch in three forms: the equaliser's output, that output with each tap's phase removed, and
    /// the hard decisions.
    pub outputs: Box<Columns>,
    pub estimates: Batch,
    pub decisions: Batch,
    index: usize,
    residuals: Plane,
    earlier_estimates: Delayed,
    earlier_decisions: Delayed,
    /// Each slot's tap and symbol in the last block of the latest batch.
    last: [(usize, Complex32); MAX_NT],
    words: WordDecoder,
    /// For each batch of this pass: the taps' phasors, and the ratio of the measured noise to the noise that
    /// the equaliser expects.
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
            last: Default::default(),
            words: WordDecoder::default(),
            rotations: Vec::new(),
            noises: Vec::new(),
        }
    }

    /// Starts a pass over a body that has `blocks` blocks.
    pub fn start(&mut self, modulation: Modulation, blocks: usize) {
        let nt = modulation.nt();
        self.modulation = modulation;
        [&mut self.estimates, &mut self.decisions].into_iter().for_each(|batch| batch.reshape(nt, nt));
        [&mut self.earlier_estimates, &mut self.earlier_decisions]
            .into_iter()
            .for_each(|batch| batch.reshape(nt, nt));
        self.rotations.resize(self.rotations.len().max(blocks.div_ceil(PLANE)), Rotations::default());
        self.noises.clear();
        self.last = Default::default();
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
            self.coherent.choose(self.modulation, &self.estimates, snrs);
            vectorized!(backend, simd => match nt {
                4 => self.measure(simd, 4, snrs),
                _ => self.measure(simd, nt, snrs),
            })
        });
        self.noises.push(errors.noise);
    }

    /// Differentially decodes the `count` blocks that [`Decider::decide_next`] has just decided.
    pub fn finish_batch(&mut self, count: usize) -> DecidedBatch<'_> {
        let (choices, blocks) = (&*self.coherent.choices, usize::from(self.index == 0)..count);
        let has_words = vectorized!(self.backend, simd => match self.modulation.nt() {
            4 => self.words.decode(simd, 4, choices, blocks),
            nt => self.words.decode(simd, nt, choices, blocks),
        });
        let last = std::array::from_fn(|t| {
            (choices.taps[t][PLANE - 1] as usize, lane(&choices.symbols[t], PLANE - 1))
        });
        DecidedBatch { earlier: std::mem::replace(&mut self.last, last), decider: self, count, has_words }
    }

    /// Makes batch number `index` the current one: loads its `outputs` from `streams`, and selects its stored
    /// rotations. `estimates` and `decisions` are not updated.
    pub fn read(&mut self, streams: &Streams, index: usize, count: usize) {
        self.index = index;
        let first = index * PLANE * self.modulation.nt();
        vectorized!(self.backend, simd => streams.read(simd, first, count, &mut self.outputs));
    }

    /// Computes `estimates` from `outputs`, by removing each tap's phase.
    pub fn derotate(&mut self) {
        let (nt, rotations) = (self.modulation.nt(), &self.rotations[self.index]);
        let (outputs, estimates) = (&*self.outputs, self.estimates.planes_mut(nt * nt));
        vectorized!(self.backend, simd => for t in 0..nt {
            for j in 0..nt {
                turn_back(simd, &outputs[t * padded(nt) + j], &rotations[j], &mut estimates[t * nt + j]);
            }
        });
    }

    /// Fills in `decisions` from `estimates`.
    pub fn decide(&mut self, snrs: &[f32; MAX_NT]) {
        self.coherent.choose(self.modulation, &self.estimates, snrs);
        self.coherent.spread(&mut self.decisions);
    }

    /// Computes the current batch's rotations from the phase tracker's `phases`.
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

    /// Measures the phase errors and the noise, by comparing the chosen taps' estimates with their decided
    /// symbols.
    #[inline(always)]
    fn measure<S: Simd>(&mut self, simd: S, nt: usize, snrs: &[f32; MAX_NT]) -> PhaseErrors {
        let (choices, zero) = (&*self.coherent.choices, Lanes::splat(simd, Complex32::ZERO));
        let (mut errors, mut taps, mut radial) = (PhaseErrors::default(), [zero; MAX_NT], zero.re);
        for at in groups(simd, PLANE) {
            // For each block: the sum over the taps, and the squared errors of magnitude (real) and of phase (imaginary).
            let (mut block, mut squares) = (zero, zero);
            for t in 0..nt {
                let own = Lanes::load(simd, &choices.symbols[t], at).inner(Lanes::load(
                    simd,
                    &choices.estimates[t],
                    at,
                ));
                let (tap, mut snr) = (choices.tap(simd, t, at), zero.re);
                for j in 0..nt {
                    let is_own = tap.simd_eq(j as u32);
                    taps[j] = taps[j].add(Lanes::select(is_own, own, zero));
                    snr = is_own.select(S::f32s::splat(simd, snrs[j]), snr);
                }
                let error = own.sub(Lanes { re: snr, ..zero });
                let weighted = error.scaled(snr.recip());
                squares = Lanes {
                    re: weighted.re.mul_add(error.re, squares.re),
                    im: weighted.im.mul_add(error.im, squares.im),
                };
                block = block.add(own);
            }
            let (lanes, tangent) = (at..at + S::f32s::LEN, block.im / block.re);
            // A block of zeros or of infinities has no phase.
            let tangent = tangent.simd_eq(tangent).select(tangent.max(-1.0).min(1.0), zero.re);
            tangent.store_slice(&mut errors.blocks.0[lanes.clone()]);
            (squares.re + squares.im).store_slice(&mut self.residuals.0[lanes]);
            radial += squares.re;
        }
        for (total, sums) in errors.taps[..nt].iter_mut().zip(taps) {
            *total = sums.total();
        }
        errors.noise = (2.0 * radial.reduce_sum() / (nt * PLANE) as f32).min(1e12);
        errors
    }
}

/// The value of one block in a pair of planes.
#[inline(always)]
pub fn lane([re, im]: &[Plane; 2], block: usize) -> Complex32 {
    Complex32::new(re.0[block], im.0[block])
}

/// Sets `output` to `values` times the conjugate of `rotation`.
#[inline(always)]
fn turn_back<S: Simd>(simd: S, values: &[Plane; 2], rotation: &[Plane; 2], output: &mut [Plane; 2]) {
    for at in groups(simd, PLANE) {
        Lanes::load(simd, rotation, at).inner(Lanes::load(simd, values, at)).store(output, at);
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
