//! A receiver on several threads, whose frames are exactly those of one.
//!
//! The stream is cut into segments, and a worker decodes each with a fork of the receiver, which knows nothing of
//! the samples before. The receiver itself then reads into that segment only until it reports a frame that the fork
//! has reported too, with the same checkpoint. From there the two cannot differ, so the fork's frames follow and the
//! fork takes its place. If they never meet, the receiver decodes the whole segment.
//!
//! A segment has to fill before it is decoded. So the workers are used only while one thread would be busy.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Sender};

use super::kept::KeptFrame;
use super::segment::Segment;
use super::{Frame, Receiver};
use crate::samples::Samples;
use crate::samples::SharedMemory;

/// The most threads that are used unasked, for input that is copied and for a mapped file. With more, the caller's
/// thread is the limit for plain frames.
const USEFUL_THREADS: usize = 3;
const USEFUL_MAPPED_THREADS: usize = 8;
/// The bytes that the copied segments of up to [`USEFUL_THREADS`] share.
const MEMORY: usize = 6 << 20;
/// The bytes in a segment of a mapped file.
const MAPPED_SEGMENT: usize = 8 << 20;
/// The bytes of a mapped file that are decoded before the workers start, so that the forks know the signal.
const MAPPED_LEAD: usize = 1 << 20;
/// The latest decoded bytes of a mapped file, whose pages are kept because they are likely to be read again.
const MAPPED_HISTORY: usize = 1 << 19;
/// The share of the time that one thread has to be decoding for the workers to come in, and under which they go.
const BUSY: f64 = 0.5;
const IDLE: f64 = 0.3;
/// The most segments for which the workers rest after their forks were of no use.
const LONGEST_REST: usize = 16;
/// The values that the receiver reads between two looks at whether it has met the fork.
const STRIDE: usize = 2048;

type Report<'a> = &'a mut dyn FnMut(&Frame);

/// A segment, its first sample, its fork, and the frames that the fork has found in it.
struct Job {
    segment: Segment,
    first: i64,
    fork: Box<Receiver>,
    frames: Vec<KeptFrame>,
}

/// How one thread has fared since some moment.
struct Load {
    since: Instant,
    bytes: usize,
    decoding: Duration,
}

impl Load {
    fn new() -> Self {
        Self { since: Instant::now(), bytes: 0, decoding: Duration::ZERO }
    }
}

pub struct Pool {
    receiver: Box<Receiver>,
    threads: usize,
    segment_bytes: usize,
    mapping: Option<Arc<dyn SharedMemory>>,
    /// Whether to use the workers whatever the load, and in a way that does not depend on the clock. It is set for
    /// a mapped file, whose samples are all there already.
    is_eager: bool,
    jobs: Option<Sender<(Job, Sender<Job>)>>,
    workers: Vec<JoinHandle<()>>,
    /// The jobs that are out, in the order of the stream.
    pending: VecDeque<channel::Receiver<Job>>,
    /// The segment that is being filled, while the workers are in use.
    filling: Option<Segment>,
    spare_segments: Vec<Segment>,
    spare_forks: Vec<Box<Receiver>>,
    /// The samples that have been taken, and those whose frames have been reported.
    taken: i64,
    decoded: i64,
    load: Load,
    /// The time that a segment took on one thread.
    alone: Duration,
    /// The segments for which the workers still rest, and those of the latest rest.
    rest: [usize; 2],
    /// The forks that have taken over.
    pub hand_overs: usize,
}

impl Pool {
    /// Takes over a receiver that has had no samples. The caller's thread comes on top of `threads` workers, and
    /// does the reading. With one, it does all the work. Samples that lie in `mapping` are not copied, and its
    /// pages are released as they are decoded.
    pub fn new(mut receiver: Receiver, threads: usize, mapping: Option<Arc<dyn SharedMemory>>) -> Self {
        receiver.set_mapping(mapping.clone());
        let is_mapped = mapping.is_some();
        Self {
            threads: if receiver.can_share() { threads } else { 1 },
            receiver: receiver.into(),
            segment_bytes: if is_mapped {
                MAPPED_SEGMENT
            } else {
                MEMORY / (threads.min(USEFUL_THREADS) + 1)
            },
            mapping,
            is_eager: is_mapped,
            jobs: None,
            workers: Vec::new(),
            pending: VecDeque::new(),
            filling: None,
            spare_segments: Vec::new(),
            spare_forks: Vec::new(),
            taken: 0,
            decoded: 0,
            load: Load { bytes: if is_mapped { MAPPED_SEGMENT - MAPPED_LEAD } else { 0 }, ..Load::new() },
            alone: Duration::ZERO,
            rest: [0; 2],
            hand_overs: 0,
        }
    }

    /// Always uses the workers, on segments of this size.
    pub fn with_segments(self, segment_bytes: usize) -> Self {
        Self { is_eager: true, segment_bytes, ..self }
    }

    /// The most threads that help.
    pub fn useful_threads(is_mapped: bool) -> usize {
        if is_mapped { USEFUL_MAPPED_THREADS } else { USEFUL_THREADS }
    }

    /// The samples that have been searched for frames.
    pub fn decoded(&self) -> u64 {
        self.decoded as u64
    }

