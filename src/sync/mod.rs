//! From a stream of samples to blocks for the detector: search, acquisition and tracking.
//!
//! Nothing here compares a level with a constant, and no estimate carries over from one frame to the
//! next. That is why any signal level works, and why a burst harms only what it overlaps.

mod acquire;
mod carrier;
mod demodulator;
mod detector;
mod filter;
mod matched;
mod search;
mod timing;
mod training;
mod weights;
mod window;

pub use acquire::{Acquirer, Lock};
pub use demodulator::Demodulator;
pub use detector::PreambleDetector;
pub use matched::MatchedFilter;
pub use search::Search;
pub use window::{Starved, Window};

/// A time in samples, kept in two parts so that it stays exact however long the stream runs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Instant {
    pub origin: i64,
    pub offset: f64,
}

impl Instant {
    pub fn plus(self, samples: f64) -> Self {
        Self { offset: self.offset + samples, ..self }
    }

    /// The nearest whole sample.
    #[inline(always)]
    pub fn sample(self) -> i64 {
        self.origin + self.offset.round() as i64
    }
}
