//! A second look at the few PSK symbols that the linear equaliser leaves in doubt.
//!
//! Separating overlapping taps can cost a tap 10 dB of its SNR. With the neighbouring slots decided, that SNR is regained
//! for one symbol at little cost: the matched filter's residual there is `(A + Π)·(x̂ − x)`, for the pulses' correlations
//! `A`, the prior's precision `Π`, the MMSE estimate `x̂` and the decisions `x`. It spares most frames a second pass.

use std::ops::Range;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::decider::Decider;
use super::fft::{BINS, Fft};
use super::mmse::Mmse;
use super::streams::Streams;
use crate::modem::{Choices, MAX_NT, Modulation, Slot};
use crate::simd::{Backend, Lanes, PLANE, Plane, groups, vectorized};

/// The LLR against its nearest neighbour under which a symbol is in doubt.
const DOUBTFUL_LLR: f32 = 7.0;
/// If more than one in this many of a batch's slots is in doubt, the neighbours are too often wrong to help.
const MOST_DOUBTS: usize = 5;
/// The factor by which a tap's matched-filter bound has to exceed its SNR.
const LEAST_GAIN: f32 = 1.2;

/// What one lag adds to a tap's residual: the factors on each stream's output `η`, and on its decision.
type Factors = [[Complex32; MAX_NT]; 2];

pub struct Repairer {
    backend: Backend,
    modulation: Modulation,
    symbols: Vec<Complex32>,
    /// The most slots from a symbol to a neighbour that is taken into account.
    pub reach: usize,
    /// For each tap, from the earliest neighbour to the latest. They are worked out when the tap is first in doubt.
    factors: [Vec<Factors>; MAX_NT],
    correlations: Streams,
}

impl Repairer {
    pub fn new(backend: Backend) -> Self {
        let (modulation, symbols, reach, factors, correlations) = Default::default();
        Self { backend, modulation, symbols, reach, factors, correlations }
    }

    /// Call it whenever the equaliser has been designed anew.
    pub fn start(&mut self, modulation: Modulation, reach: usize) {
        (self.modulation, self.reach) = (modulation, reach);
        self.factors.iter_mut().for_each(Vec::clear);
        self.symbols.clear();
        self.symbols.extend(
            (0..Slot::PHASES)
                .step_by(Slot::PHASES / modulation.psk())
                .map(|phase| Slot::new(0, phase).symbol()),
        );
    }

    /// Corrects the batch that `decider` has just decided, which has these `slots` of `outputs`. Those are known up to `end`.
    pub fn run(
        &mut self,
        decider: &mut Decider,
        mmse: &mut Mmse,
        fft: &mut Fft,
        outputs: &Streams,
        slots: Range<usize>,
        end: usize,
    ) {
        let (nt, snrs, turn) = (self.modulation.nt(), mmse.snrs(), self.symbols[1]);
        let doubts =
            vectorized!(self.backend, simd => find_doubts(simd, &decider.coherent.choices, nt, turn));
        let doubts = doubts.map(|blocks| blocks & (u32::MAX >> (PLANE - slots.len() / nt)));
        let count = doubts.iter().map(|blocks| blocks.count_ones() as usize).sum::<usize>();
        if count == 0 || count * MOST_DOUBTS > nt * PLANE {
            return;
        }
        let mut corrections = 0;
        // A correction changes its neighbours' residuals, so those get another turn.
        for _ in 0..2 {
            let before = corrections;
            for (t, mut blocks) in doubts.into_iter().enumerate() {
                while blocks != 0 {
                    let block = blocks.trailing_zeros() as usize;
                    blocks &= blocks - 1;
                    let tap = decider.coherent.choices.taps[t][block] as usize;
                    if self.factors[tap].is_empty() {
                        self.find_factors(tap, mmse, fft);
                    }
                    if self.factors[tap][self.reach][1][tap].re - (nt as f32) < LEAST_GAIN * snrs[tap] {
                        continue;
                    }
                    let filtered = self.filter(
                        decider,
                        outputs,
                        (slots.start + block * nt + t, tap),
                        (&slots, end),
                        &snrs,
                    );
                    let (_, symbol) = self.nearest(filtered * lane(&decider.rotations()[tap], block).conj());
                    let [re, im] = &mut decider.coherent.choices.symbols[t];
                    if (symbol - Complex32::new(re.0[block], im.0[block])).norm_sqr() > 0.01 {
                        (re.0[block], im.0[block], corrections) = (symbol.re, symbol.im, corrections + 1);
                        let size = decider.estimates.get(block, t, tap).norm_sqr().sqrt();
                        decider.estimates.set(block, t, tap, symbol * size);
                    }
                }
            }
            if corrections == before || count == 1 {
                break;
            }
        }
        if corrections > 0 {
            decider.decide(&snrs);
        }
    }

