//! FFTs, and the way between their interleaved values and the vector kernels' planes.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use fearless_simd::Simd;
use num_complex::Complex32;
use rustfft::{Fft, FftDirection, FftPlanner};

use crate::simd::{Lanes, PLANE, Plane, groups};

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

    /// It spoils `input`.
    pub fn run(&mut self, input: &mut [Complex32], output: &mut [Complex32]) {
        self.fft.process_outofplace_with_scratch(input, output, &mut self.scratch);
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
