//! Acquisition of a wideband frame: from a candidate to its header and each tap's response.
//!
//! The CFO is found in three steps. The preamble's period gives it modulo a sixteenth of the symbol rate. The
//! training then leaves four candidates, a quarter of the symbol rate apart: only at those does it correlate into
//! short responses, because each port sends in every fourth slot. The equalised preamble picks one of the four.

use std::f64::consts::TAU;

use num_complex::Complex32;

use super::clock::ClockFit;
use super::estimator::Estimator;
use super::fft::{BINS, PLANES};
use super::header::HeaderReader;
use super::mmse::{Mmse, diagonal};
use super::outputs::Outputs;
use super::paths::Paths;
use super::responses::Responses;
use super::reuse::{Design, Reference};
use super::spectra::{ANCHOR, Spectra, Tuning};
use crate::frame::wideband::{
    EXTENSION, PORT_SPACING, PREAMBLE_PERIOD, PREAMBLE_SLOTS, SPAN, Training, body_start,
};
use crate::frame::{Header, KnownParts, Rejection, frame_slots};
use crate::modem::MAX_NT;
use crate::simd::{Backend, PLANE, Plane};
use crate::sync::search::{Candidate, Preamble};
use crate::sync::{Combining, Instant, Lock, Starved, Window};
use crate::waveform::Waveform;
use padsm_common::math::{phasor, ramp, wrap};

/// The preamble's fit leaves out this many slots at its start. The echoes have not arrived there yet, and the
/// timing is still too rough to exclude the tail of a stronger frame.
const UNSETTLED: usize = 16;
/// Threshold on a preamble's correlation coefficient with itself one period later. A candidate below it is
/// rejected.
const LEAST_REPETITION: f32 = 0.18;
/// Threshold on that correlation at the place where a frame is expected, measured on unfiltered samples. Above
/// it, the frame is acquired without a search.
const CLEAR_REPETITION: f32 = 0.5;
/// A tone correlates with itself at every lag, and a preamble only at whole periods. A candidate is rejected as
/// a tone if its correlations at a quarter and at half of the period both reach this fraction of the
/// correlation at a whole period.
const TONE: f32 = 0.9;
/// Thresholds on the share of a training's energy that lies within its responses. Under `LEAST_SHARE` the header is
/// not read. Over `SURE_SHARE` no other CFO is tried.
const LEAST_SHARE: f32 = 0.57;
const SURE_SHARE: f32 = 0.85;
/// Threshold on the distance from the estimated CFO to the centre of the training's spectrum, in symbol rates.
/// Beyond it, the estimate is taken to be off by a whole number of symbol rates, and is corrected.
const ALIAS: f64 = 0.7;
/// The typical error of a CFO estimate from the preamble, in cycles per slot. If the previous frame's CFO lies
/// within this error, that more precise value is used.
const PREAMBLE_ERROR: f64 = 3e-4;
/// Thresholds on the estimation error that a second correlation of the training would remove: as a fraction of
/// the signal power, and of the noise power. The second correlation is skipped if the error is below either.
const HARMLESS: [f32; 2] = [1e-4, 0.02];
/// Thresholds for correcting the training for phase noise. Both must be exceeded: the fraction of the noise
/// that has the signal's spectrum, and the power of that part relative to the signal.
const DISTORTED: [f32; 2] = [0.3, 4e-4];
/// The weight of each slot in the running mean of the training's phase.
const PHASE_AVERAGING: f32 = 0.15;
/// If acquisition runs out of samples, it waits for this many more slots before it tries again. That happens
/// when the training is later than expected, or a second training follows.
const RETRY_SLOTS: usize = 16;

type Outcome = Result<Result<Lock, Rejection>, Starved>;

