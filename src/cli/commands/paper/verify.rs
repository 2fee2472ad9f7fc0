//! `padsm verify`: simulates a saved result again, and compares the two statistically.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::ber::rate;
use super::model::count;
use super::results::{measured, row, spell};
use super::saved::saved_points;
use crate::analysis::simulation::{Budget, Counts, simulate};
use crate::cli::progress::Progress;
use crate::cli::{Global, Report, interrupt};

/// The chance of calling a sound set of files different, however many points they have.
const RISK: f64 = 0.001;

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
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// [default: one for each core]
    #[arg(long, value_name = "N", value_parser = count(1, 1024))]
    threads: Option<usize>,
}

impl Verify {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let mut saved = Vec::new();
        for path in &self.files {
            saved.extend(saved_points(path, global.simd)?.into_iter().map(|point| (path, point)));
        }
        let (stop, total) = (interrupt::watch()?, saved.len());
        let mut progress = Progress::new(Some(saved.iter().map(|(_, (_, counts))| counts.trials).sum()));
        let (mut report, mut points, mut trials, mut differing) = (Report::new(), Vec::new(), 0, 0);
        let mut last_path = None;
        for (path, (mut study, before)) in saved {
            let point = &mut study.points[0];
            point.experiment.repeat = self.seed.wrapping_add(1).max(1);
            let threads = self.threads.unwrap_or(study.budget.threads);
            let show = |counts: &Counts| progress.update(trials + counts.trials, || spell(&point.place));
            let budget = Budget { errors: u64::MAX, threads, ..study.budget };
            let Some(now) = simulate(&point.experiment, budget, stop, show) else { break };
            let agrees = before.discrepancy(&now, RISK / total as f64) <= 1.0;
            (trials, differing) = (trials + now.trials, differing + usize::from(!agrees));

            if last_path.replace(path) != Some(path) {
                report
                    .line("File", format!("{}\n{:<28}{:>11}{:>11}", path.display(), "point", "saved", "now"));
            }
            let verdict = if agrees { "agrees" } else { "DIFFERS" };
            report.line(
                "",
                format!("{:<28}{:>11}{:>11}  {verdict}", spell(&point.place), rate(&before), rate(&now)),
            );
            let mut compared = measured(&point.place, &now);
            compared.extend(row(
                json!({"file": path.to_string_lossy(), "saved_ber": before.ber(), "agrees": agrees}),
            ));
            points.push(compared);
        }
        let verdict = match (differing, points.len() == total) {
            (0, true) => format!("all {total} points agree"),
            (_, true) => format!("{differing} of {total} points differ by more than chance allows"),
            (_, false) => format!("interrupted after {} of {total} points; {differing} differ", points.len()),
        };
        report.line("Result", verdict);
        report.data_missing = differing > 0 || points.len() < total;
        report.key("agrees", !report.data_missing);
        report.key("points", points);
        Ok(report)
    }
}
