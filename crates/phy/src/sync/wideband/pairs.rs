//! A local search for PSK symbols that are wrong in pairs, once a body's taps have been decided.
//!
//! Where the pulses of two taps overlap and look alike, two wrong symbols can hide each other. Neither slot then gains
//! from a change of its own, so feedback never corrects them.
//!
//! Let `z` be a slot's matched-filter output with all other decisions cancelled. The symbol `s` then has the
//! log-likelihood `2·Re(conj(s)·z)`, and a change of that symbol moves its neighbours' `z` by the pulses' correlations.
//! The search tries every other symbol in each slot, together with the best symbol that then follows for one neighbour.

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::feedback::LEAD;
use super::fft::Fft;
use super::mmse::{Matrix, Mmse};
use super::outputs::Outputs;
use super::responses::LONGEST;
use super::streams::Streams;
use crate::modem::psk::{nearest, score};
use crate::modem::{Modulation, Slot};
use crate::simd::{Backend, Lanes, PLANE, Plane, groups, vectorized};

/// Thresholds on the correlation coefficient of two pulses. The correlations are cut off after the last lag that exceeds
/// the first. Pairs are searched for at the lags that exceed the second.
const LEAST_OVERLAP: f32 = 0.01;
const LEAST_PAIRED: f32 = 0.3;
/// The most changes for each run of [`PLANE`] slots. The limit bounds the time for a body of noise.
const MOST_CHANGES: usize = 4;
/// A change must gain this much in `Re(conj(s)·z)`, so that rounding errors cannot undo it.
const LEAST_GAIN: f32 = 1e-3;

pub struct PairSearch {
    backend: Backend,
    modulation: Modulation,
    /// `correlations[lag][i][j]` is the output of tap `j`'s matched filter for a symbol that tap `i` sent `lag`
    /// slots earlier.
    correlations: Vec<Matrix>,
    scratch: Outputs,
    /// The lags at which pairs are searched for. Lag 1 is always one, so that single wrong symbols are found too.
    lags: Vec<usize>,
    /// The first slot of each run of [`PLANE`] slots that has still to be searched.
    pending: Vec<usize>,
    /// For each slot of the body: the tap, and the real and the imaginary parts of the decision and of `z`. The parts
    /// are padded with zeros.
    taps: Vec<u8>,
    decisions: [Vec<f32>; 2],
    outputs: [Vec<f32>; 2],
}

impl PairSearch {
    pub fn new(backend: Backend) -> Self {
        let (modulation, correlations, scratch, lags, pending, taps, decisions, outputs) = Default::default();
        Self { backend, modulation, correlations, scratch, lags, pending, taps, decisions, outputs }
    }

    /// Improves the hard `decisions`, which start [`LEAD`] slots before a body of `slots` slots. `outputs` must be what
    /// `mmse` gave with those decisions as a confident prior. Returns whether any decision changed.
    pub fn run(
        &mut self,
        (modulation, slots): (Modulation, usize),
        (mmse, fft): (&Mmse, &mut Fft),
        decisions: &mut Streams,
        outputs: &Outputs,
    ) -> bool {
        self.modulation = modulation;
        self.correlate(mmse, fft);
        self.taps.resize(slots, 0);
        for part in self.decisions.iter_mut().chain(&mut self.outputs) {
            part.resize(slots + self.correlations.len() + PLANE, 0.0);
            part[slots..].fill(0.0);
        }
        for k in 0..slots {
            // Only one stream is not zero. These sums find it without a branch.
            let (mut tap, mut decision) = (0, Complex32::ZERO);
            for (stream, value) in decisions.slot(LEAD + k).iter().enumerate() {
                (tap, decision) = (tap.max(stream * usize::from(value.l1_norm() > 0.0)), decision + value);
            }
            self.taps[k] = tap as u8;
            set(&mut self.decisions, k, decision);
            set(&mut self.outputs, k, outputs.get(k, tap));
        }
        self.pending.clear();
        self.pending.extend((0..slots).step_by(PLANE).rev());
        let (most, mut changes) = (MOST_CHANGES * self.pending.len(), 0);
        while let Some(first) = self.pending.pop().filter(|_| changes < most) {
            // Any change near an error may gain, but only the best one is likely to be right. So look on both sides.
            let around = |k: usize| k.saturating_sub(PLANE / 2);
            if let Some((k, lag)) = self.search(first).and_then(|(k, _)| self.search(around(k)))
                && self.improve(k, lag)
            {
                self.pending.extend([first, around(k)]);
                changes += 1;
            }
        }
        for (k, &tap) in self.taps.iter().enumerate().filter(|_| changes > 0) {
            decisions.slot_mut(LEAD + k)[usize::from(tap)] = get(&self.decisions, k);
        }
        changes > 0
    }

    fn correlate(&mut self, mmse: &Mmse, fft: &mut Fft) {
        let nt = self.modulation.nt();
        self.correlations.resize(LONGEST, Matrix::default());
        for to in 0..nt {
            mmse.correlate(to, fft, &mut self.scratch);
            for (lag, matrix) in self.correlations.iter_mut().enumerate() {
                (0..nt).for_each(|from| matrix[from][to] = self.scratch.get(lag, from));
            }
        }
        let last = (0..self.correlations.len()).rfind(|&lag| self.overlaps(lag, LEAST_OVERLAP));
        self.correlations.truncate(2.max(1 + last.unwrap_or(0)));
        let mut lags = std::mem::take(&mut self.lags);
        lags.clear();
        lags.extend((1..self.correlations.len()).filter(|&lag| lag == 1 || self.overlaps(lag, LEAST_PAIRED)));
        self.lags = lags;
    }

