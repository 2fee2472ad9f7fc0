//! How time passes: with the wall clock, or only while a call would wait on the real radio.

use std::sync::{MutexGuard, PoisonError};
use std::thread::ThreadId;
use std::time::{Duration, Instant, SystemTime};

use super::options::{Fault, Wired};
use super::{CallError, CallResult, Radio, RadioState, lock};

/// How long the virtual clock waits for a host thread that would otherwise lose samples.
const LONG_HOLD: Duration = Duration::from_secs(2);
/// How long the virtual clock waits for a host thread that would only fall behind.
const SHORT_HOLD: Duration = Duration::from_millis(50);
/// The nanoseconds by which a virtual clock may lead the reading thread, or the wall clock.
const SLACK: i64 = 5_000_000;
/// How often a waiting thread looks at the clock again.
const TICK: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub struct Clock {
    /// In nanoseconds since the radio was opened.
    pub now: i64,
    /// The offset from `now` to the time that the host sees, which it sets.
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

    /// Whether the calling thread should still wait for this one.
    fn is_awaited(user: Option<Self>, hold: Duration) -> bool {
        user.is_some_and(|user| !user.is_current() && user.active.elapsed() < hold)
    }
}

/// The progress of the host's streaming threads. A real radio lets them run in parallel, so here no thread may
/// advance the virtual clock past a deadline of another. A thread that uses both streams is not protected from
/// itself.
#[derive(Default)]
pub struct HostThreads {
    pub reader: Option<StreamThread>,
    pub writer: Option<StreamThread>,
    /// The time that the reader is waiting for, and the one at which its buffers overflow.
    pub read_up_to: i64,
    pub overflow_at: i64,
    /// The time that the writer has just read from the clock, in order to place its next burst.
    pub told: Option<i64>,
    /// Whether the receiver is connected to a transmitter.
    pub hears: bool,
    /// How far the virtual clock lags the wall clock. The lag is never made up.
    lag: i64,
}

impl RadioState {
    /// Moves the clock, and the transmitter with it.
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
        // With two streaming threads there is a third that decodes, which expects real time.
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
    /// Locks the radio's state, and brings a wall clock up to date.
    pub(super) fn core(&self) -> MutexGuard<'_, RadioState> {
        let mut core = lock(&self.core);
        core.follow_wall_clock();
        core
    }

    /// Runs `call`, which is given the time at which it began. If it has to wait, the lock is released until then,
    /// and `call` is run again from its start.
    pub(super) fn blocking<T>(
        &self,
        mut call: impl FnMut(&mut RadioState, i64) -> CallResult<T>,
    ) -> CallResult<T> {
        let mut core = self.core();
        let began = core.clock.now;
        loop {
            if core.has_fault(Fault::Hang) {
                // The file tells a test that the call has hung.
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
                // Samples with timed GPIO only go on the air as the clock passes them.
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
