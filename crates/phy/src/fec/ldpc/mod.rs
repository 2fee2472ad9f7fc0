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
use crate::fec::interleaver::interleaver;
use crate::simd::Backend;

/// An LDPC code of one rate, for messages of any length, with its decoder's working space.
pub struct Ldpc {
    /// Message bits and coded bits, in lowest terms.
    rate: (usize, usize),
    backend: Backend,
    /// The decoder gives up on a code block after this many iterations.
    pub max_iterations: usize,
    /// The iterations that the last message took, summed over its code blocks.
    pub iterations: usize,
    decoder: Decoder,
    quantised: Vec<[i8; decoder::LANES]>,
    deinterleaved: Vec<[i8; 8]>,
}

impl Ldpc {
    /// A code whose rate, `numerator / denominator`, is between 1/3 and 5/6.
    pub fn new(backend: Backend, numerator: usize, denominator: usize) -> Self {
        assert!(3 * numerator >= denominator && 6 * numerator <= 5 * denominator, "no such LDPC rate");
        Self {
            rate: (numerator, denominator),
            backend,
            max_iterations: 25,
            iterations: 0,
            decoder: Decoder::default(),
            quantised: Vec::new(),
            deinterleaved: Vec::new(),
        }
    }

    /// Each code block of a message, with the message's bytes that it holds.
    fn segments(&self, message_bytes: usize) -> impl Iterator<Item = (Range<usize>, CodeBlock)> + use<> {
        let (numerator, denominator) = self.rate;
        let graph = BaseGraph::choose(8 * message_bytes, numerator as f64 / denominator as f64);
        let count = (8 * message_bytes).div_ceil(graph.max_message_bits());
        (0..count).map(move |index| {
            let bytes = index * message_bytes / count..(index + 1) * message_bytes / count;
            let coded_bytes = (bytes.len() * denominator).div_ceil(numerator);
            (bytes.clone(), CodeBlock::new(graph, 8 * bytes.len(), 8 * coded_bytes))
        })
    }

    pub fn coded_bits(&self, message_bytes: usize) -> usize {
        self.segments(message_bytes).map(|(_, block)| block.coded_bits).sum()
    }

    pub fn encode(&mut self, message: &[u8], coded: &mut [u8]) {
        let mut place = interleaver(self.coded_bits(message.len()) / 8);
        for (bytes, block) in self.segments(message.len()) {
            let mut sent = encoder::encode(&block, &bits::from_bytes(message[bytes].iter().copied()));
            bits::to_bytes(&mut sent)[..block.coded_bits / 8].iter().for_each(|&byte| coded[place()] = byte);
        }
    }

    pub fn decode_clean(&mut self, coded: &[u8], message: &mut [u8]) {
        let mut place = interleaver(self.coded_bits(message.len()) / 8);
        for (bytes, block) in self.segments(message.len()) {
            let received = bits::from_bytes((0..block.coded_bits / 8).map(|_| coded[place()]));
            message[bytes.clone()]
                .copy_from_slice(&bits::to_bytes(&mut encoder::invert(&block, &received))[..bytes.len()]);
        }
    }

    pub fn decode(&mut self, llrs: &[f32], message: &mut [u8]) -> bool {
        decoder::quantise(self.backend, llrs, &mut self.quantised);
        let (mut place, mut converged) = (interleaver(self.coded_bits(message.len()) / 8), true);
        self.iterations = 0;
        for (bytes, block) in self.segments(message.len()) {
            let quantised = self.quantised.as_flattened().as_chunks().0;
            self.deinterleaved.clear();
            self.deinterleaved.extend((0..block.coded_bits / 8).map(|_| quantised[place()]));
            let (mut decoded, iterations) = self.decoder.decode(
                self.backend,
                &block,
                self.deinterleaved.as_flattened(),
                self.max_iterations,
            );
            message[bytes.clone()].copy_from_slice(&bits::to_bytes(&mut decoded)[..bytes.len()]);
            self.iterations += iterations.unwrap_or(self.max_iterations);
            converged &= iterations.is_some();
        }
        converged
    }
}

#[cfg(test)]
mod tests;
