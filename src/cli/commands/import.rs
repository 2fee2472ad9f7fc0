//! `padsm import`: a channel file from Touchstone files.

use std::path::PathBuf;

use clap::Args;

use crate::cli::channel_file::ChannelFile;
use crate::cli::values::{count, quantity};
use crate::cli::{Global, Report, monitor};
use crate::flowgraph::units::{HERTZ, SECONDS};
use crate::jobs;
use crate::text::{counted, si};

/// Make a channel file from a network analyser's Touchstone files
#[derive(Args)]
#[command(after_help = "\
A two-port file holds one tap, as S21. The number in its name is the tap's. In names such as
tap3_rx1.s2p, a number after rx or ant is the antenna's. Echoes in a file become paths.

Examples:
  padsm import tap*.s2p --freq 2.45G --output channel.csv
  padsm import tap*.s3p --freq 2.45G --tap-ports 1 --antenna-ports 2,3 --output channel.csv")]
pub struct Import {
    /// Touchstone 1 or 2 files with S-parameters
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The carrier frequency, such as 2.45G
    #[arg(long, value_name = "HZ", value_parser = quantity(HERTZ, 0.0, 1e15))]
    freq: f64,
    /// The ports in each file that are taps, counted from 1 [default: 1 in a two-port]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = count::<usize>(1, 1024))]
    tap_ports: Vec<usize>,
    /// The ports that are receive antennas [default: 2 in a two-port]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = count::<usize>(1, 1024))]
    antenna_ports: Vec<usize>,
    /// The band around the carrier to fit paths to
    #[arg(long, value_name = "HZ", default_value = "100M", value_parser = quantity(HERTZ, 1.0, 1e15))]
    bandwidth: f64,
    /// The longest delay that your set-up can have, such as 20ns. It resolves the delay in files with wide
    /// frequency steps
    #[arg(long, value_name = "TIME", value_parser = quantity(SECONDS, 0.0, 1.0))]
    max_delay: Option<f64>,
    /// The number that the file names use for the first tap, such as 1
    #[arg(long, value_name = "N", value_parser = count::<usize>(0, 1_000_000))]
    first_tap: Option<usize>,
    /// Count the taps from 0 in the order of the names' numbers, or as given if they have none
    #[arg(long, conflicts_with = "first_tap")]
    in_order: bool,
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
            bandwidth: self.bandwidth,
            max_delay: self.max_delay,
            first_tap: self.first_tap,
            in_order: self.in_order,
            output: self.file.output.clone(),
        };
        let (mut report, picture) = self.file.open(global)?;
        let (result, carrier) = (monitor::run(|control| job.run(control))?, si(self.freq, "Hz"));
        report.keys(&result);
        report.line("Carrier", &carrier);
        report.line("Channel", result.channel.table(|tap| result.files[tap].escape_debug().to_string()));
        let most =
            counted(result.channel.paths.links().iter().flatten().map(Vec::len).max().unwrap_or(0), "path");
        let (band, residual) = (si(result.bandwidth_hz, "Hz"), result.residual_db);
        let residual = if residual < -60.0 { "under -60".into() } else { format!("of {residual:.0}") };
        report.line("Fit", format!("at most {most} per link over {band}, with a residual {residual} dB"));
        ChannelFile::report(
            &result.channel,
            picture,
            format!("From Touchstone files, at {carrier}."),
            &mut report,
        )?;
        Ok(report)
    }
}
