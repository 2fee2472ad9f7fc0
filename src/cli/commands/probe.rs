//! `padsm probe`: what a device can do for this link, and at what rate.

use clap::Args;

use crate::cli::device::{RadioFlags, SwitchFlags};
use crate::cli::settings::Settings;
use crate::cli::{Global, Report};

/// Show what a radio can do for this link, and at what rate. Nothing goes on the air
#[derive(Args)]
#[command(mut_arg("device", |device| device.required(true)), after_help = "\
It drives the GPIO pins of the flowgraph's pin map to select no tap, and times its writes to them.
It also times this host's transmit path, and receives for half a second to see whether the link keeps up.

Examples:
  padsm probe --device driver=uhd
  padsm probe x310-sequencer.toml --device driver=uhd,type=x300 --port /dev/ttyUSB1")]
pub struct Probe {
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    switch: SwitchFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Probe {
    #[cfg(feature = "soapy")]
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.receiving(Some(&self.switch)))?;
        let (rate, sps) = (crate::text::si(flowgraph.symbol_rate(), "sym/s"), flowgraph.waveform().sps());
        let link = format!("{rate} at {sps} samples per slot with switch {}", flowgraph.switch_name());
        let job = crate::jobs::Probe::new(flowgraph, self.radio.args());
        let (result, mut report) = (crate::cli::monitor::run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        result.lines().into_iter().for_each(|(label, text)| report.line(label, text));
        let fits =
            if result.throughput.keeps_up { "fits" } else { "fits the radio, but not this host or its link" };
        let verdict = result.problem.map_or(fits.into(), |problem| format!("does not fit:\n{problem}"));
        report.line("This link", format!("{link} {verdict}"));
        Ok(report)
    }

    #[cfg(not(feature = "soapy"))]
    pub fn run(&self, _: &Global) -> anyhow::Result<Report> {
        Err(padsm_hardware::rig::missing_feature().into())
    }
}
