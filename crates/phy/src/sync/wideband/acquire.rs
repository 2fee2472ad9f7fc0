//! Acquisition of a wideband frame: from a candidate to its header and each tap's response.
//!
//! The carrier offset comes in three steps. The preamble's period gives it to a multiple of a sixteenth of the
//! symbol rate. Only the right sixteenth gathers the training into short responses, though any whole quarter
//! does as well, because each port sends in every fourth slot. The equalised preamble then tells the quarter.

use std::f64::consts::TAU;

use num_complex::Complex32;

use super::estimator::{Estimator, Paths};
use super::mmse::{Mmse, diagonal};
use super::responses::{EARLY, LATE, LENGTH, Responses};
use super::spectra::{ANCHOR, BINS, PLANES, Spectra, Tuning};
use super::tracking::{ClockFit, TimingError};
use crate::frame::wideband::{
    EXTENSION, HEADER, PORT_SPACING, PREAMBLE_PERIOD, PREAMBLE_SLOTS, SPAN, Training, body_start, preamble,
};
use crate::frame::{Format, HEADER_SLOTS, Header, KnownParts, Rejection, Viterbi};
use crate::modem::MAX_NT;
use crate::simd::{Backend, PLANE, Plane};
use crate::sync::search::Candidate;
use crate::sync::{Combining, Lock, Starved, Window};
use crate::waveform::Waveform;
use padsm_common::math::{phasor, ramp, wrap};

/// The slots at the start of a preamble that are left out of its fit, because its echoes have yet to arrive, and its
/// start is not known well enough to keep a stronger frame before it out.
const UNSETTLED: usize = 16;
/// The correlation of a preamble with itself a period later, from which its training is looked at.
const LEAST_REPETITION: f32 = 0.18;
/// The correlations at a quarter and at half of the period, against that one, which mark a tone.
const TONE: f32 = 0.9;
/// The shares of a training's energy within its responses from which the header is worth reading, and from
/// which no other carrier offset needs trying.
const LEAST_SHARE: f32 = 0.57;
const SURE_SHARE: f32 = 0.85;
/// The distance of the spectrum's centre from the carrier, in symbol rates, from which the carrier is an alias.
const ALIAS: f64 = 0.7;
/// The usual error of the carrier offset from a preamble, in cycles per slot. Within it, the latest frame's is better.
const PREAMBLE_ERROR: f64 = 3e-4;
/// The error of the carrier offset that needs no correcting: it smears a response by -52 dB.
const SETTLED: f64 = 5e-6;
/// The step to which the latest frame's offset is kept, in cycles per slot. It is coarse enough for two receivers
/// that began at different frames to agree soon.
const LATEST_STEP: f64 = SETTLED / 4.0;
/// The further slots that are waited for when a training lies later than expected, or a second one follows.
const RETRY_SLOTS: usize = 16;

/// What a frame's training has shown.
#[derive(Clone)]
pub struct Trained {
    pub tuning: Tuning,
    pub clock: ClockFit,
    /// The slots from the first path to the last.
    pub span: usize,
    pub responses: Responses,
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
    /// The carrier offset of the latest frame, which is tried first.
    pub latest: f64,
    pub(super) trained: Trained,
}

impl WidebandAcquirer {
    pub fn new(backend: Backend, waveform: Waveform, nr: usize) -> Self {
        let spectra = Spectra::new(backend, waveform, nr);
        let responses = Responses::new(nr, spectra.aliases);
        Self {
            backend,
            estimator: Estimator::new(backend, &spectra),
            mmse: Mmse::new(backend, &spectra),
            spectra,
            viterbi: Viterbi::default(),
            known: KnownParts::default(),
            waiting: None,
            latest: 0.0,
            trained: Trained { tuning: Tuning::default(), clock: ClockFit::default(), span: 0, responses },
        }
    }

    /// More than the slots from a candidate's start that are read for it.
    pub fn reach() -> usize {
        body_start(MAX_NT) + 3 * PORT_SPACING
    }

