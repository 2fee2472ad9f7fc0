//! The coherent baselines' channel estimate, from the pilots of one body.
//!
//! Each pilot burst gives a least-squares gain for each *link*, which is a pair of a tap and an antenna. The phase that
//! all links share is tracked apart from those gains, because residual CFO and phase noise turn them together.

use std::f64::consts::{PI, TAU};

use num_complex::Complex32;

use super::pilots::pilot_symbol;
use super::{MAX_NR, MAX_NT, Pilots, ReceivedBody};

/// The standard deviation of the header's CFO estimate at an SNR of 0 dB over all antennas, in radians per slot.
const CFO_DEVIATION: f64 = 2.5e-3;
/// The search range of the residual CFO: in standard deviations of the header's estimate, and at most this
/// many whole cycles between two bursts, to each side.
const CFO_REACH: f64 = 4.0;
const MAX_TURNS: i32 = 32;

/// The gain of each link: tap after tap, with the antennas interleaved.
pub(super) type Gains = [Complex32; MAX_NT * MAX_NR];

/// How the receiver of [a coherent baseline](super::Modem::Sm) knows the channel between two pilot bursts.
///
/// Both estimators first remove the residual CFO that the frame's pilots show, as part of synchronisation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Estimator {
    /// Interpolates between the bursts, and averages over as many of them as the channel's rate of change allows.
    #[default]
    Interpolated,
    /// Keeps the latest burst's estimate until the next burst, as in the paper.
    Held,
}

impl Estimator {
    #[doc(hidden)]
    pub const NAMES: [(&str, Self); 2] = [("interpolated", Self::Interpolated), ("held", Self::Held)];

    /// The name in flags and reports.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

/// A residual CFO in radians per slot that fits the pilots, and its negative log-probability so far.
pub(super) struct CfoAlias {
    pub drift: f64,
    pub cost: f32,
}

/// The channel over one body. Times are in slots from the start of the body, and phases are in radians.
#[derive(Default)]
pub(super) struct ChannelEstimate {
    estimator: Estimator,
    links: usize,
    /// The noise variance of one link's gain in one burst.
    noise: f32,
    /// For each burst: its middle, the common phase there, and each link's gain without that phase.
    times: Vec<f64>,
    phases: Vec<f64>,
    gains: Vec<Complex32>,
    /// The residual CFO, in radians per slot.
    drift: f64,
    /// With a held estimate, for each gap: the mean squared change of a link's gain that the next burst shows.
    changes: Vec<f32>,
    /// The deviations of the common phase from a straight line, as input to the Kalman smoother.
    phase_noise: Vec<Complex32>,
    smoother: Smoother,
}

impl ChannelEstimate {
    /// Measures the gains in each burst of a whole body that has this many data blocks.
    pub fn measure(&mut self, body: &ReceivedBody, pilots: Pilots, data_blocks: usize) {
        (self.links, self.noise) =
            (body.modulation.nt() * body.nr, body.noise_variance / pilots.burst() as f32);
        self.times.clear();
        self.gains.clear();
        for burst in pilots.bursts(data_blocks) {
            self.times.push((((burst.start + burst.end) * body.modulation.nt()) as f64 - 1.0) / 2.0);
            let gain = |link: usize| {
                let wiped =
                    burst.clone().map(|block| body.values[block * self.links + link] * pilot_symbol(block));
                wiped.sum::<Complex32>() / burst.len() as f32
            };
            self.gains.extend((0..self.links).map(gain));
        }
    }

    /// The first two pilot bursts give the residual CFO only modulo whole cycles between them. If the
    /// header's CFO estimate may be wrong by such a cycle, this fills `aliases` with the candidates, and
    /// returns the mean gains of the two bursts at the phase of the first, with that burst's time.
    pub fn cfo_aliases(&self, body: &ReceivedBody, aliases: &mut Vec<CfoAlias>) -> Option<(Gains, f64)> {
        let (first, second) = self.gains[..2 * self.links].split_at(self.links);
        let header_snr = first[..body.nr].iter().map(Complex32::norm_sqr).sum::<f32>() / body.noise_variance;
        let span = self.times[1] - self.times[0];
        let deviation = CFO_DEVIATION * span / f64::from(header_snr.max(0.25)).sqrt();
        if CFO_REACH * deviation < PI {
            return None;
        }
        let step = first.iter().zip(second).map(|(a, b)| a.conj() * b).sum::<Complex32>().arg();
        let turns = (-MAX_TURNS..=MAX_TURNS).map(|turns| f64::from(step) + TAU * f64::from(turns));
        let alias =
            |turn: f64| CfoAlias { drift: turn / span, cost: (turn / deviation).powi(2) as f32 / 2.0 };
        aliases.clear();
        aliases.extend(turns.filter(|turn| turn.abs() <= CFO_REACH * deviation).map(alias));
        let mut gains = Gains::default();
        for (gain, (a, b)) in gains.iter_mut().zip(first.iter().zip(second)) {
            *gain = (a + b * Complex32::cis(-step)) / 2.0;
        }
        Some((gains, self.times[0]))
    }

