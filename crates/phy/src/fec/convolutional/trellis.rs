//! The K=7 convolutional code with generators 133 and 171, its puncturings, and a Viterbi decoder.

use fearless_simd::prelude::*;

use crate::simd::{Backend, vectorized};

/// The generators 133 and 171 (octal), bit-reversed because the shift register keeps its newest bit in the
/// LSB.
const GENERATORS: [usize; 2] = [0o155, 0o117];
/// The encoder's memory, which is also the number of zero tail bits after a message.
pub(super) const MEMORY: usize = 6;
pub(super) const STATES: usize = 1 << MEMORY;

/// A puncturing pattern: for each trellis step of its period, which of the encoder's two outputs are sent.
#[derive(Clone, Copy)]
pub struct Puncturing(pub(super) &'static [[bool; 2]]);

impl Puncturing {
    pub const HALF: Self = Self(&[[true, true]]);
    pub const TWO_THIRDS: Self = Self(&[[true, true], [true, false]]);
    pub const THREE_QUARTERS: Self = Self(&[[true, true], [true, false], [false, true]]);

    /// Returns the number of coded bits for a message of `bytes` bytes, including the tail.
    pub const fn length(self, bytes: usize) -> usize {
        self.bits(8 * bytes + MEMORY)
    }

    /// Returns the number of coded bits sent in the first `steps` trellis steps. The first step of each
    /// puncturing period sends two bits, and the others one.
    pub(super) const fn bits(self, steps: usize) -> usize {
        steps + steps.div_ceil(self.0.len())
    }

    /// Returns the trellis steps that send eight coded bits, which must be whole periods of the pattern.
    pub(super) const fn steps_per_byte(self) -> usize {
        8 / (self.0.len() + 1) * self.0.len()
    }

    /// Gives each coded bit to `emit`. Bytes are taken from their most significant bit.
    pub fn encode(self, message: &[u8], mut emit: impl FnMut(bool)) {
        let (mut register, mut pattern) = (0, self.0.iter().cycle());
        for (index, &byte) in message.iter().chain(&[0]).enumerate() {
            let bits = if index < message.len() { 8 } else { MEMORY };
            for (bit, sent) in (0..bits).zip(&mut pattern) {
                register = register << 1 & (2 * STATES - 1) | usize::from(byte << bit >> 7);
                (0..2)
                    .filter(|&generator| sent[generator])
                    .for_each(|generator| emit(output(register, generator)));
            }
        }
    }

    /// Fast path for error-free input: recovers `message` from the hard coded bits that `next` yields.
    /// Returns whether they form an exact codeword, in which case the Viterbi decoder is not needed.
    #[inline(always)]
    pub fn read_clean(self, mut next: impl FnMut() -> bool, message: &mut [u8]) -> bool {
        let mut register = 0;
        for (step, sent) in (0..8 * message.len() + MEMORY).zip(self.0.iter().cycle()) {
            // Both generators include the newest message bit, so either output determines that bit.
            let earlier = register << 1;
            register = earlier | usize::from(next() != output(earlier, usize::from(!sent[0])));
            if sent[0] && sent[1] && next() != output(register, 1) {
                return false;
            }
            if let (7, Some(byte)) = (step % 8, message.get_mut(step / 8)) {
                *byte = register as u8;
            }
        }
        register.is_multiple_of(STATES)
    }
}

pub(super) const fn output(register: usize, generator: usize) -> bool {
    ((register & GENERATORS[generator]) as u8).count_ones() % 2 == 1
}

/// Working space for the Viterbi algorithm.
#[derive(Default)]
pub struct Viterbi {
    /// Survivor decisions for each trellis step. Bit `j` is set if predecessor `j + 32` beat predecessor `j`
    /// for input 0, and bit `j + 32` likewise for input 1.
    survivors: Vec<u64>,
}

impl Viterbi {
    /// Fills `message` with the ML message. `soft` yields the soft value of each coded bit in turn, at any
    /// scale: positive for a 0, negative for a 1.
    pub fn decode(
        &mut self,
        backend: Backend,
        code: Puncturing,
        soft: impl FnMut() -> f32,
        message: &mut [u8],
    ) {
        self.survivors.resize(8 * message.len() + MEMORY, 0);
        vectorized!(backend, simd => forward(simd, code, soft, &mut self.survivors));
        // Trace back. Each survivor decision is the bit that left the shift register, which is the message
        // bit of six steps earlier.
        let mut state = 0;
        for (bit, survivors) in self.survivors[MEMORY..].iter().enumerate().rev() {
            let dropped = (survivors >> ((state & 1) << 5 | state >> 1)) as u8 & 1;
            state = state >> 1 | dropped << (MEMORY - 1);
            message[bit / 8] = message[bit / 8] >> 1 | dropped << 7;
        }
    }
}

#[inline(always)]
fn forward<S: Simd>(simd: S, code: Puncturing, mut soft: impl FnMut() -> f32, survivors: &mut [u64]) {
    const HALF: usize = STATES / 2;
    // The signs of the two encoder outputs on leaving state `j` with input 0. The butterfly's other three
    // branches differ only in sign.
    const SIGNS: [[f32; HALF]; 2] = {
        let mut signs = [[0.0; HALF]; 2];
        let mut i = 0;
        while i < STATES {
            signs[i % 2][i / 2] = if output(i / 2 * 2, i % 2) { -1.0 } else { 1.0 };
            i += 1;
        }
        signs
    };
    let lanes = S::f32s::LEN;
    let mut metrics = [f32::NEG_INFINITY; STATES];
    metrics[0] = 0.0;
    for (survivors, sent) in survivors.iter_mut().zip(code.0.iter().cycle()) {
        let first = if sent[0] { soft() } else { 0.0 };
        let second = if sent[1] { soft() } else { 0.0 };
        let before = metrics;
        let mut upper_wins = 0;
        for group in 0..HALF / lanes {
            let j = group * lanes;
            let branch = S::f32s::from_slice(simd, &SIGNS[0][j..j + lanes])
                .mul_add(first, S::f32s::from_slice(simd, &SIGNS[1][j..j + lanes]) * second);
            let lower = S::f32s::from_slice(simd, &before[j..j + lanes]);
            let upper = S::f32s::from_slice(simd, &before[HALF + j..HALF + j + lanes]);
            let (zero, one) = ((lower + branch, upper - branch), (lower - branch, upper + branch));
            upper_wins |= zero.1.simd_gt(zero.0).to_bitmask() << j;
            upper_wins |= one.1.simd_gt(one.0).to_bitmask() << (HALF + j);
            let (low, high) = zero.0.max(zero.1).interleave(one.0.max(one.1));
            low.store_slice(&mut metrics[2 * j..][..lanes]);
            high.store_slice(&mut metrics[2 * j + lanes..][..lanes]);
        }
        *survivors = upper_wins;
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use padsm_common::math::{gaussian, random};

    fn symbols(code: Puncturing, message: &[u8]) -> Vec<f32> {
        let mut symbols = Vec::new();
        code.encode(message, |bit| symbols.push(if bit { -1.0 } else { 1.0 }));
        assert_eq!(symbols.len(), code.length(message.len()));
        symbols
    }

    fn signs(soft: &[f32]) -> impl FnMut() -> bool {
        let mut soft = soft.iter();
        move || *soft.next().unwrap() < 0.0
    }

    fn decode(backend: Backend, code: Puncturing, soft: &[f32], bytes: usize) -> Vec<u8> {
        let (mut message, mut soft) = (vec![0xa5; bytes], soft.iter());
        Viterbi::default().decode(backend, code, || *soft.next().unwrap(), &mut message);
        message
    }

    #[test]
    fn any_two_wrong_symbols_are_corrected_at_every_rate_on_every_back_end() {
        let message = [0x9e, 0x37, 0x79, 0xb9, 0x7f];
        for code in [Puncturing::HALF, Puncturing::TWO_THIRDS, Puncturing::THREE_QUARTERS] {
            let sent = symbols(code, &message);
            for (first, second) in
                (0..sent.len()).flat_map(|first| (0..first).map(move |second| (first, second)))
            {
                let mut soft = sent.clone();
                (soft[first], soft[second]) = (-soft[first], -soft[second]);
                for backend in Backend::available() {
                    assert_eq!(decode(backend, code, &soft, 5), message, "{backend}: {first}, {second}");
                }
            }
        }
    }

    #[test]
    fn only_an_exact_coding_is_read_without_the_decoder() {
        let message = [0x9e, 0x37, 0x79, 0xb9, 0x7f];
        for code in [Puncturing::HALF, Puncturing::TWO_THIRDS, Puncturing::THREE_QUARTERS] {
            let (sent, mut read) = (symbols(code, &message), [0; 5]);
            assert!(code.read_clean(signs(&sent), &mut read) && read == message);
            for wrong in 0..sent.len() {
                let mut soft = sent.clone();
                soft[wrong] = -soft[wrong];
                assert!(!code.read_clean(signs(&soft), &mut read), "{wrong}");
            }
        }
    }

    #[test]
    fn the_fec_crate_encodes_the_same_and_decodes_no_better() {
        let polynomials = GENERATORS.map(|generator| generator as u16);
        let (mut encoder, mut decoder) =
            (fec::ConvEncoder::new(2, 7, &polynomials), fec::ConvDecoder::new(2, 7, &polynomials));
        let (mut random, mut message) = (random(1, &[]), vec![0; 20_000]);
        random.fill_bytes(&mut message);
        let mut packed = vec![0; encoder.encode_len(message.len())];
        let length = encoder.encode(&message, &mut packed).unwrap();
        let theirs: Vec<_> =
            (0..length).map(|i| 1.0 - 2.0 * f32::from(packed[i / 8] << (i % 8) >> 7)).collect();
        let ours = symbols(Puncturing::HALF, &message);
        assert!(theirs[..ours.len()] == ours);

        // Eb/N0 is 2 dB, where about 0.6% of the bits stay wrong.
        let soft: Vec<_> =
            theirs.iter().map(|symbol| symbol + 0.794 * gaussian(&mut random) as f32).collect();
        let mut decoded = vec![0; message.len()];
        decoder
            .decode_soft(
                &soft.iter().map(|value| (128.0 - 32.0 * value) as u8).collect::<Vec<_>>(),
                &mut decoded,
            )
            .unwrap();
        let wrong =
            |a: &[u8], b: &[u8]| a.iter().zip(b).map(|(a, b)| f64::from((a ^ b).count_ones())).sum::<f64>();
        for backend in Backend::available() {
            let own = decode(backend, Puncturing::HALF, &soft, message.len());
            let (errors, their_errors) = (wrong(&own, &message), wrong(&decoded, &message));
            assert!(errors > 500.0 && errors < 1.05 * their_errors, "{errors} against {their_errors}");
            assert!(wrong(&own, &decoded) < 0.4 * their_errors);
        }
    }
}
