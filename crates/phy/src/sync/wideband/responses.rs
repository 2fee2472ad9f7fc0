//! Each tap's response at each antenna: the pulse as it arrives, with its delay and its echoes.

use std::ops::Range;

use num_complex::Complex32;

use super::aliases::MOST_ALIASES;
use crate::frame::wideband::{ECHO_REACH, SPAN};
use crate::modem::{MAX_NR, MAX_NT};
use crate::simd::{Backend, inner_product, sum, vectorized};

/// The minimum and the maximum length of a response, in slots. Each covers the delay span, the pulse, and the
/// pulse's ringing on both sides.
pub const SHORTEST: usize = SPAN + 6;
pub const LONGEST: usize = ECHO_REACH + 6;
/// A coefficient is set to zero if the power around it is less than this many times its estimation error.
const LEAST_POWER: f32 = 2.5;

pub struct Responses {
    pub nt: usize,
    pub nr: usize,
    /// The number of coefficients per slot.
    pub rate: usize,
    /// The lags that each response covers, in slots. The range includes 0.
    lags: Range<i64>,
    /// The coefficients, ordered by tap, then by antenna, then by time.
    values: Vec<Complex32>,
    /// The noise power of each antenna after a matched filter, on the scale of [`Responses::power`].
    pub noise: [f32; MAX_NR],
    /// The extra noise power that the coefficients' estimation errors cause, relative to `noise`.
    pub error: f32,
    /// The slots from the start of each tap's response to the peak of its strongest path.
    pub peaks: [f64; MAX_NT],
    /// The power that arrives through each tap, as a mean over the antennas.
    powers: [f32; MAX_NT],
}

impl Clone for Responses {
    fn clone(&self) -> Self {
        let mut copy = Self::new(self.nr, self.rate);
        copy.clone_from(self);
        copy
    }

    /// Copies `source` without allocating.
    fn clone_from(&mut self, source: &Self) {
        let mut values = std::mem::take(&mut self.values);
        values.clone_from(&source.values);
        *self = Self { values, lags: source.lags.clone(), ..*source };
    }
}

impl Responses {
    /// No responses, and no memory for any.
    pub const EMPTY: Self = Self {
        nt: 0,
        nr: 0,
        rate: 0,
        lags: 0..SHORTEST as i64,
        values: Vec::new(),
        noise: [0.0; MAX_NR],
        error: 0.0,
        peaks: [0.0; MAX_NT],
        powers: [0.0; MAX_NT],
    };

    pub fn new(nr: usize, rate: usize) -> Self {
        Self { nr, rate, values: Vec::with_capacity(MAX_NT * nr * rate * LONGEST), ..Self::EMPTY }
    }

    pub fn slots(&self) -> usize {
        (self.lags.end - self.lags.start) as usize
    }

    /// The number of slots of a response that lie before lag 0.
    pub fn early(&self) -> usize {
        -self.lags.start as usize
    }

    /// The number of coefficients in the response of one tap at one antenna.
    pub fn length(&self) -> usize {
        self.rate * self.slots()
    }

    /// Resets to `nt` responses of zero over these lags.
    pub fn clear(&mut self, nt: usize, lags: Range<i64>) {
        (self.nt, self.lags) = (nt, lags);
        self.values.clear();
        self.values.resize(nt * self.nr * self.length(), Complex32::ZERO);
    }

    /// The coefficients of every tap, one tap after the other.
    pub fn all(&self) -> &[Complex32] {
        &self.values
    }

    /// Call [`Responses::shrink`] after a change.
    pub fn all_mut(&mut self) -> &mut [Complex32] {
        &mut self.values
    }

    /// One tap's coefficients, antenna after antenna.
    pub fn tap(&self, member: usize) -> &[Complex32] {
        &self.values[member * self.nr * self.length()..][..self.nr * self.length()]
    }

