//! `padsm emulate`: a transmit recording through the channel, into a receive recording.

use std::path::PathBuf;

use clap::Args;

use crate::cli::replay::storage;
use crate::cli::settings::{Settings, show_conditions};
use crate::cli::{Global, Report, monitor};
use crate::jobs;
use crate::recording::Storage;

/// Pass a transmit recording through the emulated channel
#[derive(Args)]
#[command(after_help = "\
The waveform and the symbol rate are the recording's, unless a flag gives others.

Example:
  padsm emulate --replay sent.sigmf-meta --record heard --env factory --power-dbm 10")]
pub struct Emulate {
    /// A recording from tx --record, with its .taps file
    #[arg(long, value_name = "NAME")]
    replay: PathBuf,
    /// Write what the antennas hear as NAME.sigmf-meta and NAME.sigmf-data
    #[arg(long, value_name = "NAME")]
    record: PathBuf,
    /// How to store the recording's samples
    #[arg(long, value_name = "TYPE", default_value = "cf32_le", value_parser = storage())]
    record_type: Storage,
    #[command(flatten)]
    settings: Settings,
}

impl Emulate {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let mut job = jobs::Emulate::new(self.settings.for_device(global, &[])?, &self.replay, &self.record);
        job.storage = self.record_type;
        let (result, mut report) = (monitor::run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        report.data_missing = result.received.cut_short;
        result.emulated.iter().for_each(|link| show_conditions(&link.conditions, &mut report));
        result.received.lines().into_iter().for_each(|(label, text)| report.line(label, text));

        Ok(report)
    }
}
