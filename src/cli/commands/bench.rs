//! `padsm bench`: the speed of each stage, on one core.

mod stages;

use std::time::Duration;

use clap::Args;
use serde_json::{Map, json};

use crate::cli::settings::{Settings, describe};
use crate::cli::values::within;
use crate::cli::{Global, Report};
use crate::flowgraph::Budget;
use crate::text::si;
use stages::{STAGES, Workload};

/// Time each stage and the whole receiver on real frames, on one core
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm bench
  padsm bench --simd avx2 --nt 6 --psk 4 --json")]
pub struct Bench {
    /// The time to spend on each stage
    #[arg(long, value_name = "S", default_value = "0.5", value_parser = |text: &str| within(text, 0.0, 3600.0).map(Duration::from_secs_f64))]
    seconds: Duration,
    #[command(flatten)]
    settings: Settings,
}

impl Bench {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.flowgraph(global)?;
        let workload = Workload::new(&flowgraph, self.seconds)?;
        let mut report = describe(&flowgraph);
        report.line("Back end", flowgraph.backend);
        report.key("simd", flowgraph.backend.to_string());

        let bits_per_slot = Budget::new(&flowgraph, &workload.taps).net_rate / flowgraph.symbol_rate();
        report.line("Speed", format!("{:<26}{:>9}{:>9}{:>16}", "stage", "Msym/s", "ns/slot", "payload"));
        let mut stages = Map::new();
        for (key, name, measure) in STAGES {
            let rate = measure(&workload)?;
            let payload = si(rate * bits_per_slot, "bit/s");
            report.line("", format!("{name:<26}{:>9.1}{:>9.2}{payload:>16}", rate / 1e6, 1e9 / rate));
            stages.insert(key.into(), json!({"slots_per_s": rate, "payload_bps": rate * bits_per_slot}));
        }
        report.key("stages", stages);
        report.line(
            "Checked",
            format!("all {} frames decoded to the bytes sent, in every pass", workload.frames()),
        );
        report.key("frames_checked", workload.frames());
        Ok(report)
    }
}
