//! The FFTs between a response and its spectrum, over all the aliases, and the buffers that they work in.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use fearless_simd::Simd;
use num_complex::Complex32;
use rustfft::{Fft, FftDirection, FftPlanner};

use super::fft::{BINS, Spectrum};
use super::mmse::bins;
use crate::simd::{Backend, Lanes, PLANE, Plane, groups, vectorized};

/// Interleaved values in whole planes, so that no vector of them straddles two cache lines.
pub struct Buffer(Vec<[Plane; 2]>);

impl Buffer {
    pub fn new(length: usize) -> Self {
        Self(vec![Default::default(); length.div_ceil(PLANE)])
    }
}

impl Deref for Buffer {
    type Target = [Complex32];

    fn deref(&self) -> &[Complex32] {
        bytemuck::cast_slice(&self.0)
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [Complex32] {
        bytemuck::cast_slice_mut(&mut self.0)
    }
}

/// An FFT without scaling, on any number of rows.
pub struct Transform {
    fft: Arc<dyn Fft<f32>>,
    scratch: Buffer,
}

impl Transform {
    pub fn new(length: usize, direction: FftDirection) -> Self {
        let fft = FftPlanner::new().plan_fft(length, direction);
        Self { scratch: Buffer::new(fft.get_outofplace_scratch_len()), fft }
    }

    /// Overwrites `input` as well as `output`.
    pub fn run(&mut self, input: &mut [Complex32], output: &mut [Complex32]) {
        self.fft.process_outofplace_with_scratch(input, output, &mut self.scratch);
    }
}

/// Takes the cyclic cross-correlation of a signal at the slot rate with one antenna's segment.
pub struct Correlator {
    backend: Backend,
    transform: Transform,
    products: Buffer,
}

impl Correlator {
    pub fn new(backend: Backend, aliases: usize) -> Self {
        let size = aliases * BINS;
        Self { backend, transform: Transform::new(size, FftDirection::Inverse), products: Buffer::new(size) }
    }

    /// Fills `row` with the unscaled inverse FFT of the `aliases`, each times the conjugate of `reference`.
    pub fn run(&mut self, reference: &Spectrum, aliases: &[Spectrum], row: &mut [Complex32]) {
        let products = self.products.as_chunks_mut::<BINS>().0.iter_mut().zip(aliases);
        vectorized!(self.backend, simd => for (products, alias) in products {
            for bin in groups(simd, BINS) {
                bins(simd, reference, bin).inner(bins(simd, alias, bin)).scatter(&mut products[bin..]);
            }
        });
        self.transform.run(&mut self.products, row);
    }
}

/// Lays `values` out in planes.
#[inline(always)]
pub fn to_planes<S: Simd>(simd: S, values: &[Complex32], planes: &mut [[Plane; 2]]) {
    for (values, planes) in values.as_chunks::<PLANE>().0.iter().zip(planes) {
        for at in groups(simd, PLANE) {
            Lanes::gather(simd, &values[at..]).store(planes, at);
        }
    }
}
