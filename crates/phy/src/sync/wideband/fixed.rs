//! Complex values in 16-bit fixed point, in which the FFTs and the equaliser's weights work.
//!
//! A vector holds twice as many of these as of floats, and their additions have a third of the latency. Additions wrap
//! round. So each FFT first scales its input by that input's own energy, which [rules out an overflow](super::input).

use fearless_simd::prelude::*;
use fearless_simd::{f32x8, i16x8, i16x16, i32x8, u32x8};
use num_complex::Complex32;

use super::fft::{BINS, Spectrum};
use crate::simd::{PLANE, Plane};

/// The number of lanes, on every back end.
pub const WIDTH: usize = 16;
/// The integer that stands for a factor of 1.
pub const ONE: f32 = 32_767.0;
/// Adding this to a float of under 2²² rounds that float to an integer, which is then in the sum's lowest bits.
pub const ROUNDER: f32 = 12_582_912.0;
/// The highest RMS value of a spectrum's integers at which no bin can overflow, whatever the spectrum's shape.
pub const FULL_RMS: f32 = 1900.0;

/// Rounds to the nearest integer, in a way that vectorises.
#[inline(always)]
pub fn round(value: f32) -> i16 {
    (value + ROUNDER).to_bits() as i16
}

/// A [`Fixed`] in memory: one cache line.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub struct Row {
    pub re: [i16; WIDTH],
    pub im: [i16; WIDTH],
}

impl Row {
    /// A row of factors, each of a magnitude up to 1.
    #[inline(always)]
    pub fn from_fn(factor: impl Fn(usize) -> Complex32) -> Self {
        let mut row = Self::default();
        for lane in 0..WIDTH {
            let value = factor(lane) * ONE;
            (row.re[lane], row.im[lane]) = (round(value.re), round(value.im));
        }
        row
    }
}

/// The factors of an even and an odd lane: the two real parts, and the two imaginary parts. Broadcasting 32 bits costs
/// only a load, and broadcasting 16 bits also a shuffle.
#[derive(Clone, Copy, Default)]
#[repr(C, align(8))]
pub struct Factor([[i16; 2]; 2]);

impl Factor {
    #[inline(always)]
    pub fn new(factor: Complex32) -> Self {
        Self::alternating(factor, factor)
    }

    #[inline(always)]
    pub fn alternating(even: Complex32, odd: Complex32) -> Self {
        let (even, odd) = (even * ONE, odd * ONE);
        Self([[round(even.re), round(odd.re)], [round(even.im), round(odd.im)]])
    }
}

/// One alias of a spectrum in block floating point: each bin is its integer times `unit`.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct FixedSpectrum {
    re: [i16; BINS],
    im: [i16; BINS],
    pub unit: f32,
}

impl Default for FixedSpectrum {
    fn default() -> Self {
        Self { re: [0; BINS], im: [0; BINS], unit: 0.0 }
    }
}

impl FixedSpectrum {
    /// The 16 bins from `bin` on.
    #[inline(always)]
    pub fn get<S: Simd>(&self, simd: S, bin: usize) -> Fixed<S> {
        Fixed {
            re: i16x16::from_slice(simd, &self.re[bin..bin + WIDTH]),
            im: i16x16::from_slice(simd, &self.im[bin..bin + WIDTH]),
        }
    }

    #[inline(always)]
    pub fn set<S: Simd>(&mut self, bin: usize, values: Fixed<S>) {
        values.re.store_slice(&mut self.re[bin..bin + WIDTH]);
        values.im.store_slice(&mut self.im[bin..bin + WIDTH]);
    }

    #[inline(always)]
    pub fn write_floats<S: Simd>(&self, simd: S, floats: &mut Spectrum) {
        for bin in vectors() {
            let (Fixed { re, im }, planes) = (self.get(simd, bin), &mut floats[bin / PLANE]);
            for (part, plane) in [re, im].into_iter().zip(planes) {
                let ((low, high), floats) = (part.widen(), &mut plane.0[bin % PLANE..][..WIDTH]);
                (f32x8::float_from(low) * self.unit).store_slice(&mut floats[..WIDTH / 2]);
                (f32x8::float_from(high) * self.unit).store_slice(&mut floats[WIDTH / 2..]);
            }
        }
    }

    /// Converts `floats` to integers with this RMS value.
    #[inline(always)]
    pub fn read_floats<S: Simd>(&mut self, simd: S, floats: &Spectrum, rms: f32) {
        let (parts, mut sums): (&[[[f32; 8]; 4]], _) =
            (bytemuck::cast_slice(floats), [f32x8::splat(simd, 0.0); 4]);
        for parts in parts {
            for n in 0..4 {
                let part = f32x8::load_array_ref(simd, &parts[n]);
                sums[n] = part.mul_add(part, sums[n]);
            }
        }
        let energy = (sums[0] + sums[1] + (sums[2] + sums[3])).reduce_sum();
        self.unit = (energy / BINS as f32).max(f32::MIN_POSITIVE).sqrt() / rms;
        let gain = self.unit.recip();
        for bin in vectors() {
            self.set(bin, Fixed::from_floats(simd, &floats[bin / PLANE], bin % PLANE, gain));
        }
    }

