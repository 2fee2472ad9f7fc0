//! `padsm sound`: every tap's gain, phase and delay at every antenna.

use clap::Args;

use crate::cli::channel_file::ChannelFile;
use crate::cli::device::{Radios, show_errors, show_radio};
use crate::cli::settings::{Settings, show_conditions, show_taps};
use crate::cli::values::{count, quantity};
use crate::cli::{Global, Report, monitor};
use crate::flowgraph::units::DB;
use crate::jobs;
use crate::text::si;

/// Measure every tap's gain, phase and delay at every antenna, and make a channel file
#[derive(Args)]
#[command(after_help = "\
With --device, --gain is the transmitter's, and device.rx_gain the receiver's.

Examples:
  padsm sound --env factory --output channel.csv --plot channel.svg
  padsm sound b210-gpio.toml --device driver=uhd,serial=A --listen driver=uhd,serial=B --gain 45 --output channel.csv")]
pub struct Sound {
    #[command(flatten)]
    file: ChannelFile,
    /// The most bursts through one tap. A strong tap needs one
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = count::<usize>(1, 1000))]
    bursts: usize,
    /// A calibration offset in dB, added to the ratio of received to sent samples [default: the offset with
    /// which radio.power and radio.noise_figure give the measured SNR]
    #[arg(long, value_name = "DB", requires = "device", allow_hyphen_values = true)]
    #[arg(value_parser = quantity(DB, -300.0, 300.0))]
    offset_db: Option<f64>,
    #[command(flatten)]
    radios: Radios,
    #[command(flatten)]
    settings: Settings,
}

impl Sound {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let mut job = jobs::Sound::new(self.radios.flowgraph(&self.settings, global)?);
        (job.device, job.listen) = self.radios.devices();
        (job.bursts, job.offset_db, job.output) = (self.bursts, self.offset_db, self.file.output.clone());
        let (mut report, picture) = self.file.open(global)?;
        let result = monitor::run(|control| job.run(control))?;
        report.keys(&result);
        result.conditions.iter().for_each(|conditions| show_conditions(conditions, &mut report));
        result.radio.iter().for_each(|radio| show_radio(radio, &mut report));
        result.listener.iter().for_each(|listener| report.line("Listening", listener));
        let (anchor, offset) = (result.anchor, si(result.carrier_offset_hz.round(), "Hz"));
        report.line("Reference", format!("tap {anchor} at antenna 0, with a carrier offset of {offset}"));
        if result.radio.is_some() {
            report.line("Scale", format!("received over sent samples, {:+.2} dB", result.offset_db));
        }
        let remark = |tap: usize| {
            let error = result.error_db[tap].map_or("not measured".into(), |db| format!("±{db:.3} dB"));
            error + if result.best.taps.contains(&tap) { " *" } else { "" }
        };
        report.line("Response", result.channel.table(remark));
        show_taps(&result.best, &mut report);
        let note = format!("Sounded at {}, against tap {anchor}.", si(job.flowgraph.symbol_rate(), "sym/s"));
        ChannelFile::report(&result.channel, picture, note, &mut report)?;
        result.radio.iter().for_each(|radio| show_errors(radio, &mut report));
        Ok(report)
    }
}
