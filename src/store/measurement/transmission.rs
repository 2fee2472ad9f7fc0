//! A transmission coefficient (such as S21) against frequency, and the fit of propagation paths to it around
//! a carrier.

use std::f64::consts::TAU;

use num_complex::Complex64;
use padsm_common::math::wrap;
use padsm_phy::sounding::{ResponseFit, fit_response};

use super::Ray;
use crate::text::si;

/// The default for `--max-delay` in seconds, used when a file's frequency steps leave the delay ambiguous. It
/// is the longest delay that 10 MHz steps always resolve.
const USUAL_MAX_DELAY: f64 = 89e-9;
/// A carrier within this many Hz of a measured frequency counts as equal to it. The phase error is then at
/// most 2° at `USUAL_MAX_DELAY`.
const AT_STORED: f64 = 60e3;

/// A transmission coefficient as (frequency in Hz, value) pairs, in ascending order of frequency.
#[derive(Debug)]
pub struct Transmission(Vec<(f64, Complex64)>);

/// The carrier and bandwidth over which paths are fitted.
#[derive(Clone, Copy)]
pub struct FitBand {
    pub carrier: f64,
    pub bandwidth: f64,
    /// The longest delay that the set-up can have, in seconds, if the user gave `--max-delay`.
    pub max_delay: Option<f64>,
}

/// The paths of one link.
pub struct FittedLink {
    pub fit: ResponseFit,
    /// The frequency span, in Hz, of the measured points that lie within the fitted band.
    pub span: f64,
    /// Whether the frequency steps are too wide to resolve the delay. This is accepted only if the carrier is
    /// a measured frequency.
    pub is_delay_assumed: bool,
}

impl Transmission {
    /// Validates the points and sorts them by frequency. Adjacent segments of a sweep may share a frequency,
    /// in which case the first value is kept.
    pub fn new(mut points: Vec<(f64, Complex64)>) -> Result<Self, String> {
        let is_in_range =
            |&&(hertz, value): &&(f64, Complex64)| hertz <= 1e15 && value.norm() <= Ray::GREATEST_GAIN;
        if let Some((frequency, _)) = points.iter().find(|point| !is_in_range(point)) {
            return Err(format!(
                "the point at {frequency:e} Hz is out of range; check the units in the option line"
            ));
        }
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut conflicts = 0;
        points.dedup_by(|later, earlier| {
            let is_repeat = later.0 - earlier.0 < 1.0;
            conflicts += usize::from(is_repeat && (later.1 - earlier.1).norm() > 0.1 * earlier.1.norm());
            is_repeat
        });
        match 2 * conflicts > points.len() {
            true => Err(
                "its frequencies repeat with different S-parameters, so it holds several sweeps; save each \
                 in its own file"
                    .into(),
            ),
            false => Ok(Self(points)),
        }
    }

    /// Fits paths to the points within `band`. The error is a fragment, to which the caller adds the file's
    /// name.
    pub fn fit(&self, band: FitBand) -> Result<FittedLink, String> {
        let (points, carrier) = (&self.0, band.carrier);
        // Allow a little slack at the band's edges, because unit conversion can shift a stored frequency by a
        // rounding error.
        let (low, high, slack) = (points[0].0, points[points.len() - 1].0, 1e-9 * carrier);
        if !(low - slack..=high + slack).contains(&carrier) {
            let [carrier, low, high] = [carrier, low, high].map(|hertz| si(hertz, "Hz"));
            return Err(format!(
                "{carrier} is outside the file, which runs from {low} to {high}; choose --freq in that \
                 range"
            ));
        }
        let count_below = |hertz: f64| points.partition_point(|point| point.0 < hertz);
        let reach = band.bandwidth / 2.0 + slack;
        let inside = count_below(carrier - reach)..count_below(carrier + reach);
        // Always include the nearest point on each side of the carrier, because a delay needs a phase slope.
        let neighbours = count_below(carrier - slack).saturating_sub(1)
            ..(count_below(carrier + slack) + 1).min(points.len());
        let fitted = &points[inside.start.min(neighbours.start)..inside.end.max(neighbours.end)];
        let mut fit =
            fit_response(&Vec::from_iter(fitted.iter().map(|&(hertz, value)| (hertz - carrier, value))));

        let is_stored = points[neighbours.clone()].iter().any(|point| (point.0 - carrier).abs() <= AT_STORED);
        if is_stored && inside.len() == 1 {
            // With only one point in the band the fit matches it exactly, so the residual is zero.
            (fit.residual, fit.unexplained) = (0.0, 0.0);
        }
        let gap = if is_stored { 0.0 } else { points[neighbours.end - 1].0 - points[neighbours.start].0 };
        let is_delay_assumed = check_aliases(&fit, fit.step.max(gap), is_stored, fitted, band)?;
        let span = if inside.is_empty() { 0.0 } else { points[inside.end - 1].0 - points[inside.start].0 };
        Ok(FittedLink { fit, span, is_delay_assumed })
    }
}

