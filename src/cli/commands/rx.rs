//! `padsm rx`: the receive chain alone.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args};

use crate::cli::device::{RadioFlags, show_errors, show_radio};
use crate::cli::reception::{Destination, Gate};
use crate::cli::replay::{Format, storage};
use crate::cli::settings::Settings;
use crate::cli::values::{count, seconds};
use crate::cli::{Global, Report};
use crate::jobs::{Receive, RunResult, Transfer};
use crate::recording::Storage;
use crate::text::counted;

/// The text report lists at most this many transfers.
const SHOWN: usize = 10;

/// Find and decode frames in a stream of samples
#[derive(Args)]
#[command(group = ArgGroup::new("source").arg("device").required(true), after_help = "\
Examples:
  padsm rx --replay heard.sigmf-meta --output photo.jpg
  padsm rx --replay left.wav --replay right.wav --symbol-rate 2M --output photo.jpg
  padsm rx --replay usrp_samples.dat --datatype ci16_le --sps 8 --output photo.jpg
  padsm rx b210-gpio.toml --device driver=uhd --output note.txt")]
pub struct Rx {
    /// Read SigMF, WAV, .npy or raw samples, or standard input for -. Repeat the flag if each antenna has its
    /// own file
    #[arg(long, value_name = "NAME", group = "source")]
    replay: Vec<PathBuf>,
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    gate: Gate,
    /// The transfer to deliver if there are several, counted from 1
    #[arg(long, value_name = "N", default_value = "1", value_parser = count::<u64>(1, 1_000_000_000))]
    transfer: u64,
    /// Save the samples as a SigMF recording, with the frames as annotations
    #[arg(long, value_name = "NAME")]
    record: Option<PathBuf>,
    /// How to store the recording's samples
    #[arg(long, value_name = "TYPE", default_value = "cf32_le", value_parser = storage(), requires = "record")]
    record_type: Storage,
    /// Decoding threads. The output does not depend on their number [default: one for each core, up to 8]
    #[arg(long, value_name = "N", value_parser = count::<usize>(1, 1024))]
    threads: Option<usize>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    radio: RadioFlags,
    /// Stop after this many seconds without a frame, or never for 0 [default: 10 s plus two frame durations,
    /// counted only after the first frame]
    #[arg(long, value_name = "S", requires = "device", help_heading = "Radio", value_parser = seconds(0.0, 1e7))]
    timeout: Option<f64>,
    #[command(flatten)]
    settings: Settings,
}

impl Rx {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.receiving(None))?;
        let (destination, plot) = self.destination.open(global)?;
        let job = Receive {
            flowgraph,
            recordings: self.replay.clone(),
            format: self.format.get(),
            device: self.radio.device.clone(),
            destination,
            transfer: self.transfer,
            record: self.record.clone(),
            storage: self.record_type,
            threads: self.threads,
            idle_timeout: self.timeout.map(Duration::from_secs_f64),
        };
        let (result, mut report) = (
            self.destination
                .watch
                .run_judged(|control| job.run(control), |result| !result.received.cut_short)?,
            Report::new(),
        );
        report.keys(&result);
        result.radio.iter().for_each(|radio| show_radio(radio, &mut report));
        report.line("Receiver", &result.receiver);
        result.mode.iter().for_each(|mode| report.line("Mode", mode.mode));
        report.line("Transfers", transfers(&result, self.transfer));

        self.destination.report(&result.received, plot, &mut report)?;
        result.radio.iter().for_each(|radio| show_errors(radio, &mut report));
        self.gate.judge(&result.received, &mut report);
        Ok(report)
    }
}

/// Formats one line for each transfer found. Returns an empty string if the wanted transfer is the only one.
fn transfers(result: &RunResult, wanted: u64) -> String {
    let line =
        |Transfer { transfer, start_sample, frames, frames_ok, whole, test_pattern, .. }: &Transfer| {
            let mark = if *transfer == wanted { '*' } else { ' ' };
            let state = [(whole, ", whole"), (test_pattern, ", test pattern")];
            let state =
                String::from_iter(state.into_iter().filter_map(|(applies, text)| applies.then_some(text)));
            format!(
                "{transfer} {mark} from sample {}: {frames_ok} of {} good{state}\n",
                start_sample.max(&0),
                counted(frames, "frame")
            )
        };
    let more = result.transfer_count.checked_sub(SHOWN as u64).filter(|&more| more > 0);
    let lines =
        result.transfers.iter().take(SHOWN).map(line).chain(more.map(|more| format!("and {more} more")));
    lines.filter(|_| result.transfer_count > 1 || wanted > 1).collect()
}
