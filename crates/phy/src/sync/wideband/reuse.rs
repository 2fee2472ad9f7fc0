//! Reuse of one channel estimate and equaliser design over consecutive frames, while their channel stays the same.
//!
//! Estimating the channel and designing the equaliser take about as long as the rest of a frame, and at 50 Msym/s a frame
//! is far shorter than most channels' coherence time. So the acquirer keeps a *reference frame*, and the training of each
//! frame that follows directly is fitted by that frame's responses. If a delay and a complex gain explain all but the
//! noise, the frame takes those responses. A thread that already has their weights then skips the design.
//!
//! One frame that does not fit leaves the reference frame in place, because a burst or a fade may have hit that frame alone.

use std::f64::consts::TAU;

use num_complex::Complex32;

use super::acquire::Trained;
use super::clock::ClockFit;
use super::estimator::Estimator;
use super::fft::{BINS, Spectrum};
use super::fixed::FixedSpectrum;
use super::mmse::{Mmse, bins};
use super::spectra::{ANCHOR, Spectra};
use super::training_model::TrainingModel;
use crate::frame::wideband::SPAN;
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

pub struct Reference {
    backend: Backend,
    serial: u64,
    /// The frames that may still reuse this reference frame.
    reuses_left: usize,
    /// Exponential backoff while the channel keeps changing: the frames still to pass before the next reference frame, and
    /// the length of the last backoff.
    backoff: [usize; 2],
    /// If the latest frame did not fit: its expected first sample, and the slots from the frame before to that sample.
    missed: Option<(i64, usize)>,
    /// The reference frame's estimates, with the tuning of the latest frame that has reused them.
    trained: Trained,
    /// The spectra of the latest training that the responses were estimated from, and whether `model` is for those
    /// responses.
    training: Vec<FixedSpectrum>,
    has_model: bool,
    /// The mean of the first [`AVERAGED`] trainings that follow the reference frame's.
    mean: Vec<Spectrum>,
    model: TrainingModel,
    /// Equalises the header with the reference frame's responses.
    pub mmse: Mmse,
}

impl Reference {
    pub fn new(backend: Backend, spectra: &Spectra, trained: Trained) -> Self {
        let (serial, reuses_left, backoff, missed, training, has_model) = Default::default();
        Self {
            backend,
            serial,
            reuses_left,
            backoff,
            missed,
            trained,
            training,
            has_model,
            mean: spectra.bins.clone(),
            model: TrainingModel::new(backend),
            mmse: Mmse::new(backend, spectra),
        }
    }

    /// Makes the frame just acquired the reference frame. It must have only one training, so at most four taps.
    pub fn replace(
        &mut self,
        window: &Window,
        spectra: &mut Spectra,
        trained: &mut Trained,
    ) -> Result<(), Starved> {
        if self.missed.is_some_and(|(start, _)| is_near(start, trained.tuning.start, spectra.sps as f64)) {
            return Ok(());
        } else if self.backoff[0] > 0 {
            self.backoff[0] -= 1;
            self.forget();
            return Ok(());
        }
        spectra.load_training(window, &trained.tuning)?;
        self.training.clone_from(&spectra.fixed);
        (self.serial, self.reuses_left, self.has_model) = (self.serial + 1, MOST_REUSES, false);
        (self.missed, trained.design) = (None, Design::New(self.serial));
        self.trained.copy_from(trained);
        Ok(())
    }

    /// Call this when a frame has been acquired that cannot be a reference frame.
    pub fn forget(&mut self) {
        (self.reuses_left, self.missed) = (0, None);
    }

    /// Tests whether the frame that is `expected` to start `slots` slots after the latest frame has the reference frame's
    /// channel. If so, fills `trained` and returns the frame's noise, relative to the reference frame's.
    pub fn follow(
        &mut self,
        window: &Window,
        spectra: &mut Spectra,
        (expected, slots): (Instant, usize),
        trained: &mut Trained,
    ) -> Result<Option<f32>, Starved> {
        if self.reuses_left == 0 || self.missed.is_some_and(|(start, _)| start == expected.sample()) {
            return Ok(None);
        } else if !self.has_model {
            let responses = &self.trained.responses;
            self.mmse.set_channel(responses);
            self.model.set(responses, &self.mmse, &self.training, spectra);
            self.mmse.design_for_header(responses);
            self.has_model = true;
        }
        let whole_slots = slots + self.missed.map_or(0, |(_, slots)| slots);
        let (mut tuning, slots, sps) = (self.trained.tuning, whole_slots as f64, spectra.sps as f64);
        let start = tuning.time(spectra.sps, slots, slots + ANCHOR);
        tuning.start = Instant { origin: start.sample(), offset: start.offset - start.offset.round() };
        let mut delay = tuning.drift * slots;
        for _ in (0..MOST_FITS).take_while(|_| is_near(expected.sample(), start, sps)) {
            spectra.load_training(window, &tuning)?;
            let fit = self.model.fit(&spectra.fixed);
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
        if self.reuses_left < MOST_REUSES && self.missed.replace((expected.sample(), whole_slots)).is_none() {
            return Ok(None);
        } else if self.reuses_left == MOST_REUSES {
            self.backoff = [self.backoff[1], (2 * self.backoff[1]).clamp(1, LONGEST_BACKOFF)];
        }
        self.forget();
        Ok(None)
    }

    /// Makes the frame that [`follow`](Self::follow) has just accepted the latest frame.
    pub fn advance(&mut self, trained: &Trained, spectra: &mut Spectra, estimator: &mut Estimator) {
        (self.trained.tuning, self.reuses_left) = (trained.tuning, self.reuses_left - 1);
        (self.backoff, self.missed) = ([0; 2], None);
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
}

/// Whether `sample` and `start` can be the start of one frame.
fn is_near(sample: i64, start: Instant, sps: f64) -> bool {
    (sample - start.sample()).abs() as f64 <= SPAN as f64 * sps
}
