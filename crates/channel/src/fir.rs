//! A filter with complex weights, into which any number of paths are summed.

use std::ops::Range;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::block::{Block, Parts, RUN};
use padsm_phy::simd::{AlignedBuffer, Backend, Lanes, vectorized};

#[derive(Clone)]
pub struct Fir {
    /// The filter's weights, one per sample of delay, starting at delay 0.
    weights: Vec<Complex32>,
    /// The nonzero weights, each with its offset into the input: the longest delay minus its own delay.
    terms: Vec<(usize, Complex32)>,
    /// The cached FFT of the weights, and whether it belongs to the latest design.
    spectrum: AlignedBuffer,
    has_spectrum: bool,
}

impl Fir {
    /// Creates an all-zero filter with room for delays of up to `longest` samples.
    pub fn new(longest: usize) -> Self {
        Self {
            weights: vec![Complex32::ZERO; longest + 1],
            terms: Vec::new(),
            spectrum: AlignedBuffer::default(),
            has_spectrum: false,
        }
    }

    /// The longest delay that the filter has room for, in samples.
    pub fn longest(&self) -> usize {
        self.weights.len() - 1
    }

    /// Redesigns the filter: clears the weights, and calls `add` to accumulate the new ones.
    pub fn design(&mut self, add: impl FnOnce(&mut [Complex32])) {
        self.weights.fill(Complex32::ZERO);
        add(&mut self.weights);
        self.has_spectrum = false;
        self.terms.clear();
        self.terms.reserve(self.weights.len());
        let terms = (0..self.weights.len()).rev().zip(self.weights.iter().copied());
        self.terms.extend(terms.filter(|(_, weight)| *weight != Complex32::ZERO));
    }

    /// Returns the FFT of the weights. `transform` computes it, on the first call after each
    /// [design](Self::design).
    pub fn spectrum(&mut self, transform: impl FnOnce(&[Complex32], &mut AlignedBuffer)) -> &[Complex32] {
        if !std::mem::replace(&mut self.has_spectrum, true) {
            transform(&self.weights, &mut self.spectrum);
        }
        &self.spectrum
    }

    /// Adds the filter's output to a range of `sum`. `input` starts [`longest`](Self::longest) samples before the block.
    pub fn add_to(&self, backend: Backend, sum: &mut Block, range: Range<usize>, input: Parts) {
        vectorized!(backend, simd => {
            for at in (range.start / RUN * RUN..range.end).step_by(RUN) {
                let run = self.run(simd, sum, at, input);
                let (from, to) = (range.start.max(at), range.end.min(at + RUN));
                sum.re[from..to].copy_from_slice(&run[0][from - at..to - at]);
                sum.im[from..to].copy_from_slice(&run[1][from - at..to - at]);
            }
        });
    }

    /// Returns [`RUN`] samples of `sum` from index `at`, with the filter's output added.
    #[inline(always)]
    fn run<S: Simd>(&self, simd: S, sum: &Block, at: usize, input: Parts) -> [[f32; RUN]; 2] {
        let lanes = S::f32s::LEN;
        let mut sums = [Lanes::splat(simd, Complex32::ZERO); RUN / 4];
        let sums = &mut sums[..RUN / lanes];
        for (vector, lane) in sums.iter_mut().enumerate() {
            *lane = sum.lanes(simd, at + vector * lanes);
        }
        for &(first, weight) in &self.terms {
            let input = [&input[0][at + first..][..RUN], &input[1][at + first..][..RUN]];
            for (vector, sum) in sums.iter_mut().enumerate() {
                // Avoid fused multiply-add, so that every SIMD back end gives identical results.
                let x = Lanes::load(simd, &input, vector * lanes);
                sum.re += x.re * weight.re - x.im * weight.im;
                sum.im += x.im * weight.re + x.re * weight.im;
            }
        }
        let mut run = [[0.0; RUN]; 2];
        for (vector, sum) in sums.iter().enumerate() {
            sum.store(&mut run, vector * lanes);
        }
        run
    }
}
