//! A sliding-block Viterbi decoder in 16-bit integers. A long message is cut into stretches, and each SIMD
//! lane decodes one.
//!
//! Each lane starts in an unknown state before its stretch, and its traceback starts after the stretch. No
//! arithmetic crosses lanes. The result is nearly always the ML message, but must be confirmed by a CRC.

use fearless_simd::prelude::*;
use fearless_simd::{i16x16, u32x16};

use super::trellis::{Puncturing, STATES, output};
use crate::fec::interleaver::interleaver_stride;
use crate::samples::nearest;
use crate::simd::{Backend, vectorized};

const LANES: usize = 16;
/// A lane's stretch of the message is a multiple of this many trellis steps, so that it starts on a byte
/// boundary and at the start of the puncturing pattern.
const UNIT: usize = 24;
/// Extra trellis steps that a lane runs before and after its stretch, enough for the survivor paths of the
/// punctured code to merge.
const OVERLAP: usize = 3 * UNIT;
/// Quantiser scale: the 12.5th percentile of the soft magnitudes maps to `WEAK`. The next constant is the
/// saturation limit.
const WEAK: f32 = 16.0;
const STRONGEST: i16 = 500;
/// Trellis steps between normalisations of the path metrics. This keeps them within 28 branch metrics of 0,
/// so they fit in 16 bits.
const NORMALISED_EVERY: usize = 16;
/// Number of soft values that are sampled to choose the quantiser's scale.
const SAMPLED: usize = 64;

type Row = [i16; LANES];

#[derive(Default)]
pub struct SlidingViterbi {
    /// The quantised soft values, followed by one extra value that stands for a certain 0 bit.
    quantised: Vec<i16>,
    /// For each step, a bit for each state that says whether the upper of its two predecessors won.
    survivors: Vec<[Row; STATES / 16]>,
}

impl SlidingViterbi {
    /// The shortest message, in bytes, for which this decoder is faster than the full Viterbi decoder.
    pub const SHORTEST: usize = 64;

    /// Fills `message` from a body's soft values, which are interleaved.
    pub fn decode(&mut self, backend: Backend, code: Puncturing, soft: &[f32], message: &mut [u8]) {
        let mut sizes: [f32; SAMPLED] =
            std::array::from_fn(|n| soft[(n * (soft.len() / SAMPLED) + n) % soft.len()].abs());
        let weak = *sizes.select_nth_unstable_by(SAMPLED / 8, f32::total_cmp).1;
        let (scale, limit) = (WEAK / weak.max(sizes[SAMPLED - 1] / 1e3).max(1e-30), f32::from(STRONGEST));
        self.quantised.resize(soft.len(), 0);
        vectorized!(backend, _ => for (whole, soft) in self.quantised.iter_mut().zip(soft) {
            let scaled = soft * scale;
            *whole = nearest(if scaled.abs() < limit { scaled } else { limit.copysign(scaled) }) as i16;
        });
        self.quantised.push(STRONGEST);

        let stretch = (8 * message.len()).div_ceil(LANES).next_multiple_of(UNIT);
        self.survivors.resize(stretch + 2 * OVERLAP, Default::default());
        vectorized!(backend, simd => {
            let input = Deinterleaver::new(simd, &self.quantised, code, message.len(), stretch);
            let best = forward(simd, code, input, &mut self.survivors);
            trace_back(simd, &self.survivors[OVERLAP..], best, stretch, message);
        });
    }
}

/// Deinterleaves on the fly: yields the soft value of the next coded bit for each SIMD lane.
struct Deinterleaver<'a, S: Simd> {
    quantised: &'a [i16],
    /// Each lane's next coded-bit index, and that bit's interleaved position. Indices before the start of the
    /// message wrap round to large values.
    bits: u32x16<S>,
    places: u32x16<S>,
    count: u32,
    stride: u32,
}

impl<'a, S: Simd> Deinterleaver<'a, S> {
    #[inline(always)]
    fn new(simd: S, quantised: &'a [i16], code: Puncturing, bytes: usize, stretch: usize) -> Self {
        let size = quantised.len() - 1;
        let stride = interleaver_stride(size) as i64;
        let first = |lane: usize| code.bits(lane * stretch) as i64 - code.bits(OVERLAP) as i64;
        Self {
            quantised,
            bits: u32x16::from_fn(simd, |lane| first(lane) as u32),
            places: u32x16::from_fn(simd, |lane| (first(lane) * stride).rem_euclid(size as i64) as u32),
            count: code.length(bytes) as u32,
            stride: stride as u32,
        }
    }

    #[inline(always)]
    fn read(&mut self, simd: S, row: &mut Row) {
        // Outside the message the encoder is in state 0 and outputs zeros, so point those lanes at the extra
        // "certain 0" value.
        let size = u32x16::splat(simd, self.quantised.len() as u32 - 1);
        let places = self.bits.simd_lt(self.count).select(self.places, size).to_array();
        for (value, place) in row.iter_mut().zip(places) {
            *value = self.quantised[place as usize];
        }
        let next = self.places + self.stride;
        (self.bits, self.places) = (self.bits + 1, next.min(next - size));
    }
}

