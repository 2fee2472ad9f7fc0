//! Reuse of one equaliser design over consecutive frames, while their channel stays the same.
//!
//! The design is a sixth of a frame's work, and at 50 Msym/s a frame is far shorter than most channels' coherence time. So
//! the acquirer keeps a *reference frame*. If a later training differs from that frame's only by a delay, a gain and
//! noise, the later frame's first pass uses the reference frame's responses. A thread that already has the weights
//! for those responses skips the design. A frame that fails its CRC goes on with its own responses.

use std::f64::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::acquire::Trained;
use super::fft::{BINS, Spectrum};
use super::mmse::{MODEL_ERROR, bins, radians_per_slot};
use super::paths::Paths;
use super::responses::Responses;
use super::spectra::{Spectra, Tuning};
use crate::frame::wideband::Training;
use crate::simd::{Backend, Lanes, groups, vectorized};
use crate::sync::{Starved, Window};

/// A reference frame is replaced after this many reuses, so that an unlucky channel estimate does not persist.
const MOST_REUSES: usize = 32;
/// A reference frame is not reused if the strongest path's lag differs by this many slots or more.
const MOST_SHIFT: f64 = 8.0;
/// The limit on the delay that remains after the peaks are aligned, in slots. Newton's method is accurate only
/// within it.
const MOST_DELAY: f32 = 0.05;
/// Threshold on the power of the difference between two trainings, relative to the sum of their noise powers.
/// Above it, the channel has changed. For an unchanged channel that ratio is 1, with a standard deviation of
/// about 0.035.
const MOST_DIFFERENCE: f32 = 1.08;
/// A reference frame is not reused if any antenna's SNR has changed by this factor.
const MOST_SNR_RATIO: f32 = 1.3;

/// The channel estimate that the equaliser's first pass is designed for.
#[derive(Clone, Copy, Default)]
pub enum Design {
    /// The frame's own responses, which no other frame will use.
    #[default]
    Own,
    /// The frame's own responses. This frame has become the reference frame with this serial number.
    New(u64),
    /// The responses of the reference frame with this serial number. They are in [`Trained::reference`].
    Reused(u64),
}

/// A reference frame's channel estimate, and the tuning that aligns the present frame with that estimate.
#[derive(Clone)]
pub struct Reference {
    pub responses: Responses,
    pub paths: Paths,
    pub tuning: Tuning,
}

impl Reference {
    pub fn new(spectra: &Spectra) -> Self {
        Self {
            responses: Responses::new(spectra.nr, spectra.aliases),
            paths: Paths::default(),
            tuning: Tuning::default(),
        }
    }
}

/// Holds the reference frame, and compares each new frame's training with that frame's.
pub struct ReferenceKeeper {
    backend: Backend,
    serial: u64,
    reuses: usize,
    responses: Responses,
    paths: Paths,
    /// The spectra of the reference's training, as received.
    training: Vec<Spectrum>,
}

impl ReferenceKeeper {
    pub fn new(backend: Backend, spectra: &Spectra) -> Self {
        let Reference { responses, paths, .. } = Reference::new(spectra);
        Self { backend, serial: 0, reuses: 0, responses, paths, training: spectra.bins.clone() }
    }

    /// Sets `trained.design`. The frame reuses the reference frame's design if the channel has not changed, and
    /// otherwise becomes the new reference frame. The frame must have only one training, so at most four taps.
    pub fn choose_design(
        &mut self,
        window: &Window,
        spectra: &mut Spectra,
        trained: &mut Trained,
    ) -> Result<(), Starved> {
        let first = Training::FIRST.start as i64;
        let load = |spectra: &mut Spectra, tuning: &Tuning| {
            spectra.load(window, tuning, first, first..first + BINS as i64)
        };
        let (own, sps) = (&trained.responses, spectra.sps as f64);
        if let Some(shift) = self.coarse_shift(own) {
            let mut tuning = Tuning { start: trained.tuning.start.plus(shift * sps), ..trained.tuning };
            load(spectra, &tuning)?;
            let gain = (self.responses.signal() / own.signal()).sqrt();
            if let Some((delay, radians)) = self.fit(spectra, own, gain) {
                (tuning.start, tuning.phase) = (tuning.start.plus(delay * sps), -radians / TAU);
                tuning.scale *= gain;
                trained.reference.responses.clone_from(&self.responses);
                (trained.reference.paths, trained.reference.tuning) = (self.paths.clone(), tuning);
                (trained.design, self.reuses) = (Design::Reused(self.serial), self.reuses + 1);
                return Ok(());
            }
        }
        load(spectra, &trained.tuning)?;
        std::mem::swap(&mut self.training, &mut spectra.bins);
        self.responses.clone_from(own);
        (self.paths, self.serial, self.reuses) = (trained.paths.clone(), self.serial + 1, 0);
        trained.design = Design::New(self.serial);
        Ok(())
    }

