//! The linear MMSE estimate of the streams in one segment, bin by bin, with its prior taken out again.
//!
//! With the responses `H` and the segment `Y` over the noise's amplitude, and a prior of precision `Π`, each
//! bin has the covariance `Σ = (HᴴH + Π)⁻¹`, and `Σ̄` is their mean. The output `η = Σ̄⁻¹·Σ·(HᴴY + Π·M) − Π·M`, for a
//! prior mean `M`, is in each slot `Λ·x` plus noise of covariance `Λ = Σ̄⁻¹ − Π`: what a matched filter
//! would give on a flat channel. So a symbol `s` on tap `j` has the log-likelihood `2·Re(conj(s)·η_j) − Λ_jj`.

use std::f32::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::Complex32;
use rustfft::FftDirection;

use super::responses::{EARLY, Responses};
use super::spectra::{BINS, PLANES, Spectra};
use super::transform::{Buffer, Transform, to_planes};
use crate::modem::MAX_NT;
use crate::simd::{Backend, Lanes, MOST_GROUPS, PLANE, Plane, groups, vectorized};
use padsm_common::math::sum_of;

/// The error of the model itself, against the signal: -37 dB. Taking the noise for any less would amplify the
/// clock's drift within a segment, and what wraps round its ends.
const MODEL_ERROR: f32 = 2e-4;

/// A matrix over the streams.
pub type Matrix = [[Complex32; MAX_NT]; MAX_NT];

pub fn diagonal(value: f32) -> Matrix {
    std::array::from_fn(|i| std::array::from_fn(|j| if i == j { value.into() } else { Complex32::ZERO }))
}

/// The inverse of the first `nt` rows and columns of a Hermitian matrix, if they are positive definite.
pub fn inverse(matrix: &Matrix, nt: usize) -> Option<Matrix> {
    let simd = fearless_simd::Fallback::new();
    let mut lanes = matrix.map(|row| row.map(|value| Lanes::splat(simd, value)));
    let least_pivot = invert(simd, &mut lanes, nt);
    (least_pivot[0] > 0.0).then(|| lanes.map(|row| row.map(|value| Complex32::new(value.re[0], value.im[0]))))
}

/// Gauss-Jordan elimination in each lane. Gives the least pivot.
#[inline(always)]
fn invert<S: Simd, const SIZE: usize>(simd: S, matrix: &mut [[Lanes<S>; SIZE]; SIZE], nt: usize) -> S::f32s {
    let mut least = matrix[0][0].re;
    for p in 0..nt {
        least = least.min(matrix[p][p].re);
        let factor = matrix[p][p].re.recip();
        matrix[p][p] = Lanes::splat(simd, Complex32::ONE);
        for value in &mut matrix[p][..nt] {
            *value = value.scaled(factor);
        }
        let pivots = matrix[p];
        for (index, row) in matrix[..nt].iter_mut().enumerate() {
            if index != p {
                let factor = std::mem::replace(&mut row[p], Lanes::splat(simd, Complex32::ZERO));
                for (value, pivot) in row[..nt].iter_mut().zip(pivots) {
                    *value = value.add_product(Lanes { re: -factor.re, im: -factor.im }, pivot);
                }
            }
        }
    }
    least
}

pub struct Mmse {
    backend: Backend,
    nt: usize,
    aliases: usize,
    /// The rows of a segment's spectra: each alias at each antenna.
    rows: usize,
    forward: Transform,
    backward: Transform,
    /// The spectra of the responses: by stream, and then as in [`Spectra::bins`].
    channel: Vec<[Plane; 2]>,
    /// The input and the output of an FFT.
    buffers: [Buffer; 2],
    /// The reciprocal of each row's noise power.
    trust: Vec<f32>,
    /// `Σ` in each plane of bins, and the weights there, by output and then by input.
    covariances: Vec<[Plane; 2]>,
    weights: Vec<[Plane; 2]>,
    inputs: usize,
    outputs: usize,
    /// `Σ̄`, which turns `η` into the MMSE estimate if the prior's mean is zero, and `Λ`.
    pub covariance: Matrix,
    pub precision: Matrix,
}

impl Mmse {
    pub fn new(backend: Backend, spectra: &Spectra) -> Self {
        Self {
            backend,
            nt: 0,
            aliases: spectra.aliases,
            rows: spectra.nr * spectra.aliases,
            forward: Transform::new(spectra.size(), FftDirection::Forward),
            backward: Transform::new(BINS, FftDirection::Inverse),
            channel: Vec::new(),
            buffers: [(); 2].map(|()| Buffer::new(BINS * spectra.aliases.max(MAX_NT + 1))),
            trust: vec![0.0; spectra.nr * spectra.aliases],
            covariances: Vec::new(),
            weights: Vec::new(),
            inputs: 0,
            outputs: 0,
            covariance: Default::default(),
            precision: Default::default(),
        }
    }

