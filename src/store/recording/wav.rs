//! The header of a WAV file, whose channels are the I and the Q of each antenna in turn.
//!
//! This parser is written here because each WAV crate lacks something that SDR programs write: RF64, 64-bit
//! floats, chunks of odd length, or sizes that were never filled in. Only the small header has to be parsed.

use std::io::{self, Read};

use super::Datatype;
use super::meta::Meta;
use crate::text::counted;

/// WAV's format tags. An extensible header has the real tag in a later field.
const PCM: u64 = 1;
const FLOAT: u64 = 3;
const EXTENSIBLE: u64 = 0xfffe;
/// Number of leading bytes of a `fmt ` or `ds64` chunk that are parsed.
const FIELDS: usize = 26;
/// Placeholder sizes that streaming recorders write for a data chunk of unknown length: 0, the values of sox
/// and arecord, and the maximum.
const UNKNOWN_SIZES: [std::ops::RangeInclusive<u64>; 3] =
    [0..=0, 0x7fff_efc0..=0x8000_0000, 0xffff_ffc0..=0xffff_ffff];

pub fn is_wav(head: &[u8]) -> bool {
    [b"RIFF", b"RIFX", b"RF64", b"BW64"].iter().any(|magic| head.starts_with(*magic))
        && head.get(8..12) == Some(b"WAVE")
}

/// Reads the WAV header of a file of `size` bytes, leaving `input` at the first sample. Returns the metadata,
/// the header's length, and the data's length unless it runs to the end of the file. The error is a fragment,
/// to which the caller prefixes the file's name.
pub fn read_header(input: &mut impl Read, size: Option<u64>) -> Result<(Meta, u64, Option<u64>), String> {
    let cut = |_| "is a WAV file that ends before its samples begin; record it again".to_string();
    let mut riff = [0; 12];
    input.read_exact(&mut riff).map_err(cut)?;
    let big_endian = riff.starts_with(b"RIFX");
    let number = |bytes: &[u8]| {
        let append = |number: u64, byte: &u8| number << 8 | u64::from(*byte);
        if big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) }
    };

    let (mut offset, mut format, mut long_size) = (riff.len() as u64, None, None);
    let stated = loop {
        let (mut header, mut fields) = ([0; 8], [0; FIELDS]);
        input.read_exact(&mut header).map_err(cut)?;
        let length = number(&header[4..]);
        offset += header.len() as u64;
        if header.starts_with(b"data") {
            break length;
        }
        // A chunk of odd length is padded.
        let (padded, kept) = (length + length % 2, length.min(FIELDS as u64));
        input.read_exact(&mut fields[..kept as usize]).map_err(cut)?;
        io::copy(&mut input.by_ref().take(padded - kept), &mut io::sink()).map_err(cut)?;
        offset += padded;
        match &header[..4] {
            b"fmt " => format = Some(fields),
            b"ds64" => long_size = Some(number(&fields[8..16])),
            [0, 0, 0, 0] => return Err("is a WAV file with no data chunk; record it again".into()),
            _ => {}
        }
    };

    let fields = format.ok_or("is a WAV file with no fmt chunk before its samples; rewrite it with sox")?;
    let [tag, channels, rate, frame_bytes] = [0..2, 2..4, 4..8, 12..14].map(|field| number(&fields[field]));
    let tag = if tag == EXTENSIBLE { number(&fields[24..26]) } else { tag };
    if channels == 0 || channels % 2 == 1 {
        return Err(format!(
            "is a WAV file of {}, and the receiver needs I and Q for each antenna; \
             record both, or join two files with sox -M",
            counted(channels, "real channel")
        ));
    }
    let kind = match (tag, frame_bytes / channels) {
        (PCM, 1) => Some('u'),
        (PCM, _) => Some('i'),
        (FLOAT, _) => Some('f'),
        _ => None,
    };
    let datatype = kind
        .filter(|_| frame_bytes % channels == 0)
        .and_then(|kind| Datatype::of(kind, frame_bytes / channels, big_endian));
    let datatype = datatype.ok_or(format!(
        "is a WAV file in format {tag} with {frame_bytes} bytes for {channels} channels, which is not plain \
         integers or floats; convert it with sox FILE -e float NEW.wav"
    ))?;

    // In a plain WAV file over 4 GiB, the 32-bit size field has wrapped.
    let wrapped = size.is_some_and(|size| size > offset + u64::from(u32::MAX));
    // A recorder that was killed leaves stale sizes in the WAV header, so the file holds more samples than
    // the header states.
    let riff_end = 8 + number(&riff[4..8]);
    let is_stale = riff_end <= offset + stated + 1 && size.is_some_and(|size| size > offset + stated + 4096);
    let bytes = match long_size {
        Some(bytes) => Some(bytes).filter(|&bytes| bytes > 0),
        None => Some(stated).filter(|bytes| {
            !wrapped && !is_stale && !UNKNOWN_SIZES.iter().any(|sizes| sizes.contains(bytes))
        }),
    };
    let mut meta = Meta::bare(datatype, channels as usize / 2);
    meta.layout.promised = bytes.unwrap_or(0) / frame_bytes;
    meta.sample_rates.extend((rate > 0).then_some(rate as f64));
    Ok((meta, offset, bytes))
}
