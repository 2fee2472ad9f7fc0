//! A transmission coefficient over frequency, and the path that it comes to at one carrier.

use std::f64::consts::TAU;

use num_complex::Complex64;

use super::Ray;
use crate::text::si;

/// The steps on each side of the carrier that the delay is fitted to.
const FITTED_STEPS: usize = 16;
/// The hertz on each side of the carrier over which the group delay is averaged, if the steps are finer.
const APERTURE: f64 = 5e6;
/// The part of a cycle by which the phase may seem to advance in one step, as noise or a port extension
/// makes it. Any more is taken for the rest of the cycle's delay.
const ADVANCE: f64 = 0.1;
/// The fraction by which a frequency may miss a stored one, as a change of unit makes it.
const ROUNDING: f64 = 1e-9;

/// Frequencies in hertz, in ascending order, each with its value.
#[derive(Debug)]
pub struct Transmission(Vec<(f64, Complex64)>);

/// From one stored frequency to the next: the hertz, and the later value times the conjugate of the earlier.
type Step = (f64, Complex64);

impl Transmission {
    /// A segmented sweep may repeat a frequency, or go back. The first value at each counts.
    pub fn new(mut points: Vec<(f64, Complex64)>) -> Result<Self, String> {
        if let Some((frequency, _)) = points
            .iter()
            .find(|(frequency, value)| !(*frequency <= 1e15 && value.norm() <= Ray::GREATEST_GAIN))
        {
            return Err(format!(
                "the point at {frequency:e} Hz is out of range; check the units in the option line"
            ));
        }
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points.dedup_by(|later, earlier| later.0 - earlier.0 < 1.0);
        Ok(Self(points))
    }

    /// The value and the group delay at a frequency. Also the cycles that the phase turns from one stored
    /// frequency to the next: a whole one more would look the same.
    pub fn at(&self, frequency: f64) -> Result<(Ray, f64), String> {
        let (points, slack) = (&self.0, ROUNDING * frequency);
        let (low, high) = (points[0].0, points[points.len() - 1].0);
        if !(low - slack..=high + slack).contains(&frequency) {
            let [frequency, low, high] = [frequency, low, high].map(|hertz| si(hertz, "Hz"));
            return Err(format!(
                "{frequency} is outside the file, which runs from {low} to {high}; choose --freq in that range"
            ));
        }
        if points.len() == 1 {
            return Ok((Ray { gain: points[0].1, delay: 0.0 }, 0.0));
        }
        let above = points.partition_point(|point| point.0 < frequency).clamp(1, points.len() - 1);
        let near = &points[above.saturating_sub(FITTED_STEPS)..points.len().min(above + FITTED_STEPS)];
        let mut steps = Vec::from_iter(near.windows(2).map(step));
        steps.sort_by(|a, b| a.0.total_cmp(&b.0));
        let bulk = bulk_delay(&steps);

        // Without that delay the value changes slowly, so a straight line will do.
        let [(f0, before), (f1, after)] = [points[above - 1], points[above]];
        let undelayed = |value: Complex64, at: f64| value * Complex64::cis(TAU * (at - frequency) * bulk);
        let share = ((frequency - f0) / (f1 - f0)).clamp(0.0, 1.0);
        let gain = undelayed(before, f0) * (1.0 - share) + undelayed(after, f1) * share;
        let is_close = |pair: &&[(f64, Complex64)]| {
            pair[0].0 <= frequency + APERTURE && pair[1].0 >= frequency - APERTURE
        };
        let close = Vec::from_iter(points.windows(2).filter(is_close).map(step));
        Ok((Ray { gain, delay: refine(bulk, &close) }, bulk * steps[0].0))
    }
}

fn step(pair: &[(f64, Complex64)]) -> Step {
    (pair[1].0 - pair[0].0, pair[1].1 * pair[0].1.conj())
}

/// The delay over some steps, in the order of their widths. The narrowest tell the whole cycles of the wider.
fn bulk_delay(steps: &[Step]) -> f64 {
    let narrowest = &steps[..steps.partition_point(|step| step.0 <= 1.001 * steps[0].0)];
    let cycles = -narrowest.iter().map(|step| step.1).sum::<Complex64>().arg() / TAU;
    let first = if cycles < -ADVANCE { cycles + 1.0 } else { cycles } / steps[0].0;
    (narrowest.len()..=steps.len()).fold(first, |delay, count| refine(delay, &steps[..count]))
}

/// `delay`, with the slope that the phase has left over some steps. Weak values count for little.
fn refine(delay: f64, steps: &[Step]) -> f64 {
    let (mut turned, mut span) = (0.0, 0.0);
    for &(width, change) in steps {
        turned += change.norm() * (change * Complex64::cis(TAU * width * delay)).arg();
        span += change.norm() * width;
    }
    if span > 0.0 { delay - turned / (TAU * span) } else { delay }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(frequencies: impl Iterator<Item = f64>, delay: f64) -> Transmission {
        Transmission::new(frequencies.map(|f| (f, Complex64::from_polar(0.01, -TAU * f * delay))).collect())
            .unwrap()
    }

    #[test]
    fn a_delay_is_taken_out_even_if_the_phase_turns_most_of_a_cycle_in_a_step() {
        let (carrier, even) = (2.4537e9, || (0..41).map(|n| 2.2e9 + 10e6 * f64::from(n)));
        // The steps of a logarithmic sweep differ. Here the phase turns by more than a cycle in the wider ones.
        let logarithmic = || (0..60).map(|n| 1.5e9 * 1.01f64.powi(n));
        let lines = [-5e-9, 0.0, 12e-9, 49e-9, 51e-9, 85e-9].map(|delay| (line(even(), delay), delay));
        for (line, delay) in lines.into_iter().chain([(line(logarithmic(), 41e-9), 41e-9)]) {
            let (ray, _) = line.at(carrier).unwrap();
            assert!(
                (ray.gain - Complex64::from_polar(0.01, -TAU * carrier * delay)).norm() < 1e-9,
                "{delay}"
            );
            assert!((ray.delay - delay).abs() < 1e-14, "{delay}: {}", ray.delay);
        }
    }

    #[test]
    fn only_the_stored_range_is_taken() {
        let line = line([1.1e9, 1.0e9, 1.1e9].into_iter(), 1e-9);
        assert!(line.at(1.1 * 1e9).is_ok() && line.at(1e9).is_ok());
        assert!(line.at(1.2e9).unwrap_err().contains("runs from 1 GHz to 1.1 GHz"));
    }
}
