//! Channel estimation: a training's spectrum over that of its sequence gives every port's response, each at
//! its own lag. The lags between them hold only noise and DC.

use std::ops::Range;

use num_complex::Complex32;
use rustfft::FftDirection;

use super::responses::{EARLY, LENGTH, Responses};
use super::spectra::{BINS, PLANES, Spectra, Tuning};
use super::transform::{Buffer, Transform, to_planes};
use crate::frame::wideband::{CHIPS, PORT_SPACING, Training, chip};
use crate::modem::MAX_NT;
use crate::simd::{Backend, Lanes, PLANE, Plane, groups, vectorized};
use crate::sync::{Starved, Window};
use padsm_common::math::{phasor, sum_of};

/// The farthest that the middle of the delays is looked for from where it is expected, in slots.
const REACH: i64 = PORT_SPACING as i64 / 2;
/// The power at a lag that marks a path: over the noise there, and as a share of all paths.
const PATH_OVER_NOISE: f32 = 2.5;
const PATH_SHARE: f32 = 1e-3;
/// What keeps a DC that lies outside the band from being fitted: a hundredth of the energy of one inside it.
const DC_DAMPING: f32 = 0.05;
/// The least noise, against the signal. Rounding sets it when there is no other.
const LEAST_NOISE: f32 = 1e-12;

/// Where the paths of all taps lie.
#[derive(Clone, Copy, Debug, Default)]
pub struct Paths {
    /// The slots from the expected start of the frame to the middle of its delays.
    pub shift: i64,
    /// The slots from the first to the last.
    pub span: usize,
    /// The share of the energy that lies within the responses. For noise it is about a half.
    pub share: f32,
}

/// What is kept for one training.
struct Correlation {
    /// The reciprocal of the spectrum of one port's slots.
    inverse: [[Plane; 2]; PLANES],
    /// For each antenna, the responses of the ports at their lags.
    rows: Buffer,
    /// The power in each slot of lag, summed over the antennas.
    profile: [f32; BINS],
}

pub struct Estimator {
    backend: Backend,
    rate: usize,
    divider: Divider,
    correlations: Vec<Correlation>,
    /// The power at each lag of a training.
    powers: Vec<f32>,
    /// What DC gives in a row of the first training.
    dc: Buffer,
    /// The symbols of an ideal sequence that would give as little error as one port's.
    symbols: f32,
}

impl Estimator {
    pub fn new(backend: Backend, spectra: &Spectra) -> Self {
        let zeros = |rows: usize| Buffer::new(rows * spectra.size());
        let roots: [_; BINS] = std::array::from_fn(|n| phasor(-(n as f64) / BINS as f64));
        let correlation = |training: &Training| {
            // A shorter period has only some of the bins.
            let every = BINS / training.period();
            let bins: [_; BINS] = std::array::from_fn(|bin| {
                let term = |k| chip(k) * roots[bin * k * training.ports % BINS];
                let spectrum = || (0..CHIPS).map(term).sum::<Complex32>() * training.period() as f32;
                if bin.is_multiple_of(every) { spectrum().inv() } else { Complex32::ZERO }
            });
            let mut inverse = [Default::default(); PLANES];
            vectorized!(backend, simd => to_planes(simd, &bins, &mut inverse));
            Correlation { inverse, rows: zeros(spectra.nr), profile: [0.0; BINS] }
        };
        let correlations = Vec::from_iter(Training::all(MAX_NT).iter().map(correlation));
        let gain = correlations[0]
            .inverse
            .as_flattened()
            .iter()
            .flat_map(|plane| plane.0)
            .map(|part| part * part)
            .sum::<f32>()
            * BINS as f32;
        Self {
            backend,
            rate: spectra.aliases,
            divider: Divider {
                backend,
                transform: Transform::new(spectra.size(), FftDirection::Inverse),
                quotients: zeros(spectra.nr),
            },
            correlations,
            powers: vec![0.0; spectra.size()],
            dc: zeros(1),
            symbols: gain.recip(),
        }
    }