/// Checks for delay aliasing: a delay longer by `1 / step` fits the measured points equally well. Fails if
/// such an alias is plausible and would change the gain or phase at the carrier. Returns `true` if one is
/// plausible but harmless.
fn check_aliases(
    fit: &ResponseFit,
    step: f64,
    is_stored: bool,
    points: &[(f64, Complex64)],
    band: FitBand,
) -> Result<bool, String> {
    let Some(main) = Ray::strongest(&fit.rays).filter(|_| step > 0.0) else { return Ok(false) };
    let longest = band.max_delay.unwrap_or(USUAL_MAX_DELAY);
    let has_alias = main.delay + 1.0 / step <= longest;
    // A non-dispersive line has zero phase at DC. Extrapolating the phase to DC can therefore show that a
    // longer, aliased delay is the true one.
    let explains_phase = |cycles: u32| {
        let delay = main.delay + f64::from(cycles) / step;
        wrap(main.gain.arg() / TAU + band.carrier * delay).abs() < 0.005
    };
    let is_shortest_likely = main.delay * step < 0.5
        && (points.len() < 3 || explains_phase(0) || !(1..=3).any(explains_phase))
        && band.max_delay.is_none();
    let is_too_long = main.delay * fit.step > 0.5 && main.delay > longest;
    if is_too_long || has_alias && !(is_stored && is_shortest_likely) {
        let [shortest, next] = [main.delay, main.delay + 1.0 / step].map(|delay| si(delay, "s"));
        return Err(format!(
            "with steps of {}, delays of {shortest} and {next} look the same, and give different channels; \
             sweep with more points, or give --max-delay, the longest delay that your set-up can have, to \
             rule out the longer one",
            si(step, "Hz")
        ));
    }
    Ok(has_alias)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(start: f64, step: f64, delay: f64) -> Transmission {
        let frequencies = (0..201).map(|index| start + step * f64::from(index));
        Transmission::new(frequencies.map(|f| (f, Complex64::from_polar(0.01, -TAU * f * delay))).collect())
            .unwrap()
    }

    fn fit(line: &Transmission, carrier: f64, max_delay: Option<f64>) -> Result<Ray, String> {
        line.fit(FitBand { carrier, bandwidth: 1e8, max_delay }).map(|link| link.fit.rays[0])
    }

    #[test]
    fn a_delay_is_found_even_if_the_phase_turns_most_of_a_cycle_in_a_step() {
        let carrier = 2.4537e9;
        let usual = [-5e-9, 0.0, 12e-9, 49e-9, 51e-9, 85e-9].map(|delay| (10e6, delay, None));
        for (step, delay, max_delay) in
            usual.into_iter().chain([(1e8, 3e-9, Some(8e-9)), (5e6, 150e-9, Some(2e-7))])
        {
            let ray = fit(&line(2.2e9, step, delay), carrier, max_delay).unwrap();
            assert!(
                (ray.gain - Complex64::from_polar(0.01, -TAU * carrier * delay)).norm() < 1e-9,
                "{delay}"
            );
            assert!((ray.delay - delay).abs() < 1e-14, "{delay}: {}", ray.delay);
        }
    }

    #[test]
    fn steps_that_cannot_settle_the_delay_are_refused() {
        let coarse = |delay| line(10e6, 29.95e6, delay);
        let with_hole = Transmission(
            line(2.35e9, 1e6, 1e-8).0.into_iter().filter(|p| (p.0 - 2.45e9).abs() > 2e7).collect(),
        );
        for (line, carrier) in [
            (coarse(40e-9), 2.4503e9),
            (coarse(5e-9), 2.4503e9),
            (coarse(40e-9), 2.43595e9),
            (line(2.2e9, 5e6, 150e-9), 2.45e9),
            (with_hole, 2.45e9),
        ] {
            assert!(fit(&line, carrier, None).unwrap_err().contains("--max-delay"));
        }
        assert!((fit(&coarse(5e-9), 2.43595e9, None).unwrap().delay - 5e-9).abs() < 1e-14);
    }

    #[test]
    fn only_the_stored_range_of_a_single_sweep_is_taken() {
        let line = line(1e9, 5e5, 1e-9);
        assert!(fit(&line, 1.1 * 1e9, None).is_ok() && fit(&line, 1e9, None).is_ok());
        assert!(fit(&line, 1.2e9, None).unwrap_err().contains("runs from 1 GHz to 1.1 GHz"));
        let twice = line.0.iter().flat_map(|&(hertz, value)| [(hertz, value), (hertz, -value)]);
        assert!(Transmission::new(twice.collect()).unwrap_err().contains("several sweeps"));
    }
}
