//! Estimates steady tones in a stretch of samples: a periodogram with a constant false-alarm rate finds
//! them, and a least-squares fit gives the frequency and each antenna's amplitude.

use std::f64::consts::{PI, TAU};

use num_complex::{Complex32, Complex64};
use rustfft::FftPlanner;

use crate::modem::MAX_NR;
use crate::simd::{Backend, peak, vectorized};
use padsm_common::math::{phasor, ramp, sum_of, wrap};

/// The most tones that are fitted at once.
pub const MAX_TONES: usize = 6;
/// The samples are mixed down by a guessed frequency and summed in this many segments. The tone is then
/// fitted to those sums.
const SEGMENTS: usize = 32;
/// The longest periodogram, in slots. At this length a tone 18 dB below the signal is detected.
const PERIODOGRAM_SLOTS: usize = 1024;
/// CFAR threshold: a bin holds a tone if its power is this many times that of the neighbouring bins. Noise
/// exceeds it in one bin in 10^8.
const DETECTION: f32 = 22.0;
/// Detection threshold (bin power over noise) for a tone whose frequency is already known to within one bin.
const CONFIRMATION: f64 = 4.0;
/// Detection threshold (bin power over noise) for a tone that is already known to be present. Cancelling a
/// weaker tone would add as much noise as it removes.
const SURE: f64 = 1.0;
/// A guessed frequency is accurate to about one cycle over this many slots: twice the length of the preamble
/// and header from which it may have been estimated.
const GUESS_SLOTS: f64 = 340.0;
/// A fit is rejected if subtracting it raises the power of any run of [`CHECK_SLOTS`] slots by more than this
/// factor, as happens if the tone stops part of the way through.
const HARM: f32 = 3.0;
const CHECK_SLOTS: usize = 16;

#[derive(Clone, Copy)]
pub struct Tone {
    /// The tone's frequency, in cycles per sample.
    pub frequency: f64,
    /// The tone's complex amplitude at each antenna, at the first fitted sample.
    pub amplitudes: [Complex32; MAX_NR],
}

/// A frequency at which there may be a tone, in cycles per sample.
#[derive(Clone, Copy)]
pub struct Guess {
    pub frequency: f64,
    /// Whether a tone is already known to be at this frequency in these samples, so that the lowest threshold
    /// applies.
    pub is_sure: bool,
}

pub struct ToneEstimator {
    backend: Backend,
    sps: usize,
    /// Each antenna's samples, divided by the peak magnitude, with the mean and the tones found so far
    /// subtracted.
    residuals: Vec<Vec<Complex32>>,
    /// The power of each run of [`CHECK_SLOTS`] before any tone was subtracted.
    powers: Vec<f32>,
    carrier: Vec<Complex32>,
    planner: FftPlanner<f32>,
    bins: Vec<Complex32>,
    scratch: Vec<Complex32>,
    periodogram: Vec<f32>,
    cumulative: Vec<f64>,
}

impl ToneEstimator {
    pub fn new(backend: Backend, sps: usize, nr: usize) -> Self {
        let (powers, carrier, bins, scratch, periodogram, cumulative) = Default::default();
        let (residuals, planner) = (vec![Vec::new(); nr], FftPlanner::new());
        Self { backend, sps, residuals, powers, carrier, planner, bins, scratch, periodogram, cumulative }
    }

