//! The header of a NumPy `.npy` file: a complex array, or a real one whose last axis is I and Q.

use std::io::Read;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::meta::Meta;
use super::{Datatype, Format};
use padsm_phy::modem::MAX_NR;

pub const MAGIC: &[u8] = b"\x93NUMPY";
/// Limits on the header's length, brackets and digits. A plain array needs only 118 bytes and 2 brackets. The
/// limits keep the parser's recursion shallow, and the product of the shape within 64 bits.
const HEADER_LIMIT: u64 = 4096;
const BRACKETS: usize = 4;
const DIGITS: usize = 19;

pub struct Array {
    /// The metadata of one *plane*: a contiguous run of samples, which is one antenna's unless the antennas
    /// are interleaved.
    pub meta: Meta,
    /// The byte offset of the first sample, and the size in bytes of each plane (contiguous run of samples).
    pub offset: u64,
    pub bytes: u64,
    /// The number of antennas stored one after another, or 1 if their samples are interleaved.
    pub planes: u64,
}

/// Reads the `.npy` header, leaving `input` at the first sample. The error is a fragment, to which the caller
/// prefixes the file's name.
pub fn read_header(input: &mut impl Read, format: &Format) -> Result<Array, String> {
    let unusable = |what: &str| format!("is a .npy file {what}; save a complex array with numpy.save");
    let mut bytes = Vec::new();
    let mut read = |count: u64, bytes: &mut Vec<u8>| match input.by_ref().take(count).read_to_end(bytes) {
        Ok(read) if read as u64 == count => Ok(()),
        _ => Err(unusable("that ends inside its header")),
    };
    read(8, &mut bytes)?;
    read(if bytes[6] == 1 { 2 } else { 4 }, &mut bytes)?;
    let (start, length) =
        (bytes.len(), bytes[8..].iter().rfold(0, |length, &byte| length << 8 | u64::from(byte)));
    read(length.min(HEADER_LIMIT), &mut bytes)?;
    let count = |wanted: fn(&u8) -> bool| bytes[start..].iter().filter(|byte| wanted(byte)).count();
    let plain = length <= HEADER_LIMIT
        && count(|byte| b"([{".contains(byte)) <= BRACKETS
        && count(u8::is_ascii_digit) <= DIGITS
        && count(|byte| b"xX".contains(byte)) == 0;
    let header = plain.then(|| NpyHeader::from_reader(&bytes[..]).ok()).flatten();
    let Some((DType::Plain(element), header)) = header.map(|header| (header.dtype(), header)) else {
        return Err(unusable("that holds no plain array of numbers"));
    };

    // List the axes longer than 1, from the slowest-varying in the file to the fastest.
    let mut axes: Vec<u64> = header.shape().iter().copied().filter(|&axis| axis != 1).collect();
    if header.order() == Order::Fortran {
        axes.reverse();
    }
    let (size, big_endian) = (element.size_field(), element.endianness() == Endianness::Big);
    let datatype = match element.type_char() {
        TypeChar::Complex => Datatype::of('f', size / 2, big_endian),
        TypeChar::Float => Datatype::of('f', size, big_endian),
        TypeChar::Int => Datatype::of('i', size, big_endian),
        TypeChar::Uint => Datatype::of('u', size, big_endian),
        _ => None,
    };
    let datatype = datatype.ok_or_else(|| unusable(&format!("of the type {element}")))?;
    let (offset, bytes) = (bytes.len() as u64, header.len().saturating_mul(size));
    if element.type_char() != TypeChar::Complex && axes.pop_if(|axis| *axis == 2).is_none() {
        if format.datatype.is_some() && axes.len() <= 1 {
            return Ok(Array { meta: Meta::bare(datatype, 1), offset, bytes, planes: 1 });
        }
        let alternate =
            (axes.len() <= 1).then(|| format!(", or if I and Q alternate give --datatype {datatype}"));
        return Err(unusable(&format!("of real numbers in the shape {:?}", header.shape()))
            + &alternate.unwrap_or_default());
    }
    let antennas = 1..=MAX_NR as u64;
    let (samples, channels, planes) = match axes[..] {
        [] => (1, 1, 1),
        [samples] => (samples, 1, 1),
        [samples, channels] if antennas.contains(&channels) => (samples, channels, 1),
        [planes, samples] if antennas.contains(&planes) => (samples, 1, planes),
        _ => {
            return Err(format!(
                "is a .npy file of the shape {:?}; save a 1-D array of samples, or a 2-D array of samples and up \
                 to {MAX_NR} antennas",
                header.shape()
            ));
        }
    };
    let mut meta = Meta::bare(datatype, channels as usize);
    meta.layout.promised = if format.datatype.is_none() && format.channels.is_none() { samples } else { 0 };
    Ok(Array { meta, offset, bytes: bytes / planes, planes })
}
