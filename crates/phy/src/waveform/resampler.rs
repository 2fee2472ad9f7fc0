//! A polyphase resampler for any ratio of two sample rates.

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::sinc::{REACH, kernel};
use crate::simd::{Backend, load, vectorized};
use padsm_common::history::History;

/// Times are in input samples, as fixed-point numbers with this many fractional bits. They stay exact
/// however long the stream runs.
const FRACTION_BITS: u32 = 40;
/// Number of polyphase branches per sample of the slower rate. Using the nearest branch leaves an error below
/// -55 dB.
const PHASES: f64 = 512.0;

/// Resamples interleaved antennas. Output sample `n` is the input at `n` times the ratio, so there is no
/// delay. It passes three quarters of the slower rate's band.
pub struct Resampler {
    backend: Backend,
    /// The interval between output samples, and the time of the next output, both in fixed-point input
    /// samples.
    step: i128,
    time: i128,
    /// The filter's half length, in input samples.
    reach: usize,
    phases: i128,
    /// The filter for each phase, with every coefficient twice: for I and for Q.
    coefficients: Vec<f32>,
    inputs: Vec<History<Complex32>>,
    /// The antenna that the next input value belongs to.
    antenna: usize,
}

impl Resampler {
    /// `ratio` is the input rate over the output rate.
    pub fn new(backend: Backend, nr: usize, ratio: f64) -> Self {
        // When downsampling, the filter is stretched so that it also rejects aliases.
        let stretch = ratio.max(1.0);
        let reach = ((REACH as f64 * stretch) as usize).next_multiple_of(4);
        let phases = (PHASES / stretch).ceil() as usize;
        let coefficient = |index: usize| {
            let (phase, sample) = (index / (2 * reach), index % (2 * reach));
            let distance = (phase as f64 + 0.5) / phases as f64 + (reach - 1) as f64 - sample as f64;
            [(kernel(distance / stretch) / stretch) as f32; 2]
        };
        Self {
            backend,
            step: (ratio * (1u64 << FRACTION_BITS) as f64).round() as i128,
            time: 0,
            reach,
            phases: phases as i128,
            coefficients: (0..phases * 2 * reach).flat_map(coefficient).collect(),
            inputs: (0..nr).map(|_| History::new(reach)).collect(),
            antenna: 0,
        }
    }

    /// The share of white noise's power that remains after upsampling.
    pub fn noise_gain() -> f64 {
        const STEPS: usize = 16;
        let square = |step: usize| kernel((step as f64 + 0.5) / STEPS as f64).powi(2);
        2.0 * (0..REACH * STEPS).map(square).sum::<f64>() / STEPS as f64
    }

    /// The input sample nearest to a time in output samples, given as a whole part and an offset from it.
    pub fn input_sample(&self, whole: i64, offset: f64) -> i64 {
        let time = i128::from(whole) * self.step + (offset * self.step as f64) as i128;
        ((time + (1 << (FRACTION_BITS - 1))) >> FRACTION_BITS) as i64
    }

    /// Appends to `output` every sample that the input so far determines. NaN and infinity count as zero.
    pub fn process(&mut self, input: &[Complex32], output: &mut Vec<Complex32>) {
        let nr = self.inputs.len();
        for (skipped, antenna) in (self.antenna..nr).chain(0..self.antenna).enumerate() {
            let own = input.iter().skip(skipped).step_by(nr);
            self.inputs[antenna].extend(own.map(|&x| if x.is_finite() { x } else { Complex32::ZERO }));
        }
        self.antenna = (self.antenna + input.len()) % nr;
        vectorized!(self.backend, simd => self.filter(simd, output));
        let needed = self.first_input();
        self.inputs.iter_mut().for_each(|input| input.forget(needed));
    }

    /// Appends the outputs up to the time of the last input.
    pub fn finish(&mut self, output: &mut Vec<Complex32>) {
        for _ in 0..self.reach * self.inputs.len() {
            self.process(&[Complex32::ZERO], output);
        }
    }

    /// The first input sample that the next output depends on.
    #[inline(always)]
    fn first_input(&self) -> i64 {
        (self.time >> FRACTION_BITS) as i64 + 1 - self.reach as i64
    }

    #[inline(always)]
    fn filter<S: Simd>(&mut self, simd: S, output: &mut Vec<Complex32>) {
        let (length, end) = (2 * self.reach, self.inputs[self.inputs.len() - 1].end());
        while self.first_input() + length as i64 <= end {
            let phase = ((self.time & ((1 << FRACTION_BITS) - 1)) * self.phases) >> FRACTION_BITS;
            let coefficients = &self.coefficients[phase as usize * 2 * length..][..2 * length];
            for input in &self.inputs {
                let parts: &[f32] = bytemuck::cast_slice(&input.from(self.first_input())[..length]);
                let mut sum = S::f32s::splat(simd, 0.0);
                for at in (0..2 * length).step_by(S::f32s::LEN) {
                    sum = load(simd, parts, at).mul_add(load(simd, coefficients, at), sum);
                }
                output.push(bytemuck::cast_slice::<f32, Complex32>(sum.as_slice()).iter().sum());
            }
            self.time += self.step;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_common::math::phasor;

    fn resample(backend: Backend, ratio: f64, input: &[Complex32], piece: usize) -> Vec<Complex32> {
        let (mut resampler, mut output) = (Resampler::new(backend, 2, ratio), Vec::new());
        input.chunks(piece).for_each(|piece| resampler.process(piece, &mut output));
        resampler.finish(&mut output);
        output
    }

    #[test]
    fn a_tone_keeps_its_frequency_and_phase_at_any_ratio_however_it_is_cut() {
        for (ratio, backend) in [0.02, 0.75, 0.96, 1.0001, 1.25, 2.7, 85.3f64]
            .into_iter()
            .flat_map(|ratio| Backend::available().into_iter().map(move |backend| (ratio, backend)))
        {
            let (stretch, samples) = (ratio.max(1.0), (200.0 * ratio.max(1.0)) as usize);
            let tones = |time: f64| [0.3, -0.11].map(|frequency| phasor(frequency * time / stretch));
            let input = Vec::from_iter((0..samples).flat_map(|n| tones(n as f64)));
            let output = resample(backend, ratio, &input, input.len());
            assert!(((output.len() / 2) as f64 - samples as f64 / ratio).abs() <= 1.0, "{ratio}");
            for (index, value) in
                output.iter().enumerate().take(output.len() * 9 / 10).skip(output.len() / 10)
            {
                let expected = tones((index / 2) as f64 * ratio)[index % 2];
                assert!((value - expected).norm() < 5e-3, "{ratio} on {backend}: {value} for {expected}");
            }
            assert!(resample(backend, ratio, &input, 7) == output);
        }
    }

    #[test]
    fn what_the_slower_rate_cannot_hold_is_stopped() {
        let input = Vec::from_iter((0..4000).map(|index| phasor(0.3 * f64::from(index / 2))));
        let output = resample(Backend::default(), 2.5, &input, 4000);
        assert!(output[40..1500].iter().all(|value| value.norm() < 3e-3));
    }
}
