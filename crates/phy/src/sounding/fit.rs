//! Fits paths to a frequency response with RELAX: add the strongest remaining path, then refit each path with
//! the others subtracted.

use std::f64::consts::{LN_2, TAU};
use std::sync::Arc;

use num_complex::Complex64;
use padsm_common::math::{hann, median};
use rustfft::{Fft, FftPlanner};

use crate::paths::Ray;

/// Grid points per slot in the coarse search for a path's delay.
const GRID: f64 = 8.0;
/// The power of the weakest path that is kept, relative to the strongest: -35 dB.
const WEAKEST: f64 = 3e-4;
/// A path is kept only if its power is this many times the noise variance of its gain. Noise alone passes in
/// about one search in 10 000.
const SIGNIFICANT: f64 = 15.0;
const REFITS: usize = 12;

/// The frequencies at which a response was measured. The time unit, a "slot", is chosen so that they span two
/// cycles per slot. Delays are in slots.
///
/// A *spectrum* here is the matched filter's output: the response at each frequency times that frequency's weight.
pub struct Band {
    /// The frequencies in cycles per slot from the carrier, ascending.
    frequencies: Vec<f64>,
    /// The share of the sent power at each frequency. The weights sum to 1.
    weights: Vec<f64>,
    /// The unambiguous delay range in slots. The search covers this range, starting at `earliest`.
    period: f64,
    earliest: f64,
    /// Number of bins of the delay search's FFT per step between measured frequencies.
    bins_per_step: f64,
    search: Arc<dyn Fft<f64>>,
}

impl Band {
    /// Evenly spaced frequencies up to one symbol rate on each side of the carrier. Delays may have either sign.
    pub fn new(weights: Vec<f64>) -> Self {
        let period = (weights.len() / 2) as f64;
        let frequencies = (0..weights.len()).map(|bin| bin as f64 / period - 1.0).collect();
        Self::uneven(frequencies, weights, period, -0.5)
    }

