//! Monte Carlo simulation of PA-DSM, with the same encoder and detectors as the live link.

use fearless_simd::prelude::*;
use num_complex::Complex32;
use rand::Rng;

use super::channels::get;
use super::{Channels, Experiment, Modem, Noise, Randomness};
use padsm_common::math::Random;
use padsm_common::text::choices;
use padsm_phy::modem::{
    Batch, Encoder, Feedback, Modulation, Search, Slot, differential_llr_scale, exhaustive, lcml, soft_bits,
};
use padsm_phy::simd::{Backend, Lanes, PLANE, Plane, vectorized};

choices! {
    /// The reference block of a trial.
    pub enum Start {
        /// A random state, as in a long stream and in the paper's analysis
        Random = "random",
        /// The identity, as at the start of a frame
        Identity = "identity",
    }
}

/// One slot in every SIMD lane, packed as the radiating tap's index in the tap set (high bits) and its phase
/// (low four bits).
type Column = [u32; PLANE];

pub struct Dsm {
    backend: Backend,
    modulation: Modulation,
    detector: Search,
    start: Start,
    /// The PSK symbols of the first quadrant. The others are these rotated by multiples of 90°.
    symbols: [Complex32; 4],
    encoders: [Encoder; PLANE],
    /// Each lane's averaged reference block, for decision feedback.
    feedback: Vec<Feedback>,
    columns: Vec<Column>,
    previous: Batch,
    current: Batch,
}

impl Dsm {
    pub fn new(experiment: &Experiment, detector: Search, start: Start, random: &mut Random) -> Self {
        /// After this many random blocks, the state no longer depends on the initial identity matrix.
        const RUN_IN: usize = 4;
        let Experiment { backend, modulation, nr, .. } = *experiment;
        let mut dsm = Self {
            backend,
            modulation,
            detector,
            start,
            symbols: std::array::from_fn(|phase| Slot::new(0, phase).symbol()),
            encoders: std::array::from_fn(|_| Encoder::new(modulation)),
            feedback: Vec::new(),
            columns: vec![[0; PLANE]; modulation.nt()],
            previous: Batch::new(modulation.nt(), nr),
            current: Batch::new(modulation.nt(), nr),
        };
        for _ in 0..RUN_IN {
            dsm.encode(&dsm.random_words(random));
        }
        dsm
    }

    fn encode(&mut self, words: &[u64; PLANE]) {
        // This loop is scalar, but compiling it for a wider instruction set gives it faster shift
        // instructions.
        vectorized!(self.backend, _simd => {
            for (lane, (encoder, &word)) in self.encoders.iter_mut().zip(words).enumerate() {
                Self::place(&mut self.columns, lane, encoder.encode(word));
            }
        });
    }

    /// Packs the slots of one block into SIMD lane `lane` of `columns`.
    #[inline(always)]
    fn place(columns: &mut [Column], lane: usize, block: &[Slot]) {
        for (column, slot) in columns.iter_mut().zip(block) {
            column[lane] = (slot.member() << 4 | slot.phase()) as u32;
        }
    }

    /// Receives the next block: moves `current` to `previous`, and fills `current` with the transmitted block
    /// after the channel and noise.
    fn receive(&mut self, channels: &Channels, noise: &mut Noise) {
        std::mem::swap(&mut self.previous, &mut self.current);
        let noise = noise.take(channels.gains.len());
        vectorized!(self.backend, simd => self.propagate(simd, &channels.gains, noise));
    }

    /// Computes the received block `Y = H·S + N` in every SIMD lane.
    #[inline(always)]
    fn propagate<S: Simd>(&mut self, simd: S, gains: &[[Plane; 2]], noise: &[[Plane; 2]]) {
        let (lanes, nr) = (S::f32s::LEN, self.current.nr());
        for (t, column) in self.columns.iter().enumerate() {
            for at in (0..PLANE).step_by(lanes) {
                let slots = S::u32s::from_slice(simd, &column[at..at + lanes]);
                let symbol = symbols(simd, slots, &self.symbols);
                for (antenna, out) in self.current.slot_mut(t).iter_mut().enumerate() {
                    let mut gain = Lanes::load(simd, &gains[antenna], at);
                    for member in 1..self.columns.len() {
                        let other = Lanes::load(simd, &gains[member * nr + antenna], at);
                        gain = select::<S>((slots >> 4).simd_eq(member as u32), other, gain);
                    }
                    Lanes::load(simd, &noise[t * nr + antenna], at).add_product(gain, symbol).store(out, at);
                }
            }
        }
    }