    fn find_factors(&mut self, tap: usize, mmse: &mut Mmse, fft: &mut Fft) {
        let nt = self.modulation.nt();
        self.correlations.reshape(nt, BINS);
        mmse.correlate(tap, fft, self.correlations.starting_at(0));
        self.correlations.slot_mut(0)[tap] += nt as f32;
        self.factors[tap].extend((BINS - self.reach..=BINS + self.reach).rev().map(|lag| {
            let mut factors = Factors::default();
            for (i, &correlation) in self.correlations.slot(lag % BINS).iter().enumerate() {
                factors[0]
                    .iter_mut()
                    .zip(&mmse.covariance[i][..nt])
                    .for_each(|(sum, covariance)| *sum += correlation * covariance);
                factors[1][i] = correlation;
            }
            factors
        }));
    }

    /// The matched filter's output for a tap in one slot, with the decisions for the other slots cancelled.
    fn filter(
        &self,
        decider: &Decider,
        outputs: &Streams,
        (slot, tap): (usize, usize),
        (batch, end): (&Range<usize>, usize),
        snrs: &[f32],
    ) -> Complex32 {
        let (nt, choices, rotations) =
            (self.modulation.nt(), &*decider.coherent.choices, decider.rotations());
        let neighbours = slot.saturating_sub(self.reach)..end.min(slot + self.reach + 1);
        let factors = &self.factors[tap][neighbours.start + self.reach - slot..];
        let within = neighbours.start.max(batch.start) - batch.start;
        let (mut block, mut t, mut sum) = (within / nt, within % nt, Complex32::ZERO);
        for (neighbour, [on_outputs, on_decisions]) in neighbours.zip(factors) {
            let values = outputs.slot(neighbour);
            sum += values.iter().zip(on_outputs).map(|(value, factor)| value * factor).sum::<Complex32>();
            let rotation = |stream: usize| lane(&rotations[stream], block.min(PLANE - 1));
            if batch.contains(&neighbour) {
                let stream = choices.taps[t][block] as usize;
                if neighbour != slot {
                    sum -= on_decisions[stream] * (lane(&choices.symbols[t], block) * rotation(stream));
                }
                (block, t) = if t + 1 == nt { (block + 1, 0) } else { (block, t + 1) };
            } else {
                // A slot of another batch is decided on its own.
                let candidates = values.iter().zip(snrs).enumerate().map(|(stream, (value, snr))| {
                    let (score, symbol) = self.nearest(value * rotation(stream).conj());
                    (score - snr / 2.0, on_decisions[stream] * symbol * rotation(stream))
                });
                sum -= candidates.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default().1;
            }
        }
        sum
    }

    /// The highest `Re(conj(s)·value)`, and the PSK symbol `s` that gives it.
    fn nearest(&self, value: Complex32) -> (f32, Complex32) {
        let (mut best, mut nearest) = (0.0f32, Complex32::ONE);
        for &symbol in &self.symbols[..self.symbols.len() / 2] {
            let score = symbol.re * value.re + symbol.im * value.im;
            if score.abs() > best.abs() {
                (best, nearest) = (score, symbol);
            }
        }
        (best.abs(), nearest * best.signum())
    }
}

fn lane([re, im]: &[Plane; 2], block: usize) -> Complex32 {
    Complex32::new(re.0[block], im.0[block])
}

/// For each slot, a bit for each block whose symbol is in doubt. `turn` is the step from one PSK symbol to the next.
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
