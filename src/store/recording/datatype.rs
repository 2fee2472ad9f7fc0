//! How one complex sample is stored.

use std::fmt;
use std::str::FromStr;

use num_complex::Complex32;

use padsm_common::error::{Error, require};
use padsm_phy::samples::Samples;
use padsm_phy::simd::{Backend, vectorized};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part {
    F32,
    F64,
    I32,
    I24,
    I16,
    I8,
    U32,
    U16,
    U8,
}

/// The accepted names of each sample type (SigMF's, then those of UHD, SoapySDR and GNU Radio), with the type
/// and size in bytes of I or Q.
const NAMES: [(&[&str], Part, usize); 9] = [
    (&["cf32", "fc32", "float", "complex", "gr_complex"], Part::F32, 4),
    (&["cf64", "fc64", "double"], Part::F64, 8),
    (&["ci32", "sc32", "cs32"], Part::I32, 4),
    (&["ci24"], Part::I24, 3),
    (&["ci16", "sc16", "cs16", "short"], Part::I16, 2),
    (&["ci8", "sc8", "cs8"], Part::I8, 1),
    (&["cu32"], Part::U32, 4),
    (&["cu16"], Part::U16, 2),
    (&["cu8"], Part::U8, 1),
];

/// How one complex value is stored. It is parsed from SigMF's name for it, such as `cf32_le` or `ci16_be`,
/// or from that of UHD, SoapySDR or GNU Radio, such as `sc16`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datatype {
    part: Part,
    part_bytes: usize,
    big_endian: bool,
}

impl FromStr for Datatype {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let name = text.trim().to_lowercase();
        let base = name.strip_suffix("_le").or(name.strip_suffix("_be")).unwrap_or(&name);
        require!(
            !["rf", "ri", "ru"].iter().any(|real| base.starts_with(real)),
            "the datatype {text:?} is real-valued, and the receiver needs complex samples; record I and Q"
        );
        match NAMES.iter().find(|(names, ..)| names.contains(&base)) {
            Some(&(_, part, part_bytes)) => Ok(Self { part, part_bytes, big_endian: name.ends_with("_be") }),
            None => Err(Error::Invalid(format!(
                "the datatype {text:?} is unknown; use {}, with _le or _be",
                crate::text::list(NAMES.map(|(names, ..)| names[0]))
            ))),
        }
    }
}

impl fmt::Display for Datatype {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let name = NAMES.iter().find(|(_, part, _)| *part == self.part).map_or("", |(names, ..)| names[0]);
        let order = if self.part_bytes == 1 {
            ""
        } else if self.big_endian {
            "_be"
        } else {
            "_le"
        };
        write!(formatter, "{name}{order}")
    }
}

impl Datatype {
    /// Returns the complex datatype whose I and Q are each `part_bytes` long and of `kind` `f` (float), `i`
    /// (signed) or `u` (unsigned).
    pub(super) fn of(kind: char, part_bytes: u64, big_endian: bool) -> Option<Self> {
        let order = if big_endian { "be" } else { "le" };
        format!("c{kind}{}_{order}", part_bytes.checked_mul(8)?).parse().ok()
    }

    /// The size of one complex value in bytes.
    pub(super) fn size(self) -> usize {
        2 * self.part_bytes
    }

    /// Whether this datatype has the memory layout of [`Cs16`](padsm_phy::samples::Cs16).
    pub(super) fn is_cs16(self) -> bool {
        self.part == Part::I16 && self.big_endian == cfg!(target_endian = "big")
    }

    /// Whether the values have the memory layout of either form of [`Samples`].
    pub(super) fn is_native(self) -> bool {
        matches!(self.part, Part::I16 | Part::F32) && self.big_endian == cfg!(target_endian = "big")
    }

