//! `padsm calibrate`: the switch's skew against the RF, and the setting that cancels it.

use clap::Args;

use crate::cli::device::{RadioFlags, SwitchFlags};
use crate::cli::settings::Settings;
use crate::cli::values::count;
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
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = count::<usize>(2, 100))]
    bursts: usize,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    switch: SwitchFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Calibrate {
    #[cfg(feature = "soapy")]
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.sending(Some(&self.switch)))?;
        let mut job = crate::jobs::Calibrate::new(flowgraph, self.radio.args());
        (job.listen, job.bursts) = (self.listen.clone(), self.bursts);
        let (result, mut report) = (crate::cli::monitor::run(|control| job.run(control))?, Report::new());
        let crate::jobs::CalibrateResult { skew_slots: skew, spread_slots: spread, bursts_used, tap, .. } =
            result;
        let time = crate::text::si(skew.abs() / job.flowgraph.symbol_rate(), "s");
        let side = if skew < 0.0 { "before" } else { "after" };
        report.keys(&result);
        report.line("Radio", &result.device);
        report.line("Listening", &result.listener);
        report.line("Radio errors", result.errors);
        report.line("Skew", format!("the switch moves {:.2} slot ({time}) {side} the RF", skew.abs()));
        let agree = format!("{bursts_used} of {} bursts through tap {tap} agree", self.bursts);
        report.line("", format!("{agree}, with a spread of {spread:.3} slot"));
        report.line("Setting", format!("--set {}", result.setting));
        report.line("", format!("or, under [switch] in the flowgraph: advance = \"{skew:.2} slot\""));
        Ok(report)
    }

    #[cfg(not(feature = "soapy"))]
    pub fn run(&self, _: &Global) -> anyhow::Result<Report> {
        Err(padsm_hardware::rig::missing_feature().into())
    }
}
