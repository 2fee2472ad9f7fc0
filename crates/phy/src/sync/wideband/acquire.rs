//! Acquisition of a wideband frame: from a candidate to its header and each tap's response.
//!
//! The CFO comes in three steps. The preamble's period gives it to a multiple of a sixteenth of the symbol rate. Only
//! the right sixteenth gathers the training into short responses, though any whole quarter does as well, because each
//! port sends in every fourth slot. The equalised preamble then tells the quarter.

use std::f64::consts::TAU;

use num_complex::Complex32;

use super::clock::ClockFit;
use super::estimator::Estimator;
use super::fft::{BINS, PLANES, Spectrum};
use super::mmse::{Mmse, diagonal};
use super::paths::Paths;
use super::responses::Responses;
use super::spectra::{ANCHOR, Spectra, Tuning};
use super::streams::Streams;
use crate::frame::wideband::{
    EXTENSION, HEADER, PORT_SPACING, PREAMBLE_PERIOD, PREAMBLE_SLOTS, SPAN, Training, body_start, preamble,
};
use crate::frame::{Format, HEADER_SLOTS, Header, KnownParts, Rejection, Viterbi};
use crate::modem::MAX_NT;
use crate::simd::{Backend, PLANE, Plane, vectorized};
use crate::sync::search::Candidate;
use crate::sync::{Combining, Instant, Lock, Starved, Window};
use crate::waveform::Waveform;
use padsm_common::math::{phasor, ramp, sum_of, wrap};

/// The slots at the start of a preamble that are left out of its fit, because its echoes have yet to arrive, and its
/// start is not known well enough to keep a stronger frame before it out.
const UNSETTLED: usize = 16;
/// The correlation of a preamble with itself a period later, from which its training is looked at.
const LEAST_REPETITION: f32 = 0.18;
/// The correlations at a quarter and at half of the period, over the one at a whole period, which mark a tone.
const TONE: f32 = 0.9;
/// The shares of a training's energy within its responses from which the header is worth reading, and from
/// which no other CFO needs trying.
const LEAST_SHARE: f32 = 0.57;
const SURE_SHARE: f32 = 0.85;
/// The distance of the spectrum's centre from the carrier, in symbol rates, from which the carrier is an alias.
const ALIAS: f64 = 0.7;
/// The usual error of the CFO from a preamble, in cycles per slot. Within that error, the latest frame's CFO is better.
const PREAMBLE_ERROR: f64 = 3e-4;
/// The error in the responses for which the training is not correlated again: against the signal, and against the noise.
const HARMLESS: [f32; 2] = [1e-4, 0.02];
/// The lags, in slots, at which the header's phase noise is measured. The variance of a random walk grows in proportion
/// to the lag. That of white distortion grows more slowly, and that of a smooth turn faster.
const PHASE_LAGS: [usize; 2] = [4, 2 * PREAMBLE_PERIOD];
/// The lag, in slots, at which the squares of the header's symbols give a coarse CFO.
const COARSE_LAG: usize = 64;
/// The highest SNR that the header's equaliser is designed for. A sharper one rings for so long between two equal
/// paths that the cut at the preamble's start would reach the header.
const HEADER_SNR: f32 = 10.0;
/// The error in the header's delay that no SNR removes, in slots. The switch clips the training's pulses, and not the header's.
const LEAST_DELAY_ERROR: f64 = 0.004;
/// The training is corrected for phase noise if this share of its noise has the signal's spectrum, and if that part
/// is this strong against the signal.
const DISTORTED: [f32; 2] = [0.3, 4e-4];
/// The weight of each slot in the running mean of the training's phase.
const PHASE_AVERAGING: f32 = 0.15;
/// The further slots that are waited for when a training lies later than expected, or a second one follows.
const RETRY_SLOTS: usize = 16;

/// What a frame's training has shown.
#[derive(Clone)]
pub struct Trained {
    pub tuning: Tuning,
    /// The CFO that `tuning` leaves, in cycles per slot.
    pub residual_cfo: f64,
    pub clock: ClockFit,
    pub paths: Paths,
    pub responses: Responses,
    /// The share of the training's noise that has the signal's spectrum, and so is no thermal noise.
    pub distortion: f32,
    /// The variance of the carrier phase's step from slot to slot in the preamble and the header.
    pub phase_noise: f32,
}

