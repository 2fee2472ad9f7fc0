//! Measures how late the switch moves against the RF.
//!
//! The test burst is a tone with two on-off patterns. The switch keys the first pattern, and the transmitter keys
//! the second while the tap stays selected. The receiver correlates with both, and the distance between the peaks
//! gives the skew with no clock shared between the two radios. Each pattern has about 100 edges, so one burst gives
//! the skew to about 0.1 slots at an SNR of 0 dB, and to 0.03 slots at 10 dB.

use std::ops::Range;

use num_complex::{Complex32, Complex64};
use rustfft::FftPlanner;

use padsm_common::math::{median, narrow, phasor};
use padsm_phy::waveform::Feed;

/// The largest skew that can be measured, in slots.
pub const RANGE: f64 = 60.0;
/// Number of slots for which [`guard`] keeps the tap selected before and after a frame.
pub const GUARD_SLOTS: usize = RANGE as usize + 2;

const PATTERN_BITS: usize = u64::BITS as usize;
const PATTERN_SLOTS: usize = 2 * PATTERN_BITS;
/// Number of slots of steady tone around the two test patterns, which keep them apart at any skew within
/// [`RANGE`].
const MARGIN: usize = GUARD_SLOTS + 2;
const SWITCH_PATTERN: Pattern = Pattern { start: MARGIN, bits: 0x9e37_79b9_7f4a_7c15 };
const RF_PATTERN: Pattern = Pattern { start: 2 * MARGIN + PATTERN_SLOTS, bits: 0x6a09_e667_f3bc_c908 };
/// The length of a test burst, in slots.
pub const SLOTS: usize = 3 * MARGIN + 2 * PATTERN_SLOTS;

/// The tone's frequency in symbol rates, and its amplitude.
const FREQUENCY: f64 = 0.25;
const AMPLITUDE: f32 = 0.7;
/// The length in slots of the FFT that finds the tone's frequency.
const SPECTRUM_SLOTS: usize = 64;
/// The slots over which the tone's phase is averaged.
const PHASE_SLOTS: usize = 32;
/// The correlation coefficient that detects a pattern. On noise, the coefficient's standard deviation is 1/8.
const THRESHOLD: f32 = 0.6;
/// A burst's reading is left out if it is more than this many slots from the median.
const OUTLIER: f64 = 0.5;

/// Pads a frame that goes through one tap, so that the frame arrives whole at any skew within [`RANGE`]. A frame
/// through several taps is returned as it is.
pub fn guard(frame: &Feed, sps: usize) -> Feed {
    let mut taps = frame.codes.iter().filter(|&&code| code != 0);
    let Some(&code) = taps.next().filter(|&first| taps.all(|code| code == first)) else {
        return frame.clone();
    };
    let silence = vec![Complex32::ZERO; GUARD_SLOTS * sps];
    let mut codes = vec![code; frame.codes.len() + 2 * GUARD_SLOTS - 1];
    codes.push(0);
    Feed { samples: [&silence[..], &frame.samples, &silence].concat(), codes }
}

/// Returns the skew readings that lie near their median, or `None` unless they make up over half of the
/// `bursts` sent.
pub fn agreeing(mut readings: Vec<f64>, bursts: usize) -> Option<Vec<f64>> {
    let median = median(readings.iter().copied())?;
    readings.retain(|reading| (reading - median).abs() <= OUTLIER);
    (2 * readings.len() > bursts).then_some(readings)
}

/// The test burst through the tap with the code `code`.
pub fn burst(code: u8, sps: usize) -> Feed {
    let tone = |n: usize| {
        let is_on = n / sps < RF_PATTERN.start + PATTERN_SLOTS && RF_PATTERN.is_on(n / sps);
        if is_on { phasor(FREQUENCY * n as f64 / sps as f64) * AMPLITUDE } else { Complex32::ZERO }
    };
    let code = |slot| if SWITCH_PATTERN.is_on(slot) && slot < SLOTS - 1 { code } else { 0 };
    Feed { samples: (0..SLOTS * sps).map(tone).collect(), codes: (0..SLOTS).map(code).collect() }
}

/// The skew of each test burst in `samples`, in slots. The samples have `nr` interleaved antennas, and no DC.
pub fn measure(samples: &[Complex32], nr: usize, sps: usize) -> Vec<f64> {
    let (envelope, mut readings) = (envelope(samples, nr, sps), Vec::new());
    let (distance, reach) = ((RF_PATTERN.start - SWITCH_PATTERN.start) * sps, (GUARD_SLOTS - 1) * sps);
    let (mut next, end) = (0, envelope.len().saturating_sub(PATTERN_SLOTS * sps));
    while let Some(found) = RF_PATTERN.detect(&envelope, next..end, sps) {
        next = found + sps;
        let Some(rf) = RF_PATTERN.locate(&envelope, found, sps) else { continue };
        let expected = found.saturating_sub(distance + reach)..(found + reach).saturating_sub(distance);
        let switch = SWITCH_PATTERN.detect(&envelope, expected, sps);
        if let Some(switch) = switch.and_then(|found| SWITCH_PATTERN.locate(&envelope, found, sps)) {
            readings.push((switch + distance as f64 - rf) / sps as f64);
            next = found + PATTERN_SLOTS * sps;
        }
    }
    readings
}

