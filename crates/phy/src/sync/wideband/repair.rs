//! A second look at the few PSK symbols that the linear equaliser leaves in doubt.
//!
//! Separating overlapping taps can cost a tap 10 dB of its SNR. With the neighbouring slots decided, that SNR is regained
//! for one symbol at little cost: the matched filter's residual there is `(A + Π)·(x̂ − x)`, for the pulses' correlations
//! `A`, the prior's precision `Π`, the MMSE estimate `x̂` and the decisions `x`. It spares most frames a second pass.

use std::ops::Range;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::decider::{Decider, lane};
use super::fft::{BINS, Fft};
use super::mmse::Mmse;
use super::streams::{Streams, padded};
use crate::modem::{Choices, MAX_NT, Modulation, Slot};
use crate::simd::{Backend, Lanes, PLANE, groups, inner_product, vectorized};

/// Threshold on a decided symbol's LLR against the nearest other PSK symbol. A symbol below it is *in doubt*,
/// and is decided again.
const DOUBTFUL_LLR: f32 = 7.0;
/// A batch is not repaired if more than one in this many of its slots is in doubt, because too many neighbours
/// are then wrong.
const MOST_DOUBTS: usize = 5;
/// A tap's symbols are repaired only if its matched-filter bound is at least this many times its SNR after the
/// equaliser.
const LEAST_GAIN: f32 = 1.2;

/// The factors that give one tap's matched-filter residual in a slot, for each neighbouring slot from the earliest to
/// the latest, and for each stream. Both lists are laid out like [`Streams`].
#[derive(Default)]
struct Factors {
    /// The conjugates of the factors on the equaliser's outputs `η`.
    on_outputs: Vec<Complex32>,
    on_decisions: Vec<Complex32>,
}

pub struct Repairer {
    backend: Backend,
    pub modulation: Modulation,
    /// The interference from this many slots on each side of a symbol is cancelled.
    pub reach: usize,
    /// Each tap's factors are worked out when that tap is first in doubt.
    factors: [Factors; MAX_NT],
    correlations: Streams,
}

impl Repairer {
    pub fn new(backend: Backend) -> Self {
        let (modulation, reach, factors, correlations) = Default::default();
        Self { backend, modulation, reach, factors, correlations }
    }

    /// Call this whenever the equaliser has been designed anew.
    pub fn reset(&mut self, reach: usize) {
        self.reach = reach;
        for Factors { on_outputs, on_decisions } in &mut self.factors {
            on_outputs.clear();
            on_decisions.clear();
        }
    }

    /// Repairs the batch that `decider` has just decided. That batch covers `slots` of the equaliser's
    /// `outputs`, which are valid up to slot `end`.
    pub fn run(
        &mut self,
        decider: &mut Decider,
        mmse: &mut Mmse,
        fft: &mut Fft,
        outputs: &Streams,
        slots: Range<usize>,
        end: usize,
    ) {
        let (nt, snrs, turn) = (
            self.modulation.nt(),
            mmse.snrs(),
            Slot::new(0, Slot::PHASES >> self.modulation.psk_bits()).symbol(),
        );
        let doubts =
            vectorized!(self.backend, simd => find_doubts(simd, &decider.coherent.choices, nt, turn));
        let doubts = doubts.map(|blocks| blocks & (u32::MAX >> (PLANE - slots.len() / nt)));
        let count = doubts.iter().map(|blocks| blocks.count_ones() as usize).sum::<usize>();
        if count == 0 || count * MOST_DOUBTS > nt * PLANE {
            return;
        }
        let mut corrections = 0;
        // A correction changes the neighbouring symbols' residuals, so go through the batch a second time.
        for _ in 0..2 {
            let before = corrections;
            for (t, mut blocks) in doubts.into_iter().enumerate() {
                while blocks != 0 {
                    let block = blocks.trailing_zeros() as usize;
                    blocks &= blocks - 1;
                    let tap = decider.coherent.choices.taps[t][block] as usize;
                    if self.factors[tap].on_outputs.is_empty() {
                        self.find_factors(tap, mmse, fft);
                    }
                    if self.factors[tap].on_decisions[self.reach * padded(nt) + tap].re - (nt as f32)
                        < LEAST_GAIN * snrs[tap]
                    {
                        continue;
                    }
                    let filtered = vectorized!(self.backend, simd => {
                        self.filter(simd, decider, outputs, (block, t), (&slots, end), &snrs)
                    });
                    let phase = self.nearest(filtered * lane(&decider.rotations()[tap], block).conj());
                    let choices = &mut *decider.coherent.choices;
                    if phase != choices.phases[t][block] as usize % Slot::PHASES {
                        let (symbol, [re, im]) = (Slot::new(0, phase).symbol(), &mut choices.symbols[t]);
                        (re.0[block], im.0[block], choices.phases[t][block]) =
                            (symbol.re, symbol.im, phase as u32);
                        let size = decider.estimates.get(block, t, tap).norm_sqr().sqrt();
                        decider.estimates.set(block, t, tap, symbol * size);
                        corrections += 1;
                    }
                }
            }
            if corrections == before || count == 1 {
                break;
            }
        }
    }

