//! When the synchroniser fits spurs, and when it takes the selective filter against a neighbour.

use super::{Filters, REWIND_SLOTS, Synchroniser};
use crate::frame::{TRAINING_SLOTS, frame_slots};
use crate::simd::PLANE;
use crate::sync::search::STEP;
use crate::sync::spurs::Scope;
use crate::sync::{Lock, MatchedFilter, Starved};

/// The most slots of a frame that one fit of the spurs covers. The signal then leaves an error 30 dB under itself.
const FIT_SLOTS: i64 = 4096;
/// The SNR, 30 dB, under which the selective filter is tried, and the gain in SNR for which it is taken.
const SELECTIVE_BELOW: f32 = 1000.0;
const SELECTIVE_GAIN: f32 = 1.3;

impl Synchroniser {
    /// Keeps the spurs fitted to the samples of the search's next step. A new spur may have hidden a
    /// preamble, so the search then goes back.
    pub(super) fn fit_in_search(&mut self) -> Result<(), Starved> {
        let (position, known, suspect) =
            (self.detector.position(), self.input.tones(), self.detector.sees_tone());
        let earlier = position - self.samples(REWIND_SLOTS);
        let range = earlier.max(0)..position + self.samples(STEP as i64) - self.filters.plain.delay() as i64;
        if (known == 0 && !suspect) || self.input.is_fitted_to(&range) {
            return Ok(());
        }
        self.input.fit(range, if suspect { Scope::Band(None) } else { Scope::Known })?;
        if self.input.tones() > known && self.searched < position {
            self.detector.restart(earlier.max(self.searched));
            self.searched = position;
        }
        Ok(())
    }

    /// Fits the spurs to the frame from the sample `from`.
    pub(super) fn fit_in_frame(&mut self, lock: &Lock, from: i64, scope: Scope) -> Result<(), Starved> {
        let (frame, length) = (self.extent(lock), self.samples(FIT_SLOTS));
        let end = frame.end.min(from + length);
        let held = self.detector.position() - self.samples(TRAINING_SLOTS as i64 + 2);
        self.input.fit((end - length).max(frame.start).max(held)..end, scope)?;
        self.input.remember();
        let batch = self.samples((PLANE * lock.header.modulation.nt()) as i64);
        self.next_fit = (end < frame.end && self.input.tones() > 0).then_some((end - batch, Scope::Known));
        Ok(())
    }

    /// Measures the frame's training again, now that the spurs have been fitted, and goes to its first block.
    /// It takes the selective filter if that is clearly better.
    fn relock(&mut self, lock: &mut Lock) {
        let candidate = lock.preamble(&self.filters.plain);
        if self.is_wideband {
            match self.wideband.acquire(self.input.window(), candidate) {
                Ok(Ok(new)) if new.header == lock.header => {
                    *lock = new;
                    self.equaliser.start(&mut self.wideband, &lock.header);
                }
                _ => self.equaliser.restart(),
            }
            return;
        }
        let Filters { plain, selective, is_selective } = &mut self.filters;
        let mut improve = |lock: &mut Lock, filter: &MatchedFilter, least_snr: f32| {
            let Ok(Ok(new)) = self.acquirer.acquire(self.input.window(), filter, candidate) else {
                return false;
            };
            let is_better = new.header == lock.header && new.signal > least_snr * new.noise;
            if is_better {
                self.acquirer.keep_training();
                *lock = new;
            }
            is_better
        };
        improve(lock, plain, 0.0);
        let snr = lock.signal / lock.noise;
        // The longer filter reads past the header, into samples that only the shortest frames lack.
        *is_selective = snr < SELECTIVE_BELOW
            && frame_slots(&lock.header) > TRAINING_SLOTS + 20
            && improve(lock, selective.get_or_insert_with(|| plain.selective()), SELECTIVE_GAIN * snr);
        self.demodulator.start(self.filters.body(), lock);
    }

    /// Keeps the spurs fitted to the samples of the body's next blocks.
    #[inline(always)]
    pub(super) fn fit_in_body(&mut self, lock: &mut Lock) -> Result<(), Starved> {
        if let Some((from, scope)) = self.next_fit.filter(|(from, _)| *from <= self.position()) {
            match self.fit_in_frame(lock, from, scope) {
                Ok(()) if from == lock.start.sample() => self.relock(lock),
                Ok(()) => {}
                Err(Starved) if self.ended => self.next_fit = None,
                Err(Starved) => return Err(Starved),
            }
        }
        Ok(())
    }

    /// Looks for spurs and a neighbour in a frame that failed; `line` is as for [`Scope::Band`]. If there is
    /// a spur to take out, or a new neighbour, it goes back to the first block and gives the new lock.
    pub fn retry(&mut self, mut lock: Lock, line: Option<f64>) -> Option<Lock> {
        let was_selective = self.filters.is_selective;
        if !self.holds_frame() {
            return None;
        }
        self.fit_in_frame(&lock, lock.start.sample(), Scope::Band(line)).ok()?;
        self.relock(&mut lock);
        (self.input.tones() > 0 || (self.filters.is_selective && !was_selective)).then_some(lock)
    }
}
