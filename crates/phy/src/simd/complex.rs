//! A vector of complex numbers, held as a vector of real parts and one of imaginary parts.

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::load;

#[derive(Clone, Copy)]
pub struct Lanes<S: Simd> {
    pub re: S::f32s,
    pub im: S::f32s,
}

impl<S: Simd> Lanes<S> {
    #[inline(always)]
    pub fn splat(simd: S, value: Complex32) -> Self {
        Self { re: S::f32s::splat(simd, value.re), im: S::f32s::splat(simd, value.im) }
    }

    /// Reads from a pair of planes or arrays, starting at index `at`.
    #[inline(always)]
    pub fn load(simd: S, [re, im]: &[impl AsRef<[f32]>; 2], at: usize) -> Self {
        Self { re: load(simd, re.as_ref(), at), im: load(simd, im.as_ref(), at) }
    }

    #[inline(always)]
    pub fn store(self, [re, im]: &mut [impl AsMut<[f32]>; 2], at: usize) {
        self.re.store_slice(&mut re.as_mut()[at..at + S::f32s::LEN]);
        self.im.store_slice(&mut im.as_mut()[at..at + S::f32s::LEN]);
    }

    /// Loads one vector from the start of `values`.
    #[inline(always)]
    pub fn gather(simd: S, values: &[Complex32]) -> Self {
        let parts = bytemuck::cast_slice(&values[..S::f32s::LEN]);
        let (re, im) = load(simd, parts, 0).deinterleave(load(simd, parts, S::f32s::LEN));
        Self { re, im }
    }

    /// Stores this vector at the start of `values`.
    #[inline(always)]
    pub fn scatter(self, values: &mut [Complex32]) {
        let parts = bytemuck::cast_slice_mut(&mut values[..S::f32s::LEN]).split_at_mut(S::f32s::LEN);
        let (low, high) = self.re.interleave(self.im);
        low.store_slice(parts.0);
        high.store_slice(parts.1);
    }

    #[inline(always)]
    pub fn select(mask: S::mask32s, set: Self, clear: Self) -> Self {
        Self { re: mask.select(set.re, clear.re), im: mask.select(set.im, clear.im) }
    }

    #[inline(always)]
    #[expect(clippy::should_implement_trait, reason = "kernels call it by name, beside `add_product`")]
    pub fn add(self, other: Self) -> Self {
        Self { re: self.re + other.re, im: self.im + other.im }
    }

    #[inline(always)]
    pub fn conj(self) -> Self {
        Self { re: self.re, im: -self.im }
    }

    /// The sum over the lanes.
    #[inline(always)]
    pub fn total(self) -> Complex32 {
        Complex32::new(self.re.reduce_sum(), self.im.reduce_sum())
    }

    #[inline(always)]
    pub fn plus(self, value: Complex32) -> Self {
        Self { re: self.re + value.re, im: self.im + value.im }
    }

    #[inline(always)]
    pub fn times(self, other: Self) -> Self {
        Self {
            re: self.re.mul_sub(other.re, self.im * other.im),
            im: self.re.mul_add(other.im, self.im * other.re),
        }
    }

    /// `conj(self)·other`.
    #[inline(always)]
    pub fn inner(self, other: Self) -> Self {
        Self {
            re: self.re.mul_add(other.re, self.im * other.im),
            im: self.re.mul_sub(other.im, self.im * other.re),
        }
    }

    /// `self + a·b`.
    #[inline(always)]
    pub fn add_product(self, a: Self, b: Self) -> Self {
        Self {
            re: (-a.im).mul_add(b.im, a.re.mul_add(b.re, self.re)),
            im: a.im.mul_add(b.re, a.re.mul_add(b.im, self.im)),
        }
    }

    /// `self + conj(a)·b`.
    #[inline(always)]
    pub fn add_inner(self, a: Self, b: Self) -> Self {
        self.add_product(a.conj(), b)
    }

    #[inline(always)]
    pub fn scaled(self, factor: S::f32s) -> Self {
        Self { re: self.re * factor, im: self.im * factor }
    }
}
