//! `padsm sweep`: the RSSI of every tap, as a measurement.

mod chart;
mod figure;
mod table;

use std::path::PathBuf;
use std::sync::atomic::Ordering;

use clap::Args;

use crate::cli::device::{RadioFlags, Scanning, SwitchFlags};
use crate::cli::monitor::{View, Watch};
use crate::cli::pictures::Picture;
use crate::cli::settings::Settings;
use crate::cli::values::within;
use crate::cli::{Global, Report, interrupt};
use crate::flowgraph::Flowgraph;
use crate::selection::{Estimator, Instrument, Listener, Plan, Rule, Survey};
use figure::History;
use table::Table;

/// With the default repeats, this dwell reads a tone 15 dB under the noise to within 1 dB.
const NARROWBAND_DWELL: usize = 1024;

/// Measure the beacon through every tap
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm sweep --env canyon --output sweep.csv
  padsm sweep --narrowband --continuous --interval 0.5 --output log.csv
  padsm sweep b210-gpio.toml --device driver=uhd --output sweep.csv")]
pub struct Sweep {
    /// Write the levels as CSV, or to standard output for -
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Draw the levels by tap, and over time if there are several sweeps, as .svg or .png
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    watch: Watch,
    /// Slots to average at each visit [default: 64, or 1024 with --narrowband]
    #[arg(long, value_name = "SLOTS", value_parser = clap::value_parser!(u32).range(4..=8192))]
    dwell: Option<u32>,
    /// Slots to leave out after the switch moves [default: 4]
    #[arg(long, value_name = "SLOTS", value_parser = clap::value_parser!(u32).range(0..=1_000_000))]
    discard: Option<u32>,
    /// Visits to each tap in one sweep
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    repeats: u16,
    /// Measure the beacon's own power, which reaches under the noise, and not the whole band's
    #[arg(long)]
    narrowband: bool,
    /// Add this to each level, to give dBm in place of dBFS
    #[arg(long, value_name = "DB", allow_hyphen_values = true, value_parser = |text: &str| within(text, -300.0, 300.0))]
    offset_db: Option<f64>,
    /// Sweep again and again until Ctrl-C
    #[arg(long)]
    continuous: bool,
    /// The number of sweeps
    #[arg(long, value_name = "N", default_value_t = 1, conflicts_with = "continuous", value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,
    /// Seconds from the start of one sweep to the start of the next
    #[arg(long, value_name = "S", default_value_t = 0.0, value_parser = |text: &str| within(text, 0.0, 86_400.0))]
    interval: f64,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    switch: SwitchFlags,
    #[command(flatten)]
    settings: Settings,
}

/// How a run of sweeps is made, for the tables and pictures that show it.
pub struct Method {
    /// What is listened to, in words.
    source: String,
    plan: Plan,
    estimator: Estimator,
    symbol_rate: f64,
    sps: usize,
    offset_db: Option<f64>,
}

impl Method {
    fn unit(&self) -> &'static str {
        if self.offset_db.is_some() { "dBm" } else { "dBFS" }
    }

    fn estimator(&self) -> &'static str {
        if self.estimator == Estimator::Wideband { "wideband" } else { "narrowband" }
    }

    /// A level in dBFS, in the unit that is shown.
    fn level(&self, dbfs: f64) -> f64 {
        dbfs + self.offset_db.unwrap_or(0.0)
    }

    /// The seconds from the start of the run to that of a sweep, by the sample clock.
    fn time(&self, survey: &Survey) -> f64 {
        survey.position as f64 / (self.symbol_rate * self.sps as f64)
    }
}

