//! Acquisition: from a candidate to a header, with the estimates that the body needs.

use num_complex::Complex32;

use super::filter::{Filter, Output, Rows};
use super::matched::Tuned;
use super::search::Candidate;
use super::training::{FILTERED, Fit, KnownSlots, PREAMBLE_PART, RUN, SKIPPED, Training};
use super::{Instant, MatchedFilter, Starved, Window};
use crate::frame::{Format, Header, KnownParts, Rejection, TRAINING_SLOTS, Viterbi};
use crate::modem::{Batch, MAX_NR};
use crate::simd::{Backend, PLANE, SQUARE};

/// The SNR of a candidate's preamble, as a ratio, from which its header is worth reading: -6 dB.
const LEAST_SNR: f32 = 0.25;
/// The power half a slot after a candidate, over its own, that marks it as a side lobe: 6 dB.
const SIDE_LOBE_RATIO: f32 = 4.0;
/// The farthest alias that is followed to its carrier, in symbol rates. Farther ones are the wide search's.
const FARTHEST_ALIAS: f32 = 2.0;
/// The timings at which an alias's carrier is tried, in slots. An alias peaks beside the pulse's middle.
const ALIAS_TIMINGS: [f64; 3] = [0.0, -0.35, 0.35];
/// The slots of as many runs as a batch holds.
const AT_A_TIME: usize = PLANE / RUN * RUN;

/// A frame whose header has been read.
#[derive(Clone, Copy, Debug)]
pub struct Lock {
    pub header: Header,
    pub start: Instant,
    /// The carrier offset, in cycles per slot.
    pub frequency: f64,
    /// The factor that brings the matched filter's output near 1. The levels below include it.
    pub scale: f32,
    /// The DC in the samples of each antenna.
    pub dc: [Complex32; MAX_NR],
    /// The power of a preamble slot and of its noise, summed over the antennas.
    pub signal: f32,
    pub noise: f32,
}

pub struct Acquirer {
    backend: Backend,
    filter: Filter,
    tuned: Tuned,
    viterbi: Viterbi,
    pub known: KnownParts,
    batch: Batch,
    training: Box<Training>,
    /// That of the frame whose body is being read.
    kept: Box<Training>,
}

impl Acquirer {
    pub fn new(backend: Backend, nr: usize) -> Self {
        Self {
            backend,
            filter: Filter::new(backend),
            tuned: Tuned::default(),
            viterbi: Viterbi::default(),
            known: KnownParts::default(),
            batch: Batch::new(2, nr),
            training: Box::new(Training::new(backend, nr)),
            kept: Box::new(Training::new(backend, nr)),
        }
    }

    /// Says whether all the samples are there that [`Acquirer::acquire`] may read.
    pub fn wait(
        &self,
        window: &Window,
        matched: &MatchedFilter,
        candidate: Candidate,
    ) -> Result<(), Starved> {
        let reach = (SKIPPED + FILTERED) * matched.sps() + matched.length() + SQUARE;
        window.get(matched.at(candidate.start).0, reach).map(|_| ())
    }

    /// Keeps the slots of the header that was just read, for [`Acquirer::known_slots`].
    pub fn keep_training(&mut self) {
        std::mem::swap(&mut self.training, &mut self.kept);
    }

    pub fn known_slots(&self) -> KnownSlots {
        self.kept.known_slots()
    }

    /// Reads the header after a candidate, if there is one: where the spectrum puts the carrier, or else
    /// where the search does.
    pub fn acquire(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        candidate: Candidate,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        // No work is done until all that the filter may read is there, or each call would do it again.
        self.wait(window, matched, candidate)?;
        let shifted = Candidate { frequency: candidate.frequency + candidate.shift, ..candidate };
        match self.read_header(window, matched, shifted)? {
            Err(Rejection::Damaged) if candidate.shift != 0.0 => self.read_header(window, matched, candidate),
            outcome => Ok(outcome),
        }
    }

    fn read_header(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        candidate: Candidate,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        let first = matched.at(candidate.start).0;
        let (candidate, rough, scale) = self.resolve_alias(window, matched, candidate)?;
        let promising = rough.signal > LEAST_SNR * rough.noise && rough.timing_error.is_finite();
        if !promising || self.is_side_lobe(window, matched, candidate, &rough, scale)? {
            return Ok(Err(Rejection::Damaged));
        }

        // Then the header, and with the header known, everything again from all the known symbols.
        let better = refine(matched, candidate, &rough);
        self.measure(window, matched, better, FILTERED, scale)?;
        self.training.assume(better.frequency);
        let soft = self.training.header(&self.training.fit_preamble());
        let header = match Header::decode(self.backend, &mut self.viterbi, &soft, Format::Plain, &self.known)
        {
            Ok(header) => header,
            Err(rejection) => return Ok(Err(rejection)),
        };
        self.training.learn(&header);
        let fit = self.training.fit_all();
        if !(fit.signal + fit.noise + fit.timing_error).is_finite() {
            return Ok(Err(Rejection::Damaged));
        }
        let Candidate { start, frequency, .. } = refine(matched, better, &fit);
        let dc_gain = self.tuned.value.dc_gain() / scale;
        // Where the filter hardly passes DC, the signal has none, so the samples' own mean is the better estimate.
        let dc = match dc_gain.norm() > 0.01 {
            true => fit.dc.map(|dc| dc / dc_gain),
            false => {
                window.get(first, TRAINING_SLOTS * matched.sps())?.means(window.nr()).map(|dc| dc * scale)
            }
        };
        Ok(Ok(Lock { header, start, frequency, scale, dc, signal: fit.signal, noise: fit.noise }))
    }

    /// Moves a candidate that the search saw a whole number of symbol rates from its carrier to that
    /// carrier, if the preamble is stronger there. Gives it with its fit and its scale.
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

    /// Fits the preamble alone, at the search's timing and frequency. Also gives the [`Lock::scale`].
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

    /// Whether the preamble is far stronger half a slot later. The search sees no magnitudes, so without
    /// noise it also finds the faint ringing ahead of a narrow pulse, where even the header can be read.
    fn is_side_lobe(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        at: Candidate,
        fit: &Fit,
        scale: f32,
    ) -> Result<bool, Starved> {
        if !matched.is_narrow() {
            return Ok(false);
        }
        let later = Candidate { start: at.start.plus(matched.sps() as f64 / 2.0), ..at };
        let (other, other_scale) = self.fit_roughly(window, matched, later)?;
        Ok(other.signal * (scale / other_scale).powi(2) > SIDE_LOBE_RATIO * fit.signal)
    }

    /// Filters the first `slots` of the training.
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

/// Moves a candidate to where a fit puts it.
fn refine(matched: &MatchedFilter, candidate: Candidate, fit: &Fit) -> Candidate {
    // Near its peak the filter's response is a cosine, whose slope over its value is a tangent.
    let rate = matched.curvature.sqrt();
    let slots = ((f64::from(fit.timing_error) / rate).atan() / rate).clamp(-0.5, 0.5);
    Candidate {
        start: candidate.start.plus(slots * matched.sps() as f64),
        frequency: fit.frequency,
        ..candidate
    }
}
