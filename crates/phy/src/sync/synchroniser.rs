//! The synchroniser: it finds each frame, and gives its body's blocks.

mod interference;

use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use super::search::{Candidate, Preamble};
use super::spurs::{Scope, SpurCanceller};
use super::warnings::{Warning, Warnings};
use super::{
    Acquirer, CarrierSearch, Demodulator, Equalised, Equaliser, KnownSlots, Lock, MatchedFilter,
    PreambleDetector, Starved, WidebandAcquirer, Window,
};
use crate::frame::wideband::{self, SPAN};
use crate::frame::{KnownParts, Rejection, TRAINING_SLOTS, frame_slots};
use crate::modem::{Blocks, Modem};
use crate::samples::Samples;
use crate::samples::SharedMemory;
use crate::simd::Backend;

/// The values kept for a second look, in case the frame that they seem to belong to turns out bad.
const LOOKBACK: i64 = 1 << 20;
/// The slots that the search goes back over when a spur turns up, and that a fit in the search reaches back.
const REWIND_SLOTS: i64 = 160;
/// A candidate whose correlation reaches this, out of 64, is hardly ever noise. If its header fails, a spur is
/// looked for.
const CONVINCING: f32 = 28.0;
/// The header's SNR, 23 dB, under which a frame too long to read twice is examined for spurs at once.
const SUSPECT_SNR: f32 = 200.0;

/// The matched filter, and the selective one once a frame has failed.
struct Filters {
    plain: MatchedFilter,
    selective: Option<MatchedFilter>,
    is_selective: bool,
}

impl Filters {
    /// The filter for the present body.
    #[inline(always)]
    fn body(&self) -> &MatchedFilter {
        self.selective.as_ref().filter(|_| self.is_selective).unwrap_or(&self.plain)
    }
}

pub struct Synchroniser {
    filters: Filters,
    input: SpurCanceller,
    detector: PreambleDetector,
    /// The search does not go back before this sample.
    searched: i64,
    acquirer: Acquirer,
    demodulator: Demodulator,
    wideband: WidebandAcquirer,
    equaliser: Equaliser,
    /// Whether the present body is the equaliser's.
    is_wideband: bool,
    /// The end of the latest wideband frame's preamble, where the search went on.
    preamble_end: i64,
    /// The sample of the frame from which spurs have to be fitted, and where the fit looks.
    next_fit: Option<(i64, Scope)>,
    /// Whether it took up a stream without spurs, and has yet to find a frame. A body that is sampled between its
    /// slots looks like a tone, so its search fits none.
    is_joining: bool,
    /// Whether the input has ended, so that no fit should wait for the rest of a frame.
    ended: bool,
    pub warnings: Warnings,
}

impl Synchroniser {
    pub fn new(backend: Backend, matched: MatchedFilter, nr: usize) -> Self {
        let detector = PreambleDetector::new(backend, &matched, nr);
        let silence = detector.memory() + REWIND_SLOTS as usize * matched.sps();
        let window = Window::new(backend, nr, silence, matched.suits_integers());
        let wideband = WidebandAcquirer::new(backend, matched.waveform(), nr);
        Self {
            equaliser: Equaliser::new(backend, matched.waveform(), nr, &wideband),
            wideband,
            is_wideband: false,
            preamble_end: i64::MIN,
            input: SpurCanceller::new(backend, matched.sps(), window, silence),
            filters: Filters { plain: matched, selective: None, is_selective: false },
            detector,
            searched: 0,
            acquirer: Acquirer::new(backend, nr),
            demodulator: Demodulator::new(backend, nr),
            next_fit: None,
            is_joining: false,
            ended: false,
            warnings: Warnings::default(),
        }
    }

    pub fn sps(&self) -> usize {
        self.filters.plain.sps()
    }

    pub fn matched(&self) -> &MatchedFilter {
        &self.filters.plain
    }

    pub fn nr(&self) -> usize {
        self.input.window().nr()
    }

    fn samples(&self, slots: i64) -> i64 {
        slots * self.sps() as i64
    }

    pub fn set_search(&mut self, search: CarrierSearch) {
        self.detector.set_search(&self.filters.plain, search);
    }

    /// The custom parts that a header may name.
    pub fn known(&self) -> KnownParts {
        self.acquirer.known
    }

    pub fn set_known(&mut self, known: KnownParts) {
        (self.acquirer.known, self.wideband.known) = (known, known);
    }

    /// Whether a frame has the codebook that this receiver was given.
    pub fn knows_codebook(&mut self, lock: &Lock) -> bool {
        let (expected, sent) = (self.known().codebook, lock.header.modulation);
        let is_known = expected.reads(sent) || lock.header.modem != Modem::Dsm;
        if !is_known {
            let [theirs, ours] = match (sent.tag(), expected.tag()) {
                (0, _) => ["the paper's", "one of your own"],
                (_, 0) => ["one of the sender's own", "the paper's"],
                _ => ["one of the sender's own", "a different one"],
            };
            self.warnings.give(Warning::Codebook, || format!(
                "codebook mismatch: frames with Nt={} are sent with {theirs}, and this receiver has {ours}; \
                 give both ends the same modem.codebook",
                sent.nt()
            ));
        }
        is_known
    }

