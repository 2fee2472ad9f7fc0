//! Turns the samples of one acquired frame into its body's blocks, with spurs and an adjacent channel taken out.
//!
//! What it gives depends on that frame's samples and acquisition alone, so any thread may do the work.

use std::ops::Range;

use super::spurs::{Scope, SpurCanceller, Spurs};
use super::{
    Acquired, Acquirer, Demodulator, Equalised, Equaliser, KnownSlots, Lock, MatchedFilter, Starved,
    WidebandAcquirer, Window,
};
use crate::frame::wideband::SPAN;
use crate::frame::{body_slots, frame_slots};
use crate::modem::Blocks;
use crate::simd::{Backend, PLANE};

/// The most values of a frame that are kept for a second pass. A longer frame is decoded as it arrives.
pub const LONGEST_KEPT: i64 = 1 << 20;
/// The header's SNR, 23 dB, under which a frame that is too long to keep is examined for spurs at once.
const SUSPECT_SNR: f32 = 200.0;
/// The most slots of a frame that one fit of the spurs covers. The signal then leaves an error 30 dB under itself.
const FIT_SLOTS: i64 = 4096;
/// The SNR, 30 dB, under which the selective filter is tried, and the gain in SNR for which it is taken.
const SELECTIVE_BELOW: f32 = 1000.0;
const SELECTIVE_GAIN: f32 = 1.3;

/// The interference that a body was decoded against. Later frames are cleaned of it from their first pass.
#[derive(Clone, Copy, Default)]
pub struct Interference {
    pub spurs: Spurs,
    /// Whether the selective filter was needed.
    pub has_neighbour: bool,
}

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

struct Wideband {
    acquirer: WidebandAcquirer,
    equaliser: Equaliser,
}

pub struct BodySynchroniser {
    backend: Backend,
    filters: Filters,
    canceller: SpurCanceller,
    /// Measures the training again after the spurs have been fitted.
    acquirer: Acquirer,
    demodulator: Demodulator,
    /// Made for the first wideband frame.
    wideband: Option<Box<Wideband>>,
    is_wideband: bool,
    /// The frame's first readable sample, and whether all its samples stay readable.
    first: i64,
    is_kept: bool,
    /// The sample of the frame from which spurs have to be fitted, and where the fit looks.
    next_fit: Option<(i64, Scope)>,
}

/// The samples that a frame is sure to cover, whatever its sample clock.
pub fn extent(lock: &Lock, sps: usize) -> Range<i64> {
    // A wideband frame's first tap may be its latest.
    let slots = (frame_slots(&lock.header) - if lock.header.format.is_wideband() { SPAN } else { 0 }) as i64;
    lock.start.sample()..lock.start.sample() + sps as i64 * (slots - slots / 400 - 2)
}

/// Whether a frame is short enough to be held whole.
pub fn is_kept(lock: &Lock, sps: usize, nr: usize) -> bool {
    let frame = extent(lock, sps);
    (frame.end - frame.start) * nr as i64 <= LONGEST_KEPT
}

impl BodySynchroniser {
    pub fn new(backend: Backend, matched: MatchedFilter, nr: usize) -> Self {
        Self {
            backend,
            canceller: SpurCanceller::new(backend, matched.sps(), nr),
            filters: Filters { plain: matched, selective: None, is_selective: false },
            acquirer: Acquirer::new(backend, nr),
            demodulator: Demodulator::new(backend, nr),
            wideband: None,
            is_wideband: false,
            first: 0,
            is_kept: true,
            next_fit: None,
        }
    }

    pub fn matched(&self) -> &MatchedFilter {
        &self.filters.plain
    }

    fn samples(&self, slots: i64) -> i64 {
        slots * self.matched().sps() as i64
    }

