//! Reads the flowgraph keys that set up a real radio and a real switch.

use super::{Builder, Flowgraph};
use crate::settings::Parsed;
use crate::settings::keys::*;
use padsm_channel::Setup;
use padsm_common::error::Result;
use padsm_hardware::radio::soapy::{self, ChainSettings};
use padsm_hardware::switch;
use padsm_hardware::switch::pins::{Addressing, Pins};

#[derive(Clone, Debug)]
pub struct Hardware {
    pub device: soapy::RadioSettings,
    pub switch: switch::SwitchSettings,
}

impl Flowgraph {
    /// Returns the radio settings for `device`. Unless the user set the number of antennas, the receive
    /// channels are limited to those that the device has.
    pub(crate) fn fitted_to(&self, device: &soapy::Device) -> Result<soapy::RadioSettings> {
        let mut settings = self.hardware.device.clone();
        if !self.builder.is_set("modem.nr") && !self.builder.is_set("device.rx_channels") {
            settings.rx.channels.truncate(device.capabilities()?[1].channels.max(1));
        }
        Ok(settings)
    }
}

impl Builder {
    pub(super) fn hardware(&self, setup: &Setup, nr: usize) -> Result<Hardware> {
        let (device, switch) = (self.device(setup, nr)?, self.switch(setup)?);
        Ok(Hardware { device: soapy::RadioSettings { time_at_pps: switch.is_paced(), ..device }, switch })
    }

    fn device(&self, setup: &Setup, nr: usize) -> Result<soapy::RadioSettings> {
        let rx_channels = self.get(DEVICE_RX_CHANNELS)?.unwrap_or_else(|| (0..nr).collect());
        if rx_channels.len() != nr {
            let problem = format!(
                "device.rx_channels lists {} but nr is {nr}; list one receive channel for each antenna",
                rx_channels.len()
            );
            return Err(self.blame(&["device.rx_channels", "modem.nr"], problem));
        }
        Ok(soapy::RadioSettings {
            frequency: self.get(DEVICE_FREQUENCY)?,
            symbol_rate: setup.symbol_rate,
            sps: setup.waveform.sps(),
            bandwidth: self.get(DEVICE_BANDWIDTH)?,
            lo_offset: self.get(DEVICE_LO_OFFSET)?,
            clock_source: self.get(DEVICE_CLOCK_SOURCE)?,
            master_clock: self.get(DEVICE_MASTER_CLOCK)?,
            lead_time: self.get(DEVICE_LEAD)?,
            time_at_pps: false,
            rx_port: soapy::RxPort::Default,
            any_rate: false,
            tx: ChainSettings {
                channels: vec![self.get(DEVICE_TX_CHANNEL)?],
                gain: self.get(DEVICE_TX_GAIN)?,
                antenna: self.get(DEVICE_TX_ANTENNA)?,
                stream_args: self.get(DEVICE_TX_STREAM_ARGS)?.unwrap_or_default(),
            },
            rx: ChainSettings {
                channels: rx_channels,
                gain: self.get(DEVICE_RX_GAIN)?,
                antenna: self.get(DEVICE_RX_ANTENNA)?,
                stream_args: self.get(DEVICE_RX_STREAM_ARGS)?.unwrap_or_default(),
            },
        })
    }

    fn switch(&self, setup: &Setup) -> Result<switch::SwitchSettings> {
        Ok(switch::SwitchSettings {
            control: self.get(SWITCH_CONTROL)?,
            symbol_rate: setup.symbol_rate,
            sps: setup.waveform.sps(),
            advance: self.get(SWITCH_ADVANCE)?.unwrap_or(0.0),
            calibrates: self.get(SWITCH_ADVANCE)?.is_none(),
            lead_in: self.get(DEVICE_LEAD_IN)?,
            tx_channel: self.get(DEVICE_TX_CHANNEL)?,
            pins: self.pins()?,
            gpio_bank: self.get(SWITCH_GPIO_BANK)?,
            readback: self.get(SWITCH_READBACK)?,
            port: self.get(SWITCH_PORT)?,
            trigger: self.get(SWITCH_TRIGGER)?,
            trigger_pin: self.get(SWITCH_TRIGGER_PIN)? as u8,
            clock_offset: self.get(SWITCH_SEQUENCER_CLOCK)? / 1e6,
        })
    }

