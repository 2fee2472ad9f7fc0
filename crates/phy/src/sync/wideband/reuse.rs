//! Reuse of one channel estimate and equaliser design over consecutive frames, while their channel stays the same.
//!
//! Estimating the channel and designing the equaliser take about as long as the rest of a frame, and at 50 Msym/s a frame
//! is far shorter than most channels' coherence time. So the acquirer keeps a *reference frame*, and the training of each
//! frame that follows directly is fitted by that frame's responses. If a delay and a complex gain explain all but the
//! noise, the frame takes those responses. A thread that already has their weights then skips the design.

use std::f64::consts::TAU;

use num_complex::Complex32;

use super::acquire::Trained;
use super::clock::ClockFit;
use super::estimator::Estimator;
use super::fft::{BINS, Spectrum};
use super::fixed::{FULL_RMS, FixedSpectrum};
use super::mmse::{MODEL_ERROR, Matrix, Mmse, bins, inverse, radians_per_slot};
use super::spectra::{ANCHOR, Spectra};
use super::streams::Streams;
use crate::frame::wideband::{EXTENSION, Training};
use crate::modem::MAX_NT;
use crate::simd::{Backend, Lanes, PLANE, groups, vectorized};
use crate::sync::{Instant, Starved, Window};

/// A reference frame is replaced after this many reuses.
const MOST_REUSES: usize = 255;
/// After this many reuses, the responses are estimated again from the mean of those frames' trainings. That removes
/// most of the estimate's error, which is worth up to 0.6 dB.
const AVERAGED: usize = 16;
/// The most frames that pass without a try at reuse.
const LONGEST_BACKOFF: usize = 16;
/// The fit is linear in the delay. If it finds more than `LINEAR_DELAY` slots, the training is moved by at most
/// `MOST_STEP` slots and fitted again, up to `MOST_FITS` times in all.
const LINEAR_DELAY: f64 = 0.02;
const MOST_STEP: f64 = 0.3;
const MOST_FITS: usize = 3;
/// The range of the power that the fit leaves unexplained, relative to that in the reference frame. Outside it, the
/// echoes or the noise have changed. For an unchanged channel the ratio's standard deviation is about 0.035.
const NOISE_RATIOS: std::ops::Range<f32> = 0.85..1.12;
/// Threshold on the energy that a separate gain for each tap explains, over the noise in one bin. Above it, the taps have
/// changed against each other. The noise of four taps in two trainings exceeds it once in 2000 frames.
const MOST_TAP_CHANGE: f32 = 24.0;
/// The floor on the standard deviation of a fitted delay, in slots.
const LEAST_DELAY_ERROR: f64 = 0.002;

/// The channel estimate that the equaliser's first pass is designed for.
#[derive(Clone, Copy, Default)]
pub enum Design {
    /// The frame's own responses, which no other frame will use.
    #[default]
    Own,
    /// The frame's own responses. This frame has become the reference frame with this serial number.
    New(u64),
    /// The responses of the reference frame with this serial number.
    Reused(u64),
}

/// A least-squares fit of a training by the reference frame's. Energies are in units of the noise in one bin.
struct Fit {
    gain: Complex32,
    /// The training's delay in slots, and that delay's variance.
    delay: f64,
    variance: f64,
    /// The energy that a separate gain for each tap would explain, and the energy that would then remain.
    tap_change: f32,
    unexplained: f32,
}

/// The training as the reference frame's responses deliver it.
#[derive(Default)]
struct Model {
    /// Each tap's part of the training, and then the derivative of their sum by the delay. Each of these *templates* has
    /// the rows of [`Spectra::fixed`].
    templates: Vec<FixedSpectrum>,
    /// The reciprocal of the noise in one bin of each row.
    trust: Vec<f32>,
    /// The templates' inner products, and that matrix's inverse.
    gram: Matrix,
    inverse: Matrix,
    /// The energy that a fit is expected to leave unexplained, and the part of the noise that is the equaliser's floor.
    unexplained: f32,
    floor: f32,
}

pub struct Reference {
    backend: Backend,
    serial: u64,
    /// The frames that may still reuse this reference frame.
    reuses_left: usize,
    /// Exponential backoff while the channel keeps changing: the frames still to pass before the next reference frame, and
    /// the length of the last backoff.
    backoff: [usize; 2],
    /// The reference frame's estimates, with the tuning of the latest frame that has reused them.
    trained: Trained,
    /// The spectra of the latest training that the responses were estimated from, and whether `model` is for those
    /// responses.
    training: Vec<FixedSpectrum>,
    has_model: bool,
    /// The mean of the first [`AVERAGED`] trainings that follow the reference frame's.
    mean: Vec<Spectrum>,
    model: Model,
    /// Equalises the header with the reference frame's responses.
    pub mmse: Mmse,
    streams: Streams,
}

impl Reference {
    pub fn new(backend: Backend, spectra: &Spectra, trained: Trained) -> Self {
        let (serial, reuses_left, backoff, training, has_model, model, streams) = Default::default();
        Self {
            backend,
            serial,
            reuses_left,
            backoff,
            trained,
            training,
            has_model,
            mean: spectra.bins.clone(),
            model,
            mmse: Mmse::new(backend, spectra),
            streams,
        }
    }

