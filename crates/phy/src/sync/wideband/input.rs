//! Scales an FFT's input, 16-bit samples or floats, to the highest level at which that FFT cannot overflow.
//!
//! Every value inside an FFT of `N` points is a sum of at most `N` inputs, each times a phasor. By the Cauchy-Schwarz
//! inequality it is at most `√(N·E)`, for an input of energy `E`. So the gain follows from the measured energy, and
//! holds for an impulse or a tone too. The rounding errors are then about 50 dB under the input.

use fearless_simd::prelude::*;
use fearless_simd::{f32x8, i16x16, u32x8};
use num_complex::Complex32;

use super::fixed::{Fixed, ONE, ROUNDER, product, rounded};
use crate::samples::{Cs16, FULL_SCALE};

/// The signals that one FFT transforms together.
pub const SIGNALS: usize = 8;

/// A value of each signal in an even slot, and in the odd slot after it. As a [`Fixed`], the even slot has the even
/// lanes.
pub type Pair<V> = [[V; SIGNALS]; 2];

/// How to bring values to baseband: subtract each signal's `dc`, and multiply by `scale`.
#[derive(Clone, Copy)]
pub struct Level {
    pub dc: [Complex32; SIGNALS],
    pub scale: f32,
}

/// A sample type that the forward FFT can read.
pub trait Value: bytemuck::Pod {
    /// A gain and a DC for each signal, in the form that [`Value::convert`] needs.
    type Converter<S: Simd>;

    /// An upper bound on the root of each signal's energy at `level`, in the even slots or in the odd slots.
    fn norms<S: Simd>(simd: S, pairs: &[Pair<Self>], level: &Level) -> f32x8<S>;

    /// Prepares to multiply each signal at `level` by its gain. No result may exceed half of the range of 16 bits.
    fn converter<S: Simd>(simd: S, level: &Level, gains: f32x8<S>) -> Self::Converter<S>;

    fn convert<S: Simd, const AMPLIFIES: bool>(
        simd: S,
        pair: &Pair<Self>,
        converter: &Self::Converter<S>,
    ) -> Fixed<S>;

    /// Whether [`Value::convert`] needs `AMPLIFIES`, without which it is quicker.
    fn amplifies<S: Simd>(_: &Self::Converter<S>) -> bool {
        true
    }
}

impl Value for Complex32 {
    /// The gains, and the real and the imaginary offsets.
    type Converter<S: Simd> = [f32x8<S>; 3];

    #[inline(always)]
    fn norms<S: Simd>(simd: S, pairs: &[Pair<Self>], level: &Level) -> f32x8<S> {
        let dc: &[[f32; 8]; 2] = bytemuck::cast_ref(&level.dc);
        let (dc, mut sums) = (
            [f32x8::load_array_ref(simd, &dc[0]), f32x8::load_array_ref(simd, &dc[1])],
            [f32x8::splat(simd, 0.0); 4],
        );
        for pair in pairs {
            let parts: &[[f32; 8]; 4] = bytemuck::cast_ref(pair);
            for n in 0..4 {
                let part = (f32x8::load_array_ref(simd, &parts[n]) - dc[n % 2]) * level.scale;
                sums[n] = part.mul_add(part, sums[n]);
            }
        }
        let (even, odd) = (sums[0].deinterleave(sums[1]), sums[2].deinterleave(sums[3]));
        // The floor stands for squares that have underflowed.
        (even.0 + even.1).max(odd.0 + odd.1).max(1e-30).sqrt()
    }

    #[inline(always)]
    fn converter<S: Simd>(simd: S, level: &Level, gains: f32x8<S>) -> Self::Converter<S> {
        let (gains, [re, im]) = ((gains * level.scale).min(f32::MAX), parts(simd, &level.dc));
        [gains, (-re).mul_add(gains, ROUNDER), (-im).mul_add(gains, ROUNDER)]
    }

    #[inline(always)]
    fn convert<S: Simd, const AMPLIFIES: bool>(
        simd: S,
        [even, odd]: &Pair<Self>,
        &[gains, re, im]: &Self::Converter<S>,
    ) -> Fixed<S> {
        let (even, odd) = (parts(simd, even), parts(simd, odd));
        Fixed {
            re: lower_halves(even[0].mul_add(gains, re).bitcast(), odd[0].mul_add(gains, re).bitcast()),
            im: lower_halves(even[1].mul_add(gains, im).bitcast(), odd[1].mul_add(gains, im).bitcast()),
        }
    }
}

