//! When a receiver on a radio stops waiting for frames.

use clap::Args;

use crate::cli::values::within;
use crate::flowgraph::Flowgraph;

/// The seconds that a transfer may pause for, on top of the time that its frames take.
const PAUSE: f64 = 10.0;

#[derive(Args)]
#[command(next_help_heading = "Radio")]
pub struct Patience {
    /// Stop after this many seconds without a frame, or never for 0 [default: 10 s and two frames,
    /// once the first has come]
    #[arg(long, value_name = "S", requires = "device", value_parser = |text: &str| within(text, 0.0, 1e7))]
    timeout: Option<f64>,
}

/// It counts samples, so it follows the radio's clock and not the host's.
pub struct Countdown {
    limit: u64,
    frames: u64,
    /// The sample of the last frame, unless it is still waiting for the first without a limit.
    since: Option<u64>,
}

impl Patience {
    pub fn start(&self, flowgraph: &Flowgraph) -> Countdown {
        // At half a bit per slot, which is the least that a frame can carry.
        let frame = 16.0 * flowgraph.frame_bytes as f64 / flowgraph.symbol_rate();
        let seconds = self.timeout.unwrap_or(PAUSE + 2.0 * frame);
        let limit = if seconds > 0.0 { (seconds * flowgraph.setup.sample_rate()) as u64 } else { u64::MAX };
        Countdown { limit, frames: 0, since: self.timeout.map(|_| 0) }
    }
}

impl Countdown {
    /// Takes the counts of frames and samples so far.
    pub fn expired(&mut self, frames: u64, samples: u64) -> bool {
        if std::mem::replace(&mut self.frames, frames) != frames {
            self.since = Some(samples);
        }
        self.since.is_some_and(|since| samples - since > self.limit)
    }
}
