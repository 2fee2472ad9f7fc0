//! The flags that name a radio and its switch, and the lines of a report that speak of them.

use clap::Args;

use super::settings::Settings;
use super::values::Flag;
use super::{Global, Report};
use crate::flowgraph::Flowgraph;
use crate::jobs::RadioReport;
use crate::text::si;
use padsm_common::error::Result;

#[derive(Args)]
#[command(next_help_heading = "Radio")]
pub struct RadioFlags {
    /// Use this SoapySDR device, such as driver=uhd or driver=plutosdr
    #[arg(long, value_name = "ARGS")]
    pub device: Option<String>,
    /// Tune to this frequency, such as 2.45G [default: 2.45G]
    #[arg(long, value_name = "HZ", requires = "device")]
    freq: Option<String>,
    /// The gain, on the driver's own scale [default: the lowest to send, the middle to receive]
    #[arg(long, value_name = "DB", requires = "device", allow_hyphen_values = true)]
    gain: Option<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Radio")]
pub struct SwitchFlags {
    /// How the tap code gets to the switch: none, gpio, sequencer or in-band
    #[arg(long, value_name = "HOW", requires = "device")]
    switch: Option<String>,
    /// The sequencer's serial port, such as /dev/ttyUSB1
    #[arg(long, value_name = "PATH", requires = "device")]
    port: Option<String>,
}

/// The flags of a command that sends and receives in one process, or else emulates.
#[derive(Args)]
pub struct Radios {
    #[command(flatten)]
    radio: RadioFlags,
    /// Receive with this second device [default: --device hears itself]
    #[arg(long, value_name = "ARGS", requires = "device", help_heading = "Radio")]
    listen: Option<String>,
    #[command(flatten)]
    switch: SwitchFlags,
}

impl Radios {
    /// A job that emulates checks the emulator's limits itself.
    pub fn flowgraph(&self, settings: &Settings, global: &Global) -> Result<Flowgraph> {
        settings.for_device(global, &self.radio.sending(Some(&self.switch)))
    }

    /// The one that sends, and the one that listens.
    pub fn devices(&self) -> (Option<String>, Option<String>) {
        (self.radio.device.clone(), self.listen.clone())
    }
}

impl RadioFlags {
    /// The device, for a command that requires one.
    pub fn args(&self) -> &str {
        self.device.as_deref().unwrap_or_default()
    }

    /// For a command whose `--gain` is the transmitter's.
    pub fn sending<'a>(&'a self, switch: Option<&'a SwitchFlags>) -> Vec<Flag<'a>> {
        self.flags("device.tx_gain", switch)
    }

    pub fn receiving<'a>(&'a self, switch: Option<&'a SwitchFlags>) -> Vec<Flag<'a>> {
        self.flags("device.rx_gain", switch)
    }

    fn flags<'a>(&'a self, gain_key: &'static str, switch: Option<&'a SwitchFlags>) -> Vec<Flag<'a>> {
        let wiring = |flags: &'a SwitchFlags| {
            [("switch", "switch.control", &flags.switch), ("port", "switch.port", &flags.port)]
        };
        let tuning = [("freq", "device.frequency", &self.freq), ("gain", gain_key, &self.gain)];
        tuning.into_iter().chain(switch.into_iter().flat_map(wiring)).collect()
    }
}

/// The lines that open the report of a run on a radio.
pub fn show_radio(radio: &RadioReport, report: &mut Report) {
    report.line("Radio", &radio.device);
    radio.switch.iter().for_each(|switch| report.line("Switch", switch));
}

/// The lines that close it.
pub fn show_errors(radio: &RadioReport, report: &mut Report) {
    if let Some(mean) = radio.mean_symbol_rate {
        report.line("Mean rate", format!("{}, with the pauses between frames", si(mean, "sym/s")));
    }
    report.line("Radio errors", radio.errors);
}
