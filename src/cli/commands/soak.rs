//! `padsm soak`: a long two-way transfer through the emulator, with random faults.

mod stream;
mod trial;

use std::time::Instant;

use clap::Args;
use serde_json::json;

use crate::cli::progress::Progress;
use crate::cli::settings::{Settings, describe};
use crate::cli::transfer::report_failure;
use crate::cli::{Global, Report, interrupt};
use crate::text::{leading_number, list, si};
use trial::{Tally, Trial};

/// Send a long stream through the two-way link with random faults, and check every byte
#[derive(Args)]
#[command(after_help = "\
The faults are dropped samples, interference, outages, and blockages that call for other taps.
A wrong or missing byte, a stall, a hang or growing memory gives exit status 1.

Examples:
  padsm soak --bytes 100M
  padsm soak --env canyon --fec 1/2 --seed 7 --bytes 1G --json")]
pub struct Soak {
    /// How much to send, such as 5e6, 100M or 10G
    #[arg(long, value_name = "N", default_value = "10G", value_parser = size)]
    bytes: u64,
    #[command(flatten)]
    settings: Settings,
}

fn size(text: &str) -> Result<u64, String> {
    let prefixes = [("", 1.0), ("k", 1e3), ("M", 1e6), ("G", 1e9), ("T", 1e12)];
    let read = |(number, unit): (f64, &str)| {
        let prefix = unit.strip_suffix('B').unwrap_or(unit);
        prefixes.iter().find(|(name, _)| name.eq_ignore_ascii_case(prefix)).map(|(_, size)| number * size)
    };
    let bytes = leading_number(text).and_then(read).filter(|bytes| (1.0..=1e14).contains(bytes));
    bytes
        .map(|bytes| bytes.round() as u64)
        .ok_or_else(|| "use 1 to 100T, with k, M, G or T for powers of 1000".into())
}

impl Soak {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.flowgraph(global)?;
        let (mut report, stop) = (describe(&flowgraph), interrupt::watch()?);
        let (mut progress, started) = (Progress::new(Some(self.bytes)), Instant::now());
        let tally = Trial::new(flowgraph, self.bytes).run(stop, |tally| {
            progress.update(tally.bytes, || {
                format!(
                    "{} checked, {} faults",
                    si(tally.bytes as f64, "B"),
                    tally.faults.iter().sum::<u64>()
                )
            });
        })?;
        drop(progress);
        self.describe(&tally, started.elapsed().as_secs_f64(), &mut report);
        report_failure(tally.failure.as_deref(), &mut report);
        report.data_missing |= tally.interrupted;
        Ok(report)
    }

    fn describe(&self, tally: &Tally, elapsed: f64, report: &mut Report) {
        let Tally { bytes, wrong_bytes, frames, repeats, frames_bad, tap_changes, .. } = *tally;
        let [drops, bursts, outages, blockages] = tally.faults;
        let [air, pause, taken] = [tally.air_time, tally.longest_pause, elapsed].map(|time| match time {
            ..1000.0 => si(time, "s"),
            _ => format!("{time:.0} s"),
        });
        report.line("Checked", format!("{bytes} of {} bytes, {wrong_bytes} wrong", self.bytes));
        report.line(
            "Faults",
            format!("{drops} drops of samples, {bursts} bursts of interference\n{outages} outages, {blockages} blockages"),
        );
        report.line(
            "Two-way",
            format!(
                "{frames} frames sent, {repeats} of them repeats\n{frames_bad} failed their CRC; {tap_changes} changes of taps"
            ),
        );
        report.line("Time", format!("{air} on the air, emulated in {taken}; the longest pause was {pause}"));
        let growth = tally.growth.map_or("the run was too short to judge its growth".into(), |growth| {
            format!("it grew by {} after the warm-up", si(growth as f64, "B"))
        });
        let peaks = list(tally.memory.iter().map(|&bytes| format!("{:.1}", bytes as f64 / 1e6)));
        report.line(
            "Memory",
            if peaks.is_empty() { "not measured".into() } else { format!("{peaks} MB by tenths\n{growth}") },
        );
        let result = match (&tally.failure, tally.interrupted) {
            (Some(_), _) => "failed",
            (None, true) => "interrupted, with nothing wrong so far",
            (None, false) => "passed",
        };
        report.line("Result", result);
        for (key, value) in [
            ("bytes", json!(self.bytes)),
            ("bytes_checked", json!(bytes)),
            ("bytes_wrong", json!(wrong_bytes)),
            (
                "faults",
                json!({"drops": drops, "interference": bursts, "outages": outages, "blockages": blockages}),
            ),
            ("tap_change_count", json!(tap_changes)),
            ("frames_sent", json!(frames)),
            ("frames_repeated", json!(repeats)),
            ("frames_bad", json!(frames_bad)),
            ("air_time_s", json!(tally.air_time)),
            ("longest_pause_s", json!(tally.longest_pause)),
            ("memory_bytes", json!(tally.memory)),
            ("memory_growth_bytes", json!(tally.growth)),
            ("interrupted", json!(tally.interrupted)),
        ] {
            report.key(key, value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_in_powers_of_1000() {
        for text in ["10G", "10 GB", "1e10", "10000M", "0.01T", "10g"] {
            assert_eq!(size(text), Ok(10_000_000_000), "{text}");
        }
        for text in ["", "0", "-1", "10GiB", "10Gb", "1,5G", "101T", "nan"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
