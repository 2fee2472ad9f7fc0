//! The body of a frame: the payload and its CRC-32, scrambled and cut into words.

use std::ops::AddAssign;

use super::clean::{Inverse, spread};
use super::convolutional::Viterbi;
use super::fec::interleaver;
use super::header::Header;
use super::scrambler::scramble;
use super::sliding::SlidingViterbi;
use crate::modem::Modulation;
use crate::simd::{Backend, vectorized};

const CRC_BYTES: usize = 4;
/// More than the zeros that fill the last word, and than what packing reads ahead.
const SLACK: usize = 16;

/// Raw bit errors, with the bits on the order of the taps apart from those on the PSK symbols, and the errors
/// that are left after error correction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BitErrors {
    /// Index bits compared.
    pub index_bits: u64,
    /// Index bits that were wrong.
    pub index_errors: u64,
    /// PSK bits compared.
    pub psk_bits: u64,
    /// PSK bits that were wrong.
    pub psk_errors: u64,
    /// Payload bits compared after error correction. Without a code, they are the raw bits.
    pub decoded_bits: u64,
    /// Those that were wrong.
    pub decoded_errors: u64,
}

impl BitErrors {
    /// Compares two runs of words.
    #[doc(hidden)]
    pub fn count(modulation: Modulation, sent: &[u64], decided: &[u64]) -> Self {
        let mut errors = Self::default();
        for (sent, decided) in sent.iter().zip(decided) {
            let index_errors = ((sent ^ decided) >> modulation.symbol_bits()).count_ones();
            errors += Self {
                index_bits: modulation.index_bits().into(),
                index_errors: index_errors.into(),
                psk_bits: modulation.symbol_bits().into(),
                psk_errors: ((sent ^ decided).count_ones() - index_errors).into(),
                ..Self::default()
            };
        }
        Self { decoded_bits: errors.bits(), decoded_errors: errors.errors(), ..errors }
    }

    /// With the errors in what a decoder made of the test pattern, which is all zeros.
    #[doc(hidden)]
    pub fn with_decoded(self, payload: &[u8]) -> Self {
        let decoded_errors = payload.iter().map(|byte| u64::from(byte.count_ones())).sum();
        Self { decoded_bits: 8 * payload.len() as u64, decoded_errors, ..self }
    }

    /// All raw bits compared.
    pub fn bits(&self) -> u64 {
        self.index_bits + self.psk_bits
    }

    /// All raw bits that were wrong.
    pub fn errors(&self) -> u64 {
        self.index_errors + self.psk_errors
    }
}

impl AddAssign for BitErrors {
    fn add_assign(&mut self, other: Self) {
        self.index_bits += other.index_bits;
        self.index_errors += other.index_errors;
        self.psk_bits += other.psk_bits;
        self.psk_errors += other.psk_errors;
        self.decoded_bits += other.decoded_bits;
        self.decoded_errors += other.decoded_errors;
    }
}

/// A last frame may be short. If others went before it, it states their size, so that its offset
/// is known even when all of them were lost.
fn stride_bytes(header: &Header) -> usize {
    if header.last && header.sequence != 0 { 2 } else { 0 }
}

/// The bytes of a body before any coding.
fn size(header: &Header) -> usize {
    stride_bytes(header) + header.length + CRC_BYTES
}

/// The number of data blocks.
pub fn data_blocks(header: &Header) -> usize {
    let bits = header.fec.code().map_or(8 * size(header), |code| code.length(size(header)));
    bits.div_ceil(header.modulation.block_bits() as usize)
}

/// The CRC covers the header too, so a good body vouches for its sequence number.
fn checksum(header: &Header, content: &[u8]) -> [u8; CRC_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    let (fields, size) = header.bytes();
    hasher.update(&fields[..size]);
    hasher.update(content);
    hasher.finalize().to_le_bytes()
}

/// Each frame starts at its own place in the scrambling sequence.
fn scramble_for(header: &Header, bytes: &mut [u8]) {
    scramble(bytes, (u64::from(header.sequence) + 1) * 8209);
}

/// Writes the words' bits one after the other, `N` words at a time.
#[inline(always)]
fn pack<const N: usize>(words: &[u64], width: usize, bytes: &mut [u8]) {
    let (mut pending, mut bits) = (0u64, 0);
    let mut put = |words: &[u64]| {
        // Each store rewrites the unfinished byte and whatever follows it.
        pending = words.iter().fold(pending, |pending, word| pending << width | word);
        let aligned = pending << (64 - bits % 8 - words.len() * width);
        bytes[bits / 8..][..8].copy_from_slice(&aligned.to_be_bytes());
        bits += words.len() * width;
    };
    let (groups, rest) = words.as_chunks::<N>();
    for group in groups {
        put(group);
    }
    if !rest.is_empty() {
        put(rest);
    }
}

/// Working space for one body at a time.
#[derive(Default)]
pub struct Body {
    bytes: Vec<u8>,
    coded: Vec<u8>,
    words: Vec<u64>,
    viterbi: Viterbi,
    sliding: SlidingViterbi,
}

