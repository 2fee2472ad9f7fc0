//! `padsm soak`: a long two-way transfer through the emulator, with random faults.

use clap::Args;

use crate::cli::settings::{Settings, show_conditions};
use crate::cli::transfer::spell_repeats;
use crate::cli::{Global, Report, monitor};
use crate::jobs::{self, FaultCounts, SoakResult};
use crate::text::{counted, leading_number, list, si};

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
    /// Send packets both ways instead of a stream. Each packet must arrive once and in order, or be counted
    /// as dropped. Several users (geometry.users) always get packets
    #[arg(long)]
    packets: bool,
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
        let job = jobs::Soak {
            packets: self.packets,
            ..jobs::Soak::new(self.settings.flowgraph(global)?, self.bytes)
        };
        let (result, mut report) = (monitor::run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        report.data_missing = result.interrupted || result.error.is_some();
        show(&result, &mut report);
        Ok(report)
    }
}

fn show(result: &SoakResult, report: &mut Report) {
    let SoakResult { bytes, bytes_checked, bytes_wrong, frames_sent, frames_repeated, frames_bad, .. } =
        result;
    let FaultCounts { drops, interference, outages, blockages } = result.faults;
    let [air, pause, taken] = [result.air_time_s, result.longest_pause_s, result.elapsed_s]
        .map(|time| if time < 1000.0 { si(time, "s") } else { format!("{time:.0} s") });
    show_conditions(&result.conditions, report);
    if result.adapts {
        report.line("", "the link adapted the parts of this mode that are set to auto");
    }
    report.line("Checked", format!("{bytes_checked} of {bytes} bytes, {bytes_wrong} wrong"));
    if let Some((checked, dropped)) = result.packets_checked.zip(result.packets_dropped) {
        report.line("", format!("{checked} packets arrived, and {dropped} were counted as dropped"));
    }
    report.line(
        "Faults",
        format!("{} of samples, {} of interference", counted(drops, "drop"), counted(interference, "burst")),
    );
    report.line("", list([counted(outages, "outage"), counted(blockages, "blockage")]));
    report.line("Two-way", spell_repeats(*frames_sent, *frames_repeated));
    report.line(
        "",
        format!("{frames_bad} failed their CRC; {} of taps", counted(result.tap_change_count, "change")),
    );
    report.line("Time", format!("{air} on the air, emulated in {taken}; the longest pause was {pause}"));
    let peaks = list(result.memory_bytes.iter().map(|&bytes| format!("{:.1}", bytes as f64 / 1e6)));
    let memory = match result.memory_growth_bytes {
        _ if peaks.is_empty() => "not measured".into(),
        Some(bytes) => {
            format!("{peaks} MB by tenths\nit grew by {} after the warm-up", si(bytes as f64, "B"))
        }
        None => format!("{peaks} MB by tenths\nthe run was too short to judge its growth"),
    };
    report.line("Memory", memory);
    let so_far = if result.interrupted { "interrupted, with nothing wrong so far" } else { "passed" };
    report.line("Result", if result.error.is_some() { "failed" } else { so_far });
    result.error.iter().for_each(|reason| log::error!("error: {reason}"));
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
