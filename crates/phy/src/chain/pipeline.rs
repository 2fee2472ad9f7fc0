//! The order of a receiver's work: the search, then each body on this thread or on a worker, then the reports.
//!
//! After a header, the search skips the body without waiting for its CRC. If samples were dropped, the next frame may
//! start inside that body. So unless the next header follows on from this one, the pipeline waits for the CRC, and the
//! search goes back through a body that failed.
//!
//! The frames are the same for any number of threads, because every choice depends on the samples alone. A body's
//! findings (spurs, spectral inversion and clock offset) are applied a fixed number of frames later, or after such a
//! wait.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Frame;
use super::decoder::{BodyDecoder, Lesson, Options};
use super::workers::{FinishedJob, Job, MOST_JOBS, Workers};
use crate::frame::{Header, SEQUENCE_PERIOD, frame_slots};
use crate::samples::SharedMemory;
use crate::simd::Backend;
use crate::sync::{
    self, Acquired, FrameFinder, KnownClock, LONGEST_KEPT, Lock, MatchedFilter, Starved, Window,
};
use crate::waveform::Resampler;

/// The search looks this many slots past a skipped body for the next header, and then waits for that body's CRC.
const LOOKAHEAD_SLOTS: i64 = 512;
/// One wideband frame in this many measures the clock offset anew. The others start from the latest measurement.
const CLOCK_PERIOD: u64 = 16;

pub type Report<'a> = &'a mut dyn FnMut(&Frame);

/// Where the next body is decoded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// On this thread, as its samples arrive.
    Here,
    /// On a worker, once all its samples have arrived.
    Worker,
    /// On a worker if all its samples have arrived. On this thread if the frame itself has arrived, but not the
    /// margin of samples after it that a worker needs.
    WorkerOrHere,
}

/// A body that the search has skipped.
struct SkippedBody {
    header: Header,
    /// The sample at which the search resumes if this body fails its CRC, and the sample at which the frame
    /// ends.
    inside: i64,
    end: i64,
}

impl SkippedBody {
    /// Whether no frame can have been missed between this one and `next`.
    fn is_followed_by(&self, next: &Lock, sps: usize) -> bool {
        let (header, other) = (&self.header, &next.header);
        (next.start.sample() - self.end).abs() <= 2 * sps as i64
            || (other.sequence, other.kind, other.address)
                == ((header.sequence + 1) % SEQUENCE_PERIOD, header.kind, header.address)
    }
}

/// Hands frames to the caller in their order.
#[derive(Default)]
struct Reporter {
    /// The latest finding on whether the spectrum is inverted.
    inverted: bool,
    was_good: bool,
    /// The findings of reported frames that have not been applied yet.
    lessons: VecDeque<Lesson>,
}

impl Reporter {
    fn report(&mut self, frame: &Frame, lesson: Lesson, resampler: Option<&Resampler>, report: Report) {
        (self.inverted, self.was_good) = (lesson.inverted.unwrap_or(self.inverted), frame.payload.is_some());
        self.lessons.push_back(lesson);
        let start = resampler.map_or(frame.start, |resampler| {
            resampler.input_sample(lesson.start.origin, lesson.start.offset)
        });
        report(&Frame { start, inverted: self.inverted, ..*frame });
    }
}

pub struct Pipeline {
    backend: Backend,
    pub input: Window,
    pub finder: FrameFinder,
    pub options: Options,
    /// The number of threads, the caller's included.
    pub threads: usize,
    /// Converts input whose sample rate differs from the waveform's.
    pub resampler: Option<Resampler>,
    decoder: Box<BodyDecoder>,
    workers: Option<Workers>,
    /// The frame that was acquired last, while its body has not been started.
    waiting: Option<Acquired>,
    skipped: Option<SkippedBody>,
    reporter: Reporter,
    /// The latest measurement of the sample clock's offset, and the number of frames accepted so far.
    clock: Option<KnownClock>,
    accepted: u64,
    spare_frames: Vec<Acquired>,
    spare_windows: Vec<Window>,
}

