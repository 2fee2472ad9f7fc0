//! The one-way runner: source -> medium -> sink.
//!
//! A [`Source`] gives the waveguide's feed, a [`Medium`] turns the feed into received samples, and a [`Sink`] takes
//! those samples. [`run`] is the only loop between them, and each command is a choice of the three:
//!
//! | command | source | medium | sink |
//! |---|---|---|---|
//! | `link` | [`Framer`], in the emulator inside a [`Follower`] | [`EmulatorThread`] or [`Loopback`] | [`Decoder`] |
//! | `tx` | [`Framer`] | [`Outgoing`], to a radio or a recording | none |
//! | `rx` | none | [`Incoming`], from a radio or a recording | [`Decoder`] |
//! | `emulate` | [`RecordedFeed`] | [`EmulatorThread`] | [`Decoder`] |
//! | `curve` | [`Framer`] | [`InlineEmulator`] or [`Loopback`] | its error counter |
//!
//! The first four return a [`RunResult`], and `curve` sums many runs into a point. The two-way link has a loop of its
//! own, in `padsm-mac`, and shares [`Reception`] and [`RunResult`].

mod decoder;
pub mod downlink_sweep;
mod following;
mod format;
mod log;
pub mod loopback;
mod medium;
pub mod reception;
mod recorded_feed;
mod result;
mod source;
pub mod taps;

use padsm_common::error::Result;
use padsm_phy::samples::Samples;
use padsm_phy::waveform::Feed;

pub use self::log::{LoggedSweep, RunLog};
pub use decoder::Decoder;
pub use following::Follower;
pub use format::Dispersion;
pub use loopback::Loopback;
pub use medium::{EmulatorThread, Incoming, InlineEmulator, Outgoing};
pub use reception::{Ending, Reception};
pub use recorded_feed::RecordedFeed;
pub use result::{EmulatedLink, Following, RunResult, Sent};
pub use source::{Content, Framer, Payload};

/// A source of the *feed*: the transmit samples and tap codes. `()` is an empty source.
pub trait Source {
    /// Replaces `feed` with the next samples and tap codes, or returns `false` at the end. `feed` is empty
    /// while the input is idle. With `stop`, the source ends after the current frame.
    fn next(&mut self, feed: &mut Feed, stop: bool) -> Result<bool>;
}

/// The channel between the waveguide's feed and the receive antennas: the emulator, radios or a recording.
pub trait Medium {
    /// Sends a piece of the feed, and passes any samples that have arrived to `sink`.
    fn send(&mut self, feed: &Feed, sink: &mut dyn Sink) -> Result<()>;

    /// Passes on the samples that arrive after the feed has ended. Returns true if more may come.
    fn drain(&mut self, sink: &mut dyn Sink) -> Result<bool>;
}

/// Where the received samples go. `()` drops them.
pub trait Sink {
    /// Takes whole samples, with the antennas interleaved.
    fn take(&mut self, samples: Samples) -> Result<()>;

    /// Whether the last frame has arrived, so that a radio need not listen any longer.
    fn is_satisfied(&self) -> bool;
}

impl Source for () {
    fn next(&mut self, _: &mut Feed, _: bool) -> Result<bool> {
        Ok(false)
    }
}

impl Sink for () {
    fn take(&mut self, _: Samples) -> Result<()> {
        Ok(())
    }

    fn is_satisfied(&self) -> bool {
        true
    }
}

/// Runs until the source and the medium have ended.
///
/// `watch` is called at the start and before each piece is sent. It reports progress, and returns `false` to
/// stop the run. Frames already in flight are still received.
pub fn run<S: Source, M: Medium, K: Sink>(
    source: &mut S,
    medium: &mut M,
    sink: &mut K,
    mut watch: impl FnMut(&S, &M, &mut K) -> bool,
) -> Result<()> {
    let (mut feed, mut goes_on) = (Feed::default(), watch(source, medium, sink));
    while source.next(&mut feed, !goes_on)? {
        goes_on &= watch(source, medium, sink);
        medium.send(&feed, sink)?;
    }
    while medium.drain(sink)? && watch(source, medium, sink) {}
    Ok(())
}

#[cfg(test)]
mod tests;
