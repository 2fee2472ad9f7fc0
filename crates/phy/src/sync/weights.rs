//! A filter's coefficients in the forms that the vector kernel uses.

use num_complex::Complex32;

use crate::modem::MAX_NR;
use crate::samples::{FULL_SCALE, nearest};

/// The longest filter, in coefficients, that is run in 16-bit integers. At this length, rounding the
/// coefficients leaves an error 60 dB below the signal.
pub const LONGEST_IN_INTEGERS: usize = 64;
/// The integer coefficients are scaled so that their magnitudes sum to this. The largest output, this × √2 ×
/// 2¹⁵, then fits in 32 bits.
const INTEGER_SUM: f32 = 32_000.0;

#[derive(Default)]
pub struct Weights {
    pub floats: Vec<Complex32>,
    /// Each complex coefficient as two packed pairs of `i16`. Their dot products with an I/Q sample give the
    /// real and imaginary parts of the complex product.
    pub shorts: Vec<[u32; 2]>,
    /// The factor that converts an integer filter output back to a float.
    pub unit: f32,
    /// A constant added to each antenna's output, to cancel DC.
    pub bias: [Complex32; MAX_NR],
}

impl Weights {
    /// Sets the coefficients to `shape`, each one rotated by its unit phasor in `rotations`, times `scale`.
    #[inline(always)]
    pub fn set(&mut self, shape: &[f32], rotations: &[Complex32], scale: f32) {
        let step = shape.iter().map(|coefficient| coefficient.abs()).sum::<f32>() / INTEGER_SUM;
        self.floats.resize(shape.len(), Complex32::ZERO);
        self.shorts.resize(shape.len(), [0; 2]);
        (self.unit, self.bias) = (scale * (step / FULL_SCALE), [Complex32::ZERO; MAX_NR]);
        let steps = step.recip();
        for ((float, short), (coefficient, rotation)) in
            self.floats.iter_mut().zip(&mut self.shorts).zip(shape.iter().zip(rotations))
        {
            let coefficient = rotation * coefficient;
            let (re, im) = (nearest(coefficient.re * steps) as i16, nearest(coefficient.im * steps) as i16);
            (*float, *short) = (coefficient * scale, bytemuck::cast([re, -im, im, re]));
        }
    }

    /// The output for a constant input of 1.
    #[inline(always)]
    pub fn dc_gain(&self) -> Complex32 {
        self.floats.iter().fold(Complex32::ZERO, |sum, coefficient| sum + coefficient)
    }
}
