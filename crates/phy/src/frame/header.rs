//! The header: what a receiver needs to know before it can read the body.

use std::sync::LazyLock;

use crc::{CRC_16_IBM_3740, Crc};

use super::legacy::{self, LegacyFields};
use super::scrambler::scramble;
use crate::fec::{Fec, Puncturing, Viterbi};
use crate::modem::{Modem, Modulation, Pilots};
use crate::simd::Backend;

/// The version of the air format that padsm transmits.
pub const VERSION: u32 = 5;
/// The largest payload of one frame, in bytes.
pub const MAX_PAYLOAD: usize = 8192;
/// Sequence numbers wrap to 0 here.
pub const SEQUENCE_PERIOD: u32 = 1 << 20;
pub const HEADER_SLOTS: usize = coded_slots(FIELD_BYTES);

/// The bits of each field: version, kind, scheme, Nt, PSK, code, last, length, sequence, uplink, user, pilots.
const WIDTHS: [u32; 12] = [4, 2, 3, 3, 2, 4, 1, 14, 20, 1, 5, 13];
pub(super) const FIELD_BYTES: usize = 9;
const CRC_BYTES: usize = 2;
static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_3740);
const CODE: Puncturing = Puncturing::TWO_THIRDS;

/// The values of the header's scheme field. With a custom codebook, the codebook's tag (a 16-bit hash) is
/// XORed into the header's CRC.
const PAPER_CODEBOOK: u32 = 0;
const CUSTOM_CODEBOOK: u32 = 1;
const SPATIAL_MODULATION: u32 = 2;
const QAM: u32 = 3;
const CUSTOM_SCHEME: u32 = 7;

/// The ±1 whitening sequence of the header. It keeps the BPSK symbols balanced when most fields are zero.
static WHITENING: LazyLock<[f32; HEADER_SLOTS]> = LazyLock::new(|| {
    let mut bytes = [0; HEADER_SLOTS.div_ceil(8)];
    scramble(&mut bytes, 1000);
    std::array::from_fn(|k| super::sign(bytes, k))
});

const fn coded_slots(field_bytes: usize) -> usize {
    CODE.length(field_bytes + CRC_BYTES)
}

/// The frame format, which sets what precedes the body: plain or wideband.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    /// The preamble and the header, for a flat channel.
    #[default]
    Plain,
    /// A periodic preamble, the header, and training for the equaliser.
    Wideband,
}

impl Format {
    pub fn new(wideband: bool) -> Self {
        if wideband { Self::Wideband } else { Self::Plain }
    }

    pub fn is_wideband(self) -> bool {
        self == Self::Wideband
    }
}

/// The kind of payload that a frame carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Data = 0,
    /// A payload that both ends know, so that the receiver can count bit errors.
    TestPattern = 1,
    /// The base station's control frame.
    Poll = 2,
    /// The UE's control frame.
    BlockAck = 3,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Data, Self::TestPattern, Self::Poll, Self::BlockAck];
}

/// The user that a frame goes to or comes from. The default is a broadcast on the downlink.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Address {
    /// The user's number, from 1 to [`MAX_USER`](Self::MAX_USER), or 0 for a broadcast.
    pub user: u8,
    /// True if the user's UE sent the frame, and false if the base station did.
    pub uplink: bool,
}

impl Address {
    /// The highest number of a user.
    pub const MAX_USER: u8 = 31;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub format: Format,
    pub kind: Kind,
    pub address: Address,
    pub modem: Modem,
    pub modulation: Modulation,
    pub fec: Fec,
    /// Whether the frame ends a transfer.
    pub last: bool,
    /// The payload's size in bytes.
    pub length: usize,
    pub sequence: u32,
    /// The fields as they were received, if the frame is in one of the air formats 1 to 4.
    pub legacy: Option<LegacyFields>,
}

/// The custom codebook, code and scheme that a receiver was configured with. A header only flags that they
/// are in use, so the receiver must know them in advance.
#[derive(Clone, Copy, Debug, Default)]
pub struct KnownParts {
    /// The modulation whose codebook is expected.
    pub codebook: Modulation,
    pub fec: Fec,
    pub modem: Modem,
}

/// Why a header could not be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// The CRC failed.
    Damaged,
    /// The CRC passed, but the version or a field's value is unknown to this receiver.
    Unsupported,
}

/// The output of the header's Viterbi decoder, before the CRC is checked.
pub(super) struct Decoded {
    pub fields: [u8; FIELD_BYTES],
    /// The received CRC XORed with the computed CRC. In an undamaged header this is 0, or the tag of a custom
    /// codebook.
    syndrome: u16,
    /// Whether the hard decisions already formed a codeword, so that no error had to be corrected.
    is_clean: bool,
}

