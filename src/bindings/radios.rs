//! Radios that a program reads and writes whole arrays with, in a build with or without SoapySDR.

use std::time::Duration;

use num_complex::Complex32;

use super::{link, reserve};
use crate::flowgraph::Flowgraph;
use crate::jobs::RadioReport;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Result, require};
use padsm_hardware::radio::{ReadBack, SampleSource, StreamErrors};
use padsm_hardware::rig::{RadioSink, RadioSource};
use padsm_phy::chain::Receiver;
use padsm_phy::simd::Backend;
use padsm_phy::waveform::MAX_TAPS;

/// How often a read that waits looks whether it should stop.
const POLL: Duration = Duration::from_millis(50);

/// The JSON that a command gives for a radio.
fn report(device: &ReadBack, errors: StreamErrors) -> String {
    serde_json::json!(RadioReport { device: device.clone(), switch: None, errors, mean_symbol_rate: None })
        .to_string()
}

/// A radio that receives.
pub struct Source {
    radio: RadioSource,
    flowgraph: Flowgraph,
    /// Values that the radio has given and the program has not yet read.
    ahead: Vec<Complex32>,
}

impl Source {
    pub fn open(flowgraph: &Flowgraph, args: &str) -> Result<Self> {
        Ok(Self { radio: flowgraph.radio_source(args)?, flowgraph: flowgraph.clone(), ahead: Vec::new() })
    }

    pub fn antennas(&self) -> usize {
        SampleSource::antennas(&self.radio)
    }

    /// A receiver for its samples.
    pub fn receiver(&self) -> Result<Receiver> {
        self.flowgraph.radio_receiver(&self.radio)
    }

    /// The next `count` samples, with the antennas interleaved.
    pub fn read(&mut self, count: usize, cancel: &Cancel) -> Result<Vec<Complex32>> {
        let wanted = count.saturating_mul(self.antennas());
        let (mut values, mut scratch, backend) = (reserve(wanted)?, Vec::new(), Backend::default());
        loop {
            values.extend(self.ahead.drain(..self.ahead.len().min(wanted - values.len())));
            if values.len() == wanted || cancel.is_cancelled() {
                return Ok(values);
            }
            self.ahead.extend_from_slice(self.radio.read_within(POLL)?.floats(backend, &mut scratch));
        }
    }

    /// Its settings and its stream errors so far, as JSON.
    pub fn report(&self) -> String {
        report(self.radio.read_back(), self.radio.errors())
    }
}

/// A radio that sends, with its switch.
pub struct Sink {
    radio: RadioSink,
    sps: usize,
    taps: Vec<usize>,
    /// It drops the frames that are waiting.
    abandon: Cancel,
}

impl Sink {
    pub fn open(flowgraph: &Flowgraph, args: &str, taps: &[usize]) -> Result<Self> {
        require!(taps.iter().all(|&tap| tap < MAX_TAPS), "taps are numbered from 0 to {}", MAX_TAPS - 1);
        let abandon = Cancel::new();
        Ok(Self {
            radio: flowgraph.open_sink(args, taps, &abandon)?,
            sps: flowgraph.waveform().sps(),
            taps: taps.into(),
            abandon,
        })
    }

    /// Set it to end a wait in [`Sink::send`] or [`Sink::close`], for good.
    pub fn cancel(&self) -> Cancel {
        self.abandon.clone()
    }

    /// Sends whole frames.
    pub fn send(&mut self, samples: &[Complex32], codes: &[u8]) -> Result<()> {
        let is_foreign =
            |&&code: &&u8| code != 0 && !self.taps.is_empty() && !self.taps.contains(&usize::from(code - 1));
        let foreign = codes.iter().find(is_foreign).copied().unwrap_or(0);
        require!(
            foreign == 0,
            "the feed selects tap {}, and the radio was opened for {:?}; open it with that tap",
            foreign - 1,
            self.taps
        );
        require!(
            codes.last().is_none_or(|&code| code == 0),
            "the feed ends inside a frame; end it with the tap code 0"
        );
        require!(
            samples.iter().all(|sample| sample.is_finite()),
            "a sample is not a finite number; correct the feed"
        );
        link::send(&mut self.radio, self.sps, samples, codes, &self.abandon)
    }

    /// Waits for the last frame to leave, and turns the radio off.
    pub fn close(&mut self) -> Result<()> {
        self.radio.close()
    }

    /// Its settings and its stream errors so far, as JSON.
    pub fn report(&self) -> String {
        report(self.radio.read_back(), self.radio.errors())
    }
}
