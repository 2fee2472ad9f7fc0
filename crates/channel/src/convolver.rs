//! Overlap-save convolution of one block, which sums many long filters faster than [`Fir::add_to`] does.

use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use super::block::{BLOCK, Block, Parts, RUN};
use super::fir::Fir;
use padsm_phy::simd::{AlignedBuffer, Backend, Lanes, groups, load, products, vectorized};

pub struct Convolver {
    backend: Backend,
    forward: Arc<dyn Fft<f32>>,
    inverse: Arc<dyn Fft<f32>>,
    scratch: AlignedBuffer,
    /// The spectrum of the latest input, and those of the outputs.
    input: AlignedBuffer,
    outputs: Vec<AlignedBuffer>,
    /// Whether anything has been added to each output. An output that is not in use holds stale values.
    in_use: Vec<bool>,
}

impl Convolver {
    /// Creates a convolver with `outputs` outputs, for filters with delays of up to `longest` samples.
    pub fn new(backend: Backend, longest: usize, outputs: usize) -> Self {
        // The FFT is fastest at multiples of 8 with no prime factor over 3.
        let sizes = [1, 3, 9, 27, 81, 243]
            .map(|odd: usize| odd * (BLOCK + longest).div_ceil(odd).next_power_of_two().max(8));
        let (size, mut planner) = (sizes.into_iter().min().unwrap_or(BLOCK), FftPlanner::new());
        let (forward, inverse) = (planner.plan_fft_forward(size), planner.plan_fft_inverse(size));
        let scratch =
            AlignedBuffer::zeros(forward.get_inplace_scratch_len().max(inverse.get_inplace_scratch_len()));
        let input = AlignedBuffer::zeros(size);
        Self {
            backend,
            forward,
            inverse,
            scratch,
            outputs: vec![input.clone(); outputs],
            in_use: vec![false; outputs],
            input,
        }
    }

    /// Loads and transforms the input for the next calls of `add`. `parts` is the current block, preceded by
    /// as much history as the filters need.
    /// Each sample is multiplied by its value in `opening`, if that is given.
    pub fn load(&mut self, parts: Parts, opening: Option<&[f32]>) {
        let start = self.input.len() - parts[0].len();
        let (silence, samples) = self.input.split_at_mut(start);
        silence.fill(Complex32::ZERO);
        let whole = samples.len() / RUN * RUN;
        vectorized!(self.backend, simd => {
            // These copies stay in registers, while the captured slices would be loaded again after each store.
            let (parts, opening, samples) = (parts.map(|part| &part[..whole]), opening, &mut samples[..whole]);
            for at in groups(simd, whole) {
                let values = Lanes::load(simd, &parts, at);
                match opening {
                    Some(opening) => values.scaled(load(simd, opening, at)),
                    None => values,
                }
                .scatter(&mut samples[at..]);
            }
        });
        for n in whole..samples.len() {
            samples[n] = Complex32::new(parts[0][n], parts[1][n]) * opening.map_or(1.0, |opening| opening[n]);
        }
        self.forward.process_with_scratch(&mut self.input, &mut self.scratch);
    }

    /// Filters the latest input with `filter`, and adds the result to output number `output` in the frequency
    /// domain.
    pub fn add(&mut self, filter: &mut Fir, output: usize) {
        let size = self.input.len();
        let response = filter.spectrum(|weights, spectrum| {
            if spectrum.is_empty() {
                *spectrum = AlignedBuffer::zeros(size);
            }
            spectrum.fill(Complex32::ZERO);
            spectrum.iter_mut().zip(weights).for_each(|(sample, weight)| *sample = weight / size as f32);
            self.forward.process_with_scratch(spectrum, &mut self.scratch);
        });
        let (sums, is_in_use) =
            (&mut self.outputs[output], std::mem::replace(&mut self.in_use[output], true));
        vectorized!(self.backend, simd => match is_in_use {
            true => products::<_, true>(simd, &self.input, response, sums),
            false => products::<_, false>(simd, &self.input, response, sums),
        });
    }

    /// Transforms output number `output` back to time, writes its samples in `range` to `block`, and clears
    /// that output.
    pub fn finish(&mut self, output: usize, range: Range<usize>, block: &mut Block) {
        if !std::mem::take(&mut self.in_use[output]) {
            self.outputs[output].fill(Complex32::ZERO);
        }
        let output = &mut self.outputs[output];
        self.inverse.process_with_scratch(output, &mut self.scratch);
        let samples = &output[output.len() - BLOCK..][range.clone()];
        split(self.backend, samples, [&mut block.re[range.clone()], &mut block.im[range]]);
    }
}

fn split(backend: Backend, samples: &[Complex32], mut parts: [&mut [f32]; 2]) {
    let whole = samples.len() / RUN * RUN;
    vectorized!(backend, simd => for at in groups(simd, whole) {
        Lanes::gather(simd, &samples[at..]).store(&mut parts, at);
    });
    (whole..samples.len()).for_each(|n| (parts[0][n], parts[1][n]) = (samples[n].re, samples[n].im));
}