    /// Forgets any candidate that waits, and takes over the latest offset of `model`.
    pub fn imitate(&mut self, model: &Self) {
        (self.waiting, self.latest) = (None, model.latest);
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

    /// Gives the carrier offset to a multiple of the preamble's rate, unless this is no preamble.
    fn fit_preamble(&mut self, window: &Window, candidate: Candidate) -> Result<Option<Tuning>, Starved> {
        /// The bins after which the spectrum of a signal repeats, for lags that are whole quarters of the period.
        const FOLD: usize = 4 * BINS / PREAMBLE_PERIOD;
        let frequency = candidate.frequency + candidate.shift;
        let mut tuning = Tuning { start: candidate.start, frequency, ..Tuning::default() };
        self.spectra.level(window, &mut tuning, UNSETTLED..PREAMBLE_SLOTS)?;
        self.spectra.load(window, &tuning, 0, UNSETTLED as i64..PREAMBLE_SLOTS as i64)?;
        let (mut powers, mut turns) = ([0.0; FOLD], [Complex32::ZERO; FOLD]);
        let mut folded = [Plane::default(); PLANES];
        for row in self.spectra.bins.chunks_exact(self.spectra.aliases * PLANES) {
            for half in [&row[..PLANES], &row[row.len() - PLANES..]] {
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

    /// Does the rest, for a search around the carrier offset `centre`.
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
        self.estimator.extract(None, paths.shift, &mut self.trained.responses);
        tuning.start = tuning.start.plus(paths.shift as f64 * sps);
        self.trained.span = paths.span;
        let header = match self.read_header(window, &mut tuning, ANCHOR - paths.shift as f64)? {
            Ok(header) => header,
            Err(rejection) => return Ok(Err(rejection)),
        };
        tuning.frequency = centre + wrap(tuning.frequency - centre);
        if (spectrum - tuning.frequency).abs() > ALIAS {
            tuning.frequency += (spectrum - tuning.frequency).round();
        }
        let (frequency, nt) = (tuning.frequency, header.modulation.nt());
        let is_cyclic =
            paths.shift.unsigned_abs() as usize + paths.span.div_ceil(2) + (LENGTH - SPAN) / 2 <= EXTENSION;
        let shift = if (frequency - rough).abs() < SETTLED && is_cyclic && Training::all(nt).len() == 1 {
            tuning.frequency = rough;
            self.estimator.remove_dc(&mut self.spectra, &mut tuning, paths.shift);
            paths.shift
        } else {
            self.correlate_again(window, &mut tuning, nt)?;
            0
        };
        self.estimator.extract(Some(nt), shift, &mut self.trained.responses);
        let responses = &self.trained.responses;
        let (signal, noise) = (responses.signal(), responses.mean_noise());
        if !(signal > 0.0 && (signal + noise).is_finite() && tuning.frequency.is_finite()) {
            return Ok(Err(Rejection::Damaged));
        }
        (self.latest, self.trained.tuning) = ((frequency / LATEST_STEP).round() * LATEST_STEP, tuning);
        // The first sample of a slot lies half a sample into it.
        let first_path = responses.peaks[0] - EARLY as f64 - 0.5 + 0.5 / sps;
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
    /// `measured`. Their phase and timing against that response then give the carrier offset and the clock offset.
    fn read_header(
        &mut self,
        window: &Window,
        tuning: &mut Tuning,
        measured: f64,
    ) -> Result<Result<Header, Rejection>, Starved> {
        // The first slots are left out, since the frame before may be far stronger.
        let (edge, end) = (self.trained.span / 2 + 2, HEADER.end + LATE);
        self.spectra.load(window, tuning, 0, edge as i64..end as i64)?;
        self.mmse.set_channel(&self.trained.responses);
        self.mmse.design(&diagonal(1.0), false);
        let covariance = self.mmse.covariance[0][0].re;
        let outputs = self.mmse.apply(&self.spectra.bins, &[], true);
        let [estimates, slopes] = [0, 1].map(|output| &outputs[output][..HEADER.end]);

        // The slot whose symbol arrived at the moment that the response holds.
        let still = measured - (self.trained.responses.peaks[0] - EARLY as f64);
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
        let offset = f64::from(sum.arg()) / TAU / ((first + PREAMBLE_SLOTS) as f64 / 2.0 - still);
        let mut rotations = [Complex32::ZERO; HEADER.end];
        ramp(-offset, &mut rotations);
        let at_start = phasor(offset * still);
        rotations
            .iter_mut()
            .enumerate()
            .for_each(|(k, rotation)| *rotation *= at_start * quarter_turn(quarters, k));

        let soft: [f32; HEADER_SLOTS] =
            std::array::from_fn(|k| (estimates[HEADER.start + k] * rotations[HEADER.start + k]).re);
        let header =
            match Header::decode(self.backend, &mut self.viterbi, &soft, Format::Wideband, &self.known) {
                Ok(header) => header,
                Err(rejection) => return Ok(Err(rejection)),
            };
        known[HEADER].copy_from_slice(&header.symbols());
        let (mut sum, mut timing) = (Complex32::ZERO, TimingError::default());
        for k in first..HEADER.end {
            let estimate = estimates[k] * rotations[k] * covariance;
            sum += estimate * known[k];
            timing.product += ((slopes[k] * rotations[k]).conj() * (estimate - known[k])).re;
            timing.slope += slopes[k].norm_sqr();
            timing.noise += (estimate - known[k]).norm_sqr() / (HEADER.end - first) as f32;
        }
        let middle = (first + HEADER.end) as f64 / 2.0;
        tuning.frequency += quarters as f64 / 4.0 + offset + f64::from(sum.arg()) / TAU / (middle - still);
        self.trained.clock = ClockFit::default();
        self.trained.clock.add(middle + ANCHOR - still, 0.0, timing);
        tuning.drift = self.trained.clock.drift();
        Ok(Ok(header))
    }

    /// Correlates every training, now that the carrier offset and the middle of the delays are known.
    fn correlate_again(&mut self, window: &Window, tuning: &mut Tuning, nt: usize) -> Result<(), Starved> {
        let (spectra, estimator, has_second) =
            (&mut self.spectra, &mut self.estimator, Training::all(nt).len() > 1);
        if has_second {
            (0..2).try_for_each(|index| estimator.correlate(window, spectra, tuning, index))?;
            let Paths { shift, span, .. } = estimator.locate(nt);
            (tuning.start, self.trained.span) =
                (tuning.start.plus((shift * spectra.sps as i64) as f64), span);
        }
        estimator.correlate(window, spectra, tuning, 0)?;
        estimator.remove_dc(spectra, tuning, 0);
        if has_second {
            estimator.correlate(window, spectra, tuning, 1)?;
        }
        Ok(())
    }
}
