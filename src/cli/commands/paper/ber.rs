//! `padsm ber`: bit error rates by Monte Carlo.

use std::time::Instant;

use clap::Args;

use super::results::{Results, Row, ber_series, measured, plain, spell};
use super::saving::Saving;
use super::study::{Flags, Study};
use crate::analysis::simulation::{Counts, simulate};
use crate::cli::progress::Progress;
use crate::cli::{Global, Report, interrupt};
use crate::plot::{Axis, Figure, Mark, Panel};
use crate::text::si;

/// Simulate bit error rates at symbol level, on all cores
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm ber --k-factor 12 --snr-db 0:5:30 --plot rician.png
  padsm ber --env canyon --power-dbm -10:5:5 --scheme sm --csi aged --output sm.csv
  padsm ber --env canyon --power-dbm 15 --ue-x 0:50:200 --select nearest --trials-per-draw 32")]
pub struct Ber {
    #[command(flatten)]
    flags: Flags,
    #[command(flatten)]
    saving: Saving,
}

/// The keys that place a point, with their headings and axis labels.
const COORDINATES: [(&str, &str, &str); 3] = [
    ("snr_db", "SNR dB", "SNR (dB)"),
    ("power_dbm", "dBm", "Power at the feed (dBm)"),
    ("ue_x", "x m", "UE position (m)"),
];

pub fn axis(key: &str) -> Axis {
    Axis::linear(COORDINATES.iter().find(|(known, ..)| *known == key).map_or(key, |(.., label)| label))
}

impl Ber {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let study = self.flags.study(global.simd)?;
        let stop = interrupt::watch()?;
        let mut saver = self.saving.open()?;
        let mut results = Results { settings: study.settings.clone(), points: Vec::new() };
        let (mut done, started) = (Vec::new(), Instant::now());
        let mut progress = Progress::new(Some(1000 * study.points.len() as u64));
        for (index, point) in study.points.iter().enumerate() {
            let show = |counts: &Counts| {
                let share = study.budget.spent(counts);
                progress.update((1000.0 * (index as f64 + share)) as u64, || {
                    format!(
                        "{}: {} errors in {} trials",
                        spell(&point.place),
                        counts.bit_errors,
                        counts.trials
                    )
                });
            };
            let Some(counts) = simulate(&point.experiment, study.budget, stop, show) else { break };
            log::info!("{}: {}", spell(&point.place), rate(&counts));
            results.points.push(measured(&point.place, &counts));
            saver.update(&results)?;
            done.push((&point.place, counts));
        }
        drop(progress);

        let (mut report, complete) = (Report::new(), done.len() == study.points.len());
        let [scheme, channel] = describe(&study.settings);
        report.line("Scheme", &scheme);
        report.line("Channel", &channel);
        report.line("Points", table(&done));
        let (trials, elapsed) =
            (done.iter().map(|(_, counts)| counts.trials).sum::<u64>(), started.elapsed().as_secs_f64());
        let (speed, seed) = (si(trials as f64 / elapsed, "trial/s"), plain(&study.settings["seed"]));
        report.line("Effort", format!("{trials} trials in {} ({speed}), seed {seed}", si(elapsed, "s")));
        if !complete {
            report.line("Interrupted", format!("after {} of {} points", done.len(), study.points.len()));
        }
        results.add_to(&mut report);
        report.key("interrupted", !complete);
        report.data_missing = !complete;
        saver.finish(&results, &figure(&study, scheme, &done), complete, &mut report)?;
        Ok(report)
    }
}

/// The rate, or its upper bound if there was no error.
pub fn rate(counts: &Counts) -> String {
    match counts.bit_errors {
        0 => format!("< {:.2e}", counts.interval()[1]),
        _ => format!("{:.3e}", counts.ber()),
    }
}

