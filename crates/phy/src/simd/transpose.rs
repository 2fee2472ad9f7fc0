//! Turns rows of consecutive 32-bit words into planes that hold one word from each row.
//!
//! Shuffles between the 128-bit blocks of a vector are slow. So each block is loaded from its own
//! row, and only squares of 4 × 4 words are shuffled, each inside its block.

use bytemuck::Pod;
use fearless_simd::f32x4;
use fearless_simd::prelude::*;

use super::{PLANE, Plane};

/// The number of 32-bit words that are taken from each row at a time.
pub const SQUARE: usize = 4;

/// Puts word `c` of row `min(lane, last_row)` in that lane of `columns[c]`. The rows start `stride`
/// bytes apart, and the number of columns is a multiple of [`SQUARE`]. Any bits pass unchanged.
#[inline(always)]
pub fn transpose<S: Simd>(simd: S, data: &[u8], stride: usize, last_row: usize, columns: &mut [Plane]) {
    let job = Job { data, stride, last_row, squares: columns.as_chunks_mut().0 };
    match (S::f32s::LEN, simd.level()) {
        #[cfg(target_arch = "x86_64")]
        (16, level) => x86::avx512(level.as_avx512().expect("nothing else is this wide"), job),
        #[cfg(target_arch = "x86_64")]
        (8, level) => x86::avx2(level.as_avx2().expect("nothing else is this wide"), job),
        _ => job.run(|rows: [[f32; SQUARE]; 4]| {
            let [a, b, c, d] = rows.map(|row| f32x4::simd_from(simd, row));
            let (ac, bd) = (a.interleave(c), b.interleave(d));
            let (low, high) = (ac.0.interleave(bd.0), ac.1.interleave(bd.1));
            [low.0, low.1, high.0, high.1].map(f32x4::to_array)
        }),
    }
}

struct Job<'a> {
    data: &'a [u8],
    stride: usize,
    last_row: usize,
    squares: &'a mut [[Plane; SQUARE]],
}

impl Job<'_> {
    /// `flip` transposes one block of [`SQUARE`] words from each of `LANES` rows into [`SQUARE`] column
    /// vectors.
    #[inline(always)]
    #[expect(unsafe_code, reason = "a bounds check on each row would cost a third of this kernel's time")]
    fn run<Block: Pod, Column: Pod, const LANES: usize>(
        self,
        flip: impl Fn([Block; LANES]) -> [Column; SQUARE],
    ) {
        let last_start = self.last_row.checked_mul(self.stride).expect("the rows are in memory");
        assert!(self.squares.len() * size_of::<Block>() <= self.data[last_start..].len());
        let (mut next, stride) = (0, self.stride.min(last_start));
        for group in 0..PLANE / LANES {
            let mut starts = [0; LANES];
            for start in &mut starts {
                (*start, next) = (next, last_start.min(next + stride));
            }
            for (index, square) in self.squares.iter_mut().enumerate() {
                let mut blocks = [Block::zeroed(); LANES];
                for (block, start) in blocks.iter_mut().zip(starts) {
                    // SAFETY: no row starts after the last, which the assertion shows to hold a block
                    // for each square. Any bits are a valid block, and the read needs no alignment.
                    *block =
                        unsafe { self.data.as_ptr().add(start).cast::<Block>().add(index).read_unaligned() };
                }
                for (plane, column) in square.iter_mut().zip(flip(blocks)) {
                    bytemuck::cast_slice_mut(std::slice::from_mut(plane))[group] = column;
                }
            }
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::Job;

    /// The four columns of four rows, in each block.
    macro_rules! columns {
        ($shuffle:ident, $row:ident) => {{
            let (a, b, c, d) = ($row(0), $row(1), $row(2), $row(3));
            let (ab01, ab23) = ($shuffle::<0x44>(a, b), $shuffle::<0xee>(a, b));
            let (cd01, cd23) = ($shuffle::<0x44>(c, d), $shuffle::<0xee>(c, d));
            let (even, odd) = ($shuffle::<0x88>, $shuffle::<0xdd>);
            [even(ab01, cd01), odd(ab01, cd01), even(ab23, cd23), odd(ab23, cd23)]
        }};
    }

    fearless_simd::kernel!(
        #[inline(always)]
        pub(super) fn avx2(_avx2: Avx2, job: Job<'_>) {
            job.run(|blocks: [__m128; 8]| {
                let row = |first: usize| _mm256_setr_m128(blocks[first], blocks[first + 4]);
                columns!(_mm256_shuffle_ps, row)
            });
        }
    );

    fearless_simd::kernel!(
        #[inline(always)]
        pub(super) fn avx512(_avx512: Avx512, job: Job<'_>) {
            job.run(|blocks: [__m128; 16]| {
                let row = |first: usize| {
                    let block = |index: usize| blocks[first + 4 * index];
                    let half = |index: usize| _mm256_setr_m128(block(index), block(index + 1));
                    _mm512_insertf32x8::<1>(_mm512_castps256_ps512(half(0)), half(2))
                };
                columns!(_mm512_shuffle_ps, row)
            });
        }
    );
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::{Backend, vectorized};

    #[test]
    fn every_back_end_transposes_and_repeats_the_last_row() {
        const STRIDE: usize = 7;
        for backend in Backend::available() {
            for last_row in [0, 2, 15, PLANE - 1] {
                let mut columns = [Plane::default(); 3 * SQUARE];
                // Many of these are NaN as floats.
                let words = (last_row * STRIDE + columns.len()) as u32;
                let data: Vec<u32> = (0..words).map(|i| 0x7f80_0000 + i * 0x1_0001).collect();
                let bytes = bytemuck::cast_slice(&data);
                vectorized!(backend, simd => transpose(simd, bytes, 4 * STRIDE, last_row, &mut columns));
                for (index, column) in columns.iter().enumerate() {
                    let expected = std::array::from_fn(|lane| data[lane.min(last_row) * STRIDE + index]);
                    assert_eq!(column.0.map(f32::to_bits), expected, "{backend}");
                }
            }
        }
    }

    #[test]
    #[should_panic(expected = "assertion failed")]
    fn a_last_row_that_is_too_short_is_not_read() {
        transpose(fearless_simd::Fallback::new(), &[0; 47], 16, 2, &mut [Plane::default(); SQUARE]);
    }
}
