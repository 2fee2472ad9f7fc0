//! Fits propagation paths to a frequency response from a network analyser, which may have noise, ripple,
//! glitches and uneven frequency steps.

use std::f64::consts::TAU;

use num_complex::Complex64;
use padsm_common::math::median;

use super::fit::Band;
use crate::paths::Ray;

/// A frequency in hertz from the carrier, and the response there.
pub type Point = (f64, Complex64);

const MOST_PATHS: usize = 64;
/// The most points that are fitted. A denser sweep is thinned.
const MOST_POINTS: usize = 2048;
/// With fewer points than this, noise cannot be told from the shape of the response.
const FEW_POINTS: usize = 16;
/// The earliest delay that is searched, as a share of `1 / step`. A port extension can make a delay negative.
const EARLIEST: f64 = -0.1;
/// The largest frequency step, in Hz, for which a white residual is taken to be noise. With a larger step it
/// may be aliased echoes.
const FINE_STEP: f64 = 1.01e6;
/// Power relative to the main response below which a feature, such as ripple or a glitch, counts as weak: -20
/// dB.
const WEAK: f64 = 0.01;
/// The delay resolution of a [`Band`] in slots: the inverse of its span of two cycles per slot.
const RESOLUTION: f64 = 0.5;

/// The paths fitted to a frequency response, and measures of the fit's quality.
#[derive(Clone, Debug, Default)]
pub struct ResponseFit {
    /// The fitted paths, or none if nothing is above the noise. Their delays are known only modulo
    /// `1 / step`.
    pub rays: Vec<Ray>,
    /// The typical step between the points, in hertz.
    pub step: f64,
    /// The frequencies of the points that were left out as glitches.
    pub glitches: Vec<f64>,
    /// The standard deviation of the strongest path's delay, in seconds.
    pub delay_error: f64,
    /// Three mean powers: of the response, of the fit's residual, and of the part of the residual that
    /// exceeds the noise.
    pub power: f64,
    pub residual: f64,
    pub unexplained: f64,
}

/// Fits paths to a frequency response. `points` must ascend in frequency, and their range must include the
/// carrier.
pub fn fit_response(points: &[Point]) -> ResponseFit {
    let mut points = Vec::from_iter(points.iter().copied().step_by(points.len().div_ceil(MOST_POINTS)));
    if let [(_, gain)] = points[..] {
        return ResponseFit {
            rays: vec![Ray { gain, delay: 0.0 }],
            power: gain.norm_sqr(),
            ..Default::default()
        };
    }
    let (mut model, mut glitches) = (Model::fit(&points, 2), Vec::new());
    // Remove glitches in several passes, because a large glitch hides smaller ones. The first pass fits few
    // paths, because many paths could model a glitch and hide it.
    for most in [8, MOST_PATHS, MOST_PATHS, MOST_PATHS] {
        let found = Some(model.glitches()).filter(|found| 8 * (glitches.len() + found.len()) <= points.len());
        let found = found.unwrap_or_default();
        glitches.extend(found.iter().rev().map(|&index| points.remove(index).0));
        if !found.is_empty() || model.most < most && model.rays.len() == model.most {
            model = Model::fit(&points, most);
        }
    }
    model.drop_ripple();
    model.merge_unresolved();
    model.match_carrier(&points);
    glitches.sort_by(f64::total_cmp);

    let (count, residual) = (points.len() as f64, mean_power(&model.residual()));
    let noise = if model.step <= FINE_STEP { model.noise * (1.0 + 5.0 / count.sqrt()) } else { 0.0 };
    let delay_error =
        Ray::strongest(&model.rays).map(|ray| model.band.delay_error(ray.gain, model.noise / count));
    ResponseFit {
        rays: model.rays.iter().map(|ray| Ray { gain: ray.gain, delay: ray.delay * model.slot }).collect(),
        step: model.step,
        glitches,
        delay_error: delay_error.unwrap_or(0.0) * model.slot,
        power: mean_power(&model.values),
        residual,
        unexplained: (residual - noise).max(0.0),
    }
}

