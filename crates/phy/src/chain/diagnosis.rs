//! Input statistics (level, whiteness, clipping) that explain why no frame was found in a stream.

use num_complex::{Complex32, Complex64};

use crate::modem::MAX_NR;
use crate::samples::Samples;
use crate::simd::Backend;
use padsm_common::math::to_db;

/// White noise below this level in dBFS is taken to be the receiver's own noise floor.
const QUIET_DBFS: f64 = -45.0;
/// Length in samples of a stretch, the unit that is either analysed or skipped. Analysing every sample would
/// cost more than the preamble search.
const STRETCH: u64 = 1024;
/// Number of stretches at the start of the stream that are all analysed.
const AT_FIRST: u64 = 512;
/// After the start of the stream, one stretch in this many is analysed.
const SHARE: u64 = 64;

#[derive(Clone, Copy, Default)]
struct Antenna {
    /// The first sample. It is subtracted before summing, so that a large DC offset costs no precision.
    origin: Option<Complex64>,
    previous: Complex64,
    sum: Complex64,
    power: f64,
    /// The lag-1 autocorrelation: the sum of each sample times the conjugate of the previous one.
    correlation: Complex64,
}

pub struct Diagnosis {
    nr: usize,
    antennas: [Antenna; MAX_NR],
    /// `position` counts all input samples; `values` counts the analysed ones, once per antenna.
    position: u64,
    values: u64,
    scratch: Vec<Complex32>,
    backend: Backend,
    /// The largest magnitude of I or Q so far, and the number of I and Q values at almost that magnitude.
    rail: f32,
    on_rail: u64,
}

impl Diagnosis {
    pub fn new(nr: usize) -> Self {
        let (antennas, scratch, backend) = Default::default();
        Self { nr, antennas, position: 0, values: 0, scratch, backend, rail: 0.0, on_rail: 0 }
    }

    /// Adds samples to the statistics. The antennas are interleaved, and each sample must have a value for
    /// every antenna.
    pub fn add(&mut self, mut values: Samples) {
        let mut scratch = std::mem::take(&mut self.scratch);
        while !values.is_empty() {
            let stretch = self.position / STRETCH;
            let [piece, rest] = values.split((STRETCH - self.position % STRETCH) as usize * self.nr);
            if stretch < AT_FIRST || stretch.is_multiple_of(SHARE) {
                self.look_at(piece.floats(self.backend, &mut scratch));
            }
            (self.position, values) = (self.position + (piece.len() / self.nr) as u64, rest);
        }
        self.scratch = scratch;
    }

    fn look_at(&mut self, values: &[Complex32]) {
        for sample in values.chunks_exact(self.nr) {
            for (antenna, &value) in self.antennas.iter_mut().zip(sample) {
                let value = if value.is_finite() { value } else { Complex32::ZERO };
                for part in [value.re.abs(), value.im.abs()] {
                    if part > self.rail * 1.01 {
                        (self.rail, self.on_rail) = (part, 0);
                    }
                    self.on_rail += u64::from(part >= self.rail * 0.99);
                }
                let value = Complex64::new(value.re.into(), value.im.into());
                let value = value - *antenna.origin.get_or_insert(value);
                antenna.sum += value;
                antenna.power += value.norm_sqr();
                antenna.correlation += value * antenna.previous.conj();
                antenna.previous = value;
            }
        }
        self.values += values.len() as u64;
    }

    /// Whether the ADC clipped. Its samples may fill only part of an integer word, so any power of two can be
    /// the rail. Any other peak needs a much higher count, because a clean transmit recording also repeats
    /// its peak often.
    pub fn clipping(&self) -> bool {
        let share = self.on_rail as f64 / (2 * self.values).max(1) as f64;
        let octaves = self.rail.log2();
        self.rail > 0.0 && share > if (octaves - octaves.round()).abs() < 0.02 { 0.02 } else { 0.3 }
    }

    /// Returns the diagnosis as a machine-readable key, and as a sentence that gives the symptom and the fix.
    pub fn verdict(&self) -> (&'static str, String) {
        let samples = (self.values / self.nr as u64).max(1) as f64;
        let (mut power, mut correlation) = (0.0, Complex64::ZERO);
        for antenna in &self.antennas {
            let dc = (antenna.sum / samples).norm_sqr();
            power += antenna.power / samples - dc;
            correlation += antenna.correlation / samples - dc;
        }
        let level = to_db(power / self.nr as f64);
        let white = correlation.norm() < power * (0.05 + 3.0 / samples.sqrt());
        if power <= 0.0 {
            ("no_signal", "no signal: the input is empty or constant; check the radio and the file".into())
        } else if white && level < QUIET_DBFS {
            let advice = "check that the transmitter is on, and the frequency and the gain";
            ("no_signal", format!("no signal, only noise at {level:.0} dBFS; {advice}"))
        } else if self.clipping() {
            ("clipping", "clipping: the samples sit on the converter's limits; lower the gain".into())
        } else {
            let look = if white { ", and it looks like noise alone" } else { "" };
            let advice = "check --sps, the sample format, the channel count and the frequency";
            ("no_preamble", format!("energy at {level:.0} dBFS without a preamble{look}; {advice}"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_common::math::{complex_gaussian, phasor, random};

    fn verdict(mut value: impl FnMut(usize) -> Complex32) -> &'static str {
        let mut diagnosis = Diagnosis::new(2);
        diagnosis.add(Samples::Floats(&Vec::from_iter((0..20_000).map(|i| value(i / 2)))));
        diagnosis.verdict().0
    }

    #[test]
    fn each_kind_of_input_is_named() {
        let mut random = random(1, &[]);
        assert_eq!(Diagnosis::new(1).verdict().0, "no_signal");
        assert_eq!(verdict(|_| Complex32::new(0.5, f32::NAN)), "no_signal");
        assert_eq!(verdict(|_| complex_gaussian(&mut random) * 1e-3 + 0.3), "no_signal");
        assert_eq!(verdict(|_| complex_gaussian(&mut random) * 0.2), "no_preamble");
        assert_eq!(verdict(|n| phasor(0.01 * n as f64) * 1e-4), "no_preamble");
        // The rails of a full-range converter, and of a 12-bit converter in a 16-bit word.
        for rail in [1.0, 2047.0 / 32768.0] {
            let clip = |x: Complex32| Complex32::new(x.re.clamp(-rail, rail), x.im.clamp(-rail, rail));
            assert_eq!(verdict(|_| clip(complex_gaussian(&mut random) * rail)), "clipping");
        }
    }

    #[test]
    fn a_signal_that_starts_late_is_seen() {
        let mut diagnosis = Diagnosis::new(2);
        diagnosis.add(Samples::Shorts(&vec![[0; 2]; 4_000_000]));
        assert_eq!(diagnosis.verdict().0, "no_signal");
        diagnosis.add(Samples::Floats(&Vec::from_iter((0..200_000).map(|n| phasor(0.01 * n as f64) * 0.3))));
        assert_eq!(diagnosis.verdict().0, "no_preamble");
    }
}
