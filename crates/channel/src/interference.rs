//! Emulated interference at the receive antennas: a spur, an adjacent-channel signal, and impulse noise.

use num_complex::Complex32;

use super::block::{BLOCK, Block};
use super::{Interference, Setup, Stream};
use padsm_common::math::{Random, complex_gaussian, from_db, phasor, ramp, random};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::Resampler;

/// The phase step of the spur and the adjacent-channel signal from one antenna to the next, in cycles.
const ARRIVAL: f64 = 0.25;

/// A carrier at a fixed amplitude.
struct Oscillator {
    amplitude: f32,
    /// The carrier's phasors over one block, its phase advance per block, and its phase at the start of the
    /// next block, both in cycles.
    ramp: Vec<Complex32>,
    block_cycles: f64,
    cycles: f64,
}

impl Oscillator {
    fn new(amplitude: f32, cycles_per_sample: f64) -> Self {
        let mut phasors = vec![Complex32::ZERO; BLOCK];
        ramp(cycles_per_sample, &mut phasors);
        Self { amplitude, ramp: phasors, block_cycles: cycles_per_sample * BLOCK as f64, cycles: 0.0 }
    }

    /// Adds the next block of the carrier, times `envelope`, to each antenna.
    fn add(&mut self, envelope: impl Fn(usize) -> Complex32, antennas: &mut [Block]) {
        for (antenna, block) in antennas.iter_mut().enumerate() {
            let gain = phasor(self.cycles + ARRIVAL * antenna as f64) * self.amplitude;
            for (n, carrier) in self.ramp.iter().enumerate() {
                let value = gain * carrier * envelope(n);
                (block.re[n], block.im[n]) = (block.re[n] + value.re, block.im[n] + value.im);
            }
        }
        self.cycles = (self.cycles + self.block_cycles).fract();
    }
}

/// An adjacent-channel signal: Gaussian noise one symbol rate wide, on an offset carrier.
struct Neighbour {
    carrier: Oscillator,
    random: Random,
    interpolator: Resampler,
    envelope: Vec<Complex32>,
}

/// Bursts of white noise. Times are in samples.
struct Impulses {
    amplitude: f32,
    period: u64,
    length: u64,
    position: u64,
    random: Random,
}

pub struct Interferers {
    spur: Option<Oscillator>,
    neighbour: Option<Neighbour>,
    impulses: Option<Impulses>,
}

impl Interferers {
    /// Creates the interferers. Their levels are relative to `strongest`, the amplitude of the strongest
    /// tap's signal at a full scale of 1.
    pub fn new(backend: Backend, setup: &Setup, strongest: f64) -> Self {
        let Interference { spur, neighbour, impulses } = setup.impairments.interference;
        let (sps, rate) = (setup.waveform.sps() as f64, setup.sample_rate());
        let amplitude = |db: f64| (strongest * from_db(db / 2.0)) as f32;
        // Compensate for the small part of the noise power that the interpolator's transition band removes.
        let kept = Resampler::noise_gain() as f32;
        Self {
            spur: spur.map(|(db, hertz)| Oscillator::new(amplitude(db), hertz / rate)),
            neighbour: neighbour.map(|(db, hertz)| Neighbour {
                carrier: Oscillator::new(amplitude(db) / kept.sqrt(), hertz / rate),
                random: random(setup.seed, &[Stream::Neighbour as u64]),
                interpolator: Resampler::new(backend, 1, sps.recip()),
                envelope: Vec::new(),
            }),
            impulses: impulses.map(|(db, [period, length])| Impulses {
                amplitude: amplitude(db),
                period: (period * sps).ceil() as u64,
                length: (length * sps).ceil() as u64,
                position: 0,
                random: random(setup.seed, &[Stream::Impulses as u64]),
            }),
        }
    }

    /// Adds every source to the next block of each antenna.
    pub fn add(&mut self, antennas: &mut [Block]) {
        if let Some(spur) = &mut self.spur {
            spur.add(|_| Complex32::ONE, antennas);
        }
        if let Some(Neighbour { carrier, random, interpolator, envelope }) = &mut self.neighbour {
            while envelope.len() < BLOCK {
                interpolator.process(&[complex_gaussian(random)], envelope);
            }
            carrier.add(|n| envelope[n], antennas);
            envelope.drain(..BLOCK);
        }
        if let Some(Impulses { amplitude, period, length, position, random }) = &mut self.impulses {
            // Each noise burst occupies the last `length` samples of its period.
            for n in (0..BLOCK).filter(|&n| (*position + n as u64) % *period + *length >= *period) {
                for block in antennas.iter_mut() {
                    let value = complex_gaussian(random) * *amplitude;
                    (block.re[n], block.im[n]) = (block.re[n] + value.re, block.im[n] + value.im);
                }
            }
            *position += BLOCK as u64;
        }
    }
}
