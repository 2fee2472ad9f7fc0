//! The `rx` job: runs only the receive chain, on a recording or on a radio.

mod idle;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::{Control, Destination, RadioReport, View};
use crate::files::{Guard, Mapping};
use crate::flowgraph::Flowgraph;
use crate::jobs::ModeReport;
use crate::recording::{Format, Reader, Storage};
use crate::run::reception::Transfer;
use crate::run::{Decoder, Ending, Incoming, Reception, RunResult, Sink, run};
use crate::text::si;
use idle::IdleTimer;
use padsm_mac::Mode;

use padsm_common::error::{Error, Result, require};
use padsm_common::parallel::threads;
use padsm_hardware::radio::SampleSource;
use padsm_phy::chain::{Diagnosis, Receiver};

/// Finds and decodes the frames of a one-way transfer.
///
/// ```no_run
#[doc = include_str!("../../examples/decode.rs")]
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Receive {
    /// The flowgraph that gives the waveform, the detector and the radio's settings. A recording's metadata
    /// overrides the waveform, except for keys set through [`Flowgraph::with`].
    pub flowgraph: Flowgraph,
    /// The recording, or one for each antenna, as for [`Reader::open_with`].
    pub recordings: Vec<PathBuf>,
    /// Format details for recordings that lack metadata, such as the sample type and rate.
    pub format: Format,
    /// In place of recordings, the arguments of a SoapySDR device, such as `driver=uhd`.
    pub device: Option<String>,
    /// Where the received payload is written.
    pub destination: Destination,
    /// Which transfer in the input to deliver, counted from 1. On a radio, that transfer's last frame ends
    /// the job.
    pub transfer: u64,
    /// A name under which to save the samples as SigMF, with the frames as annotations.
    pub record: Option<PathBuf>,
    /// The sample format and scaling of the recording named by `record`.
    pub storage: Storage,
    /// On a radio, the job ends after this long without a frame; zero means never. The default is 10 s plus
    /// two frame durations, and starts to count only after the first frame.
    pub idle_timeout: Option<Duration>,
    /// The number of decoding threads, 1 to 1024, which does not affect the results. The default is one per
    /// core, and more than 8 count as 8.
    pub threads: Option<usize>,
}

/// A source of samples, and what is known about it.
struct Stream<'a> {
    source: &'a mut dyn SampleSource,
    /// The memory-mapped file that holds the samples, if any.
    mapping: Option<Arc<Mapping>>,
    flowgraph: &'a Flowgraph,
    symbol_rate: Option<f64>,
    /// The source's samples per slot, which need not be the waveform's.
    sps: f64,
    /// The number of samples, if that is known.
    length: Option<u64>,
    /// The radio's centre frequency in Hz, or `None` for a recording.
    frequency: Option<f64>,
}

impl Receive {
    /// Creates a job that decodes the first transfer in a recording. It counts the frames but saves no
    /// payload.
    pub fn new(flowgraph: Flowgraph, recording: impl Into<PathBuf>) -> Self {
        Self { recordings: vec![recording.into()], device: None, ..Self::on_radio(flowgraph, "") }
    }

    /// Decodes the first transfer that a SoapySDR device hears. It needs the feature `soapy`.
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

    /// Runs to the end of the recording. Progress is in samples. Lost frames do not cause an error: see
    /// [`Received::whole`](super::Received::whole).
    ///
    /// # Errors
    /// If the source cannot be opened or fails, or an output is also an input or cannot be written. What
    /// arrived before a source failed is kept.
    pub fn run(&self, control: &mut Control) -> std::result::Result<RunResult, Error> {
        let _guard = Guard::enter(self.flowgraph.files())?;
        require!(self.transfer > 0, "transfers are counted from 1; ask for transfer 1 or a later one");
        let Some(args) = &self.device else { return self.replay(control) };
        require!(self.recordings.is_empty(), "there are both recordings and a device; give one or the other");
        self.listen(args, control)
    }

