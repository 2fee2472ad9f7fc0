//! The switch on a core in the radio's FPGA, which reads the low four bits of I and of Q.

use num_complex::Complex32;

use super::{Settings, Switch};
use crate::error::{Result, require};
use crate::samples::{FULL_SCALE, nearest};
use crate::waveform::Feed;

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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flowgraph::Flowgraph;

    /// The upper 12 bits of I, and the code, in each sample of an embedded frame.
    fn embedded(advance: &str) -> (Vec<i16>, Vec<u8>) {
        let flowgraph = Flowgraph::shipped("office").unwrap().with(&["waveform.sps=3", advance]).unwrap();
        let samples = [0.5, -0.5, 2.0, -2.0, 0.0, -0.001].map(|x| Complex32::new(x, -x)).to_vec();
        let mut burst = Vec::new();
        let mut switch = InBand::new(&flowgraph.hardware.switch).unwrap();
        switch.embed_codes(&Feed { samples, codes: vec![0xa7, 0x0f] }, &mut burst).unwrap();
        let words = burst.iter().map(|x| [x.re, x.im].map(|part| (part * FULL_SCALE) as i16));
        words.map(|[i, q]| (i >> 4, (i & 15 | (q & 15) << 4) as u8)).unzip()
    }

    #[test]
    fn every_sample_carries_its_code_and_clips_without_wrapping() {
        let (samples, codes) = embedded("switch.advance=0");
        assert_eq!(samples, [1024, -1024, 2047, -2048, 0, -2]);
        assert_eq!(codes, [0xa7, 0xa7, 0xa7, 0x0f, 0x0f, 0x0f]);
    }

    #[test]
    fn an_advance_moves_the_codes_by_whole_samples_either_way() {
        let (samples, codes) = embedded("switch.advance=0.6");
        assert_eq!(samples, [0, 0, 0, 1024, -1024, 2047, -2048, 0, -2]);
        assert_eq!(codes, [0, 0xa7, 0xa7, 0xa7, 0x0f, 0x0f, 0x0f, 0, 0]);
        let (samples, codes) = embedded("switch.advance=-1");
        assert_eq!(samples, [1024, -1024, 2047, -2048, 0, -2, 0, 0, 0]);
        assert_eq!(codes, [0, 0, 0, 0xa7, 0xa7, 0xa7, 0x0f, 0x0f, 0x0f]);
    }
}
