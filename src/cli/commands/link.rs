//! `padsm link`: the whole link through the emulator.

mod summary;
mod track;
mod two_way;

use std::path::PathBuf;
use std::time::Instant;

use clap::Args;

use crate::chain::Frame;
use crate::cli::monitor::View;
use crate::cli::origin::{Origin, report_sent};
use crate::cli::reception::Destination;
use crate::cli::settings::Settings;
use crate::cli::transfer::Timeout;
use crate::cli::{Global, Report, interrupt};
use crate::error::Error;
use crate::jobs::link::pipeline::Pipeline;
use crate::jobs::reception::Reception;
use summary::Summary;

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
        let (destination, plot) = self.destination.open(global)?;
        let mut reception = Reception::open(&destination, Some(flowgraph.symbol_rate()))?;

        let sweep = flowgraph.sweep();
        let taps = flowgraph.choose_taps(&sweep);
        let (mut summary, view) = Summary::open(&flowgraph, &sweep, &taps);

        let pipeline = Pipeline {
            transmitter: flowgraph.transmitter(&taps)?,
            emulator: flowgraph.emulator(),
            receiver: flowgraph.receiver(flowgraph.nr)?.with_constellation(destination.constellation),
            frame_bytes: flowgraph.frame_bytes,
        };
        let full_scale_dbm = pipeline.emulator.full_scale_dbm();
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

        let (received, statistics) = reception.finish(sent.frames, sent.bytes, !sent.cut_short)?;
        summary.report.keys(&received);
        self.destination.report(&received, plot, &mut summary.report)?;
        if statistics.headers() == 0 && sent.frames > 0 && summary.warnings.is_empty() {
            log::warn!("no header decoded; `padsm check` with the same settings shows the link budget");
        }
        let air_time = sent.slots as f64 / flowgraph.symbol_rate();
        let mut report = summary.close(&taps, &statistics, full_scale_dbm, [air_time, elapsed]);
        report_sent(&sent, flowgraph.symbol_rate(), &mut report);
        Ok(report)
    }
}