    /// Makes the frame just acquired the reference frame. It must have only one training, so at most four taps.
    pub fn replace(
        &mut self,
        window: &Window,
        spectra: &mut Spectra,
        trained: &mut Trained,
    ) -> Result<(), Starved> {
        if self.backoff[0] > 0 {
            self.backoff[0] -= 1;
            self.forget();
            return Ok(());
        }
        spectra.load_training(window, &trained.tuning)?;
        self.training.clone_from(&spectra.fixed);
        (self.serial, self.reuses_left, self.has_model) = (self.serial + 1, MOST_REUSES, false);
        trained.design = Design::New(self.serial);
        self.trained.copy_from(trained);
        Ok(())
    }

    /// Call this when a frame has been acquired that cannot be a reference frame.
    pub fn forget(&mut self) {
        self.reuses_left = 0;
    }

    /// Tests whether the frame that starts `slots` slots after the latest frame's start has the reference frame's channel.
    /// If so, fills `trained` and returns the frame's noise, relative to the reference frame's.
    pub fn follow(
        &mut self,
        window: &Window,
        spectra: &mut Spectra,
        slots: usize,
        trained: &mut Trained,
    ) -> Result<Option<f32>, Starved> {
        if self.reuses_left == 0 {
            return Ok(None);
        } else if !self.has_model {
            self.make_model(spectra);
        }
        let (mut tuning, slots, sps) = (self.trained.tuning, slots as f64, spectra.sps as f64);
        let start = tuning.time(spectra.sps, slots, slots + ANCHOR);
        tuning.start = Instant { origin: start.sample(), offset: start.offset - start.offset.round() };
        let mut delay = tuning.drift * slots;
        for _ in 0..MOST_FITS {
            spectra.load_training(window, &tuning)?;
            let fit = self.model.fit(self.backend, &spectra.fixed);
            let step = fit.delay.clamp(-MOST_STEP, MOST_STEP);
            if step.is_nan() {
                break;
            }
            (tuning.start, delay) = (tuning.start.plus(step * sps), delay + step);
            if step.abs() > LINEAR_DELAY {
                continue;
            }
            let power = fit.gain.norm_sqr();
            let (ratio, floor) = (fit.unexplained / power / self.model.unexplained, self.model.floor);
            let is_same = ratio > NOISE_RATIOS.start
                && ratio < NOISE_RATIOS.end + floor / self.model.unexplained
                && fit.tap_change < MOST_TAP_CHANGE * power;
            if !is_same {
                break;
            }
            self.average(spectra, fit.gain);
            // The transmitter's clock has run on since the latest frame, so the delay measures the clock offset.
            let mut clock = ClockFit::default();
            clock.add(ANCHOR + slots, delay, 2.0 * fit.variance + LEAST_DELAY_ERROR.powi(2));
            (tuning.drift, tuning.scale) = (clock.drift(), tuning.scale / power.sqrt());
            tuning.phase = (tuning.phase - f64::from(fit.gain.arg()) / TAU).fract();
            trained.copy_from(&self.trained);
            (trained.tuning, trained.clock, trained.design) = (tuning, clock, Design::Reused(self.serial));
            return Ok(Some(1.0 + (ratio - 1.0) * self.model.unexplained / (self.model.unexplained + floor)));
        }
        if self.reuses_left == MOST_REUSES {
            self.backoff = [self.backoff[1], (2 * self.backoff[1]).clamp(1, LONGEST_BACKOFF)];
        }
        self.forget();
        Ok(None)
    }

    /// Makes the frame that [`follow`](Self::follow) has just accepted the latest frame.
    pub fn advance(&mut self, trained: &Trained, spectra: &mut Spectra, estimator: &mut Estimator) {
        (self.trained.tuning, self.reuses_left, self.backoff) =
            (trained.tuning, self.reuses_left - 1, [0; 2]);
        if MOST_REUSES - self.reuses_left == AVERAGED {
            std::mem::swap(&mut spectra.bins, &mut self.mean);
            estimator.refine(spectra, &self.trained.paths, &mut self.trained.responses);
            (self.serial, self.has_model) = (self.serial + 1, false);
        }
    }

    /// Adds the training in `spectra` to the mean, if that is still being taken. `gain` is that training's gain.
    fn average(&mut self, spectra: &mut Spectra, gain: Complex32) {
        match MOST_REUSES - self.reuses_left + 1 {
            1 => self.mean.fill(Default::default()),
            AVERAGED => self.training.clone_from(&spectra.fixed),
            count if count > AVERAGED => return,
            _ => {}
        }
        spectra.widen();
        let weight = (gain * AVERAGED as f32).inv();
        vectorized!(self.backend, simd => for (mean, training) in self.mean.iter_mut().zip(&spectra.bins) {
            for bin in groups(simd, BINS) {
                let sum = bins(simd, mean, bin).add_product(bins(simd, training, bin), Lanes::splat(simd, weight));
                sum.store(&mut mean[bin / PLANE], bin % PLANE);
            }
        });
    }

