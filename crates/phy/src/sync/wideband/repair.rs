//! A second look at the few PSK symbols that the linear equaliser leaves in doubt.
//!
//! Separating overlapping taps can cost a tap 10 dB of its SNR. With the neighbouring slots decided, that SNR is regained
//! for one symbol at little cost: the matched filter's residual there is `(A + Π)·(x̂ − x)`, for the pulses' correlations
//! `A`, the prior's precision `Π`, the MMSE estimate `x̂` and the decisions `x`. It spares most frames a second pass.

use fearless_simd::prelude::*;
use fearless_simd::{i16x16, i32x8};
use num_complex::Complex32;

use super::decider::{Decider, lane};
use super::fft::{BINS, Fft};
use super::fixed::round;
use super::mmse::Mmse;
use super::outputs::Outputs;
use super::slicer::Choice;
use super::streams::padded;
use crate::modem::psk::nearest;
use crate::modem::{MAX_NT, Modulation, Slot};
use crate::simd::{Backend, PLANE, groups, load, vectorized};

/// Thresholds on a decided symbol's LLR against the nearest other PSK symbol. A symbol below the first is *in doubt*,
/// and is decided again. The second, which is several times slower, is for a body that has then failed its CRC.
const DOUBTFUL_LLRS: [f32; 2] = [7.0, 14.0];
/// A batch is not repaired if more than one in this many of its slots is under the first threshold, because too many
/// neighbours are then wrong.
const MOST_DOUBTS: usize = 5;
/// The second threshold is tried only if at most one in this many of the body's slots was under the first.
const FEW_DOUBTS: usize = 25;
/// A tap's symbols are repaired only if its matched-filter bound is at least this many times its SNR after the
/// equaliser.
const LEAST_GAIN: f32 = 1.2;
/// The integer of the largest factor on the outputs. It leaves their sum within 32 bits.
const LARGEST_FACTOR: f32 = 8000.0;
/// The complex integers in a vector.
const VECTOR: usize = 8;
/// The slots of zeros on each side of the factors on the decisions, so that whole blocks can be looked up.
const MARGIN: usize = 8;

/// The factors that give one tap's matched-filter residual in a slot, for each neighbouring slot from the earliest to
/// the latest, and for each stream.
#[derive(Default)]
struct Factors {
    /// Whether repairing this tap's symbols is worth the time, or `None` if its factors have not been worked out.
    is_useful: Option<bool>,
    /// The factors on the integers of [`Outputs`], as dot products for the sum's real and imaginary part, and their unit.
    on_outputs: [Vec<i16>; 2],
    unit: f32,
    /// The factors on the decisions, each times the symbol at every phase.
    on_decisions: Vec<[[Complex32; Slot::PHASES]; MAX_NT]>,
}

pub struct Repairer {
    backend: Backend,
    modulation: Modulation,
    /// The interference from this many slots on each side of a symbol is cancelled.
    pub reach: usize,
    /// Each tap's factors are worked out when that tap is first in doubt.
    factors: [Factors; MAX_NT],
    correlations: Outputs,
    /// The decisions for the body's blocks so far.
    decided: Vec<Choice>,
    /// Whether the second threshold applies, and the symbols of this body that were under the first.
    is_thorough: bool,
    doubts: usize,
}

/// What the repairer reads of the equaliser.
pub struct Equalisation<'a> {
    pub mmse: &'a Mmse,
    pub fft: &'a mut Fft,
    pub outputs: &'a Outputs,
    /// The outputs are valid up to this slot.
    pub end: usize,
}

impl Repairer {
    pub fn new(backend: Backend) -> Self {
        let (modulation, reach, factors, correlations, decided, is_thorough, doubts) = Default::default();
        Self { backend, modulation, reach, factors, correlations, decided, is_thorough, doubts }
    }

    /// Call this whenever the equaliser has been designed anew.
    pub fn reset(&mut self, reach: usize) {
        self.reach = reach;
        self.factors.iter_mut().for_each(|factors| factors.is_useful = None);
    }

    /// Starts a body.
    pub fn start(&mut self, modulation: Modulation) {
        (self.modulation, self.is_thorough, self.doubts) = (modulation, false, 0);
        self.decided.clear();
    }

    /// Starts a body that has failed its CRC again, with more symbols in doubt. Returns false if that is unlikely to help.
    pub fn start_thorough(&mut self) -> bool {
        let has_few_doubts =
            (1..self.decided.len() * self.modulation.nt() / FEW_DOUBTS).contains(&self.doubts);
        self.decided.clear();
        has_few_doubts && !std::mem::replace(&mut self.is_thorough, true)
    }

