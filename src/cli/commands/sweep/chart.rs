//! A sweep for the terminal, as a bar chart, and for scripts.

use serde_json::{Map, Value};

use super::Method;
use crate::cli::Report;
use crate::cli::monitor::View;
use crate::cli::settings::report_taps;
use crate::flowgraph::Flowgraph;
use crate::selection::{Finding, Survey, Sweep, TapLevel};
use crate::text::{list, si};

const BAR_WIDTH: usize = 26;

/// The taps that the flowgraph's rule picks. An interrupted sweep picks among those that it reached.
pub fn chosen(flowgraph: &Flowgraph, survey: &Survey) -> Vec<usize> {
    let rssi_db = survey.taps.iter().map(|tap| tap.rssi_db).collect();
    flowgraph.choose_taps(&Sweep {
        rssi_db,
        beacon_offset: survey.beacon_offset,
        inverted: survey.inverted,
        sounded: survey.sounded.clone(),
    })
}

pub fn report(flowgraph: &Flowgraph, method: &Method, survey: &Survey, report: &mut Report) {
    let (unit, offset) = (method.unit(), survey.beacon_offset.map(|offset| offset * method.symbol_rate));
    let repeats = survey.taps.first().map_or(0, |tap| tap.repeats);
    report.line("Source", &method.source);
    let dwell = si(method.plan.dwell as f64 / method.symbol_rate, "s");
    report.line(
        "Method",
        format!(
            "{}, {repeats} visits of {} slots ({dwell}) to each tap",
            method.estimator(),
            method.plan.dwell
        ),
    );
    if !survey.taps.is_empty() {
        report.line(
            "Beacon",
            offset.map_or("not found".into(), |offset| format!("offset {}", si(offset.round(), "Hz"))),
        );
        report.line("Floor", format!("{:.1} {unit} with no tap selected", method.level(survey.floor_db)));
    }
    let taps = chosen(flowgraph, survey);
    bars(method, survey, &taps, report);
    report_taps(&taps, "marked *", report);

    let column = |value: &dyn Fn(&TapLevel) -> Value| Value::from_iter(survey.taps.iter().map(value));
    report.key("rssi_db", column(&|tap| method.level(tap.rssi_db).into()));
    report.key("spread_db", column(&|tap| tap.spread_db.into()));
    report.key("snr_db", column(&|tap| tap.snr_db.into()));
    report.key("wideband_db", column(&|tap| method.level(tap.wideband_db).into()));
    report.key("unit", unit);
    report.key("estimator", method.estimator());
    report.key("floor_db", (!survey.taps.is_empty()).then(|| method.level(survey.floor_db)));
    report.key("beacon_offset_hz", offset);
    findings(survey, report);
}

/// Puts the latest sweep in the live view.
pub fn show(flowgraph: &Flowgraph, method: &Method, survey: &Survey, sweeps: u64, view: &mut View) {
    view.status = format!("{sweeps} sweeps done");
    if survey.taps.is_empty() {
        return;
    }
    let (mut taps, unit) = (chosen(flowgraph, survey), method.unit());
    taps.sort_unstable();
    view.set_levels(
        "RSSI by tap",
        unit,
        survey.taps.iter().map(|tap| method.level(tap.rssi_db)).collect(),
        &taps,
    );
    let snr = list(taps.iter().filter_map(|&tap| Some(format!("{:.1}", survey.taps.get(tap)?.snr_db))));
    let beacon = survey
        .beacon_offset
        .map(|offset| format!("offset {}", si((offset * method.symbol_rate).round(), "Hz")));
    let found = Finding::ALL
        .into_iter()
        .filter(|finding| survey.taps.iter().any(|tap| tap.findings.contains(finding)));
    let flags = list(found.map(Finding::name));
    view.readings = vec![
        ("Sweeps", format!("{sweeps}, the latest at {:.3} s", method.time(survey))),
        ("Taps", format!("{} at SNR {snr} dB", list(&taps))),
        (
            "Beacon",
            format!(
                "{}, floor {:.1} {unit}",
                beacon.unwrap_or("not found".into()),
                method.level(survey.floor_db)
            ),
        ),
        ("Flags", if flags.is_empty() { "none".into() } else { flags }),
    ];
}

fn bars(method: &Method, survey: &Survey, chosen: &[usize], report: &mut Report) {
    const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];
    let levels = || survey.taps.iter().map(|tap| tap.rssi_db);
    let (low, high) =
        (levels().fold(survey.floor_db, f64::min), levels().fold(survey.floor_db + 10.0, f64::max));
    let low = low.max(high - 80.0);
    report.line("Levels", format!("tap {:>7} spread SNR dB", method.unit()));
    for (tap, level) in survey.taps.iter().enumerate() {
        let eighths = ((level.rssi_db - low) / (high - low) * (8 * BAR_WIDTH) as f64).round() as usize;
        let bar = "█".repeat(eighths / 8) + EIGHTHS[eighths % 8];
        let flags = list(
            level
                .findings
                .iter()
                .filter(|finding| **finding != Finding::NoBeacon)
                .map(|finding| finding.name()),
        );
        let (mark, spread) = (
            if chosen.contains(&tap) { '*' } else { ' ' },
            level.spread_db.map_or("-".into(), |db| format!("{db:.2}")),
        );
        report.line(
            "",
            format!(
                "{tap:>3} {:>7.2} {spread:>6} {:>6.1} {mark} {bar} {flags}",
                method.level(level.rssi_db),
                level.snr_db
            ),
        );
    }
}

fn findings(survey: &Survey, report: &mut Report) {
    let mut flags = Map::new();
    for finding in Finding::ALL {
        let taps: Vec<_> =
            (0..survey.taps.len()).filter(|&tap| survey.taps[tap].findings.contains(&finding)).collect();
        let which =
            if taps.len() == survey.taps.len() { "every tap".into() } else { format!("tap {}", list(&taps)) };
        let warning = match finding {
            Finding::Clipping => {
                format!("clipping on {which}, so the level reads low; lower the gain or the beacon's power")
            }
            Finding::NoBeacon => {
                "no beacon was found; check that it is on and tuned, or try --narrowband".into()
            }
            Finding::Dead => format!(
                "{which} adds nothing to the floor, so it is dead or too weak to see; check its control line"
            ),
            Finding::StuckOn => format!(
                "the beacon comes through with no tap selected, and {which} seems stuck on; check the switch"
            ),
        };
        if !taps.is_empty() {
            log::warn!("{warning}");
            report.data_missing |= finding == Finding::NoBeacon;
        }
        flags.insert(finding.name().into(), taps.into());
    }
    report.key("flags", flags);
}