impl Decoded {
    /// Decodes a header that has `size` bytes of fields followed by their CRC.
    pub fn new(backend: Backend, viterbi: &mut Viterbi, soft: &[f32; HEADER_SLOTS], size: usize) -> Self {
        let (mut bytes, soft) = ([0; FIELD_BYTES + CRC_BYTES], whiten(soft));
        let (message, mut signs) = (&mut bytes[..size + CRC_BYTES], soft.iter().map(|&soft| soft < 0.0));
        let is_clean = CODE.read_clean(|| signs.next() == Some(true), message);
        if !is_clean {
            let mut soft = soft.into_iter();
            viterbi.decode(backend, CODE, || soft.next().unwrap_or(0.0), message);
        }
        let syndrome = CRC.checksum(&bytes[..size]) ^ u16::from_be_bytes([bytes[size], bytes[size + 1]]);
        Self { fields: std::array::from_fn(|k| if k < size { bytes[k] } else { 0 }), syndrome, is_clean }
    }

    pub fn version(&self) -> u32 {
        u32::from(self.fields[0] >> 4)
    }

    pub fn unpack<const N: usize>(&self, widths: [u32; N]) -> [u32; N] {
        let mut rest = self.fields.iter().fold(0, |rest, &byte| rest << 8 | u128::from(byte));
        rest <<= 128 - 8 * FIELD_BYTES;
        widths.map(|bits| {
            rest = rest.rotate_left(bits);
            rest as u32 & ((1 << bits) - 1)
        })
    }

    /// Checks the header's CRC and codebook tag, and returns the modulation that the Nt and PSK fields give.
    pub fn modulation(
        &self,
        [nt, psk]: [u32; 2],
        has_custom_codebook: bool,
        expected: Modulation,
    ) -> Result<Modulation, Rejection> {
        // Bit errors also make the syndrome non-zero. So accept it as a codebook tag only if it is the
        // expected tag, or if no symbol was in error.
        let is_tag = has_custom_codebook && (self.is_clean || self.syndrome == expected.tag());
        if self.syndrome != 0 && !is_tag {
            return Err(Rejection::Damaged);
        }
        let paper = Modulation::new(nt as usize, 2 << psk).ok();
        if has_custom_codebook {
            paper.and_then(|paper| paper.tagged(self.syndrome, expected))
        } else {
            paper
        }
        .ok_or(Rejection::Unsupported)
    }
}

impl Header {
    /// The air format: [`VERSION`], or 1 to 4 in an old recording.
    pub fn version(&self) -> u32 {
        u32::from(self.bytes().0[0] >> 4)
    }

    /// Returns the 16-bit tag that identifies a custom codebook, or 0 if the frame uses none.
    fn tag(&self) -> u16 {
        if self.modem == Modem::Dsm { self.modulation.tag() } else { 0 }
    }

    /// Returns the packed header fields without their CRC, and the number of bytes in use.
    pub fn bytes(&self) -> ([u8; FIELD_BYTES], usize) {
        if let Some(LegacyFields { bytes, size }) = self.legacy {
            return (bytes, size.into());
        }
        let scheme = match self.modem {
            Modem::Dsm if self.tag() == 0 => PAPER_CODEBOOK,
            Modem::Dsm => CUSTOM_CODEBOOK,
            Modem::Sm(_) => SPATIAL_MODULATION,
            Modem::Qam(_) => QAM,
            Modem::Custom(_) => CUSTOM_SCHEME,
        };
        let fields = [
            VERSION,
            self.kind as u32,
            scheme,
            self.modulation.nt() as u32,
            self.modulation.psk_bits() - 1,
            self.fec.field(),
            self.last.into(),
            self.length as u32,
            self.sequence,
            self.address.uplink.into(),
            self.address.user.into(),
            self.modem.pilots().map_or(0, Pilots::field),
        ];
        let push = |packed: u128, (field, bits): (u32, u32)| packed << bits | u128::from(field % (1 << bits));
        let packed = fields.into_iter().zip(WIDTHS).fold(0, push).to_be_bytes();
        (std::array::from_fn(|k| packed[16 - FIELD_BYTES + k]), FIELD_BYTES)
    }

    /// The header's length on the air: [`HEADER_SLOTS`], or fewer in a plain frame of an old recording.
    pub fn slots(&self) -> usize {
        self.legacy.map_or(HEADER_SLOTS, |legacy| coded_slots(legacy.size.into()))
    }

    /// The BPSK symbols as ±1, and zeros past [`slots`](Self::slots).
    pub fn symbols(&self) -> [f32; HEADER_SLOTS] {
        let (fields, size) = self.bytes();
        protect(&fields[..size], self.tag())
    }