    /// Turns the bursts' measurements into the estimate. `drift` is a first guess at the residual CFO.
    pub fn fit(&mut self, estimator: Estimator, drift: f64) {
        self.estimator = estimator;
        self.track_common_phase(drift);
        if estimator == Estimator::Interpolated {
            self.smooth_common_phase();
        }
        for (gains, &phase) in self.gains.chunks_mut(self.links).zip(&self.phases) {
            let rotation = Complex32::cis(-phase as f32);
            gains.iter_mut().for_each(|gain| *gain *= rotation);
        }
        self.changes.clear();
        match estimator {
            Estimator::Interpolated => self.smoother.smooth(&self.times, &mut self.gains, self.noise),
            Estimator::Held => self.measure_changes(),
        }
    }

    /// The error power that a held estimate has gained by a slot after burst number `burst`, as far as the next burst
    /// shows. It is 0 for the interpolated estimate, which follows that change.
    pub fn ageing(&self, burst: usize, slot: usize) -> f32 {
        self.changes.get(burst).map_or(0.0, |change| change * self.share(burst, slot).powi(2) as f32)
    }

    /// How far a slot is on the way from burst number `burst` to the next, from 0 to 1.
    fn share(&self, burst: usize, slot: usize) -> f64 {
        (slot as f64 - self.times[burst]) / (self.times[burst + 1] - self.times[burst])
    }

    /// Fills in the `gains` at a slot after burst number `burst`, and returns the common phase that they leave out.
    pub fn at(&self, burst: usize, slot: usize, gains: &mut Gains) -> f32 {
        let (before, after) = self.gains[burst * self.links..].split_at(self.links);
        let (share, turn) = match self.estimator {
            Estimator::Held => (0.0, self.drift * (slot as f64 - self.times[burst])),
            Estimator::Interpolated => {
                let share = self.share(burst, slot);
                (share as f32, share * (self.phases[burst + 1] - self.phases[burst]))
            }
        };
        for (gain, (before, after)) in gains.iter_mut().zip(before.iter().zip(after)) {
            *gain = before + (after - before) * share;
        }
        (self.phases[burst] + turn) as f32
    }

    fn measure_changes(&mut self) {
        for (burst, (times, phases)) in self.times.windows(2).zip(self.phases.windows(2)).enumerate() {
            let (before, after) = self.gains[burst * self.links..].split_at(self.links);
            let rotation =
                Complex32::cis((phases[1] - phases[0] - self.drift * (times[1] - times[0])) as f32);
            let change: f32 =
                before.iter().zip(after).map(|(before, after)| (after * rotation - before).norm_sqr()).sum();
            self.changes.push((change / self.links as f32 - 2.0 * self.noise).max(0.0));
        }
    }

    /// Unwraps the common phase from burst to burst, and fits the residual CFO to it by least squares.
    fn track_common_phase(&mut self, drift: f64) {
        // Each burst is compared with a running mean of the earlier bursts, which slips less often in noise.
        let (mut reference, mut phase, mut latest) = (Gains::default(), 0.0, self.times[0]);
        self.phases.clear();
        for (gains, &time) in self.gains.chunks(self.links).zip(&self.times) {
            phase += drift * (time - std::mem::replace(&mut latest, time));
            let product: Complex32 =
                reference.iter().zip(gains).map(|(known, gain)| known.conj() * gain).sum();
            phase += f64::from((product * Complex32::cis(-phase as f32) + f32::MIN_POSITIVE).arg());
            self.phases.push(phase);
            let rotation = Complex32::cis(-phase as f32);
            reference
                .iter_mut()
                .zip(gains)
                .for_each(|(known, gain)| *known = (*known + gain * rotation) / 2.0);
        }
        let middle = self.times.iter().sum::<f64>() / self.times.len() as f64;
        let offsets = || self.times.iter().map(|time| time - middle);
        self.drift = offsets().zip(&self.phases).map(|(offset, phase)| offset * phase).sum::<f64>()
            / offsets().map(|offset| offset * offset).sum::<f64>();
    }

