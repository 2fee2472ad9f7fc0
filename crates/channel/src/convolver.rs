//! Overlap-save convolution of one block, which sums many long filters faster than [`Fir::add_to`] does.

use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use super::block::{BLOCK, Block, Parts};
use super::fir::Fir;
use padsm_phy::simd::{Backend, vectorized};

pub struct Convolver {
    backend: Backend,
    forward: Arc<dyn Fft<f32>>,
    inverse: Arc<dyn Fft<f32>>,
    /// An FFT's input and its scratch space.
    samples: Vec<Complex32>,
    scratch: Vec<Complex32>,
    /// The spectrum of the latest input, and those of the outputs.
    input: Vec<Complex32>,
    outputs: Vec<Vec<Complex32>>,
}

impl Convolver {
    /// For filters with delays of up to `longest` samples.
    pub fn new(backend: Backend, longest: usize, outputs: usize) -> Self {
        // The FFT is fastest at multiples of 8 with no prime factor over 3.
        let sizes = (0..6).map(|threes| {
            3usize.pow(threes) * (BLOCK + longest).div_ceil(3usize.pow(threes)).next_power_of_two().max(8)
        });
        let (zeros, mut planner) = (vec![Complex32::ZERO; sizes.min().unwrap_or(BLOCK)], FftPlanner::new());
        let (forward, inverse) =
            (planner.plan_fft_forward(zeros.len()), planner.plan_fft_inverse(zeros.len()));
        let scratch = forward.get_outofplace_scratch_len().max(inverse.get_outofplace_scratch_len());
        Self {
            backend,
            forward,
            inverse,
            scratch: vec![Complex32::ZERO; scratch],
            samples: zeros.clone(),
            outputs: vec![zeros.clone(); outputs],
            input: zeros,
        }
    }

    /// Takes the input of the filters that are added next. It ends with the block.
    pub fn load(&mut self, [re, im]: Parts) {
        let start = self.samples.len() - re.len();
        let (silence, samples) = self.samples.split_at_mut(start);
        silence.fill(Complex32::ZERO);
        vectorized!(self.backend, _ => for ((sample, &re), &im) in samples.iter_mut().zip(re).zip(im) {
            *sample = Complex32::new(re, im);
        });
        self.forward.process_outofplace_with_scratch(&mut self.samples, &mut self.input, &mut self.scratch);
    }

    /// Adds what `filter` makes of the latest input to one of the outputs.
    pub fn add(&mut self, filter: &mut Fir, output: usize) {
        let size = self.input.len();
        let response = filter.spectrum(|weights, spectrum| {
            self.samples.fill(Complex32::ZERO);
            self.samples.iter_mut().zip(weights).for_each(|(sample, weight)| *sample = weight / size as f32);
            spectrum.resize(size, Complex32::ZERO);
            self.forward.process_outofplace_with_scratch(&mut self.samples, spectrum, &mut self.scratch);
        });
        let terms = self.outputs[output].iter_mut().zip(&self.input).zip(response);
        vectorized!(self.backend, _ => for ((sum, input), response) in terms {
            *sum += input * response;
        });
    }

    /// Moves a range of one of the outputs to `block`, and clears that output.
    pub fn finish(&mut self, output: usize, range: Range<usize>, block: &mut Block) {
        self.inverse.process_outofplace_with_scratch(
            &mut self.outputs[output],
            &mut self.samples,
            &mut self.scratch,
        );
        self.outputs[output].fill(Complex32::ZERO);
        let samples = &self.samples[self.samples.len() - BLOCK..][range.clone()];
        let parts = block.re[range.clone()].iter_mut().zip(&mut block.im[range]);
        vectorized!(self.backend, _ => for ((re, im), sample) in parts.zip(samples) {
            (*re, *im) = (sample.re, sample.im);
        });
    }
}