pub struct WidebandAcquirer {
    backend: Backend,
    spectra: Spectra,
    estimator: Estimator,
    mmse: Mmse,
    viterbi: Viterbi,
    pub known: KnownParts,
    /// The start of a candidate whose preamble has been fitted and whose training has yet to come, that fit, and
    /// the slots to wait for.
    waiting: Option<(i64, Tuning, usize)>,
    /// The CFO that the latest frame was tuned to. It is tried first.
    pub latest: f64,
    /// A segment after the equaliser, or as it was sent, and the spectrum of the latter.
    streams: Streams,
    sent: Box<[Spectrum; 1]>,
    pub(super) trained: Trained,
}

impl WidebandAcquirer {
    pub fn new(backend: Backend, waveform: Waveform, nr: usize) -> Self {
        let spectra = Spectra::new(backend, waveform, nr);
        let responses = Responses::new(nr, spectra.aliases);
        let (tuning, residual_cfo, clock, paths, distortion, phase_noise) = Default::default();
        Self {
            backend,
            estimator: Estimator::new(backend, &spectra),
            mmse: Mmse::new(backend, &spectra),
            spectra,
            viterbi: Viterbi::default(),
            known: KnownParts::default(),
            waiting: None,
            latest: 0.0,
            streams: Streams::default(),
            sent: Box::default(),
            trained: Trained { tuning, residual_cfo, clock, paths, responses, distortion, phase_noise },
        }
    }

    /// An upper bound on the slots that acquisition reads from a candidate's start.
    pub fn reach() -> usize {
        body_start(MAX_NT) + 3 * PORT_SPACING
    }

    /// Reads the header after a candidate, if there is one, and measures the responses.
    pub fn acquire(
        &mut self,
        window: &Window,
        candidate: Candidate,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        let (start, sps) = (candidate.start.sample(), self.spectra.sps);
        let (tuning, slots) = match self.waiting.take() {
            Some((waiting, tuning, slots)) if waiting == start => (tuning, slots),
            _ => match self.fit_preamble(window, candidate)? {
                Some(tuning) => (tuning, Training::FIRST.start + BINS + SPAN),
                None => return Ok(Err(Rejection::Damaged)),
            },
        };
        // Most of the work waits for its samples, or each call would do it again.
        self.waiting = Some((start, tuning, slots));
        window.get(start, slots * sps)?;
        let outcome = self.read(window, tuning, candidate.frequency + candidate.shift);
        self.waiting = outcome.is_err().then_some((start, tuning, slots + RETRY_SLOTS));
        outcome
    }

