//! `padsm bench`: the speed of each stage, on one core.

use std::time::Duration;

use clap::Args;

use crate::cli::settings::{Settings, show_conditions};
use crate::cli::values::seconds;
use crate::cli::{Global, Report, monitor};
use crate::jobs::{self, StageSpeed};
use crate::text::si;

/// Time each stage and the whole receiver on real frames, on one core
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm bench
  padsm bench --simd avx2 --nt 6 --psk 4 --json
  padsm bench --env office-50 --ue")]
pub struct Bench {
    /// The time to spend on each stage, in seconds
    #[arg(long, value_name = "S", default_value = "0.5", value_parser = seconds(0.0, 3600.0))]
    seconds: f64,
    /// Also time a UE's whole receive path from memory: its rate and its latency
    #[arg(long)]
    ue: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Bench {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let (flowgraph, duration) = (self.settings.flowgraph(global)?, Duration::from_secs_f64(self.seconds));
        let result = monitor::run(|control| jobs::Bench { flowgraph, duration, ue: self.ue }.run(control))?;
        let mut report = Report::new();
        report.keys(&result);
        report.data_missing = result.interrupted;
        show_conditions(&result.conditions, &mut report);
        report.line("Back end", &result.simd);
        report.line("Speed", format!("{:<26}{:>9}{:>9}{:>16}", "stage", "Msym/s", "ns/slot", "payload"));
        for &StageSpeed { label, slots_per_s: rate, payload_bps, .. } in &result.stages {
            let payload = si(payload_bps, "bit/s");
            report.line("", format!("{label:<26}{:>9.1}{:>9.2}{payload:>16}", rate / 1e6, 1e9 / rate));
        }
        for ue in &result.ue {
            let (median, p99) = (si(ue.median_latency_s, "s"), si(ue.p99_latency_s, "s"));
            let threads = if ue.threads == 1 { "1 thread".into() } else { format!("{} threads", ue.threads) };
            report.line(
                "UE",
                format!(
                    "{:.1} Msym/s on {threads}; latency {median}, and {p99} at the 99th percentile",
                    ue.slots_per_s / 1e6
                ),
            );
        }
        if !result.interrupted {
            let frames = result.frames_checked;
            report.line("Checked", format!("all {frames} frames decoded to the bytes sent, in every pass"));
        }
        Ok(report)
    }
}
