//! Paces emulated time to the wall clock.

use std::time::{Duration, Instant};

use padsm_common::cancel::Cancel;

/// The seconds that emulated time may run ahead of the wall clock without a sleep. A shorter sleep would
/// overshoot.
const LEAD: f64 = 1e-4;
/// The largest lag behind the wall clock, in seconds, that the emulator catches up. Any further lag is
/// forgiven, because catching up would run the link faster than real time.
const LAG: f64 = 0.02;
/// The longest sleep, in seconds, between two checks for a cancellation.
const NAP: f64 = 0.05;
/// The pacer warns once if the forgiven lag exceeds this share of a window of this many seconds.
const TOLERANCE: (f64, f64) = (0.1, 2.0);

pub struct Pacer {
    started: Instant,
    cancel: Cancel,
    /// The total lag behind the wall clock that has been forgiven, in seconds.
    slipped: f64,
    /// The wall clock and `slipped` at the start of the present window, or `None` once the warning has been
    /// given.
    stretch: Option<(f64, f64)>,
}

impl Pacer {
    pub fn new(cancel: &Cancel) -> Self {
        Self { started: Instant::now(), cancel: cancel.clone(), slipped: 0.0, stretch: Some((0.0, 0.0)) }
    }

    /// The mean speed so far, in emulated seconds per second of wall clock.
    pub fn speed(&self) -> f64 {
        1.0 - self.slipped / self.clock().max(f64::MIN_POSITIVE)
    }

    fn clock(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    /// Blocks until the wall clock has reached the emulated `time`, in seconds.
    pub fn wait_for(&mut self, time: f64) {
        if let Some(speed) = self.keep_up(time, self.clock()) {
            log::warn!(
                "this machine cannot keep up: the emulator runs at {:.0}% of real time, so rates are lower and \
                 delays longer than on the air; stop other work, use a release build, or lower --symbol-rate",
                100.0 * speed
            );
        }
        while let ahead @ LEAD.. = time + self.slipped - self.clock()
            && !self.cancel.is_cancelled()
        {
            std::thread::sleep(Duration::from_secs_f64(ahead.min(NAP)));
        }
    }

    /// Forgives any lag over [`LAG`]. Returns the emulator's speed the first time that a window exceeds the
    /// [`TOLERANCE`].
    fn keep_up(&mut self, time: f64, clock: f64) -> Option<f64> {
        self.slipped = self.slipped.max(clock - time - LAG);
        let (began, slipped) = self.stretch.filter(|(began, _)| clock - began >= TOLERANCE.1)?;
        let share = (self.slipped - slipped) / (clock - began);
        self.stretch = (share < TOLERANCE.0).then_some((clock, self.slipped));
        self.stretch.is_none().then_some(1.0 - share)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_machine_draws_one_warning_and_a_short_stall_none() {
        let warnings = |clock: fn(f64) -> f64| {
            let (mut pacer, times) =
                (Pacer::new(&Cancel::new()), (0..1000).map(|step| f64::from(step) / 100.0));
            Vec::from_iter(times.filter_map(|time| pacer.keep_up(time, clock(time))))
        };
        assert!(warnings(|time| if time < 3.0 { time } else { time + 0.15 }).is_empty());
        assert!(matches!(warnings(|time| 2.0 * time)[..], [speed] if (speed - 0.5).abs() < 0.02));
    }
}
