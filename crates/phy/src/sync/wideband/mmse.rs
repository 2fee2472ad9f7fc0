//! The linear MMSE estimate of the streams in one segment, bin by bin, with its prior taken out again.
//!
//! With the responses `H` and the segment `Y` over the noise's amplitude, and a prior of precision `Π`, each
//! bin has the covariance `Σ = (HᴴH + Π)⁻¹`, and `Σ̄` is their mean. The output `η = Σ̄⁻¹·Σ·(HᴴY + Π·M) − Π·M`, for a
//! prior mean `M`, is in each slot `Λ·x` plus noise of covariance `Λ = Σ̄⁻¹ − Π`: what a matched filter
//! would give on a flat channel. So a symbol `s` on tap `j` has the log-likelihood `2·Re(conj(s)·η_j) − Λ_jj`,
//! and `Λ_jj` is that tap's SNR.

use std::f32::consts::TAU;
use std::ops::Range;

use fearless_simd::prelude::*;
use num_complex::Complex32;
use rustfft::FftDirection;

use super::fft::{BINS, Fft, IMPULSE_RMS, PLANES, QUAD, STREAM_GAIN, Spectrum};
use super::fixed::FixedSpectrum;
use super::outputs::Outputs;
use super::responses::Responses;
use super::spectra::Spectra;
use super::transform::{Transform, to_planes};
use super::weights::{OUTPUT_LEVEL, Weights};
use crate::modem::MAX_NT;
use crate::simd::{AlignedBuffer, Backend, Lanes, PLANE, Plane, groups, inner_product, load, vectorized};

/// The floor on the noise that the equaliser is designed for, relative to the signal: -37 dB. With a lower
/// floor, the equaliser would amplify the errors from clock drift within a segment, and from the circular
/// convolution.
pub const MODEL_ERROR: f32 = 2e-4;

/// The header's equaliser is designed for at most this SNR. At a higher SNR, its impulse response on a channel
/// of two equal paths is so long that the samples blanked at the preamble's start would disturb the header.
const HEADER_SNR: f32 = 10.0;

/// A matrix over the streams.
pub type Matrix = [[Complex32; MAX_NT]; MAX_NT];

pub fn diagonal(value: f32) -> Matrix {
    std::array::from_fn(|i| std::array::from_fn(|j| if i == j { value.into() } else { Complex32::ZERO }))
}

/// The inverse of the first `nt` rows and columns of a Hermitian matrix, if they are positive definite.
pub fn inverse(matrix: &Matrix, nt: usize) -> Option<Matrix> {
    let mut matrix = *matrix;
    // Gauss-Jordan elimination.
    for p in 0..nt {
        let factor = Some(matrix[p][p].re).filter(|&pivot| pivot > 0.0)?.recip();
        matrix[p][p] = Complex32::ONE;
        let pivots = matrix[p].map(|value| value * factor);
        for row in &mut matrix[..nt] {
            let factor = std::mem::take(&mut row[p]);
            row[..nt].iter_mut().zip(pivots).for_each(|(value, pivot)| *value -= factor * pivot);
        }
        matrix[p] = pivots;
    }
    Some(matrix)
}

/// Calls a method whose const parameter is the number of streams. With that constant, the matrices stay in registers.
macro_rules! for_streams {
    ($mmse:ident . $method:ident $arguments:tt) => {
        match $mmse.nt {
            1 => $mmse.$method::<1> $arguments,
            2 => $mmse.$method::<2> $arguments,
            3 => $mmse.$method::<3> $arguments,
            4 => $mmse.$method::<4> $arguments,
            5 => $mmse.$method::<5> $arguments,
            _ => $mmse.$method::<MAX_NT> $arguments,
        }
    };
}
pub(super) use for_streams;