    fn pins(&self) -> Result<Pins> {
        let map = Vec::from_iter(self.get(SWITCH_PINS)?.iter().map(|&pin| pin as u8));
        let (active_low, one_hot) = (self.get(SWITCH_POLARITY)?, self.get(SWITCH_ADDRESSING)?);
        let table = self.get_with(SWITCH_TABLE, |entries| match entries {
            Some(entries) if self.is_set("switch.pins") => table(&entries, map.len()).map(Some),
            Some(_) => Err(
                "is not complete without its lines; list the GPIO pin of each control line in switch.pins"
                    .into(),
            ),
            None => Ok(None),
        })?;
        if table.is_some() && (active_low || one_hot) {
            let problem = "switch.table already gives each tap's pin levels, so switch.polarity and \
                 switch.addressing do not apply; leave those two keys out";
            return Err(self.blame(&["switch.table", "switch.polarity", "switch.addressing"], problem));
        }
        let addressing = table.unwrap_or(if one_hot { Addressing::OneHot } else { Addressing::Binary });
        Ok(Pins { map, active_low, addressing })
    }
}

/// Parses `switch.table`: the control-line levels for each tap in order, plus an optional `none=WORD` entry
/// for the off state.
fn table(entries: &[String], lines: usize) -> Parsed<Addressing> {
    let (mut taps, mut none) = (Vec::new(), None);
    for entry in entries.iter().map(|entry| entry.trim_matches(['"', '\''])).filter(|entry| !entry.is_empty())
    {
        match entry.split_once('=') {
            Some((name, word)) if name.trim().eq_ignore_ascii_case("none") && none.is_none() => {
                none = Some(levels(word.trim(), lines)?);
            }
            Some(_) => {
                return Err(format!(
                    "has {entry:?} out of place; list the taps in order, and write none= once"
                ));
            }
            None => taps.push(levels(entry, lines)?),
        }
    }
    if !(1..=usize::from(u8::MAX)).contains(&taps.len()) {
        return Err(format!("has {} taps; list at least 1 and at most 255", taps.len()));
    }
    match (0..taps.len()).find(|&tap| taps[..tap].contains(&taps[tap]) || none == Some(taps[tap])) {
        Some(tap) => Err(format!(
            "has the levels of tap {tap} twice; give each tap, and none=, different control-line levels"
        )),
        None => Ok(Addressing::Table { taps, none }),
    }
}

/// Parses the levels of the control lines: one binary digit per line with the last line first, or the same
/// value as a decimal, `0b` or `0x` number.
fn levels(word: &str, lines: usize) -> Parsed<u32> {
    let (digits, radix) = match (word.strip_prefix("0b"), word.strip_prefix("0x")) {
        (Some(digits), _) => (digits, 2),
        (_, Some(digits)) => (digits, 16),
        // One 0 or 1 per line is read as binary. That is unambiguous: as a decimal number it would be too
        // large for the lines, or have a leading zero.
        _ if word.len() == lines && word.bytes().all(|digit| b"01".contains(&digit)) => (word, 2),
        _ if word.len() > 1 && word.starts_with('0') => ("", 10),
        _ => (word, 10),
    };
    u32::from_str_radix(digits, radix).ok().filter(|&levels| u64::from(levels) >> lines == 0).ok_or_else(
        || {
            format!(
                "has {word:?}, which does not fit switch.pins; write a 0 or a 1 for each of its {lines} lines"
            )
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pins(pins: &str, table: &str) -> Result<Pins> {
        let settings = [&*format!("switch.pins={pins}"), &format!("switch.table={table}")];
        Ok(Flowgraph::shipped("office")?.with(&settings)?.hardware.switch.pins)
    }

    #[test]
    fn a_table_gives_the_levels_of_each_tap_however_it_is_written() {
        for table in
            ["none=100, 000, 001, 010", "[\"000\", \"001\", \"010\", \"none=100\"]", "0, 0b1, 2, None = 0x4,"]
        {
            let pins = pins("5,0,2", table).unwrap();
            assert_eq!([0, 1, 2, 3].map(|code| pins.levels(code)), [0b100, 0, 0b100000, 1], "{table}");
            assert!(pins.has_off_state() && pins.check_code(3).is_ok() && pins.check_code(4).is_err());
            assert!((0..4).all(|code| pins.code(pins.levels(code)) == code));
        }
        let always_on = pins("0,1", "11, 10").unwrap();
        assert!(!always_on.has_off_state() && always_on.levels(0) == 0b11);
    }

    #[test]
    fn a_table_that_cannot_be_the_wiring_is_refused() {
        for (table, problem) in [
            ("01, 10", "each of its 3 lines"),
            ("0, 8", "each of its 3 lines"),
            ("0, 1, 1", "tap 2 twice"),
            ("0, none=0", "tap 0 twice"),
            ("none=0", "at most 255"),
            ("0, none=1, none=2", "none= once"),
        ] {
            assert!(pins("0,1,2", table).unwrap_err().to_string().contains(problem), "{table}");
        }
    }
}