    /// Creates a band from arbitrarily spaced frequencies whose typical step is `1 / period`. The delay
    /// search starts at `earliest × period`.
    pub fn uneven(frequencies: Vec<f64>, weights: Vec<f64>, period: f64, earliest: f64) -> Self {
        let steps = frequencies.iter().map(|frequency| (frequency - frequencies[0]) * period);
        let bins_per_step =
            if steps.clone().all(|steps| (steps - steps.round()).abs() < 0.05) { 1.0 } else { 8.0 };
        let search = FftPlanner::new().plan_fft_inverse((GRID * period * bins_per_step).round() as usize);
        Self { frequencies, weights, period, earliest: earliest * period, bins_per_step, search }
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    /// The phase rotation that a delay causes at each frequency.
    pub fn delayed(&self, delay: f64) -> impl Iterator<Item = Complex64> {
        // Equal frequency steps reuse one phasor increment, which saves a sine and a cosine per frequency.
        let (mut latest, mut phasor, mut step) = (0.0, Complex64::ONE, (0.0, Complex64::ONE));
        self.frequencies.iter().map(move |&frequency| {
            let width = frequency - std::mem::replace(&mut latest, frequency);
            if (width - step.0).abs() > 1e-12 {
                step = (width, Complex64::cis(-TAU * width * delay));
            }
            phasor *= step.1;
            phasor
        })
    }

    /// The Cramér-Rao bound on the standard deviation of a path's delay, if its gain has this `variance`.
    pub fn delay_error(&self, gain: Complex64, variance: f64) -> f64 {
        let moment =
            |order| self.frequencies.iter().zip(&self.weights).map(|(f, w)| f.powi(order) * w).sum::<f64>();
        (variance / (2.0 * gain.norm_sqr() * TAU * TAU * (moment(2) - moment(1).powi(2)))).sqrt()
    }

    /// The power delay profile of a spectrum over one period: each delay with its power.
    fn profile(&self, spectrum: impl Iterator<Item = Complex64>) -> impl Iterator<Item = (f64, f64)> {
        let (mut grid, range) = (vec![Complex64::ZERO; self.search.len()], self.period * self.bins_per_step);
        for (value, frequency) in spectrum.zip(&self.frequencies) {
            grid[((frequency - self.frequencies[0]) * range).round() as usize] += value;
        }
        self.search.process(&mut grid);
        let delay = move |index: usize| {
            (index as f64 / self.search.len() as f64 * range - self.earliest).rem_euclid(range)
                + self.earliest
        };
        let powers = grid.into_iter().enumerate().map(move |(index, value)| (delay(index), value.norm_sqr()));
        powers.filter(|&(delay, _)| delay < self.earliest + self.period)
    }

    /// The variance of a path's gain, estimated from the floor of a spectrum's power delay profile.
    pub fn noise_variance(&self, spectrum: &[Complex64]) -> f64 {
        // Window the spectrum so that the paths' side lobes do not raise the floor. The mean noise power is
        // its median divided by ln 2.
        let window = |index| hann(index, self.len());
        let profile = self.profile(spectrum.iter().enumerate().map(|(index, value)| value * window(index)));
        let window_power =
            (0..self.len()).map(|index| window(index).powi(2)).sum::<f64>() / self.len() as f64;
        median(profile.map(|(_, power)| power)).unwrap_or(0.0) / LN_2 / window_power
    }

    /// The strongest path in a spectrum.
    pub fn peak(&self, spectrum: &[Complex64]) -> Ray {
        let best = self.profile(spectrum.iter().copied()).max_by(|a, b| a.1.total_cmp(&b.1));
        self.climb(spectrum, best.map_or(0.0, |(delay, _)| delay))
    }

    /// Refines a path from the initial `delay` to the nearest peak of the correlation, by Newton's method.
    fn climb(&self, spectrum: &[Complex64], mut delay: f64) -> Ray {
        let derivatives = |delay: f64| {
            let terms = spectrum.iter().zip(self.delayed(-delay)).zip(&self.frequencies);
            terms.fold([Complex64::ZERO; 3], |[sum, first, second], ((value, turn), frequency)| {
                let (term, omega) = (value * turn, TAU * frequency);
                [sum + term, first + term * Complex64::I * omega, second - term * omega * omega]
            })
        };
        for _ in 0..3 {
            let [sum, first, second] = derivatives(delay);
            let (slope, curvature) = ((first * sum.conj()).re, (second * sum.conj()).re + first.norm_sqr());
            if curvature < 0.0 {
                delay -= (slope / curvature).clamp(-0.1, 0.1);
            }
        }
        Ray { gain: derivatives(delay)[0], delay }
    }

    /// Adds a path to a spectrum.
    pub fn add(&self, spectrum: &mut [Complex64], gain: Complex64, delay: f64) {
        let path = self.delayed(delay).zip(&self.weights).map(|(turn, weight)| gain * turn * weight);
        spectrum.iter_mut().zip(path).for_each(|(value, path)| *value += path);
    }

    /// Fits up to `most` paths that are significantly above the noise. The closure `variance` takes the
    /// residual spectrum and returns the noise variance of a path's gain.
    pub fn paths(
        &self,
        mut residual: Vec<Complex64>,
        most: usize,
        variance: impl Fn(&[Complex64]) -> f64,
    ) -> Vec<Ray> {
        let (mut paths, mut weakest) = (Vec::<Ray>::new(), 0f64);
        while paths.len() < most {
            let next = self.peak(&residual);
            if !next.gain.is_finite()
                || next.gain.norm_sqr() <= weakest.max(SIGNIFICANT * variance(&residual))
            {
                break;
            }
            weakest = weakest.max(WEAKEST * next.gain.norm_sqr());
            self.add(&mut residual, -next.gain, next.delay);
            paths.push(next);
            for index in (0..paths.len()).cycle().take(REFITS * paths.len()) {
                self.add(&mut residual, paths[index].gain, paths[index].delay);
                paths[index] = self.climb(&residual, paths[index].delay);
                self.add(&mut residual, -paths[index].gain, paths[index].delay);
            }
        }
        paths
    }
}