    /// Repairs the `count` blocks that `decider` has just decided.
    pub fn run(&mut self, decider: &mut Decider, count: usize, mut equalisation: Equalisation) {
        vectorized!(self.backend, simd => match self.modulation.nt() {
            4 => self.run_with(simd, 4, decider, count, &mut equalisation),
            nt => self.run_with(simd, nt, decider, count, &mut equalisation),
        });
    }

    #[inline(always)]
    fn run_with<S: Simd>(
        &mut self,
        simd: S,
        nt: usize,
        decider: &mut Decider,
        count: usize,
        source: &mut Equalisation,
    ) {
        let (first, choices) = (self.decided.len(), &*decider.choices);
        self.decided.extend((0..count).map(|block| choices.get(block)));
        let ([mut doubts, mut thorough], mut total) = ([[0; MAX_NT]; 2], 0);
        for j in 0..nt {
            for at in groups(simd, PLANE) {
                let margins = load(simd, &choices.margins[j].0, at);
                doubts[j] |= (margins.simd_lt(DOUBTFUL_LLRS[0]).to_bitmask() as u32) << at;
                if self.is_thorough {
                    thorough[j] |= (margins.simd_lt(DOUBTFUL_LLRS[1]).to_bitmask() as u32) << at;
                }
            }
            total += (doubts[j] << (PLANE - count)).count_ones() as usize;
            doubts[j] = (doubts[j] | thorough[j]) & (u32::MAX >> (PLANE - count));
        }
        if total * MOST_DOUBTS > nt * PLANE {
            self.doubts += total;
            return;
        }
        // A correction changes the neighbouring symbols' residuals, so go through the batch a second time.
        for round in 0..2 {
            let mut is_changed = false;
            for (tap, mut blocks) in doubts.into_iter().enumerate().take(nt) {
                if blocks == 0
                    || !self.factors[tap].is_useful.unwrap_or_else(|| self.find_factors(tap, source))
                {
                    continue;
                }
                self.doubts += if round == 0 { blocks.count_ones() as usize } else { 0 };
                while blocks != 0 {
                    let block = blocks.trailing_zeros() as usize;
                    blocks &= blocks - 1;
                    let mut rotations = [Complex32::ZERO; MAX_NT];
                    for (rotation, planes) in rotations[..nt].iter_mut().zip(decider.rotations()) {
                        *rotation = lane(planes, block);
                    }
                    let filtered = self.filter(simd, nt, source, (first + block, tap), &rotations);
                    let (value, choice) =
                        (filtered * rotations[tap].conj(), &mut self.decided[first + block]);
                    // Most decisions stand, and that is quicker to test than to find the nearest symbol.
                    let (own, turn) = (value * choice.symbol(tap).conj(), turn(self.modulation));
                    if own.re * (1.0 - turn.re) < own.im.abs() * turn.im {
                        choice.set_phase(tap, nearest(self.modulation, value));
                        decider.correct(block, tap, *choice);
                        is_changed = true;
                    }
                }
            }
            if !is_changed {
                break;
            }
        }
    }

    /// Works out the factors of `tap`, and returns whether they are useful.
    #[inline(never)]
    fn find_factors(
        &mut self,
        tap: usize,
        Equalisation { mmse, fft, outputs, .. }: &mut Equalisation,
    ) -> bool {
        let (nt, factors) = (self.modulation.nt(), &mut self.factors[tap]);
        mmse.correlate(tap, fft, &mut self.correlations);
        let is_useful = self.correlations.get(0, tap).re >= LEAST_GAIN * mmse.snrs()[tap];
        let correlation = |lag: usize, j: usize| self.correlations.get(lag % BINS, j);
        let lags = (BINS - self.reach..=BINS + self.reach).rev();
        factors.on_decisions.resize(2 * (MARGIN + self.reach) + 1, Default::default());
        factors.on_decisions[MARGIN + 2 * self.reach + 1..].fill(Default::default());
        let symbols: [_; Slot::PHASES] = std::array::from_fn(|phase| Slot::new(0, phase).symbol());
        for (row, lag) in factors.on_decisions[MARGIN..].iter_mut().zip(lags.clone()) {
            for (j, products) in row[..nt].iter_mut().enumerate() {
                let factor = if (lag, j) == (BINS, tap) { Complex32::ZERO } else { correlation(lag, j) };
                *products = symbols.map(|symbol| symbol * factor);
            }
        }
        let on_output = |lag: usize, j: usize| {
            let prior = if lag == BINS { mmse.covariance[tap][j] * nt as f32 } else { Complex32::ZERO };
            (prior + (0..nt).map(|k| correlation(lag, k) * mmse.covariance[k][j]).sum::<Complex32>())
                * outputs.units[j]
        };
        let places = || lags.clone().flat_map(|lag| (0..padded(nt)).map(move |j| (lag, j)));
        let on_outputs = || places().map(|(lag, j)| if j < nt { on_output(lag, j) } else { Complex32::ZERO });
        factors.unit = on_outputs().map(|factor| factor.l1_norm()).fold(1e-30, f32::max) / LARGEST_FACTOR;
        let [for_re, for_im] = &mut factors.on_outputs;
        [&mut *for_re, &mut *for_im].into_iter().for_each(Vec::clear);
        for Complex32 { re, im } in
            on_outputs().map(|factor| factor / factors.unit).chain([Complex32::ZERO; VECTOR])
        {
            for_re.extend([round(re), round(-im)]);
            for_im.extend([round(im), round(re)]);
        }
        *factors.is_useful.insert(is_useful)
    }

