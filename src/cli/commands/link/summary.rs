//! What the one-way and the two-way link both show, before their frames and after them.

use crate::chain::Statistics;
use crate::cli::Report;
use crate::cli::monitor::View;
use crate::cli::settings::{describe, report_taps};
use crate::flowgraph::{Budget, Flowgraph};
use crate::selection::{Rule, Sweep};
use crate::text::{list, si};

pub struct Summary {
    pub report: Report,
    pub warnings: Vec<String>,
}

impl Summary {
    /// Reports the set-up and its opening sweep, warns of what cannot work, and starts the live view.
    pub fn open(flowgraph: &Flowgraph, sweep: &Sweep, taps: &[usize]) -> (Self, View) {
        let mut report = describe(flowgraph);
        let levels = report_sweep(flowgraph, sweep, taps, &mut report);
        let warnings = flowgraph.warnings(&Budget::new(flowgraph, taps));
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        let mut view = View::new(format!(
            "padsm link: emulated {}, seed {}",
            flowgraph.environment_name, flowgraph.setup.seed
        ));
        view.set_levels("RSSI by tap", "dBm", levels, taps);
        (Self { report, warnings }, view)
    }

    /// Adds what arrived through the last `taps`, in these seconds on the air and by the clock.
    pub fn close(
        self,
        taps: &[usize],
        statistics: &Statistics,
        full_scale_dbm: f64,
        [air_time, elapsed]: [f64; 2],
    ) -> Report {
        let mut report = self.report;
        report_gains(taps, statistics, full_scale_dbm, &mut report);
        report.key("warnings", self.warnings);
        report_throughput(statistics.bytes_ok, air_time, elapsed, &mut report);
        report
    }
}

/// Returns the levels in dBm.
fn report_sweep(flowgraph: &Flowgraph, sweep: &Sweep, taps: &[usize], report: &mut Report) -> Vec<f64> {
    /// The taps in one row of the strip, which fits 80 columns.
    const ROW: usize = 64;
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let full_scale_dbm = flowgraph.uplink().full_scale_dbm();
    let levels: Vec<_> = sweep.rssi_db.iter().map(|level| level + full_scale_dbm).collect();
    let (low, high) =
        levels.iter().fold((f64::MAX, f64::MIN), |(low, high), &level| (low.min(level), high.max(level)));
    let offset = sweep.beacon_offset.map(|offset| offset * flowgraph.symbol_rate());
    let beacon = offset
        .map_or("no beacon found".into(), |offset| format!("beacon offset {}", si(offset.round(), "Hz")));
    report.line("Sweep", format!("RSSI from {low:.1} to {high:.1} dBm, {beacon}"));
    let width = (ROW / levels.len()).clamp(1, 2);
    for (row, levels) in levels.chunks(ROW).enumerate() {
        let bar = |level: &f64| [BARS[((level - low) / (high - low + 1e-9) * 8.0) as usize % 8]; 2];
        let mark = |tap| [if taps.contains(&(row * ROW + tap)) { '^' } else { ' ' }; 2];
        report
            .line("", levels.iter().flat_map(|level| bar(level).into_iter().take(width)).collect::<String>());
        report.line(
            "",
            (0..levels.len())
                .flat_map(|tap| mark(tap).into_iter().take(width))
                .collect::<String>()
                .trim_end(),
        );
    }

    let reason = match flowgraph.rule {
        _ if flowgraph.listed_taps.is_some() => "as listed",
        Rule::Rssi => "the strongest",
        Rule::Nearest => "the nearest",
        Rule::Separation => "the easiest to tell apart",
        Rule::Fixed => "evenly spaced",
    };
    report_taps(taps, reason, report);
    report.key("rssi_dbm", &levels[..]);
    report.key("beacon_offset_hz", offset);
    levels
}

fn report_gains(taps: &[usize], statistics: &Statistics, full_scale_dbm: f64, report: &mut Report) {
    let mut gains: Vec<_> =
        taps.iter().enumerate().map(|(member, tap)| (tap, statistics.gain_db(member))).collect();
    gains.sort_by_key(|(tap, _)| **tap);
    let received: Vec<_> = gains.iter().filter_map(|(_, gain)| Some((*gain)? + full_scale_dbm)).collect();
    if !received.is_empty() {
        report.line("Tap gains", list(received.iter().map(|dbm| format!("{dbm:.1}"))) + " dBm received");
    }
    report.key("tap_received_dbm", received);
}

/// The wall-clock time is left out of the JSON, so that a seed repeats that exactly.
fn report_throughput(bytes_ok: u64, air_time: f64, elapsed: f64, report: &mut Report) {
    let throughput = if air_time > 0.0 { 8.0 * bytes_ok as f64 / air_time } else { 0.0 };
    let (rate, air, taken) = (si(throughput, "bit/s"), si(air_time, "s"), si(elapsed, "s"));
    report.line("Throughput", format!("{rate} over {air} on the air, emulated in {taken}"));
    report.key("throughput_bps", throughput);
}
