//! The idle timeout of a receiver on a radio.

use std::time::Duration;

use crate::flowgraph::Flowgraph;

/// The seconds that a transfer may pause for by default, on top of the time that two frames take.
const PAUSE: f64 = 10.0;

/// Ends a radio reception after a time without frames. It counts samples, so it follows the radio's clock and
/// not the host's.
pub struct IdleTimer {
    limit: u64,
    frames: u64,
    /// The sample count at the latest frame, or `None` while the timer has not started. By default it starts
    /// with the first frame.
    since: Option<u64>,
}

impl IdleTimer {
    pub fn new(timeout: Option<Duration>, flowgraph: &Flowgraph, sample_rate: f64) -> Self {
        // Estimate a frame's duration at 0.5 bit per slot, the lowest rate allowed for.
        let frame = 16.0 * flowgraph.frame_bytes as f64 / flowgraph.symbol_rate();
        let seconds = timeout.map_or(PAUSE + 2.0 * frame, |timeout| timeout.as_secs_f64());
        let limit = if seconds > 0.0 { (seconds * sample_rate) as u64 } else { u64::MAX };
        Self { limit, frames: 0, since: timeout.map(|_| 0) }
    }

    /// Returns whether the timeout has passed, given the numbers of frames and of processed samples so far.
    /// `samples` is an estimate, and may decrease.
    pub fn expired(&mut self, frames: u64, samples: u64) -> bool {
        if std::mem::replace(&mut self.frames, frames) != frames {
            self.since = Some(samples);
        }
        self.since.is_some_and(|since| samples.saturating_sub(since) > self.limit)
    }
}
