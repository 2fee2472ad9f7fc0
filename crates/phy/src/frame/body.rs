//! The body of a frame: the transfer's fields, the payload and a CRC-32, scrambled and cut into words.

use super::header::{Header, Kind};
use super::scrambler::scramble;
use crate::custom::Instances;
use crate::fec::{Code, Fec};
use crate::simd::{Backend, vectorized};

const CRC_BYTES: usize = 4;
/// Spare bytes at the end of a buffer: enough for the zero padding of the last word, and for the packer's
/// 8-byte accesses.
const SLACK: usize = 16;

/// The fields at the start of a body that describe the transfer to which the frame belongs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TransferFields {
    /// The transfer's identity.
    pub id: Option<u16>,
    /// The payload size of the transfer's earlier frames. A last frame states it, so that this frame's offset is
    /// known even when all the others were lost.
    pub stride: usize,
    /// In a last frame, the CRC-32 of the whole transfer.
    pub crc: Option<u32>,
}

/// Returns the size in bytes of each of the [`TransferFields`] (id, stride, CRC) in a frame with this header.
/// An absent field has size 0.
fn field_bytes(header: &Header) -> [usize; 3] {
    match header.kind {
        _ if header.legacy.is_some() => [0, if header.last && header.sequence != 0 { 2 } else { 0 }, 0],
        Kind::Data if header.last => [2, 2, 4],
        _ => [2, 0, 0],
    }
}

/// The bytes of a body before any coding.
pub fn message_bytes(header: &Header) -> usize {
    field_bytes(header).iter().sum::<usize>() + header.length + CRC_BYTES
}

/// The number of data blocks.
pub fn data_blocks(header: &Header) -> usize {
    header.fec.coded_bits(message_bytes(header)).div_ceil(header.block_bits())
}

/// Returns the CRC-32 of the header's fields and `content`. Including the header means that a good body also
/// validates the sequence number.
fn checksum(header: &Header, content: &[u8]) -> [u8; CRC_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    let (fields, size) = header.bytes();
    hasher.update(&fields[..size]);
    hasher.update(content);
    hasher.finalize().to_le_bytes()
}

/// Scrambles or descrambles `bytes`, from an offset in the PRBS that depends on the frame's sequence number.
fn scramble_for(header: &Header, bytes: &mut [u8]) {
    scramble(bytes, (u64::from(header.sequence) + 1) * 8209);
}

