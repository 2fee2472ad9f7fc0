//! Overlap-save convolution of one block, which sums many long filters faster than [`Fir::add_to`] does.

use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use super::block::{BLOCK, Block, Parts, RUN};
use super::fir::Fir;
use padsm_phy::simd::{Backend, Lanes, groups, vectorized};

pub struct Convolver {
    backend: Backend,
    forward: Arc<dyn Fft<f32>>,
    inverse: Arc<dyn Fft<f32>>,
    /// The samples that an FFT works on, and its scratch space.
    samples: Vec<Complex32>,
    scratch: Vec<Complex32>,
    /// The spectrum of the latest input, and those of the outputs.
    input: Spectrum,
    outputs: Vec<Spectrum>,
}

/// The real parts and the imaginary parts of a spectrum, which multiply without shuffles.
pub type Spectrum = [Vec<f32>; 2];

impl Convolver {
    /// For filters with delays of up to `longest` samples.
    pub fn new(backend: Backend, longest: usize, outputs: usize) -> Self {
        // The FFT is fastest at multiples of 8 with no prime factor over 3.
        let sizes = [1, 3, 9, 27, 81, 243]
            .map(|odd: usize| odd * (BLOCK + longest).div_ceil(odd).next_power_of_two().max(8));
        let (size, mut planner) = (sizes.into_iter().min().unwrap_or(BLOCK), FftPlanner::new());
        let (forward, inverse) = (planner.plan_fft_forward(size), planner.plan_fft_inverse(size));
        let scratch =
            vec![Complex32::ZERO; forward.get_inplace_scratch_len().max(inverse.get_inplace_scratch_len())];
        let zeros = [vec![0.0; size], vec![0.0; size]];
        Self {
            backend,
            forward,
            inverse,
            scratch,
            samples: vec![Complex32::ZERO; size],
            outputs: vec![zeros.clone(); outputs],
            input: zeros,
        }
    }

    /// Takes the input of the filters that are added next. It ends with the block.
    pub fn load(&mut self, parts: Parts) {
        let start = self.samples.len() - parts[0].len();
        self.samples[..start].fill(Complex32::ZERO);
        merge(self.backend, parts, &mut self.samples[start..]);
        self.forward.process_with_scratch(&mut self.samples, &mut self.scratch);
        split(self.backend, &self.samples, self.input.each_mut().map(Vec::as_mut_slice));
    }

    /// Adds what `filter` makes of the latest input to one of the outputs.
    pub fn add(&mut self, filter: &mut Fir, output: usize) {
        let size = self.samples.len();
        let response = filter.spectrum(|weights, spectrum| {
            self.samples.fill(Complex32::ZERO);
            self.samples.iter_mut().zip(weights).for_each(|(sample, weight)| *sample = weight / size as f32);
            self.forward.process_with_scratch(&mut self.samples, &mut self.scratch);
            spectrum.iter_mut().for_each(|part| part.resize(size, 0.0));
            split(self.backend, &self.samples, spectrum.each_mut().map(Vec::as_mut_slice));
        });
        let ([a, b], [c, d], [re, im]) = (&self.input, response, &mut self.outputs[output]);
        vectorized!(self.backend, _ => add_products([a, b], [c, d], re, im));
    }

    /// Moves a range of one of the outputs to `block`, and clears that output.
    pub fn finish(&mut self, output: usize, range: Range<usize>, block: &mut Block) {
        merge(self.backend, self.outputs[output].each_ref().map(Vec::as_slice), &mut self.samples);
        self.outputs[output].iter_mut().for_each(|part| part.fill(0.0));
        self.inverse.process_with_scratch(&mut self.samples, &mut self.scratch);
        let samples = &self.samples[self.samples.len() - BLOCK..][range.clone()];
        split(self.backend, samples, [&mut block.re[range.clone()], &mut block.im[range]]);
    }
}

/// Nothing is fused, so that every back end gives the same bits.
#[inline(always)]
fn add_products([a, b]: Parts, [c, d]: Parts, re: &mut [f32], im: &mut [f32]) {
    let size = re.len();
    let (a, b, c, d, im) = (&a[..size], &b[..size], &c[..size], &d[..size], &mut im[..size]);
    for n in 0..size {
        re[n] += a[n] * c[n] - b[n] * d[n];
        im[n] += a[n] * d[n] + b[n] * c[n];
    }
}

fn split(backend: Backend, samples: &[Complex32], mut parts: [&mut [f32]; 2]) {
    let whole = samples.len() / RUN * RUN;
    vectorized!(backend, simd => for at in groups(simd, whole) {
        Lanes::gather(simd, &samples[at..]).store(&mut parts, at);
    });
    (whole..samples.len()).for_each(|n| (parts[0][n], parts[1][n]) = (samples[n].re, samples[n].im));
}

fn merge(backend: Backend, parts: Parts, samples: &mut [Complex32]) {
    let whole = samples.len() / RUN * RUN;
    vectorized!(backend, simd => for at in groups(simd, whole) {
        Lanes::load(simd, &parts, at).scatter(&mut samples[at..]);
    });
    (whole..samples.len()).for_each(|n| samples[n] = Complex32::new(parts[0][n], parts[1][n]));
}