    fn make_model(&mut self, spectra: &mut Spectra) {
        let (responses, model, aliases) = (&self.trained.responses, &mut self.model, spectra.aliases);
        let (nt, rows, mut sent) = (responses.nt, self.training.len(), [FixedSpectrum::default(); MAX_NT]);
        self.streams.reshape(nt, BINS);
        self.streams.clear(0..BINS);
        for (k, slot) in Training::FIRST.slots(nt).skip(EXTENSION).take(BINS).enumerate() {
            self.streams.slot_mut(k)[slot.member()] = slot.symbol();
        }
        self.streams.transform(self.backend, &mut spectra.fft, 0, 0..BINS, &mut sent);
        self.mmse.set_channel(responses);
        model.templates.resize((nt + 1) * rows, Default::default());
        let [mut stream, mut template] = [Spectrum::default(); 2];
        vectorized!(self.backend, simd => for row in 0..rows {
            let mut slope = Spectrum::default();
            for (tap, sent) in sent[..nt].iter().enumerate() {
                sent.write_floats(simd, &mut stream);
                for bin in groups(simd, BINS) {
                    let value = bins(simd, &self.mmse.channel(tap)[row], bin).times(bins(simd, &stream, bin));
                    let turned: Lanes<_> = value.scaled(radians_per_slot(simd, row % aliases * BINS + bin, aliases));
                    value.store(&mut template[bin / PLANE], bin % PLANE);
                    bins(simd, &slope, bin).sub_j(turned).store(&mut slope[bin / PLANE], bin % PLANE);
                }
                model.templates[tap * rows + row].read_floats(simd, &template, FULL_RMS);
            }
            model.templates[nt * rows + row].read_floats(simd, &slope, FULL_RMS);
        });
        let floor = MODEL_ERROR * responses.signal() / aliases as f32;
        model.trust.clear();
        model
            .trust
            .extend((0..rows).map(|row| (BINS as f32 * (responses.noise[row / aliases] + floor)).recip()));
        model.floor = model.trust.iter().sum::<f32>() * floor * (BINS * BINS) as f32;
        for (i, template) in model.templates.chunks_exact(rows).enumerate() {
            let column = model.correlate(self.backend, template);
            (0..=nt).for_each(|j| model.gram[j][i] = column[j]);
        }
        model.inverse = inverse(&model.gram, nt + 1).unwrap_or_default();
        // The estimate has absorbed some of its own training's noise, which adds to the noise of any other training.
        let absorbed = 2.0 * responses.error * ((rows * BINS) as f32 - model.floor);
        model.unexplained = model.fit(self.backend, &self.training).unexplained + absorbed;
        self.has_model = true;
        self.mmse.design_for_header(responses);
    }
}

impl Model {
    /// The inner product of each template with `spectra`.
    fn correlate(&self, backend: Backend, spectra: &[FixedSpectrum]) -> [Complex32; MAX_NT] {
        let mut products = [Complex32::ZERO; MAX_NT];
        for (product, template) in products.iter_mut().zip(self.templates.chunks_exact(spectra.len())) {
            *product = self.inner_product(backend, template, spectra);
        }
        products
    }

    fn inner_product(&self, backend: Backend, a: &[FixedSpectrum], b: &[FixedSpectrum]) -> Complex32 {
        vectorized!(backend, simd => {
            let mut sum = Complex32::ZERO;
            for ((a, b), trust) in a.iter().zip(b).zip(&self.trust) {
                sum += a.inner_product(simd, b) * trust;
            }
            sum
        })
    }

    fn fit(&self, backend: Backend, training: &[FixedSpectrum]) -> Fit {
        let (nt, products) = (self.templates.len() / training.len() - 1, self.correlate(backend, training));
        let explained = |i: usize| {
            products[i].conj() * (0..=nt).map(|j| self.inverse[i][j] * products[j]).sum::<Complex32>()
        };
        let by_taps = (0..=nt).map(explained).sum::<Complex32>().re;
        // The fit with one gain, by the sum of the taps and by the part of the derivative that is orthogonal to that sum.
        let sum = |values: &[Complex32; MAX_NT]| values[..nt].iter().sum::<Complex32>();
        let (energy, cross) = (self.gram[..nt].iter().map(sum).sum::<Complex32>().re, sum(&self.gram[nt]));
        let (gain, curvature) = (sum(&products) / energy, self.gram[nt][nt].re - cross.norm_sqr() / energy);
        let slope = (products[nt] - cross * gain) / curvature;
        Fit {
            gain: gain - cross.conj() * slope / energy,
            delay: (slope / gain).re.into(),
            variance: (2.0 * curvature * gain.norm_sqr()).recip().into(),
            tap_change: by_taps - gain.norm_sqr() * energy - slope.norm_sqr() * curvature,
            unexplained: self.inner_product(backend, training, training).re - by_taps,
        }
    }
}
