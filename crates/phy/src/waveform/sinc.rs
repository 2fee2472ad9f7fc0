//! Band-limited interpolation between samples.

use std::f64::consts::PI;
use std::sync::LazyLock;

/// The interpolator's half length, in samples.
pub const REACH: usize = 8;
const PHASES: usize = 1024;

/// The windowed sinc, at `t` samples from its centre.
pub fn kernel(t: f64) -> f64 {
    const WINDOW: f64 = 6.0;
    let u = t / REACH as f64;
    match t.abs() {
        distance if distance < 1e-12 => 1.0,
        distance if distance >= REACH as f64 || distance.fract() == 0.0 => 0.0,
        // A sinc times the "exponential of a semicircle" window, a close relative of the Kaiser window.
        _ => (PI * t).sin() / (PI * t) * (WINDOW * ((1.0 - u * u).sqrt() - 1.0)).exp(),
    }
}

/// Interpolates `samples` at time `t`. The signal is zero beyond both ends.
pub fn interpolate(samples: &[f64], t: f64) -> f64 {
    let first = (t.floor() + 1.0 - REACH as f64).max(0.0) as usize;
    samples.iter().enumerate().skip(first).take(2 * REACH).map(|(n, x)| x * kernel(t - n as f64)).sum()
}

/// The interpolation weights for time `t`, and the index of the sample that the first weight multiplies.
pub fn weights(t: f64) -> (i64, &'static [f32; 2 * REACH]) {
    static TABLE: LazyLock<Vec<[f32; 2 * REACH]>> = LazyLock::new(|| {
        let offset = |phase: usize, i: usize| phase as f64 / PHASES as f64 + REACH as f64 - 1.0 - i as f64;
        (0..PHASES).map(|phase| std::array::from_fn(|i| kernel(offset(phase, i)) as f32)).collect()
    });
    let steps = (t * PHASES as f64).round() as i64;
    (steps.div_euclid(PHASES as i64) + 1 - REACH as i64, &TABLE[steps.rem_euclid(PHASES as i64) as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tones_up_to_three_quarters_of_nyquist_are_interpolated_to_50_db() {
        for frequency in [0.0, 0.1, 0.25, 0.375] {
            let tone = |t: f64| (2.0 * PI * frequency * t + 1.0).cos();
            let samples: Vec<_> = (0..40).map(|n| tone(f64::from(n))).collect();
            for t in [19.0, 19.25, 19.5, 19.9999] {
                let (first, weights) = weights(t);
                let tabled: f64 =
                    weights.iter().zip(&samples[first as usize..]).map(|(&w, x)| f64::from(w) * x).sum();
                assert!((tabled - tone(t)).abs() < 3e-3, "{frequency} at {t}");
                assert!((interpolate(&samples, t) - tone(t)).abs() < 3e-3);
            }
        }
    }
}
