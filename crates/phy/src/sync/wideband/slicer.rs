//! Hard decisions on a batch of equalised blocks: the slot of each tap, its PSK symbol, and the errors that remain.

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::decider::Rotations;
use super::outputs::{Packed, UNPACKED_ONE, powers, unpack};
use super::phase::PhaseErrors;
use super::streams::padded;
use crate::modem::psk::{growth, nearest_phase, words};
use crate::modem::{MAX_NT, Slot};
use crate::simd::{Lanes, PLANE, Plane, groups, load};

/// The decisions for one block, at four bits for each tap: the slot in which the tap sent, and its symbol's phase in
/// sixteenths of a turn.
#[derive(Clone, Copy, Default)]
pub struct Choice {
    pub slots: u32,
    pub phases: u32,
}

impl Choice {
    #[inline(always)]
    pub fn slot(self, tap: usize) -> usize {
        (self.slots >> (4 * tap)) as usize & 7
    }

    #[inline(always)]
    pub fn phase(self, tap: usize) -> usize {
        (self.phases >> (4 * tap)) as usize & 15
    }

    #[inline(always)]
    pub fn symbol(self, tap: usize) -> Complex32 {
        Slot::new(0, self.phase(tap)).symbol()
    }

    pub fn set_phase(&mut self, tap: usize, phase: usize) {
        self.phases ^= ((self.phase(tap) ^ phase) as u32) << (4 * tap);
    }
}

/// The decisions for a batch, with a block in each lane.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Choices {
    /// The fields of each block's [`Choice`].
    pub slots: [u32; PLANE],
    pub phases: [u32; PLANE],
    /// By tap: the symbol's LLR against the nearest other PSK symbol.
    pub margins: [Plane; MAX_NT],
    /// Each block's squared error, in units of the noise variance that the equaliser expects in one slot.
    pub residuals: Plane,
}

/// The equaliser's output for a batch.
#[derive(Clone, Copy)]
pub struct Estimates<'a> {
    pub packed: &'a Packed,
    /// By tap: the value of the integer 1, and the SNR.
    pub units: &'a [f32],
    pub snrs: &'a [f32; MAX_NT],
}

impl Choices {
    #[inline(always)]
    pub fn get(&self, block: usize) -> Choice {
        Choice { slots: self.slots[block], phases: self.phases[block] }
    }

    /// Gives each slot to the tap that stands out of its noise most. Returns whether every block then uses each tap once.
    /// That is nearly always so, and the order is then all but surely the likeliest one.
    #[inline(always)]
    pub fn pick<S: Simd>(
        &mut self,
        simd: S,
        nt: usize,
        Estimates { packed, units, snrs }: Estimates,
    ) -> bool {
        const { assert!(4 * MAX_NT <= 32) };
        let (none, packed, mut weights) =
            (S::u32s::splat(simd, 0), &packed[..nt * padded(nt)], [0.0; MAX_NT]);
        for j in 0..nt {
            weights[j] = units[j] * units[j] / snrs[j].max(1e-20);
        }
        let mut all = !none;
        for at in groups(simd, PLANE) {
            let (mut slots, mut taken) = (none, none);
            for t in 0..nt {
                // Powers sort like their bits. Their lowest bits are replaced by the tap's place in `slots`.
                let mut best = none;
                for j in 0..nt {
                    let power = powers(simd, &packed[t * padded(nt) + j], at) * weights[j];
                    best = best.max((power.to_bits() & !31) | (4 * j as u32));
                }
                let place = best & 31;
                (slots, taken) = (slots | (none + t as u32) << place, taken | (none + 1) << place);
            }
            slots.store_slice(&mut self.slots[at..at + S::f32s::LEN]);
            all &= taken;
        }
        all.simd_eq(0x11_1111 >> (4 * (MAX_NT - nt))).all_true()
    }

    /// Decides the PSK symbol of `bits` bits in each tap's slot, with `rotations` taken out. Returns the phase errors
    /// and the noise against those symbols.
    #[inline(always)]
    pub fn slice<S: Simd>(
        &mut self,
        simd: S,
        (nt, bits): (usize, u32),
        Estimates { packed, units, snrs }: Estimates,
        rotations: &Rotations,
    ) -> PhaseErrors {
        let (zero, lanes, packed) =
            (Lanes::splat(simd, Complex32::ZERO), S::f32s::LEN, &packed[..nt * padded(nt)]);
        let (turn, mut errors) = (Slot::new(0, Slot::PHASES >> bits).symbol(), PhaseErrors::default());
        // For each tap: the factors from its estimate to `η`, to the margin, and to units of the noise's amplitude. The
        // last element is the signal's amplitude in those units.
        let mut factors = [[0.0; 5]; MAX_NT];
        for j in 0..nt {
            let (unit, amplitude) =
                (units[j] * (UNPACKED_ONE * growth(bits)).recip(), snrs[j].max(1e-20).sqrt());
            factors[j] =
                [unit, unit * (2.0 - 2.0 * turn.re), unit * 2.0 * turn.im, unit / amplitude, amplitude];
        }
        let (mut taps, mut noise) = ([zero; MAX_NT], zero.re);
        for at in groups(simd, PLANE) {
            // For each block: the sum over the taps, and the squared errors of magnitude (real) and of phase (imaginary).
            let (slots, mut phases, mut sum, mut squares) =
                (words(simd, &self.slots, at), S::u32s::splat(simd, 0), zero, zero);
            for j in 0..nt {
                let (slot, mut word) = (slots >> (4 * j as u32) & 7, load(simd, &packed[j].0, at));
                for t in 1..nt {
                    word = slot.simd_eq(t as u32).select(load(simd, &packed[t * padded(nt) + j].0, at), word);
                }
                let (phase, own) =
                    nearest_phase(simd, bits, Lanes::load(simd, &rotations[j], at).inner(unpack(word)));
                phases |= phase << (4 * j as u32);
                let [unit, along, across, weight, amplitude] = factors[j];
                own.re
                    .mul_sub(along, own.im.abs() * across)
                    .store_slice(&mut self.margins[j].0[at..at + lanes]);
                let (radial, tangential) = (own.re.mul_sub(weight, amplitude), own.im * weight);
                squares = Lanes {
                    re: radial.mul_add(radial, squares.re),
                    im: tangential.mul_add(tangential, squares.im),
                };
                (sum, taps[j]) = (sum.add_scaled(unit, own), taps[j].add(own));
            }
            // A block of zeros has no phase.
            let tangent = sum.im / (sum.re + 1e-30);
            tangent.max(-1.0).min(1.0).store_slice(&mut errors.blocks.0[at..at + lanes]);
            (squares.re + squares.im).store_slice(&mut self.residuals.0[at..at + lanes]);
            phases.store_slice(&mut self.phases[at..at + lanes]);
            noise += squares.re;
        }
        for (total, sums) in errors.taps[..nt].iter_mut().zip(taps) {
            *total = sums.total();
        }
        errors.noise = (2.0 * noise.reduce_sum() / (nt * PLANE) as f32).min(1e12);
        errors
    }
}
