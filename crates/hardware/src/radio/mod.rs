//! Sample streams: the traits that radios and recordings share, and the SoapySDR back end.

mod read_back;
#[cfg(feature = "soapy")]
pub mod soapy;
mod stream_errors;

pub use read_back::ReadBack;
pub use stream_errors::StreamErrors;

use padsm_common::error::Result;
use padsm_phy::samples::Samples;
use padsm_phy::waveform::Feed;

/// A destination for transmit samples and tap codes: a radio with its switch, or a recording.
pub trait FeedSink {
    /// Takes the next samples and tap codes of a frame.
    fn send(&mut self, feed: &Feed) -> Result<()>;
}

/// The receiving side: a radio, or a recording.
pub trait SampleSource {
    fn antennas(&self) -> usize;

    /// Returns the next samples with the antennas interleaved, or `None` at the end of the stream. The result is
    /// empty if nothing arrived within a short timeout.
    fn read(&mut self) -> Result<Option<Samples<'_>>>;

    /// How many times samples were lost because they were not read in time.
    fn overflows(&self) -> u64 {
        0
    }
}
