//! Pulse shaping: slots to samples and tap codes.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::u8x16;
use num_complex::Complex32;

use super::Waveform;
use crate::modem::Slot;
use crate::simd::{Backend, vectorized};
use padsm_common::error::{Result, require};

/// The most taps on a waveguide, so that a tap code fits a byte.
pub const MAX_TAPS: usize = 255;

/// The transmitter's output to the waveguide: samples for the radio, and the tap that radiates in each slot.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Feed {
    /// Baseband samples, with I and Q each within ±0.9. Only 16-QAM's corner symbols leave the unit circle.
    pub samples: Vec<Complex32>,
    /// One tap code for each slot: the tap plus 1, or 0 for none.
    pub codes: Vec<u8>,
}

impl Feed {
    /// Appends the samples and tap codes of `piece`.
    #[doc(hidden)]
    pub fn append(&mut self, piece: &Self) {
        self.samples.extend_from_slice(&piece.samples);
        self.codes.extend_from_slice(&piece.codes);
    }

    /// Whether this piece is the last of a frame. Only a frame's final slot has tap code 0 (no tap).
    #[doc(hidden)]
    pub fn ends_frame(&self) -> bool {
        self.codes.last() == Some(&0)
    }
}

/// The code that selects a tap.
pub fn tap_code(tap: usize) -> u8 {
    tap as u8 + 1
}

/// Checks that `taps` lists exactly `nt` different taps, each below `available`.
pub fn check_taps(taps: &[usize], nt: usize, available: usize) -> Result<()> {
    require!(taps.len() == nt, "{} taps are listed but nt is {nt}; list {nt} taps, or change nt", taps.len());
    for (index, tap) in taps.iter().enumerate() {
        require!(*tap < available, "there is no tap {tap}; use 0 to {}", available - 1);
        require!(!taps[..index].contains(tap), "tap {tap} is listed twice; list {nt} different taps");
    }
    Ok(())
}

pub struct Shaper {
    sps: usize,
    span: usize,
    /// The pulse's samples for each PSK phase, and then a silent slot.
    pulses: Vec<Complex32>,
    codes: [u8; 16],
}

fn codes(taps: &[usize]) -> [u8; 16] {
    std::array::from_fn(|member| taps.get(member).map_or(0, |&tap| tap_code(tap)))
}

impl Shaper {
    /// `taps` is the tap set in order, which the caller has validated.
    pub fn new(waveform: Waveform, taps: &[usize]) -> Self {
        let pulse = waveform.samples();
        let slots = (0..Slot::PHASES).map(|phase| Slot::new(0, phase)).chain([Slot::IDLE]);
        Self {
            sps: waveform.sps(),
            span: waveform.span(),
            pulses: slots.flat_map(|slot| pulse.iter().map(move |&x| slot.symbol() * x as f32)).collect(),
            codes: codes(taps),
        }
    }

    /// Changes the tap set.
    pub fn select(&mut self, taps: &[usize]) {
        self.codes = codes(taps);
    }

    /// Replaces `feed` with the samples and tap codes of the slots in `range` of `frame`. Pulses are
    /// truncated at the frame's edges.
    pub fn shape(&self, backend: Backend, frame: &[Slot], range: Range<usize>, feed: &mut Feed) {
        let slots = &frame[range.clone()];
        feed.codes.resize(slots.len(), 0);
        feed.samples.resize(slots.len() * self.sps, Complex32::ZERO);
        vectorized!(backend, simd => {
            self.look_up_codes(simd, slots, &mut feed.codes);
            match (self.span, self.sps) {
                // Special-case 4 samples per slot: with a constant size, copying a slot compiles to one
                // vector move.
                (0, 4) => self.copy(slots, 4, &mut feed.samples),
                (0, sps) => self.copy(slots, sps, &mut feed.samples),
                _ => self.overlap(frame, range, &mut feed.samples),
            }
        });
    }

    /// Pulse-shapes the slots in `range` into `samples`, for a frame given as arbitrary complex symbols
    /// instead of PSK phases.
    pub fn shape_symbols(&self, frame: &[Complex32], range: Range<usize>, samples: &mut [Complex32]) {
        let (sps, span) = (self.sps, self.span);
        samples.fill(Complex32::ZERO);
        for (k, out) in range.zip(samples.chunks_exact_mut(sps)) {
            for (other, symbol) in frame.iter().enumerate().take(k + span + 1).skip(k.saturating_sub(span)) {
                for (sum, sample) in out.iter_mut().zip(&self.pulses[(k + span - other) * sps..]) {
                    *sum += symbol * sample.re;
                }
            }
        }
    }