    /// Returns the matched filter's output for the symbol of `tap` in the body's `block`, with the neighbouring slots'
    /// decisions cancelled. The neighbours are at most a few blocks away, so this block's `rotations` serve for them too.
    #[inline(always)]
    fn filter<S: Simd>(
        &self,
        simd: S,
        nt: usize,
        source: &Equalisation,
        (block, tap): (usize, usize),
        rotations: &[Complex32; MAX_NT],
    ) -> Complex32 {
        let (factors, reach) = (&self.factors[tap], self.reach);
        let slot = block * nt + self.decided[block].slot(tap).min(nt - 1);
        let neighbours = slot.saturating_sub(reach)..source.end.min(slot + reach + 1);
        let values = source.outputs.integers(neighbours.clone());
        let (vectors, rest) = bytemuck::cast_slice::<_, i16>(values).as_chunks::<{ 2 * VECTOR }>();
        let mut last = [0; 2 * VECTOR];
        // A slot has half a vector or a whole one.
        if let Some(half) = rest.first_chunk::<VECTOR>() {
            last[..VECTOR].copy_from_slice(half);
        }
        let skipped = 2 * (neighbours.start + reach - slot) * padded(nt);
        let (for_re, for_im) = (&factors.on_outputs[0][skipped..], &factors.on_outputs[1][skipped..]);
        let [mut re, mut im] = [i32x8::splat(simd, 0); 2];
        for ((values, for_re), for_im) in
            vectors.iter().chain([&last]).zip(for_re.as_chunks().0).zip(for_im.as_chunks().0)
        {
            let values = i16x16::load_array_ref(simd, values);
            re += values.pairwise_dot_product(i16x16::load_array_ref(simd, for_re));
            im += values.pairwise_dot_product(i16x16::load_array_ref(simd, for_im));
        }
        let mut sum = Complex32::new(re.reduce_sum() as f32, im.reduce_sum() as f32) * factors.unit;

        let (first, mut decided) = (neighbours.start / nt, [Complex32::ZERO; MAX_NT]);
        let blocks = first..self.decided.len().min((slot + reach) / nt + 1);
        let place = |neighbour: usize| MARGIN + reach + neighbour - slot;
        for (block, choice) in blocks.clone().zip(&self.decided[blocks]) {
            let rows: &[_; 8] =
                factors.on_decisions[place(block * nt)..].first_chunk().expect("there is a margin");
            for j in 0..nt {
                decided[j] += rows[choice.slot(j)][j][choice.phase(j)];
            }
        }
        // The next batch has not been decided, so decide those neighbours slot by slot.
        for neighbour in self.decided.len() * nt..neighbours.end {
            let (stream, phase) = self.guess(source, neighbour, rotations);
            decided[stream] += factors.on_decisions[place(neighbour)][stream][phase];
        }
        for j in 0..nt {
            sum -= decided[j] * rotations[j];
        }
        sum
    }

    /// The likeliest stream and phase in one slot of the outputs.
    #[inline(never)]
    fn guess(&self, source: &Equalisation, slot: usize, rotations: &[Complex32; MAX_NT]) -> (usize, usize) {
        let merit = |j: usize| source.outputs.get(slot, j).norm_sqr() / source.mmse.precision[j][j].re;
        let stream = (0..self.modulation.nt()).max_by_key(|&j| merit(j).to_bits()).unwrap_or(0);
        (stream, nearest(self.modulation, source.outputs.get(slot, stream) * rotations[stream].conj()))
    }
}

/// The phasor from one PSK symbol to the next.
#[inline(always)]
fn turn(modulation: Modulation) -> Complex32 {
    Slot::new(0, Slot::PHASES >> modulation.psk_bits()).symbol()
}
