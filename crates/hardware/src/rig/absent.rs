//! Placeholder types for a build without SoapySDR. No value of them can be made.

use std::convert::Infallible;
use std::time::Duration;

use num_complex::Complex32;

use crate::radio::{FeedSink, ReadBack, SampleSource, StreamErrors};
use padsm_common::error::{Error, Result};
use padsm_mac::{Air, Timing};
use padsm_phy::samples::Samples;
use padsm_phy::selection::Listener;
use padsm_phy::waveform::Feed;

pub fn missing_feature() -> Error {
    Error::Invalid(
        "this padsm was built without SoapySDR, so it cannot open a device; install libsoapysdr-dev and \
         pkg-config, and install padsm again: `cargo install` with `--features soapy`, or `pip install` with \
         `--config-settings 'build-args=--features soapy'`. To get the virtual radio too, write `virtual-radio` \
         in place of `soapy`"
            .into(),
    )
}

pub struct Absent(Infallible);

pub type RadioSink = Absent;
pub type RadioSource = Absent;
pub type Scanner = Absent;
pub struct Transceiver(Infallible);

/// Methods that can never be called, since no value of their type exists.
macro_rules! unreachable_methods {
    ($($visibility:vis fn $name:ident($this:ty $(, $argument:ty)*) -> $result:ty;)*) => {
        $($visibility fn $name(self: $this $(, _: $argument)*) -> $result { match self.0 {} })*
    };
}

impl Absent {
    unreachable_methods! {
        pub fn read_back(&Self) -> &ReadBack;
        pub fn errors(&Self) -> StreamErrors;
        pub fn close(&mut Self) -> Result<()>;
        pub fn join_frames(&mut Self) -> ();
        pub fn frames(&Self) -> u64;
        pub fn calibrated_advance(&Self) -> Option<f64>;
        pub fn mean_rate(&Self) -> Option<f64>;
        pub fn has_off_state(&Self) -> bool;
        pub fn take_air_time(&mut Self) -> Duration;
        pub fn is_real_time(&Self) -> bool;
        pub fn has_room(&Self) -> bool;
        pub fn send_whole(&mut Self, Feed) -> Result<()>;
        pub fn send_guarded(&mut Self, &Feed) -> Result<()>;
        pub fn hold(&mut Self, u8) -> Result<()>;
        pub fn is_holding(&mut Self) -> bool;
        pub fn await_hold(&mut Self) -> Result<()>;
        pub fn read_within(&mut Self, Duration) -> Result<Samples<'_>>;
        pub fn mute(&mut Self) -> ();
        pub fn position(&Self) -> u64;
        pub fn present(&Self) -> u64;
        pub fn is_stamped(&mut Self) -> Result<bool>;
    }
}

impl FeedSink for Absent {
    unreachable_methods! { fn send(&mut Self, &Feed) -> Result<()>; }
}

impl SampleSource for Absent {
    unreachable_methods! {
        fn antennas(&Self) -> usize;
        fn read(&mut Self) -> Result<Option<Samples<'_>>>;
    }
}

impl Listener for Absent {
    unreachable_methods! {
        fn listen(&mut Self, Option<usize>, usize, &mut [Complex32]) -> Result<()>;
        fn position(&Self) -> u64;
    }
}

impl Transceiver {
    unreachable_methods! {
        pub fn read_back(&Self) -> &ReadBack;
        pub fn antennas(&Self) -> usize;
        pub fn calibrated_advance(&Self) -> Option<f64>;
        pub fn close(Self) -> Result<StreamErrors>;
    }
}

impl Listener for Transceiver {
    unreachable_methods! {
        fn listen(&mut Self, Option<usize>, usize, &mut [Complex32]) -> Result<()>;
        fn position(&Self) -> u64;
    }
}

impl Air for Transceiver {
    unreachable_methods! {
        fn timing(&Self) -> Timing;
        fn now(&Self) -> u64;
        fn send(&mut Self, &Feed) -> Result<()>;
        fn turn(&mut Self, usize) -> Result<()>;
        fn hear(&mut Self, &mut Vec<Complex32>) -> Result<()>;
        fn rest_until(&mut Self, u64) -> Result<()>;
    }
}