    #[inline(always)]
    fn look_up_codes<S: Simd>(&self, simd: S, slots: &[Slot], codes: &mut [u8]) {
        let (table, (runs, rest)) = (u8x16::simd_from(simd, self.codes), slots.as_chunks::<16>());
        let (outs, last_outs) = codes.as_chunks_mut();
        for (run, out) in runs.iter().zip(outs) {
            *out = table.swizzle_dyn_within_blocks(Slot::members(simd, *run)).to_array();
        }
        for (slot, out) in rest.iter().zip(last_outs) {
            *out = self.codes[slot.member()];
        }
    }

    #[inline(always)]
    fn copy(&self, slots: &[Slot], sps: usize, samples: &mut [Complex32]) {
        let pulses = &self.pulses[..(Slot::PHASES + 1) * sps];
        for (slot, out) in slots.iter().zip(samples.chunks_exact_mut(sps)) {
            out.copy_from_slice(&pulses[slot.phase() * sps..][..sps]);
        }
    }

    #[inline(always)]
    fn overlap(&self, frame: &[Slot], range: Range<usize>, samples: &mut [Complex32]) {
        let (sps, span) = (self.sps, self.span);
        samples.fill(Complex32::ZERO);
        for (k, out) in range.zip(samples.chunks_exact_mut(sps)) {
            for (other, &slot) in frame.iter().enumerate().take(k + span + 1).skip(k.saturating_sub(span)) {
                let part = &self.pulses[(slot.phase() * (2 * span + 1) + k + span - other) * sps..];
                for (sum, sample) in out.iter_mut().zip(part) {
                    *sum += sample;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::Pulse;

    #[test]
    fn each_slot_gets_its_pulse_and_its_tap_code() {
        let mut feed = Feed::default();
        let frame = [Slot::new(1, 4), Slot::new(0, 0), Slot::IDLE];
        Shaper::new(Waveform::default(), &[0, 254]).shape(Backend::default(), &frame, 0..3, &mut feed);
        assert_eq!(feed.codes, [255, 1, 0]);
        let edge = 0.9 * (std::f32::consts::PI / 8.0).tan();
        let pulse = [edge, 0.9, 0.9, edge];
        let expected = [Complex32::I, Complex32::ONE, Complex32::ZERO].map(|s| pulse.map(|x| s * x));
        for (sample, expected) in feed.samples.iter().zip(expected.as_flattened()) {
            assert!((sample - expected).norm() < 1e-6);
        }
    }

    #[test]
    fn every_back_end_gives_the_same_feed() {
        let shaper = Shaper::new(Waveform::default(), &[9, 0, 254, 3, 17, 1]);
        let frame =
            Vec::from_iter((0..100).map(|k| if k % 9 == 0 { Slot::IDLE } else { Slot::new(k % 6, k) }));
        let codes =
            Vec::from_iter((0..100).map(|k| if k % 9 == 0 { 0 } else { [10, 1, 255, 4, 18, 2][k % 6] }));
        let feeds = Backend::available().into_iter().map(|backend| {
            let mut feed = Feed::default();
            shaper.shape(backend, &frame, 0..100, &mut feed);
            feed
        });
        let feeds = Vec::from_iter(feeds);
        assert!(feeds.iter().all(|feed| feed.codes == codes && feed.samples == feeds[0].samples));
    }

    #[test]
    fn overlapping_pulses_stay_in_range_however_the_frame_is_cut() {
        let shaper = Shaper::new(Waveform::new(Pulse::Rrc { rolloff: 0.2 }, 5, 0.0).unwrap(), &[3]);
        let frame: Vec<_> = (0..200).map(|k| Slot::new(0, k * k / 7 % 2 * 8)).collect();
        let (mut whole, mut part) = (Feed::default(), Feed::default());
        shaper.shape(Backend::default(), &frame, 0..200, &mut whole);
        shaper.shape(Backend::default(), &frame, 61..64, &mut part);
        assert_eq!(part.samples, whole.samples[61 * 5..64 * 5]);
        assert!(whole.samples.iter().all(|sample| sample.norm() <= 0.9001));
    }
}
