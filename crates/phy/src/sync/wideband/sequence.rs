//! Sequence detection of a body's PSK symbols by the M-algorithm, once its taps have been decided.
//!
//! Where the pulses of several taps overlap and look alike, a few wrong symbols can hide each other. No slot then
//! gains from a change of its own, so feedback never corrects them.
//!
//! Changing the symbols by `e` costs `eᴴ·A·e − 2·Re(eᴴ·r)` in log-likelihood, for the pulses' correlations `A` and
//! the matched filters' residuals `r`. With `A = L·D·Lᴴ` and `z = D⁻¹·L⁻¹·r` that is `Σ D_k·|(Lᴴ·e)_k − z_k|²` but
//! for a constant. Each term holds only its own slot and later ones, so the search runs from the last slot back.

use fearless_simd::Simd;
use num_complex::Complex32;

use super::feedback::LEAD;
use super::mmse::{Matrix, Mmse};
use super::outputs::Outputs;
use super::responses::Responses;
use super::streams::Streams;
use crate::modem::{Modulation, Slot};
use crate::simd::{Backend, ComplexVector, Eight, vectorized};
use padsm_common::math::phasor;

/// The M-algorithm keeps at most `SURVIVORS` sequences, and drops any whose log-likelihood is more than
/// `MARGIN` below the best.
const SURVIVORS: usize = 16;
const MARGIN: f32 = 15.0;
/// Threshold on the correlation of two pulses, relative to a pulse's energy. `A` is cut off after the last lag
/// that exceeds it.
const LEAST_OVERLAP: f32 = 0.01;
/// The diagonal loading that keeps `A` positive definite after that cut, relative to a pulse's energy. All PSK
/// symbols have the same magnitude, so the loading does not change which sequence is best.
const LOADING: f32 = 0.005;

/// The factorisation's vectors have eight lanes on every back end, because its columns are short.
const WIDTH: usize = 8;
type Octet<S> = ComplexVector<S, Eight>;

/// One slot's decision, and its part of the factorisation.
#[derive(Clone, Copy)]
struct SlotState {
    tap: usize,
    decision: Complex32,
    /// The slot's entries of `D` and `z`.
    pivot: f32,
    target: Complex32,
}

/// One symbol in which a sequence differs from the decisions, by `step`. The changes form a linked list, in
/// which `before` is the index of the previous change.
struct Change {
    slot: usize,
    step: Complex32,
    before: Option<usize>,
}

#[derive(Clone, Copy, Default)]
struct Survivor {
    cost: f32,
    /// The index in `changes` of this sequence's newest change before the present slot, and the sequence's
    /// change in the present slot.
    latest: Option<usize>,
    step: Complex32,
}

pub struct SequenceDetector {
    backend: Backend,
    /// `correlations[lag][i][j]` is the output of tap `j`'s matched filter for a symbol that tap `i` sent `lag`
    /// slots earlier.
    correlations: Vec<Matrix>,
    slots: Vec<SlotState>,
    /// The real and the imaginary parts of `L·D`: for each slot, its column from the diagonal down, padded with zeros.
    factor: [Vec<f32>; 2],
    changes: Vec<Change>,
    survivors: Vec<Survivor>,
    branches: Vec<Survivor>,
}

impl SequenceDetector {
    pub fn new(backend: Backend) -> Self {
        let (correlations, slots, factor, changes, survivors, branches) = Default::default();
        Self { backend, correlations, slots, factor, changes, survivors, branches }
    }