impl Pipeline {
    pub fn new(backend: Backend, matched: MatchedFilter, nr: usize) -> Self {
        let finder = FrameFinder::new(backend, matched.clone(), nr);
        Self {
            backend,
            input: Window::new(backend, nr, finder.memory() as usize, matched.suits_integers()),
            finder,
            options: Options::default(),
            threads: 1,
            resampler: None,
            decoder: BodyDecoder::new(backend, matched, nr).into(),
            workers: None,
            waiting: None,
            skipped: None,
            reporter: Reporter { lessons: VecDeque::with_capacity(MOST_JOBS + 1), ..Reporter::default() },
            clock: None,
            accepted: 0,
            spare_frames: Vec::new(),
            spare_windows: Vec::new(),
        }
    }

    pub fn sps(&self) -> usize {
        self.finder.matched().sps()
    }

    pub fn memory(&self) -> Option<&Arc<dyn SharedMemory>> {
        self.input.mapping.as_ref()
    }

    /// The samples that have arrived since the start of the oldest frame that a worker has not handed back.
    pub fn backlog(&self) -> i64 {
        self.workers.as_ref().and_then(Workers::oldest).map_or(0, |oldest| self.input.end() - oldest)
    }

    /// Does all the work that the input allows, and lets go of the samples that are no longer needed.
    pub fn advance(&mut self, placement: Placement, report: Report) {
        while self.step(placement, report).is_ok() {}
        while let Some(done) = self.workers.as_mut().and_then(Workers::poll) {
            self.hand_back(done, report);
        }
        let search = self
            .skipped
            .as_ref()
            .map_or(self.finder.position(), |skipped| skipped.inside.min(self.finder.position()));
        let waiting = self.waiting.as_ref().map_or(i64::MAX, |acquired| acquired.samples.start);
        self.input.release((search - self.finder.memory()).min(waiting).min(self.decoder.oldest()));
    }

    /// Reports every frame that has been given to a worker.
    pub fn drain(&mut self, report: Report) {
        while self.wait_for_worker(report) {}
    }

    /// Ends the stream, and reports the frames that were waiting for samples after them.
    pub fn finish(&mut self, report: Report) {
        self.input.close(self.finder.closing_silence());
        loop {
            self.advance(Placement::Here, report);
            if self.decoder.is_busy() {
                self.abandon(report);
            } else if !self.settle(report) {
                return;
            }
        }
    }

    fn step(&mut self, placement: Placement, report: Report) -> Result<(), Starved> {
        if self.waiting.is_some() {
            return self.place(placement, report);
        }
        // A body that is too long to keep in memory cannot be searched after its CRC. So the search runs
        // through it while it is decoded, at most `LONGEST_KEPT` values behind.
        let lag = || (self.decoder.position() - self.finder.position()) * self.input.nr() as i64;
        if self.decoder.is_busy() && (self.skipped.is_some() || lag() <= LONGEST_KEPT) {
            return self.decode_here(report);
        }
        let sps = self.sps();
        if self
            .skipped
            .as_ref()
            .is_some_and(|skipped| self.finder.position() > skipped.end + LOOKAHEAD_SLOTS * sps as i64)
        {
            self.settle(report);
        }
        let Some(lock) = self.finder.seek(&self.input, self.decoder.is_busy())? else { return Ok(()) };
        // A new header was found inside the body being decoded, so report that body's frame as cut short.
        self.abandon(report);
        self.skipped.take_if(|skipped| skipped.is_followed_by(&lock, sps));
        if !self.settle(report) {
            self.accept(lock, report);
        }
        Ok(())
    }

    /// Waits for the CRC of the skipped body, if there is one. Returns whether that body failed, so that the search
    /// has gone back into it.
    fn settle(&mut self, report: Report) -> bool {
        let Some(skipped) = self.skipped.take() else { return false };
        self.drain(report);
        self.learn(0);
        if !self.reporter.was_good {
            self.finder.resume_at(skipped.inside);
        }
        !self.reporter.was_good
    }

