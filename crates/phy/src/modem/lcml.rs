//! The paper's low-complexity maximum-likelihood (LC-ML) detector, with one block in each vector lane.
//!
//! For each pair of a slot `t` of this block and a slot `l` of the previous block, `z` is the inner product of the two
//! slots over the antennas. The pair's *score* is the largest `Re(conj(s)·z)` over the PSK symbols `s`. The norms in the
//! paper's cost table have the same sum for every permutation, so the kernel drops the norms and picks the permutation
//! with the highest total score. Scores need no arctangent, and phases are sliced only for the winning permutation.

use std::f32::consts::FRAC_1_SQRT_2;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::codebook::{self, Entry};
use super::{Batch, Modulation, ungray};
use crate::simd::{Backend, Lanes, PLANE, Plane, groups, vectorized};

/// Cosine and sine of half a PSK step, for 8-PSK and 16-PSK.
const PI_8: Complex32 = Complex32::new(0.923_879_5, 0.382_683_43);
const PI_16: Complex32 = Complex32::new(0.980_785_25, 0.195_090_32);

/// Decides the word of every lane of `current`, given the block before it in `previous`.
pub fn lcml(
    backend: Backend,
    modulation: Modulation,
    previous: &Batch,
    current: &Batch,
    words: &mut [u64; PLANE],
) {
    type Kernel = fn(Backend, Modulation, [&Batch; 2], &mut [u64; PLANE]);
    const fn orders<const NT: usize, const UNROLLED: bool>() -> [Kernel; 4] {
        [
            sized::<NT, 1, UNROLLED>,
            sized::<NT, 2, UNROLLED>,
            sized::<NT, 3, UNROLLED>,
            sized::<NT, 4, UNROLLED>,
        ]
    }
    const FOR_PAPER: [[Kernel; 4]; 4] =
        [orders::<1, true>(), orders::<2, true>(), orders::<3, true>(), orders::<4, true>()];
    const FOR_ANY: [[Kernel; 4]; 6] = [
        orders::<1, true>(),
        orders::<2, false>(),
        orders::<3, false>(),
        orders::<4, false>(),
        orders::<5, false>(),
        orders::<6, false>(),
    ];
    let size = modulation.nt() - 1;
    let kernels = FOR_PAPER.get(size).filter(|_| modulation.tag() == 0).unwrap_or(&FOR_ANY[size]);
    kernels[modulation.psk_bits() as usize - 1](backend, modulation, [previous, current], words);
}

/// LC-ML for one Nt and PSK order. `UNROLLED` compiles in the paper's codebook, for up to four taps.
fn sized<const NT: usize, const BITS: u32, const UNROLLED: bool>(
    backend: Backend,
    modulation: Modulation,
    blocks: [&Batch; 2],
    words: &mut [u64; PLANE],
) {
    let book = if UNROLLED { &[] } else { modulation.codebook() };
    vectorized!(backend, simd => kernel::<_, NT, BITS, UNROLLED>(simd, book, blocks, words));
}

#[inline(always)]
fn kernel<S: Simd, const NT: usize, const BITS: u32, const UNROLLED: bool>(
    simd: S,
    book: &[Entry],
    [previous, current]: [&Batch; 2],
    words: &mut [u64; PLANE],
) {
    assert_eq!(previous.nr(), current.nr());
    let lanes = S::f32s::LEN;
    let zero = Lanes::splat(simd, Complex32::ZERO);
    let mut pairs = [[zero; NT]; NT];
    let mut scores = [[zero.re; NT]; NT];
    let (before, now) = (previous.slots(NT), current.slots(NT));

    for at in groups(simd, PLANE) {
        // With the usual number of antennas as a constant, the kernel has a fifth fewer instructions.
        match current.nr() {
            2 => correlate::<S, NT, BITS>(simd, [before, now], 2, at, &mut pairs, &mut scores),
            nr => correlate::<S, NT, BITS>(simd, [before, now], nr, at, &mut pairs, &mut scores),
        }
        let winner = search::<S, NT, UNROLLED>(simd, book, &scores);

        let mut labels = S::u32s::splat(simd, 0);
        for (t, pairs) in pairs.iter().enumerate() {
            let z = choose(simd, pairs, winner, Entry::ROW_BITS * t as u32);
            labels = slice::<S, BITS>(simd, z, labels);
        }
        let (index, labels) = ((winner >> Entry::LABEL_SHIFT).widen(), labels.widen());
        let (low, high) = words[at..at + lanes].split_at_mut(lanes / 2);
        ((index.0 << (NT as u32 * BITS)) | labels.0).store_slice(low);
        ((index.1 << (NT as u32 * BITS)) | labels.1).store_slice(high);
    }
}

