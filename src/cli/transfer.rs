//! What `link`, `bs` and `ue` share of a two-way transfer: its input, its timeout and its account.

use std::fs::File;
use std::path::Path;

use clap::Args;
use serde_json::{Value, json};

use super::Report;
use super::values::within;
use crate::error::{Error, Result};
use crate::files;
use crate::flowgraph::Flowgraph;
use crate::mac::{Outcome, Station, Supply};
use crate::text::{list, si};

/// The changes of taps that the text shows.
const SHOWN_CHANGES: usize = 5;

#[derive(Args)]
pub struct Timeout {
    /// Give up after this many seconds on the air without progress, or never for 0 [default: 10 in
    /// the emulator; on a radio 60, once the other end has been heard]
    #[arg(long, value_name = "S", value_parser = |text: &str| within(text, 0.0, 1e7))]
    pub timeout: Option<f64>,
}

/// Also gives the input's size, where that is known.
pub fn open_supply(path: &Path) -> Result<(Supply, Option<u64>)> {
    Ok(match files::open_input(path)? {
        (_, Some(size)) => {
            (Supply::file(File::open(path).map_err(Error::io("cannot read the input"))?), Some(size))
        }
        (input, None) => (Supply::pipe(input)?, None),
    })
}

/// Says why a transfer failed. The report is still printed, with exit status 1.
pub fn report_failure(reason: Option<&str>, report: &mut Report) {
    if let Some(reason) = reason {
        log::error!("error: {reason}");
        report.data_missing = true;
    }
    report.key("error", reason);
}

/// Adds the base station's account of `air_time` seconds. No `outcome` stands for Ctrl-C.
pub fn report_station(
    station: &Station,
    outcome: Option<&Outcome>,
    flowgraph: &Flowgraph,
    air_time: f64,
    report: &mut Report,
) {
    let (counts, sweeper) = (station.counts, &station.sweeper);
    let (frames, repeats, polls, answers) = (counts.frames, counts.repeats, counts.polls, counts.answers);
    report.line(
        "Two-way",
        format!("{frames} frames sent, {repeats} of them repeats; {answers} of {polls} polls answered"),
    );
    if counts.resumed_at > 0 {
        report.line("Resumed", format!("after the {} bytes that the UE already held", counts.resumed_at));
    }
    let share = sweeper.samples as f64 / flowgraph.setup.sample_rate() / air_time.max(f64::MIN_POSITIVE);
    let (sweeps, changes) = (sweeper.sweeps, sweeper.change_count);
    let share_text = format!("{:.2}% of the air time", 100.0 * share);
    report.line("Tracking", format!("{sweeps} sweeps in {share_text}, {changes} changes of taps"));
    let earlier = sweeper.changes.len().saturating_sub(SHOWN_CHANGES);
    if earlier > 0 {
        report.line("", format!("{earlier} earlier ones that --json lists, and then"));
    }
    for (time, taps) in &sweeper.changes[earlier..] {
        report.line("", format!("at {} to {}", si(*time, "s"), list(taps)));
    }
    let mut taps = sweeper.taps().to_vec();
    taps.sort_unstable();
    let changes = sweeper.changes.iter().map(|(time, taps)| json!({"time_s": time, "taps": taps}));
    for (key, value) in [
        ("taps", json!(taps)),
        ("tap_order", json!(sweeper.taps())),
        ("tap_changes", Value::from_iter(changes)),
        ("sweeps", json!(sweeps)),
        ("sweep_share", json!(share)),
        ("frames_sent", json!(frames)),
        ("frames_repeated", json!(repeats)),
        ("polls", json!(polls)),
        ("answers", json!(answers)),
        ("bytes_sent", json!(counts.bytes)),
        ("bytes_confirmed", json!(counts.confirmed)),
        ("resumed_at", json!(counts.resumed_at)),
        ("air_time_s", json!(air_time)),
        ("interrupted", json!(outcome.is_none())),
    ] {
        report.key(key, value);
    }
    if outcome.is_none() {
        report.line("Interrupted", format!("after the UE had confirmed {} bytes", counts.confirmed));
        report.data_missing = true;
    }
    report_failure(if let Some(Outcome::Failed(reason)) = outcome { Some(reason) } else { None }, report);
}
