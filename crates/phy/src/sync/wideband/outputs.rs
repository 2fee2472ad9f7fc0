//! The equaliser's output for a body: each stream's value in each slot, as 16-bit I and Q.

use std::ops::Range;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::fft::{Fft, QUAD};
use super::fixed::FixedSpectrum;
use super::streams::padded;
use crate::modem::MAX_NT;
use crate::samples::Cs16;
use crate::simd::{Backend, Lanes, Plane, load, transpose, vectorized};

/// The most values in one slot, with their padding.
const MOST: usize = MAX_NT.next_multiple_of(QUAD);

/// A batch of blocks, one in each lane. Each 32-bit lane holds an I and a Q. The stream `j` in the slot `t` is at
/// `t·padded(nt) + j`.
pub type Packed = [Plane; MAX_NT * MOST];

#[derive(Default)]
pub struct Outputs {
    nt: usize,
    quads: Vec<[Cs16; QUAD]>,
    /// The value of each stream's integer 1.
    pub units: [f32; MOST],
}

impl Outputs {
    /// Makes room for `slots` slots of as many streams as there are `units`. The values are not cleared.
    pub fn start(&mut self, units: &[f32], slots: usize) {
        self.nt = units.len();
        self.units.fill(1.0);
        self.units[..self.nt].copy_from_slice(units);
        self.quads.resize(self.quads.len().max(slots * self.stride()), Default::default());
    }

    /// The number of quads per slot.
    #[inline(always)]
    fn stride(&self) -> usize {
        self.nt.div_ceil(QUAD)
    }

    /// Takes the inverse FFT of each stream's spectrum, and stores the segment's slots `kept` from `slot` on.
    #[inline(never)]
    pub fn store(
        &mut self,
        backend: Backend,
        fft: &mut Fft,
        spectra: &[FixedSpectrum; MOST],
        kept: Range<usize>,
        slot: usize,
    ) {
        let (stride, quads) = (self.stride(), spectra.as_chunks().0.iter().zip(self.units.as_chunks().0));
        for (index, (spectra, units)) in quads.take(stride).enumerate() {
            let output = (&mut self.quads[slot * stride + index..], stride);
            vectorized!(backend, simd => fft.inverse(simd, spectra, units, kept.clone(), output));
        }
    }

    /// The integers of these slots, with their padding.
    #[inline(always)]
    pub fn integers(&self, slots: Range<usize>) -> &[Cs16] {
        self.quads[slots.start * self.stride()..slots.end * self.stride()].as_flattened()
    }

    #[inline(always)]
    pub fn get(&self, slot: usize, stream: usize) -> Complex32 {
        let [re, im] = self.quads.as_flattened()[slot * padded(self.nt) + stream];
        Complex32::new(re.into(), im.into()) * self.units[stream]
    }

    /// Copies `count` consecutive blocks, the first of which starts at `slot`, into `batch`. Lanes beyond `count`
    /// repeat the last block.
    #[inline(always)]
    pub fn read<S: Simd>(&self, simd: S, slot: usize, count: usize, batch: &mut Packed) {
        let (values, data) =
            (self.nt * padded(self.nt), bytemuck::cast_slice(&self.quads[slot * self.stride()..]));
        transpose(simd, data, values * size_of::<Cs16>(), count - 1, &mut batch[..values]);
    }
}

/// The value that [`unpack`] gives for the integer 1.
pub const UNPACKED_ONE: f32 = 65_536.0;

/// Converts one vector of a [`Packed`] plane to floats. The real part adds less than 1 to the imaginary part.
#[inline(always)]
pub fn unpack<S: Simd>(words: S::f32s) -> Lanes<S> {
    let words: S::i32s = words.bitcast();
    Lanes { re: S::f32s::float_from(words << 16), im: S::f32s::float_from(words) }
}

/// The squared magnitudes of the vector of `plane` from `at` on.
#[inline(always)]
pub fn powers<S: Simd>(simd: S, plane: &Plane, at: usize) -> S::f32s {
    let parts: S::i16s = load(simd, &plane.0, at).bitcast();
    S::f32s::float_from(parts.pairwise_dot_product(parts))
}
