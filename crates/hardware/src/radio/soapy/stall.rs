//! Tells a stream that has stalled from one that is only slow.

use std::time::{Duration, Instant};

/// How long one read or write may wait.
pub const TIMEOUT_US: i64 = 100_000;
/// A stream is given up after this many consecutive restarts.
const RESTARTS: u32 = 2;

pub enum StallAction {
    Wait,
    Restart,
    GiveUp,
}

/// Decides when a read or write has stalled. Call [`judge`](Self::judge) after each driver call that
/// transferred no samples.
pub struct StallTimer {
    limit: Duration,
    since: Instant,
    attempts: u32,
    restarts: u32,
}

impl StallTimer {
    /// Creates a timer. `lead_time` is the extra wait in seconds that a timed start legitimately needs.
    pub fn new(lead_time: f64) -> Self {
        Self {
            limit: Duration::from_secs_f64(0.5 + lead_time),
            since: Instant::now(),
            attempts: 0,
            restarts: 0,
        }
    }

    pub fn judge(&mut self) -> StallAction {
        // Sleep briefly, because some drivers time out immediately. Require several attempts too, so that a
        // pause of the host is not mistaken for a stalled radio.
        std::thread::sleep(Duration::from_micros(200));
        self.attempts += 1;
        if self.attempts < 5 || self.since.elapsed() < self.limit {
            return StallAction::Wait;
        }
        (self.since, self.attempts, self.restarts) = (Instant::now(), 0, self.restarts + 1);
        if self.restarts > RESTARTS { StallAction::GiveUp } else { StallAction::Restart }
    }
}
