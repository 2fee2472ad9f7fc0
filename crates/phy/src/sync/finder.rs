//! Finds frames and reads their headers. It never reads a body, so other threads can.

use std::ops::Range;

use super::search::{Candidate, Preamble, STEP};
use super::spurs::{Scope, SpurCanceller, Spurs};
use super::training::Training;
use super::wideband::Trained;
use super::{
    Acquirer, CarrierSearch, Lock, MatchedFilter, PreambleDetector, Starved, WidebandAcquirer, Window,
};
use crate::frame::wideband::{self, SPAN};
use crate::frame::{KnownParts, Rejection, TRAINING_SLOTS, body_slots, frame_slots};
use crate::modem::Modem;
use crate::simd::Backend;

/// When a new spur is found, the preamble search rewinds by this many slots. A spur fit during the search
/// also reaches this far back.
const REWIND_SLOTS: i64 = 160;
/// A preamble correlation (out of 64) at or above this is almost never noise. If such a candidate's header
/// fails, the receiver searches for a spur.
const CONVINCING: f32 = 28.0;

/// All that acquisition has measured of one frame, for the thread that decodes its body.
pub struct Acquired {
    pub lock: Lock,
    /// Whether the frame's codebook matches the receiver's.
    pub knows_codebook: bool,
    /// The range of stream samples that the decoder may read for this frame.
    pub samples: Range<i64>,
    pub(super) known: KnownParts,
    pub(super) spurs: Spurs,
    pub(super) training: Box<Training>,
    pub(super) trained: Trained,
}

/// Records which warnings have been logged, so that each is logged only once.
#[derive(Default)]
struct Warned {
    format: bool,
    carriers: bool,
    codebook: bool,
}

pub struct FrameFinder {
    backend: Backend,
    matched: MatchedFilter,
    canceller: SpurCanceller,
    detector: PreambleDetector,
    /// The earliest sample to which the search may rewind when it finds a spur.
    searched: i64,
    acquirer: Acquirer,
    wideband: WidebandAcquirer,
    /// The end of the latest wideband frame's preamble.
    preamble_end: i64,
    /// Where a frame would start that directly follows the latest wideband frame. It is tried before the search goes on.
    expected: Option<Candidate>,
    warned: Warned,
}

impl FrameFinder {
    pub fn new(backend: Backend, matched: MatchedFilter, nr: usize) -> Self {
        let mut finder = Self {
            backend,
            canceller: SpurCanceller::new(backend, matched.sps(), nr),
            detector: PreambleDetector::new(backend, &matched, nr),
            searched: 0,
            acquirer: Acquirer::new(backend, nr),
            wideband: WidebandAcquirer::new(backend, matched.waveform(), nr).with_reuse(),
            preamble_end: i64::MIN,
            expected: None,
            warned: Warned::default(),
            matched,
        };
        finder.canceller.reset(finder.oldest(), Spurs::default());
        finder
    }

    pub fn matched(&self) -> &MatchedFilter {
        &self.matched
    }

    fn samples(&self, slots: i64) -> i64 {
        slots * self.matched.sps() as i64
    }

    pub fn set_search(&mut self, search: CarrierSearch) {
        self.detector.set_search(&self.matched, search);
    }

    /// Returns the custom codebook, code and scheme that this receiver was configured with.
    pub fn known(&self) -> KnownParts {
        self.acquirer.known
    }

    pub fn set_known(&mut self, known: KnownParts) {
        (self.acquirer.known, self.wideband.known) = (known, known);
    }

    /// Passes in the spur frequencies found in a whole body. Such spurs may be too weak to detect in a
    /// preamble alone.
    pub fn expect_spurs(&mut self, spurs: Spurs) {
        self.canceller.remembered = spurs;
    }

    /// The first sample that has not been searched.
    pub fn position(&self) -> i64 {
        self.detector.position()
    }

    /// Returns how many samples before [`position`](Self::position) the finder may still read.
    pub fn memory(&self) -> i64 {
        self.detector.memory() as i64 + self.samples(REWIND_SLOTS)
    }

    /// Returns the index of the oldest input sample that the finder still needs.
    pub fn oldest(&self) -> i64 {
        self.position() - self.memory()
    }

