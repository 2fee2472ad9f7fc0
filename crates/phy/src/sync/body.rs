//! Turns the samples of one acquired frame into its body's blocks, with spurs and an adjacent channel taken out.
//!
//! The output depends only on that frame's samples and acquisition, so any thread may do the work.

use std::ops::Range;

use super::spurs::{Scope, SpurCanceller, Spurs};
use super::wideband::NextPass;
use super::{
    Acquired, Acquirer, DecidedBatch, Demodulator, Equaliser, KnownClock, KnownSlots, Lock, MatchedFilter,
    Starved, WidebandAcquirer, Window,
};
use crate::frame::wideband::SPAN;
use crate::frame::{body_slots, frame_slots};
use crate::modem::Blocks;
use crate::simd::{Backend, PLANE};

/// The largest frame, in values (samples × antennas), that is buffered for a second pass. A longer frame is
/// decoded as it arrives, in one pass.
pub const LONGEST_KEPT: i64 = 1 << 20;
/// A frame that is too long for a second pass is searched for spurs up front if its header's linear SNR is
/// below this (23 dB).
const SUSPECT_SNR: f32 = 200.0;
/// The longest span of a frame, in slots, over which one set of spur estimates is fitted. Over this span the
/// signal perturbs the estimates by only -30 dB.
const FIT_SLOTS: i64 = 4096;
/// The adjacent-channel (selective) filter is tried if the linear SNR is below this (30 dB). The next
/// constant is the SNR gain that it must give to be used.
const SELECTIVE_BELOW: f32 = 1000.0;
const SELECTIVE_GAIN: f32 = 1.3;

/// The interference that was removed from a body. Later frames have it removed in their first pass.
#[derive(Clone, Copy, Default)]
pub struct Interference {
    pub spurs: Spurs,
    /// Whether an adjacent channel made the selective filter necessary.
    pub has_neighbour: bool,
}

/// The matched filter, and the longer *selective* filter that rejects an adjacent channel. The selective
/// filter is designed only when first needed.
struct Filters {
    plain: MatchedFilter,
    selective: Option<MatchedFilter>,
    is_selective: bool,
}

impl Filters {
    /// Returns the filter in use for the current body.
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
    /// Re-estimates timing, CFO and noise from the preamble and header once spurs have been cancelled.
    acquirer: Acquirer,
    demodulator: Demodulator,
    /// The wideband acquirer and equaliser, allocated when the first wideband frame arrives.
    wideband: Option<Box<Wideband>>,
    is_wideband: bool,
    /// The index of the frame's first readable sample, and whether the whole frame stays buffered for a
    /// second pass.
    first: i64,
    is_kept: bool,
    /// The next pending spur fit, if any: the sample at which it starts, and the frequencies that it
    /// searches.
    next_fit: Option<(i64, Scope)>,
}

/// Returns the range of samples that certainly belongs to the frame, allowing for a sample clock offset.
pub fn extent(lock: &Lock, sps: usize) -> Range<i64> {
    // Leave out a wideband frame's closing guard interval: its timing refers to the first tap, which may have
    // the longest delay.
    let slots = (frame_slots(&lock.header) - if lock.header.format.is_wideband() { SPAN } else { 0 }) as i64;
    lock.start.sample()..lock.start.sample() + sps as i64 * (slots - slots / 400 - 2)
}

/// Whether the frame is short enough to be buffered whole for a second pass.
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

    /// Prepares to demodulate the body of `acquired`, and takes its training data by swapping buffers.
    pub fn start(&mut self, acquired: &mut Acquired, has_neighbour: bool, clock: Option<KnownClock>) {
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
            clock.iter().for_each(|known| equaliser.assume_clock(known));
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

    /// Returns the index of the oldest input sample that is still needed.
    pub fn oldest(&self) -> i64 {
        if self.is_kept {
            self.first
        } else {
            self.first.max(self.position() - LONGEST_KEPT / self.canceller.nr() as i64)
        }
    }

    /// Whether all the body's blocks have been returned.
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
    pub fn equalise(&mut self, input: &Window, lock: &mut Lock) -> Result<DecidedBatch<'_>, Starved> {
        self.keep_spurs_fitted(input, lock)?;
        self.wideband.as_mut().ok_or(Starved)?.equaliser.next(self.canceller.window(input))
    }

    /// Restarts the equaliser at the first block of a failed wideband body, if another pass may succeed.
    /// Returns the `Lock` for that pass.
    pub fn repeat(&mut self, input: &Window, mut lock: Lock) -> Option<Lock> {
        let wideband = self.wideband.as_mut().filter(|_| self.is_wideband && self.is_kept)?;
        match wideband.equaliser.repeat() {
            NextPass::None => return None,
            NextPass::Ready => {}
            NextPass::AfterAcquisition => self.relock(input, &mut lock),
        }
        Some(lock)
    }

    /// The preamble and header of a plain frame, for a diagnosis.
    pub fn known_slots(&self) -> KnownSlots {
        self.acquirer.known_slots()
    }

    pub fn interference(&self) -> Interference {
        Interference { spurs: self.canceller.remembered, has_neighbour: self.filters.is_selective }
    }

    /// Demodulates the first `batches` batches of a finished plain body again, if its samples are still
    /// buffered, and passes each to `each`. Timing recovery is off, because the impairment that corrupted the
    /// body would also mislead it.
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

    /// Searches a failed frame for spurs and an adjacent channel; `line` is a suspected spur frequency, as in
    /// [`Scope::Band`]. If it finds either, it rewinds to the first block and returns the new `Lock` for a
    /// second pass.
    pub fn retry(&mut self, input: &Window, mut lock: Lock, line: Option<f64>) -> Option<Lock> {
        let was_selective = self.filters.is_selective;
        if !self.is_kept {
            return None;
        }
        self.fit_spurs(input, &lock, lock.start.sample(), Scope::Band(line)).ok()?;
        // A wideband frame is retried only if a spur was found. Otherwise the equaliser's input would be
        // unchanged.
        if self.is_wideband && self.canceller.tones() == 0 {
            return None;
        }
        self.relock(input, &mut lock);
        (self.canceller.tones() > 0 || (self.filters.is_selective && !was_selective)).then_some(lock)
    }

    /// Advances the spur canceller over the body's next blocks, and refits the spurs when a new fit is due.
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

    /// Estimates the spurs over up to [`FIT_SLOTS`] slots of the frame, starting at sample `from`.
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

    /// Re-acquires the frame from its preamble and header with the spurs cancelled, and rewinds to its first
    /// block. Switches to the selective filter if that gives a clearly higher SNR.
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
                _ => equaliser.restart_as_own(),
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
        // Skip this for the shortest frames: acquisition reads past the header, and those samples may not
        // have arrived.
        if body_slots(&lock.header).len() > 24 {
            improve(lock, plain, 0.0);
            let snr = lock.signal / lock.noise;
            *is_selective = snr < SELECTIVE_BELOW
                && improve(lock, selective.get_or_insert_with(|| plain.selective()), SELECTIVE_GAIN * snr);
        }
        self.demodulator.start(self.filters.body(), lock);
    }
}