    pub fn set_channel(&mut self, responses: &Responses) {
        let (size, early) = (self.aliases * BINS, self.aliases * EARLY);
        self.nt = responses.nt;
        self.channel.resize(self.nt * self.rows * PLANES, Default::default());
        let [row, spectrum] = self.buffers.each_mut().map(|buffer| &mut buffer[..size]);
        let unit = (self.aliases as f32).recip();
        for (planes, response) in
            self.channel.chunks_exact_mut(size / PLANE).zip(responses.all().chunks(responses.length()))
        {
            row.fill(Complex32::ZERO);
            let (late, wrapped) = row.split_at_mut(size - early);
            for (values, others) in [(wrapped, response), (late, &response[early..])] {
                values.iter_mut().zip(others).for_each(|(value, other)| *value = other * unit);
            }
            self.forward.run(row, spectrum);
            vectorized!(self.backend, simd => to_planes(simd, spectrum, planes));
        }
        let least = MODEL_ERROR * responses.signal();
        for (rows, noise) in self.trust.chunks_exact_mut(self.aliases).zip(responses.noise) {
            rows.fill((noise * (1.0 + responses.error) + least).recip());
        }
    }

    /// What a symbol on the stream `from` gives the matched filter of the stream `to`, `lag` slots later, over the noise.
    /// For one stream and no lag it is the matched-filter bound on its SNR.
    pub fn correlation(&self, responses: &Responses, from: usize, to: usize, lag: usize) -> Complex32 {
        let [sent, matched] = [from, to].map(|stream| responses.tap(stream).chunks_exact(responses.length()));
        let antennas = sent.zip(matched).zip(self.trust.iter().step_by(self.aliases));
        let sums = antennas.map(|((sent, matched), trust)| {
            vectorized!(self.backend, _ => sum_of(&sent[lag * self.aliases..], &matched[..matched.len() - lag * self.aliases], |a, b| a * b.conj())) * trust
        });
        sums.sum::<Complex32>() / self.aliases as f32
    }

    /// Works out the weights for a prior of this precision, which may have a mean.
    pub fn design(&mut self, prior: &Matrix, has_mean: bool) {
        let nt = self.nt;
        let (outputs, inputs) = if has_mean { (nt, self.rows + nt) } else { (nt + 1, self.rows) };
        self.covariances.resize(PLANES * nt * nt, Default::default());
        self.weights.resize(PLANES * outputs * inputs, Default::default());
        (self.inputs, self.outputs) = (inputs, outputs);
        let sizes = [
            Self::design_for::<1>,
            Self::design_for::<2>,
            Self::design_for::<3>,
            Self::design_for::<4>,
            Self::design_for::<5>,
            Self::design_for::<6>,
        ];
        sizes[nt - 1](self, prior, has_mean);
    }

    /// Takes a segment's spectra, and those of the prior's mean if it has one. Gives [`BINS`] slots of each stream's `η`.
    /// With `slope`, which needs a prior without a mean, the derivative of the first stream's MMSE estimate
    /// for a later timing follows them.
    pub fn apply(
        &mut self,
        spectra: &[[Plane; 2]],
        means: &[[Plane; 2]],
        slope: bool,
    ) -> &[[Complex32; BINS]] {
        let [sums, outputs] =
            self.buffers.each_mut().map(|buffer| &mut buffer[..(self.nt + usize::from(slope)) * BINS]);
        let planes = self.weights.chunks_exact(self.outputs * self.inputs).zip(0..PLANES);
        vectorized!(self.backend, simd => for (weights, plane) in planes {
            for (output, weights) in sums.as_chunks_mut::<BINS>().0.iter_mut().zip(weights.chunks_exact(self.inputs)) {
                let mut totals = [Lanes::splat(simd, Complex32::ZERO); MOST_GROUPS];
                let (on_spectra, on_means) = weights.split_at(self.rows);
                for (weights, rows) in [(on_spectra, spectra), (on_means, means)] {
                    for (weight, row) in weights.iter().zip(rows.as_chunks::<PLANES>().0) {
                        for (total, at) in totals.iter_mut().zip(groups(simd, PLANE)) {
                            *total = total.add_product(Lanes::load(simd, weight, at), Lanes::load(simd, &row[plane], at));
                        }
                    }
                }
                for (total, at) in totals.iter().zip(groups(simd, PLANE)) {
                    total.scatter(&mut output[plane * PLANE + at..]);
                }
            }
        });
        self.backward.run(sums, outputs);
        outputs.as_chunks().0
    }
}

/// The kernels of [`Mmse::design`]. With the number of streams as a constant, their matrices stay in registers.
#[expect(clippy::needless_range_loop, reason = "matrices read better with their indices")]
impl Mmse {
    fn design_for<const NT: usize>(&mut self, prior: &Matrix, has_mean: bool) {
        vectorized!(self.backend, simd => self.find_covariances::<_, NT>(simd, prior));
        let total = inverse(&self.covariance, NT).unwrap_or_default();
        self.precision = std::array::from_fn(|i| std::array::from_fn(|j| total[i][j] - prior[i][j]));
        vectorized!(self.backend, simd => {
            self.find_weights::<_, NT>(simd, &total);
            if has_mean { self.find_feedback(simd) }
        });
    }

