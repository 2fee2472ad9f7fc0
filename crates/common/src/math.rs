//! Decibels, phasors, sums, a little statistics, and seeded random numbers.

use std::convert::Infallible;
use std::f64::consts::{PI, SQRT_2, TAU};

use num_complex::{Complex32, Complex64};
use rand::{Rng, SeedableRng, TryRng};
use rand_distr::{Distribution, StandardNormal};
use rand_xoshiro::{SplitMix64, Xoshiro256PlusPlus};
use statrs::distribution::{ContinuousCDF, Normal};

pub type Random = Xoshiro256PlusPlus;

/// A power ratio in decibels. Zero gives -400 dB, so that reports hold finite numbers.
pub fn to_db(power: f64) -> f64 {
    if power > 0.0 { 10.0 * power.log10() } else { -400.0 }
}

/// The power ratio for a number of decibels.
pub fn from_db(db: f64) -> f64 {
    10f64.powf(db / 10.0)
}

/// The Q function: the probability that a standard Gaussian exceeds `x`.
pub fn q_function(x: f64) -> f64 {
    0.5 * libm::erfc(x / SQRT_2)
}

/// The inverse Q function: the standard deviations that a Gaussian exceeds with probability `tail`.
pub fn deviations(tail: f64) -> f64 {
    -Normal::standard().inverse_cdf(tail.clamp(0.0, 1.0))
}

/// The middle value, or the upper of the two middle values. Returns `None` if there are no values.
pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values = Vec::from_iter(values);
    let middle = values.len().checked_sub(1)?.div_ceil(2);
    Some(*values.select_nth_unstable_by(middle, f64::total_cmp).1)
}

/// Value `n` of a symmetric Hann window of `length` values.
pub fn hann(n: usize, length: usize) -> f64 {
    (PI * (n as f64 + 0.5) / length as f64).sin().powi(2)
}

/// `exp(j·2π·turns)`, accurate for large arguments too.
pub fn phasor(turns: f64) -> Complex32 {
    Complex32::cis((turns.fract() * TAU) as f32)
}

/// Converts a complex number to single precision.
#[inline]
pub fn narrow(value: Complex64) -> Complex32 {
    Complex32::new(value.re as f32, value.im as f32)
}

/// Converts a complex number to double precision.
pub fn widen(value: Complex32) -> Complex64 {
    Complex64::new(value.re.into(), value.im.into())
}

/// Fills `out[k]` with `exp(j·2π·turns·k)`.
#[inline]
pub fn ramp(turns: f64, out: &mut [Complex32]) {
    // Fill by repeated doubling. That keeps the rounding error logarithmic in the length, and avoids a serial
    // dependency between samples.
    let Some(first) = out.first_mut() else { return };
    *first = Complex32::ONE;
    let mut step = Complex64::cis(turns * TAU);
    let mut done = 1;
    while done < out.len() {
        let (known, rest) = out.split_at_mut(done);
        let factor = narrow(step);
        for (next, earlier) in rest.iter_mut().zip(known) {
            *next = *earlier * factor;
        }
        step *= step;
        done *= 2;
    }
}

/// Wraps a frequency or a phase, in cycles, into -0.5 to 0.5.
pub fn wrap(frequency: f64) -> f64 {
    frequency - frequency.round()
}

/// Returns `Σ term(a[i], b[i])`, using several accumulators so that the loop vectorises.
#[inline(always)]
pub fn sum_of(
    a: &[Complex32],
    b: &[Complex32],
    term: impl Fn(Complex32, Complex32) -> Complex32,
) -> Complex32 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
    let mut sums = [Complex32::ZERO; 8];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..8 {
            sums[lane] += term(a[lane], b[lane]);
        }
    }
    sums.iter().sum::<Complex32>() + a_rest.iter().zip(b_rest).map(|(&a, &b)| term(a, b)).sum::<Complex32>()
}

/// Returns an RNG derived from `seed` and the labels in `path`. Different paths give independent streams, so
/// turning one random effect off does not change the others.
pub fn random(seed: u64, path: &[u64]) -> Random {
    let mix = |value| SplitMix64::seed_from_u64(value).next_u64();
    Random::seed_from_u64(path.iter().fold(mix(seed), |state, &part| mix(state ^ part)))
}

/// An inlined xoshiro256++ with the same output as `Random::seed_from_u64`. A loop that seeds many generators
/// vectorises with this one, which matters when each generator gives only two numbers.
#[derive(Clone, Copy, Default)]
pub struct QuickRandom([u64; 4]);

impl QuickRandom {
    /// Seeds the generator's four state words with SplitMix64, as `seed_from_u64` does.
    #[inline(always)]
    pub fn new(seed: u64) -> Self {
        Self(std::array::from_fn(|step| {
            let z = seed.wrapping_add((step as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
            let z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            z ^ z >> 31
        }))
    }
}

impl TryRng for QuickRandom {
    type Error = Infallible;

    /// One step of xoshiro256++.
    #[inline(always)]
    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        let [a, b, c, d] = self.0;
        self.0 = [a ^ b ^ d, a ^ b ^ c, a ^ c ^ b << 17, (b ^ d).rotate_left(45)];
        Ok(a.wrapping_add(d).rotate_left(23).wrapping_add(a))
    }

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok((self.next_u64() >> 32) as u32)
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        rand::rand_core::utils::fill_bytes_via_next_word(bytes, || self.try_next_u64())
    }
}

/// A real Gaussian of unit variance.
#[inline]
pub fn gaussian(random: &mut impl Rng) -> f64 {
    StandardNormal.sample(random)
}

/// A circular complex Gaussian of unit variance.
pub fn complex_gaussian(random: &mut Random) -> Complex32 {
    Complex32::new(gaussian(random) as f32, gaussian(random) as f32) * std::f32::consts::FRAC_1_SQRT_2
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_generator_gives_the_numbers_of_the_usual_one() {
        for seed in [0, 1, u64::MAX] {
            let (mut quick, mut usual) = (QuickRandom::new(seed), Random::seed_from_u64(seed));
            assert!(
                (0..100)
                    .all(|_| quick.next_u64() == usual.next_u64() && quick.next_u32() == usual.next_u32())
            );
        }
    }

    #[test]
    fn the_inverse_q_function_and_the_median_give_their_textbook_values() {
        assert!(
            (deviations(0.025) - 1.959964).abs() < 1e-6
                && (q_function(deviations(1e-12)) / 1e-12 - 1.0).abs() < 1e-6
        );
        let medians = [&[][..], &[5.0], &[9.0, 1.0, 4.0], &[4.0, 3.0, 1.0, 2.0]]
            .map(|values| median(values.iter().copied()));
        assert_eq!(medians, [None, Some(5.0), Some(4.0), Some(3.0)]);
    }

    #[test]
    fn a_long_ramp_stays_on_its_phasors() {
        let mut values = vec![Complex32::ZERO; 5000];
        ramp(0.0371, &mut values);
        for (k, value) in values.iter().enumerate() {
            assert!((value - phasor(0.0371 * k as f64)).norm() < 2e-6);
        }
    }
}