fn mean_power(values: &[Complex64]) -> f64 {
    values.iter().map(Complex64::norm_sqr).sum::<f64>() / values.len() as f64
}

/// A measured response with the paths fitted to it. Delays are in the time unit ("slots") of its [`Band`].
struct Model {
    band: Band,
    values: Vec<Complex64>,
    rays: Vec<Ray>,
    /// The most paths that the fit was allowed.
    most: usize,
    /// The band's time unit in seconds, and the typical frequency step in Hz.
    slot: f64,
    step: f64,
    /// The noise power in one point.
    noise: f64,
}

impl Model {
    fn fit(points: &[Point], most: usize) -> Self {
        let (count, span) = (points.len(), points[points.len() - 1].0 - points[0].0);
        let step = median(points.windows(2).map(|pair| pair[1].0 - pair[0].0)).unwrap_or(span);
        let (slot, step) = (2.0 / span, step.max(span / (2 * MOST_POINTS) as f64));
        let frequencies = points.iter().map(|point| point.0 * slot).collect();
        let band = Band::uneven(frequencies, vec![1.0 / count as f64; count], 1.0 / (step * slot), EARLIEST);
        let values = points.iter().map(|point| point.1).collect();
        let mut model = Self { band, values, rays: Vec::new(), most, slot, step, noise: 0.0 };

        // A path has three real parameters and a point has two real values. Limit the paths so that they use
        // at most half of the degrees of freedom.
        let (band, most) = (&model.band, (count / 3).clamp(1, most));
        // Take the lower of two upper bounds on the noise: the whole residual's power, and the floor of its
        // power delay profile plus a statistical margin.
        let variance = |residual: &[Complex64]| {
            let floor = band.noise_variance(residual) * (1.0 + 8.0 / (count as f64).sqrt());
            floor.min(mean_power(residual) * count as f64)
        };
        model.rays = band.paths(model.spectrum(&model.values), most, variance);
        if model.rays.is_empty() && count < FEW_POINTS {
            model.rays = band.paths(model.spectrum(&model.values), 1, |_| 0.0);
        }
        // With few points, a real second path can fail the significance test. Try a two-path fit, and keep it
        // if it removes most of the residual.
        if model.rays.len() == 1 && (9..FEW_POINTS).contains(&count) {
            let (two, error) =
                (band.paths(model.spectrum(&model.values), 2, |_| 0.0), mean_power(&model.residual()));
            if error > 3.0 * WEAK * mean_power(&model.values)
                && mean_power(&model.residual_of(&two)) < error / 4.0
            {
                model.rays = two;
            }
        }
        model.noise = band.noise_variance(&model.spectrum(&model.residual())) * count as f64;
        model
    }

    fn spectrum(&self, values: &[Complex64]) -> Vec<Complex64> {
        values.iter().map(|value| value / values.len() as f64).collect()
    }

    /// Returns the measured response minus the response of the fitted paths.
    fn residual(&self) -> Vec<Complex64> {
        self.residual_of(&self.rays)
    }

    fn residual_of(&self, rays: &[Ray]) -> Vec<Complex64> {
        let mut residual = self.values.clone();
        rays.iter()
            .for_each(|ray| self.band.add(&mut residual, -ray.gain * self.values.len() as f64, ray.delay));
        residual
    }

