//! The threads that decode bodies while the caller's thread finds the next frames.

use std::collections::VecDeque;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender};

use super::Frame;
use super::decoder::{BodyDecoder, Lesson, Options};
use super::kept::KeptFrame;
use crate::sync::{Acquired, LONGEST_KEPT, Window};

/// The jobs that may be pending per thread, so that no thread goes idle while the caller's thread reports frames.
const JOBS_PER_THREAD: usize = 4;
/// The most jobs that may be pending in all.
pub const MOST_JOBS: usize = 32;
/// Hysteresis on the share of its time that the caller's thread spends in the receiver. The workers are used above
/// `BUSY`, until the share falls under `IDLE`. Without workers, a frame is reported sooner.
const BUSY: f64 = 0.5;
const IDLE: f64 = 0.15;
/// The time over which that share is measured.
const LOAD_PERIOD: Duration = Duration::from_millis(20);

/// One body to decode, with its samples.
pub struct Job {
    pub acquired: Acquired,
    pub options: Options,
    pub samples: Window,
}

pub struct FinishedJob {
    pub job: Job,
    pub frame: KeptFrame,
    pub lesson: Lesson,
}

impl Job {
    fn run(mut self, decoder: &mut BodyDecoder) -> FinishedJob {
        decoder.start(&mut self.acquired, self.options);
        let mut decoded = None;
        let mut keep = |frame: &Frame, lesson| decoded = Some((KeptFrame::new(frame), lesson));
        while let Ok(false) = decoder.step(&self.samples, &mut keep) {}
        // The loop ends early only if the clock offset is so far out of range that the body runs past the job's
        // samples. Report that frame as cut short.
        decoder.abandon(&mut keep);
        let (frame, lesson) = decoded.expect("a body that was started is reported");
        FinishedJob { job: self, frame, lesson }
    }
}

pub struct Workers {
    /// Dropping this sender ends the threads.
    sender: Option<Sender<(Job, Sender<FinishedJob>)>>,
    queue: Receiver<(Job, Sender<FinishedJob>)>,
    threads: Vec<JoinHandle<()>>,
    /// The pending jobs in stream order: the channel of each result, the job's first sample, and its number of
    /// values.
    out: VecDeque<(Receiver<FinishedJob>, i64, i64)>,
}

impl Workers {
    /// Starts up to `count` threads. If none can be started, the caller's thread does all the jobs.
    pub fn new(count: usize, decoder: impl Fn() -> BodyDecoder + Clone + Send + 'static) -> Self {
        let (sender, queue) = channel::unbounded::<(Job, Sender<FinishedJob>)>();
        let spawn = |_| {
            let (queue, decoder) = (queue.clone(), decoder.clone());
            let work = move || {
                let mut decoder = decoder();
                queue.iter().for_each(|(job, done)| _ = done.send(job.run(&mut decoder)));
            };
            std::thread::Builder::new().name("decoder".into()).spawn(work).ok()
        };
        Self {
            threads: (0..count).map_while(spawn).collect(),
            sender: Some(sender),
            queue,
            out: VecDeque::new(),
        }
    }

    pub fn give(&mut self, job: Job) {
        let ((done, result), samples) = (channel::bounded(1), &job.acquired.samples);
        self.out.push_back((result, samples.start, (samples.end - samples.start) * job.samples.nr() as i64));
        self.sender
            .as_ref()
            .and_then(|sender| sender.send((job, done)).ok())
            .expect("the queue has a receiver");
    }

    /// The number of pending jobs.
    pub fn count(&self) -> usize {
        self.out.len()
    }

    /// The first sample of the oldest pending job.
    pub fn oldest(&self) -> Option<i64> {
        self.out.front().map(|&(_, first, _)| first)
    }

    /// Whether the oldest job has to be waited for before another is given.
    pub fn is_full(&self) -> bool {
        let threads = self.threads.len() + 1;
        self.count() >= (JOBS_PER_THREAD * threads).min(MOST_JOBS)
            || self.count() > threads
                && self.out.iter().map(|&(.., values)| values).sum::<i64>() > LONGEST_KEPT
    }

    /// The oldest job, if it is done.
    pub fn poll(&mut self) -> Option<FinishedJob> {
        let done = self.out.front()?.0.try_recv().ok()?;
        self.out.pop_front();
        Some(done)
    }

    /// Waits for the oldest pending job, if there is one. While waiting, this thread decodes queued jobs with
    /// `decoder`.
    pub fn wait(&mut self, decoder: &mut BodyDecoder) -> Option<FinishedJob> {
        let (result, ..) = self.out.pop_front()?;
        while result.is_empty()
            && let Ok((job, done)) = self.queue.try_recv()
        {
            _ = done.send(job.run(decoder));
        }
        Some(result.recv().expect("a decoder's thread has panicked"))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.sender = None;
        self.queue.try_iter().for_each(drop);
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

/// Measures whether one thread keeps up with a live stream.
pub struct LoadMeter {
    since: Instant,
    busy: Duration,
    pub needs_workers: bool,
}

impl LoadMeter {
    pub fn new() -> Self {
        Self { since: Instant::now(), busy: Duration::ZERO, needs_workers: true }
    }

    /// Counts the time from `began` until now as spent in the receiver.
    pub fn add(&mut self, began: Instant) {
        let now = Instant::now();
        self.busy += now - began;
        if now - self.since > LOAD_PERIOD {
            let needs_workers =
                self.busy > (now - self.since).mul_f64(if self.needs_workers { IDLE } else { BUSY });
            *self = Self { since: now, busy: Duration::ZERO, needs_workers };
        }
    }
}
