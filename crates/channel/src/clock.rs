//! Emulates the receiver's sample clock: a delay, and a sample rate offset.

use super::Setup;
use super::block::{BLOCK, Block, RUN, Signal};
use padsm_phy::simd::{Backend, vectorized};
use padsm_phy::waveform::sinc::{self, REACH};

pub struct SampleClock {
    backend: Backend,
    /// The delay, in samples.
    delay: f64,
    /// The clock offset as timing slip: each output sample advances the input by `1 − slip` samples.
    slip: f64,
    inputs: Vec<Signal>,
    /// The first output sample of the next block.
    position: i64,
    antennas: Vec<Block>,
}

impl SampleClock {
    pub fn new(backend: Backend, setup: &Setup, nr: usize) -> Self {
        let delay = setup.impairments.delay * setup.waveform.sps() as f64;
        Self {
            backend,
            delay,
            slip: 1.0 - (1.0 + setup.impairments.clock_offset).recip(),
            inputs: (0..nr).map(|_| Signal::new(delay.ceil() as usize + 2 * REACH)).collect(),
            position: 0,
            antennas: vec![Block::ZERO; nr],
        }
    }

    /// The number of output samples that cover `samples` of input.
    pub fn output_length(&self, samples: u64) -> u64 {
        ((samples as f64 + self.delay) / (1.0 - self.slip)).ceil() as u64
    }

    pub fn push(&mut self, antennas: &[Block]) {
        self.inputs.iter_mut().zip(antennas).for_each(|(input, block)| input.extend(block.from(0)));
    }

    /// Returns the first input index and the interpolation weights for the [`RUN`] output samples from
    /// `sample`. They share one fractional delay, which at 100 ppm is wrong by at most 0.002 sample.
    fn source(&self, sample: i64) -> (i64, &'static [f32; 2 * REACH]) {
        let (offset, weights) = sinc::weights(-(sample as f64 + RUN as f64 / 2.0) * self.slip - self.delay);
        (sample + offset, weights)
    }

    /// Returns the next resampled block of each antenna, or `None` if not enough input has been pushed.
    pub fn next_block(&mut self) -> Option<&mut [Block]> {
        let end = self.position + BLOCK as i64;
        if self.source(end - RUN as i64).0 + (RUN + 2 * REACH) as i64 > self.inputs[0].end() {
            return None;
        }
        vectorized!(self.backend, simd => {
            for at in (0..BLOCK).step_by(RUN) {
                let (first, weights) = self.source(self.position + at as i64);
                for (block, input) in self.antennas.iter_mut().zip(&self.inputs) {
                    block.interpolate(simd, at, weights, input.from(first));
                }
            }
        });
        let needed = self.source(end).0;
        self.inputs.iter_mut().for_each(|input| input.forget(needed));
        self.position = end;
        Some(&mut self.antennas)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_common::math::phasor;
    use padsm_phy::waveform::Waveform;

    #[test]
    fn the_sampling_instants_are_still_right_after_a_week_at_200_ms_per_second() {
        // At 100 ppm, 10 001 output samples consume 10 000 input samples, which hold a whole number of the
        // tone's cycles. So the output repeats after any number of such periods.
        const PERIODS: i64 = 12_096_000_000;
        let mut setup = Setup::ideal(Waveform::default(), 50e6);
        setup.impairments.clock_offset = 1e-4;
        let mut clock = SampleClock::new(Backend::default(), &setup, 1);
        clock.inputs[0].age(10_000 * PERIODS);
        clock.position = 10_001 * PERIODS;
        let (mut block, mut out) = (Block::ZERO, Vec::new());
        for first in (0..20 * BLOCK).step_by(BLOCK) {
            block.load(
                Backend::default(),
                &Vec::from_iter((first..first + BLOCK).map(|n| phasor(0.1 * n as f64))),
            );
            clock.push(std::slice::from_ref(&block));
            while let Some([block]) = clock.next_block() {
                out.extend((0..BLOCK).map(|n| num_complex::Complex32::new(block.re[n], block.im[n])));
            }
        }
        assert!(out.len() >= 19 * BLOCK);
        for (n, value) in out.iter().enumerate().skip(REACH) {
            assert!((value - phasor(0.1 * n as f64 / 1.0001)).norm() < 0.005, "sample {n}: {value}");
        }
    }
}
