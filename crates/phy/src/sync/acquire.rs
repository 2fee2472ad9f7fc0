//! Acquisition: takes a preamble candidate, decodes the header, and estimates the timing, CFO, gain and noise
//! that the body needs.

use num_complex::Complex32;

use super::combining::Combining;
use super::filter::{Filter, Output, Rows};
use super::lead_in::LeadInReader;
use super::matched::Tuned;
use super::search::{Candidate, Preamble};
use super::training::{FILTERED, Fit, KnownSlots, PREAMBLE_PART, RUN, SKIPPED, Training};
use super::{Instant, MatchedFilter, Starved, Window};
use crate::frame::{Format, Header, KnownParts, Rejection, TRAINING_SLOTS, Viterbi, lead_in, lead_in_slots};
use crate::modem::{Batch, MAX_NR};
use crate::simd::{Backend, PLANE, SQUARE};

/// The lowest linear preamble SNR (-6 dB) at which header decoding is attempted.
const LEAST_SNR: f32 = 0.25;
/// A candidate is taken to be a side lobe if the preamble's power half a slot later is this many times higher
/// (6 dB).
const SIDE_LOBE_RATIO: f32 = 4.0;
/// The preamble search measures CFO only modulo the symbol rate. Acquisition resolves that ambiguity up to
/// this many symbol rates; larger offsets need the wide carrier search.
const FARTHEST_ALIAS: f32 = 2.0;
/// Timing offsets, in slots, that are tried when resolving a CFO that is wrong by whole symbol rates. Such an
/// alias correlates best off the centre of the pulse.
const ALIAS_TIMINGS: [f64; 3] = [0.0, -0.35, 0.35];
/// The range in slots, on each side, over which another antenna's timing is searched, and the step of that
/// search.
const SKEW_REACH: usize = 3;
const SKEW_STEP: f64 = 0.25;
/// Number of slots filtered per call: the most whole runs of `RUN` slots that fit in one batch.
const AT_A_TIME: usize = PLANE / RUN * RUN;

/// An acquired frame: its decoded header, and the estimates of timing, CFO, gain and noise.
#[derive(Clone, Copy, Debug)]
pub struct Lock {
    pub header: Header,
    pub start: Instant,
    /// The CFO, in cycles per slot.
    pub frequency: f64,
    /// The gain that normalises the matched filter's output to about 1. The `signal` and `noise` fields
    /// include this gain.
    pub scale: f32,
    /// The DC in the samples of each antenna.
    pub dc: [Complex32; MAX_NR],
    /// The combining weights of the antennas. They are already applied to the blocks of a plain body.
    pub combining: Combining,
    /// The signal power and the noise power of a preamble slot, as weighted sums over the antennas.
    pub signal: f32,
    pub noise: f32,
}

impl Lock {
    /// Returns the timing and CFO of the frame's preamble as a search candidate. The preamble starts after
    /// the lead-in, if there is one.
    pub(super) fn preamble(&self, matched: &MatchedFilter) -> Candidate {
        let start = self.start.plus((lead_in_slots(&self.header) * matched.sps()) as f64);
        let preamble = if self.header.format.is_wideband() { Preamble::Wideband } else { Preamble::Plain };
        Candidate { start, frequency: self.frequency, shift: 0.0, correlation: 0.0, preamble }
    }

    /// Returns the noise variance per antenna after weighting, floored at the rounding error so that it is
    /// never 0.
    pub fn noise_variance(&self) -> f32 {
        self.noise.max(1e-12 * self.signal) / self.combining.branches
    }
}

pub struct Acquirer {
    backend: Backend,
    filter: Filter,
    tuned: Tuned,
    viterbi: Viterbi,
    lead_in: LeadInReader,
    pub known: KnownParts,
    batch: Batch,
    training: Box<Training>,
    /// The training (preamble and header slots) of the frame whose body is being decoded.
    kept: Box<Training>,
}

