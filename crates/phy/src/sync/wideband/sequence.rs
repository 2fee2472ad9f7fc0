//! Sequence detection of a body's PSK symbols by the M-algorithm, once its taps have been decided.
//!
//! Where the pulses of several taps overlap and look alike, a few wrong symbols can hide each other. No slot then
//! gains from a change of its own, so feedback never corrects them.
//!
//! Changing the symbols by `e` costs `eᴴ·A·e − 2·Re(eᴴ·r)` in log-likelihood, for the pulses' correlations `A` and
//! the matched filters' residuals `r`. With `A = L·D·Lᴴ` and `z = D⁻¹·L⁻¹·r` that is `Σ D_k·|(Lᴴ·e)_k − z_k|²` but
//! for a constant. Each term holds only its own slot and later ones, so the search runs from the last slot back.

use num_complex::Complex32;

use super::feedback::LEAD;
use super::mmse::{Matrix, Mmse};
use super::responses::{LONGEST, Responses};
use super::streams::Streams;
use crate::modem::{Modulation, Slot};
use padsm_common::math::phasor;

/// The most survivors, and the most log-likelihood by which one may trail the best.
const SURVIVORS: usize = 16;
const MARGIN: f32 = 25.0;
/// The correlation of two pulses, over a pulse's energy, under which they are taken not to overlap.
const LEAST_OVERLAP: f32 = 0.01;
/// The diagonal loading that keeps `A` positive definite without such small correlations, over a pulse's energy. All symbols have
/// one magnitude, so it changes no sequence's cost.
const LOADING: f32 = 0.005;

/// What is known of one slot.
#[derive(Clone, Copy)]
struct Row {
    tap: usize,
    decision: Complex32,
    /// The slot's entries of `D` and `z`.
    pivot: f32,
    target: Complex32,
}

/// A symbol that differs from its decision by `step`, after the change with the index `before`.
struct Change {
    slot: usize,
    step: Complex32,
    before: Option<usize>,
}

#[derive(Clone, Copy, Default)]
struct Survivor {
    cost: f32,
    /// The index of its latest change before the present slot, and its step in that slot.
    latest: Option<usize>,
    step: Complex32,
}

#[derive(Default)]
pub struct SequenceDetector {
    /// By lag from 0: what a symbol on the first tap gives the second tap's matched filter.
    correlations: Vec<Matrix>,
    slots: Vec<Row>,
    /// For each slot, its row of `L` from the diagonal to the left, as far as the correlations reach.
    factor: Vec<Complex32>,
    changes: Vec<Change>,
    survivors: Vec<Survivor>,
    branches: Vec<Survivor>,
}

impl SequenceDetector {
    /// Improves the `decisions`, which start [`LEAD`] slots before the body. With them as a sure prior, `mmse` gave the
    /// `outputs` for the body's `slots`. Says whether any decision changed.
    pub fn run(
        &mut self,
        modulation: Modulation,
        responses: &Responses,
        mmse: &Mmse,
        (outputs, slots): (&Streams, usize),
        decisions: &mut Streams,
    ) -> bool {
        let energy = self.correlate(responses, mmse);
        self.factorise(1.0 + LOADING * energy, &mmse.precision, (outputs, slots), decisions);
        let latest = self.search(modulation.psk());
        self.history(latest).for_each(|change| {
            decisions.slot_mut(LEAD + change.slot)[self.slots[change.slot].tap] += change.step
        });
        latest.is_some()
    }

    /// Fills in `correlations`, and gives the mean energy of a pulse.
    fn correlate(&mut self, responses: &Responses, mmse: &Mmse) -> f32 {
        let nt = responses.nt;
        self.correlations.clear();
        self.correlations.resize(responses.slots(), Matrix::default());
        for (lag, matrix) in self.correlations.iter_mut().enumerate() {
            (0..nt * nt)
                .for_each(|n| matrix[n / nt][n % nt] = mmse.correlation(responses, n / nt, n % nt, lag));
        }
        let energy = (0..nt).map(|j| self.correlations[0][j][j].re).sum::<f32>() / nt as f32;
        let least = LEAST_OVERLAP * energy;
        let overlaps =
            |matrix: &Matrix| matrix.as_flattened().iter().any(|value| value.norm_sqr() > least * least);
        self.correlations.truncate(1 + self.correlations.iter().rposition(overlaps).unwrap_or(0));
        energy
    }

