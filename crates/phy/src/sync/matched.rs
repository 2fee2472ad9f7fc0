//! Designs the matched filter as a polyphase table, with one set of coefficients for each fractional delay.
//!
//! A pulse that arrives between samples is the band-limited interpolation of the transmitted one, and causes
//! a little ISI in the adjacent slots. Each filter here is the MMSE filter for that pulse: the matched
//! filter, corrected to suppress this ISI.

use std::f64::consts::PI;

use num_complex::Complex32;

use super::Instant;
use super::weights::{LONGEST_IN_INTEGERS, Weights};
use crate::waveform::{Waveform, sinc};
use padsm_common::math::hann;

/// Number of fractional delays per sample in the polyphase table.
const PHASES: i64 = 32;
/// The noise-to-signal ratio for which the MMSE filters are designed: an SNR of 35 dB.
const DESIGN_NOISE: f64 = 3e-4;
/// The low-pass part of the adjacent-channel (selective) filter: its half-length in slots, and its cutoff in
/// symbol rates. The half sine has 99% of its power within ±1.2 symbol rates.
const CHANNEL_REACH: usize = 2;
const CHANNEL_CUTOFF: f64 = 1.15;

/// A fractional-sample delay, as an index into the polyphase table.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Fraction(usize);

/// Filter coefficients for a slot that starts at some fraction of a sample.
#[derive(Clone)]
struct Coefficients {
    /// The coefficients that output the slot's symbol, scaled so that its squared magnitude is the mean power
    /// of the slot's samples.
    value: Vec<f32>,
    /// The coefficients that output the derivative of the `value` output with respect to the slot's start
    /// time, in units of slots.
    slope: Vec<f32>,
}

#[derive(Clone)]
pub struct MatchedFilter {
    waveform: Waveform,
    sps: usize,
    /// The filter delay: the number of samples that the filter spans before the start of the slot.
    delay: usize,
    table: Vec<Coefficients>,
    /// The timing error detector's gain with known symbols: `slope / value` per slot of timing error.
    pub curvature: f64,
    /// The timing error detector's gain with unknown symbols: the mean of `Re(conj(value)·slope)` per slot of
    /// timing error.
    pub blind_curvature: f64,
    /// The timing error detector's self-noise: the variance that adjacent symbols add to one
    /// `Re(conj(value)·slope)` term.
    pub self_noise: f64,
    /// Number of timing phases per slot that the preamble search must try for this pulse.
    pub search_phases: usize,
}

impl MatchedFilter {
    pub fn new(waveform: Waveform) -> Self {
        Self::design(waveform, 0)
    }

    /// A longer filter that also stops what lies beside the pulse's main lobe, such as an adjacent channel.
    pub fn selective(&self) -> Self {
        Self::design(self.waveform, CHANNEL_REACH)
    }

