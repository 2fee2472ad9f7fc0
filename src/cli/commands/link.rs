//! `padsm link`: the whole link in one process, through the emulator or through radios.

use std::path::PathBuf;

use clap::Args;

use crate::cli::cell::{CellFlags, show_goodput, spell_mode};
use crate::cli::device::{Radios, show_errors, show_radio};
use crate::cli::packets::{self, BothEnds};
use crate::cli::pictures::Picture;
use crate::cli::reception::{Destination, Gate, SweepLog};
use crate::cli::replay::storage;
use crate::cli::settings::{Settings, show_conditions, show_taps};
use crate::cli::transfer::{PayloadFlags, Timeout, show_changes, show_ending, spell_tracking};
use crate::cli::{Global, Report};
use crate::jobs::{self, Following, RunResult};
use crate::recording::Storage;
use crate::text::{list, si};

/// The arguments that cannot be combined with packet traffic, because they apply to a file, the test pattern
/// or a radio.
const NOT_WITH_PACKETS: [&str; 9] =
    ["input", "test_pattern", "frames", "no_arq", "track", "output", "max_ber", "max_fer", "device"];

/// Sweep a waveguide, pick its taps, and send data through it: emulated, or with --device on the air
#[derive(Args)]
#[command(mut_group("packets", |group| group.conflicts_with_all(NOT_WITH_PACKETS)))]
#[command(mut_arg("duration", |duration| duration.conflicts_with_all(["test_pattern", "frames", "no_arq", "output", "max_ber"])))]
#[command(mut_arg("max_ber", |limit| limit.conflicts_with("input")), after_help = "\
With --device, --gain is the transmitter's, and device.rx_gain the receiver's.

Examples:
  padsm link
  padsm link --env canyon --input photo.jpg --output copy.jpg
  padsm link --input photo.jpg --output copy.jpg --set channel.frame_loss=0.2
  padsm link --env canyon --duration 2 --set 'geometry.users=[[30,18,1.5],[170,18,1.5]]'
  padsm link --tun bs0,ue0 --monitor
  padsm link --power-dbm -25 --frames 1000 --max-ber 1e-3 --json
  padsm link b210-gpio.toml --device driver=uhd --gain 40 --frames 5")]
pub struct Link {
    #[command(flatten)]
    payload: PayloadFlags,
    #[command(flatten)]
    packets: BothEnds,
    #[command(flatten)]
    cell: CellFlags,
    /// Send one way, with no repeats and no change of taps, for measurements
    #[arg(long, conflicts_with_all = ["timeout", "track"])]
    no_arq: bool,
    /// Plot the taps and the frame loss along the UE's route, beside a run with fixed taps, as .svg, .png or
    /// .pdf
    #[arg(long, value_name = "FILE")]
    track: Option<PathBuf>,
    #[command(flatten)]
    timeout: Timeout,
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    sweeps: SweepLog,
    /// Save the samples that the UE hears as a SigMF recording, with the frames as annotations
    #[arg(long, value_name = "NAME")]
    record: Option<PathBuf>,
    /// How to store the recording's samples
    #[arg(long, value_name = "TYPE", default_value = "cf32_le", value_parser = storage(), requires = "record")]
    record_type: Storage,
    #[command(flatten)]
    gate: Gate,
    #[command(flatten)]
    radios: Radios,
    #[command(flatten)]
    settings: Settings,
}

impl Link {
    fn add_logs(&self, destination: &mut jobs::Destination) {
        (destination.sweep_log, destination.record, destination.storage) =
            (self.sweeps.sweep_log.clone(), self.record.clone(), self.record_type);
    }

    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.radios.flowgraph(&self.settings, global)?;
        if let Some(mut job) = self.packets.job(&flowgraph)? {
            job.scheduling = self.cell.scheduling();
            self.add_logs(&mut job.destination);
            return Ok(packets::run_with_ue(job, &self.timeout, &self.destination, global)?);
        }
        let (mut job, plot);
        job = jobs::Link::new(flowgraph, self.cell.load().unwrap_or_else(|| self.payload.payload()));
        job.scheduling = self.cell.scheduling();
        (job.destination, plot) = self.destination.open(global)?;
        self.add_logs(&mut job.destination);
        (job.arq, job.timeout, job.track) = (!self.no_arq, self.timeout.timeout, self.track.is_some());
        (job.device, job.listen) = self.radios.devices();
        let track = self.track.as_deref().map(Picture::create).transpose()?;
        let (result, mut report) = (
            self.destination
                .watch
                .run_judged(|control| job.run(control), |result| !result.received.cut_short)?,
            Report::new(),
        );

