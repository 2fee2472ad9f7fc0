//! `padsm probe`: what a device can do for this link, and at what rate.

#[cfg(feature = "soapy")]
mod findings;

use clap::Args;

use crate::cli::device::{RadioFlags, SwitchFlags};
use crate::cli::settings::Settings;
use crate::cli::{Global, Report};

/// Show what a radio can do for this link, and at what rate. Nothing goes on the air
#[derive(Args)]
#[command(mut_arg("device", |device| device.required(true)), after_help = "\
It drives the GPIO pins of the flowgraph's pin map to select no tap, and times its writes to them.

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
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.receiving(Some(&self.switch)))?;
        Ok(findings::report(self.radio.device.as_deref().unwrap_or_default(), &flowgraph)?)
    }
}

#[cfg(not(feature = "soapy"))]
mod findings {
    pub fn report(_: &str, _: &crate::flowgraph::Flowgraph) -> crate::error::Result<super::Report> {
        Err(crate::cli::device::missing_feature())
    }
}