    /// Returns the indices, ascending, of glitches: short runs of points that are far from the fit, and begin
    /// and end abruptly.
    fn glitches(&self) -> Vec<usize> {
        let errors = Vec::from_iter(self.residual().iter().map(Complex64::norm_sqr));
        let typical = |powers: &mut dyn Iterator<Item = f64>| median(powers).unwrap_or(0.0);
        // The power of Gaussian noise exceeds 25 times its median in only one point in 30 million.
        let least = (25.0 * typical(&mut errors.iter().copied()))
            .max(WEAK * typical(&mut self.values.iter().map(Complex64::norm_sqr)));
        let (indices, longest) = (Vec::from_iter(0..errors.len()), (errors.len() / 25).max(3));
        // A glitch must have abrupt edges, because a real notch or resonance has sloping sides.
        let is_abrupt = |inside: usize, outside: usize| {
            errors.get(outside).is_none_or(|error| *error < 0.1 * errors[inside])
        };
        let is_glitch = |run: &&[usize]| {
            let (first, last) = (run[0], run[run.len() - 1]);
            errors[first] > least
                && run.len() <= longest
                && is_abrupt(first, first.wrapping_sub(1))
                && is_abrupt(last, last + 1)
        };
        indices
            .chunk_by(|&a, &b| (errors[a] > least) == (errors[b] > least))
            .filter(is_glitch)
            .flatten()
            .copied()
            .collect()
    }

    /// Drops pairs of weak, equal paths that lie symmetrically before and after the strongest path. Amplitude
    /// or phase ripple in the instrument makes such pairs, whereas a real echo never precedes the direct
    /// path.
    fn drop_ripple(&mut self) {
        let Some(main) = Ray::strongest(&self.rays) else { return };
        let is_weak = |ray: &Ray| ray.gain.norm_sqr() < 2.0 * WEAK * main.gain.norm_sqr();
        let strong = Vec::from_iter(self.rays.iter().copied().filter(|ray| !is_weak(ray)));
        let rest = self.spectrum(&self.residual_of(&strong));
        let has_twin = |ray: &Ray| {
            let mirrored = self.band.delayed(ray.delay - 2.0 * main.delay);
            let twin: Complex64 = rest.iter().zip(mirrored).map(|(value, turn)| value * turn).sum();
            (twin.norm() / ray.gain.norm()).ln().abs() < 0.3
        };
        self.rays.retain(|ray| !(is_weak(ray) && has_twin(ray)));
    }

    /// Replaces paths that the band cannot resolve by one path, if one path is nearly as good. A gentle slope
    /// in the response is no evidence of an echo.
    fn merge_unresolved(&mut self) {
        let single = self.band.peak(&self.spectrum(&self.values));
        let loss = mean_power(&self.residual_of(&[single])) - mean_power(&self.residual());
        let are_close = self.rays.iter().all(|ray| (ray.delay - single.delay).abs() < 1.5 * RESOLUTION);
        if self.rays.len() > 1 && are_close && loss < WEAK * single.gain.norm_sqr() {
            self.rays = vec![single];
        }
    }

    /// Corrects the strongest path so that the paths sum to the measured value at the carrier, unless that
    /// value differs from them only by its noise.
    fn match_carrier(&mut self, points: &[Point]) {
        let Some(main) = Ray::strongest(&self.rays) else { return };
        let residual = self.residual();
        let at_carrier =
            |index: usize| residual[index] * Complex64::cis(TAU * points[index].0 * main.delay * self.slot);
        let above = points.partition_point(|point| point.0 < 0.0).clamp(1, points.len() - 1);
        let share = (points[above - 1].0 / (points[above - 1].0 - points[above].0)).clamp(0.0, 1.0);
        let error = at_carrier(above - 1) * (1.0 - share) + at_carrier(above) * share;
        let is_clean = self.noise < 1e-4 * main.gain.norm_sqr();
        if points.len() < FEW_POINTS || is_clean || error.norm_sqr() > 15.0 * self.noise {
            self.rays.iter_mut().filter(|ray| **ray == main).take(1).for_each(|ray| ray.gain += error);
        }
    }
}

#[cfg(test)]
mod tests {
    use padsm_common::math::{complex_gaussian, random, widen};

    use super::*;

    const ECHO: [(f64, f64); 2] = [(1.0, 20e-9), (0.5, 120e-9)];

    fn even(points: usize, span: f64) -> Vec<f64> {
        (0..points).map(|index| span * (index as f64 / (points - 1) as f64 - 0.5)).collect()
    }

