//! Coherent PSK decisions in vectors: from values to phases, and from phases back to symbols.

use std::f32::consts::{FRAC_1_SQRT_2, SQRT_2};

use fearless_simd::prelude::*;
use num_complex::Complex32;

pub use super::lcml::score;
use super::{Batch, Modulation, Slot};
use crate::simd::{Lanes, PLANE, groups};

/// The tangents of π/8 and of π/16.
const TANGENTS: [f32; 2] = [0.414_213_57, 0.198_912_37];

/// The factor by which [`nearest_phase`] enlarges its input, for a PSK of `bits` bits.
#[inline(always)]
pub fn growth(bits: u32) -> f32 {
    // Each rotation enlarges by the secant of its angle.
    let [eighth, sixteenth] = [1.082_392_2, 1.019_591_2];
    [1.0, 2.0, SQRT_2 * eighth * eighth, SQRT_2 * eighth * sixteenth * sixteenth][bits as usize - 1]
}

/// Returns the phase, in sixteenths of a turn, of the symbol nearest to `z` in a PSK of `bits` bits. Also returns `z` times
/// that symbol's conjugate, and times [`growth`].
///
/// After a rotation by half a PSK step, the first decision boundary is the real axis. Each bit then folds the angle about
/// a boundary, and rotates the next boundary onto that axis. The sides that `z` was on are the symbol's Gray code.
#[inline(always)]
pub fn nearest_phase<S: Simd>(simd: S, bits: u32, z: Lanes<S>) -> (S::u32s, Lanes<S>) {
    const SIGN: u32 = 1 << 31;
    let (mut z, none) = (turn_back(z.swapped(), bits).swapped(), S::u32s::splat(simd, 0));
    let (mut phase, mut is_mirrored) = (none, none);
    for bit in 0..bits {
        is_mirrored ^= z.im.to_bits() & SIGN;
        phase |= is_mirrored >> (28 + bit);
        z = turn_back(Lanes { re: z.re, im: z.im.abs() }, bit + 1);
    }
    (phase ^ (8 - (16 >> bits)), Lanes { re: z.re, im: S::f32s::from_bits(z.im.to_bits() ^ is_mirrored) })
}

/// Rotates `z` clockwise by `π / 2^halvings`, and enlarges it by that angle's secant unless the angle is a right one.
#[inline(always)]
fn turn_back<S: Simd>(z: Lanes<S>, halvings: u32) -> Lanes<S> {
    match halvings {
        1 => Lanes { re: z.im, im: -z.re },
        2 => z.sub_j(z),
        _ => z.add_scaled(TANGENTS[halvings as usize - 3], Lanes { re: z.im, im: -z.re }),
    }
}

/// Returns the phase, in sixteenths of a turn, of the PSK symbol nearest to `value`.
pub fn nearest(modulation: Modulation, value: Complex32) -> usize {
    let step = Slot::PHASES >> modulation.psk_bits();
    // Avoid branches by an integer maximum. A float's magnitude sorts like its bits, and the lowest four
    // bits are replaced by the symbol's phase.
    let mut best = 0;
    for index in 0..modulation.psk() / 2 {
        let symbol = Slot::new(0, index * step).symbol();
        let score = (symbol.re * value.re + symbol.im * value.im).to_bits();
        best = best.max((score << 1 & !15) | (score >> 31) << 3 | (index * step) as u32);
    }
    best as usize % Slot::PHASES
}

/// The unit symbols at the phases in the lowest four bits of `phase`.
#[inline(always)]
fn symbols<S: Simd>(simd: S, phase: S::u32s) -> Lanes<S> {
    let (is_odd, is_diagonal) = ((phase & 1).simd_eq(1), (phase & 2).simd_eq(2));
    let (first, diagonal) = (Slot::new(0, 1).symbol(), Complex32::new(FRAC_1_SQRT_2, FRAC_1_SQRT_2));
    let early = Lanes::select(is_odd, Lanes::splat(simd, first), Lanes::splat(simd, Complex32::ONE));
    let late = Lanes::select(is_odd, Lanes::splat(simd, first).swapped(), Lanes::splat(simd, diagonal));
    let symbol = Lanes::select(is_diagonal, late, early);
    let symbol = Lanes::select((phase & 4).simd_eq(4), symbol.conj().swapped(), symbol);
    Lanes::select((phase & 8).simd_eq(8), Lanes { re: -symbol.re, im: -symbol.im }, symbol)
}

/// Fills `decisions` with blocks that have a symbol on one tap in each slot, and 0 on the others. Each block's element of
/// `slots` and of `phases` has four bits for each tap.
#[inline(always)]
pub fn spread<S: Simd>(simd: S, slots: &[u32; PLANE], phases: &[u32; PLANE], decisions: &mut Batch) {
    let (nt, zero) = (decisions.nr(), Lanes::splat(simd, Complex32::ZERO));
    let decisions = decisions.planes_mut(nt * nt);
    for j in 0..nt {
        for at in groups(simd, PLANE) {
            let slot = words(simd, slots, at) >> (4 * j as u32) & 7;
            let symbol = symbols(simd, words(simd, phases, at) >> (4 * j as u32));
            for t in 0..nt {
                Lanes::select(slot.simd_eq(t as u32), symbol, zero).store(&mut decisions[t * nt + j], at);
            }
        }
    }
}

/// The vector that starts at `values[at]`.
#[inline(always)]
pub fn words<S: Simd>(simd: S, values: &[u32], at: usize) -> S::u32s {
    S::u32s::from_slice(simd, &values[at..at + S::u32s::LEN])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::{Backend, Plane, vectorized};
    use padsm_common::math::{complex_gaussian, random};

    #[test]
    fn the_phase_is_the_nearest_symbols_and_the_rest_is_relative_to_that_symbol() {
        let mut random = random(2, &[]);
        for (backend, bits) in
            Backend::available().into_iter().flat_map(|each| (1..=4).map(move |bits| (each, bits)))
        {
            for _ in 0..200 {
                let (z, mut rest, mut symbol) =
                    (complex_gaussian(&mut random), [Plane::default(); 2], [Plane::default(); 2]);
                let phase = vectorized!(backend, simd => {
                    let (phase, own) = nearest_phase(simd, bits, Lanes::splat(simd, z));
                    own.store(&mut rest, 0);
                    symbols(simd, phase).store(&mut symbol, 0);
                    phase[0] as usize
                });
                let own = |phase: usize| z * Slot::new(0, phase).symbol().conj();
                let best = (0..Slot::PHASES)
                    .step_by(Slot::PHASES >> bits)
                    .max_by(|&a, &b| own(a).re.total_cmp(&own(b).re));
                let [rest, symbol] = [rest, symbol].map(|[re, im]| Complex32::new(re.0[0], im.0[0]));
                assert_eq!((Some(phase), symbol), (best, Slot::new(0, phase).symbol()), "{backend}, {bits}");
                assert!((rest / growth(bits) - own(phase)).norm() < 1e-5, "{backend}, {bits}");
            }
        }
    }
}
