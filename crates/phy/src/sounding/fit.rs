//! Paths from a matched filter's spectrum: one at a time, each refitted with the others taken out (RELAX).

use std::f64::consts::TAU;
use std::sync::Arc;

use num_complex::Complex64;
use rustfft::{Fft, FftPlanner};

use crate::paths::Ray;

/// The delays that the search tries in each slot.
const GRID: usize = 8;
const MOST_PATHS: usize = 24;
/// The power of the weakest path that is kept, over that of the strongest.
const WEAKEST: f64 = 3e-4;
/// The least power of a path, over the variance of its gain. Noise passes it in about one search of 10 000.
const SIGNIFICANT: f64 = 15.0;
const REFITS: usize = 12;

/// The frequencies up to one symbol rate on each side of the carrier, in steps of one over the period. Delays
/// are in slots here.
pub struct Band {
    period: usize,
    /// The power that is sent at each frequency. It adds up to 1.
    weights: Vec<f64>,
    search: Arc<dyn Fft<f64>>,
}

impl Band {
    pub fn new(weights: Vec<f64>) -> Self {
        let period = weights.len() / 2;
        Self { period, weights, search: FftPlanner::new().plan_fft_inverse(GRID * period) }
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    /// Each frequency, in radians per slot.
    fn frequencies(&self) -> impl Iterator<Item = f64> {
        (0..self.len()).map(|bin| TAU * (bin as f64 / self.period as f64 - 1.0))
    }

    /// What a delay does at each frequency.
    pub fn delayed(&self, delay: f64) -> impl Iterator<Item = Complex64> + use<> {
        let step = Complex64::cis(-TAU * delay / self.period as f64);
        std::iter::successors(Some(Complex64::cis(TAU * delay)), move |turn| Some(turn * step))
            .take(self.len())
    }

    /// The standard deviation of a path's delay, if its gain has this `variance`.
    pub fn delay_error(&self, gain: Complex64, variance: f64) -> f64 {
        let curvature: f64 =
            self.frequencies().zip(&self.weights).map(|(omega, weight)| omega * omega * weight).sum();
        (variance / (2.0 * gain.norm_sqr() * curvature)).sqrt()
    }

    /// The peak of the correlation whose spectrum this is, within half a period of no delay.
    pub fn peak(&self, spectrum: &[Complex64]) -> Ray {
        let mut grid = vec![Complex64::ZERO; self.search.len()];
        grid[..spectrum.len()].copy_from_slice(spectrum);
        self.search.process(&mut grid);
        let best = (0..grid.len()).max_by(|&a, &b| grid[a].norm_sqr().total_cmp(&grid[b].norm_sqr()));
        let delay = best.unwrap_or(0) as f64 / GRID as f64;
        self.climb(spectrum, delay - (delay / self.period as f64).round() * self.period as f64)
    }

    /// The peak that is next to `delay`, by Newton's method.
    fn climb(&self, spectrum: &[Complex64], mut delay: f64) -> Ray {
        let derivatives = |delay: f64| {
            let terms = spectrum.iter().zip(self.delayed(-delay)).zip(self.frequencies());
            terms.fold([Complex64::ZERO; 3], |[sum, first, second], ((value, turn), omega)| {
                let term = value * turn;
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

    fn add(&self, spectrum: &mut [Complex64], gain: Complex64, delay: f64) {
        let path = self.delayed(delay).zip(&self.weights).map(|(turn, weight)| gain * turn * weight);
        spectrum.iter_mut().zip(path).for_each(|(value, path)| *value += path);
    }

    /// The paths that stand out of the noise, which gives a path's gain this `variance`.
    pub fn paths(&self, mut rest: Vec<Complex64>, variance: f64) -> Vec<Ray> {
        let (mut paths, mut least) = (Vec::<Ray>::new(), SIGNIFICANT * variance);
        while paths.len() < MOST_PATHS {
            let next = self.peak(&rest);
            if !next.gain.is_finite() || next.gain.norm_sqr() <= least {
                break;
            }
            least = least.max(WEAKEST * next.gain.norm_sqr());
            self.add(&mut rest, -next.gain, next.delay);
            paths.push(next);
            for index in (0..paths.len()).cycle().take(REFITS * paths.len()) {
                self.add(&mut rest, paths[index].gain, paths[index].delay);
                paths[index] = self.climb(&rest, paths[index].delay);
                self.add(&mut rest, -paths[index].gain, paths[index].delay);
            }
        }
        paths
    }
}