    /// Replaces `tones` with the tones found in the antenna-interleaved `samples`, and returns each antenna's
    /// DC beside those tones. It tries the frequencies in `guesses`, and also the whole band if `search` is set.
    pub fn estimate(
        &mut self,
        samples: &[Complex32],
        guesses: &[Guess],
        search: bool,
        tones: &mut Vec<Tone>,
    ) -> [Complex32; MAX_NR] {
        tones.clear();
        // A search mostly finds nothing, and the periodogram needs only the first samples to show that.
        let first = samples
            .get(..PERIODOGRAM_SLOTS * self.sps * self.residuals.len() + 1)
            .filter(|_| guesses.is_empty());
        if first.is_some_and(|first| self.load(first).and_then(|_| self.detect()).is_none()) {
            return Default::default();
        }
        let Some((peak, mut dc)) = self.load(samples) else { return Default::default() };
        self.powers.clear();
        for run in 0..self.length() / (CHECK_SLOTS * self.sps) {
            self.powers.push(self.power(run));
        }
        let length = self.length() as f64;
        let bins = (length / self.sps as f64 / GUESS_SLOTS).clamp(0.5, 8.0);
        let confirmation = CONFIRMATION + 1.5 * (2.0 * bins).ln();
        for &Guess { frequency: guess, is_sure } in guesses {
            let is_new = tones.iter().all(|tone| wrap(tone.frequency - guess).abs() * length > bins);
            if is_new && tones.len() < MAX_TONES {
                tones.extend(self.extract(guess, bins, if is_sure { SURE } else { confirmation }));
            }
        }
        while search && tones.len() < MAX_TONES {
            let Some(tone) = self.detect().and_then(|guess| self.extract(guess, bins, confirmation)) else {
                break;
            };
            tones.push(tone);
        }
        // The side lobes of later tones biased the earlier fits, so refit each tone with all the others
        // subtracted.
        if tones.len() > 1 {
            tones.retain_mut(|tone| {
                self.add(tone, 1.0);
                self.extract(tone.frequency, 0.5, SURE).map(|better| *tone = better).is_some()
            });
        }
        if !tones.is_empty()
            && self.powers.iter().enumerate().any(|(run, before)| self.power(run) > HARM * before)
        {
            tones.clear();
        }
        for tone in tones {
            let mean = self.mean_of_carrier(tone.frequency);
            for (amplitude, dc) in tone.amplitudes.iter_mut().zip(&mut dc) {
                *dc -= *amplitude * mean;
                *amplitude *= peak;
            }
        }
        dc.map(|dc| dc * peak)
    }

    fn length(&self) -> usize {
        self.residuals[0].len()
    }

    /// Copies `samples` into `residuals`, normalised, without their mean, and truncated to whole segments.
    /// Returns the peak that they were divided by, and each antenna's mean.
    fn load(&mut self, samples: &[Complex32]) -> Option<(f32, [Complex32; MAX_NR])> {
        let nr = self.residuals.len();
        let length = samples.len() / nr / SEGMENTS * SEGMENTS;
        let peak = vectorized!(self.backend, _ => peak(bytemuck::cast_slice(samples)));
        if length == 0 || !(1e-35..1e35).contains(&peak) {
            return None;
        }
        let mut means = [Complex32::ZERO; MAX_NR];
        vectorized!(self.backend, _ => for (antenna, (residual, mean)) in self.residuals.iter_mut().zip(&mut means).enumerate() {
            residual.resize(length, Complex32::ZERO);
            for (value, sample) in residual.iter_mut().zip(samples[antenna..].iter().step_by(nr)) {
                *value = *sample;
            }
            let scale = peak.recip();
            for segment in residual.chunks(length / SEGMENTS) {
                *mean += sum_of(segment, segment, |value, _| value * scale) / length as f32;
            }
            residual.iter_mut().for_each(|value| *value = *value * scale - *mean);
        });
        Some((peak, means))
    }

    /// Returns the power of run number `run` after removing its own mean, because the receiver also removes
    /// DC over such short spans.
    fn power(&self, run: usize) -> f32 {
        let size = CHECK_SLOTS * self.sps;
        let about_mean = |run: &[Complex32]| {
            let mean = sum_of(run, run, |value, _| value) / size as f32;
            let squares = |a: Complex32| Complex32::new(a.re * a.re, a.im * a.im);
            sum_of(run, run, |value, _| squares(value - mean)).l1_norm()
        };
        self.residuals.iter().map(|residual| about_mean(&residual[run * size..][..size])).sum()
    }