    /// Each stream's response in the bins from `bin` of one row.
    #[inline(always)]
    fn responses<S: Simd, const NT: usize>(&self, simd: S, row: usize, bin: usize) -> [Lanes<S>; NT] {
        let mut responses = [Lanes::splat(simd, Complex32::ZERO); NT];
        for (stream, response) in responses.iter_mut().enumerate() {
            *response = Lanes::load(
                simd,
                &self.channel[(stream * self.rows + row) * PLANES + bin / PLANE],
                bin % PLANE,
            );
        }
        responses
    }

    #[inline(always)]
    fn find_covariances<S: Simd, const NT: usize>(&mut self, simd: S, prior: &Matrix) {
        let mut sums = [[Lanes::splat(simd, Complex32::ZERO); NT]; NT];
        let mut matrix = sums;
        for bin in groups(simd, BINS) {
            for i in 0..NT {
                for j in 0..=i {
                    matrix[i][j] = Lanes::splat(simd, prior[i][j]);
                }
            }
            for row in 0..self.rows {
                let (h, trust) =
                    (self.responses::<S, NT>(simd, row, bin), S::f32s::splat(simd, self.trust[row]));
                for i in 0..NT {
                    for j in 0..i + 1 {
                        matrix[i][j] = matrix[i][j].add_inner(h[i].scaled(trust), h[j]);
                    }
                }
            }
            for i in 0..NT {
                for j in 0..i {
                    matrix[j][i] = matrix[i][j].conj();
                }
            }
            invert(simd, &mut matrix, NT);
            let covariances = &mut self.covariances[bin / PLANE * NT * NT..][..NT * NT];
            for i in 0..NT {
                for j in 0..NT {
                    matrix[i][j].store(&mut covariances[i * NT + j], bin % PLANE);
                    sums[i][j] = sums[i][j].add(matrix[i][j]);
                }
            }
        }
        for i in 0..NT {
            for j in 0..NT {
                self.covariance[i][j] = sums[i][j].total() / BINS as f32;
            }
        }
    }

    /// The weights on the segment, with the inverse FFT's scaling. `total` is `Σ̄⁻¹`.
    #[inline(always)]
    fn find_weights<S: Simd, const NT: usize>(&mut self, simd: S, total: &Matrix) {
        let (zero, outputs) = (Lanes::splat(simd, Complex32::ZERO), self.outputs);
        let (mut gains, rising) = ([[zero; NT]; MAX_NT + 1], S::f32s::from_fn(simd, |lane| lane as f32));
        for bin in groups(simd, BINS) {
            let (plane, at) = (bin / PLANE, bin % PLANE);
            let covariances = &self.covariances[plane * NT * NT..][..NT * NT];
            for j in 0..NT {
                for i in 0..NT {
                    gains[i][j] = zero;
                    for k in 0..NT {
                        let covariance = Lanes::load(simd, &covariances[k * NT + j], at);
                        gains[i][j] = gains[i][j].add_product(Lanes::splat(simd, total[i][k]), covariance);
                    }
                }
                gains[NT][j] = Lanes::load(simd, &covariances[j], at);
            }
            for (row, alias) in (0..self.rows).zip((0..self.aliases).cycle()) {
                let h = self.responses::<S, NT>(simd, row, bin);
                let trust = S::f32s::splat(simd, self.trust[row] / BINS as f32);
                for (output, gains) in gains[..outputs].iter().enumerate() {
                    let mut weight = h[0].inner(gains[0]);
                    for j in 1..NT {
                        weight = weight.add_inner(h[j], gains[j]);
                    }
                    weight = weight.scaled(trust);
                    if output == NT {
                        let (index, size) = (alias * BINS + bin, self.aliases * BINS);
                        let first = index as f32 - if index < size / 2 { 0.0 } else { size as f32 };
                        let radians = (rising + first) * (TAU / BINS as f32);
                        weight = Lanes { re: -weight.im * radians, im: weight.re * radians };
                    }
                    weight.store(&mut self.weights[(plane * outputs + output) * self.inputs + row], at);
                }
            }
        }
    }

    /// The weights on the prior's mean: `Λ`, less what the weights on the segment make of it.
    #[inline(always)]
    fn find_feedback<S: Simd>(&mut self, simd: S) {
        for (index, weights) in self.weights.chunks_exact_mut(self.inputs).enumerate() {
            let ((on_spectra, on_means), (plane, output)) =
                (weights.split_at_mut(self.rows), (index / self.nt, index % self.nt));
            for (j, channel) in self.channel.chunks_exact(self.rows * PLANES).enumerate() {
                for at in groups(simd, PLANE) {
                    let mut sum = Lanes::splat(simd, -self.precision[output][j] / BINS as f32);
                    for (weight, row) in on_spectra.iter().zip(channel.as_chunks::<PLANES>().0) {
                        sum = sum
                            .add_product(Lanes::load(simd, weight, at), Lanes::load(simd, &row[plane], at));
                    }
                    sum.scaled(S::f32s::splat(simd, -1.0)).store(&mut on_means[j], at);
                }
            }
        }
    }
}