    /// Correlates the training with this index.
    pub fn correlate(
        &mut self,
        window: &Window,
        spectra: &mut Spectra,
        tuning: &Tuning,
        index: usize,
    ) -> Result<(), Starved> {
        let training = Training::all(MAX_NT)[index];
        let first = training.start as i64;
        spectra.load(window, tuning, first, first..first + training.period() as i64)?;
        let Correlation { inverse, rows, .. } = &mut self.correlations[index];
        self.divider.run(&spectra.bins, inverse, rows);
        Ok(())
    }

    /// The centre of the first training's spectrum, in symbol rates from where it was tuned.
    pub fn centroid(&self) -> f64 {
        let rows = &self.correlations[0].rows[..];
        let product = vectorized!(self.backend, _ => sum_of(rows, &rows[1..], |a, b| a.conj() * b));
        f64::from(product.arg()) / std::f64::consts::TAU * self.rate as f64
    }

    /// Finds the paths in the trainings of a frame with `nt` taps, which have been correlated.
    pub fn locate(&mut self, nt: usize) -> Paths {
        for Correlation { rows, profile, .. } in &mut self.correlations[..Training::all(nt).len()] {
            let powers = &mut self.powers[..];
            vectorized!(self.backend, _ => {
                powers.fill(0.0);
                for row in rows.chunks_exact(powers.len()) {
                    powers.iter_mut().zip(row).for_each(|(power, value)| *power += value.norm_sqr());
                }
            });
            profile
                .iter_mut()
                .zip(powers.chunks_exact(self.rate))
                .for_each(|(sum, slot)| *sum = slot.iter().sum());
        }
        // Paths that seem to lie beyond the reach are those of the port before or after.
        match self.search(nt, -REACH) {
            paths if paths.shift.abs() <= REACH => paths,
            paths => self.search(nt, paths.shift - paths.shift.signum() * PORT_SPACING as i64 - REACH),
        }
    }

    /// Centres the responses on the paths that hold most energy, at a shift from `least` on.
    fn search(&self, nt: usize, least: i64) -> Paths {
        let (mut powers, mut total) = ([0.0; PORT_SPACING + LENGTH - 1], 0.0);
        for (training, Correlation { profile, .. }) in Training::all(nt).iter().zip(&self.correlations) {
            let profile = &profile[..training.period()];
            for port in 0..training.ports {
                let first =
                    ((port * PORT_SPACING) as i64 + least - EARLY as i64).rem_euclid(profile.len() as i64);
                let lags = profile[first as usize..].iter().chain(profile);
                powers.iter_mut().zip(lags).for_each(|(sum, power)| *sum += power);
            }
            total += profile.iter().sum::<f32>();
        }
        let (mut sum, mut best, mut energy) = (powers[..LENGTH - 1].iter().sum::<f32>(), 0, 0.0);
        for (first, (leaving, entering)) in powers.iter().zip(&powers[LENGTH - 1..]).enumerate() {
            if sum + entering > energy {
                (best, energy) = (first, sum + entering);
            }
            sum += entering - leaving;
        }
        let noise = (total - energy) / (CHIPS - LENGTH) as f32;
        let is_path = |lag: &usize| powers[*lag] > (PATH_OVER_NOISE * noise).max(PATH_SHARE * energy);
        let first = (best..best + LENGTH).find(is_path).unwrap_or(best);
        let last = (best..best + LENGTH).rfind(is_path).unwrap_or(best + LENGTH - 1);
        Paths {
            shift: least + ((first + last + 1) as i64 - LENGTH as i64).div_euclid(2),
            span: last - first,
            share: energy / total,
        }
    }