/// Fills in `z` and its score for each slot `t` of this block and `l` of the previous block, in the lanes from `at`.
#[inline(always)]
fn correlate<S: Simd, const NT: usize, const BITS: u32>(
    simd: S,
    [before, now]: [&[[Plane; 2]]; 2],
    nr: usize,
    at: usize,
    pairs: &mut [[Lanes<S>; NT]; NT],
    scores: &mut [[S::f32s; NT]; NT],
) {
    let (before, now) = (&before[..NT * nr], &now[..NT * nr]);
    for t in 0..NT {
        let first = Lanes::load(simd, &now[t * nr], at);
        let mut row = [first; NT];
        for l in 0..NT {
            row[l] = Lanes::load(simd, &before[l * nr], at).inner(first);
        }
        for antenna in 1..nr {
            let value = Lanes::load(simd, &now[t * nr + antenna], at);
            for l in 0..NT {
                row[l] = row[l].add_inner(Lanes::load(simd, &before[l * nr + antenna], at), value);
            }
        }
        for l in 0..NT {
            (pairs[t][l], scores[t][l]) = (row[l], score::<S, BITS>(row[l]));
        }
    }
}

/// In each lane, selects the element of `options` whose index is the bit field at bit `first` of `numbers`.
#[inline(always)]
fn choose<S: Simd, const NT: usize>(
    simd: S,
    options: &[Lanes<S>; NT],
    numbers: S::u32s,
    first: u32,
) -> Lanes<S> {
    // Each bit halves the options. The bit is shifted to the sign, which is all that a blend instruction reads.
    let mut options = *options;
    for bit in 0..Entry::ROW_BITS {
        let set = (numbers << (31 - first - bit)).bitcast::<S::i32s>().simd_lt(S::i32s::splat(simd, 0));
        for pair in 0..NT.div_ceil(2) {
            let (low, high) = ((2 * pair) << bit, (2 * pair + 1) << bit);
            if high < NT {
                let (a, b) = (options[low], options[high]);
                options[low] = Lanes { re: set.select(b.re, a.re), im: set.select(b.im, a.im) };
            }
        }
    }
    options[0]
}

/// The codebook entry with the highest total score.
#[inline(always)]
fn search<S: Simd, const NT: usize, const UNROLLED: bool>(
    simd: S,
    book: &[Entry],
    scores: &[[S::f32s; NT]; NT],
) -> S::u32s {
    let mut best = (S::f32s::splat(simd, f32::NEG_INFINITY), S::u32s::splat(simd, 0));
    if UNROLLED {
        // Unrolled over a constant codebook, so that every score has a fixed address. The packed entries come in
        // rising order, so an integer maximum keeps the latest winner, and is cheaper than a blend.
        let book = const { &codebook::build(if UNROLLED { NT } else { 1 }) };
        macro_rules! labels {
            ($($label:literal)+) => {$(
                if $label < codebook::size(NT) {
                    let entry = book[const { ungray($label) } as usize];
                    let (top, better) = compete::<S, NT>(scores, entry, best.0);
                    best = (top, best.1.max(better.to_vector().cast_unsigned() & entry.0));
                }
            )+};
        }
        labels!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
    } else {
        for &entry in book {
            let (top, better) = compete::<S, NT>(scores, entry, best.0);
            best = (top, better.select(S::u32s::splat(simd, entry.0), best.1));
        }
    }
    best.1
}

/// Returns the best total score so far, and the lanes in which `entry` has just become the best.
#[inline(always)]
fn compete<S: Simd, const NT: usize>(
    scores: &[[S::f32s; NT]; NT],
    entry: Entry,
    best: S::f32s,
) -> (S::f32s, S::mask32s) {
    let mut sum = scores[0][entry.row(0)];
    for t in 1..NT {
        sum += scores[t][entry.row(t)];
    }
    (sum.max(best), sum.simd_gt(best))
}

/// The largest `Re(conj(s)·z)` over the PSK symbols `s`.
#[inline(always)]
pub fn score<S: Simd, const BITS: u32>(z: Lanes<S>) -> S::f32s {
    let (a, b) = (z.re.abs(), z.im.abs());
    let (axis, diagonal) = (a.max(b), (a + b) * FRAC_1_SQRT_2);
    match BITS {
        1 => a,
        2 => axis,
        3 => axis.max(diagonal),
        _ => axis.max(diagonal).max(axis.mul_add(PI_8.re, a.min(b) * PI_8.im)),
    }
}