    /// Returns the frequency of the periodogram's strongest peak relative to its neighbourhood, if it exceeds
    /// [`DETECTION`]. This is greatest-of CFAR: the stronger side sets the level, so the edge of a wide
    /// signal is not taken for a tone.
    fn detect(&mut self) -> Option<f64> {
        let length = self.length().min(PERIODOGRAM_SLOTS * self.sps);
        let size = (2 * length).next_power_of_two();
        let fft = self.planner.plan_fft_forward(size);
        self.scratch.resize(fft.get_inplace_scratch_len(), Complex32::ZERO);
        self.periodogram.clear();
        self.periodogram.resize(size, 0.0);
        for residual in &self.residuals {
            self.bins.clear();
            self.bins.extend_from_slice(&residual[..length]);
            self.bins.resize(size, Complex32::ZERO);
            fft.process_with_scratch(&mut self.bins, &mut self.scratch);
            self.periodogram.iter_mut().zip(&self.bins).for_each(|(sum, bin)| *sum += bin.norm_sqr());
        }

        // The CFAR reference window on each side starts two resolution cells from the bin, and is half a
        // symbol rate wide.
        let (guard, width) = (2 * size.div_ceil(length), size / (2 * self.sps));
        let reach = guard + width;
        self.cumulative.resize(size + 2 * reach + 1, 0.0);
        let (mut sum, mut sums) = (0.0, self.cumulative[1..].iter_mut());
        for powers in [&self.periodogram[size - reach..], &self.periodogram, &self.periodogram[..reach]] {
            for (&power, cumulative) in powers.iter().zip(&mut sums) {
                sum += f64::from(power);
                *cumulative = sum;
            }
        }
        // Floor the reference level at 80 dB below the mean. Anything weaker is rounding error, or too weak
        // to matter.
        let floor = 1e-8 * self.cumulative[size] / size as f64;
        let [a, b, c, d] = [0, width, reach + guard + 1, reach + guard + 1 + width]
            .map(|first| &self.cumulative[first..][..size]);
        let (ratios, share) = (&mut self.periodogram[..size], (width as f64).recip());
        let highest = vectorized!(self.backend, _ => {
            for bin in 0..size {
                let (below, above) = (b[bin] - a[bin], d[bin] - c[bin]);
                ratios[bin] /= (if below > above { below } else { above } * share + floor).max(1e-30) as f32;
            }
            peak(ratios)
        });
        let bin = (highest > DETECTION).then(|| ratios.iter().position(|&ratio| ratio == highest))??;
        Some(wrap(bin as f64 / size as f64))
    }

    /// Fits a tone within `bins` FFT bins of the frequency `guess`. If its power is at least `threshold`
    /// times the noise in one bin, subtracts it and returns it.
    fn extract(&mut self, guess: f64, bins: f64, threshold: f64) -> Option<Tone> {
        let (nr, bin) = (self.residuals.len(), (self.length() as f64).recip());
        let mut mixed = self.mix(guess);
        let steps = (3.0 * bins).ceil() as i32;
        let mut frequency =
            self.best(&mixed, (-steps..=steps).map(|step| guess + f64::from(step) * bin / 3.0));
        let mut spacing = bin / 5.0;
        if frequency.abs() < 0.8 * bin {
            // Within a bin of DC a tone and its mirror image fit almost equally, so both sides are searched.
            (mixed, spacing) = (self.mix(0.0), bin / 60.0);
            frequency = self.best(&mixed, (-25..25).map(|step| (f64::from(step) + 0.5) * bin / 20.0));
        } else if (frequency - guess).abs() > bin {
            mixed = self.mix(frequency);
        }
        for step in [spacing, spacing / 10.0] {
            let [below, top, above] = [-step, 0.0, step].map(|shift| self.fit(&mixed, frequency + shift).0);
            let curvature = 2.0 * top - below - above;
            if curvature > 0.0 {
                frequency += step * ((above - below) / (2.0 * curvature)).clamp(-2.0, 2.0);
            }
        }
        let (energy, amplitudes) = self.fit(&mixed, frequency);
        // Estimate the noise from the differences between adjacent segments, in which the mixed-down tone
        // cancels.
        let changes = mixed.sums[..nr].iter().flat_map(|sums| sums.windows(2));
        let noise = changes.map(|pair| (pair[1] - pair[0]).norm_sqr()).sum::<f64>() / 2.0 * bin;
        let tone = Tone { frequency: wrap(frequency), amplitudes };
        (energy > threshold * noise).then(|| {
            self.add(&tone, -1.0);
            tone
        })
    }