    /// Gets ready for a frame, and takes over its training.
    pub fn start(&mut self, acquired: &mut Acquired, has_neighbour: bool) {
        let (lock, nr, sps) = (&acquired.lock, self.canceller.nr(), self.matched().sps());
        (self.is_wideband, self.filters.is_selective) = (lock.header.format.is_wideband(), false);
        (self.first, self.is_kept) = (acquired.samples.start, is_kept(lock, sps, nr));
        self.canceller.reset(self.first, acquired.spurs);
        if self.is_wideband {
            let Wideband { acquirer, equaliser } = &mut **self.wideband.get_or_insert_with(|| {
                let waveform = self.filters.plain.waveform();
                let acquirer = WidebandAcquirer::new(self.backend, waveform, nr);
                Box::new(Wideband {
                    equaliser: Equaliser::new(self.backend, waveform, nr, &acquirer),
                    acquirer,
                })
            });
            acquirer.known = acquired.known;
            acquirer.latest = lock.frequency;
            acquirer.swap_trained(&mut acquired.trained);
            equaliser.start(acquirer, &lock.header);
        } else {
            self.acquirer.known = acquired.known;
            self.acquirer.swap_training(&mut acquired.training);
            self.acquirer.keep_training();
            self.demodulator.start(self.filters.body(), lock);
        }
        self.next_fit = match !self.is_kept && lock.signal < SUSPECT_SNR * lock.noise {
            true => Some((lock.start.sample(), Scope::Band(None))),
            false => (has_neighbour || self.canceller.expects_tones())
                .then_some((lock.start.sample(), Scope::Known)),
        };
    }

    /// The equaliser, if the present frame is a wideband one.
    pub fn equaliser(&self) -> Option<&Equaliser> {
        self.wideband.as_ref().filter(|_| self.is_wideband).map(|wideband| &wideband.equaliser)
    }

    /// The sample at which the body's next block starts.
    #[inline(always)]
    pub fn position(&self) -> i64 {
        self.equaliser().map_or_else(|| self.demodulator.position(self.filters.body()), Equaliser::position)
    }

    /// The first sample that it may still read.
    pub fn oldest(&self) -> i64 {
        if self.is_kept {
            self.first
        } else {
            self.first.max(self.position() - LONGEST_KEPT / self.canceller.nr() as i64)
        }
    }

    /// Whether the whole body has been given.
    pub fn is_done(&self) -> bool {
        self.equaliser().map_or_else(|| self.demodulator.is_done(), Equaliser::is_done)
    }