    /// Returns how many slots later the strongest tap's peak is in `own` than in the reference frame, or `None`
    /// if that frame cannot be reused.
    fn coarse_shift(&self, own: &Responses) -> Option<f64> {
        let reference =
            Some(&self.responses).filter(|reference| reference.nt == own.nt && self.reuses < MOST_REUSES)?;
        let has_same_snr = |antenna: usize| {
            let ratio = own.noise[antenna] / own.signal() * (reference.signal() / reference.noise[antenna]);
            (MOST_SNR_RATIO.recip()..MOST_SNR_RATIO).contains(&ratio)
        };
        let strongest = (0..own.nt).max_by(|&a, &b| own.power(a).total_cmp(&own.power(b)))?;
        let shift = own.peak_lag(strongest) - reference.peak_lag(strongest);
        (shift.abs() < MOST_SHIFT && (0..own.nr).all(has_same_snr)).then_some(shift)
    }

    /// Fits the delay, in slots, and the phase, in radians, of the training in `spectra` relative to the
    /// reference frame's training. `gain` equalises their amplitudes. Returns `None` if the two still differ by
    /// more than noise. The delay is small, so one step of Newton's method finds the peak of their correlation.
    fn fit(&self, spectra: &Spectra, own: &Responses, gain: f32) -> Option<(f64, f64)> {
        let (mut moments, mut energy) = ([Complex32::ZERO; 3], 0.0);
        for (row, (reference, heard)) in self.training.iter().zip(&spectra.bins).enumerate() {
            let (antenna, alias) = (row / spectra.aliases, row % spectra.aliases);
            let (sums, energies) =
                vectorized!(self.backend, simd => correlate(simd, reference, heard, alias, spectra.aliases));
            let noises = self.responses.noise[antenna] + gain * gain * own.noise[antenna];
            let weight = (noises + MODEL_ERROR * self.responses.signal() / spectra.aliases as f32).recip();
            moments.iter_mut().zip(sums).for_each(|(moment, sum)| *moment += sum * gain * weight);
            energy += (energies[0] + gain * gain * energies[1]) * weight;
        }
        let (size, radians) = moments[0].to_polar();
        let [_, first, second] = moments.map(|moment| moment * moments[0].conj() / size);
        let curvature = second.re - first.re * first.re / size;
        let delay = -first.im / curvature;
        let difference = energy - 2.0 * size - curvature * delay * delay;
        // With these weights, the expected noise power in each bin equals the FFT's length.
        let noise = (self.training.len() * BINS * BINS) as f32;
        (curvature > 0.0 && delay.abs() < MOST_DELAY && difference < MOST_DIFFERENCE * noise)
            .then_some((delay.into(), (radians + delay * first.re / size).into()))
    }
}

/// For one alias: the sums of `conj(a)·b` times 1, ω and ω², and the energies of `a` and `b`.
#[inline(always)]
fn correlate<S: Simd>(
    simd: S,
    a: &Spectrum,
    b: &Spectrum,
    alias: usize,
    aliases: usize,
) -> ([Complex32; 3], [f32; 2]) {
    let [mut plain, mut first, mut second, mut of_a, mut of_b] = [Lanes::splat(simd, Complex32::ZERO); 5];
    for bin in groups(simd, BINS) {
        let (a, b, radians) =
            (bins(simd, a, bin), bins(simd, b, bin), radians_per_slot(simd, alias * BINS + bin, aliases));
        let product = a.inner(b);
        (plain, first, second) = (
            plain.add(product),
            first.add(product.scaled(radians)),
            second.add(product.scaled(radians * radians)),
        );
        (of_a, of_b) = (of_a.add_inner(a, a), of_b.add_inner(b, b));
    }
    ([plain.total(), first.total(), second.total()], [of_a.re.reduce_sum(), of_b.re.reduce_sum()])
}