    /// Improves the hard `decisions`, which start [`LEAD`] slots before the body. `outputs` must be what `mmse`
    /// gave for the body's `slots` with those decisions as a confident prior. Returns whether any decision
    /// changed.
    pub fn run(
        &mut self,
        modulation: Modulation,
        responses: &Responses,
        mmse: &Mmse,
        (outputs, slots): (&Outputs, usize),
        decisions: &mut Streams,
    ) -> bool {
        let energy = self.correlate(responses, mmse);
        let loading = 1.0 + LOADING * energy;
        self.set_up(loading, &mmse.precision, (outputs, slots), decisions);
        vectorized!(self.backend, simd => self.factorise(simd, loading / 2.0));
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

    /// The distance between two columns in `factor`. It leaves room for a whole vector past the end of each
    /// column.
    fn stride(&self) -> usize {
        self.correlations.len().next_multiple_of(WIDTH) + WIDTH
    }

    /// Fills `factor` with `A`, and each slot's `target` with its residual.
    fn set_up(
        &mut self,
        loading: f32,
        precision: &Matrix,
        (outputs, slots): (&Outputs, usize),
        decisions: &Streams,
    ) {
        self.slots.clear();
        self.slots.extend((0..slots).map(|k| {
            let streams = decisions.slot(LEAD + k).iter().copied().enumerate();
            let (tap, decision) =
                streams.max_by_key(|(_, value)| value.norm_sqr().to_bits()).unwrap_or_default();
            SlotState {
                tap,
                decision,
                pivot: 0.0,
                target: outputs.get(k, tap) - (precision[tap][tap] + loading) * decision,
            }
        }));
        let (stride, [re, im]) = (self.stride(), &mut self.factor);
        for part in [&mut *re, &mut *im] {
            part.clear();
            part.resize(slots * stride, 0.0);
        }
        for (k, (re, im)) in re.chunks_exact_mut(stride).zip(im.chunks_exact_mut(stride)).enumerate() {
            let (tap, column) = (self.slots[k].tap, re.iter_mut().zip(im));
            for (((re, im), matrix), later) in column.zip(&self.correlations).zip(&self.slots[k..]) {
                Complex32 { re: *re, im: *im } = matrix[tap][later.tap];
            }
            re[0] += loading;
        }
    }

    /// Turns `A` into `L·D` and the residuals into `z`, by a banded Cholesky factorisation. Each column, once it is
    /// final, is taken out of the columns after it.
    #[inline(always)]
    fn factorise<S: Simd>(&mut self, simd: S, least_pivot: f32) {
        let (width, stride, [re, im]) = (self.correlations.len(), self.stride(), &mut self.factor);
        for k in 0..self.slots.len() {
            let ((re, later_re), (im, later_im)) =
                (re[k * stride..].split_at_mut(stride), im[k * stride..].split_at_mut(stride));
            let (pivot, column) = (re[0].max(least_pivot), [&*re, &*im]);
            let (target, scale) = (self.slots[k].target / pivot, -pivot.recip());
            (self.slots[k].pivot, self.slots[k].target) = (pivot, target);
            let columns = later_re.chunks_exact_mut(stride).zip(later_im.chunks_exact_mut(stride));
            for ((lag, (later_re, later_im)), slot) in (1..width).zip(columns).zip(&mut self.slots[k + 1..]) {
                let (entry, mut later) = (Complex32::new(re[lag], im[lag]), [later_re, later_im]);
                slot.target -= entry * target;
                let factor = Octet::splat(simd, entry.conj() * scale);
                for at in (0..width - lag).step_by(WIDTH) {
                    let updated = Octet::load(simd, &later, at)
                        .add_product(factor, Octet::load(simd, &column, lag + at));
                    updated.store(&mut later, at);
                }
            }
        }
    }

    /// Runs the M-algorithm. Returns the index of the best sequence's newest change, or `None` if the decisions
    /// are best as they are.
    fn search(&mut self, psk: usize) -> Option<usize> {
        let (width, stride, mut turns) =
            (self.correlations.len(), self.stride(), [Complex32::ZERO; Slot::PHASES]);
        (1..psk).for_each(|index| turns[index] = phasor(index as f64 / psk as f64) - 1.0);
        self.changes.clear();
        self.survivors.clear();
        self.survivors.push(Survivor::default());
        for k in (0..self.slots.len()).rev() {
            let (SlotState { decision, pivot, target, .. }, mut best) = (self.slots[k], f32::INFINITY);
            let [re, im] = self.factor.each_ref().map(|part| &part[k * stride..][..width]);
            let mut states = [Complex32::ZERO; SURVIVORS];
            self.branches.clear();
            for (rank, survivor) in self.survivors.iter().enumerate() {
                let near = self.history(survivor.latest).take_while(|change| change.slot - k < width);
                states[rank] = near
                    .map(|change| Complex32::new(re[change.slot - k], -im[change.slot - k]) * change.step)
                    .sum::<Complex32>()
                    / pivot;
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

    /// Iterates over a sequence's changes, starting from its newest.
    fn history(&self, latest: Option<usize>) -> impl Iterator<Item = &Change> {
        let change = |index: Option<usize>| index.map(|index| &self.changes[index]);
        std::iter::successors(change(latest), move |latest| change(latest.before))
    }
}
