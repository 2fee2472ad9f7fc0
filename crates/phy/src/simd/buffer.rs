//! Storage for interleaved complex values that vector code reads.

use std::ops::{Deref, DerefMut};

use num_complex::Complex32;

use super::{PLANE, Plane};

/// Complex values that start on a cache line, so that no vector of them straddles two lines.
#[derive(Clone, Default)]
pub struct AlignedBuffer {
    planes: Vec<[Plane; 2]>,
    length: usize,
}

impl AlignedBuffer {
    pub fn zeros(length: usize) -> Self {
        Self { planes: vec![Default::default(); length.div_ceil(PLANE)], length }
    }
}

impl Deref for AlignedBuffer {
    type Target = [Complex32];

    #[inline(always)]
    fn deref(&self) -> &[Complex32] {
        &bytemuck::cast_slice(&self.planes)[..self.length]
    }
}

impl DerefMut for AlignedBuffer {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [Complex32] {
        &mut bytemuck::cast_slice_mut(&mut self.planes)[..self.length]
    }
}
