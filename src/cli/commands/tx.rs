//! `padsm tx`: the transmit chain alone.

use std::path::PathBuf;

use clap::{ArgGroup, Args};

use crate::cli::device::{RadioFlags, SwitchFlags, show_errors, show_radio};
use crate::cli::settings::{Settings, show_taps};
use crate::cli::transfer::{PayloadFlags, show_ending};
use crate::cli::{Global, Report, monitor};
use crate::jobs::{Sent, Transmit};
use crate::text::{counted, si};

/// Send a file through a radio, or record its samples and tap schedule
#[derive(Args)]
#[command(group = ArgGroup::new("sink").arg("device").required(true), after_help = "\
Examples:
  padsm tx --input photo.jpg --taps 3,4,5,6 --record sent
  padsm tx --input photo.jpg --taps-from sweep.csv --record sent
  padsm tx b210-gpio.toml --device driver=uhd --gain 40 --taps-from sweep.csv --input note.txt
  padsm tx x310-50.toml --device driver=uhd --gain 16 --repeat --frames 0")]
pub struct Tx {
    #[command(flatten)]
    payload: PayloadFlags,
    /// Send the same test frame repeatedly, so that a sequencer loads its schedule only once
    #[arg(long, conflicts_with = "input")]
    repeat: bool,
    /// Write NAME.sigmf-meta, NAME.sigmf-data and NAME.taps
    #[arg(long, value_name = "NAME", group = "sink")]
    record: Option<PathBuf>,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    switch: SwitchFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Tx {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.sending(Some(&self.switch)))?;
        let (payload, mut report) = (self.payload.payload(), Report::new());
        let (modem, rate) = (flowgraph.describe_modem(), si(flowgraph.symbol_rate(), "sym/s"));
        report.line("Modem", format!("{modem}, {rate}, {}", flowgraph.waveform()));
        let mut job = match &self.record {
            Some(name) => Transmit::to_recording(flowgraph, payload, name),
            None => Transmit::to_radio(flowgraph, payload, self.radio.args()),
        };
        job.repeat = self.repeat;
        let result = monitor::run(|control| job.run(control))?;
        report.keys(&result);
        result.mode.iter().for_each(|mode| report.line("Mode", mode.mode));
        show_taps(&result.taps, &mut report);
        result.radio.iter().for_each(|radio| show_radio(radio, &mut report));
        let Sent { frames_sent, bytes_sent, air_time_s, .. } = result.sent;
        report.line(
            "Sent",
            format!(
                "{} in {}, {} on the air",
                counted(bytes_sent, "byte"),
                counted(frames_sent, "frame"),
                si(air_time_s, "s")
            ),
        );
        show_ending(&result.sent, None, &mut report);
        result.radio.iter().for_each(|radio| show_errors(radio, &mut report));
        result.recorded.iter().for_each(|recorded| report.line("Recording", recorded));
        Ok(report)
    }
}
