//! Max-log soft values for index bits and PSK bits, from the scores that [LC-ML](super::lcml) gives pairs of slots.

use std::f32::consts::PI;

use fearless_simd::f32x4;
use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::codebook::{self, Entry};
use super::{Batch, MAX_NT, Modulation, gray};
use crate::simd::{Backend, Lanes, PLANE, Plane, SQUARE, groups, vectorized};

/// The most index bits in a block.
const INDEX_BITS: usize = 9;
const DEFAULT_BOOK: &[Entry] = &codebook::build(4);
/// This share of a block's energy is added to its residual, so that rounding cannot make the residual negative.
const RESIDUAL_FLOOR: f32 = 1e-5;

/// Appends the soft value of every bit of the blocks `lanes`, most significant first: the best score
/// of a hypothesis with a 0 there, minus the best with a 1. [`scale_to_llrs`](super::scale_to_llrs)
/// makes LLRs of them. With `conjugate`, the blocks are conjugated first.
///
/// Returns each lane's residual, the least `‖Y_k − Y_(k-1)·X‖²`, which measures that block's noise.
pub fn soft_bits(
    backend: Backend,
    modulation: Modulation,
    blocks: [&Batch; 2],
    conjugate: bool,
    lanes: std::ops::Range<usize>,
    soft: &mut Vec<f32>,
) -> Plane {
    let width = modulation.block_bits() as usize;
    // Only the planes that are used are cleared.
    let (mut few, mut many);
    let all_planes: &mut [Plane] = if width <= 16 {
        few = [Plane::default(); 16];
        &mut few
    } else {
        many = [Plane::default(); (INDEX_BITS + 4 * MAX_NT).next_multiple_of(SQUARE)];
        &mut many
    };
    let (planes, sign) = (&mut all_planes[..width], if conjugate { -1.0 } else { 1.0 });
    let residuals = match modulation.psk_bits() {
        _ if modulation == Modulation::default() => {
            vectorized!(backend, simd => kernel::<_, 3, 4, true>(simd, modulation, blocks, sign, planes))
        }
        1 => {
            vectorized!(backend, simd => kernel::<_, 1, MAX_NT, false>(simd, modulation, blocks, sign, planes))
        }
        2 => {
            vectorized!(backend, simd => kernel::<_, 2, MAX_NT, false>(simd, modulation, blocks, sign, planes))
        }
        3 => {
            vectorized!(backend, simd => kernel::<_, 3, MAX_NT, false>(simd, modulation, blocks, sign, planes))
        }
        _ => {
            vectorized!(backend, simd => kernel::<_, 4, MAX_NT, false>(simd, modulation, blocks, sign, planes))
        }
    };
    let start = soft.len();
    soft.resize(start + PLANE * width + SQUARE, 0.0);
    vectorized!(backend, simd => store_by_block(simd, all_planes, width, &mut soft[start..]));
    soft.truncate(start + lanes.end * width);
    soft.drain(start..start + lanes.start * width);
    residuals
}

/// Writes each lane's value from the first `width` planes, lane after lane. `soft` needs [`SQUARE`] spare values.
#[inline(always)]
fn store_by_block<S: Simd>(simd: S, planes: &[Plane], width: usize, soft: &mut [f32]) {
    // Values are transposed in squares of 4 by 4. A lane's last square may spill into the next lane's place, so the
    // last squares are written first.
    for (square, planes) in planes.as_chunks::<SQUARE>().0[..width.div_ceil(SQUARE)].iter().enumerate().rev()
    {
        for first in (0..PLANE).step_by(SQUARE) {
            let row = |index: usize| f32x4::from_slice(simd, &planes[index].0[first..first + SQUARE]);
            let (even, odd) = (row(0).interleave(row(2)), row(1).interleave(row(3)));
            let (low, high) = (even.0.interleave(odd.0), even.1.interleave(odd.1));
            for (lane, values) in [low.0, low.1, high.0, high.1].into_iter().enumerate() {
                values.store_slice(&mut soft[(first + lane) * width + square * SQUARE..][..SQUARE]);
            }
        }
    }
}