    /// Fits the DC that is left in the first training, and moves it from there to `tuning`. The frame's start has
    /// moved by `shift` slots since that was correlated.
    pub fn remove_dc(&mut self, spectra: &mut Spectra, tuning: &mut Tuning, shift: i64) {
        let (Correlation { inverse, rows, .. }, rate) = (&mut self.correlations[0], self.rate);
        spectra.load_dc(tuning, Training::FIRST.start as i64 - shift);
        self.divider.run(&spectra.bins, inverse, &mut self.dc);
        let unit = &self.dc[..];
        vectorized!(self.backend, _ => {
            let energy = between_ports(unit, unit, rate, shift).re + DC_DAMPING;
            for (row, dc) in rows.chunks_exact_mut(unit.len()).zip(&mut tuning.dc) {
                let left = between_ports(unit, row, rate, shift) / energy;
                row.iter_mut().zip(unit).for_each(|(value, unit)| *value -= left * unit);
                *dc += left / tuning.scale;
            }
        });
    }

    /// Fills `responses` with those of a frame with `nt` taps, or with that of its first port alone. The middle
    /// of the delays lies `shift` slots from where the trainings were correlated.
    pub fn extract(&self, nt: Option<usize>, shift: i64, responses: &mut Responses) {
        let size = self.rate * BINS;
        let ports = |member: usize| {
            let index = member / Training::FIRST.ports;
            let training = Training::all(MAX_NT)[index];
            let is_own = move |&port: &usize| nt.map_or(port == 0, |nt| training.member(port, nt) == member);
            (index, (0..training.ports).filter(is_own))
        };
        responses.clear(nt.unwrap_or(1));
        for member in 0..responses.nt {
            let (index, ports) = ports(member);
            let weight = (ports.clone().count() as f32).recip();
            for port in ports {
                for (antenna, row) in self.correlations[index].rows.chunks_exact(size).enumerate() {
                    responses.add(member, antenna, row, (port * PORT_SPACING) as i64 + shift, weight);
                }
            }
        }
        let least = LEAST_NOISE * responses.signal();
        let values = (Training::FIRST.ports * gap(0).len() * self.rate) as f32;
        for (row, noise) in self.correlations[0].rows.chunks_exact(size).zip(&mut responses.noise) {
            let power = vectorized!(self.backend, _ => between_ports(row, row, self.rate, shift).re) / values;
            *noise = (power * self.symbols / self.rate as f32).max(least);
        }
        for member in 0..responses.nt {
            let symbols = self.symbols * ports(member).1.count() as f32;
            vectorized!(self.backend, _ => responses.shrink(member, symbols));
        }
    }
}

/// Turns spectra into correlations.
struct Divider {
    backend: Backend,
    transform: Transform,
    quotients: Buffer,
}

impl Divider {
    /// Fills `rows` from as many of `bins`.
    fn run(&mut self, bins: &[[Plane; 2]], inverse: &[[Plane; 2]; PLANES], rows: &mut [Complex32]) {
        let quotients = &mut self.quotients[..rows.len()];
        let planes = quotients.as_chunks_mut::<PLANE>().0.iter_mut().zip(bins).zip(inverse.iter().cycle());
        vectorized!(self.backend, simd => for ((quotients, bins), inverse) in planes {
            for at in groups(simd, PLANE) {
                Lanes::load(simd, bins, at).times(Lanes::load(simd, inverse, at)).scatter(&mut quotients[at..]);
            }
        });
        self.transform.run(quotients, rows);
    }
}

/// The slots of lag between a port's response and the next one's.
fn gap(port: usize) -> Range<usize> {
    port * PORT_SPACING + LENGTH - EARLY..(port + 1) * PORT_SPACING - EARLY
}

/// `Σ conj(a)·b` over the gaps of two rows of the first training, whose paths lie around the lag `shift`.
#[inline(always)]
fn between_ports(a: &[Complex32], b: &[Complex32], rate: usize, shift: i64) -> Complex32 {
    let mut sum = Complex32::ZERO;
    for lags in (0..Training::FIRST.ports).map(gap) {
        let first = (lags.start as i64 + shift).rem_euclid(BINS as i64) as usize * rate;
        let end = first + lags.len() * rate;
        for part in [first..end.min(a.len()), 0..end.saturating_sub(a.len())] {
            sum += sum_of(&a[part.clone()], &b[part], |a, b| a.conj() * b);
        }
    }
    sum
}
