//! The keys that set up a real radio and a real switch.

use super::units;
use super::{Draft, Flowgraph};
use crate::channel::Setup;
use crate::error::Result;
use crate::radio::soapy::{self, Chain};
use crate::switch::pins::{Addressing, Pins};
use crate::switch::{self, Control, Trigger};

#[derive(Clone, Debug)]
pub struct Hardware {
    pub device: soapy::Settings,
    pub switch: switch::Settings,
}

impl Flowgraph {
    /// The device's settings. Unless antennas were asked for, there are no more than it has.
    pub(crate) fn fitted_to(&self, device: &soapy::Device) -> Result<soapy::Settings> {
        let mut settings = self.hardware.device.clone();
        if !self.draft.is_set("modem.nr") && !self.draft.is_set("device.rx_channels") {
            settings.rx.channels.truncate(device.capabilities()?[1].channels.max(1));
        }
        Ok(settings)
    }
}

impl Draft {
    pub(super) fn hardware(&self, setup: &Setup, nr: usize) -> Result<Hardware> {
        Ok(Hardware { device: self.device(setup, nr)?, switch: self.switch(setup)? })
    }

    fn device(&self, setup: &Setup, nr: usize) -> Result<soapy::Settings> {
        let frequency = |key| self.unless(key, "auto", |text| units::HERTZ.parse(text, [1e3, 1e10]));
        let gain = |key, word| self.unless(key, word, |text| units::DB.parse(text, [-200.0, 200.0]));
        let rx_channels = self.unless("device.rx_channels", "auto", |text| numbers(text, 63))?;
        let rx_channels = rx_channels.unwrap_or_else(|| (0..nr).collect());
        if rx_channels.len() != nr {
            let problem = format!(
                "device.rx_channels lists {} but nr is {nr}; list one for each antenna",
                rx_channels.len()
            );
            return Err(self.blame(&["device.rx_channels", "modem.nr"], problem));
        }
        Ok(soapy::Settings {
            frequency: self.quantity("device.frequency", units::HERTZ, [1e3, 1e12])?,
            symbol_rate: setup.symbol_rate,
            sps: setup.waveform.sps(),
            bandwidth: frequency("device.bandwidth")?,
            lo_offset: self.fault("device.lo_offset", units::HERTZ, [-1e9, 1e9])?,
            clock_source: self.unless("device.clock_source", "auto", name)?,
            master_clock: frequency("device.master_clock")?,
            lead_time: self.quantity("device.lead", units::SECONDS, [1e-3, 2.0])?,
            rx_port: soapy::RxPort::Default,
            tx: Chain {
                channels: vec![self.count("device.tx_channel", units::PLAIN, [0, 63])?],
                gain: gain("device.tx_gain", "lowest")?,
                antenna: self.unless("device.tx_antenna", "auto", name)?,
                stream_args: self.unless("device.tx_stream_args", "none", pairs)?.unwrap_or_default(),
            },
            rx: Chain {
                channels: rx_channels,
                gain: gain("device.rx_gain", "middle")?,
                antenna: self.unless("device.rx_antenna", "auto", name)?,
                stream_args: self.unless("device.rx_stream_args", "none", pairs)?.unwrap_or_default(),
            },
        })
    }

    fn switch(&self, setup: &Setup) -> Result<switch::Settings> {
        let triggers =
            [("auto", None), ("tx-active", Some(Trigger::TxActive)), ("detector", Some(Trigger::Detector))];
        let addressing = [("binary", Addressing::Binary), ("one-hot", Addressing::OneHot)];
        Ok(switch::Settings {
            control: self.choice("switch.control", &Control::NAMES)?,
            symbol_rate: setup.symbol_rate,
            sps: setup.waveform.sps(),
            advance: self.fault("switch.advance", units::SLOTS, [-1000.0, 1000.0])?,
            pins: Pins {
                map: self
                    .get("switch.pins", |text| numbers(text, 31))?
                    .into_iter()
                    .map(|pin| pin as u8)
                    .collect(),
                active_low: self
                    .choice("switch.polarity", &[("active-high", false), ("active-low", true)])?,
                addressing: self.choice("switch.addressing", &addressing)?,
            },
            gpio_bank: self.unless("switch.gpio_bank", "auto", name)?,
            readback: self.flag("switch.readback")?,
            port: self.unless("switch.port", "none", name)?,
            trigger: self.choice("switch.trigger", &triggers)?,
            trigger_pin: self.count("switch.trigger_pin", units::PLAIN, [0, 31])? as u8,
            clock_offset: self.fault("switch.sequencer_clock", units::PPM, [-1000.0, 1000.0])? / 1e6,
        })
    }
}

type Parsed<T> = std::result::Result<T, String>;

/// A list of different whole numbers.
fn numbers(text: &str, highest: usize) -> Parsed<Vec<usize>> {
    let mut numbers = Vec::new();
    for number in units::PLAIN.parse_list(text, [0.0, highest as f64])? {
        if number.fract() != 0.0 || numbers.contains(&(number as usize)) {
            return Err("has a fraction or a repeat; list different whole numbers".into());
        }
        numbers.push(number as usize);
    }
    Ok(numbers)
}

/// Text that goes to a driver as it is.
fn name(text: &str) -> Parsed<String> {
    let usable = !text.is_empty() && !text.contains(char::is_control);
    usable.then(|| text.into()).ok_or_else(|| "is empty or has a control character; write a name".into())
}

fn pairs(text: &str) -> Parsed<String> {
    let usable = name(text).ok().filter(|text| text.split(',').all(|pair| pair.contains('=')));
    usable.ok_or_else(|| "is not a list of arguments; write key=value,key=value".into())
}
