//! `padsm verify`: simulates a saved result again, and compares the two statistically.

use std::path::PathBuf;

use clap::Args;

use crate::cli::values::count;
use crate::cli::{Global, Report, monitor};
use crate::paper;

/// Simulate saved results of `ber` again with fresh random numbers, and compare
#[derive(Args)]
#[command(after_help = "\
The exit status is 1 if any point differs by more than chance allows.

Example:
  padsm ber --k-factor 12 --output mine.csv
  padsm verify mine.csv")]
pub struct Verify {
    /// What `ber` saved or printed, as CSV or JSON
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Draws the fresh random numbers. They are never those of the saved run
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = count::<u64>(0, u64::MAX))]
    seed: u64,
    /// [default: one for each core]
    #[arg(long, value_name = "N", value_parser = count::<usize>(1, 1024))]
    threads: Option<usize>,
}

impl Verify {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let job = paper::Verify {
            files: self.files.clone(),
            seed: self.seed,
            threads: self.threads,
            backend: global.simd,
        };
        let (result, mut report) = (monitor::run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        report.data_missing = !result.agrees;
        for points in result.points.chunk_by(|a, b| a.file == b.file) {
            report.line("File", format!("{}\n{:<28}{:>11}{:>11}", points[0].file, "point", "saved", "now"));
            for paper::VerifiedPoint { point, saved, agrees, .. } in points {
                let verdict = if *agrees { "agrees" } else { "DIFFERS" };
                report.line(
                    "",
                    format!("{:<28}{:>11}{:>11}  {verdict}", point.place, saved.rate(), point.rate()),
                );
            }
        }
        let (done, total) = (result.points.len(), result.planned);
        let verdict = match (result.points.iter().filter(|point| !point.agrees).count(), done == total) {
            (0, true) => format!("all {total} points agree"),
            (differing, true) => format!("{differing} of {total} points differ by more than chance allows"),
            (differing, false) => format!("interrupted after {done} of {total} points; {differing} differ"),
        };
        report.line("Result", verdict);
        Ok(report)
    }
}