    /// Returns the one of `frequencies` at which a fitted tone captures the most energy.
    fn best(&self, mixed: &Mixed, frequencies: impl Iterator<Item = f64>) -> f64 {
        let fits = frequencies.map(|frequency| (frequency, self.fit(mixed, frequency).0));
        fits.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(mixed.frequency, |best| best.0)
    }

    fn mix(&mut self, frequency: f64) -> Mixed {
        let size = self.length() / SEGMENTS;
        self.carrier.resize(size, Complex32::ZERO);
        ramp(-frequency, &mut self.carrier);
        let mut sums = [[Complex64::ZERO; SEGMENTS]; MAX_NR];
        let step = Complex64::cis(-TAU * frequency * size as f64);
        vectorized!(self.backend, _ => for (sums, residual) in sums.iter_mut().zip(&self.residuals) {
            let mut rotation = Complex64::ONE;
            for (sum, segment) in sums.iter_mut().zip(residual.chunks_exact(size)) {
                let own = sum_of(segment, &self.carrier, |value, carrier| value * carrier);
                *sum = Complex64::new(own.re.into(), own.im.into()) * rotation;
                rotation *= step;
            }
        });
        Mixed { frequency, sums }
    }

    /// Fits a tone at `frequency` together with DC. Returns the energy that the tone captures, and its
    /// amplitude at each antenna.
    fn fit(&self, mixed: &Mixed, frequency: f64) -> (f64, [Complex32; MAX_NR]) {
        /// Floor on the fraction of a tone's energy that is orthogonal to DC, so that the fit stays bounded near
        /// DC. It is the value for a tone that completes 1/50 of a cycle.
        const SLOWEST: f64 = 0.0013;
        let (length, size) = (self.length() as f64, (self.length() / SEGMENTS) as f64);
        let norm = length * (1.0 - self.dirichlet(frequency).powi(2)).max(SLOWEST);
        let shift = -TAU * (frequency - mixed.frequency);
        let (first, step) = (Complex64::cis(shift * (size - 1.0) / 2.0), Complex64::cis(shift * size));
        let (mut energy, mut amplitudes) = (0.0, [Complex32::ZERO; MAX_NR]);
        for (sums, amplitude) in mixed.sums[..self.residuals.len()].iter().zip(&mut amplitudes) {
            let sum = first * sums.iter().rfold(Complex64::ZERO, |total, sum| total * step + sum);
            energy += sum.norm_sqr() / norm;
            *amplitude = Complex32::new((sum.re / norm) as f32, (sum.im / norm) as f32);
        }
        (energy, amplitudes)
    }

    /// The Dirichlet kernel: the mean of a unit tone at `frequency` over the fitted samples, without its
    /// linear phase.
    fn dirichlet(&self, frequency: f64) -> f64 {
        let (length, angle) = (self.length() as f64, PI * wrap(frequency));
        if angle == 0.0 { 1.0 } else { (angle * length).sin() / (length * angle.sin()) }
    }

    fn mean_of_carrier(&self, frequency: f64) -> Complex32 {
        phasor(frequency * (self.length() - 1) as f64 / 2.0) * self.dirichlet(frequency) as f32
    }

    /// Adds `sign` times a tone, without its mean, to the residuals.
    fn add(&mut self, tone: &Tone, sign: f32) {
        let (size, mean) = (self.length() / SEGMENTS, self.mean_of_carrier(tone.frequency));
        ramp(tone.frequency, &mut self.carrier);
        vectorized!(self.backend, _ => for (residual, amplitude) in self.residuals.iter_mut().zip(tone.amplitudes) {
            let (amplitude, dc) = (amplitude * sign, amplitude * sign * mean);
            for (index, segment) in residual.chunks_exact_mut(size).enumerate() {
                let gain = amplitude * phasor(tone.frequency * (index * size) as f64);
                for (value, carrier) in segment.iter_mut().zip(&self.carrier) {
                    *value += gain * carrier - dc;
                }
            }
        });
    }
}

/// The sum of each segment of each antenna, mixed down by `frequency`.
struct Mixed {
    frequency: f64,
    sums: [[Complex64; SEGMENTS]; MAX_NR],
}