    /// Whether any two taps' correlation coefficient at this lag exceeds `least`.
    fn overlaps(&self, lag: usize, least: f32) -> bool {
        let (nt, energy) = (self.modulation.nt(), |tap: usize| self.correlations[0][tap][tap].re);
        let mut pairs = (0..nt * nt).map(|n| (n / nt, n % nt));
        pairs.any(|(i, j)| self.correlations[lag][i][j].norm_sqr() > least * least * energy(i) * energy(j))
    }

    /// The slot and the lag of the change that gains most in the [`PLANE`] slots from `first` on, if any gains.
    fn search(&self, first: usize) -> Option<(usize, usize)> {
        let (mut most, mut best) = (LEAST_GAIN, None);
        for &lag in &self.lags {
            let gains = self.gains(first, lag).0;
            if gains.iter().fold(false, |any, &gain| any | (gain > most)) {
                for (k, gain) in (first..self.taps.len()).zip(gains) {
                    if gain > most {
                        (most, best) = (gain, Some((k, lag)));
                    }
                }
            }
        }
        best
    }

    /// For each of the [`PLANE`] slots from `first` on, the gain of the best change to its symbol, alone or with the symbol
    /// `lag` slots later.
    fn gains(&self, first: usize, lag: usize) -> Plane {
        vectorized!(self.backend, simd => match self.modulation.psk_bits() {
            1 => self.gains_with::<_, 1>(simd, first, lag),
            2 => self.gains_with::<_, 2>(simd, first, lag),
            3 => self.gains_with::<_, 3>(simd, first, lag),
            _ => self.gains_with::<_, 4>(simd, first, lag),
        })
    }

    #[inline(always)]
    fn gains_with<S: Simd, const BITS: u32>(&self, simd: S, first: usize, lag: usize) -> Plane {
        let (mut correlations, mut gains) = ([[0.0; PLANE]; 2], Plane::default());
        let pairs = self.taps[first..].iter().zip(self.taps.get(first + lag..).unwrap_or_default());
        for (index, (&earlier, &later)) in pairs.take(PLANE).enumerate() {
            set(&mut correlations, index, self.correlations[lag][usize::from(earlier)][usize::from(later)]);
        }
        for at in groups(simd, PLANE) {
            // All values are relative to the present decisions.
            let (earlier, later) = (
                Lanes::load(simd, &self.decisions, first + at),
                Lanes::load(simd, &self.decisions, first + at + lag),
            );
            let own = earlier.inner(Lanes::load(simd, &self.outputs, first + at));
            let coupling = later.inner(earlier).times(Lanes::load(simd, &correlations, at));
            let uncancelled = later.inner(Lanes::load(simd, &self.outputs, first + at + lag)).add(coupling);
            let mut best = S::f32s::splat(simd, f32::NEG_INFINITY);
            for step in 1..1 << BITS {
                let turn = Lanes::splat(simd, Slot::new(0, step * (Slot::PHASES >> BITS)).symbol());
                let other = uncancelled.sub(coupling.times(turn));
                best = best.max(turn.inner(own).re + (score::<S, BITS>(other) - other.re));
            }
            (best - own.re).store_slice(&mut gains.0[at..at + S::f32s::LEN]);
        }
        gains
    }

    /// Makes the best change to the symbol in slot `k` and to the symbol `lag` slots later. Returns false if none gains.
    fn improve(&mut self, k: usize, lag: usize) -> bool {
        let (decision, later) = (get(&self.decisions, k), get(&self.decisions, k + lag));
        let correlation = self.taps.get(k + lag).map_or(Complex32::ZERO, |&tap| {
            self.correlations[lag][usize::from(self.taps[k])][usize::from(tap)]
        });
        let (mut best, mut changes) = (LEAST_GAIN, None);
        for phase in (0..Slot::PHASES).step_by(Slot::PHASES / self.modulation.psk()).skip(1) {
            let change = decision * (Slot::new(0, phase).symbol() - 1.0);
            let output = get(&self.outputs, k + lag) - correlation * change;
            let other =
                later * (Slot::new(0, nearest(self.modulation, later.conj() * output)).symbol() - 1.0);
            let gain = (change.conj() * get(&self.outputs, k) + other.conj() * output).re;
            if gain > best {
                (best, changes) = (gain, Some([(k, change), (k + lag, other)]));
            }
        }
        changes.into_iter().flatten().for_each(|(slot, change)| self.change(slot, change));
        changes.is_some()
    }

    /// Adds `change` to the decision in slot `k`, and cancels it in the neighbours' outputs.
    fn change(&mut self, k: usize, change: Complex32) {
        let Some(tap) = self.taps.get(k).map(|&tap| usize::from(tap)) else { return };
        let decision = get(&self.decisions, k) + change;
        set(&mut self.decisions, k, decision);
        let reach = self.correlations.len();
        for other in (k + 1).saturating_sub(reach)..self.taps.len().min(k + reach) {
            let other_tap = usize::from(self.taps[other]);
            let correlation = match other.cmp(&k) {
                std::cmp::Ordering::Less => self.correlations[k - other][other_tap][tap].conj(),
                std::cmp::Ordering::Equal => continue,
                std::cmp::Ordering::Greater => self.correlations[other - k][tap][other_tap],
            };
            let output = get(&self.outputs, other) - correlation * change;
            set(&mut self.outputs, other, output);
        }
    }
}

#[inline(always)]
fn get([re, im]: &[Vec<f32>; 2], index: usize) -> Complex32 {
    Complex32::new(re[index], im[index])
}

#[inline(always)]
fn set([re, im]: &mut [impl AsMut<[f32]>; 2], index: usize, value: Complex32) {
    (re.as_mut()[index], im.as_mut()[index]) = (value.re, value.im);
}
