//! The mixer: one antenna's samples of a segment as floats, without their DC and their carrier offset.

use std::f64::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::{Complex32, Complex64};

use super::transform::Buffer;
use crate::samples::{Cs16, FULL_SCALE, Samples};
use crate::simd::{Backend, Lanes, PLANE, groups, load, vectorized};
use padsm_common::math::ramp;

/// The most samples that are taken at a time: the lanes of the widest vector.
pub const RUN: usize = 16;

pub struct Mixer {
    backend: Backend,
    /// The cycles in each sample, and the factor, that the tables are for.
    tuned: (f64, f32),
    /// For each phasor `c + js`, the pairs `(c, c)` and `(-s, s)`. With them, a product of interleaved values
    /// needs no shuffle but a swap of each value's parts.
    cosines: Buffer,
    sines: Buffer,
}

impl Mixer {
    /// For up to `length` samples.
    pub fn new(backend: Backend, length: usize) -> Self {
        Self {
            backend,
            tuned: (0.0, 0.0),
            cosines: Buffer::new(length + RUN),
            sines: Buffer::new(length + RUN),
        }
    }

    /// Has sample `n` multiplied by `scale·exp(j·2π·turns·n)`.
    pub fn tune(&mut self, turns: f64, scale: f32) {
        if std::mem::replace(&mut self.tuned, (turns, scale)) != self.tuned {
            let (mut first, mut within) = (Complex64::from(f64::from(scale)), [Complex32::ZERO; PLANE]);
            ramp(turns, &mut within);
            let (step, tables) =
                (Complex64::cis(TAU * turns * PLANE as f64), [&mut self.cosines, &mut self.sines]);
            let [cosines, sines] = tables.map(|table| table.as_chunks_mut::<PLANE>().0);
            for (cosines, sines) in cosines.iter_mut().zip(sines) {
                let factor = Complex32::new(first.re as f32, first.im as f32);
                vectorized!(self.backend, simd => fill(simd, factor, &within, cosines, sines));
                first *= step;
            }
        }
    }

    /// Fills `row` from one antenna's values out of `nr`. It may spoil [`RUN`] values after them.
    pub fn run(&self, samples: Samples, nr: usize, antenna: usize, dc: Complex32, row: &mut [Complex32]) {
        vectorized!(self.backend, simd => match samples {
            Samples::Floats(values) => self.mix(simd, values, nr, antenna, dc, row),
            Samples::Shorts(values) => self.mix(simd, values, nr, antenna, dc, row),
        });
    }

    #[inline(always)]
    fn mix<S: Simd, V: Value>(
        &self,
        simd: S,
        mut values: &[V],
        nr: usize,
        antenna: usize,
        dc: Complex32,
        row: &mut [Complex32],
    ) {
        let lanes = S::f32s::LEN;
        let dc = S::f32s::from_fn(simd, |lane| if lane % 2 == 0 { dc.re } else { dc.im });
        let [cosines, sines] =
            [&self.cosines, &self.sines].map(|table| bytemuck::cast_slice(table).chunks_exact(2 * lanes));
        let runs = bytemuck::cast_slice_mut(row).chunks_exact_mut(2 * lanes).zip(cosines).zip(sines);
        for ((row, cosines), sines) in runs {
            // The usual number of antennas has a way of its own, with shuffles.
            let parts = match values.split_at_checked(nr * lanes) {
                Some((run, rest)) if nr == 2 => {
                    values = rest;
                    V::of_two(simd, run, antenna)
                }
                _ if values.is_empty() => return,
                _ => {
                    let mut own = [V::default(); RUN];
                    own[..lanes]
                        .iter_mut()
                        .zip(values.chunks_exact(nr))
                        .for_each(|(own, sample)| *own = sample[antenna]);
                    values = &values[values.len().min(nr * lanes)..];
                    V::of_one(simd, &own[..lanes])
                }
            };
            for (at, parts) in [(0, parts.0), (lanes, parts.1)] {
                let parts = parts.mul_sub(V::UNIT, dc);
                let pairs: S::u64s = parts.bitcast();
                let swapped: S::f32s = (pairs << 32 | pairs >> 32).bitcast();
                let product = parts.mul_add(load(simd, cosines, at), swapped * load(simd, sines, at));
                product.store_slice(&mut row[at..at + lanes]);
            }
        }
    }
}

/// Fills a plane of the tables with `factor` times `within`.
#[inline(always)]
fn fill<S: Simd>(
    simd: S,
    factor: Complex32,
    within: &[Complex32; PLANE],
    cosines: &mut [Complex32; PLANE],
    sines: &mut [Complex32; PLANE],
) {
    for at in groups(simd, PLANE) {
        let Lanes { re, im } = Lanes::splat(simd, factor).times(Lanes::gather(simd, &within[at..]));
        Lanes::<S> { re, im: re }.scatter(&mut cosines[at..]);
        Lanes::<S> { re: -im, im }.scatter(&mut sines[at..]);
    }
}

/// A form in which the window holds complex values. Each function gives two vectors of interleaved parts.
trait Value: bytemuck::Pod + Default {
    /// What 1 stands for.
    const UNIT: f32;

    fn of_one<S: Simd>(simd: S, values: &[Self]) -> (S::f32s, S::f32s);
    /// Takes one antenna's values out of those of two.
    fn of_two<S: Simd>(simd: S, values: &[Self], antenna: usize) -> (S::f32s, S::f32s);
}

impl Value for Complex32 {
    const UNIT: f32 = 1.0;

    #[inline(always)]
    fn of_one<S: Simd>(simd: S, values: &[Self]) -> (S::f32s, S::f32s) {
        let parts = bytemuck::cast_slice(values);
        (load(simd, parts, 0), load(simd, parts, S::f32s::LEN))
    }

    #[inline(always)]
    fn of_two<S: Simd>(simd: S, values: &[Self], antenna: usize) -> (S::f32s, S::f32s) {
        let (first, second) = values.split_at(S::f32s::LEN);
        let ((a, b), (c, d)) = (Self::of_one(simd, first), Self::of_one(simd, second));
        let (a, b, c, d): (S::u64s, S::u64s, S::u64s, S::u64s) =
            (a.bitcast(), b.bitcast(), c.bitcast(), d.bitcast());
        match antenna {
            0 => (a.unzip_low(b).bitcast(), c.unzip_low(d).bitcast()),
            _ => (a.unzip_high(b).bitcast(), c.unzip_high(d).bitcast()),
        }
    }
}

impl Value for Cs16 {
    const UNIT: f32 = FULL_SCALE.recip();

    #[inline(always)]
    fn of_one<S: Simd>(simd: S, values: &[Self]) -> (S::f32s, S::f32s) {
        widen::<S>(S::i16s::from_slice(simd, values.as_flattened()))
    }

    #[inline(always)]
    fn of_two<S: Simd>(simd: S, values: &[Self], antenna: usize) -> (S::f32s, S::f32s) {
        let (first, second) = values.as_flattened().split_at(S::i16s::LEN);
        let (a, b): (S::u32s, S::u32s) =
            (S::i16s::from_slice(simd, first).bitcast(), S::i16s::from_slice(simd, second).bitcast());
        widen::<S>(if antenna == 0 { a.unzip_low(b) } else { a.unzip_high(b) }.bitcast())
    }
}

#[inline(always)]
fn widen<S: Simd>(shorts: S::i16s) -> (S::f32s, S::f32s) {
    let (low, high) = shorts.widen();
    (S::f32s::float_from(low), S::f32s::float_from(high))
}
