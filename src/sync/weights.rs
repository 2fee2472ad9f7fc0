//! A filter's taps in the forms that the vector kernel uses.

use num_complex::Complex32;

use crate::modem::MAX_NR;
use crate::samples::{FULL_SCALE, nearest};

/// Up to this many taps, rounding them to integers leaves an error 60 dB under the signal.
pub const LONGEST_IN_INTEGERS: usize = 64;
/// What the taps' magnitudes add up to as integers. Times √2 and 2¹⁵, that still fits 32 bits.
const INTEGER_SUM: f32 = 32_000.0;

#[derive(Default)]
pub struct Weights {
    pub floats: Vec<Complex32>,
    /// For each tap, the two pairs of integers whose dot products with a sample are the product's parts.
    pub shorts: Vec<[u32; 2]>,
    /// What a sum of integer products is worth.
    pub unit: f32,
    /// What is added to each antenna's output.
    pub bias: [Complex32; MAX_NR],
}

impl Weights {
    /// Sets the taps to `shape`, each one turned by its unit phasor in `turns`, times `scale`.
    #[inline(always)]
    pub fn set(&mut self, shape: &[f32], turns: &[Complex32], scale: f32) {
        let step = shape.iter().map(|tap| tap.abs()).sum::<f32>() / INTEGER_SUM;
        self.floats.resize(shape.len(), Complex32::ZERO);
        self.shorts.resize(shape.len(), [0; 2]);
        (self.unit, self.bias) = (scale * (step / FULL_SCALE), [Complex32::ZERO; MAX_NR]);
        let steps = step.recip();
        for ((float, short), (tap, turn)) in
            self.floats.iter_mut().zip(&mut self.shorts).zip(shape.iter().zip(turns))
        {
            let tap = turn * tap;
            let (re, im) = (nearest(tap.re * steps) as i16, nearest(tap.im * steps) as i16);
            (*float, *short) = (tap * scale, bytemuck::cast([re, -im, im, re]));
        }
    }

    /// The output for a constant input of 1.
    #[inline(always)]
    pub fn dc_gain(&self) -> Complex32 {
        self.floats.iter().fold(Complex32::ZERO, |sum, tap| sum + tap)
    }
}