/// The estimates from a frame's preamble, header and training, from which its body is equalised.
#[derive(Clone)]
pub struct Trained {
    pub tuning: Tuning,
    /// The CFO that remains after mixing with `tuning`, in cycles per slot.
    pub residual_cfo: f64,
    pub clock: ClockFit,
    pub paths: Paths,
    pub responses: Responses,
    /// The fraction of the training's noise that has the signal's spectrum, and so is distortion and not
    /// thermal noise.
    pub distortion: f32,
    /// The variance of the carrier phase's step from slot to slot in the preamble and the header.
    pub phase_noise: f32,
    pub design: Design,
}

impl Trained {
    /// Copies `other` without allocating.
    pub(super) fn copy_from(&mut self, other: &Self) {
        let mut responses = std::mem::replace(&mut self.responses, Responses::EMPTY);
        responses.clone_from(&other.responses);
        *self = Self { responses, paths: other.paths.clone(), ..*other };
    }
}

pub struct WidebandAcquirer {
    backend: Backend,
    spectra: Spectra,
    estimator: Estimator,
    mmse: Mmse,
    header: HeaderReader,
    pub known: KnownParts,
    /// For a candidate that is waiting for its training's samples: its start, the tuning from its preamble, and the
    /// slots that it needs.
    waiting: Option<(i64, Tuning, usize)>,
    /// The CFO that the latest frame was tuned to. It is tried first.
    pub latest: f64,
    /// The length of the latest frame.
    latest_slots: usize,
    /// The training as equalised.
    outputs: Outputs,
    reference: Option<Reference>,
    pub(super) trained: Trained,
}

impl WidebandAcquirer {
    pub fn new(backend: Backend, waveform: Waveform, nr: usize) -> Self {
        let spectra = Spectra::new(backend, waveform, nr);
        let responses = Responses::new(nr, spectra.aliases);
        let (tuning, residual_cfo, clock, paths, distortion, phase_noise, design) = Default::default();
        Self {
            backend,
            estimator: Estimator::new(backend, &spectra),
            mmse: Mmse::new(backend, &spectra),
            spectra,
            header: HeaderReader::new(backend),
            known: KnownParts::default(),
            waiting: None,
            latest: 0.0,
            outputs: Outputs::default(),
            latest_slots: 0,
            reference: None,
            trained: Trained {
                tuning,
                residual_cfo,
                clock,
                paths,
                responses,
                distortion,
                phase_noise,
                design,
            },
        }
    }

    /// Lets frames [reuse](super::reuse) an earlier frame's channel estimate. Enable this only in the acquirer
    /// that sees every frame in order, or the results would depend on the number of threads.
    pub fn with_reuse(self) -> Self {
        Self { reference: Some(Reference::new(self.backend, &self.spectra, self.trained.clone())), ..self }
    }

    /// An upper bound on the slots that acquisition reads from a candidate's start.
    pub fn reach() -> usize {
        body_start(MAX_NT) + 3 * PORT_SPACING
    }

    /// Reads the header after a candidate, if there is one, and measures the responses.
    pub fn acquire(&mut self, window: &Window, candidate: Candidate) -> Outcome {
        self.acquire_after(window, candidate, Self::fit_preamble, Self::read)
    }

    /// Like [`acquire`](Self::acquire), for a frame that is expected directly after another, at the same CFO.
    /// This skips the preamble search and the CFO estimate from the preamble. A frame with a low SNR is
    /// rejected here, and is then found by the search.
    pub fn acquire_expected(&mut self, window: &Window, candidate: Candidate) -> Outcome {
        let check = |this: &mut Self, window: &Window, Candidate { start, frequency, .. }| {
            let slots = UNSETTLED..PREAMBLE_SLOTS - 2 * PREAMBLE_PERIOD;
            let repetition = this.spectra.repetition(window, start, slots, PREAMBLE_PERIOD)?;
            Ok((repetition > CLEAR_REPETITION).then_some(Tuning { start, frequency, ..Tuning::default() }))
        };
        self.acquire_after(window, candidate, check, |this, window, tuning, centre| {
            match this.read_unchanged(window, tuning.start)? {
                Some(lock) => Ok(Ok(lock)),
                None => this.read(window, tuning, centre),
            }
        })
    }