    /// Applies the findings of all frames but the latest `lag`.
    fn learn(&mut self, lag: usize) {
        let out = self.workers.as_ref().map_or(0, Workers::count);
        while self.reporter.lessons.len() + out > lag
            && let Some(Lesson { inverted, interference, clock, .. }) = self.reporter.lessons.pop_front()
        {
            self.options.inverted = inverted.unwrap_or(self.options.inverted);
            self.options.has_neighbour = interference.has_neighbour;
            self.clock = clock.or(self.clock);
            self.finder.expect_spurs(interference.spurs);
        }
    }

    fn accept(&mut self, lock: Lock, report: Report) {
        let is_kept = sync::is_kept(&lock, self.sps(), self.input.nr());
        while self.workers.as_ref().is_some_and(|workers| workers.is_full() || !is_kept)
            && self.wait_for_worker(report)
        {}
        self.learn(if is_kept { MOST_JOBS } else { 0 });
        self.accepted += 1;
        self.options.clock = self.clock.filter(|_| !self.accepted.is_multiple_of(CLOCK_PERIOD));
        self.waiting = Some(self.finder.accept(lock, self.spare_frames.pop()));
        let ([inside, past], slots) = (self.finder.resumptions(&lock), frame_slots(&lock.header));
        let end = lock.start.sample() + (slots * self.sps()) as i64;
        self.skipped = is_kept.then_some(SkippedBody { header: lock.header, inside, end });
        self.finder.resume_at(if is_kept { past } else { inside });
    }

    /// Hands the waiting frame to a worker, or starts to decode it on this thread.
    fn place(&mut self, placement: Placement, report: Report) -> Result<(), Starved> {
        let (nr, sps, arrived) = (self.input.nr(), self.sps(), self.input.end());
        let is_for_worker = placement != Placement::Here && self.threads > 1 && self.skipped.is_some();
        let can_wait = |acquired: &mut Acquired| {
            arrived < acquired.samples.end
                && (placement == Placement::Worker || arrived < sync::extent(&acquired.lock, sps).end)
        };
        let mut acquired =
            self.waiting.take_if(|acquired| !(is_for_worker && can_wait(acquired))).ok_or(Starved)?;
        if is_for_worker && arrived >= acquired.samples.end {
            let mut samples =
                self.spare_windows.pop().unwrap_or_else(|| Window::new(self.backend, nr, 0, true));
            self.input.excerpt(acquired.samples.clone(), &mut samples)?;
            let (backend, matched) = (self.backend, self.finder.matched());
            let workers = self.workers.get_or_insert_with(|| {
                let matched = matched.clone();
                Workers::new(self.threads - 1, move || BodyDecoder::new(backend, matched.clone(), nr))
            });
            workers.give(Job { acquired, options: self.options, samples });
        } else {
            self.drain(report);
            self.decoder.start(&mut acquired, self.options);
            self.spare_frames.push(acquired);
        }
        Ok(())
    }

    fn decode_here(&mut self, report: Report) -> Result<(), Starved> {
        let resampler = self.resampler.as_ref();
        let has_ended = self
            .decoder
            .step(&self.input, &mut |frame, lesson| self.reporter.report(frame, lesson, resampler, report))?;
        if has_ended && self.skipped.is_none() && self.reporter.was_good {
            self.finder.resume_at(self.decoder.position());
        }
        Ok(())
    }

    fn abandon(&mut self, report: Report) {
        let resampler = self.resampler.as_ref();
        self.decoder.abandon(&mut |frame, lesson| self.reporter.report(frame, lesson, resampler, report));
    }

    /// Reports the oldest frame that has been given to a worker, and says whether there was one.
    fn wait_for_worker(&mut self, report: Report) -> bool {
        let Some(done) = self.workers.as_mut().and_then(|workers| workers.wait(&mut self.decoder)) else {
            return false;
        };
        self.hand_back(done, report);
        true
    }

    fn hand_back(&mut self, FinishedJob { job, frame, lesson }: FinishedJob, report: Report) {
        self.reporter.report(&frame.get(), lesson, self.resampler.as_ref(), report);
        self.spare_frames.push(job.acquired);
        self.spare_windows.push(job.samples);
    }
}
