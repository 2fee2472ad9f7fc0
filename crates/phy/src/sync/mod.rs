//! From a stream of samples to blocks for the detector: search, acquisition and tracking.
//!
//! No threshold here is an absolute level, so the receiver works at any signal level. Gain, timing and DC are
//! estimated afresh for each frame, so a burst of interference harms only the frames that it overlaps. Only
//! two things carry over between frames: the carriers that the wide search has seen, and the interference to
//! cancel.

mod acquire;
mod body;
mod carrier;
mod combining;
mod demodulator;
mod detector;
mod filter;
mod finder;
mod lead_in;
mod matched;
mod repetition;
mod search;
mod spurs;
mod timing;
mod tones;
mod training;
mod weights;
mod wideband;
mod window;

pub use acquire::{Acquirer, Lock};
pub use body::{BodySynchroniser, Interference, LONGEST_KEPT, extent, is_kept};
pub use combining::{AntennaFault, Combining, Symptom};
pub use demodulator::Demodulator;
pub use detector::{CarrierSearch, PreambleDetector};
pub use finder::{Acquired, FrameFinder};
pub use matched::MatchedFilter;
pub use search::{Candidate, Preamble, Search};
pub use training::{ALL as KNOWN_SLOTS, KnownSlots};
pub use wideband::{DecidedBatch, Equalised, Equaliser, KnownClock, Responses, Symptoms, WidebandAcquirer};
pub use window::{Starved, Window};

/// A time in samples, as an integer origin plus a small float offset, so that it stays exact however long the
/// stream runs.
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
