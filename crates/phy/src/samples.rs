//! Samples as 32-bit floats or 16-bit integers, and conversions between the two.

use std::ops::Range;
use std::sync::Arc;

use fearless_simd::prelude::*;
use num_complex::{Complex32, Complex64};

use crate::simd::{Backend, load, vectorized};
use padsm_common::math::{self, widen};

/// One sample as 16-bit `[I, Q]`, the format that most radios stream.
pub type Cs16 = [i16; 2];

/// The 16-bit integer value that corresponds to a float of 1.0.
pub const FULL_SCALE: f32 = 32_768.0;

/// A slice of complex samples, either floats or 16-bit integers.
#[derive(Clone, Copy)]
pub enum Samples<'a> {
    Floats(&'a [Complex32]),
    Shorts(&'a [Cs16]),
}

impl<'a> Samples<'a> {
    pub fn len(self) -> usize {
        match self {
            Self::Floats(values) => values.len(),
            Self::Shorts(values) => values.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Floats(values) => bytemuck::cast_slice(values),
            Self::Shorts(values) => bytemuck::cast_slice(values),
        }
    }

    /// The bytes in one value.
    pub fn value_bytes(self) -> usize {
        if self.is_floats() { size_of::<Complex32>() } else { size_of::<Cs16>() }
    }

    pub fn is_floats(self) -> bool {
        matches!(self, Self::Floats(_))
    }

    /// Splits the slice after the first `most` values, or at its end if it is shorter.
    pub fn split(self, most: usize) -> [Self; 2] {
        let at = most.min(self.len());
        match self {
            Self::Floats(values) => [&values[..at], &values[at..]].map(Self::Floats),
            Self::Shorts(values) => [&values[..at], &values[at..]].map(Self::Shorts),
        }
    }

    /// The mean at each of `nr` interleaved antennas.
    pub fn means<const N: usize>(self, nr: usize) -> [Complex32; N] {
        let value = |index: usize| match self {
            Self::Floats(values) => widen(values[index]),
            Self::Shorts(values) => {
                Complex64::new(values[index][0].into(), values[index][1].into()) / f64::from(FULL_SCALE)
            }
        };
        let sum = |antenna: usize| (antenna..self.len()).step_by(nr).map(value).sum::<Complex64>();
        std::array::from_fn(|antenna| {
            if antenna < nr { math::narrow(sum(antenna) / (self.len() / nr) as f64) } else { Complex32::ZERO }
        })
    }

    /// Returns the values as floats. Integer values are converted into `scratch`.
    pub fn floats(self, backend: Backend, scratch: &'a mut Vec<Complex32>) -> &'a [Complex32] {
        match self {
            Self::Floats(values) => values,
            Self::Shorts(values) => {
                scratch.resize(values.len(), Complex32::ZERO);
                let parts = bytemuck::cast_slice_mut::<_, f32>(scratch).iter_mut().zip(values.as_flattened());
                vectorized!(backend, _ => for (part, &short) in parts {
                    *part = f32::from(short) / FULL_SCALE;
                });
                scratch
            }
        }
    }

    /// Returns the values as 16-bit integers. Float values are converted into `scratch`.
    pub fn shorts(self, backend: Backend, scratch: &'a mut Vec<Cs16>) -> &'a [Cs16] {
        match self {
            Self::Shorts(values) => values,
            Self::Floats(values) => {
                scratch.resize(values.len(), [0; 2]);
                to_shorts(backend, values, FULL_SCALE, scratch);
                scratch
            }
        }
    }
}

/// An owned buffer of samples, which are either all floats or all 16-bit integers.
#[derive(Default)]
pub struct SampleBuffer {
    floats: Vec<Complex32>,
    shorts: Vec<Cs16>,
}

impl SampleBuffer {
    pub fn samples(&self) -> Samples<'_> {
        if self.floats.is_empty() { Samples::Shorts(&self.shorts) } else { Samples::Floats(&self.floats) }
    }

    /// Appends `values`. Reserves `room` bytes up front, because growing by doubling would leave as much
    /// freed memory behind in the allocator.
    pub fn extend(&mut self, values: Samples, room: usize) {
        fn append<T: Copy>(list: &mut Vec<T>, values: &[T], room: usize) {
            list.reserve_exact((room / size_of::<T>()).saturating_sub(list.len()));
            list.extend_from_slice(values);
        }
        match values {
            Samples::Floats(values) => append(&mut self.floats, values, room),
            Samples::Shorts(values) => append(&mut self.shorts, values, room),
        }
    }

    pub fn clear(&mut self) {
        self.floats.clear();
        self.shorts.clear();
    }
}

/// Memory that holds the whole input, such as a mapped file. The receiver reads samples there without a copy.
pub trait SharedMemory: Send + Sync {
    fn bytes(&self) -> &[u8];

    /// Hints that the bytes before `end` are unlikely to be read again. They have to stay readable.
    fn release(&self, end: usize);

    /// The range of [`bytes`](Self::bytes) that `part` occupies, if it lies in this memory.
    fn find(&self, part: &[u8]) -> Option<Range<usize>> {
        let start = part.as_ptr().addr().checked_sub(self.bytes().as_ptr().addr())?;
        (start + part.len() <= self.bytes().len()).then(|| start..start + part.len())
    }
}

/// A range of samples in [`SharedMemory`]. It can be stored, or sent to another thread, without copying the
/// samples.
#[derive(Clone)]
pub struct Mapped {
    mapping: Arc<dyn SharedMemory>,
    bytes: Range<usize>,
    is_floats: bool,
}

impl Mapped {
    /// Returns a handle to `values` if they lie inside `mapping`, and otherwise `None`.
    pub fn find(mapping: Option<&Arc<dyn SharedMemory>>, values: Samples) -> Option<Self> {
        let bytes = mapping?.find(values.bytes())?;
        Some(Self { mapping: mapping?.clone(), bytes, is_floats: values.is_floats() })
    }

    #[inline(always)]
    pub fn samples(&self) -> Samples<'_> {
        let bytes = &self.mapping.bytes()[self.bytes.clone()];
        match self.is_floats {
            true => Samples::Floats(bytemuck::cast_slice(bytes)),
            false => Samples::Shorts(bytemuck::cast_slice(bytes)),
        }
    }

    /// Whether `values` directly follow this range in the shared memory.
    pub fn is_followed_by(&self, values: Samples) -> bool {
        self.mapping.find(values.bytes()).is_some_and(|next| next.start == self.bytes.end)
    }

    /// Extends this range by `values` if they directly follow it in memory. Returns whether they do.
    pub fn extend(&mut self, values: Samples) -> bool {
        let follow = self.is_followed_by(values);
        self.bytes.end += if follow { values.bytes().len() } else { 0 };
        follow
    }
}

/// Magic rounding constant, 1.5 × 2²³. Adding it to a float leaves the nearest integer in the low bits of the
/// mantissa.
const SHIFT: f32 = (3 << 22) as f32;

/// The whole number nearest to `value`, for magnitudes under 2²². Ties go to the even one.
/// Unlike `round` and `as`, this vectorises.
#[inline(always)]
pub fn nearest(value: f32) -> i32 {
    (value + SHIFT).to_bits().wrapping_sub(SHIFT.to_bits()) as i32
}

/// Converts `floats` to 16-bit samples, with 1.0 mapped to `full_scale`. It saturates, and turns NaN into 0.
pub fn to_shorts(backend: Backend, floats: &[Complex32], full_scale: f32, shorts: &mut [Cs16]) {
    /// Number of floats converted per step: two AVX-512 vectors.
    const RUN: usize = 32;
    let (parts, last_parts) = bytemuck::cast_slice::<_, f32>(floats).as_chunks::<RUN>();
    let (outs, last_outs) = shorts[..floats.len()].as_flattened_mut().as_chunks_mut::<RUN>();
    let (mut rest, mut rest_out) = ([0.0; RUN], [0; RUN]);
    rest[..last_parts.len()].copy_from_slice(last_parts);
    vectorized!(backend, simd => {
        for (parts, out) in parts.iter().zip(outs) {
            narrow(simd, parts, full_scale, out);
        }
        narrow(simd, &rest, full_scale, &mut rest_out);
    });
    last_outs.copy_from_slice(&rest_out[..last_outs.len()]);
}

#[inline(always)]
fn narrow<S: Simd>(simd: S, parts: &[f32], full_scale: f32, out: &mut [i16]) {
    let (lanes, zero) = (S::f32s::LEN, S::f32s::splat(simd, 0.0));
    for (parts, out) in parts.chunks_exact(2 * lanes).zip(out.chunks_exact_mut(2 * lanes)) {
        let mut halves = [S::i32s::splat(simd, 0); 2];
        for (half, whole) in halves.iter_mut().enumerate() {
            let value = load(simd, parts, half * lanes);
            let shifted = value.simd_eq(value).select(value, zero).mul_add(full_scale, SHIFT);
            let clipped = shifted.max(SHIFT - full_scale).min(SHIFT + full_scale - 1.0);
            *whole = clipped.bitcast::<S::i32s>() - SHIFT.to_bits() as i32;
        }
        halves[0].saturating_narrow(halves[1]).store_slice(out);
    }
}

/// Whether I or Q of any sample comes within 1% of full scale.
pub fn is_clipped(samples: &[Complex32]) -> bool {
    samples.iter().any(|sample| sample.re.abs().max(sample.im.abs()) >= 0.99)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_integer_comes_back_from_its_float() {
        let all: Vec<Cs16> = (i16::MIN..=i16::MAX).map(|part| [part, !part]).collect();
        for backend in Backend::available() {
            let (mut scratch, mut back) = (Vec::new(), vec![[0; 2]; all.len()]);
            let floats = Samples::Shorts(&all).floats(backend, &mut scratch);
            assert_eq!(floats[16_384], Complex32::new(-0.5, 16_383.0 / 32_768.0));
            to_shorts(backend, floats, FULL_SCALE, &mut back);
            assert!(back == all, "{backend}");
        }
    }

    #[test]
    fn floats_are_rounded_and_clipped_to_the_full_scale() {
        let floats = [(1.0, -1.0), (1e30, f32::NEG_INFINITY), (f32::NAN, 0.0003), (-0.0007, -0.0008)];
        for backend in Backend::available() {
            let mut shorts = [[0; 2]; 4];
            to_shorts(backend, &floats.map(|(re, im)| Complex32::new(re, im)), 2048.0, &mut shorts);
            assert_eq!(shorts, [[2047, -2048], [2047, -2048], [0, 1], [-1, -2]], "{backend}");
        }
    }
}
