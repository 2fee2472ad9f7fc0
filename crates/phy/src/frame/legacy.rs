//! The headers of air formats 1 to 4, which stored recordings hold. padsm only decodes them.
//!
//! Format 1 is plain and format 2 is wideband. Formats 3 and 4 are those two with a custom codebook. None has an
//! address, a transfer's identity or a CRC of the whole transfer.

use super::header::{Decoded, FIELD_BYTES, Format, Header, Kind, KnownParts, MAX_PAYLOAD, Rejection};
use crate::fec::Fec;

/// Size in bytes of the header's fields in air formats 1 and 3.
pub(super) const PLAIN_BYTES: usize = 6;

/// An old header's fields as they were received. The body's CRC covers these bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LegacyFields {
    pub(super) bytes: [u8; FIELD_BYTES],
    pub(super) size: u8,
}

pub(super) fn parse(decoded: &Decoded, format: Format, known: &KnownParts) -> Result<Header, Rejection> {
    let (first_version, size, widths) = match format {
        Format::Wideband => (2, FIELD_BYTES, [4, 4, 3, 2, 3, 1, 14, 20]),
        _ => (1, PLAIN_BYTES, [4, 2, 3, 2, 2, 1, 14, 20]),
    };
    let [version, kind, nt, psk, code, last, length, sequence] = decoded.unpack(widths);
    let has_custom_codebook = version == first_version + 2;
    let modulation = decoded.modulation([nt, psk], has_custom_codebook, known.codebook);
    let fec = [Fec::None, Fec::Half, Fec::ThreeQuarters].get(code as usize).copied();
    match (modulation, Kind::ALL.get(kind as usize), fec, length as usize) {
        (Ok(modulation), Some(&kind), Some(fec), length @ ..=MAX_PAYLOAD)
            if version == first_version || has_custom_codebook =>
        {
            let legacy = Some(LegacyFields { bytes: decoded.fields, size: size as u8 });
            Ok(Header {
                format,
                kind,
                modulation,
                fec,
                last: last == 1,
                length,
                sequence,
                legacy,
                ..Header::default()
            })
        }
        // Air formats 1 to 4 are frozen, so an unknown field value can only be noise that passed the CRC.
        _ => Err(Rejection::Damaged),
    }
}