    /// `Σ conj(self)·other` over the bins. The energy of each spectrum's integers is under 2³¹, so the sums fit 32 bits.
    #[inline(always)]
    pub fn inner_product<S: Simd>(&self, simd: S, other: &Self) -> Complex32 {
        let [mut re, mut im] = [i32x8::splat(simd, 0); 2];
        for bin in vectors() {
            let (a, b) = (self.get(simd, bin), other.get(simd, bin));
            re += a.re.pairwise_dot_product(b.re) + a.im.pairwise_dot_product(b.im);
            im += a.re.pairwise_dot_product(b.im) - a.im.pairwise_dot_product(b.re);
        }
        Complex32::new(re.reduce_sum() as f32, im.reduce_sum() as f32) * (self.unit * other.unit)
    }
}

/// The first bin of each vector of a [`FixedSpectrum`].
#[inline(always)]
pub fn vectors() -> impl Iterator<Item = usize> {
    (0..BINS / WIDTH).map(|vector| vector * WIDTH)
}

/// Sixteen complex values, as a vector of real parts and one of imaginary parts.
#[derive(Clone, Copy)]
pub struct Fixed<S: Simd> {
    pub re: i16x16<S>,
    pub im: i16x16<S>,
}

impl<S: Simd> Fixed<S> {
    #[inline(always)]
    pub fn read(simd: S, row: &Row) -> Self {
        Self { re: i16x16::load_array_ref(simd, &row.re), im: i16x16::load_array_ref(simd, &row.im) }
    }

    #[inline(always)]
    pub fn write(self, row: &mut Row) {
        self.re.store_array(&mut row.re);
        self.im.store_array(&mut row.im);
    }

    /// Rounds the values of `planes` from index `at` on, times `gain`.
    #[inline(always)]
    pub fn from_floats(simd: S, planes: &[Plane; 2], at: usize, gain: f32) -> Self {
        Self { re: rounded(simd, &planes[0].0[at..], gain), im: rounded(simd, &planes[1].0[at..], gain) }
    }

