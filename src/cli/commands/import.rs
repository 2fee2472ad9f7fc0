//! `padsm import`: a channel file from Touchstone files.

use std::path::PathBuf;

use clap::Args;

use crate::cli::channel_file::ChannelFile;
use crate::cli::values::{count, quantity};
use crate::cli::{Global, Report, monitor};
use crate::flowgraph::units::HERTZ;
use crate::jobs;
use crate::text::si;

/// Make a channel file from a network analyser's Touchstone files
#[derive(Args)]
#[command(after_help = "\
A two-port file holds one tap, as S21. Files are taken in the order of the numbers in their names, and
the first is tap 0. In names such as tap3_rx1.s2p, a number after rx or ant is the antenna's.

Examples:
  padsm import tap*.s2p --freq 2.45G --output channel.csv
  padsm import tap*.s3p --freq 2.45G --tap-ports 1 --antenna-ports 2,3 --output channel.csv")]
pub struct Import {
    /// Touchstone 1 or 2, with S-parameters
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The carrier, such as 2.45G
    #[arg(long, value_name = "HZ", value_parser = quantity(HERTZ, 0.0, 1e15))]
    freq: f64,
    /// In each file, the ports that stand for taps, counted from 1 [default: 1 in a two-port]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = count::<usize>(1, 1024))]
    tap_ports: Vec<usize>,
    /// Those that stand for antennas [default: 2 in a two-port]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = count::<usize>(1, 1024))]
    antenna_ports: Vec<usize>,
    #[command(flatten)]
    file: ChannelFile,
}

impl Import {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let job = jobs::Import {
            files: self.files.clone(),
            frequency: self.freq,
            tap_ports: self.tap_ports.clone(),
            antenna_ports: self.antenna_ports.clone(),
            output: self.file.output.clone(),
        };
        let (mut report, picture) = self.file.open(global)?;
        let (result, carrier) = (monitor::run(|control| job.run(control))?, si(self.freq, "Hz"));
        report.keys(&result);
        report.line("Carrier", &carrier);
        report.line("Channel", result.channel.table(|tap| result.files[tap].escape_debug().to_string()));
        ChannelFile::report(
            &result.channel,
            picture,
            format!("From Touchstone files, at {carrier}."),
            &mut report,
        )?;
        Ok(report)
    }
}
