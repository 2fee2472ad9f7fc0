//! `padsm select`: the strongest taps of a sweep file.

use std::path::PathBuf;

use clap::Args;

use crate::cli::Report;
use crate::cli::settings::report_taps;
use crate::modem::MAX_NT;
use crate::selection::Levels;

/// Choose the strongest taps from a sweep file
#[derive(Args)]
#[command(after_help = "\
Example:
  padsm select sweep.csv --nt 4")]
pub struct Select {
    /// A CSV file with the columns tap and rssi_db
    file: PathBuf,
    /// Taps to choose, 1 to 6
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=MAX_NT as i64))]
    nt: u8,
}

impl Select {
    pub fn run(&self) -> anyhow::Result<Report> {
        let levels = Levels::read(&self.file)?;
        let taps = levels.strongest(self.nt.into())?;
        let mut report = Report::new();
        report_taps(&taps, &format!("the strongest of {}", levels.iter().count()), &mut report);
        let chosen: Vec<_> =
            levels.iter().filter(|(tap, _)| taps.contains(tap)).map(|(_, level)| level).collect();
        report.line("Levels", crate::text::list(chosen.iter().map(|level| format!("{level:.2}"))) + " dB");
        report.key("levels_db", chosen);
        Ok(report)
    }
}