    /// Makes it count from this sample.
    pub fn age(&mut self, samples: i64) {
        self.input.age(samples);
        self.restart(samples);
    }

    /// Samples that lie in this mapping are then read in place, without a copy.
    pub fn set_mapping(&mut self, mapping: Option<Arc<dyn SharedMemory>>) {
        self.input.raw.mapping = mapping;
    }

    /// See [`Window::is_direct`].
    pub fn is_direct(&self) -> bool {
        self.input.window().is_direct()
    }

    pub fn extend(&mut self, values: Samples) {
        self.input.extend(values);
    }

    /// Lets go of the samples that are no longer needed.
    pub fn release(&mut self) {
        self.input.release(self.oldest());
    }

    /// The first sample that it may still read.
    fn oldest(&self) -> i64 {
        self.detector.position() - self.detector.memory() as i64 - self.samples(REWIND_SLOTS)
    }

    /// Forgets its stream, and takes up that of `model` from the sample `position`, with a guess at the state
    /// that `model` will have there. Its warnings are held back.
    pub fn begin_at(&mut self, position: i64, model: &Self) {
        self.detector.imitate(&self.filters.plain, &model.detector);
        self.restart(position);
        self.input.begin_at(position, (position - self.oldest()) as usize, &model.input);
        self.wideband.imitate(&model.wideband);
        self.set_known(model.known());
        (self.filters.is_selective, self.preamble_end) = (model.filters.is_selective, i64::MIN);
        (self.is_joining, self.warnings) = (!model.input.expects_tones(), model.warnings.held());
    }

    /// After a body: hashes all that decides what it does next, but for the samples, and gives the first of those.
    /// After one too long to keep, its state is more than that, and it gives none.
    pub fn hash(&self, state: &mut impl Hasher) -> Option<i64> {
        let oldest = self.oldest();
        self.detector.hash(state);
        self.input.hash(oldest, state);
        (self.filters.is_selective, self.preamble_end.max(oldest), self.wideband.latest.to_bits())
            .hash(state);
        self.holds_frame().then_some(oldest)
    }

    /// Appends enough silence for the search to pass the end, and for any header before it to be read.
    pub fn end(&mut self) {
        let silence = self.nr() * (self.detector.memory() + WidebandAcquirer::reach() * self.sps());
        self.input.extend(Samples::Shorts(&vec![[0; 2]; silence]));
        self.ended = true;
    }

    fn restart(&mut self, position: i64) {
        self.detector.restart(position);
        self.searched = position;
    }

    /// Whether the search has to follow along a body that is too long to keep.
    pub fn search_lags(&self) -> bool {
        (self.position() - self.detector.position()) * self.nr() as i64 > LOOKBACK
    }

    /// The sample at which the body's next block starts.
    #[inline(always)]
    fn position(&self) -> i64 {
        if self.is_wideband {
            self.equaliser.position()
        } else {
            self.demodulator.position(self.filters.body())
        }
    }

    /// Searches on, or tries a candidate. While a body is being read, `in_body` leaves the spurs' fit to it.
    pub fn seek(&mut self, in_body: bool) -> Result<Option<Lock>, Starved> {
        let Some(candidate) = self.detector.candidate(self.input.window())? else {
            if !(in_body || self.is_joining) {
                self.fit_in_search()?;
            }
            return self.detector.step(self.input.window(), &self.filters.plain).map(|()| None);
        };
        let outcome = match candidate.preamble {
            Preamble::Wideband => self.acquire_wideband(candidate, in_body)?,
            Preamble::Plain | Preamble::LeadIn => self.acquire(candidate, in_body)?,
        };
        self.detector.dismiss();
        if matches!(outcome, Err(Rejection::Unsupported)) {
            let text = "skipping a frame in an unknown air format; it is from a later padsm, \
                        or has a custom code or scheme that this receiver was not given";
            self.warnings.give(Warning::Format, || text.into());
        }
        Ok(outcome.ok().filter(|lock| !self.detector.is_neighbour(lock.frequency)))
    }

    fn acquire(&mut self, candidate: Candidate, in_body: bool) -> Result<Result<Lock, Rejection>, Starved> {
        self.acquirer.wait(self.input.window(), &self.filters.plain, candidate)?;
        let training =
            candidate.start.sample()..candidate.start.sample() + self.samples(TRAINING_SLOTS as i64 - 1);
        if !in_body && self.input.expects_tones() {
            self.input.fit(training.clone(), Scope::Known)?;
        }
        let outcome = self.acquirer.acquire(self.input.window(), &self.filters.plain, candidate)?;
        if !in_body && candidate.correlation > CONVINCING && matches!(outcome, Err(Rejection::Damaged)) {
            let known = self.input.tones();
            self.input.fit(training, Scope::Band(None))?;
            if self.input.tones() > known {
                return self.acquirer.acquire(self.input.window(), &self.filters.plain, candidate);
            }
        }
        Ok(outcome)
    }

