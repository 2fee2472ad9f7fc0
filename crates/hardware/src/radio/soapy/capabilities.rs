//! A device's ranges and ports, and the check of the settings against them.

use std::fmt;

use serde::Serialize;
use soapysdr::{Direction, Range};

use super::settings::prefix;
use super::{Device, RadioSettings};
use padsm_common::error::{Result, require};
use padsm_common::text::{counted, list, si};

/// The capabilities of a device's transmitter or receiver.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Capabilities {
    /// The number of channels.
    pub channels: usize,
    /// The lowest and the highest frequency that the driver claims, in Hz.
    #[serde(rename = "frequency_hz")]
    pub frequency: [f64; 2],
    /// The lowest and the highest sample rate, in samples per second.
    pub sample_rate: [f64; 2],
    /// The lowest and the highest gain, in dB.
    #[serde(rename = "gain_db")]
    pub gain: [f64; 2],
    /// The native sample format, such as `CS16`.
    pub format: String,
    /// The value that represents full scale in the native sample format.
    pub full_scale: f64,
    /// The antenna ports.
    pub antennas: Vec<String>,
}

impl fmt::Display for Capabilities {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let range = |[low, high]: [f64; 2], unit| match high.is_finite() {
            true => format!("{} to {}", si(low, unit), si(high, unit)),
            false => format!("no stated range in {unit}"),
        };
        let Self { channels, gain: [low, high], format, full_scale, .. } = self;
        if *channels == 0 {
            return out.write_str("no channels");
        }
        writeln!(
            out,
            "{}, {}, {}",
            counted(channels, "channel"),
            range(self.frequency, "Hz"),
            range(self.sample_rate, "S/s")
        )?;
        let antennas = list(&self.antennas);
        write!(out, "gain {low} to {high} dB, {format} with full scale {full_scale}, antennas {antennas}")
    }
}

/// The lowest and the highest value in `ranges`. A driver that gives no range sets no limit.
fn span(ranges: &[Range]) -> [f64; 2] {
    let ends = ranges.iter().filter(|range| range.maximum > range.minimum || range.maximum > 0.0);
    ends.map(|range| [range.minimum, range.maximum])
        .reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])])
        .unwrap_or([0.0, f64::INFINITY])
}

impl Device {
    /// The capabilities of the transmitter, and those of the receiver.
    pub fn capabilities(&self) -> Result<[Capabilities; 2]> {
        Ok([self.capabilities_of(Direction::Tx)?, self.capabilities_of(Direction::Rx)?])
    }

    pub fn clock_sources(&self) -> Result<Vec<String>> {
        self.checked("list its clock sources", self.soapy.list_clock_sources())
    }

    pub(super) fn capabilities_of(&self, direction: Direction) -> Result<Capabilities> {
        let ask = || {
            let (soapy, channels) = (&self.soapy, self.soapy.num_channels(direction)?);
            if channels == 0 {
                let (none, antennas, format) = ([0.0; 2], Vec::new(), String::new());
                return Ok(Capabilities {
                    channels,
                    frequency: none,
                    sample_rate: none,
                    gain: none,
                    antennas,
                    format,
                    full_scale: 0.0,
                });
            }
            let (format, full_scale) = self.format(direction)?;
            let gain = soapy.gain_range(direction, 0)?;
            Ok(Capabilities {
                channels,
                frequency: span(&soapy.frequency_range(direction, 0)?),
                sample_rate: span(&soapy.get_sample_rate_range(direction, 0)?),
                gain: [gain.minimum, gain.maximum],
                antennas: soapy.antennas(direction, 0)?,
                format: format.to_string(),
                full_scale,
            })
        };
        self.checked("describe itself", ask())
    }

    pub(super) fn require_listed(&self, key: &str, name: &String, known: &[String]) -> Result<()> {
        let choices = if known.is_empty() { "\"auto\"".into() } else { list(known) };
        require!(
            known.contains(name),
            "{key} is {name:?}, which the {} does not have; use {choices}",
            self.name()
        );
        Ok(())
    }

    pub(super) fn check_capabilities(
        &self,
        settings: &RadioSettings,
        direction: Direction,
        capabilities: &Capabilities,
    ) -> Result<()> {
        let (chain, name, prefix) = (settings.chain(direction), self.name(), prefix(direction));
        require!(
            chain.channels.iter().all(|&channel| channel < capabilities.channels),
            "the {name} has {}, and these settings need channel {}; {}",
            counted(capabilities.channels, &(prefix.to_uppercase() + " channel")),
            list(&chain.channels),
            if direction == Direction::Tx {
                "check device.tx_channel"
            } else {
                "lower --nr, or check device.rx_channels"
            }
        );
        let [low, high] = capabilities.frequency;
        require!(
            (low..=high).contains(&settings.frequency),
            "the {name} cannot tune to {}; give a --freq from {} to {}. With an external frequency \
             converter, --freq is the frequency at the radio's own connector",
            si(settings.frequency, "Hz"),
            si(low, "Hz"),
            si(high, "Hz")
        );
        let [low, high] = capabilities.gain;
        if let Some(gain) = chain.gain.filter(|_| high > low) {
            require!(
                (low..=high).contains(&gain),
                "the {name} has no {} gain of {gain} dB; use {low} to {high}",
                prefix.to_uppercase()
            );
        }
        match &chain.antenna {
            Some(antenna) => {
                self.require_listed(&format!("device.{prefix}_antenna"), antenna, &capabilities.antennas)
            }
            None => Ok(()),
        }
    }
}
