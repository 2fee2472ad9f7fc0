//! `padsm plot`: figures of saved results and surveys, and pictures of a flowgraph's signal.

use std::path::PathBuf;

use clap::Args;

use crate::cli::pictures::Picture;
use crate::cli::settings::{Settings, show_conditions};
use crate::cli::values::{Parsed, choice};
use crate::cli::{Global, Report, interrupt, monitor};
use crate::jobs::signal_plots::{self, Drawing};
use crate::jobs::{self, Axes, Conditions, Measure, Size};
use crate::text::leading_number;
use padsm_common::error::require;

/// Draw saved results together, a frame log, a sweep, a survey as a heat map, or a flowgraph's signal
#[derive(Args)]
#[command(
    override_usage = "padsm plot [OPTIONS] --output <FILE> <FILE>...\n       \
                      padsm plot [OPTIONS] --output <FILE> spectrum|waveform|margin [FLOWGRAPH]",
    after_help = "\
spectrum shows the spectrum at the feed and after the switch. waveform shows the first blocks with their taps. margin
shows how near the index bits and the PSK bits come to an error. The constellation is drawn by link --plot
and rx --plot.

Examples:
  padsm plot bench.json theory.json --label Prototype --label Bound --size column --output ber.pdf
  padsm plot speed.json --log-x --ylim 1e-6,1 --output speed.svg
  padsm plot frames.jsonl --output run.pdf
  padsm plot survey.csv --output survey.png
  padsm plot spectrum --pulse rrc --output spectrum.svg
  padsm plot margin --measured channel.csv --output margin.svg"
)]
pub struct Plot {
    /// Files saved by curve, ber, theory or sweep; frame logs; or one of the words spectrum, waveform and
    /// margin
    #[arg(value_name = "FILE")]
    first: PathBuf,
    /// The picture's file, .svg, .png or .pdf
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    #[arg(long, value_name = "SIZE", default_value = "full", value_parser = choice::<Size>())]
    size: Size,
    /// Make the x axis logarithmic
    #[arg(long)]
    log_x: bool,
    /// The ends of the x axis, in the unit of its label
    #[arg(long, value_name = "LOW,HIGH", allow_hyphen_values = true, value_parser = limits)]
    xlim: Option<[f64; 2]>,
    /// The ends of the y axis, such as 1e-6,1
    #[arg(long, value_name = "LOW,HIGH", allow_hyphen_values = true, value_parser = limits)]
    ylim: Option<[f64; 2]>,
    /// The figure's title. Plots of saved results have none by default
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    title: Option<String>,
    /// A file's name in the legend. Repeat it in the order of the files
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    label: Vec<String>,
    /// The quantity to plot from results [default: ber]
    #[arg(long, value_name = "WHAT", value_parser = choice::<Measure>())]
    show: Option<Measure>,
    /// Leave out the dashed line beside each curve: the symbol-level model, or the mutual information
    #[arg(long)]
    no_model: bool,
    // The flowgraph flags. When several result files are plotted, clap puts the second in their `flowgraph`
    // argument.
    #[command(flatten)]
    settings: Settings,
    #[arg(hide = true)]
    more: Vec<PathBuf>,
}

fn limits(text: &str) -> Parsed<[f64; 2]> {
    let ends = text.split([',', ':']).map(|end| leading_number(end).filter(|(_, rest)| rest.is_empty()));
    match Vec::from_iter(ends)[..] {
        [Some((low, _)), Some((high, _))] => Ok([low, high]),
        _ => Err("write two plain numbers, as in 1e-6,1".into()),
    }
}

impl Plot {
    fn axes(&self) -> Axes {
        let mut axes = Axes::default();
        (axes.log_x, axes.x_limits, axes.y_limits) = (self.log_x, self.xlim, self.ylim);
        axes
    }

    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        match self.first.to_str() {
            Some("spectrum") => self.signal(signal_plots::spectrum, global),
            Some("waveform") => self.signal(signal_plots::waveform, global),
            Some("margin") => self.signal(signal_plots::margin, global),
            _ => self.files(global),
        }
        .map_err(Into::into)
    }

    fn files(&self, global: &Global) -> padsm_common::error::Result<Report> {
        let second = self.settings.ignore(global)?;
        let mut job =
            jobs::Plot::new([&self.first].into_iter().chain(second).chain(&self.more), &self.output);
        (job.labels, job.title, job.size) = (self.label.clone(), self.title.clone(), self.size);
        (job.measure, job.models) = (self.show.unwrap_or(job.measure), !self.no_model);
        job.axes = self.axes();
        let (result, mut report) = (monitor::run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        report.line("Plot", format!("{:?}", result.plot));
        Ok(report)
    }

    fn signal(&self, drawing: Drawing, global: &Global) -> padsm_common::error::Result<Report> {
        require!(
            self.more.is_empty(),
            "{:?} is a plot of one flowgraph, and several files are named; leave out the other files",
            self.first
        );
        for (flag, given) in
            [("label", !self.label.is_empty()), ("show", self.show.is_some()), ("no-model", self.no_model)]
        {
            if given {
                log::warn!("--{flag} has no effect: it is for saved results");
            }
        }
        let flowgraph = self.settings.flowgraph(global)?;
        // Install the Ctrl-C handler, so that an interruption leaves no temporary file.
        interrupt::cancel()?;
        let picture = Picture::create(&self.output)?;
        let (mut report, conditions) = (Report::new(), Conditions::of(&flowgraph));
        report.keys(&conditions);
        show_conditions(&conditions, &mut report);
        let figure = signal_plots::figure(&flowgraph, drawing)?;
        picture
            .save(&jobs::plot::styled(figure, self.size, self.axes(), self.title.as_deref())?, &mut report)?;
        Ok(report)
    }
}
