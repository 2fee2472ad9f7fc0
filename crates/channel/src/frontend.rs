//! The receiving radio: its oscillator, noise, mixer faults and converter.

use std::f64::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::block::{BLOCK, Block};
use super::{Noise, Setup, Stream};
use padsm_common::math::{Random, from_db, gaussian, phasor, ramp, random};
use padsm_phy::simd::{Backend, Lanes, PLANE, Plane, vectorized};

/// An ADC or DAC model: it quantises samples whose full scale is 1, and clips them to its range.
#[derive(Clone, Copy)]
pub struct Converter {
    steps: f32,
}

impl Converter {
    pub fn new(setup: &Setup) -> Option<Self> {
        setup.impairments.converter_bits.map(|bits| Self { steps: (1u32 << (bits - 1)) as f32 })
    }

    pub fn convert(self, backend: Backend, block: &mut Block) {
        vectorized!(backend, _ => {
            self.round(&mut block.re);
            self.round(&mut block.im);
        });
    }

    #[inline(always)]
    fn round(self, parts: &mut [f32; BLOCK]) {
        for part in parts {
            *part = (*part * self.steps).round_ties_even().clamp(-self.steps, self.steps - 1.0)
                * self.steps.recip();
        }
    }
}

pub struct Frontend {
    backend: Backend,
    /// The CFO phasors over one block, and the CFO's phase advance per block in cycles.
    carrier: Box<Block>,
    block_cycles: f64,
    cycles: f64,
    /// The local oscillator's phasors for the latest block, including CFO and phase noise.
    oscillator: Box<Block>,
    /// The phase noise: the standard deviation of the phase's random step per sample, in cycles.
    jitter: f64,
    jitter_random: Random,
    noise_level: f32,
    noise: Noise,
    noise_random: Random,
    /// The IQ imbalance: the output Q is `re` times the input I plus `im` times the input Q.
    quadrature: Complex32,
    dc: Complex32,
    converter: Option<Converter>,
}

impl Frontend {
    /// Creates the front end. `noise` and `dc` are amplitudes relative to a full scale of 1.
    pub fn new(backend: Backend, setup: &Setup, noise: f64, dc: f64) -> Self {
        let faults = &setup.impairments;
        let sample_rate = setup.sample_rate() * (1.0 + faults.clock_offset);
        let (mut phasors, mut carrier) = ([Complex32::ZERO; BLOCK], Box::new(Block::ZERO));
        ramp(faults.carrier_offset / sample_rate, &mut phasors);
        carrier.load(backend, &phasors);
        let mut noise_random = random(setup.seed, &[Stream::Noise as u64]);
        let (skew, upright) = faults.iq_phase_degrees.to_radians().sin_cos();
        let upright = if faults.inverted { -upright } else { upright };
        Self {
            backend,
            carrier,
            block_cycles: faults.carrier_offset / sample_rate * BLOCK as f64,
            cycles: 0.0,
            oscillator: Box::new(Block::ZERO),
            jitter: (faults.linewidth / sample_rate / TAU).sqrt(),
            jitter_random: random(setup.seed, &[Stream::PhaseNoise as u64]),
            noise_level: noise as f32,
            noise: Noise::new(backend, &mut noise_random),
            noise_random,
            quadrature: Complex32::new(skew as f32, upright as f32) * from_db(faults.iq_gain_db / 2.0) as f32,
            dc: phasor(0.1) * dc as f32,
            converter: Converter::new(setup),
        }
    }

    /// Applies the front end's impairments in place to one block from each antenna. All antennas share one
    /// oscillator.
    pub fn apply(&mut self, antennas: &mut [Block]) {
        self.run_oscillator();
        for block in antennas {
            let (oscillator, level, quadrature, dc) =
                (&*self.oscillator, self.noise_level, self.quadrature, self.dc);
            let noise = self.noise.take_unbounded(BLOCK / PLANE, &mut self.noise_random);
            vectorized!(self.backend, simd => mix(simd, block, oscillator, (noise, level), quadrature, dc));
            if let Some(converter) = self.converter {
                converter.convert(self.backend, block);
            }
        }
    }

    fn run_oscillator(&mut self) {
        if self.jitter > 0.0 {
            for n in 0..BLOCK {
                self.cycles += self.jitter * gaussian(&mut self.jitter_random);
                let turn = phasor(self.cycles) * Complex32::new(self.carrier.re[n], self.carrier.im[n]);
                (self.oscillator.re[n], self.oscillator.im[n]) = (turn.re, turn.im);
            }
        } else {
            let (start, carrier, oscillator) = (phasor(self.cycles), &*self.carrier, &mut *self.oscillator);
            vectorized!(self.backend, _ => for n in 0..BLOCK {
                let turn = Complex32::new(carrier.re[n], carrier.im[n]) * start;
                (oscillator.re[n], oscillator.im[n]) = (turn.re, turn.im);
            });
        }
        self.cycles = (self.cycles + self.block_cycles).fract();
    }
}

#[inline(always)]
fn mix<S: Simd>(
    simd: S,
    block: &mut Block,
    oscillator: &Block,
    (noise, level): (&[[Plane; 2]], f32),
    quadrature: Complex32,
    dc: Complex32,
) {
    let (lanes, level) = (S::f32s::LEN, S::f32s::splat(simd, level));
    for (plane, noise) in noise[..BLOCK / PLANE].iter().enumerate() {
        for lane in (0..PLANE).step_by(lanes) {
            let at = plane * PLANE + lane;
            let noise = Lanes::load(simd, noise, lane).scaled(level);
            let Lanes { re, im } = noise.add_product(block.lanes(simd, at), oscillator.lanes(simd, at));
            (re + dc.re).store_slice(&mut block.re[at..at + lanes]);
            (re.mul_add(quadrature.re, im * quadrature.im) + dc.im)
                .store_slice(&mut block.im[at..at + lanes]);
        }
    }
}
