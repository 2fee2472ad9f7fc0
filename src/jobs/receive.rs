//! The receive chain alone, on a recording or on a radio.

mod idle;
mod outputs;
mod transfers;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

pub use transfers::Transfer;

use super::{Control, Destination, RadioReport, Received};
use crate::files::{Guard, Mapping};
use crate::flowgraph::Flowgraph;
use crate::recording::{Description, Format, Reader, Recorded, Storage};
use crate::text::si;
use idle::IdleTimer;
use outputs::Outputs;
use padsm_common::error::{Error, Result, require};
use padsm_common::parallel::threads;
use padsm_hardware::radio::SampleSource;
use padsm_phy::chain::{Diagnosis, Pool, Receiver};

/// Finds and decodes the frames of a one-way transfer.
///
/// ```no_run
#[doc = include_str!("../../examples/decode.rs")]
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Receive {
    /// The waveform, the detector and the radio's settings. A recording's metadata overrides its waveform,
    /// but for the keys that were set through [`Flowgraph::with`].
    pub flowgraph: Flowgraph,
    /// The recording, or one for each antenna, as for [`Reader::open_with`].
    pub recordings: Vec<PathBuf>,
    /// What those cannot say for themselves.
    pub format: Format,
    /// In place of recordings, the arguments of a SoapySDR device, such as `driver=uhd`.
    pub device: Option<String>,
    /// Where the payload goes.
    pub destination: Destination,
    /// The transfer that is delivered, counted from 1. On a radio, its last frame ends the job.
    pub transfer: u64,
    /// A name under which to save the samples as SigMF, with the frames as annotations.
    pub record: Option<PathBuf>,
    /// How to store those samples.
    pub storage: Storage,
    /// On a radio, the time without a frame that ends the job, or zero for none. By default it is 10 s and
    /// two frames, and starts with the first frame.
    pub idle_timeout: Option<Duration>,
    /// The threads that decode, 1 to 1024. The frames do not depend on them. The default is one for each core, up
    /// to 3, or 8 for a file that is mapped. Input that is recorded or resampled takes one.
    pub threads: Option<usize>,
}

/// What a [`Receive`] found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ReceiveResult {
    /// The radio, if the samples came from one.
    #[serde(flatten)]
    pub radio: Option<RadioReport>,
    /// The antennas.
    pub nr: usize,
    /// What arrived of the transfer that was asked for.
    #[serde(flatten)]
    pub received: Received,
    /// Whether the header of that transfer's last frame arrived.
    pub last_frame_seen: bool,
    /// The transfers in the stream: the first 1000, and the one that was asked for.
    pub transfers: Vec<Transfer>,
    /// The number of transfers in all.
    pub transfer_count: u64,
    /// The recording that was made.
    #[serde(flatten)]
    pub recorded: Option<Recorded>,
    /// Whether the job was cancelled.
    pub interrupted: bool,
    /// The JSON of a recording has this key too, as 0. A radio's count is among its errors.
    #[serde(skip_serializing_if = "Option::is_none")]
    overflows: Option<u64>,
    /// Whether a recording ended inside a sample, or short of what its metadata says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub truncated: Option<bool>,
    /// The receiver's settings, in words.
    #[serde(skip)]
    pub(crate) receiver: String,
}

/// A source of samples, and what is known about it.
struct Stream<'a> {
    source: &'a mut dyn SampleSource,
    /// The file that its samples lie in.
    mapping: Option<Arc<Mapping>>,
    flowgraph: &'a Flowgraph,
    symbol_rate: Option<f64>,
    /// The source's samples per slot, which need not be the waveform's.
    sps: f64,
    /// The number of samples, if that is known.
    length: Option<u64>,
    /// Where a radio is tuned to.
    frequency: Option<f64>,
}

impl Receive {
    /// Decodes the first transfer of a recording, and only counts its frames.
    pub fn new(flowgraph: Flowgraph, recording: impl Into<PathBuf>) -> Self {
        Self { recordings: vec![recording.into()], device: None, ..Self::on_radio(flowgraph, "") }
    }

    /// The same from a SoapySDR device. It needs the feature `soapy`.
    pub fn on_radio(flowgraph: Flowgraph, device: impl Into<String>) -> Self {
        Self {
            flowgraph,
            recordings: Vec::new(),
            format: Format::default(),
            device: Some(device.into()),
            destination: Destination::default(),
            transfer: 1,
            record: None,
            storage: Storage::default(),
            idle_timeout: None,
            threads: None,
        }
    }

    /// Runs to the end of the recording. Progress is in samples. Lost frames are no error: see
    /// [`Received::whole`].
    ///
    /// # Errors
    /// If the source cannot be opened or fails, or an output is also an input or cannot be written. What
    /// arrived before a source failed is kept.
    pub fn run(&self, control: &mut Control) -> std::result::Result<ReceiveResult, Error> {
        let _guard = Guard::enter(self.flowgraph.files())?;
        require!(self.transfer > 0, "transfers are counted from 1; ask for transfer 1 or a later one");
        let Some(args) = &self.device else { return self.replay(control) };
        require!(self.recordings.is_empty(), "there are both recordings and a device; give one or the other");
        self.listen(args, control)
    }