    /// The next blocks of a plain body.
    #[inline]
    pub fn next(&mut self, input: &Window, lock: &mut Lock) -> Result<Blocks<'_>, Starved> {
        self.keep_spurs_fitted(input, lock)?;
        self.demodulator.next(self.canceller.window(input), self.filters.body(), lock)
    }

    /// The next blocks of a wideband body.
    pub fn equalise(&mut self, input: &Window, lock: &mut Lock) -> Result<Equalised<'_>, Starved> {
        self.keep_spurs_fitted(input, lock)?;
        self.wideband.as_mut().ok_or(Starved)?.equaliser.next(self.canceller.window(input))
    }

    /// Goes back to the first block of a wideband body that failed, if another pass may do better.
    pub fn repeat(&mut self) -> bool {
        self.is_wideband
            && self.is_kept
            && self.wideband.as_mut().is_some_and(|wideband| wideband.equaliser.repeat())
    }

    /// The preamble and header of a plain frame, for a diagnosis.
    pub fn known_slots(&self) -> KnownSlots {
        self.acquirer.known_slots()
    }

    pub fn interference(&self) -> Interference {
        Interference { spurs: self.canceller.remembered, has_neighbour: self.filters.is_selective }
    }

    /// Gives the first `batches` of a whole plain body again, if its samples are still held. They keep the
    /// header's timing, because whatever spoilt the body would also mislead the timing recovery.
    pub fn replay(&mut self, input: &Window, lock: &Lock, batches: usize, mut each: impl FnMut(Blocks)) {
        if !self.is_kept
            || self.canceller.tones() > 0
                && self.fit_spurs(input, lock, lock.start.sample(), Scope::Known).is_err()
        {
            return;
        }
        self.demodulator.start(self.filters.body(), lock);
        self.demodulator.hold_timing();
        for _ in 0..batches {
            if self.demodulator.is_done() {
                return;
            }
            let Ok(blocks) = self.demodulator.next(self.canceller.window(input), self.filters.body(), lock)
            else {
                return;
            };
            each(blocks);
        }
    }

    /// Looks for spurs and an adjacent channel in a frame that failed; `line` is as for [`Scope::Band`]. If there is
    /// a spur to take out, or a new neighbour, it goes back to the first block and gives the new lock.
    pub fn retry(&mut self, input: &Window, mut lock: Lock, line: Option<f64>) -> Option<Lock> {
        let was_selective = self.filters.is_selective;
        if !self.is_kept {
            return None;
        }
        self.fit_spurs(input, &lock, lock.start.sample(), Scope::Band(line)).ok()?;
        // Without a spur, nothing would change for the equaliser.
        if self.is_wideband && self.canceller.tones() == 0 {
            return None;
        }
        self.relock(input, &mut lock);
        (self.canceller.tones() > 0 || (self.filters.is_selective && !was_selective)).then_some(lock)
    }

    /// Keeps the spurs fitted to the samples of the body's next blocks.
    #[inline(always)]
    fn keep_spurs_fitted(&mut self, input: &Window, lock: &mut Lock) -> Result<(), Starved> {
        if self.canceller.tones() > 0 {
            self.canceller.release(self.oldest());
            self.canceller.catch_up(input);
        }
        if let Some((from, scope)) = self.next_fit.filter(|(from, _)| *from <= self.position()) {
            match self.fit_spurs(input, lock, from, scope) {
                Ok(()) if from == lock.start.sample() => self.relock(input, lock),
                Ok(()) => {}
                Err(Starved) if input.is_closed() => self.next_fit = None,
                Err(Starved) => return Err(Starved),
            }
        }
        Ok(())
    }

    /// Fits the spurs to the frame from the sample `from`.
    fn fit_spurs(&mut self, input: &Window, lock: &Lock, from: i64, scope: Scope) -> Result<(), Starved> {
        let (frame, length) = (extent(lock, self.matched().sps()), self.samples(FIT_SLOTS));
        let (end, oldest) = (frame.end.min(from + length), self.oldest());
        self.canceller.release(oldest);
        self.canceller.fit(input, (end - length).max(frame.start).max(oldest)..end, scope)?;
        self.canceller.remember();
        let batch = self.samples((PLANE * lock.header.modulation.nt()) as i64);
        self.next_fit =
            (end < frame.end && self.canceller.tones() > 0).then_some((end - batch, Scope::Known));
        Ok(())
    }

    /// Measures the frame's training again, now that the spurs have been fitted, and goes to its first block.
    /// It takes the selective filter if that is clearly better.
    fn relock(&mut self, input: &Window, lock: &mut Lock) {
        let (window, candidate) = (self.canceller.window(input), lock.preamble(&self.filters.plain));
        if let Some(Wideband { acquirer, equaliser }) =
            self.wideband.as_deref_mut().filter(|_| self.is_wideband)
        {
            match acquirer.acquire(window, candidate) {
                Ok(Ok(new)) if new.header == lock.header => {
                    *lock = new;
                    equaliser.start(acquirer, &lock.header);
                }
                _ => equaliser.restart(),
            }
            return;
        }
        let Filters { plain, selective, is_selective } = &mut self.filters;
        let mut improve = |lock: &mut Lock, filter: &MatchedFilter, least_snr: f32| {
            let Ok(Ok(new)) = self.acquirer.acquire(window, filter, candidate) else { return false };
            let is_better = new.header == lock.header && new.signal > least_snr * new.noise;
            if is_better {
                self.acquirer.keep_training();
                *lock = new;
            }
            is_better
        };
        // Acquisition reads past the header. In the shortest frames, those samples may not have arrived yet.
        if body_slots(&lock.header).len() > 24 {
            improve(lock, plain, 0.0);
            let snr = lock.signal / lock.noise;
            *is_selective = snr < SELECTIVE_BELOW
                && improve(lock, selective.get_or_insert_with(|| plain.selective()), SELECTIVE_GAIN * snr);
        }
        self.demodulator.start(self.filters.body(), lock);
    }
}