impl Acquirer {
    pub fn new(backend: Backend, nr: usize) -> Self {
        Self {
            backend,
            filter: Filter::new(backend),
            tuned: Tuned::default(),
            viterbi: Viterbi::default(),
            lead_in: LeadInReader::new(backend, nr),
            known: KnownParts::default(),
            batch: Batch::new(2, nr),
            training: Box::new(Training::new(backend, nr)),
            kept: Box::new(Training::new(backend, nr)),
        }
    }

    /// Returns `Starved` unless every sample that [`Acquirer::acquire`] may read for this candidate has
    /// arrived.
    pub fn wait(
        &self,
        window: &Window,
        matched: &MatchedFilter,
        candidate: Candidate,
    ) -> Result<(), Starved> {
        let reach = (SKIPPED + FILTERED + SKEW_REACH + 3) * matched.sps() + matched.length() + SQUARE;
        window.get(matched.at(candidate.start).0, reach).map(|_| ())
    }

    /// Saves the preamble and header slots of the frame just acquired, for [`Acquirer::known_slots`].
    pub fn keep_training(&mut self) {
        std::mem::swap(&mut self.training, &mut self.kept);
    }

    /// Swaps the preamble and header slots of the frame just acquired with `other`, to hand them to another
    /// thread without a copy.
    pub(super) fn swap_training(&mut self, other: &mut Box<Training>) {
        std::mem::swap(&mut self.training, other);
    }

    pub fn known_slots(&self) -> KnownSlots {
        self.kept.known_slots()
    }

    /// Tries to decode a header at a preamble candidate. It tries the CFO from the coarse spectral search
    /// first, and then the CFO from the preamble correlator.
    pub fn acquire(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        candidate: Candidate,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        // Return early until all needed samples have arrived, or the work would be repeated on every push.
        self.wait(window, matched, candidate)?;
        let shifted = Candidate { frequency: candidate.frequency + candidate.shift, ..candidate };
        let mut read = |candidate: Candidate| match candidate.preamble {
            Preamble::LeadIn => self.read_lead_in(window, matched, candidate),
            _ => self.read_header(window, matched, candidate),
        };
        let lock = match read(shifted)? {
            Err(Rejection::Damaged) if candidate.shift != 0.0 => read(candidate)?,
            outcome => outcome,
        };
        match lock {
            Ok(lock) if lock.combining.is_skewed || lock.combining.may_be_skewed => {
                self.follow_best_antenna(window, matched, lock)
            }
            outcome => Ok(outcome),
        }
    }

    fn read_header(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        candidate: Candidate,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        let (mut candidate, mut rough, mut scale) = self.resolve_alias(window, matched, candidate)?;
        if !(rough.signal > LEAST_SNR * rough.noise && rough.delay.is_finite()) {
            return Ok(Err(Rejection::Damaged));
        }
        // The search ignores magnitudes, so at high SNR it can trigger on the edge of a narrow pulse or on
        // the ringing before it, and miss the true peak. Check half a slot later.
        if let Some(later) = self.far_stronger_later(window, matched, candidate, &rough, scale)? {
            (candidate, rough, scale) = later;
            if self.far_stronger_later(window, matched, candidate, &rough, scale)?.is_some() {
                return Ok(Err(Rejection::Damaged));
            }
        }
        let better = refine(matched, candidate, &rough);
        self.measure(window, matched, better, FILTERED, scale)?;
        self.training.assume(better.frequency);
        let soft = self.training.header(&self.training.fit_preamble());
        match Header::decode(self.backend, &mut self.viterbi, &soft, Format::Plain, &self.known) {
            Ok(header) => self.lock(window, matched, better, header, scale),
            Err(rejection) => Ok(Err(rejection)),
        }
    }