    /// Returns the samples in `bytes`: borrowed if their layout is native, or else converted into `values`.
    pub(super) fn read<'a>(
        self,
        backend: Backend,
        bytes: &'a [u8],
        values: &'a mut Vec<Complex32>,
    ) -> Samples<'a> {
        let cast = match self.is_cs16() {
            true => bytemuck::try_cast_slice(bytes).map(Samples::Shorts),
            false => bytemuck::try_cast_slice(bytes).map(Samples::Floats),
        };
        cast.ok().filter(|_| self.is_native()).unwrap_or_else(|| {
            self.decode(backend, bytes, values);
            Samples::Floats(values)
        })
    }

    /// Converts `bytes` into floats in `values`. Integers are scaled so that their type's full range maps to
    /// ±1.
    fn decode(self, backend: Backend, bytes: &[u8], values: &mut Vec<Complex32>) {
        values.resize(bytes.len() / self.size(), Complex32::ZERO);
        let parts: &mut [f32] = bytemuck::cast_slice_mut(values);
        macro_rules! convert {
            ($type:ty, $middle:expr, $scale:expr) => {{
                let pairs = parts.iter_mut().zip(bytes.as_chunks().0);
                let scaled = |number: $type| (number as f32 - $middle) * $scale;
                match self.big_endian {
                    true => pairs.for_each(|(part, bytes)| *part = scaled(<$type>::from_be_bytes(*bytes))),
                    false => vectorized!(backend, _ => for (part, bytes) in pairs {
                        *part = scaled(<$type>::from_le_bytes(*bytes));
                    }),
                }
            }};
        }
        const FULL: [f32; 3] = [128.0, 32_768.0, 2_147_483_648.0];
        match self.part {
            Part::F32 => convert!(f32, 0.0, 1.0),
            Part::F64 => convert!(f64, 0.0, 1.0),
            Part::I32 => convert!(i32, 0.0, FULL[2].recip()),
            Part::I24 => {
                for (part, &[first, middle, last]) in parts.iter_mut().zip(bytes.as_chunks().0) {
                    let (high, low) = if self.big_endian { (first, last) } else { (last, first) };
                    *part = i32::from_be_bytes([high, middle, low, 0]) as f32 / FULL[2];
                }
            }
            Part::I16 => convert!(i16, 0.0, FULL[1].recip()),
            Part::I8 => convert!(i8, 0.0, FULL[0].recip()),
            Part::U32 => convert!(u32, FULL[2], FULL[2].recip()),
            Part::U16 => convert!(u16, FULL[1], FULL[1].recip()),
            Part::U8 => convert!(u8, FULL[0], FULL[0].recip()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_datatype_gives_the_same_value_in_either_byte_order() {
        let both = |re: &[u8], im: &[u8]| [re.to_vec(), im.to_vec()];
        for (name, parts) in [
            ("cf32", both(&0.5f32.to_le_bytes(), &(-0.25f32).to_le_bytes())),
            ("cf64", both(&0.5f64.to_le_bytes(), &(-0.25f64).to_le_bytes())),
            ("ci32", both(&[0, 0, 0, 0x40], &[0, 0, 0, 0xe0])),
            ("cu32", both(&[0, 0, 0, 0xc0], &[0, 0, 0, 0x60])),
            ("ci24", both(&[0, 0, 0x40], &[0, 0, 0xe0])),
            ("ci16", both(&[0, 0x40], &[0, 0xe0])),
            ("cu16", both(&[0, 0xc0], &[0, 0x60])),
            ("ci8", both(&[0x40], &[0xe0])),
            ("cu8", both(&[0xc0], &[0x60])),
        ] {
            let reversed = parts.clone().map(|part| part.into_iter().rev().collect::<Vec<_>>());
            for (suffix, parts) in [("", &parts), ("_le", &parts), ("_be", &reversed)] {
                let mut values = Vec::new();
                format!("{name}{suffix}").parse::<Datatype>().unwrap().decode(
                    Backend::default(),
                    &parts.concat(),
                    &mut values,
                );
                assert_eq!(values, [Complex32::new(0.5, -0.25)], "{name}{suffix}");
            }
        }
    }
}