    /// Returns the number of zero samples to append at the end of the input, so that the search reaches the
    /// end and can decode any last header.
    pub fn closing_silence(&self) -> usize {
        self.detector.memory() + WidebandAcquirer::reach() * self.matched.sps()
    }

    /// Moves the preamble search to sample `position`, forwards or backwards.
    pub fn resume_at(&mut self, position: i64) {
        self.detector.restart(position);
        self.searched = position;
        self.canceller.move_to(self.oldest());
    }

    /// Returns two sample positions at which the search can resume after this header: the start of the body,
    /// to search inside it, and the end of the frame, to skip it.
    pub fn resumptions(&self, lock: &Lock) -> [i64; 2] {
        let (header, slots) = (&lock.header, frame_slots(&lock.header));
        // Resume slightly before the frame's nominal end, to allow for a sample clock offset.
        let end = slots - slots / 400 - if header.format.is_wideband() { SPAN / 2 } else { 2 };
        let first =
            if header.format.is_wideband() { wideband::PREAMBLE_SLOTS } else { body_slots(header).start };
        [first, end.max(first)].map(|slots| lock.start.sample() + self.samples(slots as i64))
    }

    /// Advances the preamble search by one step, or tries to acquire the next candidate. Returns the `Lock`
    /// if a header decoded. No spurs are fitted while `is_in_body`.
    pub fn seek(&mut self, input: &Window, is_in_body: bool) -> Result<Option<Lock>, Starved> {
        self.canceller.release(self.oldest());
        self.canceller.catch_up(input);
        // The search has to pass through a body that failed, or that is too long to skip.
        let is_near = |expected: &Candidate| {
            (expected.start.sample() - self.position()).abs() <= self.samples(STEP as i64)
        };
        if let Some(expected) = self.expected.filter(|expected| !is_in_body && is_near(expected))
            && !self.canceller.expects_tones()
        {
            let outcome = self.wideband.acquire_expected(input, expected)?;
            self.expected = None;
            return Ok(outcome.ok().filter(|lock| lock.start.sample() >= self.preamble_end));
        }
        self.expected = None;
        let Some(candidate) = self.detector.candidate(self.canceller.window(input))? else {
            if !is_in_body {
                self.fit_spurs_to_step(input)?;
            }
            return self.detector.step(self.canceller.window(input), &self.matched).map(|()| None);
        };
        let outcome = match candidate.preamble {
            Preamble::Wideband => self.acquire_wideband(input, candidate, is_in_body)?,
            Preamble::Plain | Preamble::LeadIn => self.acquire(input, candidate, is_in_body)?,
        };
        self.detector.dismiss();
        if matches!(outcome, Err(Rejection::Unsupported)) && !std::mem::replace(&mut self.warned.format, true)
        {
            log::warn!(
                "skipping a frame in an unknown air format; it is from a later padsm (upgrade this one), \
                 or has a custom code or scheme that this receiver was not given"
            );
        }
        Ok(outcome.ok().filter(|lock| !self.detector.is_neighbour(lock.frequency)))
    }

    /// Refits the spurs to the samples that the preamble search will cover next. If it finds a new spur, it
    /// rewinds the search, because that spur may have hidden a preamble.
    fn fit_spurs_to_step(&mut self, input: &Window) -> Result<(), Starved> {
        let (position, known, suspect) = (self.position(), self.canceller.tones(), self.detector.sees_tone());
        let earlier = position - self.samples(REWIND_SLOTS);
        let range = earlier.max(0)..position + self.samples(STEP as i64) - self.matched.delay() as i64;
        if (known == 0 && !suspect) || self.canceller.is_fitted_to(&range) {
            return Ok(());
        }
        self.canceller.fit(input, range, if suspect { Scope::Band(None) } else { Scope::Known })?;
        if self.canceller.tones() > known && self.searched < position {
            self.detector.restart(earlier.max(self.searched));
            self.searched = position;
        }
        Ok(())
    }

