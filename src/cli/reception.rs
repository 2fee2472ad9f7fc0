//! The flags that say where received data goes, and the text of what arrived.

use std::path::PathBuf;

use clap::Args;

use super::monitor::Watch;
use super::pictures::Picture;
use super::{Global, Report};
use crate::error::{Result, require};
use crate::files::is_standard_output;
use crate::jobs::{self, Received};

#[derive(Args)]
pub struct Destination {
    /// Write the received bytes here, or to standard output for -. On a one-way link, lost frames leave zeros
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Write one line of JSON for each frame whose header decoded
    #[arg(long, value_name = "FILE")]
    frame_log: Option<PathBuf>,
    /// Draw the differential constellation, as .svg or .png
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    pub watch: Watch,
}

impl Destination {
    fn streams(&self) -> usize {
        [&self.output, &self.frame_log].into_iter().flatten().filter(|path| is_standard_output(path)).count()
    }

    /// The job's settings, and the file of `--plot`, so that a bad name is refused before any work is done.
    pub fn open(&self, global: &Global) -> Result<(jobs::Destination, Option<Picture>)> {
        require!(
            self.streams() + usize::from(global.json) <= 1,
            "only one of --json, --output and --frame-log can use standard output; give the others a file"
        );
        let destination = jobs::Destination {
            output: self.output.clone(),
            frame_log: self.frame_log.clone(),
            in_memory: false,
            constellation: self.plot.is_some() || self.watch.is_on(),
        };
        Ok((destination, self.plot.as_deref().map(Picture::create).transpose()?))
    }

    /// Adds the text of what was `received`, and saves its constellation. The keys are left to the caller.
    pub fn report(&self, received: &Received, plot: Option<Picture>, report: &mut Report) -> Result<()> {
        received.lines().into_iter().for_each(|(label, text)| report.line(label, text));
        report.data_missing |= !received.whole;
        report.beside_data |= self.streams() > 0;
        plot.zip(received.constellation.as_ref()).map_or(Ok(()), |(plot, figure)| plot.save(figure, report))
    }
}
