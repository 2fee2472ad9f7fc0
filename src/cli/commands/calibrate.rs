//! `padsm calibrate`: the switch's skew against the RF, and the setting that cancels it.

#[cfg(feature = "soapy")]
mod run;

use clap::Args;

use crate::cli::device::{RadioFlags, SwitchFlags};
use crate::cli::settings::Settings;
use crate::cli::{Global, Report};

/// Measure how late the switch moves against the RF, and print the setting that cancels it
#[derive(Args)]
#[command(mut_arg("device", |device| device.required(true)), after_help = "\
It sends short tone bursts through one tap: the first of --taps, or else tap 0. A receiver has to hear
that tap over the air. The skew depends on the sample rate, so use the link's own flowgraph.

Examples:
  padsm calibrate pluto-in-band.toml --device driver=plutosdr --gain 45 --taps 3,4
  padsm calibrate b210-gpio.toml --device driver=uhd,serial=A --listen driver=uhd,serial=B")]
pub struct Calibrate {
    /// Receive with this device [default: the receiver of --device]
    #[arg(long, value_name = "ARGS")]
    listen: Option<String>,
    /// Bursts to measure
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u16).range(2..=100))]
    bursts: u16,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    switch: SwitchFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Calibrate {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.sending(Some(&self.switch)))?;
        run::measure(
            self.radio.device.as_deref().unwrap_or_default(),
            self.listen.as_deref(),
            self.bursts.into(),
            &flowgraph,
        )
    }
}

#[cfg(not(feature = "soapy"))]
mod run {
    pub fn measure(
        _: &str,
        _: Option<&str>,
        _: usize,
        _: &crate::flowgraph::Flowgraph,
    ) -> anyhow::Result<super::Report> {
        Err(crate::cli::device::missing_feature().into())
    }
}