    /// Designs the filter table, including a low-pass channel filter with a half-length of `channel_reach`
    /// slots, or none if that is 0.
    fn design(waveform: Waveform, channel_reach: usize) -> Self {
        let sps = waveform.sps();
        let (margin, channel) = (channel_reach * sps + 1, channel_filter(sps, channel_reach));
        let delay = waveform.span() * sps + margin;
        let sent = waveform.samples();
        let norm = dot(&sent, &sent).sqrt();
        // Returns the unit-energy pulse as the filter sees it when the pulse arrives `late` slots after the
        // filter's nominal slot.
        let pulse = |late: f64| -> Vec<f64> {
            let at = |i: usize| sinc::interpolate(&sent, i as f64 - margin as f64 - late * sps as f64) / norm;
            (0..sent.len() + 2 * margin).map(at).collect()
        };
        let reach = 2 * waveform.span() as i32 + 2 + channel_reach as i32;
        let others = || (-reach..=reach).filter(|&slot| slot != 0).map(f64::from);
        const STEP: f64 = 0.01;

        let design = |late: f64| {
            let own = pulse(late);
            let neighbours: Vec<_> = others().map(|slot| pulse(late + slot)).collect();
            let mut value = reject(&own, &neighbours, &channel);
            let gain = dot(&value, &own);
            value.iter_mut().for_each(|coefficient| *coefficient /= gain);
            let (before, after) = (pulse(late - STEP), pulse(late + STEP));
            let slope: Vec<_> = after.iter().zip(before).map(|(a, b)| (a - b) / (2.0 * STEP)).collect();
            let mut slope = convolve(&slope, &channel);
            let bias = dot(&slope, &own);
            add_scaled(&mut slope, &value, -bias);
            (value, slope)
        };

        let (value, slope) = design(0.0);
        let response = |slot: f64| {
            let early = pulse(slot + STEP);
            dot(&value, &early) * dot(&slope, &early) / STEP
        };
        let good_enough = |phases: &usize| dot(&value, &pulse(0.5 / *phases as f64)) > 0.72;
        let scaled = |coefficients: Vec<f64>| {
            coefficients.iter().map(|coefficient| (coefficient / (sps as f64).sqrt()) as f32).collect()
        };
        let entry = |phase: i64| {
            let (value, slope) = design((phase as f64 / PHASES as f64 - 0.5) / sps as f64);
            Coefficients { value: scaled(value), slope: scaled(slope) }
        };
        Self {
            waveform,
            sps,
            delay,
            table: (0..PHASES).map(entry).collect(),
            curvature: response(0.0),
            blind_curvature: others().chain([0.0]).map(response).sum(),
            self_noise: others().map(|slot| dot(&slope, &pulse(slot)).powi(2)).sum(),
            search_phases: (2..6).find(good_enough).unwrap_or(6),
        }
    }

    pub fn waveform(&self) -> Waveform {
        self.waveform
    }

    pub fn sps(&self) -> usize {
        self.sps
    }

    pub fn delay(&self) -> usize {
        self.delay
    }

    /// The number of coefficients.
    pub fn length(&self) -> usize {
        self.table[0].value.len()
    }

    /// Whether the pulse leaves much of its slot empty.
    pub fn is_narrow(&self) -> bool {
        self.search_phases > 2
    }

    /// Whether the filter is short enough to run on 16-bit integer samples without converting them to floats.
    pub fn suits_integers(&self) -> bool {
        self.length() <= LONGEST_IN_INTEGERS
    }

    /// For a slot that starts at `start`, returns the index of the first sample that the filter reads, and
    /// the fractional delay to use.
    #[inline(always)]
    pub fn at(&self, start: Instant) -> (i64, Fraction) {
        let steps = (start.offset * PHASES as f64).round_ties_even() as i64 + PHASES / 2;
        let first = start.origin + steps.div_euclid(PHASES) - self.delay as i64;
        (first, Fraction(steps.rem_euclid(PHASES) as usize))
    }
}

/// Matched filter coefficients that are multiplied by a phase ramp, so that filtering also removes the CFO.
#[derive(Default)]
pub struct Tuned {
    ramp: Vec<Complex32>,
    pub value: Weights,
    pub slope: Weights,
}

impl Tuned {
    /// Sets the CFO, in cycles per slot, that later calls of `load` build into the coefficients.
    pub fn tune(&mut self, matched: &MatchedFilter, frequency: f64) {
        self.ramp.resize(matched.length(), Complex32::ZERO);
        padsm_common::math::ramp(-frequency / matched.sps as f64, &mut self.ramp);
    }

    /// Loads the coefficients for one fractional delay, multiplied by the CFO phase ramp and by `scale`.
    pub fn load(&mut self, matched: &MatchedFilter, fraction: Fraction, scale: f32) {
        let coefficients = &matched.table[fraction.0];
        self.value.set(&coefficients.value, &self.ramp, scale);
        self.slope.set(&coefficients.slope, &self.ramp, scale);
    }
}

/// A Hann-windowed low-pass filter that reaches `slots` to each side. At 0 slots it passes everything.
fn channel_filter(sps: usize, slots: usize) -> Vec<f64> {
    if slots == 0 {
        return vec![1.0];
    }
    let (half, width) = (slots * sps, 2.0 * CHANNEL_CUTOFF / sps as f64);
    let ideal = |t: f64| if t == 0.0 { width } else { (PI * width * t).sin() / (PI * t) };
    (0..=2 * half).map(|n| ideal(n as f64 - half as f64) * hann(n, 2 * half + 1)).collect()
}

