//! Streams that are known or decided, stored slot by slot as floats, and their spectra.

use std::ops::Range;

use fearless_simd::Simd;
use num_complex::Complex32;

use super::fft::{BINS, Fft, QUAD, Quad};
use super::fixed::FixedSpectrum;
use crate::modem::MAX_NT;
use crate::simd::{Backend, PLANE, Plane, transpose, vectorized};

/// The number of values that one slot of `nt` streams occupies. The values after the first `nt` are padding.
#[inline(always)]
pub fn padded(nt: usize) -> usize {
    nt.next_multiple_of(QUAD)
}

/// A batch of [`PLANE`] blocks, one in each lane. The planes of the stream `j` in the slot `t` are at `t·padded(nt) + j`.
pub type Columns = [[Plane; 2]; MAX_NT * MAX_NT.next_multiple_of(QUAD)];

#[derive(Default)]
pub struct Streams {
    nt: usize,
    quads: Vec<Quad>,
}

impl Streams {
    /// Makes room for `slots` slots of `nt` streams. The values are not cleared.
    pub fn reshape(&mut self, nt: usize, slots: usize) {
        self.nt = nt;
        let length = slots * self.stride();
        self.quads.resize(self.quads.len().max(length), Quad::default());
    }

    /// The number of quads per slot.
    #[inline(always)]
    fn stride(&self) -> usize {
        self.nt.div_ceil(QUAD)
    }

    pub fn clear(&mut self, slots: Range<usize>) {
        let stride = self.stride();
        self.quads[slots.start * stride..slots.end * stride].fill(Quad::default());
    }

    #[inline(always)]
    pub fn starting_at(&mut self, slot: usize) -> &mut [Quad] {
        let stride = self.stride();
        &mut self.quads[slot * stride..]
    }

    /// Each stream's value in one slot.
    pub fn slot(&self, slot: usize) -> &[Complex32] {
        &self.quads[slot * self.stride()..].as_flattened()[..self.nt]
    }

    pub fn slot_mut(&mut self, slot: usize) -> &mut [Complex32] {
        let nt = self.nt;
        &mut self.starting_at(slot).as_flattened_mut()[..nt]
    }

    /// Copies the blocks in the first `count` lanes of `columns` into
    /// consecutive slots, starting at `slot`.
    #[inline(always)]
    pub fn write<S: Simd>(&mut self, simd: S, slot: usize, count: usize, columns: &[[Plane; 2]]) {
        let words = 2 * self.nt * padded(self.nt);
        let output: &mut [f32] = bytemuck::cast_slice_mut(self.starting_at(slot));
        let mut by_block = [Plane::default(); PLANE];
        for (part, planes) in columns.as_flattened()[..words].chunks(PLANE).enumerate() {
            transpose(
                simd,
                bytemuck::cast_slice(planes),
                size_of::<Plane>(),
                planes.len() - 1,
                &mut by_block,
            );
            for (block, values) in by_block[..count].iter().enumerate() {
                match &mut output[block * words + part * PLANE..] {
                    output if planes.len() == PLANE => output[..PLANE].copy_from_slice(&values.0),
                    output => output[..planes.len()].copy_from_slice(&values.0[..planes.len()]),
                }
            }
        }
    }

    /// Fills `spectra` with each stream's spectrum in the segment from `slot` on. Of that segment's slots, those
    /// outside `live` count as zero.
    pub fn transform(
        &self,
        backend: Backend,
        fft: &mut Fft,
        slot: usize,
        live: Range<usize>,
        spectra: &mut [FixedSpectrum],
    ) {
        for (quad, spectra) in spectra[..self.nt].chunks_mut(QUAD).enumerate() {
            let (quads, mut copy) = (&self.quads[slot * self.stride() + quad..], None);
            let slots = match quads.first_chunk() {
                Some(slots) if self.stride() == 1 && live.len() == BINS => slots,
                _ => {
                    let copy = copy.insert([Quad::default(); BINS]);
                    live.clone().for_each(|slot| copy[slot] = quads[slot * self.stride()]);
                    copy
                }
            };
            vectorized!(backend, simd => fft.forward_streams(simd, slots, spectra));
        }
    }
}

pub fn new_columns() -> Box<Columns> {
    Box::new(std::array::from_fn(|_| Default::default()))
}
