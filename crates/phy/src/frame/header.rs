//! The header: what a receiver needs to know before it can read the body.

use std::sync::LazyLock;

use crc::{CRC_16_IBM_3740, Crc};

use super::Fec;
use super::convolutional::{Code, Viterbi};
use super::scrambler::scramble;
use crate::modem::Modulation;
use crate::simd::Backend;

const CODE: Code = Code::TWO_THIRDS;
/// The slots of a header in version 1, and in version 2.
pub const HEADER_SLOTS: usize = CODE.length(Layout::FLAT.bytes + CHECK_BYTES);
pub const WIDEBAND_HEADER_SLOTS: usize = CODE.length(Layout::WIDEBAND.bytes + CHECK_BYTES);
/// The most bytes in one frame.
pub const MAX_PAYLOAD: usize = 8192;
/// Sequence numbers wrap to 0 here.
pub const SEQUENCE_PERIOD: u32 = 1 << 20;

static CHECK: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_3740);
const CHECK_BYTES: usize = 2;
/// What a codebook of the user's adds to the version. Its tag is then added to the check, bit by bit.
const OWN_CODEBOOK: u32 = 2;

/// Signs that keep the symbols balanced when most fields are zero.
static WHITENING: LazyLock<[f32; WIDEBAND_HEADER_SLOTS]> = LazyLock::new(|| {
    let mut bytes = [0; WIDEBAND_HEADER_SLOTS.div_ceil(8)];
    scramble(&mut bytes, 1000);
    std::array::from_fn(|k| super::sign(bytes, k))
});

/// The fields of one version's header.
struct Layout {
    version: u32,
    /// The widths of version, kind, Nt, PSK, FEC, last, length, sequence, session and the spare bits.
    widths: [u32; 10],
    bytes: usize,
}

impl Layout {
    const FLAT: Self = Self { version: 1, widths: [4, 2, 3, 2, 2, 1, 14, 20, 0, 0], bytes: 6 };
    const WIDEBAND: Self = Self { version: 2, widths: [4, 4, 3, 2, 3, 1, 14, 20, 16, 5], bytes: 9 };

    const fn with_slots(slots: usize) -> Self {
        if slots == HEADER_SLOTS { Self::FLAT } else { Self::WIDEBAND }
    }
}

/// The version of the air format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    /// Version 1, for a flat channel.
    #[default]
    Flat,
    /// Version 2, with the identity of the frame's transfer or session, or 0 for none.
    Wideband { session: u16 },
}

impl Format {
    /// That of a frame which belongs to no session.
    pub fn new(wideband: bool) -> Self {
        if wideband { Self::Wideband { session: 0 } } else { Self::Flat }
    }

    pub fn is_wideband(self) -> bool {
        self != Self::Flat
    }
}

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
    pub format: Format,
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
    /// The fields as they go on the air, without their check: the first of the bytes, and how many.
    pub fn bytes(&self) -> ([u8; 16], usize) {
        let (layout, session) = match self.format {
            Format::Flat => (Layout::FLAT, 0),
            Format::Wideband { session } => (Layout::WIDEBAND, session),
        };
        let fields = [
            layout.version + if self.modulation.tag() == 0 { 0 } else { OWN_CODEBOOK },
            self.kind as u32,
            self.modulation.nt() as u32,
            self.modulation.psk_bits() - 1,
            self.fec as u32,
            u32::from(self.last),
            self.length as u32,
            self.sequence,
            session.into(),
            0,
        ];
        let widths = fields.iter().zip(layout.widths);
        let packed = widths.fold(0, |packed, (&field, bits)| packed << bits | u128::from(field));
        ((packed << (128 - 8 * layout.bytes)).to_be_bytes(), layout.bytes)
    }

    /// The BPSK symbols, as ±1. `SLOTS` is the length of a header in this one's format.
    pub fn symbols<const SLOTS: usize>(&self) -> [f32; SLOTS] {
        protect(self.bytes().0, self.modulation.tag())
    }

    /// Reads soft BPSK symbols at any scale. Their number gives the format. A codebook of the user's is
    /// known only if it is that of `expected`.
    pub fn decode<const SLOTS: usize>(
        backend: Backend,
        viterbi: &mut Viterbi,
        soft: &[f32; SLOTS],
        expected: Modulation,
    ) -> Result<Self, Rejection> {
        let (layout, mut bytes, soft) = (Layout::with_slots(SLOTS), [0; 16], whiten(soft));
        let message = &mut bytes[..layout.bytes + CHECK_BYTES];
        let mut signs = soft.iter().map(|&soft| soft < 0.0);
        let is_clean = CODE.read_clean(|| signs.next() == Some(true), message);
        if !is_clean {
            let mut soft = soft.into_iter();
            viterbi.decode(backend, CODE, || soft.next().unwrap_or(0.0), message);
        }
        let (fields, check) = message.split_at(layout.bytes);
        let tag = CHECK.checksum(fields) ^ u16::from_be_bytes([check[0], check[1]]);
        let is_tagged = u32::from(fields[0] >> 4) == layout.version + OWN_CODEBOOK;
        // Damage also changes the check, so an unexpected tag is believed only if no symbol was wrong.
        if tag != 0 && !(is_tagged && (is_clean || tag == expected.tag())) {
            return Err(Rejection::Damaged);
        }
        let mut rest = u128::from_be_bytes(bytes);
        let [version, kind, nt, psk, fec, last, length, sequence, session, spare] =
            layout.widths.map(|bits| {
                rest = rest.rotate_left(bits);
                rest as u32 & ((1 << bits) - 1)
            });
        let modulation = Modulation::new(nt as usize, 2 << psk).ok();
        let format =
            if SLOTS == HEADER_SLOTS { Format::Flat } else { Format::Wideband { session: session as u16 } };
        let kind = [Kind::Data, Kind::TestPattern, Kind::Poll, Kind::BlockAck].get(kind as usize);
        match (
            (is_tagged || version == layout.version) && spare == 0,
            Fec::NAMES.get(fec as usize),
            kind,
            if is_tagged { modulation.and_then(|plain| plain.tagged(tag, expected)) } else { modulation },
            length as usize,
        ) {
            (true, Some(&(_, fec)), Some(&kind), Some(modulation), length @ ..=MAX_PAYLOAD) => {
                Ok(Self { format, kind, modulation, fec, last: last == 1, length, sequence })
            }
            _ => Err(Rejection::Unsupported),
        }
    }
}

