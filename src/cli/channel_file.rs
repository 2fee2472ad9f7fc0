//! Writes and reports the channel file and plot that `import` and `sound` produce.

use std::path::PathBuf;

use clap::Args;

use super::pictures::Picture;
use super::{Global, Report};
use crate::jobs::MeasuredChannel;
use padsm_common::error::Result;

#[derive(Args)]
pub struct ChannelFile {
    /// Write the channel file here, or to standard output for -
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Draw gain, phase and delay by tap, as .svg, .png or .pdf
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

impl ChannelFile {
    /// Creates the report and opens the plot file, so that a bad name is refused before any work is done.
    pub fn open(&self, global: &Global) -> Result<(Report, Option<Picture>)> {
        let mut report = Report::new();
        report.beside_data = self.output.as_deref().map_or(Ok(false), |path| global.streams_to(path))?;
        Ok((report, self.plot.as_deref().map(Picture::create).transpose()?))
    }

    /// Reports the channel file's name, and saves the picture with `note` as its caption.
    pub fn report(
        channel: &MeasuredChannel,
        picture: Option<Picture>,
        note: String,
        report: &mut Report,
    ) -> Result<()> {
        let saved = channel.output.as_ref().map(|path| format!("{path:?}, for --measured"));
        report.line("Output", saved.as_deref().unwrap_or("none; add --output channel.csv to keep it"));
        picture.map_or(Ok(()), |picture| picture.save(&channel.figure(note), report))
    }
}