    /// Gives the CFO to a multiple of the preamble's rate, unless this is no preamble.
    fn fit_preamble(&mut self, window: &Window, candidate: Candidate) -> Result<Option<Tuning>, Starved> {
        /// The bins after which the spectrum of a signal repeats, for lags that are whole quarters of the period.
        const FOLD: usize = 4 * BINS / PREAMBLE_PERIOD;
        let frequency = candidate.frequency + candidate.shift;
        let start = Instant { offset: candidate.start.offset.round(), ..candidate.start };
        let mut tuning = Tuning { start, frequency, ..Tuning::default() };
        self.spectra.level(window, &mut tuning, UNSETTLED..PREAMBLE_SLOTS)?;
        self.spectra.load(window, &tuning, 0, UNSETTLED as i64..PREAMBLE_SLOTS as i64)?;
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
        // Newton's method on the periodogram, with ever longer lags.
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

    /// Reads the training and the header, for a search around the CFO `centre`.
    fn read(
        &mut self,
        window: &Window,
        mut tuning: Tuning,
        centre: f64,
    ) -> Result<Result<Lock, Rejection>, Starved> {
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
        let smear = ((TAU * (frequency - rough) * BINS as f64).powi(2) / 12.0) as f32;
        let noise = self.trained.responses.mean_noise() / self.trained.responses.signal();
        if smear + paths.misalignment < HARMLESS[0].max(HARMLESS[1] * noise) && Training::all(nt).len() == 1 {
            tuning.frequency = rough;
            self.estimator.remove_dc(&mut self.spectra, &mut tuning, &paths);
        } else {
            self.correlate_again(window, &mut tuning, nt)?;
        }
        self.extract(nt);
        self.trained.residual_cfo = frequency - tuning.frequency;
        let Trained { distortion, ref responses, .. } = self.trained;
        if distortion > DISTORTED[0]
            && distortion * responses.mean_noise() > DISTORTED[1] * responses.signal()
            && Training::all(nt).len() == 1
        {
            self.remove_phase_noise(window, &mut tuning, nt)?;
        }
        let responses = &self.trained.responses;
        let (signal, noise) = (responses.signal(), responses.mean_noise());
        if !(signal > 0.0 && (signal + noise).is_finite() && tuning.frequency.is_finite()) {
            return Ok(Err(Rejection::Damaged));
        }
        (self.latest, self.trained.tuning) = (tuning.frequency, tuning);
        // The first sample of a slot lies half a sample into it.
        let first_path = responses.peaks[0] - responses.early() as f64 - 0.5 + 0.5 / sps;
        let Tuning { scale, dc, .. } = tuning;
        let start = tuning.time(self.spectra.sps, first_path, 0.0);
        Ok(Ok(Lock {
            header,
            start,
            frequency,
            scale,
            dc,
            combining: Combining::equal(window.nr()),
            signal,
            noise,
        }))
    }

    fn extract(&mut self, nt: usize) {
        let Trained { paths, responses, distortion, .. } = &mut self.trained;
        self.estimator.extract(Some(nt), paths, responses);
        *distortion = self.estimator.noise_smoothness(paths) / responses.smoothness();
    }

    /// Equalises the training, follows the phase of its known symbols, and correlates it again without that phase.
    /// The responses then hold the phase at the training's end, which is near the body.
    fn remove_phase_noise(&mut self, window: &Window, tuning: &mut Tuning, nt: usize) -> Result<(), Starved> {
        let first = Training::FIRST.start as i64;
        self.spectra.load(window, tuning, first, first..first + BINS as i64)?;
        self.mmse.set_channel(&self.trained.responses);
        self.mmse.design(&diagonal(nt as f32), false);
        self.streams.reshape(nt, BINS);
        self.mmse.apply(&mut self.spectra, &[], 0..BINS, self.streams.starting_at(0));
        // Each symbol counts at the slot in which its tap's strongest path arrives.
        let (responses, mut phasors) = (&self.trained.responses, [Complex32::ZERO; BINS]);
        for (k, slot) in Training::FIRST.slots(nt).skip(EXTENSION).take(BINS).enumerate() {
            let arrival = k + BINS + responses.peaks[slot.member()] as usize - responses.early();
            phasors[arrival % BINS] += self.streams.slot(k)[slot.member()] * slot.symbol().re;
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

    /// Tunes to the sixteenth that gathers the first training best, and leaves that correlated.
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

    /// Equalises the preamble and the header with the first tap's response, which was measured around the slot
    /// `measured`. Their phase and timing against that response then give the CFO and the clock offset.
    fn read_header(
        &mut self,
        window: &Window,
        tuning: &mut Tuning,
        measured: f64,
    ) -> Result<Result<Header, Rejection>, Starved> {
        // The first slots are left out, since the frame before may be far stronger.
        let paths = &self.trained.paths;
        let edge = (paths.strong.end.max(-paths.strong.start) + 1).min(SPAN as i64 / 2 + 4) as usize;
        self.spectra.load(window, tuning, 0, edge as i64..HEADER.end as i64 + paths.tail())?;
        let responses = &self.trained.responses;
        self.mmse.set_channel(responses);
        self.mmse.set_noise(responses, (responses.signal() / (HEADER_SNR * responses.mean_noise())).max(1.0));
        self.mmse.design(&diagonal(1.0), false);
        self.mmse.set_noise(responses, 1.0);
        let (covariance, kept) = (self.mmse.covariance[0][0].re, 0..HEADER.end.next_multiple_of(2));
        self.streams.reshape(1, BINS);
        self.mmse.apply(&mut self.spectra, &[], kept, self.streams.starting_at(0));
        let quads = &self.streams.starting_at(0)[..HEADER.end];
        let mut estimates: [_; HEADER.end] = std::array::from_fn(|k| quads[k][0] * covariance);

        // The slot whose symbol arrived at the moment that the response holds.
        let still = measured - (self.trained.responses.peaks[0] - self.trained.responses.early() as f64);
        let (first, mut known) = (2 * edge + 2, [0.0; HEADER.end]);
        known[..PREAMBLE_SLOTS].iter_mut().enumerate().for_each(|(k, symbol)| *symbol = preamble(k));
        let quarter_turn = |quarters: usize, k: usize| {
            let turns = quarters * (k + 4 - Training::FIRST.start % 4);
            [Complex32::ONE, -Complex32::I, -Complex32::ONE, Complex32::I][turns % 4]
        };
        let mut folded = [Complex32::ZERO; 4];
        (first..PREAMBLE_SLOTS).for_each(|k| folded[k % 4] += estimates[k] * known[k]);
        let sum = |quarters| (0..4).map(|k| folded[k] * quarter_turn(quarters, k)).sum::<Complex32>();
        let sums = (0..4).map(|quarters| (quarters, sum(quarters)));
        let (quarters, sum) =
            sums.max_by(|a, b| a.1.norm_sqr().total_cmp(&b.1.norm_sqr())).unwrap_or_default();
        // The preamble's phase gives the CFO to a whole turn over this distance. The symbols' squares tell that turn.
        let distance = still - (first + PREAMBLE_SLOTS) as f64 / 2.0;
        let (earlier, later) = (&estimates[first..HEADER.end - COARSE_LAG], &estimates[first + COARSE_LAG..]);
        let squares =
            vectorized!(self.backend, _ => sum_of(earlier, later, |a, b| (a.conj() * b) * (a.conj() * b)));
        let (turns, coarse) =
            (-f64::from(sum.arg()) / TAU, f64::from(squares.arg()) / (2.0 * TAU * COARSE_LAG as f64));
        let offset = (turns + (coarse * distance - turns).round()) / distance;
        let mut rotations = [Complex32::ZERO; HEADER.end];
        ramp(-offset, &mut rotations);
        let at_start = phasor(offset * still);
        let turns = [0, 1, 2, 3].map(|k| at_start * quarter_turn(quarters, k));
        for k in 0..HEADER.end {
            rotations[k] *= turns[k % 4];
            estimates[k] *= rotations[k];
        }

        let soft: [f32; HEADER_SLOTS] = std::array::from_fn(|k| estimates[HEADER.start + k].re);
        let header =
            match Header::decode(self.backend, &mut self.viterbi, &soft, Format::Wideband, &self.known) {
                Ok(header) => header,
                Err(rejection) => return Ok(Err(rejection)),
            };
        known[HEADER].copy_from_slice(&header.symbols());
        let (mut sum, sent) = (Complex32::ZERO, &mut self.streams.starting_at(0)[..HEADER.end]);
        for k in first..HEADER.end {
            sent[k][0] = rotations[k].conj() * known[k];
            estimates[k] *= known[k];
            sum += estimates[k];
        }
        self.streams.transform(self.backend, &mut self.spectra.fft, 0, first..HEADER.end, &mut *self.sent);
        self.mmse.subtract(&*self.sent, &mut self.spectra.bins);
        let (delay, variance) = self.mmse.delay(&*self.sent, &self.spectra.bins);
        // Noise changes a slot's magnitude as much as its phase, and phase noise changes only the phase.
        let [short, long] = PHASE_LAGS.map(|lag| {
            let (earlier, later) = (&estimates[first..HEADER.end - lag], &estimates[first + lag..]);
            let squares = vectorized!(self.backend, _ => sum_of(earlier, later, |a, b| (b - a) * (b - a)));
            let power =
                vectorized!(self.backend, _ => sum_of(earlier, later, |a, b| (b - a) * (b - a).conj()).re);
            // Chance leaves up to a quarter of the power on one axis.
            let tangential = -(squares * sum.conj().powu(2)).re / sum.norm_sqr();
            (tangential - power / 4.0) / (0.75 * (later.len() * lag) as f32)
        });
        self.trained.phase_noise = short.min(long);
        let middle = (first + HEADER.end) as f64 / 2.0;
        tuning.frequency += quarters as f64 / 4.0 + offset + f64::from(sum.arg()) / TAU / (middle - still);
        self.trained.clock = ClockFit::default();
        // The response's own timing comes from fewer symbols than this measurement.
        self.trained.clock.add(middle + ANCHOR - still, delay, 4.0 * variance + LEAST_DELAY_ERROR.powi(2));
        tuning.drift = self.trained.clock.drift();
        Ok(Ok(header))
    }

    /// Correlates every training, now that the CFO and the origin of the lags are known. A wrong CFO has put ghosts
    /// beside the paths, so those are found anew.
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