/// The Viterbi forward pass: fills `survivors`, and returns each lane's best final state.
#[inline(always)]
fn forward<S: Simd>(
    simd: S,
    code: Puncturing,
    mut input: Deinterleaver<S>,
    survivors: &mut [[Row; STATES / 16]],
) -> i16x16<S> {
    let zero = i16x16::splat(simd, 0);
    let mut metrics = [[zero; STATES]; 2];
    let [mut before, mut after] = metrics.each_mut();
    let mut pattern = code.0.iter().cycle();
    // Gather a group of steps' inputs first. Loading a vector right after storing its elements would stall
    // store forwarding.
    for survivors in survivors.chunks_mut(NORMALISED_EVERY) {
        let mut rows = [[[0; LANES]; 2]; NORMALISED_EVERY];
        for (rows, sent) in rows.iter_mut().zip(&mut pattern) {
            for (row, &is_sent) in rows.iter_mut().zip(sent) {
                if is_sent {
                    input.read(simd, row);
                }
            }
        }
        for (survivors, row) in survivors.iter_mut().zip(rows) {
            let (first, second) = (i16x16::simd_from(simd, row[0]), i16x16::simd_from(simd, row[1]));
            let (sum, difference) = (first + second, first - second);
            macro_rules! butterflies {
                ($($word:literal: $($j:literal)+;)+) => {$({
                    let mut bits = zero;
                    $(
                        // The branch metric for leaving state `j` with input 0. The butterfly's other three
                        // branches differ only in sign.
                        let branch = if const { output(2 * $j, 0) == output(2 * $j, 1) } { sum } else { difference };
                        let (lower, upper) = (before[$j], before[$j + STATES / 2]);
                        let mut into = [(lower + branch, upper - branch), (lower - branch, upper + branch)];
                        if const { output(2 * $j, 0) } {
                            into = [into[1], into[0]];
                        }
                        (after[2 * $j], after[2 * $j + 1]) = (into[0].0.max(into[0].1), into[1].0.max(into[1].1));
                        bits = bits + bits - into[0].1.simd_gt(into[0].0).to_vector();
                        bits = bits + bits - into[1].1.simd_gt(into[1].0).to_vector();
                    )+
                    survivors[$word] = bits.to_array();
                })+};
            }
            butterflies!(0: 0 1 2 3 4 5 6 7; 1: 8 9 10 11 12 13 14 15; 2: 16 17 18 19 20 21 22 23; 3: 24 25 26 27 28 29 30 31;);
            std::mem::swap(&mut before, &mut after);
        }
        let origin = before[0];
        for metric in before.iter_mut() {
            *metric -= origin;
        }
    }
    let mut best = (before[0], zero);
    for (state, &metric) in before.iter().enumerate() {
        best = (best.0.max(metric), metric.simd_gt(best.0).select(i16x16::splat(simd, state as i16), best.1));
    }
    best.1
}

/// Traces each lane back from `state`, and writes its stretch of `message`. `survivors` begins at the first
/// step of the stretches. The decision of state `s` is bit `15 − s % 16` of word `s / 16`.
#[inline(always)]
fn trace_back<S: Simd>(
    simd: S,
    survivors: &[[Row; STATES / 16]],
    mut state: i16x16<S>,
    stretch: usize,
    message: &mut [u8],
) {
    let mut bytes = i16x16::splat(simd, 0);
    for (step, words) in survivors.iter().enumerate().rev() {
        // The lowest bit of a state is the most recent message bit.
        bytes = bytes >> 1 | (state & 1) << 7;
        if step < stretch && step % 8 == 0 {
            for (lane, byte) in bytes.to_array().into_iter().enumerate() {
                if let Some(place) = message.get_mut((lane * stretch + step) / 8) {
                    *place = byte as u8;
                }
            }
        }
        let has = |bit: i16| (state & bit).simd_eq(bit);
        let word = |index: usize| i16x16::simd_from(simd, words[index]);
        let mut own = has(32).select(has(16).select(word(3), word(2)), has(16).select(word(1), word(0)));
        for bit in [8, 4, 2, 1] {
            own = has(bit).select(own << bit as u32, own);
        }
        state = state >> 1 | (own >> 15) & (STATES / 2) as i16;
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use crate::fec::Viterbi;
    use crate::fec::interleaver::interleaver;
    use padsm_common::math::{gaussian, random};

    #[test]
    fn it_decodes_nearly_every_message_that_the_plain_decoder_does() {
        let (mut random, mut sliding) = (random(1, &[]), SlidingViterbi::default());
        for (code, sigma) in [(Puncturing::HALF, 0.68), (Puncturing::THREE_QUARTERS, 0.5)] {
            let (mut plain_good, mut good) = (0, vec![0; Backend::available().len()]);
            for round in 0..200 {
                let (mut message, mut soft) = (vec![0; SlidingViterbi::SHORTEST + 7 * round], Vec::new());
                random.fill_bytes(&mut message);
                // Test soft values at any scale, with a tenth of them much larger than the rest.
                code.encode(&message, |bit| {
                    let value = if bit { -1.0 } else { 1.0 };
                    let value = if random.next_u32() % 10 == 0 {
                        300.0 * value
                    } else {
                        value + sigma * gaussian(&mut random)
                    };
                    soft.push(value as f32 * [1e-9, 1.0, 1e9][round % 3]);
                });
                let (mut decoded, mut values) = (vec![0; message.len()], soft.iter());
                Viterbi::default().decode(Backend::default(), code, || *values.next().unwrap(), &mut decoded);
                plain_good += usize::from(decoded == message);
                // Add padding bits, as the last block of a real body has.
                let mut interleaved = vec![-soft[0]; soft.len() + round % 16];
                let mut place = interleaver(interleaved.len());
                soft.iter().for_each(|&value| interleaved[place()] = value);
                for (good, backend) in good.iter_mut().zip(Backend::available()) {
                    decoded.fill(0xa5);
                    sliding.decode(backend, code, &interleaved, &mut decoded);
                    *good += usize::from(decoded == message);
                }
            }
            assert!((100..198).contains(&plain_good), "{plain_good}");
            assert!(
                good.iter().all(|&count| count == good[0] && count + 4 >= plain_good),
                "{good:?} of {plain_good}"
            );
        }
    }
}
