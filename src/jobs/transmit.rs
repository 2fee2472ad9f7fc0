//! The transmit chain alone, into a radio or a recording.

use std::path::PathBuf;

use serde::Serialize;

use super::payload::{Framed, Source};
use super::{ChosenTaps, Control, Payload, RadioReport, Sent};
use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use crate::recording::{Description, Recorded, Writer};
use crate::text::list;
use padsm_common::error::{Error, Result, require};
use padsm_hardware::radio::FeedSink;

#[derive(Clone, Debug)]
enum Sink {
    Radio(String),
    Recording(PathBuf),
}

/// Sends a payload one way, as `padsm tx` does.
///
/// It uses the flowgraph's `selection.taps`. Without those it uses the first taps on a radio, and in a
/// recording those that the emulated channel gives.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transmit {
    /// The modem, the waveform, the radio and the switch.
    pub flowgraph: Flowgraph,
    /// What to send.
    pub payload: Payload,
    /// Whether the test pattern is one frame again and again, whose schedule a sequencer loads only once.
    pub repeat: bool,
    sink: Sink,
}

/// What [`Transmit`] did.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TransmitResult {
    /// The taps that it sent through.
    #[serde(flatten)]
    pub taps: ChosenTaps,
    /// What went out whole.
    #[serde(flatten)]
    pub sent: Sent,
    /// The radio, if it sent through one.
    #[serde(flatten)]
    pub radio: Option<RadioReport>,
    /// The recording, if it wrote one.
    #[serde(flatten)]
    pub recorded: Option<Recorded>,
}

impl Transmit {
    /// Through the SoapySDR device `device`, such as `driver=uhd`.
    pub fn to_radio(flowgraph: Flowgraph, payload: Payload, device: impl Into<String>) -> Self {
        Self { flowgraph, payload, repeat: false, sink: Sink::Radio(device.into()) }
    }

    /// Into `NAME.sigmf-meta`, `NAME.sigmf-data` and the tap schedule `NAME.taps`.
    pub fn to_recording(flowgraph: Flowgraph, payload: Payload, name: impl Into<PathBuf>) -> Self {
        Self { flowgraph, payload, repeat: false, sink: Sink::Recording(name.into()) }
    }

    /// Sends until the payload ends or the job is cancelled. Its steps are frames.
    ///
    /// # Errors
    /// If the input cannot be read, the recording cannot be written, the radio or the switch fails, or
    /// anything but the test pattern is to be repeated.
    pub fn run(&self, control: &mut Control) -> Result<TransmitResult, Error> {
        let (_guard, flowgraph) = (Guard::enter(self.flowgraph.files())?, &self.flowgraph);
        let (taps, source) = (self.taps()?, self.source()?);
        let (framed, radio, recorded) = match &self.sink {
            Sink::Recording(name) => {
                let (modulation, listed) = (flowgraph.modulation, list(&taps.tap_order));
                let description = Description {
                    text: format!("The waveguide feed of a PA-DSM transmission: {modulation}, taps {listed}"),
                    sample_rate: Some(flowgraph.setup.sample_rate()),
                    ..Description::new(1, flowgraph.waveform())
                };
                let mut recorder = Writer::create_feed(name, description)?;
                let framed = self.send(&taps.tap_order, source, &mut recorder, control)?;
                (framed, None, Some(recorder.close(!framed.cut_short)?))
            }
            Sink::Radio(device) => {
                let mut radio = flowgraph.open_sink(device, &taps.tap_order, &control.cancel)?;
                if self.repeat {
                    radio.join_frames();
                } else if self.payload.is_test_pattern() && flowgraph.is_paced() {
                    log::warn!(
                        "the sequencer loads each frame's schedule before it plays it, which limits the mean \
                         rate; with --repeat it loads the test pattern's only once"
                    );
                }
                let framed = self.send(&taps.tap_order, source, &mut radio, control)?;
                radio.close()?;
                let report =
                    RadioReport::new(radio.read_back(), Some(flowgraph.switch_name()), radio.errors());
                let report = RadioReport { mean_symbol_rate: radio.mean_rate(), ..report };
                (framed.first(radio.frames(), flowgraph.frame_bytes), Some(report), None)
            }
        };
        Ok(TransmitResult { taps, sent: framed.sent(flowgraph.symbol_rate()), radio, recorded })
    }

    /// The payload's frames, and their number if that is known.
    fn source(&self) -> Result<(Source, Option<u64>)> {
        match self.payload {
            _ if !self.repeat => self.payload.frames(self.flowgraph.frame_bytes),
            Payload::TestPattern(frames) => Ok((Source::RepeatedFrame(frames), frames)),
            _ => Err(Error::Invalid(
                "only the test pattern can be repeated; send that, or turn repeat off".into(),
            )),
        }
    }

    fn taps(&self) -> Result<ChosenTaps> {
        let flowgraph = &self.flowgraph;
        let (nt, available) = (flowgraph.modulation.nt(), flowgraph.propagation.environment.taps);
        if let Some(taps) = &flowgraph.listed_taps {
            return Ok(ChosenTaps::new(taps, "as given"));
        } else if matches!(self.sink, Sink::Radio(_)) {
            return Ok(ChosenTaps::new(
                &Vec::from_iter(0..nt),
                "the first; --taps or --taps-from chooses others",
            ));
        }
        require!(
            nt <= available,
            "nt is {nt} but the waveguide has {available} taps; lower --nt, or give --taps"
        );
        Ok(ChosenTaps::new(&flowgraph.choose_taps(&flowgraph.sweep()), "chosen in the emulated channel"))
    }

    fn send(
        &self,
        taps: &[usize],
        (source, frames): (Source, Option<u64>),
        sink: &mut dyn FeedSink,
        control: &mut Control,
    ) -> Result<Framed> {
        let (transmitter, cancel) = (self.flowgraph.transmitter(taps)?, control.cancel.clone());
        let (mut outcome, mut done) = (Ok(()), 0);
        let framed = source.transmit(
            transmitter,
            self.flowgraph.frame_bytes,
            || cancel.is_cancelled(),
            |feed| {
                outcome = sink.send(feed);
                done += u64::from(feed.ends_frame());
                control.status(done, frames, || format!("{done} frames sent"));
                outcome.is_ok()
            },
        )?;
        control.finish(done, |_| {});
        outcome.map(|()| framed)
    }
}
