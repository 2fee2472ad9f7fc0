//! `padsm verify`: simulates a saved result again, and compares the two statistically.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};

use super::ber::rate;
use super::model::count;
use super::results::{VERSION, measured, plain, row, spell};
use super::study::Study;
use crate::analysis::simulation::{Budget, Counts, simulate};
use crate::cli::progress::Progress;
use crate::cli::{Global, Report, interrupt};
use crate::error::{Error, Result, require};
use crate::flowgraph::units;
use crate::simd::Backend;
use crate::text;

/// The chance of calling a sound set of files different, however many points they have.
const RISK: f64 = 0.001;
const SIZE_LIMIT: u64 = 8 << 20;
/// The keys of a result that are flags of `ber`.
const FLAGS: &str = "scheme nt psk nr detector start csi pilots pilot_interval power_convention emitting_ratio \
                     blocks seed k_factor los_phase snr_db select shadowing beacon_fading \
                     trials_per_draw power_dbm ue_x trials";
/// Those that are keys of a flowgraph, besides the geometry.
const KEYS: &str = "waveform.symbol_rate radio.noise_figure selection.dwell selection.taps channel.speed \
                    channel.air_frequency channel.path_loss channel.blockage channel.scatter";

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

/// A point with its settings, as text.
type Record = BTreeMap<String, String>;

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

/// The study of each point in a file, and what was counted in it.
pub fn saved_points(path: &Path, backend: Backend) -> Result<Vec<(Study, Counts)>> {
    let point = |(record, number)| {
        restore(record, backend).map_err(|error| Error::Invalid(format!("{path:?}, point {number}: {error}")))
    };
    read(path)?.iter().zip(1..).map(point).collect()
}

fn read(path: &Path) -> Result<Vec<Record>> {
    let source = text::read(path, "result", SIZE_LIMIT)?;
    let records = if source.trim_start().starts_with('{') { from_json(&source) } else { from_csv(&source) };
    let refuse =
        |problem| Error::Invalid(format!("{path:?} {problem}; name a file that `padsm ber --output` saved"));
    let records = records.map_err(|problem| refuse(format!("cannot be read: {problem}")))?;
    match records.iter().any(|record| record.contains_key("bit_errors")) {
        true => Ok(records),
        false => Err(refuse("has no simulated points".into())),
    }
}

fn from_json(source: &str) -> std::result::Result<Vec<Record>, String> {
    let mut object = row(serde_json::from_str(source).map_err(|error| error.to_string())?);
    let Some(Value::Array(points)) = object.remove("points") else { return Ok(Vec::new()) };
    object.retain(|key, _| matters(key));
    let record =
        |point| object.iter().chain(&row(point)).map(|(key, value)| entry(key, &plain(value))).collect();
    Ok(points.into_iter().map(record).collect())
}

/// Also takes what a spreadsheet makes of the file: semicolons or tabs, and decimal commas.
fn from_csv(source: &str) -> std::result::Result<Vec<Record>, String> {
    let is_header = |line: &&str| line.to_lowercase().contains("bit_errors");
    let lines: Vec<_> = source.lines().skip_while(|line| !is_header(line)).collect();
    let header = lines.first().unwrap_or(&"");
    let delimiter =
        [b',', b';', b'\t', b'|'].into_iter().max_by_key(|&sign| header.matches(char::from(sign)).count());
    let body = lines.join("\n");
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter.unwrap_or(b','))
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(body.as_bytes());
    let name = |name: &str| name.to_lowercase().replace(' ', "_");
    let names: Vec<_> = reader.headers().map_err(|error| error.to_string())?.iter().map(name).collect();
    let mut used: Vec<_> = names.iter().filter(|name| matters(name)).collect();
    used.sort_unstable();
    if let Some(pair) = used.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(format!("it has two columns named {:?}", pair[0]));
    }
    let mut records = Vec::new();
    for cells in reader.records() {
        let cells = cells.map_err(|error| error.to_string())?;
        let is_comment = cells.len() < names.len() && cells.as_slice().starts_with('#');
        let filled = names.iter().zip(&cells).filter(|(name, cell)| matters(name) && !cell.is_empty());
        let record: Record = filled.map(|(name, cell)| entry(name, cell)).collect();
        if !record.is_empty() && !is_comment {
            records.push(record);
        }
    }
    Ok(records)
}

/// A value without the case, the decimal comma and the trailing zero that other programs give it.
fn entry(key: &str, value: &str) -> (String, String) {
    let is_list = ["geometry.ue", "selection.taps"].contains(&key);
    let value = value.trim().to_lowercase().replace(',', if is_list { "," } else { "." });
    (key.into(), value.strip_suffix(".0").unwrap_or(&value).into())
}

fn matters(key: &str) -> bool {
    argument(key).is_some()
        || ["version", "ber", "bit_errors", "bits", "draws", "squared_errors"].contains(&key)
}

/// What goes before a key's value on the command line of `ber`.
fn argument(key: &str) -> Option<String> {
    match key {
        "environment" => Some("--set=channel.environment=".into()),
        _ if FLAGS.split_whitespace().any(|flag| flag == key) => {
            Some(format!("--{}=", key.replace('_', "-")))
        }
        _ if key.starts_with("geometry.") || KEYS.split_whitespace().any(|known| known == key) => {
            Some(format!("--set={key}="))
        }
        _ => None,
    }
}

/// The study of one saved point, and what was counted in it.
fn restore(record: &Record, backend: Backend) -> Result<(Study, Counts)> {
    let value = |key: &str| {
        record
            .get(key)
            .ok_or_else(|| Error::Invalid(format!("{key} is missing; keep all that `padsm ber` saved")))
    };
    let version = value("version")?;
    require!(
        version.parse() == Ok(f64::from(VERSION)),
        "the format version is {version:?}, and this padsm reads {VERSION}; use a later padsm"
    );
    let study = Study::parse(record.iter().filter_map(|(key, value)| Some(argument(key)? + value)), backend)?;
    for key in study.settings.keys().chain(study.points[0].place.keys()).filter(|key| matters(key)) {
        value(key)?;
    }
    require!(study.points.len() == 1, "it has a list in place of a number; give each point a row of its own");
    let number = |key, range| {
        let text = value(key)?;
        units::PLAIN
            .parse(text, range)
            .map_err(|problem| Error::Invalid(format!("{key} = {text:?} {problem}")))
    };
    let whole = |key, range| {
        let count = number(key, range)?;
        require!(count.fract() == 0.0, "{key} is {count}; write a whole number, with no separators");
        Ok(count as u64)
    };
    let (trials, bits) = (whole("trials", [1.0, 1e12])?, whole("bits", [1.0, 1e19])?);
    let counts = Counts {
        trials,
        bits,
        draws: whole("draws", [1.0, trials as f64])?,
        bit_errors: whole("bit_errors", [0.0, bits as f64])?,
        squared_errors: number("squared_errors", [0.0, 1e38])?,
        ..Counts::default()
    };
    // The counts decide. A rate that was rounded still fits them, and one that was edited does not.
    if record.contains_key("ber") {
        let ber = number("ber", [0.0, 1.0])?;
        require!(
            (ber - counts.ber()).abs() <= 0.01 * counts.ber(),
            "ber is {ber:e}, but bit_errors over bits is {:.3e}; restore the one that was changed",
            counts.ber()
        );
    }
    Ok((study, counts))
}
