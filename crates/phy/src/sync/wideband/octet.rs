//! Eight complex values in a pair of vectors: the operand of the FFTs in [`fft`](super::fft).
//!
//! The width is eight on every back end, because a slot of the usual input has eight values: four samples at two antennas.

use fearless_simd::f32x8;
use fearless_simd::prelude::*;
use num_complex::Complex32;

use crate::simd::{PLANE, Plane};

pub const WIDTH: usize = 8;

/// An [`Octet`] in memory: one cache line.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub struct Row {
    pub re: [f32; WIDTH],
    pub im: [f32; WIDTH],
}

impl Row {
    #[inline(always)]
    pub fn from_fn(mut value: impl FnMut(usize) -> Complex32) -> Self {
        let mut row = Self::default();
        for lane in 0..WIDTH {
            Complex32 { re: row.re[lane], im: row.im[lane] } = value(lane);
        }
        row
    }
}

#[derive(Clone, Copy)]
pub struct Octet<S: Simd> {
    pub re: f32x8<S>,
    pub im: f32x8<S>,
}

impl<S: Simd> Octet<S> {
    #[inline(always)]
    pub fn splat(simd: S, value: Complex32) -> Self {
        Self { re: f32x8::splat(simd, value.re), im: f32x8::splat(simd, value.im) }
    }

    #[inline(always)]
    pub fn load(simd: S, row: &Row) -> Self {
        Self { re: f32x8::load_array_ref(simd, &row.re), im: f32x8::load_array_ref(simd, &row.im) }
    }

    #[inline(always)]
    pub fn store(self, row: &mut Row) {
        self.re.store_array(&mut row.re);
        self.im.store_array(&mut row.im);
    }

    /// Reads the eight values from `8·group` on.
    #[inline(always)]
    pub fn load_planes(simd: S, planes: &[[Plane; 2]], group: usize) -> Self {
        let ([re, im], at) = (&planes[group / (PLANE / WIDTH)], group % (PLANE / WIDTH) * WIDTH);
        Self {
            re: f32x8::from_slice(simd, &re.0[at..at + WIDTH]),
            im: f32x8::from_slice(simd, &im.0[at..at + WIDTH]),
        }
    }

    /// Writes the eight values from `8·group` on.
    #[inline(always)]
    pub fn store_planes(self, planes: &mut [[Plane; 2]], group: usize) {
        let ([re, im], at) = (&mut planes[group / (PLANE / WIDTH)], group % (PLANE / WIDTH) * WIDTH);
        self.re.store_slice(&mut re.0[at..at + WIDTH]);
        self.im.store_slice(&mut im.0[at..at + WIDTH]);
    }

    #[inline(always)]
    pub fn plus(self, other: Self) -> Self {
        Self { re: self.re + other.re, im: self.im + other.im }
    }

    #[inline(always)]
    pub fn minus(self, other: Self) -> Self {
        Self { re: self.re - other.re, im: self.im - other.im }
    }

    /// `self + j·other`.
    #[inline(always)]
    pub fn plus_j(self, other: Self) -> Self {
        Self { re: self.re - other.im, im: self.im + other.re }
    }

    /// `self − j·other`.
    #[inline(always)]
    pub fn minus_j(self, other: Self) -> Self {
        Self { re: self.re + other.im, im: self.im - other.re }
    }

    /// `self + factor·other`.
    #[inline(always)]
    pub fn plus_scaled(self, factor: f32, other: Self) -> Self {
        Self { re: other.re.mul_add(factor, self.re), im: other.im.mul_add(factor, self.im) }
    }

    #[inline(always)]
    pub fn times(self, other: Self) -> Self {
        Self {
            re: self.re.mul_sub(other.re, self.im * other.im),
            im: self.re.mul_add(other.im, self.im * other.re),
        }
    }

    #[inline(always)]
    pub fn times_scalar(self, factor: Complex32) -> Self {
        self.times(Self::splat(self.re.simd, factor))
    }

    /// With the real and the imaginary parts exchanged. Doing so before and after an FFT inverts it.
    #[inline(always)]
    pub fn swapped(self) -> Self {
        Self { re: self.im, im: self.re }
    }

    /// Exchanges the roles of array index and lane.
    #[inline(always)]
    pub fn transpose(simd: S, [a, b, c, d, e, f, g, h]: [Self; WIDTH]) -> [Self; WIDTH] {
        let re = transpose(simd, [a.re, b.re, c.re, d.re, e.re, f.re, g.re, h.re]);
        let im = transpose(simd, [a.im, b.im, c.im, d.im, e.im, f.im, g.im, h.im]);
        macro_rules! pairs {
            ($($n:literal)+) => { [$(Self { re: re[$n], im: im[$n] }),+] };
        }
        pairs!(0 1 2 3 4 5 6 7)
    }
}

#[inline(always)]
fn transpose<S: Simd>(simd: S, mut rows: [f32x8<S>; WIDTH]) -> [f32x8<S>; WIDTH] {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = simd.level().as_avx2() {
        let [a, b, c, d, e, f, g, h] = rows;
        let columns = x86::transpose(
            avx2,
            [a.into(), b.into(), c.into(), d.into(), e.into(), f.into(), g.into(), h.into()],
        );
        macro_rules! vectors {
            ($($n:literal)+) => { [$(f32x8::simd_from(simd, columns[$n])),+] };
        }
        return vectors!(0 1 2 3 4 5 6 7);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = simd;
    // Three perfect shuffles.
    for _ in 0..3 {
        let [a, b, c, d, e, f, g, h] = rows;
        let (ae, bf, cg, dh) = (a.interleave(e), b.interleave(f), c.interleave(g), d.interleave(h));
        rows = [ae.0, ae.1, bf.0, bf.1, cg.0, cg.1, dh.0, dh.1];
    }
    rows
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    fearless_simd::kernel!(
        /// Shuffles between the halves of a vector are slow, so only the first of the three steps has them.
        #[inline(always)]
        pub(super) fn transpose(_avx2: Avx2, rows: [__m256; 8]) -> [__m256; 8] {
            macro_rules! square {
                ($halves:literal) => {{
                    let a = _mm256_permute2f128_ps::<$halves>(rows[0], rows[4]);
                    let b = _mm256_permute2f128_ps::<$halves>(rows[1], rows[5]);
                    let c = _mm256_permute2f128_ps::<$halves>(rows[2], rows[6]);
                    let d = _mm256_permute2f128_ps::<$halves>(rows[3], rows[7]);
                    let (ab01, ab23) = (_mm256_shuffle_ps::<0x44>(a, b), _mm256_shuffle_ps::<0xee>(a, b));
                    let (cd01, cd23) = (_mm256_shuffle_ps::<0x44>(c, d), _mm256_shuffle_ps::<0xee>(c, d));
                    [
                        _mm256_shuffle_ps::<0x88>(ab01, cd01),
                        _mm256_shuffle_ps::<0xdd>(ab01, cd01),
                        _mm256_shuffle_ps::<0x88>(ab23, cd23),
                        _mm256_shuffle_ps::<0xdd>(ab23, cd23),
                    ]
                }};
            }
            let ([a, b, c, d], [e, f, g, h]) = (square!(0x20), square!(0x31));
            [a, b, c, d, e, f, g, h]
        }
    );
}
