//! Pulse shaping: slots to samples and tap codes.

use std::ops::Range;

use num_complex::Complex32;

use super::Waveform;
use crate::error::{Result, require};
use crate::modem::Slot;

/// Taps are numbered below this, so that a tap code fits a byte.
pub const MAX_TAPS: usize = 255;

/// What goes to the waveguide: samples, and the tap that each slot of them leaves through.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Feed {
    /// Baseband samples, within the unit circle.
    pub samples: Vec<Complex32>,
    /// One tap code for each slot: the tap plus 1, or 0 for none.
    pub codes: Vec<u8>,
}

impl Feed {
    /// Whether this piece is the last of a frame, which is the only place where no tap is selected.
    pub(crate) fn ends_frame(&self) -> bool {
        self.codes.last() == Some(&0)
    }
}

/// The code that selects a tap.
pub fn tap_code(tap: usize) -> u8 {
    tap as u8 + 1
}

/// Refuses anything but `nt` different taps out of `available`.
pub fn check_taps(taps: &[usize], nt: usize, available: usize) -> Result<()> {
    require!(taps.len() == nt, "{} taps are listed but nt is {nt}; list {nt}, or change nt", taps.len());
    for (index, tap) in taps.iter().enumerate() {
        require!(*tap < available, "there is no tap {tap}; use 0 to {}", available - 1);
        require!(!taps[..index].contains(tap), "tap {tap} is listed twice; list {nt} different taps");
    }
    Ok(())
}

pub struct Shaper {
    sps: usize,
    span: usize,
    /// The pulse at each phase, and then silence.
    pulses: Vec<Complex32>,
    codes: [u8; 8],
}

fn codes(taps: &[usize]) -> [u8; 8] {
    std::array::from_fn(|member| taps.get(member).map_or(0, |&tap| tap_code(tap)))
}

/// A slot's place in the table of pulses.
#[inline(always)]
fn row(slot: Slot) -> usize {
    if slot == Slot::IDLE { Slot::PHASES } else { slot.phase() }
}

impl Shaper {
    /// `taps` are the checked members of the tap set, in order.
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

    /// Replaces `feed` with the slots `range` of a frame. Pulses end at the frame's edges.
    pub fn shape(&self, frame: &[Slot], range: Range<usize>, feed: &mut Feed) {
        let slots = &frame[range.clone()];
        feed.codes.clear();
        feed.codes.extend(slots.iter().map(|slot| self.codes[slot.member()]));
        feed.samples.resize(slots.len() * self.sps, Complex32::ZERO);
        match (self.span, self.sps) {
            (0, 4) => self.copy_fours(slots, &mut feed.samples),
            (0, sps) => self.copy(slots, sps, &mut feed.samples),
            _ => self.overlap(frame, range, &mut feed.samples),
        }
    }

    #[inline(always)]
    fn pulse(&self, slot: Slot, length: usize) -> &[Complex32] {
        &self.pulses[row(slot) * length..][..length]
    }

    /// With the sizes known, a slot is a pair of moves, with no call and no check.
    fn copy_fours(&self, slots: &[Slot], samples: &mut [Complex32]) {
        let pulses = &self.pulses.as_chunks::<4>().0[..=Slot::PHASES];
        for (&slot, out) in slots.iter().zip(samples.as_chunks_mut().0) {
            *out = pulses[row(slot)];
        }
    }

    fn copy(&self, slots: &[Slot], sps: usize, samples: &mut [Complex32]) {
        for (&slot, out) in slots.iter().zip(samples.chunks_exact_mut(sps)) {
            out.copy_from_slice(self.pulse(slot, sps));
        }
    }

    fn overlap(&self, frame: &[Slot], range: Range<usize>, samples: &mut [Complex32]) {
        let (sps, span) = (self.sps, self.span);
        samples.fill(Complex32::ZERO);
        for (k, out) in range.zip(samples.chunks_exact_mut(sps)) {
            for (other, &slot) in frame.iter().enumerate().take(k + span + 1).skip(k.saturating_sub(span)) {
                let part = &self.pulse(slot, (2 * span + 1) * sps)[(k + span - other) * sps..];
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
        Shaper::new(Waveform::default(), &[0, 254]).shape(&frame, 0..3, &mut feed);
        assert_eq!(feed.codes, [255, 1, 0]);
        let edge = 0.9 * (std::f32::consts::PI / 8.0).tan();
        let pulse = [edge, 0.9, 0.9, edge];
        let expected = [Complex32::I, Complex32::ONE, Complex32::ZERO].map(|s| pulse.map(|x| s * x));
        for (sample, expected) in feed.samples.iter().zip(expected.as_flattened()) {
            assert!((sample - expected).norm() < 1e-6);
        }
    }

    #[test]
    fn overlapping_pulses_stay_in_range_however_the_frame_is_cut() {
        let shaper = Shaper::new(Waveform::new(Pulse::Rrc { rolloff: 0.2 }, 5, 0.0).unwrap(), &[3]);
        let frame: Vec<_> = (0..200).map(|k| Slot::new(0, k * k / 7 % 2 * 8)).collect();
        let (mut whole, mut part) = (Feed::default(), Feed::default());
        shaper.shape(&frame, 0..200, &mut whole);
        shaper.shape(&frame, 61..64, &mut part);
        assert_eq!(part.samples, whole.samples[61 * 5..64 * 5]);
        assert!(whole.samples.iter().all(|sample| sample.norm() <= 0.9001));
    }
}