        report.keys(&result);
        let goodput =
            result.two_way.as_ref().map(|two_way| &two_way.goodput).filter(|_| self.cell.load().is_some());
        match (&result.emulated, goodput) {
            // With several users, show only the conditions, because each user has its own sweep and taps.
            (Some(link), Some(goodput)) if goodput.users.len() > 1 => {
                show_conditions(&link.conditions, &mut report)
            }
            _ => show_sweep(&result, &mut report),
        }
        show_mode(&result, goodput.is_some(), &mut report);
        self.destination.report(&result.received, plot, &mut report)?;
        if let Some(gains) =
            result.emulated.iter().map(|link| &link.tap_received_dbm).find(|gains| !gains.is_empty())
        {
            report.line(
                "Tap levels",
                list(gains.iter().map(|dbm| format!("{dbm:.1}"))) + " dBm, as the receiver measured them",
            );
        }
        let (rate, air) = (si(result.throughput_bps, "bit/s"), si(result.sent.air_time_s, "s"));
        let emulated = result.emulated.as_ref().map(|_| format!(", emulated in {}", si(result.elapsed, "s")));
        report.line("Throughput", format!("{rate} over {air} on the air{}", emulated.unwrap_or_default()));
        goodput.iter().for_each(|goodput| show_goodput(goodput, &mut report));
        result.radio.iter().for_each(|radio| show_errors(radio, &mut report));
        self.gate.judge(&result.received, &mut report);
        show_ending(&result.sent, result.two_way.as_ref(), &mut report);
        if let Some(Following { sweeps, sweep_share, change_count, tap_changes }) = &result.following {
            report.line("Tracking", spell_tracking(*sweeps, *sweep_share, *change_count));
            show_changes(tap_changes, &mut report);
        }
        if let Some((tracking, picture)) = result.tracking.zip(track) {
            let [tracked, fixed] = [tracking.frame_loss, tracking.frame_loss_fixed].map(|loss| 100.0 * loss);
            report.line(
                "Frame loss",
                format!("{tracked:.1}% over the time; {fixed:.1}% with the first taps held"),
            );
            picture.save_as("track", &tracking.figure, &mut report)?;
        }
        Ok(report)
    }
}

/// Adds the run's MCS and frame format to the report, unless other lines already give them, and says why
/// `auto` chose wideband frames.
fn show_mode(result: &RunResult, shows_goodput: bool, report: &mut Report) {
    let Some(mode) = &result.mode else { return };
    match result.two_way.as_ref().and_then(|two_way| two_way.goodput.users.first()) {
        Some(user) if !shows_goodput => {
            report.line("Mode", spell_mode(user).trim_start().trim_start_matches("with "))
        }
        None if result.emulated.is_none() => report.line("Mode", mode.mode),
        _ => {}
    }
    if let Some(measured) = result.dispersion.filter(|_| mode.wideband) {
        let (slots, isi_db) = (measured.measured_spread_slots, measured.measured_isi_db);
        let reason = format!(
            "the taps' delays span {slots:.2} slot, and plain frames would have {isi_db:.0} dB of ISI"
        );
        report.line("Format", format!("wideband: {reason}"));
    }
}

/// Adds to the report: the set-up, the first sweep as a strip of bars, and the taps chosen from it.
fn show_sweep(result: &RunResult, report: &mut Report) {
    /// Number of taps in one row of the sweep's bar strip, so that it fits 80 columns.
    const ROW: usize = 64;
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let (mut levels, mut rest) = (Vec::new(), String::new());
    if let Some(link) = &result.emulated {
        show_conditions(&link.conditions, report);
        let found = link.beacon_offset_hz.map(|offset| format!("beacon offset {}", si(offset.round(), "Hz")));
        rest = format!("dBm, {}", found.as_deref().unwrap_or("no beacon found"));
        levels.extend(link.rssi_dbm.iter().copied().map(Some));
    } else if let (Some(radio), Some(listener)) = (&result.radio, &result.listener) {
        show_radio(radio, report);
        report.line("Listening", listener);
        rest = format!(
            "dBFS, {} of {} taps heard",
            result.rssi_db.iter().flatten().count(),
            result.rssi_db.len()
        );
        levels.clone_from(&result.rssi_db);
    }
    let (low, high) = levels
        .iter()
        .flatten()
        .fold((f64::MAX, f64::MIN), |(low, high), &level| (low.min(level), high.max(level)));
    if !levels.is_empty() {
        report.line(
            "Sweep",
            format!(
                "RSSI from {low:.1} to {high:.1} {rest}\nby tap from tap 0, with ^ under the chosen taps:"
            ),
        );
    }
    let width = (ROW / levels.len().max(1)).clamp(1, 2);
    let bar = |level: f64| BARS[((level - low) / (high - low + 1e-9) * 8.0) as usize % 8];
    let strip = |signs: &mut dyn Iterator<Item = char>| {
        String::from_iter(signs.flat_map(|sign| [sign; 2].into_iter().take(width)))
    };
    for (levels, first) in levels.chunks(ROW).zip((0..).step_by(ROW)) {
        report.line("", strip(&mut levels.iter().map(|level| level.map_or('·', bar))));
        let mark = |tap| if result.first_taps.taps.contains(&tap) { '^' } else { ' ' };
        report.line("", strip(&mut (first..first + levels.len()).map(mark)).trim_end());
    }
    show_taps(&result.first_taps, report);
}
