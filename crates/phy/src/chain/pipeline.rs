//! The order of a receiver's work: the search, then each body on this thread or on a worker, then the reports.
//!
//! After a header, the search skips the body without waiting for its CRC. If samples were dropped, the next frame may
//! start inside that body. So unless the next header follows on from this one, the pipeline waits for the CRC, and the
//! search goes back through a body that failed.
//!
//! The frames are the same for any number of threads, because every choice depends on the samples alone. What a body
//! shows of spurs and of an inverted spectrum is used a fixed number of frames later, or after such a wait.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Frame;
use super::decoder::{BodyDecoder, Lesson, Options};
use super::workers::{Done, Job, MOST_JOBS, Workers};
use crate::frame::{Header, SEQUENCE_PERIOD, frame_slots};
use crate::samples::SharedMemory;
use crate::simd::Backend;
use crate::sync::{self, Acquired, FrameFinder, LONGEST_KEPT, Lock, MatchedFilter, Starved, Window};
use crate::waveform::Resampler;

/// The slots past a skipped body within which the next header is looked for before that body's CRC is waited for.
const LOOKAHEAD_SLOTS: i64 = 512;

pub type Report<'a> = &'a mut dyn FnMut(&Frame);

/// Where the next body is decoded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// On this thread, as its samples arrive.
    Here,
    /// On a worker, once all its samples have arrived.
    Worker,
    /// On a worker if all its samples have arrived, or here if only a margin after the frame has yet to come.
    WorkerOrHere,
}

/// A body that the search has skipped.
struct Skipped {
    header: Header,
    /// Where the search goes back to if the body failed, and where the frame ends.
    inside: i64,
    end: i64,
}

impl Skipped {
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
    /// The lessons of the reported frames that have not been used yet.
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
    /// All the threads, this one included.
    pub threads: usize,
    /// For input at another rate than the waveform's.
    pub resampler: Option<Resampler>,
    decoder: Box<BodyDecoder>,
    workers: Option<Workers>,
    /// The latest frame, until its body has been started.
    waiting: Option<Acquired>,
    skipped: Option<Skipped>,
    reporter: Reporter,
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
        // Through a body that is too long to keep, the search follows the decoder at a distance.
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
        // A new header ends the frame before it.
        self.abandon(report);
        self.skipped.take_if(|skipped| skipped.is_followed_by(&lock, sps));
        if !self.settle(report) {
            self.accept(lock, report);
        }
        Ok(())
    }

    /// Waits for the CRC of the skipped body, if there is one. Says whether the search has gone back into that body.
    fn settle(&mut self, report: Report) -> bool {
        let Some(skipped) = self.skipped.take() else { return false };
        self.drain(report);
        self.learn(0);
        if !self.reporter.was_good {
            self.finder.resume_at(skipped.inside);
        }
        !self.reporter.was_good
    }

    /// Uses the lessons of all frames but the latest `lag`.
    fn learn(&mut self, lag: usize) {
        let out = self.workers.as_ref().map_or(0, Workers::count);
        while self.reporter.lessons.len() + out > lag
            && let Some(Lesson { inverted, interference, .. }) = self.reporter.lessons.pop_front()
        {
            self.options.inverted = inverted.unwrap_or(self.options.inverted);
            self.options.has_neighbour = interference.has_neighbour;
            self.finder.expect_spurs(interference.spurs);
        }
    }

    fn accept(&mut self, lock: Lock, report: Report) {
        let is_kept = sync::is_kept(&lock, self.sps(), self.input.nr());
        while self.workers.as_ref().is_some_and(|workers| workers.is_full() || !is_kept)
            && self.wait_for_worker(report)
        {}
        self.learn(if is_kept { MOST_JOBS } else { 0 });
        self.waiting = Some(self.finder.accept(lock, self.spare_frames.pop()));
        let ([inside, past], slots) = (self.finder.resumptions(&lock), frame_slots(&lock.header));
        let end = lock.start.sample() + (slots * self.sps()) as i64;
        self.skipped = is_kept.then_some(Skipped { header: lock.header, inside, end });
        self.finder.resume_at(if is_kept { past } else { inside });
    }

    /// Gives the waiting frame to a worker, or starts on it here.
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

    fn hand_back(&mut self, Done { job, frame, lesson }: Done, report: Report) {
        self.reporter.report(&frame.get(), lesson, self.resampler.as_ref(), report);
        self.spare_frames.push(job.acquired);
        self.spare_windows.push(job.samples);
    }
}