    fn find_factors(&mut self, tap: usize, mmse: &mut Mmse, fft: &mut Fft) {
        let nt = self.modulation.nt();
        self.correlations.reshape(nt, BINS);
        mmse.correlate(tap, fft, self.correlations.starting_at(0));
        self.correlations.slot_mut(0)[tap] += nt as f32;
        let Factors { on_outputs, on_decisions } = &mut self.factors[tap];
        for lag in (BINS - self.reach..=BINS + self.reach).rev() {
            let (correlations, mut sums) = (self.correlations.slot(lag % BINS), [Complex32::ZERO; MAX_NT]);
            for (correlation, covariances) in correlations.iter().zip(&mmse.covariance) {
                sums.iter_mut()
                    .zip(covariances)
                    .for_each(|(sum, covariance)| *sum += correlation * covariance);
            }
            let padding = std::iter::repeat_n(Complex32::ZERO, padded(nt) - nt);
            on_outputs.extend(sums[..nt].iter().map(Complex32::conj).chain(padding.clone()));
            on_decisions.extend(correlations.iter().copied().chain(padding));
        }
    }

    /// Returns the matched filter's output for slot `t` of `block`, on the tap decided there, with the
    /// neighbouring slots' decisions cancelled. The neighbours are at most a few blocks away, so this block's
    /// rotations serve for them too.
    #[inline(always)]
    fn filter<S: Simd>(
        &self,
        simd: S,
        decider: &Decider,
        outputs: &Streams,
        (block, t): (usize, usize),
        (batch, end): (&Range<usize>, usize),
        snrs: &[f32; MAX_NT],
    ) -> Complex32 {
        let (nt, choices) = (self.modulation.nt(), &*decider.coherent.choices);
        let (slot, factors) = (batch.start + block * nt + t, &self.factors[choices.taps[t][block] as usize]);
        let neighbours = slot.saturating_sub(self.reach)..end.min(slot + self.reach + 1);
        let place = |neighbour: usize| (neighbour + self.reach - slot) * padded(nt);
        let mut sum = inner_product(
            simd,
            &factors.on_outputs[place(neighbours.start)..],
            outputs.values(neighbours.clone()),
        );

        let (mut decided, rotations) = ([Complex32::ZERO; MAX_NT], decider.rotations());
        let inside = neighbours.start.max(batch.start)..neighbours.end.min(batch.end);
        let within = (inside.start - batch.start) as u32;
        let (mut other_block, mut other_t) = ((within / nt as u32) as usize, (within % nt as u32) as usize);
        for neighbour in inside.clone() {
            let stream = choices.taps[other_t][other_block] as usize;
            if neighbour != slot {
                decided[stream] += factors.on_decisions[place(neighbour) + stream]
                    * lane(&choices.symbols[other_t], other_block);
            }
            (other_block, other_t) =
                if other_t + 1 == nt { (other_block + 1, 0) } else { (other_block, other_t + 1) };
        }
        // The decisions of other batches are not at hand, so decide those neighbours slot by slot.
        for neighbour in (neighbours.start..inside.start).chain(inside.end..neighbours.end) {
            let (mut best, mut stream, mut estimate) = (f32::NEG_INFINITY, 0, Complex32::ZERO);
            for (j, value) in outputs.slot(neighbour).iter().enumerate() {
                let merit = value.norm_sqr().sqrt() - snrs[j] / 2.0;
                if merit > best {
                    (best, stream, estimate) = (merit, j, *value);
                }
            }
            let phase = self.nearest(estimate * lane(&rotations[stream], block).conj());
            decided[stream] += factors.on_decisions[place(neighbour) + stream] * Slot::new(0, phase).symbol();
        }
        for (decided, rotation) in decided[..nt].iter().zip(rotations) {
            sum -= decided * lane(rotation, block);
        }
        sum
    }

    /// Returns the phase, in sixteenths of a turn, of the PSK symbol nearest to `value`.
    #[inline(always)]
    fn nearest(&self, value: Complex32) -> usize {
        let step = Slot::PHASES >> self.modulation.psk_bits();
        // Avoid branches by an integer maximum. A float's magnitude sorts like its bits, and the lowest four
        // bits are replaced by the symbol's phase.
        let mut best = 0;
        for index in 0..self.modulation.psk() / 2 {
            let symbol = Slot::new(0, index * step).symbol();
            let score = (symbol.re * value.re + symbol.im * value.im).to_bits();
            best = best.max((score << 1 & !15) | (score >> 31) << 3 | (index * step) as u32);
        }
        best as usize % Slot::PHASES
    }
}

/// Returns a bit mask for each slot of a block, with a bit set for each block whose symbol in that slot is in
/// doubt. `turn` is the phasor from one PSK symbol to the next.
#[inline(always)]
fn find_doubts<S: Simd>(simd: S, choices: &Choices, nt: usize, turn: Complex32) -> [u32; MAX_NT] {
    let mut doubts = [0; MAX_NT];
    for (t, doubts) in doubts[..nt].iter_mut().enumerate() {
        for at in groups(simd, PLANE) {
            let own = Lanes::load(simd, &choices.symbols[t], at).inner(Lanes::load(
                simd,
                &choices.estimates[t],
                at,
            ));
            let margin = own.re.mul_sub(1.0 - turn.re, own.im.abs() * turn.im);
            *doubts |= (margin.simd_lt(DOUBTFUL_LLR / 2.0).to_bitmask() as u32) << at;
        }
    }
    doubts
}
