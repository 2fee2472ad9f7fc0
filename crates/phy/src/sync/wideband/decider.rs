//! From the equaliser's output to decisions, a batch of blocks at a time, with each tap's phase taken out.

use std::f32::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::outputs::{Outputs, Packed, UNPACKED_ONE, unpack};
use super::phase::{PhaseErrors, PhaseTracker, Phases};
use super::slicer::{Choice, Choices, Estimates};
use super::streams::padded;
use super::words::WordDecoder;
use crate::modem::{Batch, Blocks, Coherent, Delayed, MAX_NT, Modulation, psk::spread};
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
    /// The block before this batch.
    earlier: Choice,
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
        decider.derotate();
        vectorized!(decider.backend, simd => {
            spread(simd, &decider.choices.slots, &decider.choices.phases, &mut decider.decisions);
            decider.earlier_decisions.follow(simd, &decider.decisions);
            decider.earlier_estimates.follow(simd, &decider.estimates);
        });
        for (t, j) in (0..nt * nt).map(|place| (place / nt, place % nt)) {
            let decision = if earlier.slot(j) == t { earlier.symbol(j) } else { Complex32::ZERO };
            decider.earlier_decisions.batch.set(0, t, j, decision);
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
            residuals: &decider.choices.residuals,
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
    /// The current batch as the equaliser gave it, and the value of each tap's integer 1.
    pub packed: Box<Packed>,
    units: [f32; MAX_NT],
    pub choices: Box<Choices>,
    /// The current batch with each tap's phase removed, if `is_derotated`, and the hard decisions in the same layout.
    pub estimates: Batch,
    is_derotated: bool,
    pub decisions: Batch,
    index: usize,
    earlier_estimates: Delayed,
    earlier_decisions: Delayed,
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
            packed: Box::new(std::array::from_fn(|_| Plane::default())),
            units: Default::default(),
            choices: Box::default(),
            is_derotated: false,
            estimates: Batch::new(MAX_NT, MAX_NT),
            decisions: Batch::new(MAX_NT, MAX_NT),
            index: 0,
            earlier_estimates: Delayed::new(MAX_NT, MAX_NT),
            earlier_decisions: Delayed::new(MAX_NT, MAX_NT),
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
        self.words.start(modulation);
    }

    /// The rotations of the latest batch.
    #[inline(always)]
    pub fn rotations(&self) -> &Rotations {
        &self.rotations[self.index]
    }

    /// Decides the next batch of `outputs`, which has `count` blocks.
    pub fn decide_next(
        &mut self,
        outputs: &Outputs,
        count: usize,
        snrs: &[f32; MAX_NT],
        tracker: &mut PhaseTracker,
    ) {
        let mut is_order = None;
        self.index = self.noises.len();
        let errors = tracker.track(count, snrs[..self.modulation.nt()].iter().sum(), |phases| {
            // The rotations take long to compute, but few instructions. Reading the batch fills that time.
            vectorized!(self.backend, simd => self.rotate(simd, phases));
            let is_order = *is_order.get_or_insert_with(|| {
                self.read(outputs, self.index, count);
                self.pick(snrs)
            });
            self.slice(is_order, snrs)
        });
        self.noises.push(errors.noise);
    }

    /// Differentially decodes the `count` blocks that [`Decider::decide_next`] has just decided.
    pub fn finish_batch(&mut self, count: usize) -> DecidedBatch<'_> {
        let (choices, blocks, earlier) =
            (&*self.choices, usize::from(self.index == 0)..count, self.words.last);
        let has_words = vectorized!(self.backend, simd => match (self.modulation.nt(), self.modulation.psk_bits()) {
            (4, 3) => self.words.decode(simd, (4, 3), choices, blocks),
            size => self.words.decode(simd, size, choices, blocks),
        });
        DecidedBatch { earlier, decider: self, count, has_words }
    }

    /// Makes batch number `index` the current one: loads it from `outputs`, and selects its stored rotations.
    pub fn read(&mut self, outputs: &Outputs, index: usize, count: usize) {
        (self.index, self.is_derotated) = (index, false);
        self.units.copy_from_slice(&outputs.units[..MAX_NT]);
        let first = index * PLANE * self.modulation.nt();
        vectorized!(self.backend, simd => outputs.read(simd, first, count, &mut self.packed));
    }

    /// Fills in `estimates`, unless they are up to date.
    pub fn derotate(&mut self) {
        if std::mem::replace(&mut self.is_derotated, true) {
            return;
        }
        let (nt, rotations) = (self.modulation.nt(), &self.rotations[self.index]);
        let (packed, estimates) = (&*self.packed, self.estimates.planes_mut(nt * nt));
        vectorized!(self.backend, simd => for j in 0..nt {
            for at in groups(simd, PLANE) {
                let rotation = Lanes::load(simd, &rotations[j], at).times_scalar((self.units[j] / UNPACKED_ONE).into());
                for t in 0..nt {
                    rotation.inner(unpack(load(simd, &packed[t * padded(nt) + j].0, at))).store(&mut estimates[t * nt + j], at);
                }
            }
        });
    }

    /// Fills in `decisions` for the current batch.
    pub fn decide(&mut self, snrs: &[f32; MAX_NT]) {
        let is_order = self.pick(snrs);
        self.slice(is_order, snrs);
        vectorized!(self.backend, simd => spread(simd, &self.choices.slots, &self.choices.phases, &mut self.decisions));
    }

    /// Changes the symbol of `tap` in one block of the current batch to that of `choice`, and turns its estimate to match.
    #[inline(never)]
    pub fn correct(&mut self, block: usize, tap: usize, choice: Choice) {
        let (symbol, slot) = (choice.symbol(tap), choice.slot(tap).min(self.modulation.nt() - 1));
        self.choices.phases[block] = choice.phases;
        self.derotate();
        let size = self.estimates.get(block, slot, tap).norm_sqr().sqrt();
        self.estimates.set(block, slot, tap, symbol * size);
    }

    /// Returns whether [`Choices::pick`] has found every block's order.
    fn pick(&mut self, snrs: &[f32; MAX_NT]) -> bool {
        let estimates = Estimates { packed: &self.packed, units: &self.units, snrs };
        vectorized!(self.backend, simd => match self.modulation.nt() {
            4 => self.choices.pick(simd, 4, estimates),
            nt => self.choices.pick(simd, nt, estimates),
        })
    }

    /// Decides the symbols with the current rotations. Without `is_order`, the likeliest orders are searched for first.
    fn slice(&mut self, is_order: bool, snrs: &[f32; MAX_NT]) -> PhaseErrors {
        if !is_order {
            self.derotate();
            self.coherent.order(self.modulation, &self.estimates, &mut self.choices.slots);
        }
        let (estimates, rotations) =
            (Estimates { packed: &self.packed, units: &self.units, snrs }, &self.rotations[self.index]);
        vectorized!(self.backend, simd => match (self.modulation.nt(), self.modulation.psk_bits()) {
            (4, 3) => self.choices.slice(simd, (4, 3), estimates, rotations),
            size => self.choices.slice(simd, size, estimates, rotations),
        })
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
        self.is_derotated = false;
        // The phasors that advance each tap's rotations by one vector of blocks.
        let (lanes, mut radians, mut steps) = (S::f32s::LEN, Plane::default(), [Plane::default(); 2]);
        radians.0[..MAX_NT].copy_from_slice(&phases.steps);
        for at in groups(simd, MAX_NT.next_multiple_of(lanes)) {
            cis::<S>(load(simd, &radians.0, at) * lanes as f32).store(&mut steps, at);
        }
        let rotations = &mut self.rotations[self.index][..self.modulation.nt()];
        for (j, rotations) in rotations.iter_mut().enumerate() {
            let mut rotation = cis::<S>(load(simd, &BLOCKS, 0).mul_add(phases.steps[j], phases.first[j]));
            for at in groups(simd, PLANE) {
                rotation.store(rotations, at);
                rotation = rotation.times_scalar(lane(&steps, j));
            }
        }
        let Some(common) = &phases.common else { return };
        for at in groups(simd, PLANE) {
            let common = cis::<S>(load(simd, &common.0, at));
            for rotations in &mut *rotations {
                Lanes::load(simd, rotations, at).times(common).store(rotations, at);
            }
        }
    }
}

/// The value of one block in a pair of planes.
#[inline(always)]
pub fn lane([re, im]: &[Plane; 2], block: usize) -> Complex32 {
    Complex32::new(re.0[block], im.0[block])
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
