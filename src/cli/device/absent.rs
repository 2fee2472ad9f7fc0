//! What stands for a radio in a build without SoapySDR. None of it can be opened.

use num_complex::Complex32;

use crate::cli::Report;
use crate::error::{Error, Result};
use crate::flowgraph::Flowgraph;
use crate::mac::Air;
use crate::radio::{FeedSink, SampleSource};
use crate::samples::Samples;
use crate::selection::Listener;
use crate::waveform::Feed;

pub fn missing_feature() -> Error {
    Error::Invalid(
        "this padsm was built without SoapySDR, so it cannot open a device; install libsoapysdr-dev and \
         pkg-config, and run its `cargo install` again with `--features soapy`"
            .into(),
    )
}

pub enum Sending {}
pub enum Receiving {}
pub enum Scanning {}

impl Sending {
    pub fn open(_: &str, _: &Flowgraph, _: &[usize], _: &mut Report) -> anyhow::Result<Self> {
        Err(missing_feature().into())
    }

    pub fn finish(self, _: &mut Report) -> Result<u64> {
        match self {}
    }
}

impl FeedSink for Sending {
    fn send(&mut self, _: &Feed) -> Result<()> {
        match *self {}
    }
}

impl Receiving {
    pub fn open(_: &str, _: &Flowgraph, _: &mut Report) -> Result<(Self, f64)> {
        Err(missing_feature())
    }

    pub fn finish(self, _: &mut Report) {}
}

impl SampleSource for Receiving {
    fn antennas(&self) -> usize {
        match *self {}
    }

    fn read(&mut self) -> Result<Option<Samples<'_>>> {
        match *self {}
    }
}

impl Scanning {
    pub fn open(_: &str, _: &Flowgraph) -> Result<(Self, String)> {
        Err(missing_feature())
    }

    pub fn finish(self, _: &mut Report) {}
}

impl Listener for Scanning {
    fn listen(&mut self, _: Option<usize>, _: usize, _: &mut [Complex32]) -> Result<()> {
        match *self {}
    }

    fn position(&self) -> u64 {
        match *self {}
    }
}

pub enum Duplex {}

impl Duplex {
    pub fn open(_: &str, _: &Flowgraph, _: &[usize], _: &mut Report) -> anyhow::Result<Self> {
        Err(missing_feature().into())
    }

    pub fn antennas(&self) -> usize {
        match *self {}
    }

    pub fn has_switch(&self) -> bool {
        match *self {}
    }

    pub fn air(&mut self) -> &mut dyn Air {
        match *self {}
    }

    pub fn finish(self, _: &mut Report) -> Result<()> {
        match self {}
    }
}
