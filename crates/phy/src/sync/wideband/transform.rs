//! The FFTs between a response and its spectrum, over all the aliases.

use std::sync::Arc;

use fearless_simd::Simd;
use num_complex::Complex32;
use rustfft::{Fft, FftDirection, FftPlanner};

use super::fft::{BINS, Spectrum};
use super::mmse::bins;
use crate::simd::{AlignedBuffer, Backend, Lanes, PLANE, Plane, groups, vectorized};

/// A planned FFT without scaling, with its scratch space.
pub struct Transform {
    fft: Arc<dyn Fft<f32>>,
    scratch: AlignedBuffer,
}

impl Transform {
    pub fn new(length: usize, direction: FftDirection) -> Self {
        let fft = FftPlanner::new().plan_fft(length, direction);
        Self { scratch: AlignedBuffer::zeros(fft.get_immutable_scratch_len()), fft }
    }

    pub fn run(&mut self, input: &[Complex32], output: &mut [Complex32]) {
        self.fft.process_immutable_with_scratch(input, output, &mut self.scratch);
    }
}

/// Takes the cyclic cross-correlation of a signal at the slot rate with one antenna's segment.
pub struct Correlator {
    backend: Backend,
    transform: Transform,
    products: AlignedBuffer,
}

impl Correlator {
    pub fn new(backend: Backend, aliases: usize) -> Self {
        let size = aliases * BINS;
        Self {
            backend,
            transform: Transform::new(size, FftDirection::Inverse),
            products: AlignedBuffer::zeros(size),
        }
    }

    /// Fills `row` with the unscaled inverse FFT of the `aliases`, each times the conjugate of `reference`.
    pub fn run(&mut self, reference: &Spectrum, aliases: &[Spectrum], row: &mut [Complex32]) {
        let products = self.products.as_chunks_mut::<BINS>().0.iter_mut().zip(aliases);
        vectorized!(self.backend, simd => for (products, alias) in products {
            for bin in groups(simd, BINS) {
                bins(simd, reference, bin).inner(bins(simd, alias, bin)).scatter(&mut products[bin..]);
            }
        });
        self.transform.run(&self.products, row);
    }
}

/// Splits interleaved complex `values` into planes of real and of imaginary parts.
#[inline(always)]
pub fn to_planes<S: Simd>(simd: S, values: &[Complex32], planes: &mut [[Plane; 2]]) {
    for (values, planes) in values.as_chunks::<PLANE>().0.iter().zip(planes) {
        for at in groups(simd, PLANE) {
            Lanes::gather(simd, &values[at..]).store(planes, at);
        }
    }
}
