//! `padsm link`: the whole link through the emulator.

mod track;
mod two_way;

use std::path::PathBuf;
use std::time::Instant;

use clap::Args;

use crate::cli::monitor::View;
use crate::cli::origin::{Origin, report_sent};
use crate::cli::reception::{Destination, Reception};
use crate::cli::settings::{Settings, describe, report_taps};
use crate::cli::transfer::Timeout;
use crate::cli::{Global, Report, interrupt};
use crate::error::Error;
use crate::flowgraph::{Budget, Flowgraph};
use crate::link::{Frame, Pipeline, Statistics};
use crate::selection::{Rule, Sweep};
use crate::text::{list, si};

/// Sweep an emulated waveguide, pick its taps, and send data through it
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm link
  padsm link --env canyon --input photo.jpg --output copy.jpg
  padsm link --input photo.jpg --output copy.jpg --set channel.frame_loss=0.2
  padsm link --power-dbm -25 --frames 1000 --json")]
pub struct Link {
    #[command(flatten)]
    origin: Origin,
    /// Send the input one way, with no repeats and no change of taps, for measurements
    #[arg(long, conflicts_with_all = ["timeout", "track"])]
    no_arq: bool,
    /// Draw the taps and the frame loss along the way, beside a run with fixed taps, as .svg or .png
    #[arg(long, value_name = "FILE", requires = "input")]
    track: Option<PathBuf>,
    #[command(flatten)]
    patience: Timeout,
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    settings: Settings,
}

impl Link {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.flowgraph(global)?;
        if self.destination.output.is_some() && self.origin.input.is_none() {
            let problem = "--output needs something to carry; add --input FILE, or --input - for a pipe";
            return Err(Error::Invalid(problem.into()).into());
        }
        if let Some(input) = self.origin.input.as_deref().filter(|_| !self.no_arq) {
            return self.run_two_way(input, &flowgraph, global);
        } else if flowgraph.needs_two_way() || self.patience.timeout.is_some() {
            log::warn!(
                "this run is one-way, so the settings of the two-way link do nothing; that needs --input"
            );
        }
        let (source, frames) = self.origin.open(flowgraph.frame_bytes)?;
        let stop = interrupt::watch()?;
        let mut reception =
            self.destination.open(global, self.origin.input.as_deref(), Some(flowgraph.symbol_rate()))?;

        let mut report = describe(&flowgraph);
        let sweep = flowgraph.sweep();
        let taps = flowgraph.choose_taps(&sweep);
        let levels = report_sweep(&flowgraph, &sweep, &taps, &mut report);
        let warnings = flowgraph.warnings(&Budget::new(&flowgraph, &taps));
        warnings.iter().for_each(|warning| log::warn!("{warning}"));

        let pipeline = Pipeline {
            transmitter: flowgraph.transmitter(&taps)?,
            emulator: flowgraph.emulator(),
            receiver: flowgraph
                .receiver(flowgraph.nr)?
                .with_constellation(self.destination.wants_constellation()),
            frame_bytes: flowgraph.frame_bytes,
        };
        let full_scale_dbm = pipeline.emulator.full_scale_dbm();
        let view = start_view(&flowgraph, levels, &taps);
        let show = |reception: &Reception, view: &mut View| {
            reception.show(view);
            view.readings.push(("Overflows", "0, as the emulator waits for the receiver".into()));
        };
        let (mut live, started) = (self.destination.watch.start(view, frames)?, Instant::now());
        let sent = pipeline.run(source, stop, |frame: &Frame| {
            reception.accept(frame)?;
            live.update(reception.statistics.headers(), |view| show(&reception, view));
            Ok(())
        })?;
        live.finish(|view| show(&reception, view))?;
        let elapsed = started.elapsed().as_secs_f64();

        let statistics = reception.finish(sent.frames, sent.bytes, !sent.cut_short, &mut report)?;
        report_gains(&taps, &statistics, full_scale_dbm, &mut report);
        if statistics.headers() == 0 && sent.frames > 0 && warnings.is_empty() {
            log::warn!("no header decoded; `padsm check` with the same settings shows the link budget");
        }
        report.key("warnings", warnings);
        report_throughput(
            statistics.bytes_ok,
            sent.slots as f64 / flowgraph.symbol_rate(),
            elapsed,
            &mut report,
        );
        report_sent(&sent, flowgraph.symbol_rate(), &mut report);
        Ok(report)
    }
}

fn start_view(flowgraph: &Flowgraph, levels: Vec<f64>, taps: &[usize]) -> View {
    let mut view = View::new(format!(
        "padsm link: emulated {}, seed {}",
        flowgraph.environment_name, flowgraph.setup.seed
    ));
    view.set_levels("RSSI by tap", "dBm", levels, taps);
    view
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

/// The wall-clock time is left out of the JSON, so that a seed repeats that exactly.
fn report_throughput(bytes_ok: u64, air_time: f64, elapsed: f64, report: &mut Report) {
    let throughput = if air_time > 0.0 { 8.0 * bytes_ok as f64 / air_time } else { 0.0 };
    let (rate, air, taken) = (si(throughput, "bit/s"), si(air_time, "s"), si(elapsed, "s"));
    report.line("Throughput", format!("{rate} over {air} on the air, emulated in {taken}"));
    report.key("throughput_bps", throughput);
}
