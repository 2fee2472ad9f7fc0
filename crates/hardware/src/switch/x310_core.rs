//! The host's side of `hw/x310/x310_inband.v`, the in-band core for a USRP X310.
//!
//! The core drives the pins with the front panel's GPIO register XORed with the in-band code. So the register
//! holds the no-tap levels while frames are sent, and one tap's levels in a sweep. Its spare bits control the
//! core.

use super::header::GpioHeader;
use crate::radio::soapy::Device;
use padsm_common::error::Result;

/// The value of the GPIO inputs' top byte if the FPGA image contains the in-band core.
pub const SIGNATURE: u32 = 0xd5 << 24;
/// The GPIO output bit that enables the in-band codes.
pub const ENABLE: u32 = 1 << 22;
/// The output bits from `DELAY_SHIFT` up hold the samples by which the core delays the codes.
pub const DELAY_SHIFT: u32 = 12;
pub const LONGEST_DELAY: u32 = 1023;

/// Returns the front-panel GPIO header if the FPGA image contains the in-band core.
pub(super) fn find(device: &Device) -> Result<Option<GpioHeader>> {
    let Some(header) = GpioHeader::find(device, None)?.filter(GpioHeader::is_usrp) else { return Ok(None) };
    Ok((header.read_all()? >> 24 == SIGNATURE >> 24).then_some(header))
}

/// Why this X3xx's FPGA image cannot carry in-band codes, if it cannot.
pub(super) fn obstacle(device: &Device) -> Result<Option<&'static str>> {
    let [lowest_rate, highest_rate] = device.capabilities()?[0].sample_rate;
    Ok(if find(device)?.is_none() {
        Some("its FPGA image lacks the in-band core, which hw/x310/README.md adds")
    } else {
        (lowest_rate < highest_rate).then_some(
            "its FPGA image still has duc0, the digital up-converter, which destroys the low bits; \
             hw/x310/README.md removes it",
        )
    })
}

/// The X310's in-band FPGA core, with its GPIO pins driven. Dropping this selects no tap, and disables the
/// in-band codes.
pub(super) struct X310Core {
    header: GpioHeader,
    control: u32,
    idle: u32,
}

impl X310Core {
    /// Drives the pins in the mask `pins` to the levels `idle`, and turns the codes on.
    pub fn start(mut header: GpioHeader, pins: u32, idle: u32) -> Result<Self> {
        header.drive(pins | ENABLE | LONGEST_DELAY << DELAY_SHIFT, idle | ENABLE)?;
        Ok(Self { header, control: ENABLE, idle })
    }

    /// Delays the codes by `delay` samples, and selects no tap.
    pub fn set_delay(&mut self, delay: u32) -> Result<()> {
        self.control = ENABLE | delay << DELAY_SHIFT;
        self.hold(self.idle)
    }

    /// Sets the pin levels that are output whenever the samples carry no tap code.
    pub fn hold(&self, levels: u32) -> Result<()> {
        self.header.write(levels | self.control)
    }
}

impl Drop for X310Core {
    fn drop(&mut self) {
        if let Err(error) = self.header.write(self.idle).and_then(|()| self.header.read()) {
            log::warn!("the switch could not be turned off, so a tap may still be selected: {error}");
        }
    }
}