    /// Reads the header from a long frame's lead-in, and then measures the preamble and header that follow it.
    fn read_lead_in(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        candidate: Candidate,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        let to_preamble =
            |at: Candidate| Candidate { start: at.start.plus((lead_in::SLOTS * matched.sps()) as f64), ..at };
        let Some(better) = self.lead_in.verify(window, matched, candidate)? else {
            return Ok(Err(Rejection::Damaged));
        };
        // Wait for two extra slots, because each timing refinement may move the preamble by half a slot.
        self.wait(
            window,
            matched,
            to_preamble(Candidate { start: better.start.plus(2.0 * matched.sps() as f64), ..better }),
        )?;
        let soft = self.lead_in.header(window, matched, better)?;
        let header = match Header::decode(self.backend, &mut self.viterbi, &soft, Format::Plain, &self.known)
        {
            Ok(header) if header.is_long() => header,
            Ok(_) => return Ok(Err(Rejection::Damaged)),
            Err(rejection) => return Ok(Err(rejection)),
        };
        let at = to_preamble(Candidate { frequency: self.lead_in.frequency(&header), ..better });
        let scale = self.fit_roughly(window, matched, at)?.1;
        self.lock_twice(window, matched, at, header, scale)
    }

    /// Builds the `Lock` from a least-squares fit to the preamble and the decoded header, which must already
    /// have been filtered at the candidate `at`.
    fn lock(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        at: Candidate,
        header: Header,
        scale: f32,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        self.training.learn(&header);
        let fit = self.training.fit_all();
        if !(fit.signal + fit.noise + fit.delay).is_finite() {
            return Ok(Err(Rejection::Damaged));
        }
        let Candidate { start, frequency, .. } = refine(matched, at, &fit);
        let dc_gain = self.tuned.value.dc_gain() / scale;
        // Recover the input DC by dividing by the filter's DC gain. If that gain is tiny, the signal has no
        // energy at DC, and the mean of the raw samples is the better estimate.
        let dc = match dc_gain.norm() > 0.01 {
            true => fit.dc.map(|dc| dc / dc_gain),
            false => {
                let samples = window.get(matched.at(at.start).0, TRAINING_SLOTS * matched.sps())?;
                samples.means(window.nr()).map(|dc| dc * scale)
            }
        };
        let (start, Fit { combining, signal, noise, .. }) =
            (start.plus(-((lead_in_slots(&header) * matched.sps()) as f64)), fit);
        Ok(Ok(Lock { header, start, frequency, scale, dc, combining, signal, noise }))
    }

    /// Locks on a frame whose header is known, from a rough candidate for its preamble. The second fit measures the
    /// noise without the first one's timing error.
    fn lock_twice(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        mut at: Candidate,
        header: Header,
        scale: f32,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        let mut outcome = Err(Rejection::Damaged);
        for _ in 0..2 {
            self.measure(window, matched, at, FILTERED, scale)?;
            self.training.assume(at.frequency);
            outcome = self.lock(window, matched, at, header, scale)?;
            let Ok(lock) = &outcome else { break };
            at = lock.preamble(matched);
        }
        Ok(outcome)
    }

    /// Handles antennas that are skewed in time, where the search may have locked to the noisier one. Scans
    /// the timing on both sides, and locks where the best antenna's SNR peaks.
    fn follow_best_antenna(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        lock: Lock,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        let (centre, steps) = (lock.preamble(matched), (SKEW_REACH as f64 / SKEW_STEP) as i32);
        let at = |slots: f64| Candidate { start: centre.start.plus(slots * matched.sps() as f64), ..centre };
        let mut fit_at = |slots: f64| {
            self.measure(window, matched, at(slots), PREAMBLE_PART, lock.scale)?;
            self.training.assume(lock.frequency);
            Ok(self.training.fit_preamble())
        };
        // The scan's steps are too coarse to compare SNRs, so each antenna's peak is refined first.
        let mut peaks = [(0.0, 0.0); MAX_NR];
        for slots in (-steps + 2..=steps - 2).map(|step| f64::from(step) * SKEW_STEP) {
            let fit = fit_at(slots)?;
            if fit.best_snr > peaks[fit.combining.best].0 && fit.delay.abs() < 0.5 {
                peaks[fit.combining.best] = (fit.best_snr, slots + f64::from(fit.delay));
            }
        }
        let mut best = (fit_at(0.0)?.best_snr, 0.0);
        for (_, slots) in peaks.into_iter().filter(|&(snr, slots)| snr > 1.0 && slots.abs() > 0.1) {
            let snr = fit_at(slots)?.best_snr;
            best = if snr > best.0 { (snr, slots) } else { best };
        }
        self.lock_twice(window, matched, at(best.1), lock.header, lock.scale)
    }

