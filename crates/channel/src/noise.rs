//! Complex Gaussian noise by the Box-Muller method, with one xoshiro128++ generator in each SIMD lane.
//!
//! The magnitude comes from 31 random bits, so the tails are accurate out to 6.6 standard deviations.
//! [`Noise::take_unbounded`] has no such limit.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_PI_4, LN_2};

use fearless_simd::prelude::*;
use rand::Rng;
use rand_distr::{Distribution, Exp1};

use padsm_common::math::Random;
use padsm_phy::simd::{Backend, Lanes, PLANE, Plane, vectorized};

const PER_INTEGER: f32 = 1.0 / (1u32 << 31) as f32;
/// The threshold, as a multiple of the mean power, above which a noise value is redrawn from the exact tail
/// distribution. One value in nine million exceeds it, at 5.7 standard deviations.
const RARE: f32 = 16.0;

pub struct Noise {
    backend: Backend,
    state: [[u32; PLANE]; 4],
    planes: Vec<[Plane; 2]>,
}

impl Noise {
    pub fn new(backend: Backend, random: &mut Random) -> Self {
        let state = std::array::from_fn(|_| std::array::from_fn(|_| random.next_u32()));
        Self { backend, state, planes: Vec::new() }
    }

    /// Generates unit-power complex Gaussian noise, as `count` pairs of `[real, imaginary]` planes.
    pub fn take(&mut self, count: usize) -> &[[Plane; 2]] {
        if self.planes.len() < count {
            self.planes.resize(count, Default::default());
        }
        let (state, planes) = (&mut self.state, &mut self.planes[..count]);
        vectorized!(self.backend, simd => fill(simd, state, planes));
        planes
    }

    /// Like [`take`](Self::take), but redraws the largest values from `random`, so that the distribution's
    /// tails are not truncated.
    pub fn take_unbounded(&mut self, count: usize, random: &mut Random) -> &[[Plane; 2]] {
        self.take(count);
        let planes = &mut self.planes[..count];
        redraw_above(self.backend, RARE, planes, random);
        planes
    }
}

/// Redraws every value whose power exceeds `limit`. The power is exponential and so memoryless: its excess
/// over `limit` is exponential too.
fn redraw_above(backend: Backend, limit: f32, planes: &mut [[Plane; 2]], random: &mut Random) {
    if vectorized!(backend, simd => any_above(simd, limit, planes)) {
        for (re, im) in planes.iter_mut().flat_map(|[re, im]| re.0.iter_mut().zip(&mut im.0)) {
            let power = *re * *re + *im * *im;
            if power > limit {
                let excess: f32 = Exp1.sample(random);
                let factor = ((limit + excess) / power).sqrt();
                (*re, *im) = (*re * factor, *im * factor);
            }
        }
    }
}

#[inline(always)]
fn any_above<S: Simd>(simd: S, limit: f32, planes: &[[Plane; 2]]) -> bool {
    // Positive floats sort like their bit patterns, so use an integer maximum.
    let mut most = S::u32s::splat(simd, 0);
    for pair in planes {
        for at in (0..PLANE).step_by(S::f32s::LEN) {
            let Lanes { re, im } = Lanes::load(simd, pair, at);
            most = most.max((re * re + im * im).to_bits());
        }
    }
    most.as_slice().iter().any(|&bits| bits > limit.to_bits())
}

#[inline(always)]
fn fill<S: Simd>(simd: S, state: &mut [[u32; PLANE]; 4], planes: &mut [[Plane; 2]]) {
    let lanes = S::f32s::LEN;
    for at in (0..PLANE).step_by(lanes) {
        let mut words = [S::u32s::splat(simd, 0); 4];
        for (word, stored) in words.iter_mut().zip(&*state) {
            *word = S::u32s::from_slice(simd, &stored[at..at + lanes]);
        }
        // Use two passes, so that the latency of the division in one and of the square root in the other
        // overlaps with the remaining work.
        for [powers, _] in planes.iter_mut() {
            exponential::<S>(next::<S>(&mut words)).store_slice(&mut powers.0[at..at + lanes]);
        }
        for pair in planes.iter_mut() {
            let radius = S::f32s::from_slice(simd, &pair[0].0[at..at + lanes]).sqrt();
            direction::<S>(next::<S>(&mut words)).scaled(radius).store(pair, at);
        }
        for (word, stored) in words.iter().zip(&mut *state) {
            word.store_slice(&mut stored[at..at + lanes]);
        }
    }
}

#[inline(always)]
fn next<S: Simd>([a, b, c, d]: &mut [S::u32s; 4]) -> S::u32s {
    let sum = *a + *d;
    let (result, shifted) = (((sum << 7) | (sum >> 25)) + *a, *b << 9);
    *c ^= *a;
    *d ^= *b;
    *b ^= *c;
    *a ^= *d;
    *c ^= shifted;
    *d = (*d << 11) | (*d >> 21);
    result
}

/// Returns an exponential variate `−ln u`, where `u` is the uniform number in (0, 1) formed from the random
/// `bits`.
#[inline(always)]
fn exponential<S: Simd>(bits: S::u32s) -> S::f32s {
    let u = ((bits >> 1).cast_signed().to_float::<S::f32s>() + 0.5) * PER_INTEGER;
    // With u = m·2^e and m within √2 of 1, ln m is the series of 2·atanh((m − 1) / (m + 1)).
    let exponent = (u.to_bits() - FRAC_1_SQRT_2.to_bits()).cast_signed() >> 23;
    let m = S::f32s::from_bits(u.to_bits() - (exponent << 23).cast_unsigned());
    let s = (m - 1.0) / (m + 1.0);
    let square = s * s;
    let series = square.mul_add(-2.0 / 7.0, -2.0 / 5.0).mul_add(square, -2.0 / 3.0).mul_add(square, -2.0);
    exponent.to_float::<S::f32s>().mul_add(-LN_2, s * series)
}