    /// The common part of both ways to acquire. `check_preamble` returns the initial tuning, or `None` to
    /// reject the candidate. `read` is called once the training has arrived.
    fn acquire_after(
        &mut self,
        window: &Window,
        candidate: Candidate,
        check_preamble: fn(&mut Self, &Window, Candidate) -> Result<Option<Tuning>, Starved>,
        read: fn(&mut Self, &Window, Tuning, f64) -> Outcome,
    ) -> Outcome {
        let (start, sps) = (candidate.start.sample(), self.spectra.sps);
        let (tuning, slots) = match self.waiting.take() {
            Some((waiting, tuning, slots)) if waiting == start => (tuning, slots),
            _ => match check_preamble(self, window, candidate)? {
                Some(tuning) => (tuning, Training::FIRST.start + BINS + SPAN),
                None => return Ok(Err(Rejection::Damaged)),
            },
        };
        // Wait for all the samples first, so that the work below is not repeated on every call.
        self.waiting = Some((start, tuning, slots));
        window.get(start, slots * sps)?;
        let outcome = read(self, window, tuning, candidate.frequency + candidate.shift);
        self.waiting = outcome.is_err().then_some((start, tuning, slots + RETRY_SLOTS));
        outcome
    }

    /// Returns a tuning whose CFO is right modulo the preamble's repetition rate, or `None` if this is no preamble.
    fn fit_preamble(&mut self, window: &Window, candidate: Candidate) -> Result<Option<Tuning>, Starved> {
        /// The autocorrelation is needed only at multiples of a quarter of the period. For those lags, the
        /// power spectrum can be folded to this many bins.
        const FOLD: usize = 4 * BINS / PREAMBLE_PERIOD;
        let frequency = candidate.frequency + candidate.shift;
        let start = Instant { offset: candidate.start.offset.round(), ..candidate.start };
        let mut tuning = Tuning { start, frequency, ..Tuning::default() };
        self.spectra.level(window, &mut tuning, UNSETTLED..PREAMBLE_SLOTS)?;
        self.spectra.load(window, &tuning, 0, UNSETTLED as i64..PREAMBLE_SLOTS as i64)?;
        self.spectra.widen();
        let (mut powers, mut turns) = ([0.0; FOLD], [Complex32::ZERO; FOLD]);
        let mut folded = [Plane::default(); PLANES];
        for aliases in self.spectra.bins.chunks_exact(self.spectra.aliases) {
            for half in [&aliases[0], &aliases[aliases.len() - 1]] {
                for (sums, [re, im]) in folded.iter_mut().zip(half) {
                    (0..PLANE).for_each(|lane| sums.0[lane] += re.0[lane].powi(2) + im.0[lane].powi(2));
                }
            }
        }
        for bins in bytemuck::cast_slice::<_, f32>(&folded).chunks(FOLD) {
            powers.iter_mut().zip(bins).for_each(|(power, bin)| *power += bin);
        }
        ramp(1.0 / FOLD as f64, &mut turns);
        let correlation = |quarters: usize| {
            (0..FOLD).map(|bin| powers[bin] * turns[bin * quarters % FOLD]).sum::<Complex32>()
        };
        let [energy, quarter, half, period] = [0, 1, 2, 4].map(|quarters| correlation(quarters).norm());
        if !(period > LEAST_REPETITION * energy && quarter.min(half) < TONE * period) {
            return Ok(None);
        }
        // Refine the CFO by Newton's method on the periodogram, adding longer lags at each step.
        let (lags, mut cycles) =
            ([1, 2, 3, 4].map(|periods| (periods as f64, correlation(4 * periods))), 0.0);
        for count in [1, 2, 4] {
            let (mut slope, mut curvature) = (0.0, 0.0);
            for &(periods, correlation) in &lags[..count] {
                let (size, radians) = (correlation * phasor(-cycles * periods)).to_polar();
                slope += periods * f64::from(size * radians);
                curvature += periods * periods * f64::from(size);
            }
            cycles += slope / curvature / TAU;
        }
        tuning.frequency += cycles / PREAMBLE_PERIOD as f64;
        Ok(tuning.frequency.is_finite().then_some(tuning))
    }