/// With `DEFAULT`, the kernel is specialised for the default modulation, so that every index is a constant.
#[inline(always)]
#[expect(clippy::needless_range_loop, reason = "these loops unroll, and those over iterators do not")]
fn kernel<S: Simd, const BITS: usize, const MOST_NT: usize, const DEFAULT: bool>(
    simd: S,
    modulation: Modulation,
    [previous, current]: [&Batch; 2],
    sign: f32,
    planes: &mut [Plane],
) -> Plane {
    let (nt, index_bits) = if DEFAULT { (4, 4) } else { (modulation.nt(), modulation.index_bits() as usize) };
    let (lanes, lowest, nr) = (S::f32s::LEN, S::f32s::splat(simd, f32::NEG_INFINITY), current.nr());
    let (planes, mut residuals) = (&mut planes[..index_bits + nt * BITS], Plane::default());
    let (before, now, zero) = (previous.slots(nt), current.slots(nt), Lanes::splat(simd, Complex32::ZERO));
    // For each pair of slots: the best score, and the best with each label bit at 0 and at 1.
    let mut scores = [[lowest; MOST_NT]; MOST_NT];
    let mut by_bit = [[[[lowest; 2]; BITS]; MOST_NT]; MOST_NT];
    for at in groups(simd, PLANE) {
        let mut energy = zero.re;
        for t in 0..nt {
            let (mut row, mut own) = ([zero; MOST_NT], zero);
            for antenna in 0..nr {
                let value = Lanes::load(simd, &now[t * nr + antenna], at);
                let earlier = Lanes::load(simd, &before[t * nr + antenna], at);
                own = own.add_inner(value, value).add_inner(earlier, earlier);
                for l in 0..nt {
                    row[l] = row[l].add_inner(Lanes::load(simd, &before[l * nr + antenna], at), value);
                }
            }
            energy += own.re;
            for l in 0..nt {
                by_bit[t][l] =
                    best_by_bit::<S, BITS>(simd, Lanes { re: row[l].re, im: row[l].im * sign }, lowest);
                scores[t][l] = by_bit[t][l][0][0].max(by_bit[t][l][0][1]);
            }
        }

        // The best total score of any permutation that uses a given pair of slots, or has a given index bit at 0 or 1.
        let mut through = [[lowest; MOST_NT]; MOST_NT];
        let mut by_index = [[lowest; 2]; INDEX_BITS];
        macro_rules! compete {
            ($($entry:expr),+) => {{$(
                let entry: Entry = $entry;
                let mut total = scores[0][entry.row(0)];
                for t in 1..nt {
                    total += scores[t][entry.row(t)];
                }
                for t in 0..nt {
                    through[t][entry.row(t)] = through[t][entry.row(t)].max(total);
                }
                for bit in 0..index_bits {
                    let best = &mut by_index[bit][entry.label() as usize >> bit & 1];
                    *best = best.max(total);
                }
            )+}};
        }
        macro_rules! unrolled {
            ($($position:literal)+) => { compete!($(const { DEFAULT_BOOK[$position] }),+) };
        }
        if DEFAULT {
            unrolled!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        } else {
            for &entry in modulation.codebook() {
                compete!(entry);
            }
        }
        let mut best = lowest;
        for l in 0..nt {
            best = best.max(through[0][l]);
        }
        (energy * (1.0 + RESIDUAL_FLOOR) - best * 2.0).store_slice(&mut residuals.0[at..at + lanes]);

        for bit in 0..index_bits {
            (by_index[bit][0] - by_index[bit][1])
                .store_slice(&mut planes[index_bits - 1 - bit].0[at..at + lanes]);
        }
        for t in 0..nt {
            for bit in 0..BITS {
                let others = through[t][0] - scores[t][0];
                let (mut zero, mut one) = (others + by_bit[t][0][bit][0], others + by_bit[t][0][bit][1]);
                for l in 1..nt {
                    let others = through[t][l] - scores[t][l];
                    (zero, one) =
                        (zero.max(others + by_bit[t][l][bit][0]), one.max(others + by_bit[t][l][bit][1]));
                }
                (zero - one)
                    .store_slice(&mut planes[index_bits + (t + 1) * BITS - 1 - bit].0[at..at + lanes]);
            }
        }
    }
    residuals
}