    fn replay(&self, control: &mut Control) -> Result<ReceiveResult> {
        let mut reader =
            Reader::open_with(&self.recordings, &self.format)?.with_backend(self.flowgraph.backend);
        let (replay, nr, channels) =
            (self.flowgraph.for_recording(&reader)?, self.flowgraph.nr, reader.channels());
        if let Some(name) = self.flowgraph.given_as("modem.nr").filter(|_| nr != channels) {
            log::warn!(
                "{name} has no effect: every channel of the recording is used, and it has \
                 {channels}. For a file for each antenna, repeat --replay; for bare samples, give --channels"
            );
        }
        let (receiver, flowgraph) = (replay.receiver(&reader)?, &replay.flowgraph);
        let stream = Stream {
            flowgraph,
            symbol_rate: replay.symbol_rate,
            sps: replay.input_sps.unwrap_or(flowgraph.waveform().sps() as f64),
            length: reader.length(),
            frequency: None,
            mapping: reader.map(),
            source: &mut reader,
        };
        let result = self.receive(stream, receiver, control)?;
        let is_guessed = reader.waveform.is_empty() && !self.flowgraph.is_given("waveform.symbol_rate");
        if let (Some(rate), Some("no_preamble")) = (reader.sample_rate(), result.received.diagnosis)
            && is_guessed
        {
            log::warn!(
                "{} was read as {}; if the transmitter had another rate, give it with --symbol-rate",
                si(rate, "S/s"),
                si(flowgraph.symbol_rate(), "sym/s")
            );
        }
        Ok(ReceiveResult { truncated: Some(!result.interrupted && reader.warn_if_truncated()), ..result })
    }

    fn listen(&self, args: &str, control: &mut Control) -> Result<ReceiveResult> {
        let flowgraph = &self.flowgraph;
        let mut radio = flowgraph.radio_source(args)?;
        let sps = radio.read_back().sample_rate / flowgraph.symbol_rate();
        let receiver = flowgraph.radio_receiver(&radio)?;
        let (symbol_rate, frequency) = (Some(flowgraph.symbol_rate()), Some(radio.read_back().frequency));
        let stream = Stream {
            source: &mut radio,
            mapping: None,
            flowgraph,
            symbol_rate,
            sps,
            length: None,
            frequency,
        };
        let result = self.receive(stream, receiver, control)?;
        let radio = Some(RadioReport::new(radio.read_back(), None, radio.errors()));
        Ok(ReceiveResult { radio, overflows: None, ..result })
    }

    fn receive(&self, stream: Stream, receiver: Receiver, control: &mut Control) -> Result<ReceiveResult> {
        let (nr, words) = (stream.source.antennas(), stream.describe());
        let threads = threads(self.threads)?
            .min(self.threads.unwrap_or(Pool::useful_threads(stream.mapping.is_some())));
        // An annotation ends with the samples that have been written, so it would depend on the threads.
        let threads = if self.record.is_some() { 1 } else { threads };
        let mut outputs = Outputs::open(self, &stream, &words)?;
        let Stream { source, mapping, flowgraph, sps, length, frequency, .. } = stream;
        let mut receiver = Pool::new(
            receiver.with_constellation(self.destination.constellation),
            threads,
            mapping.clone().map(|mapping| mapping as _),
        );
        let mut idle = IdleTimer::new(self.idle_timeout, flowgraph, sps * flowgraph.symbol_rate());
        let (mut diagnosis, mut samples, mut failure) = (Diagnosis::new(nr), 0, Ok(()));
        control.show(0, length, |view| outputs.show(0, view));
        // A radio's stream has no end of its own.
        let on_air = frequency.is_some();
        while !(control.is_cancelled() || on_air && outputs.reception.ended()) {
            let values = match source.read() {
                Ok(Some(values)) => values,
                end => {
                    failure = end.map(drop);
                    break;
                }
            };
            samples += (values.len() / nr) as u64;
            outputs.record(values)?;
            receiver.take(values, &mut |frame| outputs.accept(frame));
            outputs.check()?;
            if on_air && idle.expired(outputs.headers, receiver.decoded()) {
                break;
            }
            if outputs.reception.statistics.frames_ok == 0 {
                diagnosis.add(values);
            }
            control.show(samples, length, |view| outputs.show(source.overflows(), view));
        }
        receiver.finish(&mut |frame| outputs.accept(frame));
        if failure.is_ok() && mapping.is_some_and(|mapping| !mapping.is_whole()) {
            let advice =
                "it shrank while it was read, or its disk failed; let it be written to its end first";
            failure = Err(Error::io("cannot read the recording")(std::io::Error::other(advice)));
        }
        control.finish(samples, |view| outputs.show(source.overflows(), view));

        let interrupted = control.is_cancelled();
        let result = outputs.finish(nr, &diagnosis, (on_air || !interrupted) && failure.is_ok())?;
        failure.map(|()| ReceiveResult { interrupted, receiver: words, ..result })
    }
}

impl Stream<'_> {
    fn is_resampled(&self) -> bool {
        (self.sps - self.flowgraph.waveform().sps() as f64).abs() > 1e-5
    }

    fn describe(&self) -> String {
        let rate = self.symbol_rate.map_or(String::new(), |rate| si(rate, "sym/s") + ", ");
        let resampled = self.is_resampled().then(|| format!(", resampled from {:.3}", self.sps));
        let (nr, waveform) = (self.source.antennas(), self.flowgraph.waveform());
        format!("Nr={nr}, {rate}{waveform}{}", resampled.unwrap_or_default())
    }

    /// That of a recording of the stream, as it comes from the source.
    fn description(&self, storage: Storage) -> Description {
        Description {
            text: "What a PA-DSM receiver heard".into(),
            storage,
            sample_rate: self.symbol_rate.map(|rate| rate * self.sps),
            symbol_rate: self.symbol_rate.filter(|_| self.is_resampled()),
            frequency: self.frequency,
            ..Description::new(self.source.antennas(), self.flowgraph.waveform())
        }
    }
}
