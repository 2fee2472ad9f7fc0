//! The fixed-point spectra against the DFT's definition, for input that is hard on 16 bits.

use std::f64::consts::TAU;

use num_complex::Complex64;

use super::*;
use crate::samples::FULL_SCALE;
use crate::simd::PLANE;
use crate::waveform::Pulse;
use padsm_common::math::{complex_gaussian, random, to_db, widen};

const CFO: f64 = 0.0713;
/// The delay of the segment after a whole sample, in samples.
const FRACTION: f64 = 0.37;

/// A name, a DC, and each sample's value.
type Case<'a> = (&'a str, Complex32, &'a dyn Fn(usize) -> Complex32);

/// Returns each antenna's rounding error relative to the energy of its samples, in dB.
fn errors_db(backend: Backend, (sps, nr): (usize, usize), samples: Samples, dc: Complex32) -> Vec<f64> {
    let mut spectra = Spectra::new(backend, Waveform::new(Pulse::HalfSine, sps, 0.0).unwrap(), nr);
    let mut window = Window::new(backend, nr, 0, !samples.is_floats());
    window.extend(samples);
    let start = Instant { origin: 0, offset: FRACTION };
    let tuning = Tuning { start, frequency: CFO, scale: 3.0, dc: [dc; MAX_NR], ..Tuning::default() };
    spectra.load(&window, &tuning, 0, 0..BINS as i64).unwrap();
    spectra.widen();
    let (values, size) = (samples.floats(backend, &mut Vec::new()).to_vec(), spectra.size());
    let error_db = |(antenna, aliases): (usize, &[Spectrum])| {
        let own = values[antenna..].iter().step_by(nr).enumerate();
        let mixed = own.map(|(n, &value)| {
            widen(value - dc) * Complex64::from_polar(3.0 / sps as f64, -TAU * CFO * n as f64 / sps as f64)
        });
        let mixed = Vec::from_iter(mixed);
        let error = |bin: usize| {
            let radians =
                TAU * (bin as f64 - if bin < size / 2 { 0.0 } else { size as f64 }) / (BINS * sps) as f64;
            let step = Complex64::cis(-radians);
            let expected = mixed.iter().rfold(Complex64::ZERO, |sum, value| sum * step + value);
            let [re, im] = aliases.as_flattened()[bin / PLANE].map(|plane| plane.0[bin % PLANE]);
            (Complex64::new(re.into(), im.into()) - expected * Complex64::cis(radians * FRACTION)).norm_sqr()
        };
        to_db(
            (0..size).map(error).sum::<f64>()
                / (mixed.len() as f64 * mixed.iter().map(Complex64::norm_sqr).sum::<f64>()),
        )
    };
    spectra.bins.chunks(spectra.aliases).enumerate().map(error_db).collect()
}

#[test]
fn rounding_errors_stay_far_under_any_input() {
    let mut random = random(1, &[]);
    for (sps, nr) in [(4, 2), (4, 1), (3, 3), (7, 4)] {
        let noise = Vec::from_iter((0..BINS * sps * nr).map(|_| complex_gaussian(&mut random)));
        let (none, dc) = (Complex32::ZERO, Complex32::new(0.31337, -0.2));
        let tone = |n: usize| phasor((CFO + 5.0 / BINS as f64) * (n / nr) as f64 / sps as f64);
        let cases: [Case; 6] = [
            ("noise", none, &|n| noise[n] * 0.1),
            ("a few steps of the converter on a strong DC", dc, &|n| dc + noise[n] * 3e-4),
            ("an antenna 50 dB stronger", none, &|n| noise[n] * if n % nr == 0 { 0.2 } else { 6e-4 }),
            ("a tone in one bin", none, &|n| tone(n) * 0.9),
            ("an impulse", none, &|n| {
                if n / nr == 400 { Complex32::new(0.9, -0.9) } else { noise[n] * 1e-3 }
            }),
            ("clipping", none, &|n| noise[n] * 10.0),
        ];
        for (name, dc, value) in cases {
            let parts = |n| [value(n).re, value(n).im].map(|part| (part * FULL_SCALE).round() as i16);
            let shorts = Vec::from_iter((0..noise.len()).map(parts));
            let floats = Vec::from_iter((0..noise.len()).map(value));
            for backend in Backend::available() {
                for samples in [Samples::Shorts(&shorts), Samples::Floats(&floats)] {
                    let errors = errors_db(backend, (sps, nr), samples, dc);
                    // An impulse is in one of the eight lanes of its antenna, and all eight add their errors.
                    let limit = if name == "an impulse" { -40.0 } else { -45.0 };
                    assert!(errors.iter().all(|&db| db < limit), "{name}, sps={sps}, {backend}: {errors:?}");
                }
            }
        }
    }
}