    /// Estimates the channel from the training, and decodes the header. `centre` is the CFO that the search was
    /// tuned to.
    fn read(&mut self, window: &Window, mut tuning: Tuning, centre: f64) -> Outcome {
        let sps = self.spectra.sps as f64;
        let paths = self.find_paths(window, &mut tuning, centre)?;
        if paths.share.is_nan() || paths.share < LEAST_SHARE {
            return Ok(Err(Rejection::Damaged));
        }
        let (rough, spectrum) = (tuning.frequency, tuning.frequency + self.estimator.centroid());
        self.estimator.extract(None, &paths, &mut self.trained.responses);
        tuning.start = tuning.start.plus(paths.shift as f64 * sps);
        self.trained.paths = paths.clone();
        let header = match self.read_header(window, &mut tuning, ANCHOR - paths.shift as f64)? {
            Ok(header) => header,
            Err(rejection) => return Ok(Err(rejection)),
        };
        tuning.frequency = centre + wrap(tuning.frequency - centre);
        if (spectrum - tuning.frequency).abs() > ALIAS {
            tuning.frequency += (spectrum - tuning.frequency).round();
        }
        let (frequency, nt) = (tuning.frequency, header.modulation.nt());
        let has_one_training = Training::all(nt).len() == 1;
        let smear = ((TAU * (frequency - rough) * BINS as f64).powi(2) / 12.0) as f32;
        let noise = self.trained.responses.mean_noise() / self.trained.responses.signal();
        if smear + paths.misalignment < HARMLESS[0].max(HARMLESS[1] * noise) && has_one_training {
            tuning.frequency = rough;
            self.estimator.remove_dc(&mut self.spectra, &mut tuning, &paths);
        } else {
            self.correlate_again(window, &mut tuning, nt)?;
        }
        self.extract(nt);
        self.trained.residual_cfo = frequency - tuning.frequency;
        let Trained { distortion, ref responses, .. } = self.trained;
        let is_distorted = distortion > DISTORTED[0]
            && distortion * responses.mean_noise() > DISTORTED[1] * responses.signal();
        if is_distorted && has_one_training {
            self.remove_phase_noise(window, &mut tuning, nt)?;
        }
        let responses = &self.trained.responses;
        let (signal, noise) = (responses.signal(), responses.mean_noise());
        if !(signal > 0.0 && (signal + noise).is_finite() && tuning.frequency.is_finite()) {
            return Ok(Err(Rejection::Damaged));
        }
        (self.trained.tuning, self.trained.design) = (tuning, Design::Own);
        match &mut self.reference {
            Some(reference) if has_one_training && !is_distorted => {
                reference.replace(window, &mut self.spectra, &mut self.trained)?;
            }
            reference => reference.iter_mut().for_each(Reference::forget),
        }
        Ok(Ok(self.lock(header, noise)))
    }

    /// Decodes the header of the frame that directly follows the latest frame, with the reference frame's channel estimate.
    /// Returns `None` if the channel has changed.
    fn read_unchanged(&mut self, window: &Window, start: Instant) -> Result<Option<Lock>, Starved> {
        let (spectra, trained) = (&mut self.spectra, &mut self.trained);
        let Some(reference) = &mut self.reference else { return Ok(None) };
        let Some(noise_ratio) = reference.follow(window, spectra, (start, self.latest_slots), trained)?
        else {
            return Ok(None);
        };
        self.header.equalise(window, spectra, &mut reference.mmse, trained)?;
        let (responses, still) = (&trained.responses, ANCHOR - trained.responses.peak_lag(0));
        match self.header.decode(still, &self.known) {
            Ok((header, cfo)) if header.modulation.nt() == responses.nt && cfo.abs() < PREAMBLE_ERROR => {
                let noise = noise_ratio * responses.mean_noise();
                trained.residual_cfo = cfo;
                reference.advance(trained, spectra, &mut self.estimator);
                Ok(Some(self.lock(header, noise)))
            }
            _ => Ok(None),
        }
    }

