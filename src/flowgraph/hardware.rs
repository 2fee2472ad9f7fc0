//! The keys that set up a real radio and a real switch.

use super::units;
use super::{Builder, Flowgraph};
use padsm_channel::Setup;
use padsm_common::error::Result;
use padsm_hardware::radio::soapy::{self, Chain};
use padsm_hardware::switch::pins::{Addressing, Pins};
use padsm_hardware::switch::{self, Control, Trigger};

#[derive(Clone, Debug)]
pub struct Hardware {
    pub device: soapy::Settings,
    pub switch: switch::Settings,
}

impl Flowgraph {
    /// The device's settings. Unless antennas were asked for, there are no more than it has.
    pub(crate) fn fitted_to(&self, device: &soapy::Device) -> Result<soapy::Settings> {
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
        Ok(Hardware { device: soapy::Settings { time_at_pps: switch.is_paced(), ..device }, switch })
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
            time_at_pps: false,
            rx_port: soapy::RxPort::Default,
            any_rate: false,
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
        Ok(switch::Settings {
            control: self.choice("switch.control", &Control::NAMES)?,
            symbol_rate: setup.symbol_rate,
            sps: setup.waveform.sps(),
            advance: self.fault("switch.advance", units::SLOTS, [-1000.0, 1000.0])?,
            lead_in: self.fault("device.lead_in", units::SECONDS, [0.0, 0.01])?,
            tx_channel: self.count("device.tx_channel", units::PLAIN, [0, 63])?,
            pins: self.pins()?,
            gpio_bank: self.unless("switch.gpio_bank", "auto", name)?,
            readback: self.flag("switch.readback")?,
            port: self.unless("switch.port", "none", name)?,
            trigger: self.choice("switch.trigger", &triggers)?,
            trigger_pin: self.count("switch.trigger_pin", units::PLAIN, [0, 31])? as u8,
            clock_offset: self.fault("switch.sequencer_clock", units::PPM, [-1000.0, 1000.0])? / 1e6,
        })
    }

    fn pins(&self) -> Result<Pins> {
        let map =
            Vec::from_iter(self.get("switch.pins", |text| numbers(text, 31))?.iter().map(|&pin| pin as u8));
        let active_low = self.choice("switch.polarity", &[("active-high", false), ("active-low", true)])?;
        let one_hot = self.choice("switch.addressing", &[("binary", false), ("one-hot", true)])?;
        let table = self.unless("switch.table", "off", |text| match self.is_set("switch.pins") {
            true => table(text, map.len()),
            false => Err("is not complete without its lines; list the pin of each in switch.pins".into()),
        })?;
        if table.is_some() && (active_low || one_hot) {
            let problem =
                "switch.table gives the levels themselves; leave switch.polarity and switch.addressing out";
            return Err(self.blame(&["switch.table", "switch.polarity", "switch.addressing"], problem));
        }
        let addressing = table.unwrap_or(if one_hot { Addressing::OneHot } else { Addressing::Binary });
        Ok(Pins { map, active_low, addressing })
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

/// The word of each tap in turn, and `none=WORD` anywhere among them.
fn table(text: &str, lines: usize) -> Parsed<Addressing> {
    let (mut taps, mut none) = (Vec::new(), None);
    for entry in
        text.split(',').map(|entry| entry.trim().trim_matches(['"', '\''])).filter(|entry| !entry.is_empty())
    {
        match entry.split_once('=') {
            Some((name, word)) if name.trim().eq_ignore_ascii_case("none") && none.is_none() => {
                none = Some(levels(word.trim(), lines)?);
            }
            Some(_) => return Err(format!("has {entry:?}; list the taps in order, and write none= once")),
            None => taps.push(levels(entry, lines)?),
        }
    }
    if !(1..=usize::from(u8::MAX)).contains(&taps.len()) {
        return Err(format!("has {} taps; list 1 to 255", taps.len()));
    }
    match (0..taps.len()).find(|&tap| taps[..tap].contains(&taps[tap]) || none == Some(taps[tap])) {
        Some(tap) => Err(format!("has the levels of tap {tap} twice; give each state its own")),
        None => Ok(Addressing::Table { taps, none }),
    }
}

/// A binary digit for each line, the last line first, or the number that those make.
fn levels(word: &str, lines: usize) -> Parsed<u32> {
    let (digits, radix) = match (word.strip_prefix("0b"), word.strip_prefix("0x")) {
        (Some(digits), _) => (digits, 2),
        (_, Some(digits)) => (digits, 16),
        // As a decimal number it would not fit the lines, or would not begin with 0.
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

/// Text that goes to a driver as it is.
fn name(text: &str) -> Parsed<String> {
    let usable = !text.is_empty() && !text.contains(char::is_control);
    usable.then(|| text.into()).ok_or_else(|| "is empty or has a control character; write a name".into())
}

fn pairs(text: &str) -> Parsed<String> {
    let usable = name(text).ok().filter(|text| text.split(',').all(|pair| pair.contains('=')));
    usable.ok_or_else(|| "is not a list of arguments; write key=value,key=value".into())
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
            ("none=0", "list 1 to 255"),
            ("0, none=1, none=2", "none= once"),
        ] {
            assert!(pins("0,1,2", table).unwrap_err().to_string().contains(problem), "{table}");
        }
    }
}
