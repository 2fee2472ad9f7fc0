//! Turns decisions back into streams: hard decisions for the channel tracker and the sequence detector, and soft
//! decisions as the next pass's prior, by expectation propagation.

use std::ops::Range;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::decider::{Decider, Rotations};
use super::fft::{BINS, Fft, Spectrum};
use super::mmse::{Matrix, diagonal, inverse};
use super::streams::{Columns, Streams, new_columns, padded};
use crate::frame::wideband::Training;
use crate::modem::{Batch, MAX_NT, Modulation};
use crate::simd::{Backend, Lanes, MOST_GROUPS, PLANE, Plane, groups, vectorized};

/// [`Feedback::means`] starts with this many slots of the training, because the body's first segment overlaps
/// them. It is therefore the largest overlap.
pub const LEAD: usize = 96;
/// The floor on the variance of a stream's prior, because some decisions are wrong however confident they are.
const LEAST_VARIANCE: f32 = 1e-3;

pub struct Feedback {
    backend: Backend,
    modulation: Modulation,
    blocks: usize,
    /// The prior mean of each stream in each slot, including its tap's phase rotation. It starts [`LEAD`] slots
    /// before the body.
    pub means: Streams,
    /// The soft decisions of every batch, laid out as in [`Columns`].
    soft: Vec<[Plane; 2]>,
    batch: Batch,
    columns: Box<Columns>,
    /// The means' spectra in one segment.
    spectra: Box<[Spectrum; MAX_NT]>,
}

impl Feedback {
    pub fn new(backend: Backend) -> Self {
        Self {
            backend,
            modulation: Modulation::default(),
            blocks: 0,
            means: Streams::default(),
            soft: Vec::new(),
            batch: Batch::new(MAX_NT, MAX_NT),
            columns: new_columns(),
            spectra: Box::default(),
        }
    }

    /// Starts a body of `blocks` blocks, and fills the lead with the known training. The first batch of
    /// `outputs` must have been decided, because the training takes that batch's rotations.
    pub fn start(&mut self, modulation: Modulation, blocks: usize, decider: &mut Decider, outputs: &Streams) {
        let (nt, end) = (modulation.nt(), LEAD + blocks * modulation.nt());
        (self.modulation, self.blocks) = (modulation, blocks);
        self.batch.reshape(nt, nt);
        self.means.reshape(nt, end + BINS);
        self.means.clear(0..LEAD);
        self.means.clear(end..end + BINS);
        decider.read(outputs, 0, self.count(0));
        // The last training is always longer than the lead.
        let training = Training::all(nt).last().into_iter().flat_map(|training| training.slots(nt));
        for (k, slot) in (0..LEAD).rev().zip(training.rev()) {
            let [re, im] = &decider.rotations()[slot.member()];
            self.means.slot_mut(k)[slot.member()] = slot.symbol() * Complex32::new(re.0[0], im.0[0]);
        }
    }

    /// The number of blocks in batch number `index`.
    fn count(&self, index: usize) -> usize {
        PLANE.min(self.blocks - index * PLANE)
    }

    /// Sets the means of these `batches` to the hard decisions on the equaliser's `outputs`.
    pub fn take_hard(
        &mut self,
        decider: &mut Decider,
        outputs: &Streams,
        batches: Range<usize>,
        snrs: &[f32; MAX_NT],
    ) {
        for index in batches {
            decider.read(outputs, index, self.count(index));
            decider.derotate();
            decider.decide(snrs);
            rotate(self.backend, &decider.decisions, decider.rotations(), &mut self.columns[..]);
            self.write(index);
        }
    }

    /// Sets the means from soft decisions on all the equaliser's `outputs`, with the log-likelihoods scaled by
    /// `trust`. Returns the precision matrix of that prior.
    ///
    /// If the outputs' `precision` is given, their own information is divided out of the soft decisions, so
    /// that the prior is extrinsic. `excess` is the ratio of the outputs' real noise to the noise that
    /// `precision` assumes.
    pub fn take_soft(
        &mut self,
        decider: &mut Decider,
        outputs: &Streams,
        trust: f32,
        precision: Option<&Matrix>,
        excess: f32,
    ) -> Matrix {
        let nt = self.modulation.nt();
        let mut covariance = self.decide_softly(decider, outputs, trust / excess);
        (0..nt).for_each(|j| covariance[j][j] += LEAST_VARIANCE);
        let posterior = inverse(&covariance, nt).unwrap_or(diagonal(nt as f32));
        // Divide out as large a fraction of the equaliser's information as leaves the prior positive definite.
        let divided = [1.0, 0.5, 0.25].into_iter().find_map(|share| {
            let (precision, share) = (precision?, share / excess);
            let prior: Matrix =
                std::array::from_fn(|i| std::array::from_fn(|j| posterior[i][j] - share * precision[i][j]));
            let mut margin = prior;
            (0..nt).for_each(|j| margin[j][j] -= nt as f32);
            let variance = inverse(&margin, nt).and(inverse(&prior, nt))?;
            let on_mean = std::array::from_fn(|i| {
                std::array::from_fn(|j| (0..nt).map(|k| variance[i][k] * posterior[k][j]).sum())
            });
            Some((prior, [on_mean, variance.map(|row| row.map(|value| -share * value))]))
        });
        let (prior, factors) = divided.unwrap_or((posterior, [diagonal(1.0), diagonal(0.0)]));
        for index in 0..self.blocks.div_ceil(PLANE) {
            decider.read(outputs, index, self.count(index));
            let inputs = [&self.soft[index * nt * padded(nt)..], &decider.outputs[..]];
            vectorized!(self.backend, simd => combine(simd, nt, &factors, inputs, &mut self.columns));
            self.write(index);
        }
        prior
    }