/// Packs the low `width` bits of each word contiguously into `bytes`, `N` words per step.
#[inline(always)]
fn pack<const N: usize>(words: &[u64], width: usize, bytes: &mut [u8]) {
    let (mut pending, mut bits) = (0u64, 0);
    let mut put = |words: &[u64]| {
        // Each store writes a whole `u64` from the partly filled byte onwards. The next store overwrites the
        // excess.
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

/// Descrambles a message in place. Returns whether its CRC passes.
fn check(header: &Header, message: &mut [u8]) -> bool {
    scramble_for(header, message);
    message.split_last_chunk().is_some_and(|(content, crc)| *crc == checksum(header, content))
}

/// The encoder and decoder of frame bodies, with buffers that are reused from frame to frame.
#[derive(Default)]
pub struct Body {
    backend: Backend,
    codes: Instances<Fec, Option<Box<dyn Code>>>,
    /// The transfer's fields, the payload and the CRC.
    message: Vec<u8>,
    /// A coded body's bits, or a decoder's latest candidate for the message.
    scratch: Vec<u8>,
    words: Vec<u64>,
}

impl Body {
    pub fn new(backend: Backend) -> Self {
        Self { backend, ..Self::default() }
    }

    /// Encodes a payload and its transfer fields. Returns one word of bits for each data block.
    pub fn encode(&mut self, header: &Header, payload: &[u8], transfer: TransferFields) -> &[u64] {
        let message = &mut self.message;
        message.clear();
        let fields = [transfer.id.unwrap_or(0).into(), transfer.stride as u32, transfer.crc.unwrap_or(0)];
        for (field, bytes) in fields.into_iter().zip(field_bytes(header)) {
            message.extend_from_slice(&field.to_be_bytes()[4 - bytes..]);
        }
        message.extend_from_slice(payload);
        message.extend(checksum(header, message));
        message.extend([0; SLACK]);
        scramble_for(header, message);

        let (width, blocks) = (header.block_bits(), data_blocks(header));
        let bits = match self.codes.get(header.fec, |fec| fec.codec(self.backend)) {
            None => &*message,
            Some(code) => {
                let size = (blocks * width).div_ceil(8);
                self.scratch.clear();
                self.scratch.resize(size + SLACK, 0);
                code.encode(&message[..message_bytes(header)], blocks * width, &mut self.scratch[..size]);
                &self.scratch
            }
        };
        let word = |block: usize| {
            let (byte, bit) = (block * width / 8, block * width % 8);
            let window = bits[byte..].first_chunk().expect("the slack covers the last word");
            u64::from_be_bytes(*window) << bit >> (64 - width)
        };
        self.words.clear();
        self.words.extend((0..blocks).map(word));
        &self.words
    }

    /// Decodes a body from hard decisions without error correction. Returns whether its CRC passes.
    pub fn decode_hard(&mut self, header: &Header, words: &[u64]) -> bool {
        let (width, size) = (header.block_bits(), message_bytes(header));
        let code = self.codes.get(header.fec, |fec| fec.codec(self.backend));
        let bytes = if code.is_some() { &mut self.scratch } else { &mut self.message };
        bytes.resize(words.len() * width / 8 + SLACK, 0);
        // Pack as many words per step as fit in a `u64` together with a partly filled byte.
        vectorized!(self.backend, _ => match width {
            ..=18 => pack::<3>(words, width, bytes),
            19..=28 => pack::<2>(words, width, bytes),
            _ => pack::<1>(words, width, bytes),
        });
        self.message.resize(self.message.len().max(size), 0);
        let (message, bits) = (&mut self.message[..size], words.len() * width);
        code.as_mut().is_none_or(|code| code.decode_clean(&self.scratch[..bits.div_ceil(8)], bits, message))
            && check(header, message)
    }

    /// Decodes a coded body from the LLR of each of its bits. Returns whether its CRC passes.
    pub fn decode_soft(&mut self, header: &Header, llrs: &[f32]) -> bool {
        let Some(code) = self.codes.get(header.fec, |fec| fec.codec(self.backend)) else { return false };
        self.message.resize(message_bytes(header), 0);
        code.decode(llrs, &mut self.message, &mut |candidate| {
            candidate.clone_into(&mut self.scratch);
            check(header, &mut self.scratch)
        });
        check(header, &mut self.message)
    }

    /// Returns the payload and transfer fields of the last decoded body, whether or not its CRC passed.
    pub fn contents(&self, header: &Header) -> (&[u8], TransferFields) {
        let mut rest = &self.message[..message_bytes(header) - CRC_BYTES];
        let [id, stride, crc] = field_bytes(header).map(|bytes| {
            let field = rest.split_off(..bytes).filter(|field| !field.is_empty())?;
            Some(field.iter().fold(0, |number, &byte| number << 8 | u32::from(byte)))
        });
        let stride = stride.map_or(header.length, |stride| stride as usize);
        // A test frame keeps the identity field, to be as long as a data frame, but fills it with zeros so
        // that every bit is known. Report no identity.
        let id = id.filter(|_| header.kind != Kind::TestPattern).map(|id| id as u16);
        (rest, TransferFields { id, stride, crc })
    }

    /// Returns the transmitted words of a test frame with this header, one for each data block.
    pub fn test_pattern(&mut self, header: &Header) -> &[u64] {
        let transfer = TransferFields { stride: header.length, ..TransferFields::default() };
        self.encode(header, &super::TEST_PATTERN[..header.length], transfer)
    }
}

/// Replaces `words` with the hard decisions on `llrs`, `width` to a word.
pub fn decide(llrs: &[f32], width: usize, words: &mut Vec<u64>) {
    words.clear();
    words.extend(
        llrs.chunks(width).map(|bits| bits.iter().fold(0, |word, &llr| word << 1 | u64::from(llr < 0.0))),
    );
}

#[cfg(test)]
mod tests {
    use padsm_common::math::random;
    use rand::Rng;

    use super::*;
    use crate::frame::{BitErrors, MAX_PAYLOAD};
    use crate::modem::Modulation;

    #[test]
    fn payloads_and_transfer_fields_come_back_and_damage_is_caught() {
        let (mut random, mut body) = (random(5, &[]), Body::default());
        for modulation in Modulation::all() {
            for (length, last) in [(0, true), (1, false), (7, true), (1500, false), (MAX_PAYLOAD, true)] {
                let header = Header { modulation, last, length, sequence: 77, ..Header::default() };
                let mut payload = vec![0; length];
                random.fill_bytes(&mut payload);
                let stride = if last { MAX_PAYLOAD } else { length };
                let transfer = TransferFields { id: Some(0xbeef), stride, crc: last.then_some(0x8765_4321) };
                let mut words = body.encode(&header, &payload, transfer).to_vec();
                assert!(body.decode_hard(&header, &words));
                assert_eq!(body.contents(&header), (&payload[..], transfer));

                assert!(!body.decode_hard(&Header { sequence: 77 + 32_767, ..header }, &words));
                assert!(!body.decode_hard(&header, &vec![0; words.len()]));
                words[0] ^= 1;
                assert!(!body.decode_hard(&header, &words));
            }
        }
    }

    #[test]
    fn index_and_psk_errors_are_counted_apart() {
        let errors = BitErrors::count(&Header::default(), &[0xffff, 0], &[0x3ffe, 0x0803]);
        assert_eq!(
            (errors.index_bits, errors.index_errors, errors.psk_bits, errors.psk_errors),
            (8, 2, 24, 4)
        );
        assert_eq!((errors.decoded_bits, errors.decoded_errors), (32, 6));
    }
}