    fn acquire_wideband(
        &mut self,
        candidate: Candidate,
        in_body: bool,
    ) -> Result<Result<Lock, Rejection>, Starved> {
        if !in_body && self.input.expects_tones() {
            let start = candidate.start.sample();
            self.input.fit(start..start + self.samples(wideband::body_start(1) as i64), Scope::Known)?;
        }
        // The training is looked for on both sides of a candidate, so one in a header can find that frame again.
        Ok(match self.wideband.acquire(self.input.window(), candidate)? {
            Ok(lock) if lock.start.sample() < self.preamble_end => Err(Rejection::Damaged),
            outcome => outcome,
        })
    }

    /// Gets ready for the body of the frame that [`Synchroniser::seek`] has just given.
    pub fn start(&mut self, lock: &Lock) {
        let was_selective = std::mem::take(&mut self.filters.is_selective);
        (self.is_wideband, self.is_joining) = (lock.header.format.is_wideband(), false);
        if self.is_wideband {
            self.equaliser.start(&mut self.wideband, &lock.header);
            self.preamble_end = lock.start.sample() + self.samples(wideband::PREAMBLE_SLOTS as i64);
            self.restart(self.preamble_end);
        } else {
            self.acquirer.keep_training();
            self.demodulator.start(self.filters.body(), lock);
            self.restart(self.position());
        }
        if self.detector.follow(&self.filters.plain, lock.frequency) {
            let text = "two PA-DSM signals are on the air, and frames of both may be taken; \
                        tune to the wanted one, and set modem.carrier_search = \"narrow\"";
            self.warnings.give(Warning::Carriers, || text.into());
        }
        let frame = self.extent(lock);
        let is_long = (frame.end - frame.start) * self.nr() as i64 > LOOKBACK;
        self.next_fit = match is_long && lock.signal < SUSPECT_SNR * lock.noise {
            true => Some((frame.start, Scope::Band(None))),
            false => (was_selective || self.input.expects_tones()).then_some((frame.start, Scope::Known)),
        };
    }

    /// The samples that a frame is sure to cover, whatever its sample clock.
    fn extent(&self, lock: &Lock) -> Range<i64> {
        // A wideband frame's first tap may be its latest.
        let slots = (frame_slots(&lock.header) - if self.is_wideband { SPAN } else { 0 }) as i64;
        lock.start.sample()..lock.start.sample() + self.samples(slots - slots / 400 - 2)
    }

    /// The next blocks of a plain body.
    #[inline]
    pub fn next(&mut self, lock: &mut Lock) -> Result<Blocks<'_>, Starved> {
        self.fit_in_body(lock)?;
        self.demodulator.next(self.input.window(), self.filters.body(), lock)
    }

    /// The next blocks of a wideband body.
    pub fn equalise(&mut self, lock: &mut Lock) -> Result<Equalised<'_>, Starved> {
        self.fit_in_body(lock)?;
        self.equaliser.next(self.input.window())
    }

    /// What it has measured of the present wideband frame.
    pub fn equaliser(&self) -> &Equaliser {
        &self.equaliser
    }

    /// Goes back to the first block of a wideband body that failed, if another pass may do better.
    pub fn repeat(&mut self) -> bool {
        self.is_wideband && self.holds_frame() && self.equaliser.repeat()
    }

    /// Whether the whole body has been given.
    pub fn is_done(&self) -> bool {
        if self.is_wideband { self.equaliser.is_done() } else { self.demodulator.is_done() }
    }

    /// Has the search skip the body, which was good.
    pub fn skip_body(&mut self) {
        self.restart(self.position() + self.samples(if self.is_wideband { SPAN as i64 / 2 } else { 0 }));
    }

    /// Whether the search has stayed at the frame's header, so that all its samples are still held.
    fn holds_frame(&self) -> bool {
        self.detector.position() == self.searched
    }

    /// The preamble and header of the frame, for a diagnosis.
    pub fn known_slots(&self) -> KnownSlots {
        self.acquirer.known_slots()
    }

    /// Gives the first `batches` of a whole body again, if its samples are still held. They keep the
    /// header's timing, because what spoilt the body would also mislead the timing recovery.
    pub fn replay(&mut self, lock: &Lock, batches: usize, mut each: impl FnMut(Blocks)) {
        let first = lock.start.sample();
        if !self.holds_frame() {
            return;
        }
        if self.input.tones() > 0 && self.fit_in_frame(lock, first, Scope::Known).is_err() {
            return;
        }
        self.demodulator.start(self.filters.body(), lock);
        self.demodulator.hold_timing();
        for _ in 0..batches {
            if self.demodulator.is_done() {
                return;
            }
            let Ok(blocks) = self.demodulator.next(self.input.window(), self.filters.body(), lock) else {
                return;
            };
            each(blocks);
        }
    }
}
