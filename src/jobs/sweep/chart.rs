//! Shows a sweep's RSSI levels on the terminal, as a bar chart and as a live view.

use super::Method;
use crate::flowgraph::Flowgraph;
use crate::jobs::View;
use crate::text::{counted, list, si};
use padsm_phy::selection::{Finding, Survey, Sweep};

const BAR_WIDTH: usize = 26;

/// Returns the taps that the flowgraph's rule picks. After an interrupted sweep it picks among the taps that
/// were measured.
pub fn chosen(flowgraph: &Flowgraph, survey: &Survey) -> Vec<usize> {
    let rssi_db = survey.taps.iter().map(|tap| tap.rssi_db).collect();
    flowgraph.choose_taps(&Sweep {
        rssi_db,
        beacon_offset: survey.beacon_offset,
        inverted: survey.inverted,
        sounded: survey.sounded.clone(),
    })
}

/// Returns the human-readable report, as (label, text) lines.
pub fn lines(method: &Method, survey: &Survey, chosen: &[usize]) -> Vec<(&'static str, String)> {
    let (repeats, slots) = (survey.taps.first().map_or(0, |tap| tap.repeats), method.plan.dwell);
    let dwell = si(slots as f64 / method.symbol_rate, "s");
    let estimator = method.quantity();
    let mut lines = vec![
        ("Source", method.source.clone()),
        (
            "Method",
            format!(
                "{estimator}, {} of {slots} slots ({dwell}) for each tap",
                counted(repeats, "measurement")
            ),
        ),
    ];
    lines.extend((!survey.taps.is_empty()).then(|| ("Beacon", beacon(method, survey))));
    let floor = |floor| ("Floor", format!("{floor:.1} {} with no tap selected", method.unit()));
    lines.extend(method.floor(survey).map(floor));
    lines.push(("Levels", bars(method, survey, chosen)));
    lines
}

fn beacon(method: &Method, survey: &Survey) -> String {
    let offset = method.beacon_offset_hz(survey);
    let inverted = if survey.inverted { ", spectrum inverted" } else { "" };
    offset.map_or("not found".into(), |offset| format!("offset {}{inverted}", si(offset.round(), "Hz")))
}

/// Puts the latest sweep in the live view.
pub fn show(flowgraph: &Flowgraph, method: &Method, survey: &Survey, sweeps: u64, view: &mut View) {
    view.title = format!("padsm sweep: {}", method.source);
    view.status = counted(sweeps, "sweep") + " done";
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
    let snr = if method.has_floor { format!(" at SNR {snr} dB") } else { String::new() };
    let floor = method.floor(survey).map_or(String::new(), |floor| format!(", floor {floor:.1} {unit}"));
    let found = Finding::ALL
        .into_iter()
        .filter(|finding| survey.taps.iter().any(|tap| tap.findings.contains(finding)));
    let flags = list(found.map(Finding::name));
    view.readings = vec![
        ("Sweeps", format!("{sweeps}, the latest at {:.3} s", method.time(survey))),
        ("Taps", list(&taps) + &snr),
        ("Beacon", beacon(method, survey) + &floor),
        ("Flags", if flags.is_empty() { "none".into() } else { flags }),
    ];
}

fn bars(method: &Method, survey: &Survey, chosen: &[usize]) -> String {
    const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];
    let levels = || survey.taps.iter().map(|tap| tap.rssi_db);
    let base = if method.has_floor { survey.floor_db } else { levels().fold(f64::MAX, f64::min) - 3.0 };
    let high = levels().fold(base + 10.0, f64::max);
    let low = levels().fold(base, f64::min).max(high - 80.0);
    let mut text = format!("tap {:>7} spread SNR dB\n", method.unit());
    for (tap, level) in survey.taps.iter().enumerate() {
        let eighths = ((level.rssi_db - low) / (high - low) * (8 * BAR_WIDTH) as f64).round() as usize;
        let bar = "█".repeat(eighths / 8) + EIGHTHS[eighths % 8];
        let findings = level.findings.iter().filter(|finding| **finding != Finding::NoBeacon);
        let (flags, rssi) = (list(findings.map(|finding| finding.name())), method.level(level.rssi_db));
        let mark = if chosen.contains(&tap) { '*' } else { ' ' };
        let spread = level.spread_db.map_or("-".into(), |db| format!("{db:.2}"));
        let snr = if method.has_floor { format!("{:.1}", level.snr_db) } else { "-".into() };
        text += &format!("{tap:>3} {rssi:>7.2} {spread:>6} {snr:>6} {mark} {bar} {flags}\n");
    }
    text
}
