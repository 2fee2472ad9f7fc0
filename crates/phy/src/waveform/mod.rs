//! From slots to samples: pulse shaping, the tap schedule, resampling and occupied bandwidth.

mod pulse;
mod resampler;
mod shaper;
pub mod sinc;
mod spectrum;

pub use pulse::{Pulse, Waveform};
pub use resampler::Resampler;
pub use shaper::{Feed, MAX_TAPS, Shaper, check_taps, tap_code};
pub use spectrum::occupied_bandwidth;

/// The range of input samples per slot that the receiver can resample.
pub const RESAMPLED_SPS: std::ops::RangeInclusive<f64> = 3.0..=256.0;
