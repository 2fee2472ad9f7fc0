//! Channel estimation. A training's spectrum over that of its sequence gives every port's response, each at its own lag.
//! The *gaps* between the responses hold only noise and DC, and are where those two are measured.

use std::ops::Range;

use fearless_simd::Simd;
use num_complex::Complex32;

use super::fft::{BINS, Spectrum};
use super::paths::{Paths, Profile};
use super::responses::{Responses, SHORTEST};
use super::spectra::{Spectra, Tuning};
use super::transform::{Correlator, to_planes};
use crate::frame::wideband::{CHIPS, PORT_SPACING, Training, chip};
use crate::modem::{MAX_NR, MAX_NT};
use crate::simd::{AlignedBuffer, Backend, inner_product, vectorized};
use crate::sync::{Starved, Window};
use padsm_common::math::phasor;

/// Regularises the DC fit, for a DC that the CFO puts outside the band. It is a hundredth of the energy of a DC
/// inside the band.
const DC_DAMPING: f32 = 0.05;
/// The floor on the noise estimate, relative to the signal power. It stands for rounding error in noiseless
/// input.
const LEAST_NOISE: f32 = 1e-12;
/// Threshold on the power at one lag of the gaps, relative to the median over those lags. A lag above it holds
/// a path that the responses do not cover.
const STRAY_PATH: f32 = 2.5;

/// The reference spectrum and the latest correlation of one training.
struct Correlation {
    /// The conjugate reciprocal of the spectrum of one port's slots.
    inverse: Spectrum,
    /// For each antenna, the responses of the ports at their lags.
    rows: AlignedBuffer,
}

pub struct Estimator {
    backend: Backend,
    rate: usize,
    correlator: Correlator,
    correlations: Vec<Correlation>,
    /// The power at each lag of a training.
    powers: Vec<f32>,
    /// The correlation of a DC of 1 with the first training, and the CFO that it was computed for.
    dc: AlignedBuffer,
    dc_frequency: Option<f64>,
    /// The effective number of symbols in one port's training: an ideal sequence of this length would give the
    /// same estimation error.
    symbols: f32,
}