    fn detect(&mut self, words: &mut [u64; PLANE]) {
        let Self { backend, modulation, ref mut previous, ref current, ref mut feedback, .. } = *self;
        match self.detector {
            Search::Lcml => lcml(backend, modulation, previous, current, words),
            Search::Feedback => {
                let (mut plain, size) = ([0; PLANE], [modulation.nt(), current.nr()]);
                lcml(backend, modulation, previous, current, &mut plain);
                vectorized!(backend, simd => for (lane, feedback) in feedback.iter().enumerate() {
                    feedback.predict(simd, size, previous, lane);
                });
                lcml(backend, modulation, previous, current, words);
                vectorized!(backend, simd => for (lane, feedback) in feedback.iter_mut().enumerate() {
                    feedback.advance(simd, size, [words[lane], plain[lane]], current, lane);
                });
            }
            Search::Exhaustive => {
                *words = std::array::from_fn(|lane| exhaustive(modulation, previous, current, lane));
            }
        }
    }
}

impl Modem for Dsm {
    fn start(&mut self, channels: &Channels, randomness: &mut Randomness) {
        // With `Start::Identity`, reset each encoder. Otherwise each lane's last block is sent again through
        // the new channel, as the reference block.
        if self.start == Start::Identity {
            for (lane, encoder) in self.encoders.iter_mut().enumerate() {
                *encoder = Encoder::new(self.modulation);
                Self::place(&mut self.columns, lane, encoder.block());
            }
        }
        self.receive(channels, &mut randomness.noise);
        if self.detector == Search::Feedback {
            self.feedback.clear();
            self.feedback.extend((0..PLANE).map(|lane| Feedback::new(self.modulation, &self.current, lane)));
        }
    }

    fn random_words(&self, random: &mut Random) -> [u64; PLANE] {
        let unused_bits = u64::BITS - self.modulation.block_bits();
        std::array::from_fn(|_| random.next_u64() >> unused_bits)
    }

    fn send(&mut self, words: &[u64; PLANE], channels: &Channels, noise: &mut Noise) -> [u64; PLANE] {
        let mut decided = [0; PLANE];
        self.encode(words);
        self.receive(channels, noise);
        self.detect(&mut decided);
        decided
    }

    fn append_llrs(&self, channels: &Channels, llrs: &mut Vec<f32>) {
        let start = llrs.len();
        soft_bits(self.backend, self.modulation, [&self.previous, &self.current], false, 0..PLANE, llrs);
        for (lane, llrs) in llrs[start..].chunks_exact_mut(self.modulation.block_bits() as usize).enumerate()
        {
            let power: f32 = channels.gains.iter().map(|gain| get(gain, lane).norm_sqr()).sum();
            let scale = differential_llr_scale(power / channels.gains.len() as f32, 1.0);
            llrs.iter_mut().for_each(|llr| *llr *= scale);
        }
    }
}

#[inline(always)]
fn select<S: Simd>(chosen: S::mask32s, yes: Lanes<S>, no: Lanes<S>) -> Lanes<S> {
    Lanes { re: chosen.select(yes.re, no.re), im: chosen.select(yes.im, no.im) }
}

/// Returns each slot's PSK symbol, by picking a first-quadrant symbol and rotating it by a multiple of 90°.
#[inline(always)]
fn symbols<S: Simd>(simd: S, slots: S::u32s, quadrant: &[Complex32; 4]) -> Lanes<S> {
    let mut symbol = Lanes::splat(simd, quadrant[0]);
    for (step, &other) in quadrant.iter().enumerate().skip(1) {
        symbol = select::<S>((slots & 3).simd_eq(step as u32), Lanes::splat(simd, other), symbol);
    }
    symbol = select::<S>((slots & 4).simd_eq(4), Lanes { re: -symbol.im, im: symbol.re }, symbol);
    select::<S>((slots & 8).simd_eq(8), Lanes { re: -symbol.re, im: -symbol.im }, symbol)
}
