//! `padsm verify`: simulates a saved result again, and compares the two statistically.

use std::path::PathBuf;

use clap::Args;

use crate::cli::values::count;
use crate::cli::{Global, Report, monitor};
use crate::paper;
use crate::text::spell_rate;

/// Run saved results of `curve` or `ber` again with fresh random numbers, and compare
#[derive(Args)]
#[command(after_help = "\
The exit status is 1 if a curve has become worse, or a result of ber differs, by more than chance allows.
A curve is run with the flowgraph file that it names, as that file is now.

Examples:
  padsm verify curve.json
  padsm verify curve.json --saved
  padsm verify curve.json --flowgraph other.toml
  padsm ber --k-factor 12 --output mine.csv
  padsm verify mine.csv")]
pub struct Verify {
    /// Results of `curve` or `ber`, as CSV or JSON files
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Repeat a curve with this flowgraph file, instead of the settings from its original one
    #[arg(long, value_name = "FILE")]
    flowgraph: Option<PathBuf>,
    /// Repeat a curve with the settings saved in it, and ignore its flowgraph file
    #[arg(long, conflicts_with = "flowgraph")]
    saved: bool,
    /// Run a curve with a key changed, such as --set radio.noise_figure=7.5
    #[arg(long, value_name = "SECTION.KEY=VALUE")]
    set: Vec<String>,
    /// The seed of the fresh random numbers, which always differ from the saved run's
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = count::<u64>(0, u64::MAX))]
    seed: u64,
    /// Worker threads [default: one for each core]
    #[arg(long, value_name = "N", value_parser = count::<usize>(1, 1024))]
    threads: Option<usize>,
}

impl Verify {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let job = paper::Verify {
            files: self.files.clone(),
            seed: self.seed,
            threads: self.threads,
            flowgraph: self.flowgraph.clone(),
            saved: self.saved,
            settings: self.set.clone(),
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
        for points in result.curve_points.chunk_by(|a, b| a.file == b.file) {
            report.line("Curve", &points[0].file);
            let keys = result.curves.iter().find(|keys| keys.file == points[0].file);
            let overrides =
                String::from_iter(self.set.iter().map(|setting| format!(", and --set {setting}")));
            keys.iter().for_each(|keys| report.line("Tested", format!("{keys}{overrides}")));
            report.table(curve_table(points));
        }
        let verdicts = result
            .points
            .iter()
            .map(|point| point.agrees)
            .chain(result.curve_points.iter().map(|point| point.agrees));
        let (done, total) = (verdicts.clone().count(), result.planned);
        let verdict = match (verdicts.filter(|agrees| !agrees).count(), done == total) {
            (0, true) if result.curve_points.is_empty() => format!("all {total} points agree"),
            (0, true) => format!("all {total} points agree, or are better"),
            (differing, true) => format!("{differing} of {total} points differ by more than chance allows"),
            (differing, false) => format!("interrupted after {done} of {total} points; {differing} differ"),
        };
        let is_missing = result.curves.iter().any(|keys| keys.source == paper::KeySource::FileMissing);
        let caveat =
            if is_missing { "; the flowgraph file is gone, so the saved keys were tested" } else { "" };
        report.line("Result", verdict + caveat);
        Ok(report)
    }
}

fn curve_table(points: &[paper::VerifiedCurvePoint]) -> String {
    let is_coded = points.iter().any(|verified| verified.point.decoded_bits != verified.point.bits);
    let width = points.iter().map(|verified| verified.place.chars().count()).max().unwrap_or(0);
    let row = |place: &str, cells: [[String; 2]; 3], verdict: &str| {
        let cells = cells.iter().enumerate().filter(|(kind, _)| *kind != 1 || is_coded);
        let cells = String::from_iter(cells.map(|(_, [saved, now])| format!(" {saved:>10} {now:>8}")));
        format!("{place:<width$}{cells}  {verdict}").trim_end().to_owned() + "\n"
    };
    let heading = row("", ["saved BER", "decoded", "saved FER"].map(|name| [name.into(), "now".into()]), "");
    let line = |verified: &paper::VerifiedCurvePoint| {
        let paper::VerifiedCurvePoint {
            point, saved_ber, saved_decoded_ber, saved_fer, agrees, place, ..
        } = verified;
        let rates =
            [[*saved_ber, point.ber], [*saved_decoded_ber, point.decoded_ber], [*saved_fer, point.fer]];
        row(place, rates.map(|pair| pair.map(spell_rate)), if *agrees { "no worse" } else { "WORSE" })
    };
    points.iter().map(line).fold(heading, |text, line| text + &line)
}
