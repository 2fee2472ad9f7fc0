//! Some pins of a radio's GPIO header, set up as outputs.

use crate::radio::soapy::{Device, Model};
use padsm_common::error::{Error, Result, require};
use padsm_common::text::list;

pub struct GpioHeader {
    pub device: Device,
    bank: String,
    mask: u32,
}

impl GpioHeader {
    /// Finds the GPIO bank called `name`. Without a name it takes a USRP's front-panel bank, or else the
    /// first bank. Returns `None` if the device has none.
    pub fn find(device: &Device, name: Option<&String>) -> Result<Option<Self>> {
        let banks = device.gpio_banks()?;
        if let Some(bank) = name {
            let choices = if banks.is_empty() { "\"auto\"".into() } else { list(&banks) };
            require!(
                banks.contains(bank),
                "switch.gpio_bank is {bank:?}, which the {} lacks; use {choices}",
                device.name()
            );
        }
        let front_panel = banks.iter().find(|bank| bank.starts_with("FP0"));
        let bank = name.or(front_panel).or(banks.first());
        Ok(bank.map(|bank| Self { device: device.clone(), bank: bank.clone(), mask: 0 }))
    }

    /// Whether this is a USRP's user GPIO header, where UHD's ATR attributes can make pins follow the
    /// transmit state.
    pub fn is_usrp(&self) -> bool {
        self.bank.starts_with("FP0") || self.bank == "INT0"
    }

    /// The number of pins.
    pub fn width(&self) -> u8 {
        self.device.model().gpio_pins().filter(|_| self.is_usrp()).unwrap_or(32)
    }

    /// Checks a B2xx's pins while they are still inputs, which its pull-ups should make high. An output reads
    /// back from its register, so a short or an unconnected header can be seen only before the pins are
    /// driven.
    pub fn check_undriven(&self, mask: u32) -> Result<()> {
        let name = self.device.name();
        if !(self.is_usrp() && self.device.model() == Model::B2xx) {
            return Ok(());
        }
        let outputs = self.device.set_gpio_direction(&self.bank, 0, mask)?;
        let (inputs, levels) = (!outputs & ((1 << self.width()) - 1), self.device.read_gpio(&self.bank)?);
        // If the unused pins are low too, the cause is an unconnected header and not the user's pull-down
        // resistors.
        if levels & inputs == 0 && inputs & !mask != 0 {
            return Err(Error::Device(format!(
                "the {name}'s GPIO pins do not follow their pull-ups, so its FPGA image leaves the header \
                 unconnected, as a stock B200's does; use a B210, or another switch. switch.readback = false skips this check"
            )));
        }
        if mask & !levels != 0 {
            let low = list((0..self.width()).filter(|pin| (mask & !levels) >> pin & 1 == 1));
            return Err(Error::Device(format!(
                "the {name}'s GPIO pin {low} is low before it is driven; look for a short to ground. If it has a \
                 pull-down resistor, switch.readback = false skips this check"
            )));
        }
        Ok(())
    }

    /// Makes the pins in `mask` manual outputs, starting at `levels`. Returns false if the driver cannot read them
    /// back.
    pub fn drive(&mut self, mask: u32, levels: u32) -> Result<bool> {
        self.mask = mask;
        if self.is_usrp() {
            self.set_attribute("CTRL", 0)?;
        }
        self.write(levels)?;
        Ok(self.device.set_gpio_direction(&self.bank, mask, mask)? & mask != 0)
    }

    /// Makes a USRP's pin high while it transmits, whether or not it also receives.
    pub fn show_transmission(&mut self, pin: u8) -> Result<()> {
        self.mask = 1 << pin;
        for (attribute, value) in [("ATR_0X", 0), ("ATR_RX", 0), ("ATR_TX", !0), ("ATR_XX", !0), ("CTRL", !0)]
        {
            self.set_attribute(attribute, value)?;
        }
        self.device.set_gpio_direction(&self.bank, self.mask, self.mask).map(drop)
    }

    fn set_attribute(&self, attribute: &str, value: u32) -> Result<()> {
        self.device.write_gpio(&format!("{}:{attribute}", self.bank), value & self.mask, self.mask)
    }

    pub fn write(&self, levels: u32) -> Result<()> {
        self.device.write_gpio(&self.bank, levels, self.mask)
    }

    /// Reads the levels of the driven pins. It returns only after all earlier writes have taken effect.
    pub fn read(&self) -> Result<u32> {
        Ok(self.read_all()? & self.mask)
    }

    pub fn read_all(&self) -> Result<u32> {
        self.device.read_gpio(&self.bank)
    }
}