    /// Adds `weight` times a window of the cyclic correlation `row` to the response of tap `member` at
    /// `antenna`. Slot `origin` of `row` corresponds to lag 0.
    #[inline(always)]
    pub fn add(&mut self, member: usize, antenna: usize, row: &[Complex32], origin: i64, weight: f32) {
        let (length, first) = (self.length(), (origin + self.lags.start) * self.rate as i64);
        let (wrapped, rest) = row.split_at(first.rem_euclid(row.len() as i64) as usize);
        let response = &mut self.values[(member * self.nr + antenna) * length..][..length];
        let (head, tail) = response.split_at_mut(rest.len().min(length));
        for (values, others) in [(head, rest), (tail, wrapped)] {
            values.iter_mut().zip(others).for_each(|(value, other)| *value += other * weight);
        }
    }

    /// Denoises the responses, by shrinking towards zero the coefficients that are not well above their
    /// estimation error. Then measures each tap's power and peak. `symbols[j]` is the number of symbols that
    /// tap `j` was estimated from, which sets that error.
    #[inline(always)]
    pub fn shrink(&mut self, symbols: &[f32; MAX_NT]) {
        let (length, nr, rate) = (self.length(), self.nr, self.rate);
        let [mut powers, mut gains] = [[0.0; MOST_ALIASES * (LONGEST + 1)]; 2];
        let (powers, gains) = (&mut powers[..length + rate], &mut gains[..length]);
        self.error = 0.0;
        for (member, (responses, symbols)) in
            self.values.chunks_exact_mut(nr * length).zip(symbols).enumerate()
        {
            powers.fill(0.0);
            for (response, noise) in responses.chunks_exact(length).zip(self.noise) {
                let unit = symbols / (noise * (nr * rate * rate) as f32);
                let powers = powers[rate / 2..].iter_mut();
                powers.zip(response).for_each(|(power, value)| *power += unit * value.norm_sqr());
            }
            gains.copy_from_slice(&powers[..length]);
            for first in 1..rate {
                gains.iter_mut().zip(&powers[first..]).for_each(|(around, power)| *around += power);
            }
            gains.iter_mut().for_each(|gain| *gain = (1.0 - (LEAST_POWER / *gain).powi(2)).max(0.0));
            powers.fill(0.0);
            for response in responses.chunks_exact_mut(length) {
                for ((value, &gain), power) in response.iter_mut().zip(&*gains).zip(&mut *powers) {
                    *value *= gain;
                    *power += value.norm_sqr();
                }
            }
            self.error += sum(gains) / (symbols * (self.nt * rate) as f32);
            self.powers[member] = sum(powers) / (nr * rate) as f32;
            self.peaks[member] = peak(&powers[..length]) / rate as f64;
        }
    }

    /// The lag of a tap's strongest path, in slots.
    pub fn peak_lag(&self, member: usize) -> f64 {
        self.peaks[member] - self.early() as f64
    }

    /// The power that arrives through a tap, as a mean over the antennas.
    pub fn power(&self, member: usize) -> f32 {
        self.powers[member]
    }

    /// The mean of [`Responses::power`] over the taps.
    pub fn signal(&self) -> f32 {
        self.powers[..self.nt].iter().sum::<f32>() / self.nt as f32
    }

    pub fn mean_noise(&self) -> f32 {
        self.noise[..self.nr].iter().sum::<f32>() / self.nr as f32
    }

    /// The correlation coefficient of adjacent coefficients. It depends on the pulse's spectrum.
    pub fn smoothness(&self, backend: Backend) -> f32 {
        let product = vectorized!(backend, simd => inner_product(simd, &self.values, &self.values[1..]));
        product.re / (self.signal() * (self.nt * self.nr * self.rate) as f32)
    }
}

/// Returns the fractional index of the maximum of `powers`, by fitting a parabola to the eighth roots of the
/// maximum and its two neighbours. The eighth root suits these pulses best: the error is under 0.003 slot.
#[inline(always)]
fn peak(powers: &[f32]) -> f64 {
    // Powers have the order of their bits, and an integer maximum vectorises.
    let highest = powers.iter().fold(0, |highest, power| power.to_bits().max(highest));
    let top =
        powers.iter().position(|power| power.to_bits() == highest).unwrap_or(0).clamp(1, powers.len() - 2);
    let [before, at, after] = [top - 1, top, top + 1].map(|n| f64::from(powers[n]).powf(0.125));
    let fraction = (after - before) / (4.0 * at - 2.0 * (before + after));
    top as f64 + if fraction.abs() <= 0.5 { fraction } else { 0.0 }
}