pub struct Mmse {
    backend: Backend,
    nt: usize,
    aliases: usize,
    /// The number of spectra in a segment: one *row* for each alias at each antenna.
    rows: usize,
    transform: Transform,
    /// The frequency responses, ordered by stream, and then by antenna and alias like [`Spectra::bins`].
    channel: Vec<Spectrum>,
    /// The input and the output of a response's FFT.
    buffers: [AlignedBuffer; 2],
    /// The reciprocal of each row's noise power.
    trust: Vec<f32>,
    /// The lower triangle of `Σ`, ordered by vector of bins.
    covariances: Vec<Plane>,
    /// The weights as floats, ordered by input and then by stream. The inputs are the rows, and with a prior mean also the
    /// streams.
    designed: Vec<Spectrum>,
    weights: Weights,
    /// `covariance` is `Σ̄`, which turns `η` into the MMSE estimate if the prior's mean is zero. `precision` is
    /// `Λ`.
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
            transform: Transform::new(spectra.size(), FftDirection::Forward),
            channel: Vec::new(),
            buffers: [(); 2].map(|()| AlignedBuffer::zeros(spectra.size())),
            trust: vec![0.0; spectra.nr * spectra.aliases],
            covariances: Vec::new(),
            designed: Vec::new(),
            weights: Weights::new(backend),
            covariance: Default::default(),
            precision: Default::default(),
        }
    }

    /// Assumes `excess` times the noise that was measured with `responses`.
    pub fn set_noise(&mut self, responses: &Responses, excess: f32) {
        let least = MODEL_ERROR * responses.signal();
        for (rows, noise) in self.trust.chunks_exact_mut(self.aliases).zip(responses.noise) {
            rows.fill((excess * (noise * (1.0 + responses.error) + least)).recip());
        }
    }

    pub fn set_channel(&mut self, responses: &Responses) {
        let (size, early) = (self.aliases * BINS, self.aliases * responses.early());
        self.nt = responses.nt;
        self.channel.resize(self.nt * self.rows, Default::default());
        let [row, spectrum] = &mut self.buffers;
        let unit = (self.aliases as f32).recip();
        row.fill(Complex32::ZERO);
        for (aliases, response) in
            self.channel.chunks_exact_mut(self.aliases).zip(responses.all().chunks(responses.length()))
        {
            let (late, wrapped) = row.split_at_mut(size - early);
            vectorized!(self.backend, _ => for (values, others) in [(wrapped, response), (late, &response[early..])] {
                values.iter_mut().zip(others).for_each(|(value, other)| *value = other * unit);
            });
            self.transform.run(row, spectrum);
            vectorized!(self.backend, simd => to_planes(simd, spectrum, aliases.as_flattened_mut()));
        }
        self.set_noise(responses, 1.0);
    }

    /// One stream's frequency response in each row.
    pub fn channel(&self, stream: usize) -> &[Spectrum] {
        &self.channel[stream * self.rows..][..self.rows]
    }

    /// Keeps only the first stream of the channel that was set from `responses`, and designs the header's equaliser.
    pub fn design_for_header(&mut self, responses: &Responses) {
        self.nt = 1;
        self.channel.truncate(self.rows);
        self.set_noise(responses, (responses.power(0) / (HEADER_SNR * responses.mean_noise())).max(1.0));
        self.design(&diagonal(1.0), false);
        self.set_noise(responses, 1.0);
    }

    /// Each stream's SNR at the output.
    pub fn snrs(&self) -> [f32; MAX_NT] {
        std::array::from_fn(|j| self.precision[j][j].re)
    }

    /// The matched-filter bound on a stream's SNR.
    pub fn bound(&self, responses: &Responses, stream: usize) -> f32 {
        let antennas = responses
            .tap(stream)
            .chunks_exact(responses.length())
            .zip(self.trust.iter().step_by(self.aliases));
        let energy = |response| vectorized!(self.backend, simd => inner_product(simd, response, response).re);
        antennas.map(|(response, trust)| energy(response) * trust).sum::<f32>() / self.aliases as f32
    }

    /// Subtracts from a segment's `spectra` the streams with the spectra `sent`, as the channel delivers them.
    pub fn subtract(&self, sent: &[Spectrum], spectra: &mut [Spectrum]) {
        vectorized!(self.backend, simd => for (channel, sent) in self.channel.chunks_exact(self.rows).zip(sent) {
            for (response, spectrum) in channel.iter().zip(&mut *spectra) {
                for bin in groups(simd, BINS) {
                    let product = bins(simd, response, bin).times(bins(simd, sent, bin));
                    bins(simd, spectrum, bin).sub(product).store(&mut spectrum[bin / PLANE], bin % PLANE);
                }
            }
        });
    }

    /// Estimates by how many slots a segment is later than the responses predict. Returns that delay and its
    /// variance. `unexplained` is the residual that [`Mmse::subtract`] left, and `sent` has the spectra of the
    /// decided streams.
    ///
    /// A delay rotates each bin's phase in proportion to its frequency. The fit also has a constant term, so
    /// that a phase error is not mistaken for a delay.
    pub fn delay(&self, sent: &[Spectrum], unexplained: &[Spectrum]) -> (f64, f64) {
        // Sums over the bins, weighted by the inverse noise: the predicted power times 1, ω and ω², and the
        // phase error times 1 and ω.
        let mut sums = [0.0; 5];
        for (row, (unexplained, trust)) in unexplained.iter().zip(&self.trust).enumerate() {
            let totals = vectorized!(self.backend, simd => {
                self.delay_sums(simd, row, sent, unexplained)
            });
            sums.iter_mut().zip(totals).for_each(|(sum, total)| *sum += f64::from(total * trust));
        }
        let [power, first_moment, second_moment, error, slope] = sums;
        let curvature = second_moment - first_moment * first_moment / power;
        ((error * first_moment / power - slope) / curvature, BINS as f64 / (2.0 * curvature))
    }

    #[inline(always)]
    fn delay_sums<S: Simd>(
        &self,
        simd: S,
        row: usize,
        sent: &[Spectrum],
        unexplained: &Spectrum,
    ) -> [f32; 5] {
        let zero = Lanes::splat(simd, Complex32::ZERO);
        let first = row % self.aliases * BINS;
        let [mut a, mut b, mut c, mut d, mut e] = [zero.re; 5];
        for bin in groups(simd, BINS) {
            let mut model = zero;
            for (stream, sent) in sent.iter().enumerate() {
                model = model.add_product(
                    bins(simd, &self.channel[stream * self.rows + row], bin),
                    bins(simd, sent, bin),
                );
            }
            let radians = radians_per_slot(simd, first + bin, self.aliases);
            let (power, error) = (model.inner(model).re, model.inner(bins(simd, unexplained, bin)).im);
            (a, b, c) = (a + power, power.mul_add(radians, b), (power * radians).mul_add(radians, c));
            (d, e) = (d + error, error.mul_add(radians, e));
        }
        [a.reduce_sum(), b.reduce_sum(), c.reduce_sum(), d.reduce_sum(), e.reduce_sum()]
    }

    /// Computes the weights for a prior with this precision matrix. With `has_mean`, they also apply to the prior's
    /// mean.
    pub fn design(&mut self, prior: &Matrix, has_mean: bool) {
        let nt = self.nt;
        let count = nt * (self.rows + if has_mean { nt } else { 0 });
        self.covariances.resize(self.covariances.len().max(2 * PLANES * nt * nt), Plane::default());
        self.designed.resize(self.designed.len().max(count), Spectrum::default());
        for_streams!(self.design_for(prior, count));
        // An output is one column of `Λ` times a symbol, plus noise.
        let amplitudes: [_; MAX_NT] = std::array::from_fn(|i| {
            let strongest = self.precision[i][..nt].iter().map(Complex32::norm_sqr).fold(1e-30, f32::max);
            strongest.sqrt() + 3.0 * self.precision[i][i].re.max(0.0).sqrt()
        });
        self.weights.set(&self.designed[..count], &amplitudes[..nt]);
    }

    /// Prepares `outputs` for `slots` slots, at a level that suits the present design.
    pub fn prepare(&self, outputs: &mut Outputs, slots: usize) {
        outputs.start(&self.weights.amplitudes.map(|amplitude| amplitude / OUTPUT_LEVEL)[..self.nt], slots);
    }

    /// Equalises one segment. `means` has the spectra of the prior's mean, or is empty. The slots `kept` of `η`
    /// go to `outputs`, from its `slot` on. `kept` must start and end on a multiple of four.
    pub fn apply(
        &mut self,
        spectra: &mut Spectra,
        means: &[FixedSpectrum],
        kept: Range<usize>,
        outputs: &mut Outputs,
        slot: usize,
    ) {
        outputs.store(
            self.backend,
            &mut spectra.fft,
            self.weights.apply([&spectra.fixed, means]),
            kept,
            slot,
        );
    }

    /// Fills slot `lag` of each stream of `output` with the output of stream `to`'s matched filter for a symbol that the
    /// stream sent `lag` slots earlier, over the noise. Negative lags wrap round to the end.
    pub fn correlate(&self, to: usize, fft: &mut Fft, output: &mut Outputs) {
        let (matched, mut sums) = (&self.channel[to * self.rows..], Spectrum::default());
        let mut spectra = [FixedSpectrum::default(); MAX_NT.next_multiple_of(QUAD)];
        let streams = self.channel.chunks_exact(self.rows).zip(&mut spectra);
        vectorized!(self.backend, simd => for (channel, spectrum) in streams {
            for bin in groups(simd, BINS) {
                let mut sum = Lanes::splat(simd, Complex32::ZERO);
                for ((sent, matched), trust) in channel.iter().zip(matched).zip(&self.trust) {
                    let weight = Lanes::splat(simd, (trust * (BINS as f32).recip()).into()).re;
                    sum = sum.add(bins(simd, matched, bin).inner(bins(simd, sent, bin)).scaled(weight));
                }
                sum.store(&mut sums[bin / PLANE], bin % PLANE);
            }
            spectrum.read_floats(simd, &sums, IMPULSE_RMS);
        });
        output.start(&spectra.each_ref().map(|spectrum| spectrum.unit / STREAM_GAIN)[..self.nt], BINS);
        output.store(self.backend, fft, &spectra, 0..BINS, 0);
    }
}

