//! The `tx` job: runs only the transmit chain, into a radio or a recording.

use std::path::PathBuf;

use padsm_common::error::{Error, Result, require};
use padsm_hardware::radio::FeedSink;
use padsm_phy::modem::Modem;

use super::{ChosenTaps, Control, ModeReport, Payload, RadioReport};
use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use crate::recording::{Description, Writer};
use crate::run::{Content, Framer, Outgoing, RunResult, run};
use crate::text::list;

#[derive(Clone, Debug)]
enum Target {
    Radio(String),
    Recording(PathBuf),
}

/// Sends a payload one way, as `padsm tx` does.
///
/// It uses the flowgraph's `selection.taps`. If those are not set, it uses the lowest-numbered taps on a
/// radio, and for a recording the taps chosen in the emulated channel. With `modem.wideband = "auto"` it
/// sends wideband frames if the flowgraph's geometry spreads those taps' delays over more than a quarter of a
/// slot.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transmit {
    /// The flowgraph that gives the modem, the waveform, the radio and the switch.
    pub flowgraph: Flowgraph,
    /// What to send.
    pub payload: Payload,
    /// Whether to send the same test frame repeatedly, so that a sequencer has to load its tap schedule only
    /// once.
    pub repeat: bool,
    target: Target,
}

impl Transmit {
    /// Creates a job that transmits through the SoapySDR device `device`, such as `driver=uhd`.
    pub fn to_radio(flowgraph: Flowgraph, payload: Payload, device: impl Into<String>) -> Self {
        Self { flowgraph, payload, repeat: false, target: Target::Radio(device.into()) }
    }

    /// Creates a job that writes the recording `NAME.sigmf-meta` and `NAME.sigmf-data`, and the tap schedule
    /// `NAME.taps`.
    pub fn to_recording(flowgraph: Flowgraph, payload: Payload, name: impl Into<PathBuf>) -> Self {
        Self { flowgraph, payload, repeat: false, target: Target::Recording(name.into()) }
    }

    /// Sends until the payload ends or the job is cancelled. Progress is counted in frames.
    ///
    /// # Errors
    /// If the input cannot be read, the recording cannot be written, the radio or the switch fails, or
    /// `repeat` is set for a payload other than the test pattern.
    pub fn run(&self, control: &mut Control) -> Result<RunResult, Error> {
        let (_guard, flowgraph) = (Guard::enter(self.flowgraph.files())?, &self.flowgraph);
        let (taps, (mut content, frames)) = (self.taps()?, self.payload.open(flowgraph.frame_bytes)?);
        let flowgraph =
            &flowgraph.with_planned_format(&taps.tap_order, matches!(self.target, Target::Radio(_)));
        let mode = flowgraph.downlink_mode();
        let result = |sent| RunResult {
            mode: Some(ModeReport::of(mode)),
            ..RunResult::of_sending(taps.clone(), sent)
        };
        match &mut content {
            Content::TestPattern { repeats, .. } => *repeats = self.repeat,
            _ => {
                require!(
                    !self.repeat,
                    "only the test pattern can be repeated; leave out --input or --repeat"
                );
            }
        }
        let mut source = Framer::new(content, flowgraph, &taps.tap_order)?;
        match &self.target {
            Target::Recording(name) => {
                let (listed, kind) =
                    (list(&taps.tap_order), if mode.modem == Modem::Dsm { "PA-DSM " } else { "" });
                let description = Description {
                    text: format!("The waveguide feed of a {kind}transmission: {mode}, taps {listed}"),
                    sample_rate: Some(flowgraph.setup.sample_rate()),
                    ..Description::new(1, flowgraph.waveform())
                };
                let mut recorder = Writer::create_feed(name, description)?;
                send(&mut source, frames, &mut recorder, control)?;
                let recorded = Some(recorder.close(!source.sent().interrupted)?);
                Ok(RunResult { recorded, ..result(source.sent()) })
            }
            Target::Radio(device) => {
                let mut radio = flowgraph.open_sink(device, &taps.tap_order, &control.cancel)?;
                if self.repeat {
                    radio.join_frames();
                } else if self.payload.is_test_pattern() && flowgraph.is_paced() {
                    log::warn!(
                        "the sequencer loads each frame's schedule before it plays it, which limits the \
                         mean rate; with --repeat the same test frame is sent each time, so its schedule is \
                         loaded only once"
                    );
                }
                send(&mut source, frames, &mut radio, control)?;
                radio.close()?;
                let report =
                    RadioReport::new(radio.read_back(), Some(flowgraph.switch_name()), radio.errors());
                Ok(RunResult {
                    radio: Some(RadioReport { mean_symbol_rate: radio.mean_rate(), ..report }),
                    ..result(source.sent_up_to(radio.frames()))
                })
            }
        }
    }

    fn taps(&self) -> Result<ChosenTaps> {
        let flowgraph = &self.flowgraph;
        let (nt, available) = (flowgraph.modulation.nt(), flowgraph.propagation.environment.taps);
        if let Some(taps) = &flowgraph.listed_taps {
            return Ok(ChosenTaps::new(taps, crate::run::taps::reason(flowgraph)));
        } else if matches!(self.target, Target::Radio(_)) {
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
}

fn send(
    source: &mut Framer,
    frames: Option<u64>,
    target: &mut dyn FeedSink,
    control: &mut Control,
) -> Result<()> {
    run(source, &mut Outgoing(target), &mut (), |source, _, ()| {
        control.status(source.frames, frames, || format!("{} frames sent", source.frames));
        !control.is_cancelled()
    })?;
    control.finish(source.frames, |_| {});
    Ok(())
}
