//! `padsm ber`: bit error rates by Monte Carlo.

mod flags;

use std::time::Instant;

use clap::Args;
use serde_json::json;

use super::model::Saving;
use crate::cli::{Global, Report, monitor};
use crate::paper::{Place, Point};
use crate::text::{list, si, spell_rate};
use flags::Flags;

/// Simulate bit error rates at symbol level, on all cores
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm ber --k-factor 12 --snr-db 0:5:30 --plot rician.png
  padsm ber --env canyon --power-dbm -10:5:5 --scheme sm --csi aged --output sm.csv
  padsm ber --k-factor 12 --snr-db 10:2:20 --fec ldpc-1/2
  padsm ber --measured channel.csv --power-dbm -30:2:-20
  padsm ber --env canyon --power-dbm 15 --ue-x 0:50:200 --select nearest --trials-per-draw 32")]
pub struct Ber {
    #[command(flatten)]
    flags: Flags,
    #[command(flatten)]
    saving: Saving,
}

impl Ber {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let (mut job, started) = (self.flags.simulation(&global.caller)?, Instant::now());
        (job.outputs, job.plots) = (self.saving.output.clone(), self.saving.plot.clone());
        job.flowgraph.backend = global.simd;
        let (result, mut report) = (monitor::run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        report.data_missing = result.interrupted;
        let sums = result.points.iter().map(|point| json!(point.counts));
        report.sums = Some((job.flowgraph.setup.seed, 1, sums.collect()));

        let [scheme, channel] = result.describe();
        report.line("Scheme", scheme);
        report.line("Channel", channel);
        if let Some(mean) = result.describe_mean() {
            report.line("Averaging", mean);
        }
        if result.settings.get("averaged_over").is_some_and(|over| over == "channels") {
            report.line("", "`link` and `curve` take one seed's channel, and the flowgraph's rate.");
        }
        report.line("Points", table(&result.points));
        let (trials, elapsed) =
            (result.points.iter().map(|point| point.trials).sum::<u64>(), started.elapsed().as_secs_f64());
        let (speed, seed) = (si(trials as f64 / elapsed, "trial/s"), job.flowgraph.setup.seed);
        report.line("Effort", format!("{trials} trials in {} ({speed}), seed {seed}", si(elapsed, "s")));
        if result.interrupted {
            report.line("Interrupted", format!("after {} of {} points", result.points.len(), result.planned));
        }
        report.line("Saved", list(result.saved.iter().map(|path| path.display())));
        Ok(report)
    }
}

pub fn table(points: &[Point]) -> String {
    let Some(first) = points.first() else { return "none".into() };
    let columns = |place: Place| {
        let all = [("SNR dB", place.snr_db), ("dBm", place.power_dbm), ("x m", place.ue_x)];
        all.into_iter().filter_map(|(heading, value)| Some((heading, value?)))
    };
    let mut text: String = columns(first.place).map(|(heading, _)| format!("{heading:>6} ")).collect();
    text += &format!("{:>10}  {:<20}{:>8}{:>10}", "BER", "95% interval", "errors", "trials");
    text += if first.fer.is_some() { "       FER" } else { "" };
    text += if first.gain_loss_db.is_some() { "  dB below genie" } else { "" };
    for point in points {
        let Point { ber_low, ber_high, bit_errors, trials, .. } = point;
        let interval =
            if point.upper_bound { "upper bound".into() } else { format!("{ber_low:.2e} to {ber_high:.2e}") };
        text += "\n";
        text.extend(columns(point.place).map(|(_, value)| format!("{value:>6} ")));
        text += &format!("{:>10}  {interval:<20}{bit_errors:>8} {trials:>9}", point.rate());
        text.extend(point.fer.map(|fer| format!("{:>10}", spell_rate(fer))));
        text.extend(point.gain_loss_db.map(|loss| format!("{loss:>16.2}")));
    }
    text
}
