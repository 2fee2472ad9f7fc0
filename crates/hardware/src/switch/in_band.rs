//! In-band switching: a core in the radio's FPGA takes the tap code from the low four bits of I and of Q.

use fearless_simd::{f32x8, prelude::*};
use num_complex::Complex32;

use super::x310_core::{self, LONGEST_DELAY, X310Core};
use super::{Switch, SwitchSettings};
use crate::radio::soapy::Device;
use padsm_common::error::{Result, require};
use padsm_phy::samples::FULL_SCALE;
use padsm_phy::simd::Backend;
use padsm_phy::vectorized;
use padsm_phy::waveform::Feed;

/// Number of control pins: one for each of the eight in-band bits.
const PINS: u8 = 8;

/// Number of complex samples in one SIMD vector.
const GROUP: usize = 4;

/// The low four bits of I and of Q as fractions of full scale, once for each sample of a group.
type Nibbles = [f32; 2 * GROUP];

pub struct InBand {
    /// The switch settings. Their `advance` is only the part that the host applies by shifting the codes; an
    /// X310's core applies the rest.
    settings: SwitchSettings,
    /// For each tap code, the low bits to put into a sample.
    bits: [Nibbles; 256],
    core: Option<X310Core>,
    backend: Backend,
}

/// Rounds each sample to 12 bits, and puts `bits` below those. The result converts exactly to 16 bits.
#[inline(always)]
fn stamp<S: Simd>(simd: S, samples: &mut [Complex32], bits: &Nibbles) {
    let (groups, rest) = samples.as_chunks_mut();
    for group in groups {
        stamp_group(simd, group, bits);
    }
    for sample in rest {
        let mut group = [*sample; GROUP];
        stamp_group(simd, &mut group, bits);
        *sample = group[0];
    }
}

#[inline(always)]
fn stamp_group<S: Simd>(simd: S, group: &mut [Complex32; GROUP], bits: &Nibbles) {
    /// Adding and then subtracting this constant rounds a float to the nearest integer.
    const ROUNDER: f32 = (3 << 22) as f32;
    const STEPS: f32 = FULL_SCALE / 16.0;
    let parts = bytemuck::cast_slice_mut(group);
    let steps = (f32x8::from_slice(simd, parts) * STEPS).max(-STEPS).min(STEPS - 1.0) + ROUNDER - ROUNDER;
    (steps * STEPS.recip() + f32x8::from_slice(simd, bits)).store_slice(parts);
}

impl InBand {
    /// Sets up in-band switching, and configures the X310's FPGA core if the radio has one.
    pub fn open(device: &Device, settings: &SwitchSettings) -> Result<Self> {
        settings.pins.check(PINS)?;
        let Some(header) = x310_core::find(device)? else {
            require!(
                !settings.pins.active_low,
                "an underflow zeroes the in-band bits, which would select every active-low line; set \
                 switch.polarity = \"active-high\", and invert the lines in the FPGA after the in-band \
                 core, as the Verilog decoder's ACTIVE_LOW parameter does"
            );
            return Ok(Self::new(settings, 0));
        };
        require!(
            settings.tx_channel == 0,
            "the FPGA's in-band core reads tap codes from channel 0 only, and device.tx_channel is {}; set \
             device.tx_channel = 0",
            settings.tx_channel
        );
        let idle = settings.pins.levels(0);
        let core = Some(X310Core::start(header, settings.pins.mask(), idle)?);
        let mut switch = Self { core, ..Self::new(settings, idle) };
        switch.set_advance(settings.advance)?;
        Ok(switch)
    }

    /// Creates the in-band encoder without touching a radio. The samples carry each tap code's pin levels
    /// XORed with `idle`.
    pub fn new(settings: &SwitchSettings, idle: u32) -> Self {
        let bits = std::array::from_fn(|code| {
            let levels = settings.pins.levels(code as u8) ^ idle;
            std::array::from_fn(|part| (levels >> (part % 2 * 4) & 15) as f32 / FULL_SCALE)
        });
        Self { settings: settings.clone(), bits, core: None, backend: Backend::default() }
    }

    #[inline(always)]
    fn stamp_slots<S: Simd>(&self, simd: S, samples: &mut [Complex32], codes: &[u8], sps: usize) {
        for (slot, &code) in samples.chunks_exact_mut(sps).zip(codes) {
            stamp(simd, slot, &self.bits[usize::from(code)]);
        }
    }
}

impl Switch for InBand {
    fn hold(&mut self, code: u8) -> Result<Option<Complex32>> {
        if let Some(core) = &self.core {
            return core.hold(self.settings.pins.levels(code)).map(|()| None);
        }
        let [re, im, ..] = self.bits[usize::from(code)];
        Ok(Some(Complex32::new(re, im)))
    }

    fn set_advance(&mut self, slots: f64) -> Result<()> {
        self.settings.advance = slots;
        let Some(core) = &mut self.core else { return Ok(()) };
        // The pins usually switch before the RF, so prefer delaying them in the FPGA core. That costs no air
        // time, and stays aligned through an underflow.
        let sps = self.settings.sps as f64;
        let delay = (-slots * sps).round().clamp(0.0, LONGEST_DELAY.into());
        self.settings.advance = ((slots * sps).round() + delay) / sps;
        core.set_delay(delay as u32)
    }

    fn has_off_state(&self) -> bool {
        self.settings.pins.has_off_state()
    }

    fn embed_codes(&mut self, frame: &Feed, opens_burst: bool, burst: &mut Vec<Complex32>) -> Result<()> {
        let (margins, sps) = (self.settings.margins(0, opens_burst), self.settings.sps);
        self.settings.pad(frame, margins, burst);
        let first = ((margins[0] as f64 - self.settings.advance) * sps as f64).round() as usize;
        let (before, rest) = burst.split_at_mut(first);
        let (slots, after) = rest.split_at_mut(frame.samples.len());
        vectorized!(self.backend, simd => {
            stamp(simd, before, &self.bits[0]);
            stamp(simd, after, &self.bits[0]);
            match sps {
                // Special-case 4 samples per slot, so that each slot compiles to one SIMD operation.
                GROUP => self.stamp_slots(simd, slots, &frame.codes, GROUP),
                _ => self.stamp_slots(simd, slots, &frame.codes, sps),
            }
        });
        Ok(())
    }
}