    /// Describes the frame whose estimates are in `trained`.
    fn lock(&mut self, header: Header, noise: f32) -> Lock {
        let Trained { tuning, ref responses, residual_cfo, .. } = self.trained;
        (self.latest, self.latest_slots) = (tuning.frequency, frame_slots(&header));
        // A slot's first sample is taken half a sample period after the slot's start.
        let first_path = responses.peak_lag(0) - 0.5 + 0.5 / self.spectra.sps as f64;
        Lock {
            header,
            start: tuning.time(self.spectra.sps, first_path, 0.0),
            frequency: tuning.frequency + residual_cfo,
            scale: tuning.scale,
            dc: tuning.dc,
            combining: Combining::equal(self.spectra.nr),
            signal: responses.signal(),
            noise,
        }
    }

    /// Returns the candidate for a frame that would start exactly where the frame just acquired ends.
    pub fn successor(&self, lock: &Lock) -> Candidate {
        let slots = frame_slots(&lock.header) as f64;
        let start = Instant {
            origin: self.trained.tuning.time(self.spectra.sps, slots, ANCHOR).sample(),
            offset: 0.0,
        };
        Candidate {
            start,
            frequency: lock.frequency,
            shift: 0.0,
            correlation: 0.0,
            preamble: Preamble::Wideband,
        }
    }

    fn extract(&mut self, nt: usize) {
        let Trained { paths, responses, distortion, .. } = &mut self.trained;
        self.estimator.extract(Some(nt), paths, responses);
        *distortion = self.estimator.noise_smoothness(paths) / responses.smoothness(self.backend);
    }

    /// Removes phase noise from the channel estimate. It equalises the training, tracks the carrier phase on
    /// the known symbols, and correlates the training again with that phase removed. The responses then have
    /// the phase of the training's end, which is closest to the body.
    fn remove_phase_noise(&mut self, window: &Window, tuning: &mut Tuning, nt: usize) -> Result<(), Starved> {
        self.spectra.load_training(window, tuning)?;
        self.mmse.set_channel(&self.trained.responses);
        self.mmse.design(&diagonal(nt as f32), false);
        self.mmse.prepare(&mut self.outputs, BINS);
        self.mmse.apply(&mut self.spectra, &[], 0..BINS, &mut self.outputs, 0);
        // Assign each symbol's phase to the slot in which its tap's strongest path arrives.
        let (responses, mut phasors) = (&self.trained.responses, [Complex32::ZERO; BINS]);
        for (k, slot) in Training::FIRST.slots(nt).skip(EXTENSION).take(BINS).enumerate() {
            let arrival = k + BINS + responses.peaks[slot.member()] as usize - responses.early();
            phasors[arrival % BINS] += self.outputs.get(k, slot.member()) * slot.symbol().re;
        }
        let (mut smoothed, [mut forward, mut backward]) = ([Complex32::ZERO; BINS], [Complex32::ZERO; 2]);
        for (k, mirrored) in (0..BINS).zip((0..BINS).rev()) {
            forward = forward * (1.0 - PHASE_AVERAGING) + phasors[k];
            backward *= 1.0 - PHASE_AVERAGING;
            (smoothed[k], smoothed[mirrored]) = (smoothed[k] + forward, smoothed[mirrored] + backward);
            backward += phasors[mirrored];
        }
        let unit = |value: Complex32| value / value.norm_sqr().sqrt().max(f32::MIN_POSITIVE);
        self.spectra.correction = Some(smoothed.map(|value| unit(value).conj() * unit(smoothed[BINS - 1])));
        self.estimator.correlate(window, &mut self.spectra, tuning, 0)?;
        self.trained.paths = self.estimator.locate(nt);
        tuning.start = tuning.start.plus((self.trained.paths.shift * self.spectra.sps as i64) as f64);
        self.trained.residual_cfo = 0.0;
        self.extract(nt);
        Ok(())
    }

