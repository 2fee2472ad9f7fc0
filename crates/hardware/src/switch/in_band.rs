//! The switch on a core in the radio's FPGA, which reads the low four bits of I and of Q.

use num_complex::Complex32;

use super::{Settings, Switch};
use padsm_common::error::{Result, require};
use padsm_phy::samples::{FULL_SCALE, nearest};
use padsm_phy::waveform::Feed;

pub struct InBand {
    settings: Settings,
    /// The eight pins' levels for each code.
    levels: [u8; 256],
}

/// The sample whose 16-bit form carries `levels`. Its upper 12 bits are rounded from `sample`.
fn stamp(sample: Complex32, levels: u8) -> Complex32 {
    let part = |value: f32, bits: u8| {
        (nearest((value * (FULL_SCALE / 16.0)).clamp(-2048.0, 2047.0)) << 4 | i32::from(bits)) as f32
            / FULL_SCALE
    };
    Complex32::new(part(sample.re, levels & 15), part(sample.im, levels >> 4))
}

impl InBand {
    pub fn new(settings: &Settings) -> Result<Self> {
        settings.pins.check(8)?;
        require!(
            !settings.pins.active_low,
            "an underflow zeroes the in-band bits, which would select every active-low line; \
             set switch.polarity = \"active-high\", and invert the lines after the core, as the decoder's ACTIVE_LOW does"
        );
        Ok(Self {
            settings: settings.clone(),
            levels: std::array::from_fn(|code| settings.pins.levels(code as u8) as u8),
        })
    }
}

impl Switch for InBand {
    fn hold(&mut self, code: u8) -> Result<Option<Complex32>> {
        Ok(Some(stamp(Complex32::ZERO, self.levels[usize::from(code)])))
    }

    fn has_off_state(&self) -> bool {
        self.settings.pins.has_off_state()
    }

    fn embed_codes(&mut self, frame: &Feed, burst: &mut Vec<Complex32>) -> Result<()> {
        let (margins, sps) = (self.settings.margins(0), self.settings.sps);
        self.settings.pad(frame, margins, burst);
        let first = ((margins[0] as f64 - self.settings.advance) * sps as f64).round() as usize;
        let (before, rest) = burst.split_at_mut(first);
        let (slots, after) = rest.split_at_mut(frame.samples.len());
        before.iter_mut().chain(after).for_each(|sample| *sample = stamp(*sample, self.levels[0]));
        for (samples, &code) in slots.chunks_exact_mut(sps).zip(&frame.codes) {
            samples.iter_mut().for_each(|sample| *sample = stamp(*sample, self.levels[usize::from(code)]));
        }
        Ok(())
    }
}
