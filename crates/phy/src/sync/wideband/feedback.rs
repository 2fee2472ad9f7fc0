//! Turns decisions back into streams: hard decisions for the channel tracker and the pair search, and soft
//! decisions as the next pass's prior, by expectation propagation.

use std::ops::Range;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::decider::{Decider, Rotations};
use super::fft::{BINS, Fft, Spectrum};
use super::fixed::FixedSpectrum;
use super::mmse::{Matrix, diagonal, inverse};
use super::outputs::{Outputs, Packed, UNPACKED_ONE, unpack};
use super::streams::{Columns, Streams, new_columns, padded};
use crate::frame::wideband::Training;
use crate::modem::{Batch, MAX_NT, Modulation};
use crate::simd::{Backend, Lanes, MOST_GROUPS, PLANE, Plane, groups, load, vectorized};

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
    /// The means' spectra in one segment, in fixed point and as floats.
    fixed: Box<[FixedSpectrum; MAX_NT]>,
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
            fixed: Box::default(),
            spectra: Box::default(),
        }
    }

    /// Starts a body of `blocks` blocks, and fills the lead with the known training. The first batch of
    /// `outputs` must have been decided, because the training takes that batch's rotations.
    pub fn start(&mut self, modulation: Modulation, blocks: usize, decider: &mut Decider, outputs: &Outputs) {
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
        outputs: &Outputs,
        batches: Range<usize>,
        snrs: &[f32; MAX_NT],
    ) {
        for index in batches {
            decider.read(outputs, index, self.count(index));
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
        outputs: &Outputs,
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
        let (prior, mut factors) = divided.unwrap_or((posterior, [diagonal(1.0), diagonal(0.0)]));
        for row in &mut factors[1] {
            row.iter_mut().zip(outputs.units).for_each(|(factor, unit)| *factor *= unit / UNPACKED_ONE);
        }
        for index in 0..self.blocks.div_ceil(PLANE) {
            decider.read(outputs, index, self.count(index));
            let (soft, packed) = (&self.soft[index * nt * padded(nt)..], &*decider.packed);
            vectorized!(self.backend, simd => match nt {
                4 => combine(simd, 4, &factors, (soft, packed), &mut self.columns),
                _ => combine(simd, nt, &factors, (soft, packed), &mut self.columns),
            });
            self.write(index);
        }
        prior
    }

    /// Computes the soft decisions into `soft`. Returns the streams' posterior covariance, averaged over the
    /// body.
    fn decide_softly(&mut self, decider: &mut Decider, outputs: &Outputs, trust: f32) -> Matrix {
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
    pub fn fixed_spectra(&mut self, fft: &mut Fft, first: i64, guard: usize) -> &[FixedSpectrum] {
        let (slot, live) = ((LEAD as i64 + first) as usize, guard..BINS - guard);
        self.means.transform(self.backend, fft, slot, live, &mut self.fixed[..]);
        &self.fixed[..self.modulation.nt()]
    }

    /// Like [`fixed_spectra`](Self::fixed_spectra), as floats.
    pub fn spectra(&mut self, fft: &mut Fft, first: i64, guard: usize) -> &[Spectrum] {
        let nt = self.fixed_spectra(fft, first, guard).len();
        vectorized!(self.backend, simd => for (fixed, floats) in self.fixed[..nt].iter().zip(&mut *self.spectra) {
            fixed.write_floats(simd, floats);
        });
        &self.spectra[..nt]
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

/// For each slot of a batch, computes `output = matrices[0]·soft + matrices[1]·packed`, where each vector has one element
/// per stream.
#[inline(always)]
fn combine<S: Simd>(
    simd: S,
    nt: usize,
    matrices: &[Matrix; 2],
    (soft, packed): (&[[Plane; 2]], &Packed),
    output: &mut Columns,
) {
    for first in (0..nt).map(|t| t * padded(nt)) {
        let (soft, packed, output) =
            (&soft[first..][..nt], &packed[first..][..nt], &mut output[first..][..nt]);
        for at in groups(simd, PLANE) {
            let mut sums = [Lanes::splat(simd, Complex32::ZERO); MAX_NT];
            for j in 0..nt {
                let (mean, estimate) =
                    (Lanes::load(simd, &soft[j], at), unpack(load(simd, &packed[j].0, at)));
                for i in 0..nt {
                    sums[i] = sums[i]
                        .add_product(Lanes::splat(simd, matrices[0][i][j]), mean)
                        .add_product(Lanes::splat(simd, matrices[1][i][j]), estimate);
                }
            }
            for i in 0..nt {
                sums[i].store(&mut output[i], at);
            }
        }
    }
}
