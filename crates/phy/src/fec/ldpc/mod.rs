//! The LDPC codes of 5G NR (3GPP TS 38.212, sections 5.2.2, 5.3.2 and 5.4.2.1).
//!
//! A message is cut into code blocks of nearly equal size. Each is encoded with a lifted base graph, and rate matching
//! sends the start of its codeword, as redundancy version 0 does. An interleaver then spreads the bytes of all code
//! blocks over the frame. Code blocks carry no CRC of their own, because the frame's CRC covers them all.

mod bits;
mod decoder;
mod encoder;
mod graph;

use std::ops::Range;

use self::decoder::Decoder;
use self::graph::{BaseGraph, CodeBlock};
use super::Code;
use super::interleaver::interleaver;
use crate::simd::Backend;

/// The rate of an LDPC code: message bits for each coded bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LdpcRate {
    /// Rate 1/3.
    OneThird,
    /// Rate 1/2.
    Half,
    /// Rate 2/3.
    TwoThirds,
    /// Rate 3/4.
    ThreeQuarters,
    /// Rate 5/6.
    FiveSixths,
}

impl LdpcRate {
    /// Returns the code rate as `(numerator, denominator)`.
    pub fn fraction(self) -> (usize, usize) {
        [(1, 3), (1, 2), (2, 3), (3, 4), (5, 6)][self as usize]
    }

    /// Segments a message into code blocks. Yields each block's range of message bytes, and its dimensions.
    pub(super) fn code_blocks(self, message_bytes: usize) -> impl Iterator<Item = (Range<usize>, CodeBlock)> {
        let (numerator, denominator) = self.fraction();
        let graph = BaseGraph::choose(8 * message_bytes, numerator as f64 / denominator as f64);
        let count = (8 * message_bytes).div_ceil(graph.max_message_bits());
        (0..count).map(move |index| {
            let bytes = index * message_bytes / count..(index + 1) * message_bytes / count;
            let coded_bytes = (bytes.len() * denominator).div_ceil(numerator);
            (bytes.clone(), CodeBlock::new(graph, 8 * bytes.len(), 8 * coded_bytes))
        })
    }

    pub(super) fn coded_bits(self, message_bytes: usize) -> usize {
        self.code_blocks(message_bytes).map(|(_, block)| block.coded_bits).sum()
    }
}

/// An LDPC code of one rate, for messages of any length, with its decoder's working space.
pub struct Ldpc {
    rate: LdpcRate,
    backend: Backend,
    /// The decoder gives up on a code block after this many iterations.
    pub max_iterations: usize,
    decoder: Decoder,
    quantised: Vec<[i8; decoder::LANES]>,
    deinterleaved: Vec<[i8; 8]>,
}

impl Ldpc {
    pub fn new(backend: Backend, rate: LdpcRate) -> Self {
        let (decoder, quantised, deinterleaved) = Default::default();
        Self { rate, backend, max_iterations: 25, decoder, quantised, deinterleaved }
    }

    /// Returns a generator of each successive coded byte's interleaved position in the body.
    fn interleaver(&self, message_bytes: usize) -> impl FnMut() -> usize + use<> {
        interleaver(self.coded_bits(message_bytes) / 8)
    }

    /// Decodes the body's LLRs into `message`. Returns whether the parity checks of every code block hold.
    pub fn decode_checked(&mut self, llrs: &[f32], message: &mut [u8]) -> bool {
        decoder::quantise(self.backend, llrs, &mut self.quantised);
        let (mut place, mut all_hold) = (self.interleaver(message.len()), true);
        for (bytes, block) in self.rate.code_blocks(message.len()) {
            let by_byte = self.quantised.as_flattened().as_chunks().0;
            self.deinterleaved.clear();
            self.deinterleaved.extend((0..block.coded_bits / 8).map(|_| by_byte[place()]));
            let (decoded, checks_hold) = self.decoder.decode(
                self.backend,
                &block,
                self.deinterleaved.as_flattened(),
                self.max_iterations,
            );
            bits::to_bytes(&decoded, &mut message[bytes]);
            all_hold &= checks_hold;
        }
        all_hold
    }
}

impl Code for Ldpc {
    fn coded_bits(&self, message_bytes: usize) -> usize {
        self.rate.coded_bits(message_bytes)
    }

    fn encode(&mut self, message: &[u8], _: usize, body: &mut [u8]) {
        let mut place = self.interleaver(message.len());
        for (bytes, block) in self.rate.code_blocks(message.len()) {
            let coded = encoder::encode(&block, &bits::from_bytes(message[bytes].iter().copied()));
            let coded = coded.map(u64::to_be_bytes);
            coded.as_flattened()[..block.coded_bits / 8].iter().for_each(|&byte| body[place()] = byte);
        }
    }

    fn decode(&mut self, llrs: &[f32], message: &mut [u8], _: &mut dyn FnMut(&[u8]) -> bool) {
        self.decode_checked(llrs, message);
    }

    fn decode_clean(&mut self, body: &[u8], _: usize, message: &mut [u8]) -> bool {
        let mut place = self.interleaver(message.len());
        for (bytes, block) in self.rate.code_blocks(message.len()) {
            let coded = bits::from_bytes((0..block.coded_bits / 8).map(|_| body[place()]));
            bits::to_bytes(&encoder::invert(&block, &coded), &mut message[bytes]);
        }
        true
    }
}

#[cfg(test)]
mod tests;