    /// Simulates a measured response of `paths`, each a gain and a delay, with added noise of amplitude
    /// `noise`.
    fn measure(frequencies: &[f64], paths: &[(f64, f64)], noise: f64, seed: u64) -> Vec<Point> {
        let mut random = random(seed, &[]);
        let clean = |f: f64| {
            paths
                .iter()
                .map(|(gain, delay)| Complex64::from_polar(*gain, -TAU * f * delay))
                .sum::<Complex64>()
        };
        frequencies.iter().map(|&f| (f, clean(f) + widen(complex_gaussian(&mut random)) * noise)).collect()
    }

    #[track_caller]
    fn assert_paths(points: &[Point], paths: &[(f64, f64)], tolerance: f64) -> ResponseFit {
        let mut fit = fit_response(points);
        fit.rays.sort_by(|a, b| a.delay.total_cmp(&b.delay));
        let is_right = |(ray, (gain, delay)): (&Ray, &(f64, f64))| {
            (ray.gain - gain).norm() < tolerance && (ray.delay - delay).abs() < 2e-8 * tolerance
        };
        assert!(fit.rays.len() == paths.len() && fit.rays.iter().zip(paths).all(is_right), "{fit:?}");
        assert!(fit.unexplained < 0.02 * fit.power, "{fit:?}");
        fit
    }

    #[test]
    fn an_echo_is_found_with_even_logarithmic_or_segmented_steps() {
        let logarithmic = Vec::from_iter((0..150).map(|index| 2e8 * (1.0035f64.powi(index) - 1.3)));
        let segmented =
            Vec::from_iter(even(401, 1e8).into_iter().filter(|f| f.abs() < 5e6 || f % 2e6 == 0.0));
        for frequencies in [even(401, 1e8), even(21, 1e8), even(20_001, 1e8), logarithmic, segmented] {
            assert_paths(&measure(&frequencies, &ECHO, 0.0, 0), &ECHO, 1e-4);
        }
    }

    #[test]
    fn noise_makes_no_path_and_averages_out() {
        for seed in 0..30 {
            assert_paths(&measure(&even(401, 1e8), &ECHO[..1], 0.3, seed), &ECHO[..1], 0.06);
            assert_paths(&measure(&even(101, 1e8), &ECHO, 0.1, seed), &ECHO, 0.05);
            let fit = fit_response(&measure(&even(201, 1e8), &[], 1.0, seed));
            assert!(fit.rays.is_empty() && fit.unexplained == 0.0, "{fit:?}");
        }
    }

    #[test]
    fn a_glitch_is_left_out_even_at_the_carrier() {
        for (index, length, factor) in
            [(200, 1, 0.0), (200, 1, 1000.0), (199, 5, 0.0), (50, 10, 5.0), (0, 1, 10.0), (37, 1, 1.5)]
        {
            let mut points = measure(&even(401, 1e8), &ECHO, 0.003, 1);
            points[index..][..length].iter_mut().for_each(|point| point.1 *= factor);
            assert_eq!(assert_paths(&points, &ECHO, 0.01).glitches.len(), length);
        }
    }

    #[test]
    fn ripple_and_a_slope_make_no_echo() {
        for shape in [|f: f64| 0.1 * (f / 1.5e6).sin(), |f: f64| 0.0355 * (f / 1.1e5).sin(), |f: f64| f / 7e8]
        {
            let mut points = measure(&even(401, 1e8), &ECHO[..1], 0.0, 0);
            points.iter_mut().for_each(|point| point.1 *= 1.0 + shape(point.0));
            assert_paths(&points, &ECHO[..1], 0.01);
        }
    }

    #[test]
    fn many_echoes_are_reproduced_unless_the_steps_alias_them() {
        let paths = Vec::from_iter((0..40).map(|n| (f64::from(n * 7 % 5 - 2), f64::from(n * n) * 0.3e-9)));
        let [fine, coarse] =
            [401, 21].map(|points| fit_response(&measure(&even(points, 1e8), &paths, 0.0, 0)));
        assert!(fine.residual < 0.003 * fine.power, "{fine:?}");
        assert!(coarse.unexplained > 0.1 * coarse.power, "{coarse:?}");
    }
}