    /// Decodes a header from soft BPSK symbols at any scale. `format` says whether a plain or a wideband
    /// preamble preceded it.
    pub fn decode(
        backend: Backend,
        viterbi: &mut Viterbi,
        soft: &[f32; HEADER_SLOTS],
        format: Format,
        known: &KnownParts,
    ) -> Result<Self, Rejection> {
        let decoded = Decoded::new(backend, viterbi, soft, FIELD_BYTES);
        // All air formats begin with the version field under the same code and whitening, so the version can
        // be read before the layout is known.
        match (decoded.version() < VERSION, format) {
            (false, _) => Self::parse(&decoded, format, known),
            (true, Format::Wideband) => legacy::parse(&decoded, format, known),
            (true, Format::Plain) => {
                legacy::parse(&Decoded::new(backend, viterbi, soft, legacy::PLAIN_BYTES), format, known)
            }
        }
    }

    fn parse(decoded: &Decoded, format: Format, known: &KnownParts) -> Result<Self, Rejection> {
        let [version, kind, scheme, nt, psk, code, last, length, sequence, uplink, user, pilots] =
            decoded.unpack(WIDTHS);
        let has_custom_codebook = version == VERSION && scheme == CUSTOM_CODEBOOK;
        let modulation = decoded.modulation([nt, psk], has_custom_codebook, known.codebook)?;
        let modem = match (scheme, pilots, format) {
            (PAPER_CODEBOOK | CUSTOM_CODEBOOK, 0, _) => Some(Modem::Dsm),
            (SPATIAL_MODULATION, _, Format::Plain) => Pilots::from_field(pilots).map(Modem::Sm),
            (QAM, _, Format::Plain) => Pilots::from_field(pilots).map(Modem::Qam),
            (CUSTOM_SCHEME, 0, Format::Plain) => {
                matches!(known.modem, Modem::Custom(_)).then_some(known.modem)
            }
            _ => None,
        }
        .ok_or(Rejection::Unsupported)?;
        if version != VERSION || modem.modulation(modulation) != modulation || length as usize > MAX_PAYLOAD {
            return Err(Rejection::Unsupported);
        }
        Ok(Self {
            format,
            kind: Kind::ALL[kind as usize],
            address: Address { user: user as u8, uplink: uplink == 1 },
            modem,
            modulation,
            fec: Fec::from_field(code, known.fec).ok_or(Rejection::Unsupported)?,
            last: last == 1,
            length: length as usize,
            sequence,
            legacy: None,
        })
    }

    /// Whether the frame starts with a [lead-in](super::lead_in). A plain frame does if it carries under 0.9
    /// information bits per PSK symbol, because its body then decodes at an SNR where the preamble would be
    /// missed. Frames with the convolutional code never have one.
    pub fn is_long(&self) -> bool {
        const BYTES: usize = 1000;
        !matches!(self.fec, Fec::None | Fec::Half | Fec::ThreeQuarters)
            && self.format == Format::Plain
            && 10 * self.modulation.psk_bits() as usize * 8 * BYTES < 9 * self.fec.coded_bits(BYTES)
    }

    /// The bits in one data block of the body.
    pub fn block_bits(&self) -> usize {
        self.modem.block_bits(self.modulation)[0] as usize
    }

    /// The coded bits in each slot of a data block.
    pub fn bits_per_slot(&self) -> f64 {
        self.block_bits() as f64 / self.modulation.nt() as f64
    }
}

