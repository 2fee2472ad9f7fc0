//! `padsm sweep`: the RSSI of every tap, as a measurement.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use crate::cli::device::{RadioFlags, SwitchFlags, show_errors};
use crate::cli::monitor::Watch;
use crate::cli::pictures::Picture;
use crate::cli::settings::{Settings, show_taps};
use crate::cli::values::{Parsed, count, quantity, seconds};
use crate::cli::{Global, Report};
use crate::flowgraph::units::{DB, METRES};
use crate::jobs;
use crate::text::counted;

/// Measure the beacon through every tap
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm sweep --env canyon --output sweep.csv
  padsm sweep --position 2.5 --append --output survey.csv
  padsm sweep --narrowband --continuous --interval 0.5 --output log.csv
  padsm sweep b210-gpio.toml --device driver=uhd --output sweep.csv")]
pub struct Sweep {
    /// Write the levels as CSV, or to standard output for -
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Add the rows to those that the file already has
    #[arg(long, requires = "output")]
    append: bool,
    /// Replace a file that holds a survey
    #[arg(long, requires = "output", conflicts_with = "append")]
    force: bool,
    /// The UE's position, in metres along the waveguide and optionally across it. The emulator moves its UE
    /// there
    #[arg(long, value_name = "X[,Y]", allow_hyphen_values = true, value_parser = position)]
    position: Option<(f64, Option<f64>)>,
    /// Draw the levels by tap, and over time if there are several sweeps, as .svg, .png or .pdf
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    watch: Watch,
    /// Slots to average in each measurement of a tap [default: 64, or 1024 with --narrowband]
    #[arg(long, value_name = "SLOTS", value_parser = count::<usize>(4, 8192))]
    dwell: Option<usize>,
    /// Slots to discard after the switch moves [default: 4]
    #[arg(long, value_name = "SLOTS", value_parser = count::<usize>(0, 1_000_000))]
    discard: Option<usize>,
    /// Measurements of each tap in one sweep
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = count::<usize>(1, 10_000))]
    repeats: usize,
    /// Measure only the beacon tone's power, which works below the noise floor, instead of the whole band's
    #[arg(long)]
    narrowband: bool,
    /// A calibration offset in dB that is added to each level, to give dBm instead of dBFS
    #[arg(long, value_name = "DB", allow_hyphen_values = true, value_parser = quantity(DB, -300.0, 300.0))]
    offset_db: Option<f64>,
    /// Sweep again and again until Ctrl-C
    #[arg(long)]
    continuous: bool,
    /// The number of sweeps
    #[arg(long, value_name = "N", default_value_t = 1, conflicts_with = "continuous", value_parser = count::<u64>(1, u64::MAX))]
    count: u64,
    /// Seconds from the start of one sweep to the start of the next
    #[arg(long, value_name = "S", default_value_t = 0.0, value_parser = seconds(0.0, 86_400.0))]
    interval: f64,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    switch: SwitchFlags,
    #[command(flatten)]
    settings: Settings,
}

fn position(text: &str) -> Parsed<(f64, Option<f64>)> {
    let (metres, (x, y)) =
        (quantity(METRES, -1e6, 1e6), text.split_once(',').map_or((text, None), |(x, y)| (x, Some(y))));
    Ok((metres(x)?, y.map(metres).transpose()?))
}

impl Sweep {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let job = jobs::Sweep {
            flowgraph: self.settings.for_device(global, &self.radio.receiving(Some(&self.switch)))?,
            device: self.radio.device.clone(),
            output: self.output.clone(),
            dwell: self.dwell,
            discard: self.discard,
            repeats: self.repeats,
            narrowband: self.narrowband,
            offset_db: self.offset_db,
            count: (!self.continuous).then_some(self.count),
            interval: Duration::from_secs_f64(self.interval),
            position: self.position,
            append: self.append,
            force: self.force,
        };
        let mut report = Report::new();
        report.beside_data = self.output.as_deref().map_or(Ok(false), |path| global.streams_to(path))?;
        let picture = self.plot.as_deref().map(Picture::create).transpose()?;
        let result = self.watch.run_judged(|control| job.run(control), |result| result.whole)?;

        report.keys(&result);
        report.cut_short = !result.whole;
        report.data_missing = result.interrupted || !result.flags.no_beacon.is_empty();
        result.lines.iter().for_each(|(label, text)| report.line(label, text));
        show_taps(&result.chosen, &mut report);
        if job.count != Some(1) || result.interrupted {
            let end = if result.interrupted { ", then interrupted" } else { "" };
            report.line("Sweeps", format!("{} complete{end}; the latest is shown", result.sweeps));
        }
        if let Some((picture, figure)) = picture.zip(result.figure.as_ref()) {
            picture.save(figure, &mut report)?;
        }
        result
            .output
            .iter()
            .for_each(|path| report.line("Output", format!("{} to {path:?}", counted(result.rows, "row"))));
        result.radio.iter().for_each(|radio| show_errors(radio, &mut report));
        Ok(report)
    }
}