/// `signal` through a symmetric `filter`, without delay and at its own length.
fn convolve(signal: &[f64], filter: &[f64]) -> Vec<f64> {
    let (half, mut output) = (filter.len() / 2, vec![0.0; signal.len()]);
    for (n, &value) in signal.iter().enumerate().filter(|(_, value)| **value != 0.0) {
        add_scaled(&mut output[n.saturating_sub(half)..], &filter[half.saturating_sub(n)..], value);
    }
    output
}

/// Solves `(C⁻¹ + Σ n·nᵀ / DESIGN_NOISE)·w = own` by Gauss-Seidel, where `C` is the channel filter. The
/// neighbouring slots' pulses `n` are close to orthogonal, so a few passes are enough.
fn reject(own: &[f64], neighbours: &[Vec<f64>], channel: &[f64]) -> Vec<f64> {
    let mut coefficients = convolve(own, channel);
    let mut directions =
        Vec::from_iter(neighbours.iter().map(|neighbour| (convolve(neighbour, channel), 0.0)));
    for _ in 0..12 {
        for (neighbour, (direction, removed)) in neighbours.iter().zip(&mut directions) {
            let step = (dot(neighbour, &coefficients) - DESIGN_NOISE * *removed)
                / (dot(neighbour, direction) + DESIGN_NOISE);
            add_scaled(&mut coefficients, direction, -step);
            *removed += step;
        }
    }
    coefficients
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn add_scaled(sum: &mut [f64], other: &[f64], factor: f64) {
    sum.iter_mut().zip(other).for_each(|(sum, other)| *sum += factor * other);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::Pulse;
    use padsm_common::math::to_db;

    #[test]
    fn at_any_delay_the_filter_loses_little_and_keeps_the_neighbours_out() {
        let rrc = Pulse::Rrc { rolloff: 0.35 };
        for (pulse, sps, guard, most_loss, most_leak) in [
            (Pulse::HalfSine, 4, 0.0, 0.05, -60.0),
            (Pulse::HalfSine, 3, 0.0, 0.05, -55.0),
            (Pulse::HalfSine, 4, 0.25, 0.05, -60.0),
            (Pulse::HalfSine, 64, 0.5, 0.05, -60.0),
            (Pulse::Hann, 3, 0.0, 0.4, -45.0),
            (Pulse::Hann, 4, 0.0, 0.05, -60.0),
            (rrc, 4, 0.0, 0.05, -45.0),
        ] {
            let waveform = Waveform::new(pulse, sps, guard).unwrap();
            let (matched, sent) = (MatchedFilter::new(waveform), waveform.samples());
            let (mut loss, mut leak) = (0f64, f64::MIN);
            for offset in [0.0, 0.13, 0.25, 0.49, 0.5, 0.8] {
                let (first, fraction) = matched.at(Instant { origin: 0, offset });
                let coefficients: Vec<f64> =
                    matched.table[fraction.0].value.iter().map(|&coefficient| coefficient.into()).collect();
                let output = |slot: i64| {
                    let start = first + (waveform.span() as i64 + slot) * sps as i64;
                    let sample = |i: usize| sinc::interpolate(&sent, (start + i as i64) as f64 - offset);
                    coefficients
                        .iter()
                        .enumerate()
                        .map(|(i, coefficient)| coefficient * sample(i))
                        .sum::<f64>()
                        .powi(2)
                };
                assert!(to_db(output(0) / waveform.mean_power()).abs() < 0.1);
                loss = loss.max(to_db(dot(&coefficients, &coefficients) * dot(&sent, &sent) / output(0)));
                leak = leak
                    .max(to_db((1..12).map(|slot| output(slot) + output(-slot)).sum::<f64>() / output(0)));
            }
            assert!(loss < most_loss && leak < most_leak, "{waveform}: loss {loss} dB, leak {leak} dB");
        }
    }
}
