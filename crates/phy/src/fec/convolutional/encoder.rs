//! Encodes and interleaves eight coded bits at a time.

use super::clean::spread;
use super::trellis::{MEMORY, Puncturing, output};
use crate::fec::interleaver::{interleaver_stride, strided_bytes};

/// The most message bits behind eight coded bits.
const MOST_STEPS: usize = 6;

/// A lookup table from the encoder's state and the next `steps` message bits to eight coded bits.
pub struct Encoder {
    pub code: Puncturing,
    steps: usize,
    table: [u8; 1 << (MEMORY + MOST_STEPS)],
}

impl Encoder {
    pub const HALF: Self = Self::new(Puncturing::HALF);
    pub const THREE_QUARTERS: Self = Self::new(Puncturing::THREE_QUARTERS);

    const fn new(code: Puncturing) -> Self {
        let steps = code.steps_per_byte();
        let (mut table, mut index) = ([0; _], 0);
        while index < table.len() {
            let mut bit = 0;
            while bit < 2 * steps {
                let (step, generator) = (bit / 2, bit % 2);
                if code.0[step % code.0.len()][generator] {
                    table[index] = table[index] << 1 | output(index >> (steps - 1 - step), generator) as u8;
                }
                bit += 1;
            }
            index += 1;
        }
        Self { code, steps, table }
    }

    /// Writes the interleaved codeword of `message` to the first `body_bits` bits of `body`.
    #[inline(always)]
    pub fn encode(&self, message: &[u8], body_bits: usize, body: &mut [u8], scratch: &mut Vec<u8>) {
        let padded = body_bits.next_multiple_of(8);
        scratch.clear();
        scratch.resize(2 * padded, 0);
        let (bits, runs) = scratch.split_at_mut(padded);
        // Zeros follow the message, and they flush the encoder, so every coded bit after the tail is 0.
        let (mut message_bytes, mut register, mut unread) = (message.iter(), 0, 0);
        for bits in &mut bits.as_chunks_mut().0[..self.code.length(message.len()).div_ceil(8)] {
            if unread < self.steps {
                register = register << 8 | usize::from(*message_bytes.next().unwrap_or(&0));
                unread += 8;
            }
            unread -= self.steps;
            *bits = spread(self.table[(register >> unread) % self.table.len()]);
        }
        // Coded bit k goes to place k·stride, so place p holds coded bit p·stride⁻¹, modulo the body's bits.
        let stride = modular_inverse(interleaver_stride(body_bits), body_bits);
        let (mut next, body) = (strided_bytes(&bits[..body_bits], stride, runs), &mut body[..padded / 8]);
        body.iter_mut().for_each(|byte| *byte = next());
        body[padded / 8 - 1] &= u8::MAX << (padded - body_bits);
    }
}

/// The inverse of `value` modulo `modulus`, which must be coprime with it, by the extended Euclidean algorithm.
fn modular_inverse(value: usize, modulus: usize) -> usize {
    let (mut remainders, mut factors) = ([modulus as i64, value as i64], [0, 1]);
    while remainders[1] > 0 {
        let quotient = remainders[0] / remainders[1];
        [remainders, factors] = [remainders, factors].map(|[older, newer]| [newer, older - quotient * newer]);
    }
    factors[0].rem_euclid(modulus as i64) as usize
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use crate::fec::interleaver::interleaver;
    use padsm_common::math::random;

    #[test]
    fn the_table_gives_the_bits_of_the_shift_register() {
        for encoder in [&Encoder::HALF, &Encoder::THREE_QUARTERS] {
            for size in (1..60).chain([1504]) {
                let (mut message, body_bits) = (vec![0; size], encoder.code.length(size) + size % 19);
                random(size as u64, &[]).fill_bytes(&mut message);
                let [mut expected, mut body] = [(); 2].map(|()| vec![0; body_bits.div_ceil(8)]);
                let mut place = interleaver(body_bits);
                encoder.code.encode(&message, |bit| {
                    let place = place();
                    expected[place / 8] |= u8::from(bit) << (7 - place % 8);
                });
                encoder.encode(&message, body_bits, &mut body, &mut vec![7; 9]);
                assert_eq!(body, expected, "{size} bytes");
            }
        }
    }
}