    /// Finds `L`, `D` and `z`, row by row.
    fn factorise(
        &mut self,
        loading: f32,
        precision: &Matrix,
        (outputs, slots): (&Streams, usize),
        decisions: &Streams,
    ) {
        let width = self.correlations.len();
        self.slots.clear();
        self.factor.clear();
        for k in 0..slots {
            let streams = decisions.slot(LEAD + k).iter().copied().enumerate();
            let (tap, decision) =
                streams.max_by_key(|(_, value)| value.norm_sqr().to_bits()).unwrap_or_default();
            let mut residual = outputs.slot(k)[tap] - (precision[tap][tap] + loading) * decision;
            let mut pivot = self.correlations[0][tap][tap].re + loading;
            // The row of `L`, and that of `L·D`.
            let [mut row, mut scaled] = [[Complex32::ZERO; LONGEST]; 2];
            for lag in (1..width.min(k + 1)).rev() {
                let (other, its_row) = (&self.slots[k - lag], &self.factor[(k - lag) * width..][1..]);
                let known: Complex32 =
                    scaled[lag + 1..width].iter().zip(its_row).map(|(a, b)| a * b.conj()).sum();
                scaled[lag] = self.correlations[lag][other.tap][tap] - known;
                row[lag] = scaled[lag] / other.pivot;
                pivot -= (scaled[lag] * row[lag].conj()).re;
                residual -= scaled[lag] * other.target;
            }
            let pivot = pivot.max(loading / 2.0);
            self.slots.push(Row { tap, decision, pivot, target: residual / pivot });
            self.factor.extend_from_slice(&row[..width]);
        }
    }

    /// Gives the latest change of the best sequence.
    fn search(&mut self, psk: usize) -> Option<usize> {
        let (width, mut turns) = (self.correlations.len(), [Complex32::ZERO; Slot::PHASES]);
        (1..psk).for_each(|index| turns[index] = phasor(index as f64 / psk as f64) - 1.0);
        self.changes.clear();
        self.survivors.clear();
        self.survivors.push(Survivor::default());
        for k in (0..self.slots.len()).rev() {
            let (Row { decision, pivot, target, .. }, mut best) = (self.slots[k], f32::INFINITY);
            let mut states = [Complex32::ZERO; SURVIVORS];
            self.branches.clear();
            for (rank, survivor) in self.survivors.iter().enumerate() {
                let near = self.history(survivor.latest).take_while(|change| change.slot - k < width);
                states[rank] = near
                    .map(|change| self.factor[change.slot * width + change.slot - k].conj() * change.step)
                    .sum();
                // A survivor that has merged with a better one cannot overtake it.
                if states[..rank].contains(&states[rank]) {
                    continue;
                }
                for step in turns[..psk].iter().map(|turn| turn * decision) {
                    let cost = survivor.cost + pivot * (step + states[rank] - target).norm_sqr();
                    if cost < best + MARGIN {
                        best = best.min(cost);
                        self.branches.push(Survivor { cost, step, ..*survivor });
                    }
                }
            }
            self.branches.retain(|branch| branch.cost <= best + MARGIN);
            self.branches.sort_unstable_by(|a, b| a.cost.total_cmp(&b.cost));
            self.branches.truncate(SURVIVORS);
            for branch in &mut self.branches {
                branch.cost -= best;
                if branch.step != Complex32::ZERO {
                    let before = branch.latest.replace(self.changes.len());
                    self.changes.push(Change { slot: k, step: branch.step, before });
                }
            }
            std::mem::swap(&mut self.survivors, &mut self.branches);
        }
        self.survivors.first()?.latest
    }

    /// A sequence's changes, from its latest.
    fn history(&self, latest: Option<usize>) -> impl Iterator<Item = &Change> {
        let change = |index: Option<usize>| index.map(|index| &self.changes[index]);
        std::iter::successors(change(latest), move |latest| change(latest.before))
    }
}
