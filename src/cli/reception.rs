//! Defines the flags that say where received data goes, and formats the report of the received frames.

use std::path::PathBuf;

use clap::Args;
use clap::builder::{PathBufValueParser, TypedValueParser};

use super::monitor::Watch;
use super::pictures::Picture;
use super::values::quantity;
use super::{Global, Report};
use crate::files::is_standard_output;
use crate::flowgraph::units::PLAIN;
use crate::jobs::{self, Limits, Received};
use padsm_common::error::{Result, require};

/// The output files of the constellation plot (`--plot`) and of the margin plot (`--margin`).
type Pictures = [Option<Picture>; 2];

#[derive(Args)]
pub struct Destination {
    /// Write the received bytes here, or to standard output for -. On a one-way link, lost frames leave zeros
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Write one line of JSON for each frame
    #[arg(long, value_name = "FILE")]
    frame_log: Option<PathBuf>,
    /// Draw the differential constellation, as .svg, .png or .pdf
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Plot the decision margins of the index bits and the PSK bits, as .svg, .png or .pdf
    #[arg(long, value_name = "FILE")]
    margin: Option<PathBuf>,
    #[command(flatten)]
    pub watch: Watch,
}

impl Destination {
    fn streams(&self) -> usize {
        [&self.output, &self.frame_log].into_iter().flatten().filter(|path| is_standard_output(path)).count()
    }

    /// Returns the job's output settings, and opens the plot files now so that a bad name is refused before
    /// any work is done.
    pub fn open(&self, global: &Global) -> Result<(jobs::Destination, Pictures)> {
        require!(
            self.streams() + usize::from(global.json) <= 1,
            "only one of --json, --output and --frame-log can use standard output; give the others a file"
        );
        let destination = jobs::Destination {
            output: self.output.clone(),
            frame_log: self.frame_log.clone(),

            constellation: self.plot.is_some() || self.margin.is_some() || self.watch.is_on(),
            ..jobs::Destination::default()
        };
        let create = |path: &Option<PathBuf>| path.as_deref().map(Picture::create).transpose();
        Ok((destination, [create(&self.plot)?, create(&self.margin)?]))
    }

    /// Adds the text about what was `received` to the report, and saves the plots. The caller adds the JSON
    /// keys.
    pub fn report(&self, received: &Received, pictures: Pictures, report: &mut Report) -> Result<()> {
        received.lines().into_iter().for_each(|(label, text)| report.line(label, text));
        report.data_missing |= !received.whole;
        report.cut_short |= received.cut_short;
        report.beside_data |= self.streams() > 0;
        for (picture, (key, figure)) in
            pictures.into_iter().zip([("plot", &received.constellation), ("margin", &received.margins)])
        {
            if picture.is_some() && figure.is_none() && received.frames_ok > 0 {
                log::warn!("--{key} drew nothing: this plot is only for frames of PA-DSM");
            }
            picture
                .zip(figure.as_ref())
                .map_or(Ok(()), |(picture, figure)| picture.save_as(key, figure, report))?;
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct Gate {
    /// Exit with 0 if the test pattern's bit error rate, after any error correction, is at most this
    #[arg(long, value_name = "X", value_parser = quantity(PLAIN, 0.0, 1.0))]
    max_ber: Option<f64>,
    /// Exit with 0 if the frame error rate is at most this [default: no frame may be lost, unless --max-ber
    /// is given]
    #[arg(long, value_name = "X", value_parser = quantity(PLAIN, 0.0, 1.0))]
    max_fer: Option<f64>,
}

impl Gate {
    /// If `--max-ber` or `--max-fer` is given, sets the exit status by those limits instead of by whether any
    /// frame was lost.
    pub fn judge(&self, received: &Received, report: &mut Report) {
        let limits = Limits { max_ber: self.max_ber, max_fer: self.max_fer };
        if limits != Limits::default() {
            let breach = limits.breach(received);
            report.data_missing = breach.is_some();
            report.key("within_limits", breach.is_none());
            report
                .line("Limits", breach.as_ref().map_or("met".into(), |breach| format!("NOT MET: {breach}")));
        }
    }
}

/// The `--sweep-log` flag, for commands that run a base station.
#[derive(Args)]
pub struct SweepLog {
    /// Write every sweep of the run, as a sweep file
    #[arg(long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(not_standard_output))]
    pub sweep_log: Option<PathBuf>,
}

/// Refuses `-` as the log's path, because standard output carries the report.
pub fn not_standard_output(path: PathBuf) -> std::result::Result<PathBuf, &'static str> {
    if is_standard_output(&path) {
        Err("this log cannot go to standard output, which carries the report; name a file")
    } else {
        Ok(path)
    }
}