/// Checks, encodes and whitens the fields at the start of `bytes`.
fn protect<const SLOTS: usize>(mut bytes: [u8; 16], tag: u16) -> [f32; SLOTS] {
    let size = Layout::with_slots(SLOTS).bytes;
    let check = CHECK.checksum(&bytes[..size]) ^ tag;
    bytes[size..][..CHECK_BYTES].copy_from_slice(&check.to_be_bytes());
    let (mut symbols, mut next) = ([0.0; SLOTS], 0);
    CODE.encode(&bytes[..size + CHECK_BYTES], |bit| {
        symbols[next] = if bit { -1.0 } else { 1.0 };
        next += 1;
    });
    whiten(&symbols)
}

fn whiten<const SLOTS: usize>(symbols: &[f32; SLOTS]) -> [f32; SLOTS] {
    let signs = &*WHITENING;
    std::array::from_fn(|k| symbols[k] * signs[k])
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_common::math::{gaussian, random};

    fn decode<const SLOTS: usize>(soft: &[f32; SLOTS]) -> Result<Header, Rejection> {
        Header::decode(Backend::default(), &mut Viterbi::default(), soft, Modulation::default())
    }

    fn sample(modulation: Modulation) -> Header {
        Header {
            format: Format::Flat,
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
            assert_eq!(decode::<HEADER_SLOTS>(&header.symbols()), Ok(header));
            assert_eq!(decode::<WIDEBAND_HEADER_SLOTS>(&wideband(header).symbols()), Ok(wideband(header)));
        }
        let bytes = |header: Header| header.bytes().0[..header.bytes().1].to_vec();
        let header = sample(Modulation::default());
        assert_eq!(bytes(header), [0x16, 0x46, 0x00, 0x0f, 0xff, 0xff]);
        assert_eq!(bytes(wideband(header)), [0x21, 0x90, 0xc0, 0x01, 0xff, 0xff, 0xf0, 0x00, 0x20]);
    }

    fn wideband(header: Header) -> Header {
        Header { format: Format::Wideband { session: 0x8001 }, ..header }
    }

    #[test]
    fn a_later_version_or_an_unknown_field_is_told_from_damage() {
        let changed = |header: Header, (byte, flip): (usize, u8)| {
            let mut fields = header.bytes().0;
            fields[byte] ^= flip;
            fields
        };
        let header = sample(Modulation::default());
        // The version, Nt, the FEC and the length.
        for change in [(0, 0x30), (0, 0x02), (1, 0x18), (2, 0x01)] {
            assert_eq!(
                decode::<HEADER_SLOTS>(&protect(changed(header, change), 0)),
                Err(Rejection::Unsupported)
            );
        }
        // The version, the kind, the FEC and a spare bit.
        for change in [(0, 0x30), (0, 0x04), (1, 0x04), (8, 0x01)] {
            let symbols = protect::<WIDEBAND_HEADER_SLOTS>(changed(wideband(header), change), 0);
            assert_eq!(decode(&symbols), Err(Rejection::Unsupported));
        }
    }

    #[test]
    fn a_codebook_is_known_by_its_tag_and_any_other_only_from_clean_symbols() {
        let own = |rows: &[[usize; 3]]| Modulation::new(3, 8).unwrap().with_codebook(rows).unwrap();
        let (sent, other) = (own(&[[0, 1, 2], [1, 2, 0]]), own(&[[1, 2, 0], [0, 1, 2]]));
        assert_eq!((sample(sent).bytes().0[0] >> 4, wideband(sample(sent)).bytes().0[0] >> 4), (3, 4));
        let read = |soft: &[f32; HEADER_SLOTS], expected| {
            Header::decode(Backend::default(), &mut Viterbi::default(), soft, expected)
        };
        let mut soft = sample(sent).symbols();
        for expected in [other, Modulation::default()] {
            let header = read(&soft, expected).unwrap();
            assert!(!expected.reads(header.modulation) && header.modulation.index_bits() == 1);
            assert_eq!(header.symbols(), soft);
        }
        soft[9] = -soft[9];
        assert_eq!((read(&soft, sent), read(&soft, other)), (Ok(sample(sent)), Err(Rejection::Damaged)));
    }

    #[test]
    fn silence_and_noise_give_no_header() {
        let mut random = random(4, &[]);
        assert!(decode(&[0.0; HEADER_SLOTS]).is_err());
        for _ in 0..2000 {
            let noise: [_; HEADER_SLOTS] = std::array::from_fn(|_| gaussian(&mut random) as f32);
            assert!(decode(&noise).is_err());
        }
    }
}
