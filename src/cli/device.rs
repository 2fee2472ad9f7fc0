//! The flags that name a radio and its switch, and the report lines about them.

use clap::Args;

use super::key_flags::{GivenFlag, KeyFlags};
use super::settings::Settings;
use super::{Global, Report};
use crate::flowgraph::Flowgraph;
use crate::jobs::RadioReport;
use crate::settings::groups;
use crate::text::si;
use padsm_common::error::Result;

#[derive(Args)]
#[command(next_help_heading = "Radio")]
pub struct RadioFlags {
    /// Use this SoapySDR device, such as driver=uhd or driver=plutosdr
    #[arg(long, value_name = "ARGS")]
    pub device: Option<String>,
    #[command(flatten)]
    keys: KeyFlags<{ groups::RADIO }>,
}

#[derive(Args)]
#[command(next_help_heading = "Radio")]
pub struct SwitchFlags {
    #[command(flatten)]
    keys: KeyFlags<{ groups::WIRING }>,
}

/// The flags of a command that sends and receives in one process, or else emulates.
#[derive(Args)]
pub struct Radios {
    #[command(flatten)]
    radio: RadioFlags,
    /// Receive with this second device [default: the receiver of --device]
    #[arg(long, value_name = "ARGS", requires = "device", help_heading = "Radio")]
    listen: Option<String>,
    #[command(flatten)]
    switch: SwitchFlags,
}

impl Radios {
    /// Builds the flowgraph without checking the emulator's limits. A job that emulates checks them itself.
    pub fn flowgraph(&self, settings: &Settings, global: &Global) -> Result<Flowgraph> {
        settings.for_device(global, &self.radio.sending(Some(&self.switch)))
    }

    /// Returns the arguments of the transmitting device (`--device`) and of the receiving one (`--listen`).
    pub fn devices(&self) -> (Option<String>, Option<String>) {
        (self.radio.device.clone(), self.listen.clone())
    }
}

impl RadioFlags {
    /// Returns the `--device` arguments, for a command in which clap requires that flag.
    pub fn args(&self) -> &str {
        self.device.as_deref().unwrap_or_default()
    }

    /// Returns the given radio and switch flags, with `--gain` as the transmit gain.
    pub fn sending(&self, switch: Option<&SwitchFlags>) -> Vec<GivenFlag> {
        self.keys.0.iter().chain(switch.into_iter().flat_map(|switch| &switch.keys.0)).cloned().collect()
    }

    /// Returns the given radio and switch flags, with `--gain` as the receive gain.
    pub fn receiving(&self, switch: Option<&SwitchFlags>) -> Vec<GivenFlag> {
        let mut flags = self.sending(switch);
        flags.iter_mut().filter(|flag| flag.long == "gain").for_each(|flag| flag.key = "device.rx_gain");
        flags
    }
}

/// Adds the report's first lines for a run on a radio: its settings and its switch.
pub fn show_radio(radio: &RadioReport, report: &mut Report) {
    report.line("Radio", &radio.device);
    let advance =
        radio.calibrated_advance_slots.map(|slots| format!(", calibrated to switch.advance={slots:.2}"));
    radio
        .switch
        .iter()
        .for_each(|switch| report.line("Switch", format!("{switch}{}", advance.as_deref().unwrap_or(""))));
}

/// Adds the report's last lines for a run on a radio: the mean symbol rate and the stream errors.
pub fn show_errors(radio: &RadioReport, report: &mut Report) {
    if let Some(mean) = radio.mean_symbol_rate {
        report.line("Mean rate", format!("{}, with the pauses between frames", si(mean, "sym/s")));
    }
    report.line("Radio errors", radio.errors);
}