    #[inline(always)]
    pub fn splat(simd: S, &Factor([re, im]): &Factor) -> Self {
        Self {
            re: u32x8::splat(simd, bytemuck::cast(re)).bitcast(),
            im: u32x8::splat(simd, bytemuck::cast(im)).bitcast(),
        }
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

    /// Exchanges the real and the imaginary parts. Doing so before and after an FFT inverts that FFT.
    #[inline(always)]
    pub fn swapped(self) -> Self {
        Self { re: self.im, im: self.re }
    }

    /// Multiplies by a real factor, in units of [`ONE`].
    #[inline(always)]
    pub fn scaled(self, factor: i16) -> Self {
        let factor = i16x16::splat(self.re.simd, factor);
        Self { re: product(self.re, factor), im: product(self.im, factor) }
    }

    /// Multiplies by complex factors, in units of [`ONE`].
    #[inline(always)]
    pub fn times(self, factors: Self) -> Self {
        Self {
            re: product(self.re, factors.re) - product(self.im, factors.im),
            im: product(self.re, factors.im) + product(self.im, factors.re),
        }
    }
}

/// Rounds the first 16 of `values`, times `gain`.
#[inline(always)]
pub fn rounded<S: Simd>(simd: S, values: &[f32], gain: f32) -> i16x16<S> {
    let low: i32x8<S> = f32x8::from_slice(simd, &values[..WIDTH / 2]).mul_add(gain, ROUNDER).bitcast();
    let high: i32x8<S> = f32x8::from_slice(simd, &values[WIDTH / 2..WIDTH]).mul_add(gain, ROUNDER).bitcast();
    (low - ROUNDER.to_bits() as i32).saturating_narrow(high - ROUNDER.to_bits() as i32)
}

/// `a·b / 2¹⁵` in each lane, rounded to the nearest integer.
#[inline(always)]
pub fn product<S: Simd>(a: i16x16<S>, b: i16x16<S>) -> i16x16<S> {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = a.simd.level().as_avx2() {
        return i16x16::simd_from(a.simd, x86::product(avx2, a.into(), b.into()));
    }
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    if let Some(token) = halves::token(a.simd.level()) {
        let (simd, a, b) = (a.simd, a.split(), b.split());
        let low = i16x8::simd_from(simd, halves::product(token, a.0.into(), b.0.into()));
        return low.combine(i16x8::simd_from(simd, halves::product(token, a.1.into(), b.1.into())));
    }
    let (mut values, factors) = (a.to_array(), b.to_array());
    for (value, factor) in values.iter_mut().zip(factors) {
        *value = ((i32::from(*value) * i32::from(factor) + (1 << 14)) >> 15) as i16;
    }
    i16x16::load_array(a.simd, values)
}

/// Interleaves `a` and `b` in each half of eight lanes. The first result is from the first four lanes of each half.
#[inline(always)]
pub fn zip_halves<S: Simd>(a: i16x16<S>, b: i16x16<S>) -> [i16x16<S>; 2] {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = a.simd.level().as_avx2() {
        let [low, high] = x86::zip_halves(avx2, a.into(), b.into());
        return [i16x16::simd_from(a.simd, low), i16x16::simd_from(a.simd, high)];
    }
    let (a, b) = (a.split(), b.split());
    let (first, second) = (a.0.interleave(b.0), a.1.interleave(b.1));
    [first.0.combine(second.0), first.1.combine(second.1)]
}

/// Exchanges the roles of row and lane.
#[inline(always)]
pub fn transpose<S: Simd>(simd: S, input: &[Row; WIDTH], output: &mut [Row; WIDTH]) {
    const HALF: usize = WIDTH / 2;
    // A row has four runs of eight values. Shuffles between the halves of a vector are slow, so each half is loaded
    // from its own row.
    let input: &[[[i16; HALF]; 4]; WIDTH] = bytemuck::cast_ref(input);
    let output: &mut [[[[i16; WIDTH]; 2]; HALF]; 2] = bytemuck::cast_mut(output);
    for run in 0..4 {
        let mut rows = [i16x16::splat(simd, 0); HALF];
        for n in 0..HALF {
            rows[n] = i16x8::load_array_ref(simd, &input[n][run])
                .combine(i16x8::load_array_ref(simd, &input[n + HALF][run]));
        }
        // Three perfect shuffles.
        for _ in 0..3 {
            let [a, b, c, d, e, f, g, h] = rows;
            let (ae, bf, cg, dh) = (zip_halves(a, e), zip_halves(b, f), zip_halves(c, g), zip_halves(d, h));
            rows = [ae[0], ae[1], bf[0], bf[1], cg[0], cg[1], dh[0], dh[1]];
        }
        for n in 0..HALF {
            rows[n].store_array(&mut output[run % 2][n][run / 2]);
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    fearless_simd::kernel!(
        #[inline(always)]
        pub(super) fn product(_avx2: Avx2, a: __m256i, b: __m256i) -> __m256i {
            _mm256_mulhrs_epi16(a, b)
        }
    );

    fearless_simd::kernel!(
        #[inline(always)]
        pub(super) fn zip_halves(_avx2: Avx2, a: __m256i, b: __m256i) -> [__m256i; 2] {
            [_mm256_unpacklo_epi16(a, b), _mm256_unpackhi_epi16(a, b)]
        }
    );
}

/// [`product`] on vectors of 128 bits.
#[cfg(target_arch = "x86_64")]
mod halves {
    use std::arch::x86_64::*;

    #[inline(always)]
    pub(super) fn token(level: fearless_simd::Level) -> Option<fearless_simd::Sse2> {
        level.as_sse2()
    }

    fearless_simd::kernel!(
        #[inline(always)]
        pub(super) fn product(_sse2: Sse2, a: __m128i, b: __m128i) -> __m128i {
            // Each dot product is `a·b + 1·2¹⁴`.
            let (one, half) = (_mm_set1_epi16(1), _mm_set1_epi16(1 << 14));
            let low = _mm_madd_epi16(_mm_unpacklo_epi16(a, one), _mm_unpacklo_epi16(b, half));
            let high = _mm_madd_epi16(_mm_unpackhi_epi16(a, one), _mm_unpackhi_epi16(b, half));
            _mm_packs_epi32(_mm_srai_epi32::<15>(low), _mm_srai_epi32::<15>(high))
        }
    );
}

/// [`product`] on vectors of 128 bits.
#[cfg(target_arch = "aarch64")]
mod halves {
    use std::arch::aarch64::*;

    #[inline(always)]
    pub(super) fn token(level: fearless_simd::Level) -> Option<fearless_simd::Neon> {
        level.as_neon()
    }

    fearless_simd::kernel!(
        #[inline(always)]
        pub(super) fn product(_neon: Neon, a: int16x8_t, b: int16x8_t) -> int16x8_t {
            vqrdmulhq_s16(a, b)
        }
    );
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::simd::{Backend, vectorized};
    use padsm_common::math::random;

    #[test]
    fn every_back_end_rounds_a_product_to_the_nearest_integer() {
        #[inline(always)]
        fn multiply<S: Simd>(simd: S, [a, b]: [[i16; WIDTH]; 2]) -> [i16; WIDTH] {
            product(i16x16::load_array(simd, a), i16x16::load_array(simd, b)).to_array()
        }
        let mut random = random(1, &[]);
        for _ in 0..500 {
            let pair = [(); 2].map(|()| [(); WIDTH].map(|()| random.random_range(-i16::MAX..=i16::MAX)));
            let exact = |lane: usize| f64::from(pair[0][lane]) * f64::from(pair[1][lane]) / 32_768.0;
            let expected: [_; WIDTH] = std::array::from_fn(|lane| (exact(lane) + 0.5).floor() as i16);
            assert_eq!(multiply(fearless_simd::Fallback::new(), pair), expected);
            for backend in Backend::available() {
                assert_eq!(vectorized!(backend, simd => multiply(simd, pair)), expected, "{backend}");
            }
        }
    }
}
