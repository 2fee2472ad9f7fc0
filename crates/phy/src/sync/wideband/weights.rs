//! The equaliser's weights in [fixed point](super::fixed), and their product with a segment's spectra.

use fearless_simd::prelude::*;
use fearless_simd::u32x8;

use super::aliases::MOST_ALIASES;
use super::fft::{BINS, QUAD, STREAM_GAIN, Spectrum};
use super::fixed::{Factor, Fixed, FixedSpectrum, ONE, Row, WIDTH, product, round, vectors};
use super::mmse::for_streams;
use crate::modem::{MAX_NR, MAX_NT};
use crate::simd::{Backend, PLANE, peak, vectorized};

/// The integer that a stream's largest expected output has in the inverse FFT. An impulse may be 22 dB stronger before it
/// overflows, and then spoils only the slots that it has hit.
pub const OUTPUT_LEVEL: f32 = 2550.0;
/// The most spectra that the weights apply to: every alias of every antenna, and the prior's mean of every stream.
const MOST_INPUTS: usize = MAX_NR * MOST_ALIASES + MAX_NT;

pub struct Weights {
    backend: Backend,
    nt: usize,
    /// Ordered by vector of bins, by input and by stream. Each weight is divided by its stream's amplitude and by its
    /// input's peak.
    rows: Vec<Row>,
    pub amplitudes: [f32; MAX_NT],
    peaks: Vec<f32>,
    outputs: Box<[FixedSpectrum; MAX_NT.next_multiple_of(QUAD)]>,
}

impl Weights {
    pub fn new(backend: Backend) -> Self {
        let (nt, rows, amplitudes, peaks, outputs) = Default::default();
        Self { backend, nt, rows, amplitudes, peaks, outputs }
    }

    /// Takes the `weights`, ordered by input and then by stream. `amplitudes` has each stream's largest expected output.
    pub fn set(&mut self, weights: &[Spectrum], amplitudes: &[f32]) {
        let nt = amplitudes.len();
        self.nt = nt;
        self.amplitudes[..nt].copy_from_slice(amplitudes);
        self.peaks.clear();
        self.rows.resize(self.rows.len().max(weights.len() * BINS / WIDTH), Row::default());
        vectorized!(self.backend, simd => for (input, spectra) in weights.chunks_exact(nt).enumerate() {
            let mut most = f32::MIN_POSITIVE;
            for (spectrum, amplitude) in spectra.iter().zip(amplitudes) {
                most = most.max(peak(bytemuck::cast_slice(spectrum)) / amplitude);
            }
            self.peaks.push(most);
            for (stream, (spectrum, amplitude)) in spectra.iter().zip(amplitudes).enumerate() {
                let gain = ONE / (most * amplitude);
                for bin in vectors() {
                    let row = &mut self.rows[bin / WIDTH * weights.len() + input * nt + stream];
                    Fixed::from_floats(simd, &spectrum[bin / PLANE], bin % PLANE, gain).write(row);
                }
            }
        });
    }

    /// Weighs the spectra in both slices of `inputs`, and returns each stream's sum.
    pub fn apply(
        &mut self,
        inputs: [&[FixedSpectrum]; 2],
    ) -> &[FixedSpectrum; MAX_NT.next_multiple_of(QUAD)] {
        // Each input is scaled to a common unit. None can be scaled up, which may lower the level of the outputs.
        let (mut sizes, mut unit) = ([0.0; MOST_INPUTS], STREAM_GAIN / OUTPUT_LEVEL);
        for ((size, input), peak) in sizes.iter_mut().zip(inputs[0].iter().chain(inputs[1])).zip(&self.peaks)
        {
            *size = input.unit * peak;
            unit = if *size > unit { *size } else { unit };
        }
        let (mut gains, scale) = ([[0; 2]; MOST_INPUTS], ONE / unit);
        gains
            .iter_mut()
            .zip(&sizes[..self.peaks.len()])
            .for_each(|(gain, size)| *gain = [round(size * scale); 2]);
        for_streams!(self.weigh(inputs, &gains));
        for (output, amplitude) in self.outputs.iter_mut().zip(&self.amplitudes[..self.nt]) {
            output.unit = unit * amplitude;
        }
        &self.outputs
    }

    fn weigh<const NT: usize>(&mut self, inputs: [&[FixedSpectrum]; 2], gains: &[[i16; 2]]) {
        vectorized!(self.backend, simd => self.weigh_with::<_, NT>(simd, inputs, gains));
    }

    #[inline(always)]
    fn weigh_with<S: Simd, const NT: usize>(
        &mut self,
        simd: S,
        inputs: [&[FixedSpectrum]; 2],
        gains: &[[i16; 2]],
    ) {
        let (outputs, count) = (&mut *self.outputs, inputs[0].len());
        let weights = self.rows.as_chunks::<NT>().0.chunks_exact(self.peaks.len());
        for (bin, weights) in vectors().zip(weights) {
            let mut sums = [Fixed::splat(simd, &Factor::default()); NT];
            for (inputs, first) in [(inputs[0], 0), (inputs[1], count)] {
                for ((input, weights), gain) in inputs.iter().zip(&weights[first..]).zip(&gains[first..]) {
                    let (Fixed { re, im }, gain) =
                        (input.get(simd, bin), u32x8::splat(simd, bytemuck::cast(*gain)).bitcast());
                    let value = Fixed { re: product(re, gain), im: product(im, gain) };
                    for stream in 0..NT {
                        sums[stream] = sums[stream].add(value.times(Fixed::read(simd, &weights[stream])));
                    }
                }
            }
            for stream in 0..NT {
                outputs[stream].set(bin, sums[stream]);
            }
        }
    }
}