/// Shifts the Gray label of the symbol nearest to `z` into `labels`.
#[inline(always)]
fn slice<S: Simd, const BITS: u32>(simd: S, z: Lanes<S>, labels: S::u32s) -> S::u32s {
    // After a rotation by half a PSK step, the decision boundaries lie on the axes and their bisectors. Each Gray
    // bit is then the side of one such line that `z` is on.
    let z = match BITS {
        1 => return push_sign::<S>(labels, z.re),
        2 => Lanes { re: z.re - z.im, im: z.re + z.im },
        3 => z.times(Lanes::splat(simd, PI_8)),
        _ => z.times(Lanes::splat(simd, PI_16)),
    };
    let (a, b) = (z.re.abs(), z.im.abs());
    let mut labels = push_sign::<S>(push_sign::<S>(labels, z.im), z.re);
    if BITS >= 3 {
        labels = push_sign::<S>(labels, a - b);
    }
    if BITS == 4 {
        labels = push_sign::<S>(labels, a.max(b).mul_sub(PI_8.im / PI_8.re, a.min(b)));
    }
    labels
}

#[inline(always)]
fn push_sign<S: Simd>(labels: S::u32s, value: S::f32s) -> S::u32s {
    (labels << 1) | (value.to_bits() >> 31)
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use crate::modem::exhaustive::{Costs, exhaustive};
    use crate::modem::{Encoder, MAX_NR};
    use padsm_common::math::{Random, complex_gaussian, random};

    /// Random words through a fresh Rayleigh channel in each lane.
    fn blocks(
        modulation: Modulation,
        nr: usize,
        noise: f32,
        random: &mut Random,
    ) -> ([Batch; 2], [u64; PLANE]) {
        let nt = modulation.nt();
        let mut batches = [Batch::new(nt, nr), Batch::new(nt, nr)];
        let mut sent = [0; PLANE];
        let mut encoder = Encoder::new(modulation);
        for (lane, word) in sent.iter_mut().enumerate() {
            let gains: Vec<_> = (0..nt * nr).map(|_| complex_gaussian(random)).collect();
            for batch in &mut batches {
                *word = random.next_u64() >> (64 - modulation.block_bits());
                for (t, slot) in encoder.encode(*word).iter().enumerate() {
                    for r in 0..nr {
                        let clean = gains[slot.member() * nr + r] * slot.symbol();
                        batch.set(lane, t, r, clean + complex_gaussian(random) * noise);
                    }
                }
            }
        }
        (batches, sent)
    }

    #[test]
    fn without_noise_every_size_returns_what_was_sent() {
        let mut random = random(2, &[]);
        for modulation in Modulation::all_and_own() {
            for nr in 2..=MAX_NR {
                let ([previous, current], sent) = blocks(modulation, nr, 0.0, &mut random);
                for backend in Backend::available() {
                    let mut words = [0; PLANE];
                    lcml(backend, modulation, &previous, &current, &mut words);
                    assert_eq!(words, sent, "{modulation}, Nr={nr}, {backend}");
                }
            }
        }
    }

    #[test]
    fn decisions_are_the_exhaustive_detectors_on_every_back_end() {
        let mut random = random(3, &[]);
        let (mut compared, mut ties, mut wrong_words) = (0, 0, 0);
        // Only Nt=6 with 16-PSK, at 2^33 hypotheses for each block, is out of reach.
        for modulation in
            Modulation::all_and_own().filter(|m| m.block_bits() <= if m.tag() == 0 { 27 } else { 18 })
        {
            let count = ((1usize << 24) >> modulation.block_bits()).clamp(1, 512);
            for nr in 1..=MAX_NR {
                for round in 0..count.div_ceil(PLANE) {
                    let noise = [0.7, 0.2, 3.0, 0.03][round % 4];
                    let ([previous, current], sent) = blocks(modulation, nr, noise, &mut random);
                    let expected: Vec<_> = (0..count.min(PLANE))
                        .map(|lane| exhaustive(modulation, &previous, &current, lane))
                        .collect();
                    wrong_words += expected.iter().zip(sent).filter(|(a, b)| **a != *b).count();
                    for backend in Backend::available() {
                        let mut words = [0; PLANE];
                        lcml(backend, modulation, &previous, &current, &mut words);
                        for (lane, (&word, &expected)) in words.iter().zip(&expected).enumerate() {
                            compared += 1;
                            if word != expected {
                                let costs = Costs::new(modulation, &previous, &current, lane);
                                let cost = |word: u64| {
                                    let position = ungray((word >> modulation.symbol_bits()) as u32);
                                    let entry = modulation.codebook()[position as usize];
                                    costs.total(|t| entry.row(t), word)
                                };
                                let excess = cost(word) / cost(expected) - 1.0;
                                assert!(excess < 1e-5, "{modulation}, Nr={nr}, {backend}: {excess}");
                                ties += 1;
                            }
                        }
                    }
                }
            }
        }
        println!("{compared} decisions, {ties} ties");
        assert!(ties * 1000 < compared, "{ties} ties in {compared}");
        assert!(wrong_words > 5000, "the noise has to make the decisions hard");
    }
}