/// Loads one vector of bins from `spectrum`, starting at `bin`.
#[inline(always)]
pub fn bins<S: Simd>(simd: S, spectrum: &Spectrum, bin: usize) -> Lanes<S> {
    Lanes::load(simd, &spectrum[bin / PLANE], bin % PLANE)
}

/// The angular frequencies, in radians per slot, of one vector of bins from `bin` on. The bins count through
/// all the `aliases`, with the negative frequencies in the second half.
#[inline(always)]
pub fn radians_per_slot<S: Simd>(simd: S, bin: usize, aliases: usize) -> S::f32s {
    let first = bin as i32 - if bin < aliases * BINS / 2 { 0 } else { (aliases * BINS) as i32 };
    (S::f32s::from_fn(simd, |lane| lane as f32) + first as f32) * (TAU / BINS as f32)
}

/// Loads complex vector number `index` from `values`, which alternates between vectors of real and of imaginary
/// parts.
#[inline(always)]
fn packed<S: Simd>(simd: S, values: &[f32], index: usize) -> Lanes<S> {
    let at = 2 * index * S::f32s::LEN;
    Lanes { re: load(simd, values, at), im: load(simd, values, at + S::f32s::LEN) }
}

#[inline(always)]
fn pack<S: Simd>(vector: Lanes<S>, values: &mut [f32], index: usize) {
    let (at, lanes) = (2 * index * S::f32s::LEN, S::f32s::LEN);
    vector.re.store_slice(&mut values[at..at + lanes]);
    vector.im.store_slice(&mut values[at + lanes..at + 2 * lanes]);
}

