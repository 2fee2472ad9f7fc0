//! A vector of complex numbers, held as a vector of real parts and one of imaginary parts.

use fearless_simd::prelude::*;
use fearless_simd::{f32x8, u8x32, u32x4, u32x8};
use num_complex::Complex32;

use super::load;

/// The number of lanes in a [`ComplexVector`].
pub trait Width: Copy {
    type Floats<S: Simd>: SimdFloat<S, Element = f32>;
}

/// As many lanes as the back end's registers have.
#[derive(Clone, Copy)]
pub struct Native;

/// Eight lanes on every back end.
#[derive(Clone, Copy)]
pub struct Eight;

impl Width for Native {
    type Floats<S: Simd> = S::f32s;
}

impl Width for Eight {
    type Floats<S: Simd> = f32x8<S>;
}

#[derive(Clone, Copy)]
pub struct ComplexVector<S: Simd, W: Width> {
    pub re: W::Floats<S>,
    pub im: W::Floats<S>,
}

/// Complex numbers at the back end's own width, which most kernels use.
pub type Lanes<S> = ComplexVector<S, Native>;

impl<S: Simd> Lanes<S> {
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
}

#[expect(clippy::should_implement_trait, reason = "kernels chain `add` and `sub` with `add_product`")]
impl<S: Simd, W: Width> ComplexVector<S, W> {
    #[inline(always)]
    pub fn splat(simd: S, value: Complex32) -> Self {
        Self { re: SimdBase::splat(simd, value.re), im: SimdBase::splat(simd, value.im) }
    }

    /// Reads from a pair of planes or arrays, starting at index `at`.
    #[inline(always)]
    pub fn load(simd: S, [re, im]: &[impl AsRef<[f32]>; 2], at: usize) -> Self {
        let end = at + <W::Floats<S>>::LEN;
        Self {
            re: SimdBase::from_slice(simd, &re.as_ref()[at..end]),
            im: SimdBase::from_slice(simd, &im.as_ref()[at..end]),
        }
    }

    #[inline(always)]
    pub fn store(self, [re, im]: &mut [impl AsMut<[f32]>; 2], at: usize) {
        let end = at + <W::Floats<S>>::LEN;
        self.re.store_slice(&mut re.as_mut()[at..end]);
        self.im.store_slice(&mut im.as_mut()[at..end]);
    }

    #[inline(always)]
    pub fn add(self, other: Self) -> Self {
        Self { re: self.re + other.re, im: self.im + other.im }
    }

    #[inline(always)]
    pub fn sub(self, other: Self) -> Self {
        Self { re: self.re - other.re, im: self.im - other.im }
    }

    /// `self + j·other`.
    #[inline(always)]
    pub fn add_j(self, other: Self) -> Self {
        Self { re: self.re - other.im, im: self.im + other.re }
    }

    /// `self − j·other`.
    #[inline(always)]
    pub fn sub_j(self, other: Self) -> Self {
        Self { re: self.re + other.im, im: self.im - other.re }
    }

    /// `self + factor·other`.
    #[inline(always)]
    pub fn add_scaled(self, factor: f32, other: Self) -> Self {
        Self { re: other.re.mul_add(factor, self.re), im: other.im.mul_add(factor, self.im) }
    }

    #[inline(always)]
    pub fn times_scalar(self, factor: Complex32) -> Self {
        self.times(Self::splat(self.re.token(), factor))
    }

    /// Exchanges the real and the imaginary parts. Doing so before and after an FFT inverts that FFT.
    #[inline(always)]
    pub fn swapped(self) -> Self {
        Self { re: self.im, im: self.re }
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
    pub fn scaled(self, factor: W::Floats<S>) -> Self {
        Self { re: self.re * factor, im: self.im * factor }
    }
}

/// `Σ conj(a[n])·b[n]`, over the length of the shorter slice.
#[inline(always)]
pub fn inner_product<S: Simd>(simd: S, a: &[Complex32], b: &[Complex32]) -> Complex32 {
    let length = a.len().min(b.len());
    let ((a, a_rest), (b, b_rest)) = (a[..length].as_chunks::<4>(), b[..length].as_chunks::<4>());
    // The values stay interleaved. Two sets of sums hide the latency of the additions.
    let [mut sums, mut others] = [[f32x8::splat(simd, 0.0); 2]; 2];
    for (a, b) in a.iter().zip(b) {
        let a = f32x8::load_array_ref(simd, bytemuck::cast_ref(a));
        let b = f32x8::load_array_ref(simd, bytemuck::cast_ref(b));
        (sums, others) = (others, [a.mul_add(b, sums[0]), a.mul_add(shuffle(b, [1, 0, 3, 2]), sums[1])]);
    }
    let signs = f32x8::load_array(simd, [1.0, -1.0, 1.0, -1.0, 1.0, -1.0, 1.0, -1.0]);
    let mut sum =
        Complex32::new((sums[0] + others[0]).reduce_sum(), ((sums[1] + others[1]) * signs).reduce_sum());
    for (a, b) in a_rest.iter().zip(b_rest) {
        sum += a.conj() * b;
    }
    sum
}

/// Sets each `output[n]` to `a[n]·b[n]`, or with `ADD` adds that product to it. The lengths are a multiple of four. It
/// avoids fused multiply-add, so that every back end gives the same bits.
#[inline(always)]
pub fn products<S: Simd, const ADD: bool>(
    simd: S,
    a: &[Complex32],
    b: &[Complex32],
    output: &mut [Complex32],
) {
    let signs = u32x8::load_array(simd, [1 << 31, 0, 1 << 31, 0, 1 << 31, 0, 1 << 31, 0]);
    for ((a, b), output) in
        a.as_chunks::<4>().0.iter().zip(b.as_chunks::<4>().0).zip(output.as_chunks_mut::<4>().0)
    {
        let a = f32x8::load_array_ref(simd, bytemuck::cast_ref(a));
        let b = f32x8::load_array_ref(simd, bytemuck::cast_ref(b));
        let ja = f32x8::from_bits(shuffle(a, [1, 0, 3, 2]).to_bits() ^ signs);
        let (product, output) =
            (a * shuffle(b, [0, 0, 2, 2]) + ja * shuffle(b, [1, 1, 3, 3]), bytemuck::cast_mut(output));
        if ADD { f32x8::load_array_ref(simd, output) + product } else { product }.store_array(output);
    }
}

/// Picks these `lanes` from each four of `values`.
#[inline(always)]
fn shuffle<S: Simd>(values: f32x8<S>, lanes: [u32; 4]) -> f32x8<S> {
    let indices = u32x4::load_array(values.simd, lanes) * 0x0404_0404 + u32::from_ne_bytes([0, 1, 2, 3]);
    values.swizzle_dyn_within_blocks(u8x32::block_splat(indices.bitcast()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::{Backend, vectorized};
    use padsm_common::math::{complex_gaussian, random};

    #[test]
    fn the_inner_product_is_the_plain_sum_at_every_length() {
        let mut random = random(1, &[]);
        let [a, b] =
            [30, 25].map(|length| Vec::from_iter((0..length).map(|_| complex_gaussian(&mut random))));
        for (backend, length) in
            Backend::available().into_iter().flat_map(|each| (0..30).map(move |n| (each, n)))
        {
            let expected: Complex32 = a[..length].iter().zip(&b).map(|(a, b)| a.conj() * b).sum();
            let product = vectorized!(backend, simd => inner_product(simd, &a[..length], &b));
            assert!((product - expected).norm() < 1e-5, "{backend}, {length}");
        }
    }
}
