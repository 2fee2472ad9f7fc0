//! The streams of a body, stored slot by slot, and the way to and from the layout with one block in each lane.

use std::ops::Range;

use fearless_simd::Simd;
use num_complex::Complex32;

use super::fft::{BINS, Fft, Input, OCTETS, QUAD, Quad, Spectrum};
use super::octet::{Row, WIDTH};
use super::spectra::forward;
use crate::modem::MAX_NT;
use crate::simd::{Backend, PLANE, Plane, transpose, vectorized};

/// The values that a slot of `nt` streams is stored in. Those past `nt` are padding.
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
    /// Makes room for `slots` of `nt` streams, with any values.
    pub fn reshape(&mut self, nt: usize, slots: usize) {
        self.nt = nt;
        // The FFT reads a whole octet of the last slot.
        let length = slots * self.stride() + 1;
        self.quads.resize(self.quads.len().max(length), Quad::default());
    }

    /// The quads in one slot.
    #[inline(always)]
    pub fn stride(&self) -> usize {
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

    /// Lays out `count` blocks from `slot` on. The other lanes repeat the last block.
    #[inline(always)]
    pub fn read<S: Simd>(&self, simd: S, slot: usize, count: usize, columns: &mut Columns) {
        let (values, data) =
            (self.nt * padded(self.nt), bytemuck::cast_slice(&self.quads[slot * self.stride()..]));
        transpose(
            simd,
            data,
            values * size_of::<Complex32>(),
            count - 1,
            columns[..values].as_flattened_mut(),
        );
    }

    /// Stores the first `count` blocks of `columns` from `slot` on.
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
        spectra: &mut [Spectrum],
    ) {
        const { assert!(MAX_NT <= WIDTH) };
        let mut factors = [Complex32::ZERO; BINS];
        factors[live.clone()].fill(Complex32::ONE);
        let values = self.quads[(slot + live.start) * self.stride()..].as_flattened();
        let input =
            Input { values, stride: padded(self.nt), live, offsets: Row::default(), factors: &factors };
        forward(backend, fft, &input);
        vectorized!(backend, simd => for group in 0..OCTETS {
            let bins = fft.bins(simd, group);
            for (bins, spectrum) in bins.iter().zip(&mut spectra[..self.nt]) {
                bins.store_planes(spectrum, group);
            }
        });
    }
}

pub fn new_columns() -> Box<Columns> {
    Box::new(std::array::from_fn(|_| Default::default()))
}