impl Sweep {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        if let Some(args) = &self.radio.device {
            let flowgraph = self.settings.for_device(global, &self.radio.receiving(Some(&self.switch)))?;
            interrupt::watch()?;
            let (mut radio, source) = Scanning::open(args, &flowgraph)?;
            let mut report = self.measure(&flowgraph, &mut radio.0, source, global)?;
            radio.finish(&mut report);
            return Ok(report);
        }
        let flowgraph = self.settings.flowgraph(global)?;
        let uplink = flowgraph.uplink_at_fixed_gain();
        let source = format!(
            "emulated {}, seed {}, {} dBm, full scale {} dBm",
            flowgraph.environment_name,
            flowgraph.setup.seed,
            flowgraph.setup.power_dbm,
            (uplink.full_scale_dbm() * 100.0).round() / 100.0
        );
        let mut listener = flowgraph.listener(uplink);
        self.measure(&flowgraph, &mut listener, source, global)
    }

    fn method(&self, flowgraph: &Flowgraph, source: String) -> Method {
        let Plan { dwell, discard } = flowgraph.plan;
        let dwell = if self.narrowband { dwell.max(NARROWBAND_DWELL) } else { dwell };
        Method {
            source,
            plan: Plan {
                dwell: self.dwell.map_or(dwell, |slots| slots as usize),
                discard: self.discard.map_or(discard, |slots| slots as usize),
            },
            estimator: if self.narrowband { Estimator::Narrowband } else { Estimator::Wideband },
            symbol_rate: flowgraph.symbol_rate(),
            sps: flowgraph.waveform().sps(),
            offset_db: self.offset_db,
        }
    }

    /// Sweeps as often as was asked, through any listener. `source` names it.
    fn measure(
        &self,
        flowgraph: &Flowgraph,
        listener: &mut dyn Listener,
        source: String,
        global: &Global,
    ) -> anyhow::Result<Report> {
        let (method, stop) = (self.method(flowgraph, source), interrupt::watch()?);
        let streams = self.output.as_deref().map_or(Ok(false), |path| global.streams_to(path))?;
        let mut table = self.output.as_deref().map(Table::create).transpose()?;
        let picture = self.plot.as_deref().map(Picture::create).transpose()?;
        let stopped = || stop.load(Ordering::Relaxed);
        let taps = flowgraph.propagation.environment.taps;
        let mut instrument = Instrument::new(listener, method.plan, method.sps, taps, method.estimator);
        let (count, repeats) = ((!self.continuous).then_some(self.count), u64::from(self.repeats));
        let mut live = self.watch.start(
            View::new(format!("padsm sweep: {}", method.source)),
            count.map(|count| count.saturating_mul(repeats)),
        )?;

        let (mut latest, mut sweeps, mut history) = (Survey::default(), 0, History::default());
        while count.is_none_or(|count| sweeps < count) && !stopped() {
            if sweeps > 0 {
                let interval = self.interval * flowgraph.setup.sample_rate();
                instrument.wait_until(latest.position + interval as u64, || {
                    live.update(sweeps * repeats, |view| {
                        chart::show(flowgraph, &method, &latest, sweeps, view)
                    });
                    stopped()
                })?;
            }
            let began = std::time::SystemTime::now();
            let mut survey = instrument.sweep(self.repeats.into(), |round| {
                live.update(sweeps * repeats + round as u64, |view| {
                    chart::show(flowgraph, &method, &latest, sweeps, view)
                });
                !stopped()
            })?;
            if flowgraph.rule == Rule::Separation {
                instrument.sound(&mut survey)?;
            }
            if let Some(table) = &mut table {
                table.add(&method, &survey, sweeps, (count != Some(1)).then_some(began))?;
            }
            sweeps += u64::from(survey.complete);
            if survey.complete || sweeps == 0 {
                history.add(&method, &survey);
                latest = survey;
            }
        }
        live.finish(|view| chart::show(flowgraph, &method, &latest, sweeps, view))?;

        let mut report = Report::new();
        chart::report(flowgraph, &method, &latest, &mut report);
        let interrupted = sweeps < count.unwrap_or(1);
        if count != Some(1) || interrupted {
            report.line(
                "Sweeps",
                format!(
                    "{sweeps} complete{}; the latest is shown",
                    if interrupted { ", then interrupted" } else { "" }
                ),
            );
        }
        report.key("sweeps", sweeps);
        report.key("interrupted", interrupted);
        report.data_missing |= interrupted;
        report.beside_data = streams;
        if let Some(picture) = picture.filter(|_| !latest.taps.is_empty()) {
            picture
                .save(&history.figure(&method, &latest, &chart::chosen(flowgraph, &latest)), &mut report)?;
        }
        table.map(|table| table.finish(&mut report)).transpose()?;
        Ok(report)
    }
}
