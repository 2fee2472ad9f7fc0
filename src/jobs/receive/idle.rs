//! The idle timeout of a receiver on a radio.

use std::time::Duration;

use crate::flowgraph::Flowgraph;

/// The seconds that a transfer may pause for by default, on top of the time that two frames take.
const PAUSE: f64 = 10.0;

/// It counts samples, so it follows the radio's clock and not the host's.
pub struct IdleTimer {
    limit: u64,
    frames: u64,
    /// The sample of the latest frame. By default the timer starts only with the first frame.
    since: Option<u64>,
}

impl IdleTimer {
    pub fn new(timeout: Option<Duration>, flowgraph: &Flowgraph, sample_rate: f64) -> Self {
        // At half a bit per slot, which is the least that a frame can carry.
        let frame = 16.0 * flowgraph.frame_bytes as f64 / flowgraph.symbol_rate();
        let seconds = timeout.map_or(PAUSE + 2.0 * frame, |timeout| timeout.as_secs_f64());
        let limit = if seconds > 0.0 { (seconds * sample_rate) as u64 } else { u64::MAX };
        Self { limit, frames: 0, since: timeout.map(|_| 0) }
    }

    /// Takes the counts of frames and of decoded samples so far. The second is an estimate, and can step back.
    pub fn expired(&mut self, frames: u64, samples: u64) -> bool {
        if std::mem::replace(&mut self.frames, frames) != frames {
            self.since = Some(samples);
        }
        self.since.is_some_and(|since| samples.saturating_sub(since) > self.limit)
    }
}