    /// Computes the soft decisions into `soft`. Returns the streams' posterior covariance, averaged over the
    /// body.
    fn decide_softly(&mut self, decider: &mut Decider, outputs: &Streams, trust: f32) -> Matrix {
        let (nt, batches, mut covariance) =
            (self.modulation.nt(), self.blocks.div_ceil(PLANE), Matrix::default());
        let size = nt * padded(nt);
        self.soft.resize(self.soft.len().max(batches * size), Default::default());
        for index in 0..batches {
            let count = self.count(index);
            decider.read(outputs, index, count);
            decider.derotate();
            let powers =
                decider.coherent.expect(self.modulation, &decider.estimates, trust, count, &mut self.batch);
            (0..nt).for_each(|j| covariance[j][j] += powers[j]);
            let soft = &mut self.soft[index * size..][..size];
            rotate(self.backend, &self.batch, decider.rotations(), soft);
            if count < PLANE {
                soft.as_flattened_mut().iter_mut().for_each(|plane| plane.0[count..].fill(0.0));
            }
        }
        for i in 0..nt {
            for j in 0..=i {
                let slots = self.soft[..batches * size].chunks_exact(padded(nt));
                let known = vectorized!(self.backend, simd => {
                    let mut sums = [Lanes::splat(simd, Complex32::ZERO); MOST_GROUPS];
                    for slot in slots {
                        for (sum, at) in sums.iter_mut().zip(groups(simd, PLANE)) {
                            *sum = sum.add_inner(Lanes::load(simd, &slot[j], at), Lanes::load(simd, &slot[i], at));
                        }
                    }
                    let mut total = Complex32::ZERO;
                    for sum in sums {
                        total += sum.total();
                    }
                    total
                });
                covariance[i][j] = (covariance[i][j] - known) / (self.blocks * nt) as f32;
                covariance[j][i] = covariance[i][j].conj();
            }
        }
        covariance
    }

    /// Stores `columns` as the means of the batch with this index.
    fn write(&mut self, index: usize) {
        let (first, count) = (LEAD + index * PLANE * self.modulation.nt(), self.count(index));
        vectorized!(self.backend, simd => self.means.write(simd, first, count, &self.columns[..]));
    }

    /// Returns the spectra of the means in the segment that starts at body slot `first`, with `guard` slots at
    /// each end set to zero.
    pub fn spectra(&mut self, fft: &mut Fft, first: i64, guard: usize) -> &[Spectrum] {
        self.means.transform(
            self.backend,
            fft,
            (LEAD as i64 + first) as usize,
            guard..BINS - guard,
            &mut self.spectra[..],
        );
        &self.spectra[..self.modulation.nt()]
    }
}

/// Multiplies each tap's values in `batch` by that tap's rotation, and stores them in `columns` in the layout
/// of [`Columns`].
fn rotate(backend: Backend, batch: &Batch, rotations: &Rotations, columns: &mut [[Plane; 2]]) {
    let nt = batch.nr();
    vectorized!(backend, simd => for (values, columns) in batch.slots(nt).chunks_exact(nt).zip(columns.chunks_exact_mut(padded(nt))) {
        for ((values, column), rotation) in values.iter().zip(columns).zip(rotations) {
            for at in groups(simd, PLANE) {
                Lanes::load(simd, values, at).times(Lanes::load(simd, rotation, at)).store(column, at);
            }
        }
    });
}

/// For each slot of a batch, computes `output = matrices[0]·inputs[0] + matrices[1]·inputs[1]`, where each
/// vector has one element per stream.
#[inline(always)]
#[expect(clippy::needless_range_loop, reason = "the index also gives the lanes")]
fn combine<S: Simd>(
    simd: S,
    nt: usize,
    matrices: &[Matrix; 2],
    inputs: [&[[Plane; 2]]; 2],
    output: &mut Columns,
) {
    for first in (0..nt).map(|t| t * padded(nt)) {
        for i in 0..nt {
            let mut sums = [Lanes::splat(simd, Complex32::ZERO); MOST_GROUPS];
            for (matrix, input) in matrices.iter().zip(inputs) {
                for (&factor, input) in matrix[i].iter().zip(&input[first..first + nt]) {
                    for group in 0..PLANE / S::f32s::LEN {
                        sums[group] = sums[group].add_product(
                            Lanes::splat(simd, factor),
                            Lanes::load(simd, input, group * S::f32s::LEN),
                        );
                    }
                }
            }
            for group in 0..PLANE / S::f32s::LEN {
                sums[group].store(&mut output[first + i], group * S::f32s::LEN);
            }
        }
    }
}