    /// Tries CFOs a sixteenth of the symbol rate apart, and keeps the one that concentrates the first training best.
    /// The estimator is left with that correlation.
    fn find_paths(&mut self, window: &Window, tuning: &mut Tuning, centre: f64) -> Result<Paths, Starved> {
        self.spectra.level(window, tuning, Training::FIRST.start..Training::FIRST.start + BINS)?;
        let likely = if (self.latest - centre).abs() < 0.5 { self.latest } else { centre };
        let steps = PREAMBLE_PERIOD as f64;
        let nearest = tuning.frequency + ((likely - tuning.frequency) * steps).round() / steps;
        let nearest = if (nearest - self.latest).abs() < PREAMBLE_ERROR { self.latest } else { nearest };
        let mut measure = |step: f64| {
            tuning.frequency = nearest + step / steps;
            self.estimator.correlate(window, &mut self.spectra, tuning, 0)?;
            Ok(self.estimator.locate(1))
        };
        let mut best = (0.0, 0.0);
        for step in [0.0, 1.0, -1.0, 2.0] {
            match measure(step)? {
                paths if paths.share > SURE_SHARE => return Ok(paths),
                paths if paths.share > best.1 => best = (step, paths.share),
                _ => {}
            }
        }
        measure(best.0)
    }

    /// Equalises the preamble and the header with the first tap's response, and decodes the header. That
    /// response was measured around slot `measured`. The header's phase and delay relative to it then refine
    /// the CFO and the clock offset.
    fn read_header(
        &mut self,
        window: &Window,
        tuning: &mut Tuning,
        measured: f64,
    ) -> Result<Result<Header, Rejection>, Starved> {
        let (spectra, mmse, trained) = (&mut self.spectra, &mut self.mmse, &mut self.trained);
        trained.tuning = *tuning;
        mmse.set_channel(&trained.responses);
        mmse.design_for_header(&trained.responses);
        self.header.equalise(window, spectra, mmse, trained)?;
        let still = measured - trained.responses.peak_lag(0);
        Ok(self.header.decode(still, &self.known).map(|(header, cfo)| {
            trained.clock = self.header.measure_clock(spectra, mmse, still);
            trained.phase_noise = self.header.phase_noise();
            (tuning.frequency, tuning.drift) = (tuning.frequency + cfo, trained.clock.drift());
            header
        }))
    }

    /// Correlates every training again with the final CFO and timing. The paths are located again too, because
    /// the earlier CFO error produced false paths.
    fn correlate_again(&mut self, window: &Window, tuning: &mut Tuning, nt: usize) -> Result<(), Starved> {
        let (spectra, estimator, trainings) =
            (&mut self.spectra, &mut self.estimator, Training::all(nt).len());
        for is_last in [false, true] {
            (0..trainings).try_for_each(|index| estimator.correlate(window, spectra, tuning, index))?;
            let paths = estimator.locate(nt);
            tuning.start = tuning.start.plus((paths.shift * spectra.sps as i64) as f64);
            self.trained.paths = paths;
            if is_last || self.trained.paths.misalignment < HARMLESS[0] {
                break;
            }
        }
        let paths = &self.trained.paths;
        estimator.remove_dc(spectra, tuning, paths);
        if trainings > 1 {
            let start = tuning.start.plus((-paths.shift * spectra.sps as i64) as f64);
            estimator.correlate(window, spectra, &Tuning { start, ..*tuning }, 1)?;
        }
        Ok(())
    }
}