impl Body {
    /// The words for `payload`, in a stream whose full frames hold `stride` bytes.
    pub fn encode(&mut self, header: &Header, payload: &[u8], stride: usize) -> &[u64] {
        let bytes = &mut self.bytes;
        bytes.clear();
        bytes.extend_from_slice(&(stride as u16).to_be_bytes()[..stride_bytes(header)]);
        bytes.extend_from_slice(payload);
        bytes.extend(checksum(header, bytes));
        bytes.extend([0; SLACK]);
        scramble_for(header, bytes);

        let width = header.modulation.block_bits() as usize;
        if let Some(code) = header.fec.code() {
            let (coded, bits) = (&mut self.coded, data_blocks(header) * width);
            let mut place = interleaver(bits);
            coded.clear();
            coded.resize(bits / 8 + SLACK, 0);
            code.encode(&bytes[..size(header)], |bit| {
                let place = place();
                coded[place / 8] |= u8::from(bit) << (7 - place % 8);
            });
            std::mem::swap(bytes, coded);
        }
        let word = |block: usize| {
            let (byte, bit) = (block * width / 8, block * width % 8);
            let window = bytes[byte..].first_chunk().expect("the slack covers the last word");
            u64::from_be_bytes(*window) << bit >> (64 - width)
        };
        self.words.clear();
        self.words.extend((0..data_blocks(header)).map(word));
        &self.words
    }

    /// The payload and the stream's stride, if the CRC holds. A coded body is read from `soft`, which
    /// has a value for each bit of `words`.
    pub fn decode(
        &mut self,
        backend: Backend,
        header: &Header,
        words: &[u64],
        soft: &[f32],
    ) -> Option<(&[u8], usize)> {
        if let Some(code) = header.fec.code() {
            self.bytes.resize(size(header), 0);
            if size(header) >= SlidingViterbi::SHORTEST {
                self.sliding.decode(backend, code, soft, &mut self.bytes);
                if self.check(header).is_some() {
                    return Some(self.contents(header));
                }
            }
            // The exact decoder has the last word, so the fast one costs no frame.
            let mut place = interleaver(soft.len());
            self.viterbi.decode(backend, code, || soft[place()], &mut self.bytes);
        } else {
            self.pack(backend, header, words);
        }
        self.check(header)
    }

    /// Decodes a coded body if none of its words is wrong, which needs no soft values. Says whether the CRC held.
    pub fn read_clean(&mut self, backend: Backend, header: &Header, words: &[u64]) -> bool {
        let Some(inverse) = Inverse::of(header.fec) else { return false };
        self.pack(backend, header, words);
        self.coded.resize(16 * self.bytes.len(), 0);
        let (bits, runs) = self.coded.split_at_mut(8 * self.bytes.len());
        let count = words.len() * header.modulation.block_bits() as usize;
        let is_clean = vectorized!(backend, _ => {
            for (bits, &byte) in bits.as_chunks_mut().0.iter_mut().zip(&self.bytes) {
                *bits = spread(byte);
            }
            inverse.read(&bits[..count], runs, &mut self.bytes[..size(header)])
        });
        is_clean && self.check(header).is_some()
    }

    fn pack(&mut self, backend: Backend, header: &Header, words: &[u64]) {
        let width = header.modulation.block_bits() as usize;
        self.bytes.resize(words.len() * width / 8 + SLACK, 0);
        // As many words at a time as fit beside an unfinished byte.
        vectorized!(backend, _ => match width {
            ..=18 => pack::<3>(words, width, &mut self.bytes),
            19..=28 => pack::<2>(words, width, &mut self.bytes),
            _ => pack::<1>(words, width, &mut self.bytes),
        });
    }

    fn check(&mut self, header: &Header) -> Option<(&[u8], usize)> {
        let bytes = &mut self.bytes[..size(header)];
        scramble_for(header, bytes);

        let (content, crc) = bytes.split_last_chunk()?;
        (*crc == checksum(header, content)).then(|| self.contents(header))
    }

    /// What [`Body::decode`] has just decoded, whether or not its CRC held.
    pub fn contents(&self, header: &Header) -> (&[u8], usize) {
        let (stride, payload) = self.bytes[..size(header) - CRC_BYTES].split_at(stride_bytes(header));
        (payload, stride.first_chunk().map_or(header.length, |&bytes| u16::from_be_bytes(bytes).into()))
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use crate::frame::{Fec, Kind, MAX_PAYLOAD};
    use padsm_common::math::random;

    #[test]
    fn payloads_come_back_and_damage_is_caught() {
        let (mut random, mut body) = (random(5, &[]), Body::default());
        for modulation in Modulation::all() {
            for (length, last) in [(0, true), (1, false), (7, true), (1500, false), (MAX_PAYLOAD, true)] {
                let header = Header {
                    format: Default::default(),
                    kind: Kind::Data,
                    fec: Fec::None,
                    modulation,
                    last,
                    length,
                    sequence: 77,
                };
                let mut payload = vec![0; length];
                random.fill_bytes(&mut payload);
                let stride = if last { MAX_PAYLOAD } else { length };
                let mut words = body.encode(&header, &payload, stride).to_vec();
                assert_eq!(
                    body.decode(Backend::default(), &header, &words, &[]),
                    Some((&payload[..], stride))
                );

                assert_eq!(
                    body.decode(
                        Backend::default(),
                        &Header { kind: Kind::TestPattern, ..header },
                        &words,
                        &[]
                    ),
                    None
                );
                assert_eq!(body.decode(Backend::default(), &header, &vec![0; words.len()], &[]), None);
                words[0] ^= 1;
                assert_eq!(body.decode(Backend::default(), &header, &words, &[]), None);
            }
        }
    }

    #[test]
    fn index_and_psk_errors_are_counted_apart() {
        let errors = BitErrors::count(Modulation::default(), &[0xffff, 0], &[0x3ffe, 0x0803]);
        assert_eq!(
            errors,
            BitErrors {
                index_bits: 8,
                index_errors: 2,
                psk_bits: 24,
                psk_errors: 4,
                decoded_bits: 32,
                decoded_errors: 6
            }
        );
    }
}