/// The scheme and the channel, in words.
fn describe(settings: &Row) -> [String; 2] {
    let phrases = |phrases: &[(&str, &str)]| {
        let fill = |(key, phrase): &(&str, &str)| Some(phrase.replace('#', &plain(settings.get(*key)?)));
        phrases.iter().filter_map(fill).collect::<String>()
    };
    let name = match settings["scheme"].as_str() {
        Some("sm") => "Coherent SM",
        Some("qam") => "Coherent 16-QAM",
        Some("dstbc") => "16-QAM DSTBC",
        _ => "PA-DSM",
    };
    let scheme = phrases(&[
        ("nt", ", Nt=#"),
        ("psk", ", #-PSK"),
        ("nr", ", Nr=#"),
        ("detector", ", # detector"),
        ("start", ", # start"),
        ("csi", ", # CSI"),
        ("channel.speed", " at # m/s"),
        ("power_convention", ", equal # power"),
    ]);
    let blocks = if settings["blocks"] == 1 { String::new() } else { phrases(&[("blocks", ", # blocks")]) };
    let noise = settings.get("noise_dbm").and_then(|noise| noise.as_f64());
    let channel = phrases(&[
        ("k_factor", "normalised Rician, K=#"),
        ("los_phase", ", # phase of the line of sight"),
        ("environment", "#"),
        ("geometry.taps", " with # taps"),
        ("select", ", # selection"),
        ("selection.taps", ", using #"),
        ("shadowing", "\n# shadowing"),
        ("beacon_fading", ", # beacon fading"),
    ]);
    [
        format!("{name}{scheme}{blocks}"),
        channel + &noise.map(|dbm| format!(", noise {dbm:.1} dBm")).unwrap_or_default(),
    ]
}

fn table(points: &[(&Row, Counts)]) -> String {
    let Some((first, counts)) = points.first() else { return "none".into() };
    let columns = || COORDINATES.iter().filter(|(key, ..)| first.contains_key(*key));
    let mut text: String = columns().map(|(_, heading, _)| format!("{heading:>6} ")).collect();
    text += &format!("{:>10}  {:<20}{:>8}{:>10}", "BER", "95% interval", "errors", "trials");
    text += if counts.gain_loss_db().is_some() { "  dB below genie" } else { "" };
    for (place, counts) in points {
        let [low, high] = counts.interval();
        let interval =
            if counts.bit_errors > 0 { format!("{low:.2e} to {high:.2e}") } else { "upper bound".into() };
        text += "\n";
        text.extend(columns().map(|(key, ..)| format!("{:>6} ", plain(&place[*key]))));
        text += &format!("{:>10}  {interval:<20}{:>8} {:>9}", rate(counts), counts.bit_errors, counts.trials);
        text.extend(counts.gain_loss_db().map(|loss| format!("{loss:>16.2}")));
    }
    text
}

/// A curve over power for each position, or one over position if there is a single power.
fn figure(study: &Study, title: String, points: &[(&Row, Counts)]) -> Figure {
    let first = &study.points[0].place;
    let varies = |key| study.points.iter().any(|point| point.place.get(key) != first.get(key));
    let (along, across) = match (first.contains_key("snr_db"), varies("ue_x") && !varies("power_dbm")) {
        (true, _) => ("snr_db", None),
        (false, true) => ("ue_x", Some(("power_dbm", "dBm"))),
        (false, false) => ("power_dbm", Some(("ue_x", "m"))),
    };
    let name = |place: &Row| {
        across.map(|(key, unit)| format!("at {} {unit}", plain(&place[key]))).unwrap_or_default()
    };
    let curves = points.chunk_by(|a, b| name(a.0) == name(b.0)).enumerate().flat_map(|(style, curve)| {
        let mut placed: Vec<_> =
            curve.iter().filter_map(|(place, counts)| Some((place[along].as_f64()?, *counts))).collect();
        placed.sort_by(|a, b| a.0.total_cmp(&b.0));
        ber_series(&name(curve[0].0), Mark::Curve, style, &placed)
    });
    Figure {
        panels: vec![Panel {
            title,
            x: axis(along),
            y: Axis::log("Bit error rate"),
            series: curves.collect(),
        }],
        note: format!("Bars are 95% intervals; hollow arrows are upper bounds. {}", spell(&study.settings)),
    }
}
