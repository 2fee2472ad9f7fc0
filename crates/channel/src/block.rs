//! The emulator's sample blocks, stored as separate real and imaginary arrays, and the SIMD kernels on them.

use fearless_simd::prelude::*;
use num_complex::Complex32;

use padsm_common::history::History;
use padsm_phy::simd::{Backend, Lanes, vectorized};
use padsm_phy::waveform::sinc::REACH;

/// Number of samples that each stage of the emulator processes at a time. The fixed size makes the output
/// independent of how the input is split into calls.
pub const BLOCK: usize = 512;
/// Number of consecutive samples that are interpolated with one set of weights.
pub const RUN: usize = 32;

/// The real and the imaginary parts of some samples.
pub type Parts<'a> = [&'a [f32]; 2];

#[derive(Clone)]
#[repr(C, align(64))]
pub struct Block {
    pub re: [f32; BLOCK],
    pub im: [f32; BLOCK],
}

/// A [`History`] of complex samples, with the real and imaginary parts stored separately.
pub struct Signal([History<f32>; 2]);

impl Signal {
    pub fn new(history: usize) -> Self {
        Self([History::new(history), History::new(history)])
    }

    #[cfg(test)]
    pub fn age(&mut self, samples: i64) {
        self.0.iter_mut().for_each(|history| history.age(samples));
    }

    pub fn end(&self) -> i64 {
        self.0[0].end()
    }

    pub fn extend(&mut self, parts: Parts) {
        self.0.iter_mut().zip(parts).for_each(|(history, part)| history.extend(part.iter().copied()));
    }

    #[inline(always)]
    pub fn from(&self, start: i64) -> Parts<'_> {
        [self.0[0].from(start), self.0[1].from(start)]
    }

    pub fn forget(&mut self, position: i64) {
        self.0.iter_mut().for_each(|history| history.forget(position));
    }
}

impl Block {
    pub const ZERO: Self = Self { re: [0.0; BLOCK], im: [0.0; BLOCK] };

    /// The samples from `start`.
    pub fn from(&self, start: usize) -> Parts<'_> {
        [&self.re[start..], &self.im[start..]]
    }

    /// Loads one SIMD vector of samples, starting at index `at`.
    #[inline(always)]
    pub fn lanes<S: Simd>(&self, simd: S, at: usize) -> Lanes<S> {
        let range = at..at + S::f32s::LEN;
        Lanes {
            re: S::f32s::from_slice(simd, &self.re[range.clone()]),
            im: S::f32s::from_slice(simd, &self.im[range]),
        }
    }

    /// Copies up to [`BLOCK`] samples into the start of the block.
    pub fn load(&mut self, backend: Backend, samples: &[Complex32]) {
        vectorized!(backend, _ => {
            for ((re, im), sample) in self.re.iter_mut().zip(&mut self.im).zip(samples) {
                (*re, *im) = (sample.re, sample.im);
            }
        });
    }

    /// Adds `gain` times `input` to a range of the block.
    pub fn add(&mut self, backend: Backend, range: std::ops::Range<usize>, gain: Complex32, input: Parts) {
        let (re, im) = (&mut self.re[range.clone()], &mut self.im[range]);
        vectorized!(backend, simd => accumulate(simd, gain, input, re, im));
    }

    /// Sets sample `at + n` to `Σ weights[i]·input[n + i]`, for each `n` in a [`RUN`].
    #[inline(always)]
    pub fn interpolate<S: Simd>(&mut self, simd: S, at: usize, weights: &[f32; 2 * REACH], input: Parts) {
        filter(simd, weights, input[0], &mut self.re[at..at + RUN]);
        filter(simd, weights, input[1], &mut self.im[at..at + RUN]);
    }
}

#[inline(always)]
fn accumulate<S: Simd>(simd: S, gain: Complex32, input: Parts, re: &mut [f32], im: &mut [f32]) {
    let (lanes, length) = (S::f32s::LEN, re.len());
    let (x, y, im) = (&input[0][..length], &input[1][..length], &mut im[..length]);
    let sums = re.chunks_exact_mut(lanes).zip(im.chunks_exact_mut(lanes));
    // Avoid fused multiply-add, so that a sample gets the same rounding in the SIMD loop as in the scalar
    // remainder.
    for ((re, im), (x, y)) in sums.zip(x.chunks_exact(lanes).zip(y.chunks_exact(lanes))) {
        let (x, y) = (S::f32s::from_slice(simd, x), S::f32s::from_slice(simd, y));
        (S::f32s::from_slice(simd, re) + (x * gain.re - y * gain.im)).store_slice(re);
        (S::f32s::from_slice(simd, im) + (y * gain.re + x * gain.im)).store_slice(im);
    }
    for n in length - length % lanes..length {
        re[n] += x[n] * gain.re - y[n] * gain.im;
        im[n] += y[n] * gain.re + x[n] * gain.im;
    }
}

#[inline(always)]
fn filter<S: Simd>(simd: S, weights: &[f32; 2 * REACH], input: &[f32], out: &mut [f32]) {
    let (lanes, input) = (S::f32s::LEN, &input[..RUN + 2 * REACH - 1]);
    let mut sums = [S::f32s::splat(simd, 0.0); RUN / 4];
    let sums = &mut sums[..RUN / lanes];
    for i in 0..REACH {
        // Process weights `i` and `i + REACH` together: with eight SIMD lanes they load mostly the same input
        // vectors.
        for i in [i, i + REACH] {
            for (vector, sum) in sums.iter_mut().enumerate() {
                *sum = S::f32s::from_slice(simd, &input[vector * lanes + i..][..lanes])
                    .mul_add(weights[i], *sum);
            }
        }
    }
    for (sum, out) in sums.iter().zip(out.chunks_exact_mut(lanes)) {
        sum.store_slice(out);
    }
}

/// Appends one block from each antenna to `out`, interleaved.
pub fn interleave(backend: Backend, antennas: &[Block], out: &mut Vec<Complex32>) {
    #[inline(always)]
    fn weave<const NR: usize>(antennas: &[Block], out: &mut [Complex32]) {
        let (antennas, out) = (&antennas[..NR], &mut out.as_chunks_mut::<NR>().0[..BLOCK]);
        for (n, values) in out.iter_mut().enumerate() {
            for (value, antenna) in values.iter_mut().zip(antennas) {
                *value = Complex32::new(antenna.re[n], antenna.im[n]);
            }
        }
    }
    let start = out.len();
    out.resize(start + BLOCK * antennas.len(), Complex32::ZERO);
    let out = &mut out[start..];
    vectorized!(backend, _ => match antennas.len() {
        1 => weave::<1>(antennas, out),
        2 => weave::<2>(antennas, out),
        3 => weave::<3>(antennas, out),
        4 => weave::<4>(antennas, out),
        nr => unreachable!("no flowgraph has {nr} antennas"),
    });
}
