//! The header: what a receiver needs to know before it can read the body.

use std::sync::LazyLock;

use crc::{CRC_16_IBM_3740, Crc};

use super::Fec;
use super::convolutional::{Code, Viterbi};
use super::scrambler::scramble;
use crate::modem::Modulation;
use crate::simd::Backend;

const CODE: Code = Code::TWO_THIRDS;
pub const HEADER_SLOTS: usize = CODE.length(8);
/// The most bytes in one frame.
pub const MAX_PAYLOAD: usize = 8192;
/// Sequence numbers wrap to 0 here.
pub const SEQUENCE_PERIOD: u32 = 1 << 20;

const VERSION: u64 = 1;
/// The widths of version, kind, Nt, PSK, FEC, last, length and sequence.
const FIELD_BITS: [u32; 8] = [4, 2, 3, 2, 2, 1, 14, SEQUENCE_PERIOD.ilog2()];
static CHECK: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_3740);

/// Signs that keep the symbols balanced when most fields are zero.
static WHITENING: LazyLock<[f32; HEADER_SLOTS]> = LazyLock::new(|| {
    let mut bytes = [0; HEADER_SLOTS.div_ceil(8)];
    scramble(&mut bytes, 1000);
    std::array::from_fn(|k| if bytes[k / 8] << (k % 8) & 0x80 == 0 { 1.0 } else { -1.0 })
});

/// What the payload is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Data = 0,
    /// A payload that both ends know, so that the receiver can count bit errors.
    TestPattern = 1,
    /// The two-way link's control frames: the base station's, and the UE's.
    Poll = 2,
    BlockAck = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    pub modulation: Modulation,
    pub fec: Fec,
    pub last: bool,
    /// The payload's size in bytes.
    pub length: usize,
    pub sequence: u32,
}

/// Why some symbols gave no header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// The check failed.
    Damaged,
    /// The check passed, but the version or a field is one that this release does not know.
    Unsupported,
}

impl Header {
    /// The fields as they go on the air, without their check.
    pub fn bytes(&self) -> [u8; 6] {
        let fields = [
            VERSION,
            self.kind as u64,
            self.modulation.nt() as u64,
            u64::from(self.modulation.psk_bits() - 1),
            self.fec as u64,
            u64::from(self.last),
            self.length as u64,
            u64::from(self.sequence),
        ];
        let packed = fields.iter().zip(FIELD_BITS).fold(0, |packed, (field, bits)| packed << bits | field);
        let [_, _, bytes @ ..] = packed.to_be_bytes();
        bytes
    }

    /// The BPSK symbols, as ±1.
    pub fn symbols(&self) -> [f32; HEADER_SLOTS] {
        protect(self.bytes())
    }

    /// Reads soft BPSK symbols at any scale.
    pub fn decode(
        backend: Backend,
        viterbi: &mut Viterbi,
        soft: &[f32; HEADER_SLOTS],
    ) -> Result<Self, Rejection> {
        let (mut bytes, soft) = ([0; 8], whiten(soft));
        if !CODE.read_clean(&soft, &mut bytes) {
            let mut soft = soft.into_iter();
            viterbi.decode(backend, CODE, || soft.next().unwrap_or(0.0), &mut bytes);
        }
        let message = u64::from_be_bytes(bytes);
        if CHECK.checksum(&bytes[..6]) != message as u16 {
            return Err(Rejection::Damaged);
        }
        let mut rest = message;
        let [version, kind, nt, psk, fec, last, length, sequence] = FIELD_BITS.map(|bits| {
            rest = rest.rotate_left(bits);
            rest & ((1 << bits) - 1)
        });
        let kind = [Kind::Data, Kind::TestPattern, Kind::Poll, Kind::BlockAck].get(kind as usize);
        match (
            version,
            Fec::NAMES.get(fec as usize),
            kind,
            Modulation::new(nt as usize, 2 << psk),
            length as usize,
        ) {
            (VERSION, Some(&(_, fec)), Some(&kind), Ok(modulation), length @ ..=MAX_PAYLOAD) => {
                Ok(Self { kind, modulation, fec, last: last == 1, length, sequence: sequence as u32 })
            }
            _ => Err(Rejection::Unsupported),
        }
    }
}

/// Checks, encodes and whitens the fields.
fn protect(fields: [u8; 6]) -> [f32; HEADER_SLOTS] {
    let packed = fields.iter().fold(0, |packed, &byte| packed << 8 | u64::from(byte));
    let (mut symbols, mut next) = ([0.0; HEADER_SLOTS], 0);
    CODE.encode(&(packed << 16 | u64::from(CHECK.checksum(&fields))).to_be_bytes(), |bit| {
        symbols[next] = if bit { -1.0 } else { 1.0 };
        next += 1;
    });
    whiten(&symbols)
}

fn whiten(symbols: &[f32; HEADER_SLOTS]) -> [f32; HEADER_SLOTS] {
    let signs = &*WHITENING;
    std::array::from_fn(|k| symbols[k] * signs[k])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::{gaussian, random};

    fn decode(soft: &[f32; HEADER_SLOTS]) -> Result<Header, Rejection> {
        Header::decode(Backend::default(), &mut Viterbi::default(), soft)
    }

    fn sample(modulation: Modulation) -> Header {
        Header {
            kind: Kind::TestPattern,
            fec: Fec::None,
            modulation,
            last: true,
            length: MAX_PAYLOAD,
            sequence: SEQUENCE_PERIOD - 1,
        }
    }

    #[test]
    fn every_field_comes_back() {
        for header in Modulation::all().map(sample) {
            assert_eq!(decode(&header.symbols()), Ok(header));
        }
        assert_eq!(sample(Modulation::default()).bytes(), [0x16, 0x46, 0x00, 0x0f, 0xff, 0xff]);
    }

    #[test]
    fn a_later_version_or_an_unknown_field_is_told_from_damage() {
        // The version, Nt, the FEC and the length.
        for (byte, flip) in [(0, 0x30), (0, 0x02), (1, 0x18), (2, 0x01)] {
            let mut fields = sample(Modulation::default()).bytes();
            fields[byte] ^= flip;
            assert_eq!(decode(&protect(fields)), Err(Rejection::Unsupported));
        }
    }

    #[test]
    fn silence_and_noise_give_no_header() {
        let mut random = random(4, &[]);
        assert!(decode(&[0.0; HEADER_SLOTS]).is_err());
        for _ in 0..2000 {
            let noise = std::array::from_fn(|_| gaussian(&mut random) as f32);
            assert!(decode(&noise).is_err());
        }
    }
}