/// Manchester-coded on-off keying: a 1 is an on slot and then an off slot, and a 0 is the reverse.
struct Pattern {
    /// The pattern's first slot in the burst.
    start: usize,
    bits: u64,
}

impl Pattern {
    fn bit(&self, index: usize) -> bool {
        self.bits >> index & 1 == 1
    }

    /// Whether this slot of the burst is on. Every slot outside the pattern is on.
    fn is_on(&self, slot: usize) -> bool {
        let inside = slot.checked_sub(self.start).filter(|&slot| slot < PATTERN_SLOTS);
        inside.is_none_or(|slot| self.bit(slot / 2) == slot.is_multiple_of(2))
    }

    /// The correlation with a pattern that starts at sample `at`, and the energy that normalises it.
    fn correlate(&self, envelope: &[f32], at: usize, sps: usize) -> Option<(f32, f32)> {
        let pairs = envelope.get(at..at + PATTERN_SLOTS * sps)?.chunks_exact(2 * sps).enumerate();
        Some(pairs.fold((0.0, 0.0), |(sum, energy), (index, pair)| {
            let step = pair[0] - pair[sps];
            (sum + if self.bit(index) { step } else { -step }, energy + step * step)
        }))
    }

    /// The first sample in `starts` at which the pattern is detected. The search steps by about a quarter of a slot.
    fn detect(&self, envelope: &[f32], starts: Range<usize>, sps: usize) -> Option<usize> {
        starts.step_by((sps / 4).max(1)).find(|&at| {
            self.correlate(envelope, at, sps)
                .is_some_and(|(sum, energy)| sum > THRESHOLD * (PATTERN_BITS as f32 * energy).sqrt())
        })
    }

    /// The fractional sample at which the correlation peaks, within a slot of `near`. The peak is a triangle, so it
    /// lies where the correlations half a slot earlier and half a slot later are equal.
    fn locate(&self, envelope: &[f32], near: usize, sps: usize) -> Option<f64> {
        let correlation = |at: usize| Some(self.correlate(envelope, at, sps)?.0);
        let late_minus_early =
            |at: usize| Some(correlation(at + sps / 2)? - correlation(at.checked_sub(sps / 2)?)?);
        (near.saturating_sub(sps / 2)..near + sps).find_map(|at| {
            let (before, after) = (late_minus_early(at)?, late_minus_early(at + 1)?);
            (before > 0.0 && after <= 0.0).then(|| at as f64 + f64::from(before / (before - after)))
        })
    }
}

/// The tone's amplitude in the slot that starts at each sample. The detection is coherent, against the mean phase
/// of the surrounding [`PHASE_SLOTS`], and the antennas are combined by MRC.
fn envelope(samples: &[Complex32], nr: usize, sps: usize) -> Vec<f32> {
    let frequency = strongest_tone(samples, nr, SPECTRUM_SLOTS * sps);
    let mut combined = vec![(0.0, 0.0); samples.len() / nr];
    for antenna in 0..nr {
        let own = samples.iter().skip(antenna).step_by(nr).enumerate();
        let mixed = Vec::from_iter(own.map(|(n, sample)| sample * phasor(-frequency * n as f64)));
        let half = PHASE_SLOTS / 2 * sps;
        let sums = moving_sums(&mixed, 0, sps).zip(moving_sums(&mixed, half, half));
        for ((slot, carrier), (amplitude, weight)) in sums.zip(&mut combined) {
            *amplitude += (slot * carrier.conj()).re;
            *weight += carrier.norm_sqr();
        }
    }
    combined.into_iter().map(|(amplitude, weight)| amplitude / weight.sqrt().max(f32::MIN_POSITIVE)).collect()
}

/// For each index `n`, the sum of `values[n - before..n + after]`, with zeros beyond the ends.
fn moving_sums(values: &[Complex32], before: usize, after: usize) -> impl Iterator<Item = Complex32> {
    let value = |index: Option<usize>| {
        let value = index.and_then(|index| values.get(index)).filter(|value| value.is_finite());
        value.map_or(Complex64::ZERO, |value| Complex64::new(value.re.into(), value.im.into()))
    };
    let mut sum: Complex64 = (0..after).map(|index| value(Some(index))).sum();
    (0..values.len()).map(move |n| {
        let current = narrow(sum);
        sum += value(Some(n + after)) - value(n.checked_sub(before));
        current
    })
}

/// The frequency of the strongest tone, in cycles per sample.
fn strongest_tone(samples: &[Complex32], nr: usize, size: usize) -> f64 {
    let (fft, mut spectrum, mut bins) =
        (FftPlanner::new().plan_fft_forward(size), vec![0.0; size], Vec::new());
    for piece in samples.chunks_exact(size * nr) {
        for antenna in 0..nr {
            bins.clear();
            bins.extend(piece[antenna..].iter().step_by(nr));
            fft.process(&mut bins);
            spectrum.iter_mut().zip(&bins).for_each(|(sum, bin): (&mut f32, _)| *sum += bin.norm_sqr());
        }
    }
    (0..size).max_by(|&a, &b| spectrum[a].total_cmp(&spectrum[b])).unwrap_or(0) as f64 / size as f64
}
