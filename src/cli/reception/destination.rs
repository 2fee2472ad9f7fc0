//! The flags that say where received data, and all that is known about it, go.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use clap::Args;

use super::{Optional, Reception};
use crate::chain::Statistics;
use crate::cli::Global;
use crate::cli::monitor::Watch;
use crate::cli::pictures::Picture;
use crate::error::{Result, require};
use crate::files::{Output, is_standard_output, keep_all_apart};
use crate::jobs::delivery::Delivery;
use crate::modem::Modulation;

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
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        [&self.output, &self.frame_log, &self.plot, &self.watch.screenshot]
            .into_iter()
            .flatten()
            .map(PathBuf::as_path)
    }

    pub fn wants_constellation(&self) -> bool {
        self.plot.is_some() || self.watch.is_on()
    }

    /// Creates the outputs, so that a bad path is refused before any work is done.
    pub fn open(
        &self,
        global: &Global,
        input: Option<&Path>,
        symbol_rate: Option<f64>,
    ) -> Result<Reception<'_>> {
        require!(
            self.paths().filter(|path| is_standard_output(path)).count() + usize::from(global.json) <= 1,
            "only one of --json, --output and --frame-log can use standard output; give the others a file"
        );
        keep_all_apart(
            input.into_iter().chain(self.output.as_deref()),
            &[
                ("--frame-log", &self.frame_log),
                ("--plot", &self.plot),
                ("--screenshot", &self.watch.screenshot),
            ],
        )?;
        let create = |path: &Option<PathBuf>| path.as_deref().map(Output::create).transpose();
        Ok(Reception {
            destination: self,
            symbol_rate,
            delivery: Delivery::new(Optional(create(&self.output)?)),
            log: create(&self.frame_log)?,
            picture: self.plot.as_deref().map(Picture::create).transpose()?,
            points: VecDeque::new(),
            modulation: Modulation::default(),
            statistics: Statistics::default(),
        })
    }
}