    /// Takes whole samples. Give it none while the input is idle, so that those before are not held back.
    pub fn take(&mut self, samples: Samples, report: Report) {
        if let Some(mapping) = &self.mapping {
            let decoded_bytes = self.decoded as usize * self.receiver.nr() * samples.value_bytes();
            mapping.release(decoded_bytes.saturating_sub(MAPPED_HISTORY));
        }
        let is_slow = !self.is_eager && self.load.since.elapsed().mul_f64(IDLE) > self.alone;
        if self
            .filling
            .as_ref()
            .is_some_and(|segment| is_slow || samples.is_empty() || !segment.suits(samples))
        {
            self.drain(report);
        }
        self.taken += (samples.len() / self.receiver.nr()) as i64;
        let Some(segment) = &mut self.filling else { return self.take_alone(samples, report) };
        segment.extend(samples, self.mapping.as_ref(), self.segment_bytes);
        if segment.samples().bytes().len() + samples.bytes().len() > self.segment_bytes {
            self.dispatch(report);
        }
    }

    /// Ends the stream.
    pub fn finish(mut self, report: Report) {
        if self.filling.is_some() && !self.pending.is_empty() {
            self.dispatch(report);
        }
        self.drain(report);
        log::debug!("{} segments were decoded by {} other threads", self.hand_overs, self.workers.len());
        self.jobs = None;
        self.workers.drain(..).for_each(|worker| _ = worker.join());
        self.receiver.finish(report);
    }

    fn take_alone(&mut self, samples: Samples, report: Report) {
        let began = Instant::now();
        self.receiver.take(samples, report);
        self.decoded = self.taken;
        (self.load.bytes, self.load.decoding) =
            (self.load.bytes + samples.bytes().len(), self.load.decoding + began.elapsed());
        if self.threads > 1 && self.load.bytes >= self.segment_bytes {
            let Load { since, decoding, .. } = std::mem::replace(&mut self.load, Load::new());
            (self.alone, self.rest[0]) = (decoding, self.rest[0].saturating_sub(1));
            if self.rest[0] == 0
                && (self.is_eager || decoding > since.elapsed().mul_f64(BUSY))
                && self.has_workers()
            {
                self.filling = Some(self.empty_segment());
            }
        }
    }

    /// Starts them when they are first needed. If the system has no thread to give, the caller's does the work.
    fn has_workers(&mut self) -> bool {
        if self.jobs.is_none() {
            let (jobs, queue) = channel::unbounded::<(Job, Sender<Job>)>();
            let work = move || {
                for (mut job, done) in queue {
                    job.fork.take(job.segment.samples(), &mut |frame| job.frames.push(KeptFrame::new(frame)));
                    _ = done.send(job);
                }
            };
            let spawn = |_| std::thread::Builder::new().name("receiver".into()).spawn(work.clone()).ok();
            (self.jobs, self.workers) = (Some(jobs), (0..self.threads).map_while(spawn).collect());
        }
        !self.workers.is_empty()
    }

    /// Hands the full segment to the workers, and reports the frames of those that they have finished.
    fn dispatch(&mut self, report: Report) {
        let (segment, (done, result)) = (self.filling.take().unwrap_or_default(), channel::bounded(1));
        let first = self.taken - (segment.samples().len() / self.receiver.nr()) as i64;
        let job = Job {
            segment,
            first,
            fork: self.receiver.fork(first, self.spare_forks.pop()),
            frames: Vec::new(),
        };
        self.jobs.as_ref().and_then(|jobs| jobs.send((job, done)).ok()).expect("no worker panics");
        self.pending.push_back(result);
        // A mapped segment takes no memory while it waits, so each worker can have its next one ready.
        while self.pending.len() > self.threads * if self.mapping.is_some() { 2 } else { 1 }
            || !self.is_eager && self.pending.front().is_some_and(|result| !result.is_empty())
        {
            self.join_next(report);
        }
        (self.filling, self.load) = (Some(self.empty_segment()), Load::new());
        if self.rest[0] > 0 {
            self.drain(report);
        }
    }

    /// Reports every frame so far, and goes back to one thread.
    fn drain(&mut self, report: Report) {
        while !self.pending.is_empty() {
            self.join_next(report);
        }
        if let Some(segment) = self.filling.take() {
            self.receiver.take(segment.samples(), report);
            (self.decoded, self.load) = (self.taken, Load::new());
            self.spare_segments.push(segment);
        }
    }

    fn empty_segment(&mut self) -> Segment {
        let mut segment = self.spare_segments.pop().unwrap_or_default();
        segment.clear();
        segment
    }

    /// Waits for the first job, and reports the frames of its segment.
    fn join_next(&mut self, report: Report) {
        let Some(result) = self.pending.pop_front() else { return };
        let Job { segment, first, mut fork, frames } = result.recv().expect("no worker panics");
        let usable = if fork.owes_warning() { &[] } else { &frames[..] };
        let (mut samples, mut met) = (segment.samples(), None);
        while !samples.is_empty() && met.is_none() {
            let [piece, rest] = samples.split(STRIDE);
            self.receiver.take(piece, &mut |frame| {
                if met.is_none() {
                    report(frame);
                    // Before its segment, the fork had silence.
                    let is_known = frame.checkpoint.is_some_and(|checkpoint| checkpoint.oldest >= first);
                    met = usable.iter().position(|other| is_known && other.get() == *frame);
                }
            });
            samples = rest;
        }
        if let Some(index) = met {
            frames[index + 1..].iter().for_each(|frame| report(&frame.get()));
            (fork, self.hand_overs) = (self.receiver.hand_over(fork), self.hand_overs + 1);
        }
        self.rest = [if met.is_some() { 0 } else { (2 * self.rest[1]).clamp(1, LONGEST_REST) }; 2];
        self.decoded = first + (segment.samples().len() / self.receiver.nr()) as i64;
        self.spare_segments.push(segment);
        self.spare_forks.push(fork);
    }
}
