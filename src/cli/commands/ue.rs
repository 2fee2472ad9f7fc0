//! `padsm ue`: the UE of the two-way link, on a radio.

use clap::Args;

use crate::cli::device::{RadioFlags, show_errors, show_radio};
use crate::cli::reception::Destination;
use crate::cli::settings::Settings;
use crate::cli::transfer::{Timeout, show_failure};
use crate::cli::{Global, Report};
use crate::jobs;

/// Be the UE: receive a file from `padsm bs` whole, and send the beacon when asked
#[derive(Args)]
#[command(mut_arg("device", |device| device.required(true)), after_help = "\
Either end may start first, or restart. --gain is the transmitter's, for the answers and the beacon.

Example:
  padsm ue pluto-in-band.toml --device driver=plutosdr --gain 45 --output photo.jpg")]
pub struct Ue {
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    timeout: Timeout,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Ue {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.sending(None))?;
        let (destination, plot) = self.destination.open(global)?;
        let mut job = jobs::Ue::new(flowgraph, self.radio.args(), destination);
        job.timeout = self.timeout.timeout;
        let (result, mut report) = (self.destination.watch.run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        show_radio(&result.radio, &mut report);
        self.destination.report(&result.received, plot, &mut report)?;
        show_errors(&result.radio, &mut report);
        show_failure(&result.error, &mut report);
        Ok(report)
    }
}