/// Appends the CRC to `fields`, and encodes and whitens them.
fn protect(fields: &[u8], tag: u16) -> [f32; HEADER_SLOTS] {
    let (mut bytes, size) = ([0; FIELD_BYTES + CRC_BYTES], fields.len());
    bytes[..size].copy_from_slice(fields);
    bytes[size..][..CRC_BYTES].copy_from_slice(&(CRC.checksum(fields) ^ tag).to_be_bytes());
    let (mut symbols, mut next) = ([0.0; HEADER_SLOTS], 0);
    CODE.encode(&bytes[..size + CRC_BYTES], |bit| {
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
    use padsm_common::math::{gaussian, random};

    use super::*;

    fn read(soft: &[f32; HEADER_SLOTS], format: Format, codebook: Modulation) -> Result<Header, Rejection> {
        let known = KnownParts { codebook, ..KnownParts::default() };
        Header::decode(Backend::default(), &mut Viterbi::default(), soft, format, &known)
    }

    fn decode(soft: &[f32; HEADER_SLOTS]) -> Result<Header, Rejection> {
        read(soft, Format::Plain, Modulation::default())
    }

    fn sample(modulation: Modulation) -> Header {
        Header {
            kind: Kind::TestPattern,
            address: Address { user: 17, uplink: true },
            modulation,
            fec: Fec::ThreeQuarters,
            last: true,
            length: MAX_PAYLOAD,
            sequence: SEQUENCE_PERIOD - 1,
            ..Header::default()
        }
    }

    #[test]
    fn every_field_comes_back_and_has_its_specified_place() {
        for header in Modulation::all().map(sample) {
            for format in [Format::Plain, Format::Wideband] {
                assert_eq!(
                    read(&header.symbols(), format, Modulation::default()),
                    Ok(Header { format, ..header })
                );
            }
        }
        let bytes = sample(Modulation::default()).bytes();
        assert_eq!(bytes, ([0x54, 0x48, 0xb0, 0x00, 0x7f, 0xff, 0xfe, 0x20, 0x00], 9));
    }

    #[test]
    fn a_later_version_or_an_unknown_value_is_told_from_damage() {
        // Each case flips bits to make one field unsupported: the version, the scheme, a custom scheme, Nt,
        // the code, a custom code, the length, pilots in a PA-DSM frame.
        for flips in [
            [0, 0x30, 0],
            [0, 0x02, 0],
            [0, 0x03, 0x80],
            [1, 0x40, 0],
            [1, 0x03, 0],
            [1, 0x03, 0x40],
            [3, 1, 0],
            [7, 0, 1],
        ] {
            let mut fields = sample(Modulation::default()).bytes().0;
            fields[usize::from(flips[0])] ^= flips[1];
            fields[usize::from(flips[0]) + 1] ^= flips[2];
            assert_eq!(decode(&protect(&fields, 0)), Err(Rejection::Unsupported), "{flips:x?}");
        }
    }

    #[test]
    fn a_baseline_comes_back_with_its_pilots_unless_no_transmitter_sends_such_a_frame() {
        let pilots = Pilots::new(24, 700.0, 2).unwrap();
        let header = |modem, nt, psk| Header { modem, ..sample(Modulation::new(nt, psk).unwrap()) };
        let (sm, qam) = (header(Modem::Sm(pilots), 2, 8), header(Modem::Qam(pilots), 1, 16));
        assert_eq!([decode(&sm.symbols()), decode(&qam.symbols())], [Ok(sm), Ok(qam)]);
        // Scheme 2. Bursts of 12 blocks have the code 6, and 337 = 1 + (32 + 10) · 2³ blocks lie between them.
        assert_eq!(sm.bytes().0, [0x55, 0x28, 0xb0, 0x00, 0x7f, 0xff, 0xfe, 0x2c, 0x8a]);

        let mut mostly_pilots = sm.bytes().0;
        mostly_pilots[8] = 0;
        for soft in [
            header(sm.modem, 3, 8).symbols(),
            header(qam.modem, 2, 16).symbols(),
            header(qam.modem, 1, 8).symbols(),
            protect(&mostly_pilots, 0),
        ] {
            assert_eq!(decode(&soft), Err(Rejection::Unsupported));
        }
        assert_eq!(read(&sm.symbols(), Format::Wideband, sm.modulation), Err(Rejection::Unsupported));
    }

    #[test]
    fn an_old_plain_header_is_read_whatever_follows_it() {
        let mut random = random(3, &[]);
        for _ in 0..200 {
            let mut soft = protect(&[0x16, 0x46, 0x00, 0x0f, 0xff, 0xff], 0);
            let clean = soft;
            soft[105..].fill_with(|| 5.0 * gaussian(&mut random) as f32);
            let header = decode(&soft).unwrap();
            assert_eq!((header.version(), header.slots(), header.symbols()), (1, 105, clean));
            let same =
                Header { address: Address::default(), fec: Fec::None, ..sample(Modulation::default()) };
            assert_eq!(Header { legacy: None, ..header }, same);
        }
    }

    #[test]
    fn a_codebook_is_known_by_its_tag_and_any_other_only_from_clean_symbols() {
        let own = |rows: &[[usize; 3]]| Modulation::new(3, 8).unwrap().with_codebook(rows).unwrap();
        let (sent, other) = (own(&[[0, 1, 2], [1, 2, 0]]), own(&[[1, 2, 0], [0, 1, 2]]));
        let mut soft = sample(sent).symbols();
        for expected in [other, Modulation::default()] {
            let header = read(&soft, Format::Plain, expected).unwrap();
            assert!(!expected.reads(header.modulation) && header.modulation.index_bits() == 1);
            assert_eq!(header.symbols(), soft);
        }
        soft[9] = -soft[9];
        assert_eq!(read(&soft, Format::Plain, sent), Ok(sample(sent)));
        assert_eq!(read(&soft, Format::Plain, other), Err(Rejection::Damaged));
    }

    #[test]
    fn silence_and_noise_give_no_header() {
        let mut random = random(4, &[]);
        assert!(decode(&[0.0; HEADER_SLOTS]).is_err());
        for _ in 0..2000 {
            assert!(decode(&std::array::from_fn(|_| gaussian(&mut random) as f32)).is_err());
        }
    }
}
