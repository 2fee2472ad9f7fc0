//! `padsm beacon`: the UE's tone, which a sweep measures.

use clap::Args;

use crate::cli::device::{RadioFlags, show_errors, show_radio};
use crate::cli::settings::{Settings, show_conditions};
use crate::cli::values::seconds;
use crate::cli::{Global, Report, monitor};
use crate::jobs;
use crate::jobs::beacon::HeardBeacon;
use crate::text::si;

/// Send the tone that `sweep` measures, from the UE's radio
#[derive(Args)]
#[command(after_help = "\
Without --device it is sent through the emulator, and shows what the base station would hear.

Examples:
  padsm beacon b210-gpio.toml --device driver=uhd --gain 40
  padsm beacon --env canyon --power-dbm -10")]
pub struct Beacon {
    /// Stop after this many seconds [default: at Ctrl-C]
    #[arg(long, value_name = "S", requires = "device", value_parser = seconds(0.001, 1e7))]
    duration: Option<f64>,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Beacon {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let Some(device) = &self.radio.device else {
            return Ok(show_heard(&HeardBeacon::of(&self.settings.flowgraph(global)?)));
        };
        let mut job = jobs::Beacon::new(self.settings.for_device(global, &self.radio.sending(None))?, device);
        job.duration = self.duration;
        let (result, mut report) = (monitor::run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        show_radio(&result.radio, &mut report);
        let (offset, time) = (si(job.flowgraph.symbol_rate() / 2.0, "Hz"), si(result.air_time_s, "s"));
        report.line("Beacon", format!("a tone {offset} above the carrier, for {time}"));
        show_errors(&result.radio, &mut report);
        Ok(report)
    }
}

fn show_heard(beacon: &HeardBeacon) -> Report {
    let mut report = Report::new();
    report.keys(beacon);
    show_conditions(&beacon.conditions, &mut report);
    let heard = |(tap, level): (usize, f64)| {
        format!("heard at {level:.1} dBm through tap {tap}, the strongest; `padsm sweep` shows every tap")
    };
    let lost = || "lost in the noise; raise --power-dbm, or use `padsm sweep --narrowband`".into();
    report.line("Beacon", beacon.strongest_tap.zip(beacon.received_dbm).map_or_else(lost, heard));
    report
}