    fn smooth_common_phase(&mut self) {
        let power = self.gains.iter().map(Complex32::norm_sqr).sum::<f32>() / self.times.len() as f32;
        let deviations = self.phases.iter().zip(&self.times).map(|(phase, time)| phase - self.drift * time);
        self.phase_noise.clear();
        self.phase_noise.extend(deviations.map(|deviation| Complex32::from(deviation as f32)));
        self.smoother.smooth(&self.times, &mut self.phase_noise, self.noise / (2.0 * power));
        for ((phase, time), deviation) in self.phases.iter_mut().zip(&self.times).zip(&self.phase_noise) {
            *phase = self.drift * time + f64::from(deviation.re);
        }
    }
}

/// A Kalman smoother (Rauch-Tung-Striebel) for random walks that are measured in noise at the same times.
///
/// The walks' step size is the likeliest of a grid. With no steps the result is the mean of the measurements, and with
/// large steps it is the measurements themselves.
#[derive(Default)]
struct Smoother {
    /// The smoother's gain from each time to the next.
    gains: Vec<f32>,
    filtered: Vec<Complex32>,
}

impl Smoother {
    /// Smooths `values` in place. They hold a value of each walk for each time, with the noise variance `noise`.
    fn smooth(&mut self, times: &[f64], values: &mut [Complex32], noise: f32) {
        let steps = (-7..=4).map(|exponent| 4f32.powi(exponent)).chain([0.0]);
        let costs = steps.map(|step| (self.filter(times, values, noise, step), step));
        let (_, step) = costs.min_by(|a, b| a.0.total_cmp(&b.0)).expect("the grid has steps");
        self.filter(times, values, noise, step);
        values.copy_from_slice(&self.filtered);
        let walks = values.len() / times.len();
        for index in (0..values.len() - walks).rev() {
            values[index] += (values[index + walks] - values[index]) * self.gains[index / walks];
        }
    }

    /// Runs the forward filter, and returns the measurements' negative log-likelihood. `step` is the variance that a
    /// walk gains between the first two times, in units of `noise`.
    fn filter(&mut self, times: &[f64], values: &[Complex32], noise: f32, step: f32) -> f32 {
        let (walks, mut variance, mut cost) = (values.len() / times.len(), 1.0, 0.0);
        self.gains.clear();
        values[..walks].clone_into(&mut self.filtered);
        for (pair, values) in times.windows(2).zip(values[walks..].chunks(walks)) {
            let predicted = variance + step * ((pair[1] - pair[0]) / (times[1] - times[0])) as f32;
            self.gains.push(variance / predicted);
            variance = predicted / (predicted + 1.0);
            cost += walks as f32 * predicted.ln_1p();
            for value in values {
                let before = self.filtered[self.filtered.len() - walks];
                cost += (value - before).norm_sqr() / (noise * (predicted + 1.0));
                self.filtered.push(before + (value - before) * variance);
            }
        }
        cost
    }
}

#[cfg(test)]
mod tests {
    use padsm_common::math::{complex_gaussian, random};

    use super::*;

    #[test]
    fn the_smoother_averages_a_still_gain_and_follows_a_fast_one() {
        let (times, mut random) = (Vec::from_iter((0..200).map(f64::from)), random(1, &[]));
        for (radians_per_burst, most_error) in [(0.0, 0.03), (0.01, 0.15), (1.0, 1.2)] {
            let truth =
                |index: usize| Complex32::cis(radians_per_burst * (index / 2) as f32 + (index % 2) as f32);
            let mut values = Vec::from_iter((0..400).map(|k| truth(k) + 0.1 * complex_gaussian(&mut random)));
            Smoother::default().smooth(&times, &mut values, 0.01);
            let error =
                values.iter().enumerate().map(|(k, value)| (value - truth(k)).norm_sqr()).sum::<f32>();
            assert!(error / 400.0 < most_error * 0.01, "{radians_per_burst}: {}", error / 400.0);
        }
    }
}
