//! The virtual radio's clock. It follows the wall clock, or is *virtual*: it advances only while a call would
//! block on a real radio.

use std::sync::{MutexGuard, PoisonError};
use std::thread::ThreadId;
use std::time::{Duration, Instant, SystemTime};

use super::options::{Fault, Wired};
use super::{CallError, CallResult, Radio, RadioState, lock};

/// How long the virtual clock waits for a host thread that would otherwise lose samples.
const LONG_HOLD: Duration = Duration::from_secs(2);
/// How long the virtual clock waits for a host thread that would only fall behind.
const SHORT_HOLD: Duration = Duration::from_millis(50);
/// The most by which the virtual clock may run ahead of the reading thread or of the wall clock, in
/// nanoseconds.
const SLACK: i64 = 5_000_000;
/// How often a waiting thread looks at the clock again.
const TICK: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub struct Clock {
    /// The current time, in nanoseconds since the radio was opened.
    pub now: i64,
    /// The offset from `now` to the hardware time that the host sees. The host changes it by setting the
    /// time.
    pub epoch: i64,
    /// The sample rate of both directions.
    pub rate: f64,
    opened: Instant,
    /// When the radio was opened, in Unix nanoseconds. Two processes align their wall clocks by this.
    pub origin: i64,
}

impl Clock {
    pub fn new(epoch: i64, rate: f64) -> Self {
        let origin = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
        Self { now: 0, epoch, rate, opened: Instant::now(), origin }
    }

    pub fn sample(self, time: i64) -> i64 {
        (time as f64 * self.rate / 1e9).round() as i64
    }

    pub fn time(self, sample: i64) -> i64 {
        (sample as f64 * 1e9 / self.rate).round() as i64
    }

    pub fn present(self) -> i64 {
        self.sample(self.now)
    }

    fn wall(self) -> i64 {
        self.opened.elapsed().as_nanos() as i64
    }
}

/// The host thread that last used a stream, and when.
#[derive(Clone, Copy)]
pub struct StreamThread {
    thread: ThreadId,
    active: Instant,
}

impl StreamThread {
    pub fn current() -> Option<Self> {
        Some(Self { thread: std::thread::current().id(), active: Instant::now() })
    }

    pub fn is_current(&self) -> bool {
        self.thread == std::thread::current().id()
    }

    /// Whether the calling thread should wait for `user`: a different thread that was active within the last
    /// `hold`.
    fn is_awaited(user: Option<Self>, hold: Duration) -> bool {
        user.is_some_and(|user| !user.is_current() && user.active.elapsed() < hold)
    }
}

/// Tracks the progress of the host's streaming threads. On a real radio they run in parallel, so no thread
/// may advance the virtual clock past another thread's deadline. A thread that uses both streams gets no such
/// protection from its own calls.
#[derive(Default)]
pub struct HostThreads {
    pub reader: Option<StreamThread>,
    pub writer: Option<StreamThread>,
    /// The time up to which the reading thread is waiting for samples, and the time at which its buffers
    /// would overflow.
    pub read_up_to: i64,
    pub overflow_at: i64,
    /// The time that the writing thread last read from the clock, from which it will schedule its next burst.
    pub told: Option<i64>,
    /// Whether the receiver is connected to a transmitter.
    pub hears: bool,
    /// How far the virtual clock lags the wall clock, in nanoseconds. It never runs fast to catch up.
    lag: i64,
}

impl RadioState {
    /// Advances the clock to `time`, and transmits the samples that are due.
    pub(super) fn advance(&mut self, time: i64) {
        self.clock.now = self.clock.now.max(time);
        self.play();
    }

    pub(super) fn follow_wall_clock(&mut self) {
        if self.options.wall_clock {
            self.advance(self.clock.wall());
        }
    }

    /// Fails with [`CallError::Wait`] until the clock has reached `time`.
    pub(super) fn reach(&self, time: i64) -> CallResult<()> {
        if self.clock.now >= time { Ok(()) } else { Err(CallError::Wait(time)) }
    }

    /// The latest time to which the calling thread may move a virtual clock.
    fn horizon(&mut self) -> i64 {
        let HostThreads { reader, writer, told, .. } = self.threads;
        let reader = reader.filter(|_| self.receiving);
        let lead = self.clock.now + self.threads.lag - self.clock.wall();
        self.threads.lag -= lead.min(0) + (lead - SLACK).max(0);
        // Separate reader and writer threads mean a two-way link, whose decoding thread expects real time. So
        // do not run ahead of the wall clock.
        let side_by_side = reader.zip(writer).is_some_and(|(reader, writer)| reader.thread != writer.thread);
        let alone = !self.threads.hears && !self.transmission.as_ref().is_some_and(|own| own.is_heard());
        let limits = [
            (side_by_side || alone).then(|| self.clock.wall() - self.threads.lag + SLACK),
            StreamThread::is_awaited(reader, SHORT_HOLD)
                .then(|| self.threads.read_up_to.saturating_add(SLACK)),
            StreamThread::is_awaited(reader, LONG_HOLD).then_some(self.threads.overflow_at),
            told.filter(|_| StreamThread::is_awaited(writer, SHORT_HOLD)).map(|told| told + SLACK),
            self.writers_deadline().filter(|_| StreamThread::is_awaited(writer, LONG_HOLD)),
        ];
        limits.into_iter().flatten().min().unwrap_or(i64::MAX)
    }
}

impl Radio {
    /// Locks the radio's state. In wall-clock mode it first advances the clock to the present.
    pub(super) fn core(&self) -> MutexGuard<'_, RadioState> {
        let mut core = lock(&self.core);
        core.follow_wall_clock();
        core
    }

    /// Runs a driver `call`, passing it the time at which it began. If it returns `Wait`, the lock is
    /// released until that time, and `call` is run again from its start.
    pub(super) fn blocking<T>(
        &self,
        mut call: impl FnMut(&mut RadioState, i64) -> CallResult<T>,
    ) -> CallResult<T> {
        let mut core = self.core();
        let began = core.clock.now;
        loop {
            if core.has_fault(Fault::Hang) {
                // Create a marker file, which tells a test that the injected hang has begun.
                let _ = std::fs::write(core.options.place.socket("hang"), "");
                drop(core);
                loop {
                    std::thread::park();
                }
            }
            match call(&mut core, began) {
                Err(CallError::Wait(time)) => core = self.wait_until(core, time),
                outcome => {
                    self.changed.notify_all();
                    return outcome;
                }
            }
        }
    }

    pub(super) fn wait_until<'a>(
        &'a self,
        mut core: MutexGuard<'a, RadioState>,
        time: i64,
    ) -> MutexGuard<'a, RadioState> {
        while core.clock.now < time {
            if core.options.wall_clock {
                // With timed GPIO, samples are transmitted only as the clock passes them, so wake up in short
                // steps.
                let left = Duration::from_nanos((time - core.clock.now) as u64);
                let step = if core.options.wired == Some(Wired::Gpio) { left.min(TICK) } else { left };
                drop(core);
                std::thread::sleep(step);
                core = self.core();
                continue;
            }
            let reached = core.horizon().min(time);
            if reached > core.clock.now {
                core.advance(reached);
                let HostThreads { reader, writer, .. } = &mut core.threads;
                for user in [reader, writer].into_iter().flatten().filter(|user| user.is_current()) {
                    user.active = Instant::now();
                }
            }
            if reached < time {
                core = self.changed.wait_timeout(core, TICK).unwrap_or_else(PoisonError::into_inner).0;
            }
        }
        core
    }
}