    fn acquire(
        &mut self,
        input: &Window,
        candidate: Candidate,
        is_in_body: bool,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        self.acquirer.wait(input, &self.matched, candidate)?;
        let training =
            candidate.start.sample()..candidate.start.sample() + self.samples(TRAINING_SLOTS as i64 - 1);
        if !is_in_body && self.canceller.expects_tones() {
            self.canceller.fit(input, training.clone(), Scope::Known)?;
        }
        let outcome = self.acquirer.acquire(self.canceller.window(input), &self.matched, candidate)?;
        let is_convincing = candidate.preamble == Preamble::Plain && candidate.correlation > CONVINCING;
        if !is_in_body && is_convincing && matches!(outcome, Err(Rejection::Damaged)) {
            let known = self.canceller.tones();
            self.canceller.fit(input, training, Scope::Band(None))?;
            if self.canceller.tones() > known {
                return self.acquirer.acquire(self.canceller.window(input), &self.matched, candidate);
            }
        }
        Ok(outcome)
    }

    fn acquire_wideband(
        &mut self,
        input: &Window,
        candidate: Candidate,
        is_in_body: bool,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        if !is_in_body && self.canceller.expects_tones() {
            let start = candidate.start.sample();
            self.canceller.fit(
                input,
                start..start + self.samples(wideband::body_start(1) as i64),
                Scope::Known,
            )?;
        }
        // Reject duplicates: wideband acquisition searches on both sides of a candidate, so a false candidate
        // in a header can find the same frame again.
        Ok(match self.wideband.acquire(self.canceller.window(input), candidate)? {
            Ok(lock) if lock.start.sample() < self.preamble_end => Err(Rejection::Damaged),
            outcome => outcome,
        })
    }

    /// Packages the frame that [`seek`](Self::seek) has just returned for a body decoder. It reuses the
    /// buffers of `spare`.
    pub fn accept(&mut self, lock: Lock, spare: Option<Acquired>) -> Acquired {
        let mut acquired = spare.unwrap_or_else(|| {
            let (training, trained) =
                (Box::new(Training::new(self.backend, self.canceller.nr())), self.wideband.blank());
            let (knows_codebook, samples, known, spurs) = Default::default();
            Acquired { lock, knows_codebook, samples, known, spurs, training, trained }
        });
        self.expected = lock.header.format.is_wideband().then(|| self.wideband.successor(&lock));
        let (start, slots) = (lock.start.sample(), frame_slots(&lock.header) as i64);
        // Number of slots before and after the frame that the filters, or the equaliser's segments, may read.
        let [before, after] = if lock.header.format.is_wideband() {
            self.wideband.swap_trained(&mut acquired.trained);
            self.preamble_end = start + self.samples(wideband::PREAMBLE_SLOTS as i64);
            [WidebandAcquirer::LOOKS_BACK, WidebandAcquirer::LOOKS_AHEAD]
        } else {
            self.acquirer.swap_training(&mut acquired.training);
            [16, 64]
        };
        acquired.samples = (start - self.samples(before)).max(self.oldest())
            ..start + self.samples(slots + slots / 300 + after);
        (acquired.lock, acquired.knows_codebook) = (lock, self.knows_codebook(&lock));
        (acquired.known, acquired.spurs) = (self.known(), self.canceller.guesses());
        if self.detector.follow(&self.matched, lock.frequency)
            && !std::mem::replace(&mut self.warned.carriers, true)
        {
            log::warn!(
                "two PA-DSM signals are on the air, and frames of both may be received; tune to the wanted \
                 one, and set modem.carrier_search = \"narrow\""
            );
        }
        acquired
    }

    fn knows_codebook(&mut self, lock: &Lock) -> bool {
        let (expected, sent) = (self.known().codebook, lock.header.modulation);
        let is_known = expected.reads(sent) || lock.header.modem != Modem::Dsm;
        if !is_known && !std::mem::replace(&mut self.warned.codebook, true) {
            let [theirs, ours] = match (sent.tag(), expected.tag()) {
                (0, _) => ["the paper's", "a custom codebook"],
                (_, 0) => ["a custom codebook", "the paper's"],
                _ => ["a custom codebook", "a different one"],
            };
            log::warn!(
                "codebook mismatch: frames with Nt={} are sent with {theirs}, and this receiver has {ours}; \
                 give both ends the same modem.codebook",
                sent.nt()
            );
        }
        is_known
    }
}