    /// Resolves the CFO ambiguity of whole symbol rates: moves the candidate to the estimated true carrier if
    /// the preamble is stronger there. Returns the candidate, its fit and its [`Lock::scale`].
    fn resolve_alias(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        candidate: Candidate,
    ) -> Result<(Candidate, Fit, f32), Starved> {
        let (fit, scale) = self.fit_roughly(window, matched, candidate)?;
        let (alias, sps) = (fit.alias.round(), matched.sps() as f64);
        let frequency = fit.frequency + f64::from(alias);
        let is_alias = (1.0..=FARTHEST_ALIAS).contains(&alias.abs()) && fit.signal > LEAST_SNR * fit.noise;
        let mut best = (candidate, fit, scale);
        for slots in ALIAS_TIMINGS.into_iter().filter(|_| is_alias) {
            let frequency = frequency - sps * (frequency / sps).round();
            let other = Candidate { start: candidate.start.plus(slots * sps), frequency, ..candidate };
            let (fit, scale) = self.fit_roughly(window, matched, other)?;
            if fit.signal * (best.2 / scale).powi(2) > best.1.signal {
                best = (other, fit, scale);
            }
        }
        Ok(best)
    }

    /// Fits the preamble alone, at the search's coarse timing and CFO. Returns the fit and the
    /// [`Lock::scale`].
    fn fit_roughly(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        at: Candidate,
    ) -> Result<(Fit, f32), Starved> {
        self.measure(window, matched, at, PREAMBLE_PART, 1.0)?;
        let scale = self.training.normalise_preamble();
        self.training.assume(self.training.coarse_frequency(at.frequency));
        Ok((self.training.fit_preamble(), scale))
    }

    /// Side-lobe check for narrow pulses. If the preamble is far stronger half a slot later, returns that
    /// candidate with its fit and its [`Lock::scale`].
    fn far_stronger_later(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        at: Candidate,
        fit: &Fit,
        scale: f32,
    ) -> Result<Option<(Candidate, Fit, f32)>, Starved> {
        if !matched.is_narrow() {
            return Ok(None);
        }
        let later = Candidate { start: at.start.plus(matched.sps() as f64 / 2.0), ..at };
        let (other, other_scale) = self.fit_roughly(window, matched, later)?;
        let is_stronger = other.signal * (scale / other_scale).powi(2) > SIDE_LOBE_RATIO * fit.signal;
        Ok(is_stronger.then_some((later, other, other_scale)))
    }

    /// Runs the matched filter over the first `slots` slots of the preamble and header, at the candidate's
    /// timing and CFO.
    fn measure(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        at: Candidate,
        slots: usize,
        scale: f32,
    ) -> Result<(), Starved> {
        let sps = matched.sps();
        let (start, fraction) = matched.at(at.start);
        self.training.curvature = matched.curvature as f32;
        self.tuned.tune(matched, at.frequency);
        self.tuned.load(matched, fraction, scale);
        let outputs = [&self.tuned.value, &self.tuned.slope].map(|weights| Output { offset: 0, weights });
        for first in (0..slots).step_by(AT_A_TIME) {
            let count = AT_A_TIME.min(slots - first);
            let rows = Rows { first: start + ((SKIPPED + first) * sps) as i64, stride: sps, count };
            self.filter.run(window, rows, &outputs, &mut self.batch)?;
            self.training.put(first, count, &self.batch);
        }
        Ok(())
    }
}

/// Returns the candidate with its timing and CFO corrected by the estimates in `fit`.
fn refine(matched: &MatchedFilter, candidate: Candidate, fit: &Fit) -> Candidate {
    let slots = f64::from(fit.delay).clamp(-0.5, 0.5);
    Candidate {
        start: candidate.start.plus(slots * matched.sps() as f64),
        frequency: fit.frequency,
        ..candidate
    }
}
