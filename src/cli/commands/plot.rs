//! `padsm plot`: pictures of what a flowgraph transmits.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use crate::cli::pictures::Picture;
use crate::cli::settings::{Settings, show_conditions};
use crate::cli::{Global, Report, interrupt};
use crate::jobs::{Conditions, signal_plots};

/// Draw the radiated spectrum, or the waveform with its tap schedule
#[derive(Args)]
#[command(after_help = "\
The constellation is drawn by link --plot and rx --plot, and the RSSI by sweep --plot.

Examples:
  padsm plot spectrum --pulse rrc --output spectrum.svg
  padsm plot waveform --sps 16 --output waveform.png")]
pub struct Plot {
    picture: Kind,
    /// The picture's file, .svg or .png
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    /// At the waveguide's feed, and after the switch
    Spectrum,
    /// The end of a header, the reference block and the first data blocks
    Waveform,
}

impl Plot {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.flowgraph(global)?;
        // So that Ctrl-C leaves no temporary file.
        interrupt::cancel()?;
        let picture = Picture::create(&self.output)?;
        let panels = match self.picture {
            Kind::Spectrum => signal_plots::spectrum,
            Kind::Waveform => signal_plots::waveform,
        };
        let (mut report, conditions) = (Report::new(), Conditions::of(&flowgraph));
        report.keys(&conditions);
        show_conditions(&conditions, &mut report);
        picture.save(&signal_plots::figure(&flowgraph, panels)?, &mut report)?;
        Ok(report)
    }
}