/// The largest `Re(conj(s)·z)` over the symbols whose label has each bit at 0, and at 1.
#[inline(always)]
fn best_by_bit<S: Simd, const BITS: usize>(simd: S, z: Lanes<S>, lowest: S::f32s) -> [[S::f32s; 2]; BITS] {
    // Gray labels are mirrored about two axes. After a rotation by half a PSK step, `z` can be
    // folded into one quadrant, and only that quadrant's symbols need scoring.
    if BITS == 1 {
        return [[z.re, -z.re]; BITS];
    }
    let z = z.times(Lanes::splat(simd, half_steps::<BITS>(1)));
    let (across, along) = (z.re.abs(), z.im.abs());
    let mut best = [[lowest; 2]; BITS];
    for phase in 0..(1 << BITS) / 4 {
        let symbol = half_steps::<BITS>(2 * phase + 1);
        let (folded_re, folded_im) = (across * symbol.re, along * symbol.im);
        let [inner @ .., second, first] = &mut best[..] else { continue };
        // The first candidate for a value needs no comparison.
        macro_rules! raise {
            ($best:expr, $is_first:expr, $score:expr) => {
                $best = if $is_first { $score } else { $best.max($score) }
            };
        }
        raise!(first[0], phase == 0, z.im.mul_add(symbol.im, folded_re));
        raise!(first[1], phase == 0, z.im.mul_add(-symbol.im, folded_re));
        raise!(second[0], phase == 0, z.re.mul_add(symbol.re, folded_im));
        raise!(second[1], phase == 0, z.re.mul_add(-symbol.re, folded_im));
        for (bit, best) in inner.iter_mut().enumerate() {
            let value = gray(phase as u32) as usize >> bit & 1;
            raise!(best[value], phase == value << bit, folded_re + folded_im);
        }
    }
    best
}

/// The phasor of `count` half steps of the PSK. The compiler makes it a constant.
#[inline(always)]
fn half_steps<const BITS: usize>(count: usize) -> Complex32 {
    let angle = PI * count as f32 / (1 << BITS) as f32;
    Complex32::new(angle.cos(), angle.sin())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::modem::exhaustive::Costs;
    use padsm_common::math::{complex_gaussian, random};

    #[test]
    fn soft_bits_are_the_max_log_ratios_of_the_exhaustive_search() {
        let mut random = random(1, &[]);
        for modulation in Modulation::all_and_own().filter(|modulation| modulation.block_bits() <= 16) {
            let (nt, bits, nr) =
                (modulation.nt(), modulation.block_bits() as usize, 1 + modulation.psk() % 3);
            let [previous, current] = [(); 2].map(|()| {
                let mut batch = Batch::new(nt, nr);
                (0..PLANE * nt * nr).for_each(|i| {
                    batch.set(i % PLANE, i / PLANE % nt, i / PLANE / nt, complex_gaussian(&mut random))
                });
                batch
            });
            for lane in [0, 13, 31] {
                let (costs, mut least) =
                    (Costs::new(modulation, &previous, &current, lane), vec![[f64::MAX; 2]; bits]);
                for (entry, labels) in modulation.codebook().iter().flat_map(|entry| {
                    (0..1u64 << modulation.symbol_bits()).map(move |labels| (entry, labels))
                }) {
                    let (word, cost) = (
                        u64::from(entry.label()) << modulation.symbol_bits() | labels,
                        costs.total(|t| entry.row(t), labels),
                    );
                    for (bit, least) in least.iter_mut().rev().enumerate() {
                        least[word as usize >> bit & 1] = cost.min(least[word as usize >> bit & 1]);
                    }
                }
                for backend in Backend::available() {
                    let mut soft = Vec::new();
                    let residuals = soft_bits(
                        backend,
                        modulation,
                        [&previous, &current],
                        false,
                        lane..lane + 1,
                        &mut soft,
                    );
                    assert!((f64::from(residuals.0[lane]) - least[0][0].min(least[0][1])).abs() < 1e-3);
                    assert_eq!(soft.len(), bits);
                    for (&soft, [zero, one]) in soft.iter().zip(&least) {
                        assert!(
                            (2.0 * f64::from(soft) - (one - zero)).abs() < 1e-4,
                            "{modulation}, {backend}"
                        );
                    }
                }
            }
        }
    }
}
