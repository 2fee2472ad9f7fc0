//! `padsm reproduce`: every results figure of the paper, and a verdict on each of its claims.

use std::path::PathBuf;
use std::time::Instant;

use clap::Args;

use crate::cli::values::count;
use crate::cli::{Global, Report, monitor};
use crate::paper;
use crate::text::{Choice, si};

/// Redo every results figure of the paper, and check its claims
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm reproduce --quick
  padsm reproduce --output paper --seed 7")]
pub struct Reproduce {
    /// The folder for the report, the plots and their data
    #[arg(long, value_name = "FOLDER", default_value = "reproduction")]
    output: PathBuf,
    /// A rough version, in seconds
    #[arg(long)]
    quick: bool,
    /// The seed of the channels, the bits and the noise
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = count::<u64>(0, u64::MAX))]
    seed: u64,
    /// Worker threads. The results do not depend on their number [default: one for each core]
    #[arg(long, value_name = "N", value_parser = count::<usize>(1, 1024))]
    threads: Option<usize>,
}

impl Reproduce {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let (Self { quick, seed, threads, .. }, started) = (self, Instant::now());
        let job = paper::Reproduce {
            folder: self.output.clone(),
            quick: *quick,
            seed: *seed,
            threads: *threads,
            backend: global.simd,
        };
        let (result, mut report) = (monitor::run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        for claim in &result.claims {
            let text = format!("{}\n  paper: {}; ours: {}", claim.claim, claim.paper, claim.shown);
            report.line(claim.verdict.name(), text);
        }
        report.line("Claims", result.tally.replace("; ", "\n"));
        report.line(
            "Report",
            format!("{}, made in {}", result.report, si(started.elapsed().as_secs_f64(), "s")),
        );
        Ok(report)
    }
}