impl Value for Cs16 {
    /// The DC's whole part, a whole gain, the DC's fraction after that gain, and a gain under 1.
    type Converter<S: Simd> = [i16x16<S>; 4];

    #[inline(always)]
    fn norms<S: Simd>(simd: S, pairs: &[Pair<Self>], level: &Level) -> f32x8<S> {
        // Each square loses this many low bits, so that the sums fit 32 bits. Each sum starts with what it can lose.
        const DROPPED: u32 = 7;
        let (dc, mut sums) = (whole_dc(simd, level), [u32x8::splat(simd, pairs.len().max(1) as u32); 2]);
        for pair in pairs {
            for n in 0..2 {
                let values = i16x16::load_array_ref(simd, bytemuck::cast_ref(&pair[n])).saturating_sub(dc);
                sums[n] += values.pairwise_dot_product(values).cast_unsigned() >> DROPPED;
            }
        }
        // The DC's fraction adds less than 1 to each value.
        let energies = f32x8::float_from(sums[0].max(sums[1])) * (1 << DROPPED) as f32;
        (energies.sqrt() + (pairs.len() as f32).sqrt()) * (level.scale / FULL_SCALE)
    }

    #[inline(always)]
    fn converter<S: Simd>(simd: S, level: &Level, gains: f32x8<S>) -> Self::Converter<S> {
        let (gains, dc) = (gains * (level.scale / FULL_SCALE), whole_dc(simd, level));
        let (whole, [re, im]) = (gains.ceil(), parts(simd, &level.dc));
        let (re, im) = (re * FULL_SCALE, im * FULL_SCALE);
        let fraction = lower_halves(
            (re - re.round_ties_even()).mul_add(whole, ROUNDER).bitcast(),
            (im - im.round_ties_even()).mul_add(whole, ROUNDER).bitcast(),
        );
        let (up, down) = ((whole + ROUNDER).bitcast(), (gains / whole).mul_add(ONE, ROUNDER).bitcast());
        [dc, lower_halves(up, up), fraction, lower_halves(down, down)]
    }

    #[inline(always)]
    fn convert<S: Simd, const AMPLIFIES: bool>(
        simd: S,
        pair: &Pair<Self>,
        &[dc, up, fraction, down]: &Self::Converter<S>,
    ) -> Fixed<S> {
        let mut slots = [u32x8::splat(simd, 0); 2];
        for n in 0..2 {
            let values = i16x16::load_array_ref(simd, bytemuck::cast_ref(&pair[n]));
            let values = values.saturating_sub(dc);
            slots[n] = product(if AMPLIFIES { values * up - fraction } else { values }, down).bitcast();
        }
        let [even, odd] = slots;
        Fixed { re: lower_halves(even, odd), im: ((even >> 16) | (odd & 0xffff_0000)).bitcast() }
    }

    #[inline(always)]
    fn amplifies<S: Simd>([_, up, ..]: &Self::Converter<S>) -> bool {
        !up.simd_eq(1).all_true()
    }
}

#[inline(always)]
fn whole_dc<S: Simd>(simd: S, level: &Level) -> i16x16<S> {
    rounded(simd, bytemuck::cast_slice(&level.dc), FULL_SCALE)
}

/// Interleaves the lower 16 bits of the words of `even` and of `odd`.
#[inline(always)]
fn lower_halves<S: Simd>(even: u32x8<S>, odd: u32x8<S>) -> i16x16<S> {
    ((even & 0xffff) | (odd << 16)).bitcast()
}

/// The real and the imaginary parts of `values`.
#[inline(always)]
fn parts<S: Simd>(simd: S, values: &[Complex32; SIGNALS]) -> [f32x8<S>; 2] {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = simd.level().as_avx2() {
        let [re, im] = x86::parts(avx2, bytemuck::cast(*values));
        return [f32x8::simd_from(simd, re), f32x8::simd_from(simd, im)];
    }
    let [low, high]: &[[f32; 8]; 2] = bytemuck::cast_ref(values);
    f32x8::load_array_ref(simd, low).deinterleave(f32x8::load_array_ref(simd, high)).into()
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    fearless_simd::kernel!(
        /// Each half of a vector is loaded on its own, so that no shuffle crosses the halves.
        #[inline(always)]
        pub(super) fn parts(_avx2: Avx2, values: [__m128; 4]) -> [__m256; 2] {
            let (first, second) =
                (_mm256_setr_m128(values[0], values[2]), _mm256_setr_m128(values[1], values[3]));
            [_mm256_shuffle_ps::<0x88>(first, second), _mm256_shuffle_ps::<0xdd>(first, second)]
        }
    );
}
