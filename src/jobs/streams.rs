//! Blocking sample streams, through which a program reads arrays from a radio or writes arrays to it. A build
//! without SoapySDR has these types too, but opening one fails with instructions for enabling radios.

use std::time::Duration;

use num_complex::Complex32;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, require};
use padsm_hardware::radio::{FeedSink, ReadBack, SampleSource, StreamErrors};
use padsm_hardware::rig::{RadioSink, RadioSource};
use padsm_phy::chain::Receiver;
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Feed, MAX_TAPS};

use super::RadioReport;
use crate::flowgraph::Flowgraph;

/// How often a waiting read checks whether it has been cancelled.
const POLL: Duration = Duration::from_millis(50);

fn report(device: &ReadBack, errors: StreamErrors) -> RadioReport {
    RadioReport {
        device: device.clone(),
        switch: None,
        errors,
        mean_symbol_rate: None,
        calibrated_advance_slots: None,
    }
}

/// A receiving radio, from which any number of samples can be read at a time.
pub struct ReceiveStream {
    radio: RadioSource,
    flowgraph: Flowgraph,
    /// Values that the radio has delivered and the program has not yet read.
    unread: Vec<Complex32>,
}

impl ReceiveStream {
    /// Opens a SoapySDR device with the flowgraph's `[device]` settings.
    ///
    /// # Errors
    /// If the device cannot be opened, or refuses a setting.
    pub fn open(flowgraph: &Flowgraph, device: &str) -> Result<Self, Error> {
        Ok(Self { radio: flowgraph.radio_source(device)?, flowgraph: flowgraph.clone(), unread: Vec::new() })
    }

    /// The number of antennas.
    pub fn antennas(&self) -> usize {
        SampleSource::antennas(&self.radio)
    }

    /// A receiver for the radio's antennas and sample rate.
    ///
    /// # Errors
    /// If the radio has more antennas than a receiver can use.
    pub fn receiver(&self) -> Result<Receiver, Error> {
        self.flowgraph.radio_receiver(&self.radio)
    }

    /// Appends the next `count` samples to `values`, with the antennas interleaved, or fewer if it is cancelled.
    ///
    /// # Errors
    /// If the radio fails.
    pub fn read(&mut self, count: usize, values: &mut Vec<Complex32>, cancel: &Cancel) -> Result<(), Error> {
        let (end, mut scratch) =
            (values.len().saturating_add(count.saturating_mul(self.antennas())), Vec::new());
        loop {
            values.extend(self.unread.drain(..self.unread.len().min(end - values.len())));
            if values.len() == end || cancel.is_cancelled() {
                return Ok(());
            }
            self.unread
                .extend_from_slice(self.radio.read_within(POLL)?.floats(Backend::default(), &mut scratch));
        }
    }

    /// Returns the settings read back from the driver, and the stream errors so far.
    pub fn report(&self) -> RadioReport {
        report(self.radio.read_back(), self.radio.errors())
    }
}

/// A radio that sends, with its switch.
pub struct TransmitStream {
    radio: RadioSink,
    taps: Vec<usize>,
}

impl TransmitStream {
    /// Opens a SoapySDR device, and the flowgraph's switch to select among `taps`. Setting `cancel` closes
    /// the stream permanently, and drops any queued frames.
    ///
    /// # Errors
    /// If the device or the switch cannot be opened, refuses a setting, or cannot select one of `taps`.
    pub fn open(flowgraph: &Flowgraph, device: &str, taps: &[usize], cancel: &Cancel) -> Result<Self, Error> {
        require!(
            taps.iter().all(|&tap| tap < MAX_TAPS),
            "a tap's number is too high; taps are numbered from 0 to {}",
            MAX_TAPS - 1
        );
        Ok(Self { radio: flowgraph.open_sink(device, taps, cancel)?, taps: taps.into() })
    }

    /// Checks that samples and tap codes are whole frames that this radio can send.
    ///
    /// # Errors
    /// If a code selects a tap that the radio was not opened for, the last code is not 0, or a sample is not finite.
    pub fn check(&self, samples: &[Complex32], codes: &[u8]) -> Result<(), Error> {
        let mut taps = codes.iter().filter_map(|&code| usize::from(code).checked_sub(1));
        if let Some(tap) = taps.find(|tap| !self.taps.is_empty() && !self.taps.contains(tap)) {
            return Err(Error::Invalid(format!(
                "the tap codes to send select tap {tap}, but the radio was opened only for the taps {:?}; open it \
                 again with tap {tap} in its list of taps",
                self.taps
            )));
        }
        require!(
            codes.last().is_none_or(|&code| code == 0),
            "the data to send ends inside a frame; send whole frames, whose last tap code is 0"
        );
        require!(
            samples.iter().all(|sample| sample.is_finite()),
            "a sample is not a finite number; remove NaN and infinity from the samples that you send"
        );
        Ok(())
    }

    /// Sends one frame. Blocks while several frames are already queued for the radio.
    ///
    /// # Errors
    /// If the radio or the switch fails.
    pub fn send(&mut self, frame: &Feed) -> Result<(), Error> {
        FeedSink::send(&mut self.radio, frame)
    }

    /// Waits for the last frame to leave, and turns the radio off.
    ///
    /// # Errors
    /// If the radio or the switch fails.
    pub fn close(&mut self) -> Result<(), Error> {
        self.radio.close()
    }

    /// Returns the settings read back from the driver, and the stream errors so far.
    pub fn report(&self) -> RadioReport {
        report(self.radio.read_back(), self.radio.errors())
    }
}
