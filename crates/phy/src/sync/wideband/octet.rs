//! Loads, stores and transposes eight complex values in a pair of vectors: the operand of the FFTs in [`fft`](super::fft).
//!
//! The width is eight on every back end, because a slot of the usual input has eight values: four samples at two antennas.

use fearless_simd::f32x8;
use fearless_simd::prelude::*;
use num_complex::Complex32;

use crate::simd::{ComplexVector, Eight, PLANE, Plane};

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

pub type Octet<S> = ComplexVector<S, Eight>;

impl<S: Simd> Octet<S> {
    #[inline(always)]
    pub fn read(simd: S, row: &Row) -> Self {
        Self { re: f32x8::load_array_ref(simd, &row.re), im: f32x8::load_array_ref(simd, &row.im) }
    }

    #[inline(always)]
    pub fn write(self, row: &mut Row) {
        self.re.store_array(&mut row.re);
        self.im.store_array(&mut row.im);
    }

    /// Reads the eight values from `8·group` on.
    #[inline(always)]
    pub fn load_planes(simd: S, planes: &[[Plane; 2]], group: usize) -> Self {
        Self::load(simd, &planes[group / (PLANE / WIDTH)], group % (PLANE / WIDTH) * WIDTH)
    }

    /// Writes the eight values from `8·group` on.
    #[inline(always)]
    pub fn store_planes(self, planes: &mut [[Plane; 2]], group: usize) {
        self.store(&mut planes[group / (PLANE / WIDTH)], group % (PLANE / WIDTH) * WIDTH);
    }

    /// Loads the first four lanes from `low`, and the last four from `high`.
    #[inline(always)]
    pub fn from_halves(simd: S, low: &[Complex32; WIDTH / 2], high: &[Complex32; WIDTH / 2]) -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = simd.level().as_avx2() {
            let [re, im] = x86::deinterleave(avx2, bytemuck::cast(*low), bytemuck::cast(*high));
            return Self { re: f32x8::simd_from(simd, re), im: f32x8::simd_from(simd, im) };
        }
        let low = f32x8::load_array_ref(simd, bytemuck::cast_ref(low));
        let (re, im) = low.deinterleave(f32x8::load_array_ref(simd, bytemuck::cast_ref(high)));
        Self { re, im }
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
        /// Each half of a vector is loaded on its own, so that no shuffle crosses the halves.
        #[inline(always)]
        pub(super) fn deinterleave(_avx2: Avx2, low: [__m128; 2], high: [__m128; 2]) -> [__m256; 2] {
            let (first, second) = (_mm256_setr_m128(low[0], high[0]), _mm256_setr_m128(low[1], high[1]));
            [_mm256_shuffle_ps::<0x88>(first, second), _mm256_shuffle_ps::<0xdd>(first, second)]
        }
    );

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
