//! The host's side of `hw/x310/x310_inband.v`, the in-band core for a USRP X310.
//!
//! The core shows the front panel's GPIO register XOR the in-band code. The register therefore holds the levels
//! for no tap while frames are sent, and one tap's levels in a sweep. Its spare bits control the core.

use super::header::GpioHeader;
use crate::radio::soapy::Device;
use padsm_common::error::Result;

/// What the top byte of the GPIO inputs reads if the core is in the FPGA.
pub const SIGNATURE: u32 = 0xd5 << 24;
/// The output bit that lets the codes through.
pub const ENABLE: u32 = 1 << 22;
/// The output bits from `DELAY_SHIFT` up hold the samples by which the core delays the codes.
pub const DELAY_SHIFT: u32 = 12;
pub const LONGEST_DELAY: u32 = 1023;

/// The front panel, if the core is behind it.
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
        (lowest_rate < highest_rate).then_some("its FPGA image still has duc0, which destroys the low bits")
    })
}

/// The core, with its pins driven. Dropping it selects no tap, and turns the codes off.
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

    /// Shows these levels whenever the samples carry no code.
    pub fn hold(&self, levels: u32) -> Result<()> {
        self.header.write(levels | self.control)
    }
}

impl Drop for X310Core {
    fn drop(&mut self) {
        if let Err(error) = self.header.write(self.idle).and_then(|()| self.header.read()) {
            log::warn!("a tap may still be selected: {error}");
        }
    }
}
