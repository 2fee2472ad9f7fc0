//! How time passes: with the wall clock, or only while a call would wait on the real radio.

use std::sync::{MutexGuard, PoisonError};
use std::thread::ThreadId;
use std::time::{Duration, Instant, SystemTime};

use super::options::{Fault, Wired};
use super::{Core, Failure, Outcome, Radio, lock};

/// How long a virtual clock stands still for a thread that would otherwise lose samples.
const LONG_HOLD: Duration = Duration::from_secs(2);
/// How long it stands still for a thread that would only fall behind.
const SHORT_HOLD: Duration = Duration::from_millis(50);
/// The nanoseconds by which a virtual clock may lead the reading thread, or the wall clock.
const SLACK: i64 = 5_000_000;
/// How often a waiting thread looks at the clock again.
const TICK: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub struct Clock {
    /// In nanoseconds since the radio was opened.
    pub now: i64,
    /// What the host has added by setting the time.
    pub epoch: i64,
    /// The sample rate of both directions.
    pub rate: f64,
    opened: Instant,
    /// When it was opened, in nanoseconds since 1970, by which two processes line their clocks up.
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

/// The thread that last worked one direction.
#[derive(Clone, Copy)]
pub struct User {
    thread: ThreadId,
    active: Instant,
}

impl User {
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

/// What a virtual clock knows of the host's threads. On a real radio they run side by side, so here
/// none may run the clock past what another needs. A thread that works both directions gets no such help.
#[derive(Default)]
pub struct Threads {
    pub reader: Option<User>,
    pub writer: Option<User>,
    /// The time that the reader is waiting for, and the one at which its buffers overflow.
    pub read_up_to: i64,
    pub overflow_at: i64,
    /// The time that the writer was just told, from which it is about to place a burst.
    pub told: Option<i64>,
    /// Whether a transmitter is being heard.
    pub hears: bool,
    /// How far the clock has fallen behind the wall clock, for good.
    lag: i64,
}

impl Core {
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

    /// Fails with [`Failure::Wait`] until the clock has reached `time`.
    pub(super) fn reach(&self, time: i64) -> Outcome<()> {
        if self.clock.now >= time { Ok(()) } else { Err(Failure::Wait(time)) }
    }

    /// The latest time to which the calling thread may move a virtual clock.
    fn horizon(&mut self) -> i64 {
        let Threads { reader, writer, told, .. } = self.threads;
        let reader = reader.filter(|_| self.receiving);
        let lead = self.clock.now + self.threads.lag - self.clock.wall();
        self.threads.lag -= lead.min(0) + (lead - SLACK).max(0);
        // With two streaming threads there is a third that decodes, which expects real time.
        let side_by_side = reader.zip(writer).is_some_and(|(reader, writer)| reader.thread != writer.thread);
        let alone = !self.threads.hears && !self.transmission.as_ref().is_some_and(|own| own.is_heard());
        let limits = [
            (side_by_side || alone).then(|| self.clock.wall() - self.threads.lag + SLACK),
            User::is_awaited(reader, SHORT_HOLD).then(|| self.threads.read_up_to.saturating_add(SLACK)),
            User::is_awaited(reader, LONG_HOLD).then_some(self.threads.overflow_at),
            told.filter(|_| User::is_awaited(writer, SHORT_HOLD)).map(|told| told + SLACK),
            self.writers_deadline().filter(|_| User::is_awaited(writer, LONG_HOLD)),
        ];
        limits.into_iter().flatten().min().unwrap_or(i64::MAX)
    }
}

impl Radio {
    /// The core, with its clock up to date.
    pub(super) fn core(&self) -> MutexGuard<'_, Core> {
        let mut core = lock(&self.core);
        core.follow_wall_clock();
        core
    }

    /// Runs a driver's call, which is given the time at which it began. Each time that it has to
    /// wait, the core is left to other threads and the call then starts over.
    pub(super) fn blocking<T>(&self, mut call: impl FnMut(&mut Core, i64) -> Outcome<T>) -> Outcome<T> {
        let mut core = self.core();
        let began = core.clock.now;
        loop {
            if core.suffers(Fault::Hang) {
                // The file tells a test that the call has hung.
                let _ = std::fs::write(core.options.place.socket("hang"), "");
                drop(core);
                loop {
                    std::thread::park();
                }
            }
            match call(&mut core, began) {
                Err(Failure::Wait(time)) => core = self.wait_until(core, time),
                outcome => {
                    self.changed.notify_all();
                    return outcome;
                }
            }
        }
    }

    pub(super) fn wait_until<'a>(
        &'a self,
        mut core: MutexGuard<'a, Core>,
        time: i64,
    ) -> MutexGuard<'a, Core> {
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
                let Threads { reader, writer, .. } = &mut core.threads;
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
