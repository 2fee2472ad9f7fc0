//! Slots as samples: the pulse, the tap schedule that goes with it, and its spectrum.

mod pulse;
mod resampler;
mod shaper;
pub mod sinc;
mod spectrum;

pub use pulse::{Pulse, Waveform};
pub use resampler::Resampler;
pub use shaper::{Feed, MAX_TAPS, Shaper, check_taps, tap_code};
pub use spectrum::occupied_bandwidth;

/// The samples per slot that the receiver can resample from.
pub const RESAMPLED_SPS: std::ops::RangeInclusive<f64> = 3.0..=256.0;
