//! The K=7 convolutional code with generators 133 and 171, interleaved over a body.

mod clean;
mod encoder;
mod sliding;
mod trellis;

use clean::{Inverse, spread};
use encoder::Encoder;
use sliding::SlidingViterbi;
pub use trellis::{Puncturing, Viterbi};

use super::Code;
use super::interleaver::interleaver;
use crate::simd::{Backend, vectorized};

pub struct Convolutional {
    backend: Backend,
    encoder: &'static Encoder,
    inverse: &'static Inverse,
    viterbi: Viterbi,
    sliding: SlidingViterbi,
    unpacked: Vec<u8>,
}

impl Convolutional {
    pub fn half(backend: Backend) -> Self {
        let (viterbi, sliding, unpacked) = Default::default();
        Self { backend, encoder: &Encoder::HALF, inverse: &Inverse::HALF, viterbi, sliding, unpacked }
    }

    pub fn three_quarters(backend: Backend) -> Self {
        Self { encoder: &Encoder::THREE_QUARTERS, inverse: &Inverse::THREE_QUARTERS, ..Self::half(backend) }
    }
}

impl Code for Convolutional {
    fn coded_bits(&self, message_bytes: usize) -> usize {
        self.encoder.code.length(message_bytes)
    }

    fn encode(&mut self, message: &[u8], body_bits: usize, body: &mut [u8]) {
        vectorized!(self.backend, _ => self.encoder.encode(message, body_bits, body, &mut self.unpacked));
    }

    fn decode(&mut self, llrs: &[f32], message: &mut [u8], passes_crc: &mut dyn FnMut(&[u8]) -> bool) {
        if message.len() >= SlidingViterbi::SHORTEST {
            self.sliding.decode(self.backend, self.encoder.code, llrs, message);
            if passes_crc(message) {
                return;
            }
        }
        // The full Viterbi decoder. It runs whenever the sliding-block decoder fails the CRC, so that
        // approximation never loses a frame.
        let mut place = interleaver(llrs.len());
        self.viterbi.decode(self.backend, self.encoder.code, || llrs[place()], message);
    }

    fn decode_clean(&mut self, body: &[u8], body_bits: usize, message: &mut [u8]) -> bool {
        self.unpacked.resize(16 * body.len(), 0);
        let (bits, runs) = self.unpacked.split_at_mut(8 * body.len());
        vectorized!(self.backend, _ => {
            for (bits, &byte) in bits.as_chunks_mut().0.iter_mut().zip(body) {
                *bits = spread(byte);
            }
            self.inverse.read(&bits[..body_bits], runs, message)
        })
    }
}