/// Unrolls a loop from 0 to the constant `$count`. The compiler does not unroll nested loops of this size by
/// itself.
macro_rules! unrolled {
    ($index:ident < $count:expr, $body:block) => {
        unrolled!($index < $count, $body, 0 1 2 3 4 5)
    };
    ($index:ident < $count:expr, $body:block, $($value:literal)+) => {
        $({
            let $index: usize = std::convert::identity($value);
            if $index < $count $body
        })+
    };
}

#[expect(clippy::needless_range_loop, reason = "matrices read better with their indices")]
impl Mmse {
    fn design_for<const NT: usize>(&mut self, prior: &Matrix, count: usize) {
        vectorized!(self.backend, simd => self.find_covariances::<_, NT>(simd, prior));
        let total = inverse(&self.covariance, NT).unwrap_or_default();
        self.precision = std::array::from_fn(|i| std::array::from_fn(|j| total[i][j] - prior[i][j]));
        vectorized!(self.backend, simd => self.find_weights::<_, NT>(simd, &total, prior, count));
    }

    /// Each stream's response in the bins from `bin` of one row.
    #[inline(always)]
    fn responses<S: Simd, const NT: usize>(
        simd: S,
        channel: &[&[Spectrum]; NT],
        row: usize,
        bin: usize,
    ) -> [Lanes<S>; NT] {
        let mut responses = [Lanes::splat(simd, Complex32::ZERO); NT];
        for stream in 0..NT {
            responses[stream] = bins(simd, &channel[stream][row], bin);
        }
        responses
    }

