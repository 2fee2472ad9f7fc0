//! `padsm select`: the strongest taps of a sweep file.

use std::path::PathBuf;

use clap::Args;

use crate::cli::Report;
use crate::cli::settings::{SweepFile, show_taps};
use crate::cli::values::count;
use crate::flowgraph::Builder;
use crate::jobs::{self, Control};
use crate::text::list;
use padsm_phy::modem::MAX_NT;

/// Choose the strongest taps from a sweep file or a channel file
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm select sweep.csv --nt 4
  padsm select pluto.csv --rssi-sign negative --first-tap 1")]
pub struct Select {
    /// A CSV file with a row for each tap and level, or a column for each tap
    file: PathBuf,
    /// Taps to choose, 1 to 6
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = count::<usize>(1, MAX_NT as u64))]
    nt: usize,
    #[command(flatten)]
    format: SweepFile,
}

impl Select {
    pub fn run(&self) -> anyhow::Result<Report> {
        let mut builder = Builder::default();
        self.format.keys.add_to(&mut builder)?;
        let job = jobs::Select { file: self.file.clone(), nt: self.nt, format: builder.sweep_format()? };
        let (result, mut report) = (job.run(&mut Control::new())?, Report::new());
        report.keys(&result);
        show_taps(&result.chosen, &mut report);
        report.line(
            "Levels",
            list(result.levels_db.iter().map(|level| format!("{level:.2}"))) + " dB, on the file's own scale",
        );
        Ok(report)
    }
}
