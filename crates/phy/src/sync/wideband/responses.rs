//! Each tap's response at each antenna: the pulse as it arrives, with its delay and its echoes.

use num_complex::Complex32;

use crate::frame::wideband::SPAN;
use crate::modem::{MAX_NR, MAX_NT};
use padsm_common::math::sum_of;

/// The slots of a response: the span of the delays, the pulse, and its ringing on each side.
pub const LENGTH: usize = SPAN + 6;
/// The slots of a response that lie before the middle of the delays.
pub const EARLY: usize = LENGTH / 2 - 1;
/// The slots after the middle of the delays up to which a frame's echoes arrive, and nothing of what follows it.
pub const LATE: usize = SPAN / 2 + 2;
/// The most coefficients in a slot: those of a Hann pulse with the longest guard.
const MOST_RATE: usize = 8;
/// The power around a coefficient, over that of its error, under which it is taken to be zero.
const LEAST_POWER: f32 = 2.5;

#[derive(Clone)]
pub struct Responses {
    pub nt: usize,
    pub nr: usize,
    /// The coefficients in each slot.
    pub rate: usize,
    /// By tap and then by antenna.
    values: Vec<Complex32>,
    /// The noise power of each antenna after a matched filter, on the scale of [`Responses::power`].
    pub noise: [f32; MAX_NR],
    /// The power that the errors of the coefficients add to the noise, as a share of it.
    pub error: f32,
    /// The slots from the start of each tap's response to the peak of its strongest path.
    pub peaks: [f64; MAX_NT],
}

impl Responses {
    pub fn new(nr: usize, rate: usize) -> Self {
        let values = vec![Complex32::ZERO; MAX_NT * nr * rate * LENGTH];
        Self { nt: 0, nr, rate, values, noise: Default::default(), error: 0.0, peaks: Default::default() }
    }

    /// The coefficients of one tap at one antenna.
    pub fn length(&self) -> usize {
        self.rate * LENGTH
    }

    /// Starts again with `nt` responses of zero.
    pub fn clear(&mut self, nt: usize) {
        (self.nt, self.error) = (nt, 0.0);
        let length = nt * self.nr * self.length();
        self.values[..length].fill(Complex32::ZERO);
    }

    /// Those of every tap, one after the other.
    pub fn all(&self) -> &[Complex32] {
        &self.values[..self.nt * self.nr * self.length()]
    }

    /// One tap's, antenna after antenna.
    pub fn tap(&self, member: usize) -> &[Complex32] {
        &self.values[member * self.nr * self.length()..][..self.nr * self.length()]
    }

    /// Adds `weight` times the part of a cyclic `row` that lies around its slot `lag`.
    pub fn add(&mut self, member: usize, antenna: usize, row: &[Complex32], lag: i64, weight: f32) {
        let (length, first) = (self.length(), (lag - EARLY as i64) * self.rate as i64);
        let (wrapped, rest) = row.split_at(first.rem_euclid(row.len() as i64) as usize);
        let response = &mut self.values[(member * self.nr + antenna) * length..][..length];
        let (head, tail) = response.split_at_mut(rest.len().min(length));
        for (values, others) in [(head, rest), (tail, wrapped)] {
            values.iter_mut().zip(others).for_each(|(value, other)| *value += other * weight);
        }
    }

    /// Shrinks a tap's coefficients toward zero, where they hardly stand out of their error. That error is
    /// the one of a fit to so many `symbols`. It also finds the tap's peak.
    #[inline(always)]
    pub fn shrink(&mut self, member: usize, symbols: f32) {
        let (length, nr, rate) = (self.length(), self.nr, self.rate);
        let responses = &mut self.values[member * nr * length..][..nr * length];
        let [mut powers, mut gains] = [[0.0; MOST_RATE * (LENGTH + 1)]; 2];
        for (response, noise) in responses.chunks_exact(length).zip(self.noise) {
            let unit = symbols / (noise * (nr * rate * rate) as f32);
            let powers = powers[rate / 2..].iter_mut();
            powers.zip(response).for_each(|(power, value)| *power += unit * value.norm_sqr());
        }
        let gains = &mut gains[..length];
        for first in 0..rate {
            gains.iter_mut().zip(&powers[first..]).for_each(|(around, power)| *around += power);
        }
        gains.iter_mut().for_each(|gain| *gain = (1.0 - (LEAST_POWER / *gain).powi(2)).max(0.0));
        powers.fill(0.0);
        for response in responses.chunks_exact_mut(length) {
            for ((value, &gain), power) in response.iter_mut().zip(&*gains).zip(&mut powers) {
                *value *= gain;
                *power += value.norm_sqr();
            }
        }
        self.error += gains.iter().sum::<f32>() / (symbols * self.nt as f32 * rate as f32);
        self.peaks[member] = peak(&powers[..length]) / rate as f64;
    }

    /// The power that arrives through a tap, as a mean over the antennas.
    pub fn power(&self, member: usize) -> f32 {
        let response = self.tap(member);
        sum_of(response, response, |a, _| Complex32::new(a.re * a.re, a.im * a.im)).l1_norm()
            / (self.nr * self.rate) as f32
    }

    /// The mean of that over the taps.
    pub fn signal(&self) -> f32 {
        (0..self.nt).map(|member| self.power(member)).sum::<f32>() / self.nt as f32
    }

    pub fn mean_noise(&self) -> f32 {
        self.noise[..self.nr].iter().sum::<f32>() / self.nr as f32
    }
}

/// The place of the highest of `powers`, by a parabola through the amplitudes around it.
#[inline(always)]
fn peak(powers: &[f32]) -> f64 {
    // The order of powers is that of their bits, and an integer maximum vectorises.
    let highest = powers.iter().map(|power| power.to_bits()).max();
    let top = powers
        .iter()
        .position(|power| Some(power.to_bits()) == highest)
        .unwrap_or(0)
        .clamp(1, powers.len() - 2);
    let [before, at, after] = [top - 1, top, top + 1].map(|n| f64::from(powers[n]).sqrt());
    let fraction = (after - before) / (4.0 * at - 2.0 * (before + after));
    top as f64 + if fraction.abs() <= 0.5 { fraction } else { 0.0 }
}