    #[inline(always)]
    fn find_covariances<S: Simd, const NT: usize>(&mut self, simd: S, prior: &Matrix) {
        let (rows, zero) = (self.rows, Lanes::splat(simd, Complex32::ZERO));
        let channel: [&[Spectrum]; NT] = std::array::from_fn(|stream| &self.channel[stream * rows..][..rows]);
        let (trust, mut sums) = (&self.trust[..rows], [[zero; NT]; NT]);
        let covariances = bytemuck::cast_slice_mut::<_, f32>(&mut self.covariances)
            .chunks_exact_mut(2 * NT * NT * S::f32s::LEN);
        for (bin, covariances) in groups(simd, BINS).zip(covariances) {
            // Only the lower triangle of the Hermitian matrix is kept, and only the real part of its diagonal.
            let mut matrix = [[zero; NT]; NT];
            unrolled!(i < NT, {
                for j in 0..i + 1 {
                    matrix[i][j] = Lanes::splat(simd, prior[i][j]);
                }
            });
            for row in 0..rows {
                let (h, trust) =
                    (Self::responses(simd, &channel, row, bin), S::f32s::splat(simd, trust[row]));
                unrolled!(i < NT, {
                    let weighted = h[i].scaled(trust);
                    matrix[i][i].re = matrix[i][i].add_inner(weighted, h[i]).re;
                    for j in 0..i {
                        matrix[i][j] = matrix[i][j].add_inner(weighted, h[j]);
                    }
                });
            }
            // The sweep operator keeps the matrix Hermitian, and ends with the negative inverse.
            unrolled!(p < NT, {
                let (factor, mut column, mut scaled) = (matrix[p][p].re.recip(), [zero; NT], [zero; NT]);
                for i in 0..NT {
                    column[i] = if i > p { matrix[i][p] } else { matrix[p][i].conj() };
                    scaled[i] = column[i].scaled(factor);
                }
                unrolled!(i < NT, {
                    let negative = Lanes { re: -scaled[i].re, im: -scaled[i].im };
                    for j in 0..i + 1 {
                        matrix[i][j] = match (i == p, j == p) {
                            (false, false) => matrix[i][j].add_inner(column[j], negative),
                            (false, true) => scaled[i],
                            (true, false) => scaled[j].conj(),
                            (true, true) => Lanes { re: -factor, im: zero.im },
                        };
                    }
                    matrix[i][i].im = zero.im;
                });
            });
            unrolled!(i < NT, {
                for j in 0..i + 1 {
                    pack(zero.sub(matrix[i][j]), covariances, i * NT + j);
                    sums[i][j] = sums[i][j].sub(matrix[i][j]);
                }
            });
        }
        for i in 0..NT {
            for j in 0..i + 1 {
                self.covariance[i][j] = sums[i][j].total() / BINS as f32;
                self.covariance[j][i] = self.covariance[i][j].conj();
            }
        }
    }

    /// Computes the `count` weights of each bin, including the inverse FFT's scale factor. `total` is `Σ̄⁻¹`.
    #[inline(always)]
    fn find_weights<S: Simd, const NT: usize>(
        &mut self,
        simd: S,
        total: &Matrix,
        prior: &Matrix,
        count: usize,
    ) {
        let (rows, zero, vector) = (self.rows, Lanes::splat(simd, Complex32::ZERO), 2 * S::f32s::LEN);
        let channel: [&[Spectrum]; NT] = std::array::from_fn(|stream| &self.channel[stream * rows..][..rows]);
        let [total, scaled_prior] =
            [total, prior].map(|matrix| matrix.map(|row| row.map(|value| value / BINS as f32)));
        let covariances = bytemuck::cast_slice::<_, f32>(&self.covariances).chunks_exact(NT * NT * vector);
        let weights = self.designed[..count].as_chunks_mut::<NT>().0;
        for (bin, covariances) in groups(simd, BINS).zip(covariances) {
            // `Σ̄⁻¹·Σ`, by column.
            let mut gains = [[zero; NT]; NT];
            unrolled!(j < NT, {
                let mut column = [zero; NT];
                unrolled!(k < NT, {
                    let covariance = if k < j {
                        packed(simd, covariances, j * NT + k).conj()
                    } else {
                        packed(simd, covariances, k * NT + j)
                    };
                    for i in 0..NT {
                        column[i] = column[i].add_product(Lanes::splat(simd, total[i][k]), covariance);
                    }
                });
                gains[j] = column;
            });
            let mut inputs = weights.iter_mut();
            for (row, weights) in (0..rows).zip(&mut inputs) {
                let (trust, mut sums) = (S::f32s::splat(simd, self.trust[row]), [zero; NT]);
                for j in 0..NT {
                    let response = bins(simd, &channel[j][row], bin).scaled(trust);
                    for i in 0..NT {
                        sums[i] = sums[i].add_inner(response, gains[j][i]);
                    }
                }
                for i in 0..NT {
                    sums[i].store(&mut weights[i][bin / PLANE], bin % PLANE);
                }
            }
            // On the prior's mean: `Σ̄⁻¹·Σ·Π − Π`.
            for (mean, weights) in inputs.enumerate() {
                let mut sums = [zero; NT];
                for i in 0..NT {
                    sums[i] = Lanes::splat(simd, -scaled_prior[i][mean]);
                }
                for j in 0..NT {
                    for i in 0..NT {
                        sums[i] = sums[i].add_product(gains[j][i], Lanes::splat(simd, prior[j][mean]));
                    }
                }
                for i in 0..NT {
                    sums[i].store(&mut weights[i][bin / PLANE], bin % PLANE);
                }
            }
        }
    }
}