/// Returns a uniformly distributed unit phasor. It takes an angle within ±π/4 from `bits`, doubles it, and
/// mirrors the result by the last bit.
#[inline(always)]
fn direction<S: Simd>(bits: S::u32s) -> Lanes<S> {
    let x = bits.cast_signed().to_float::<S::f32s>() * (FRAC_PI_4 * PER_INTEGER);
    let square = x * x;
    let sin = x * square.mul_add(-1.0 / 5040.0, 1.0 / 120.0).mul_add(square, -1.0 / 6.0).mul_add(square, 1.0);
    let cos = square.mul_add(1.0 / 40320.0, -1.0 / 720.0).mul_add(square, 1.0 / 24.0);
    let cos = cos.mul_add(square, -0.5).mul_add(square, 1.0);
    let twice = sin + sin;
    Lanes { re: S::f32s::from_bits((-twice).mul_add(sin, 1.0).to_bits() ^ (bits << 31)), im: twice * cos }
}

#[cfg(test)]
mod tests {
    use std::f32::consts::SQRT_2;

    use super::*;
    use padsm_common::math::q_function;
    use padsm_common::math::random;

    #[test]
    fn both_tails_are_gaussian_out_to_five_sigma() {
        const TAKES: usize = 1 << 18;
        let mut noise = Noise::new(Backend::default(), &mut random(1, &[]));
        // Histogram I and Q by sign, in bins of half a standard deviation. To save time, values under 3.5σ
        // are counted in only every 64th batch.
        let mut bins = [[0u64; 11]; 4];
        for take in 0..TAKES {
            let least = if take % 64 == 0 { 0.0 } else { 3.5 / SQRT_2 };
            for (index, plane) in noise.take(64).as_flattened().iter().enumerate() {
                if plane.0.iter().fold(false, |any, value| any | (value.abs() >= least)) {
                    for value in plane.0.iter().filter(|value| value.abs() >= least) {
                        let bin = ((value.abs() * SQRT_2 * 2.0) as usize).min(10);
                        bins[index % 2 * 2 + usize::from(*value < 0.0)][bin] += 1;
                    }
                }
            }
        }
        for (bin, sigma) in (0..11).map(|bin| (bin, bin as f64 / 2.0)) {
            let share = q_function(sigma) - if bin < 10 { q_function(sigma + 0.5) } else { 0.0 };
            let expected = share * (TAKES * PLANE * if sigma < 3.5 { 1 } else { 64 }) as f64;
            for counts in bins {
                let count = counts[bin] as f64;
                assert!((count - expected).abs() < 4.0 * expected.sqrt(), "{sigma}: {count} for {expected}");
            }
        }
    }

    #[test]
    fn a_redrawn_tail_is_exponential_wherever_the_values_ended() {
        for backend in Backend::available() {
            let (mut random, mut powers) = (random(3, &[]), Vec::new());
            for index in 0..20_000 {
                let mut planes = [[Plane([1.0; PLANE]); 2]; 2];
                planes[index % 2][0].0[index / 2 % PLANE] = -4.0;
                redraw_above(backend, RARE, &mut planes, &mut random);
                let values = planes.iter().flat_map(|[re, im]| re.0.iter().zip(&im.0));
                powers
                    .extend(values.filter(|&value| value != (&1.0, &1.0)).map(|(re, im)| re * re + im * im));
            }
            for excess in [0.0f32, 1.0, 3.0, 6.0] {
                let count = powers.iter().filter(|&&power| power > RARE + excess - 1e-4).count() as f32;
                let expected = 20_000.0 * (-excess).exp();
                assert!((count - expected).abs() < 4.0 * expected.sqrt(), "{excess}: {count} for {expected}");
            }
        }
    }

    #[test]
    fn every_back_end_gives_the_exact_transform_of_the_reference_generator() {
        use rand::SeedableRng;
        for backend in Backend::available() {
            let mut noise = Noise::new(backend, &mut random(2, &[]));
            let state = noise.state;
            let planes = (0..500).map(|_| noise.take(1)[0]).collect::<Vec<_>>();
            for lane in 0..PLANE {
                let seed = bytemuck::cast(state.map(|word| word[lane].to_le_bytes()));
                let mut reference = rand_xoshiro::Xoshiro128PlusPlus::from_seed(seed);
                for [re, im] in &planes {
                    let power = -((f64::from(reference.next_u32() >> 1) + 0.5) / 2f64.powi(31)).ln();
                    let bits = reference.next_u32();
                    let (sin, cos) =
                        (f64::from(bits as i32) / 2f64.powi(32) * std::f64::consts::PI).sin_cos();
                    let (re, im) = (f64::from(re.0[lane]), f64::from(im.0[lane]));
                    assert!((re * re + im * im - power).abs() < 3e-6 * (1.0 + power), "{backend}");
                    let cos = if bits & 1 == 1 { -cos } else { cos };
                    assert!((im * cos - re * sin).abs() < 5e-6 && re * cos + im * sin >= 0.0, "{backend}");
                }
            }
        }
    }
}