impl Estimator {
    pub fn new(backend: Backend, spectra: &Spectra) -> Self {
        let zeros = |rows: usize| AlignedBuffer::zeros(rows * spectra.size());
        let roots: [_; BINS] = std::array::from_fn(|n| phasor(-(n as f64) / BINS as f64));
        let correlation = |training: &Training| {
            // The second training has a shorter period, so only some of the bins are nonzero.
            let every = BINS / training.period();
            let bins: [_; BINS] = std::array::from_fn(|bin| {
                let term = |k| chip(k) * roots[bin * k * training.ports % BINS];
                let spectrum = || (0..CHIPS).map(term).sum::<Complex32>() * training.period() as f32;
                if bin.is_multiple_of(every) { spectrum().inv().conj() } else { Complex32::ZERO }
            });
            let mut inverse = Spectrum::default();
            vectorized!(backend, simd => to_planes(simd, &bins, &mut inverse));
            Correlation { inverse, rows: zeros(spectra.nr) }
        };
        let correlations = Vec::from_iter(Training::all(MAX_NT).iter().map(correlation));
        let parts = correlations[0].inverse.as_flattened().iter().flat_map(|plane| plane.0);
        let gain = parts.map(|part| part * part).sum::<f32>() * BINS as f32;
        Self {
            backend,
            rate: spectra.aliases,
            correlator: Correlator::new(backend, spectra.aliases),
            correlations,
            powers: vec![0.0; spectra.size()],
            dc: zeros(1),
            dc_frequency: None,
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
        spectra.widen();
        self.correlate_bins(spectra, index);
        Ok(())
    }

    fn correlate_bins(&mut self, spectra: &Spectra, index: usize) {
        let Correlation { inverse, rows } = &mut self.correlations[index];
        for (aliases, row) in spectra.bins.chunks_exact(self.rate).zip(rows.chunks_exact_mut(spectra.size()))
        {
            self.correlator.run(inverse, aliases, row);
        }
    }

    /// Estimates `responses` again from the mean of several trainings, which is in `spectra.bins`. The trainings were
    /// taken at the origin of `paths`. The noise stays that of a single training.
    pub fn refine(&mut self, spectra: &Spectra, paths: &Paths, responses: &mut Responses) {
        let (noise, mean_noise) = (responses.noise, responses.mean_noise());
        self.correlate_bins(spectra, 0);
        self.extract(Some(responses.nt), &Paths { shift: 0, ..paths.clone() }, responses);
        responses.error *= (responses.mean_noise() / mean_noise).min(1.0);
        responses.noise = noise;
    }

    /// The centroid of the first training's spectrum, relative to the tuned frequency, in symbol rates.
    pub fn centroid(&self) -> f64 {
        let rows = &self.correlations[0].rows[..];
        let product = vectorized!(self.backend, simd => inner_product(simd, rows, &rows[1..]));
        f64::from(product.arg()) / std::f64::consts::TAU * self.rate as f64
    }

    /// Finds the paths in the trainings of a frame with `nt` taps, which have been correlated.
    pub fn locate(&mut self, nt: usize) -> Paths {
        let mut profiles: [Profile; 2] = [[0.0; BINS]; 2];
        for (Correlation { rows, .. }, profile) in
            self.correlations[..Training::all(nt).len()].iter().zip(&mut profiles)
        {
            let (powers, rate) = (&mut self.powers[..], self.rate);
            vectorized!(self.backend, _ => {
                powers.fill(0.0);
                for row in rows.chunks_exact(powers.len()) {
                    powers.iter_mut().zip(row).for_each(|(power, value)| *power += value.norm_sqr());
                }
                match rate {
                    3 => add_slots(powers, 3, profile),
                    rate => add_slots(powers, rate, profile),
                }
            });
        }
        Paths::find(nt, &profiles)
    }

    /// Estimates the residual DC in the first training, subtracts it from the correlation, and adds it to
    /// `tuning.dc`. The caller has moved the frame's start by `paths.shift` slots since the training was
    /// correlated.
    pub fn remove_dc(&mut self, spectra: &mut Spectra, tuning: &mut Tuning, paths: &Paths) {
        let (Correlation { inverse, rows }, rate) = (&mut self.correlations[0], self.rate);
        if self.dc_frequency.replace(tuning.frequency) != Some(tuning.frequency) {
            spectra.load_dc(tuning.frequency);
            spectra.widen();
            self.correlator.run(inverse, &spectra.bins[..rate], &mut self.dc);
        }
        let first = tuning.start.offset.round() / spectra.sps as f64
            + (Training::FIRST.start as i64 - paths.shift) as f64;
        let (unit, carrier) = (&self.dc[..], phasor(tuning.frequency * first));
        vectorized!(self.backend, simd => {
            let energy = over_gaps(simd, unit, unit, rate, paths, 0).re + DC_DAMPING;
            for (row, dc) in rows.chunks_exact_mut(unit.len()).zip(&mut tuning.dc) {
                let left = over_gaps(simd, unit, row, rate, paths, 0) / energy;
                row.iter_mut().zip(unit).for_each(|(value, unit)| *value -= left * unit);
                *dc += left * carrier / tuning.scale;
            }
        });
    }

    /// Cuts each tap's response out of the correlations, and measures the noise. If `nt` is `None`, the header
    /// has not been read yet, and only the first port's response is extracted.
    pub fn extract(&self, nt: Option<usize>, paths: &Paths, responses: &mut Responses) {
        let (size, mut symbols) = (self.rate * BINS, [0.0; MAX_NT]);
        responses.clear(nt.unwrap_or(1), paths.lags.clone());
        for (member, symbols) in symbols[..responses.nt].iter_mut().enumerate() {
            let index = member / Training::FIRST.ports;
            let training = Training::all(MAX_NT)[index];
            let is_own = |&port: &usize| nt.map_or(port == 0, |nt| training.member(port, nt) == member);
            let ports = (0..training.ports).filter(is_own);
            let count = ports.clone().count() as f32;
            *symbols = self.symbols * count;
            for origin in ports.map(|port| (port * PORT_SPACING) as i64 + paths.shift) {
                for (antenna, row) in self.correlations[index].rows.chunks_exact(size).enumerate() {
                    vectorized!(self.backend, _ => responses.add(member, antenna, row, origin, count.recip()));
                }
            }
        }
        let all = responses.all();
        let energy = vectorized!(self.backend, simd => inner_product(simd, all, all).re);
        let least = LEAST_NOISE * energy / (responses.nt * responses.nr * self.rate) as f32;
        let mut noise = [0.0; MAX_NR];
        for (row, noise) in self.correlations[0].rows.chunks_exact(size).zip(&mut noise) {
            *noise = vectorized!(self.backend, _ => self.noise(row, paths)).max(least);
        }
        responses.noise = noise;
        vectorized!(self.backend, _ => responses.shrink(&symbols));
    }

    /// Estimates one antenna's noise power after a matched filter, from the gaps. Paths that lie in the gaps
    /// count as interference.
    #[inline(always)]
    fn noise(&self, row: &[Complex32], paths: &Paths) -> f32 {
        const LAGS: usize = PORT_SPACING - SHORTEST;
        let (rate, ports) = (self.rate, Training::FIRST.ports as f32);
        let mut by_value = [0.0; LAGS * super::aliases::MOST_ALIASES];
        let lags = PORT_SPACING - (paths.lags.end - paths.lags.start) as usize;
        for [head, tail] in gaps(paths, rate) {
            let (first, second) = by_value.split_at_mut(head.len());
            for (powers, values) in [(first, &row[head]), (second, &row[tail])] {
                powers.iter_mut().zip(values).for_each(|(power, value)| *power += value.norm_sqr());
            }
        }
        let mut powers = [0.0; LAGS];
        let powers = &mut powers[..lags];
        add_slots(&by_value, rate, powers);
        let (mut total, mut kept) = (powers.iter().sum::<f32>(), lags);
        // The median is slow to find. The mean and the minimum show in most frames that no lag can be far above
        // it.
        let [least, most] = powers
            .iter()
            .fold([f32::INFINITY, 0.0f32], |[least, most], &power| [least.min(power), most.max(power)]);
        let mut stray = 0.0;
        if most > STRAY_PATH * (total / lags as f32).min(3.0 * least) {
            let limit = STRAY_PATH * *powers.select_nth_unstable_by(lags / 2, f32::total_cmp).1;
            let (quiet, loud) = (
                powers.iter().filter(|&&power| power <= limit),
                powers.iter().filter(|&&power| power > limit),
            );
            (total, kept, stray) = (quiet.clone().sum(), quiet.count().max(1), loud.sum());
        }
        (total * self.symbols / (kept * rate) as f32 + stray) / (ports * rate as f32)
    }

    /// The correlation coefficient of adjacent samples in the gaps. It is 0 for white noise. For distortion
    /// that has the signal's spectrum, it equals the [smoothness](Responses::smoothness) of the responses.
    pub fn noise_smoothness(&self, paths: &Paths) -> f32 {
        let [energy, product] = [0, 1].map(|lag| {
            let rows = self.correlations[0].rows.chunks_exact(self.rate * BINS);
            rows.map(|row| {
                vectorized!(self.backend, simd => over_gaps(simd, row, row, self.rate, paths, lag)).re
            })
            .sum::<f32>()
        });
        product / energy
    }
}

/// Sums each group of `rate` consecutive `values` into one element of `sums`.
#[inline(always)]
fn add_slots(values: &[f32], rate: usize, sums: &mut [f32]) {
    sums.iter_mut().zip(values.chunks_exact(rate)).for_each(|(sum, slot)| *sum = slot.iter().sum());
}

/// The index ranges of the gap after each port's response, in one antenna's correlation of the first training.
/// Each gap has two ranges, because it may wrap round the end.
#[inline(always)]
fn gaps(paths: &Paths, rate: usize) -> impl Iterator<Item = [Range<usize>; 2]> {
    let length = (PORT_SPACING - (paths.lags.end - paths.lags.start) as usize) * rate;
    (0..Training::FIRST.ports).map(move |port| {
        let first = ((port * PORT_SPACING) as i64 + paths.shift + paths.lags.end).rem_euclid(BINS as i64)
            as usize
            * rate;
        [first..(first + length).min(BINS * rate), 0..(first + length).saturating_sub(BINS * rate)]
    })
}

/// `Σ conj(a[n])·b[n + lag]` over the gaps of two rows of the first training.
#[inline(always)]
fn over_gaps<S: Simd>(
    simd: S,
    a: &[Complex32],
    b: &[Complex32],
    rate: usize,
    paths: &Paths,
    lag: usize,
) -> Complex32 {
    let mut sum = Complex32::ZERO;
    for part in gaps(paths, rate).flatten().filter(|part| !part.is_empty()) {
        sum += inner_product(simd, &a[part.start..], &b[part.start + lag..part.end]);
    }
    sum
}