    fn replay(&self, control: &mut Control) -> Result<RunResult> {
        let mut reader =
            Reader::open_with(&self.recordings, &self.format)?.with_backend(self.flowgraph.backend);
        let (replay, nr, channels) =
            (self.flowgraph.for_recording(&reader)?, self.flowgraph.nr, reader.channels());
        if let Some(name) = self.flowgraph.given_as("modem.nr").filter(|_| nr != channels) {
            log::warn!(
                "{name} has no effect: every channel of the recording is used, and it has {channels}. If \
                 each antenna has its own file, repeat --replay; for raw samples without metadata, give \
                 --channels"
            );
        }
        let (receiver, flowgraph) = (replay.receiver(&reader)?, &replay.flowgraph);
        let stream = Stream {
            flowgraph,
            symbol_rate: replay.symbol_rate,
            sps: replay.input_sps.unwrap_or(flowgraph.waveform().sps() as f64),
            length: reader.length(),
            frequency: None,
            mapping: Mapping::is_allowed().then(|| reader.map()).flatten(),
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
        Ok(RunResult { truncated: Some(!result.interrupted && reader.warn_if_truncated()), ..result })
    }

    fn listen(&self, args: &str, control: &mut Control) -> Result<RunResult> {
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
        Ok(RunResult { radio, ..result })
    }

    fn receive(&self, stream: Stream, receiver: Receiver, control: &mut Control) -> Result<RunResult> {
        let (nr, settings) = (stream.source.antennas(), stream.describe());
        let mut sink = self.decoder(&stream, receiver)?;
        let Stream { source, mapping, flowgraph, sps, length, frequency, .. } = stream;
        let mut medium = Incoming { source, samples: 0, failure: None };
        let mut idle = IdleTimer::new(self.idle_timeout, flowgraph, sps * flowgraph.symbol_rate());
        // A radio's stream never ends by itself, so Ctrl-C counts as its normal end.
        let on_air = frequency.is_some();
        run(&mut (), &mut medium, &mut sink, |(), medium, sink| {
            control.show(medium.samples, length, |view| show(&settings, medium, sink, view));
            let is_over = on_air
                && (sink.is_satisfied()
                    || idle.expired(
                        sink.reception.transfers.frames,
                        medium.samples.saturating_sub(sink.backlog()),
                    ));
            !(is_over || control.is_cancelled())
        })?;
        sink.flush()?;
        if medium.failure.is_none() && mapping.is_some_and(|mapping| !mapping.is_whole()) {
            let advice = "it shrank while it was read, or its disk failed; wait until the program that writes it \
                 has finished";
            medium.failure = Some(Error::io("cannot read the recording")(std::io::Error::other(advice)));
        }
        control.finish(medium.samples, |view| show(&settings, &medium, &sink, view));

        let interrupted = control.is_cancelled();
        let result = conclude(sink, medium.failure.is_none() && (on_air || !interrupted))?;
        medium.failure.map_or(Ok(RunResult { nr, interrupted, receiver: settings, ..result }), Err)
    }

    fn decoder(&self, stream: &Stream, receiver: Receiver) -> Result<Decoder> {
        let Stream { flowgraph, symbol_rate, sps, frequency, .. } = *stream;
        let mut destination = self.destination.clone();
        if self.record.is_some() {
            (destination.record, destination.storage) = (self.record.clone(), self.storage);
        }
        let reception = Reception::open(&destination, symbol_rate)?;
        reception.log.describe(flowgraph);
        let mut reception = reception.of_transfer(self.transfer, sps);
        reception.begin_recording(&destination, flowgraph, (stream.source.antennas(), sps), frequency)?;
        let mapping = stream.mapping.clone().map(|mapping| mapping as _);
        let mut decoder =
            Decoder::new(receiver.with_threads(threads(self.threads)?).with_memory(mapping), reception);
        decoder.diagnosis = Some(Diagnosis::new(stream.source.antennas()));
        Ok(decoder)
    }
}

fn show(settings: &str, medium: &Incoming, Decoder { reception, .. }: &Decoder, view: &mut View) {
    view.title = format!("padsm rx: {settings}");
    reception.show(view);
    view.readings.push(("Overflows", medium.source.overflows().to_string()));
    // The receiver never learns the taps' numbers, only their order in the frame.
    let gains = reception.statistics.latest.iter().flat_map(|latest| latest.gains_db).flatten().collect();
    view.set_levels("Taps in use, in the frame's order", "dBFS", gains, &[0, 1, 2, 3, 4, 5]);
}

/// Builds the result, warns if the wanted transfer is missing or incomplete, and gives the outputs their
/// final names. `is_finished` is false if the run was cut short.
fn conclude(decoder: Decoder, is_finished: bool) -> Result<RunResult> {
    let Decoder { mut reception, diagnosis, .. } = decoder;
    let (transfers, transfer) = (reception.transfers.list(), reception.transfers.wanted().summary());
    let (count, wanted) = (reception.transfers.count, reception.transfers.wanted_number);
    let has_ended = reception.transfers.wanted().has_ended();
    if (1..wanted).contains(&count) {
        log::warn!(
            "there is no transfer {wanted}: the input holds {count}; give --transfer a number from 1 to \
             {count}"
        );
    } else if let Some(diagnosis) =
        diagnosis.filter(|diagnosis| count == 0 || transfer.frames_ok == 0 && diagnosis.clipping())
    {
        let (key, sentence) = diagnosis.verdict();
        reception.diagnosis = Some((key, format!("nothing decoded. The input shows {sentence}")));
    } else if !has_ended && is_finished && count == wanted && !transfer.two_way {
        log::warn!(
            "the input ends before the transfer's last frame, so it is truncated or that frame was lost"
        );
    }
    let ending = match () {
        () if !is_finished => Ending::Interrupted,
        // A test pattern's result is complete even with no good frame, because it still yields a BER.
        () if has_ended && (transfer.frames_ok > 0 || transfer.test_pattern) => Ending::Whole,
        () => Ending::Failed,
    };
    let frame_bytes = reception.longest_payload;
    let mode = reception.latest_mode.map(|mode| {
        ModeReport::of(
            Mode::new(mode.modulation, mode.fec, mode.wideband, frame_bytes).with_modem(mode.modem),
        )
    });
    let (received, _) = reception.finish((transfer.frames, transfer.bytes), ending)?;
    if count >= wanted {
        warn_of_other_transfers(&transfers, &transfer, received.later_frames);
    }
    Ok(RunResult {
        recorded: received.recorded.clone(),
        received,
        mode,
        has_receiver: true,
        last_frame_seen: has_ended,
        transfers,
        transfer_count: count,

        ..RunResult::default()
    })
}

fn warn_of_other_transfers(transfers: &[Transfer], delivered: &Transfer, later_frames: u64) {
    let is_file = |transfer: &Transfer| transfer.whole && !transfer.test_pattern;
    let advice = match transfers.iter().find(|transfer| is_file(transfer)).filter(|_| !is_file(delivered)) {
        Some(Transfer { transfer, .. }) => {
            format!("transfer {transfer} is whole, so give --transfer {transfer}")
        }
        None if later_frames > 0 => "--transfer chooses another".into(),
        None => return,
    };
    let wanted = delivered.transfer;
    match later_frames {
        0 => log::warn!("transfer {wanted} holds no whole file; {advice}"),
        _ => log::warn!("{later_frames} frames of later transfers than {wanted} were left out; {advice}"),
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
}
