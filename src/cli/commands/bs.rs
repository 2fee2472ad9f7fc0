//! `padsm bs`: the base station of the two-way link, on a radio.

use std::path::PathBuf;

use clap::Args;

use crate::cli::device::{RadioFlags, SwitchFlags, show_errors, show_radio};
use crate::cli::settings::Settings;
use crate::cli::transfer::{Timeout, show_ending};
use crate::cli::{Global, Report, monitor};
use crate::jobs::{BaseStation, Payload};
use crate::text::{list, si};

/// Be the base station: send a file to `padsm ue` whole, and follow the UE with the taps
#[derive(Args)]
#[command(mut_arg("device", |device| device.required(true)), after_help = "\
Either end may start first, or restart. --gain is the transmitter's; --verbose logs each change of taps.

Example:
  padsm bs pluto-in-band.toml --device driver=plutosdr --gain 45 --input photo.jpg")]
pub struct Bs {
    /// Send this file, or standard input for -
    #[arg(long, value_name = "FILE")]
    input: PathBuf,
    #[command(flatten)]
    timeout: Timeout,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    switch: SwitchFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Bs {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.sending(Some(&self.switch)))?;
        let mut job = BaseStation::new(flowgraph, self.radio.args(), Payload::File(self.input.clone()));
        job.timeout = self.timeout.timeout;
        let (result, mut report) = (monitor::run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        show_radio(&result.radio, &mut report);
        show_errors(&result.radio, &mut report);
        report.line("Taps", list(&result.taps.tap_order));
        let (bytes, time) = (result.two_way.bytes_confirmed, si(result.sent.air_time_s, "s"));
        report.line("Confirmed", format!("{bytes} bytes in {time}"));
        show_ending(&result.sent, Some(&result.two_way), &mut report);
        Ok(report)
    }
}
