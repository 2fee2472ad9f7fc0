//! Reads text files in the encodings and line endings that editors and spreadsheets produce.

mod table;

use std::fs::File;
use std::io::Read;
use std::path::Path;

pub use padsm_common::text::*;
pub use table::{Cells, Table, simplified};

use crate::files::foreign::{self, Expected};
use crate::files::guard;
use padsm_common::error::{Error, Result, require};

/// Reads a text file of up to `limit` bytes. `kind` names it in messages.
pub fn read(path: &Path, kind: &str, limit: u64) -> Result<String> {
    let text = read_to_replace(path, kind, limit)?;
    guard::reads(path).map(|()| text)
}

/// Reads a text file that this run may overwrite.
pub fn read_to_replace(path: &Path, kind: &str, limit: u64) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)).map_err(|cause| {
        Error::Invalid(format!("cannot read the {kind} {path:?}: {cause}; check the path"))
    })?;
    foreign::refuse(&format!("the {kind} {path:?}"), path, &bytes, Expected::Text)?;
    require!(
        bytes.len() as u64 <= limit,
        "{path:?} is over the limit of {} MiB for a {kind}; check that it is the right file",
        limit >> 20
    );
    let text = decode(&bytes);
    require!(
        !text.contains('\0'),
        "{path:?} is not UTF-8 text, so it is not a {kind}; check that it is the right file, and save it as UTF-8"
    );
    Ok(text)
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and normalises line endings and non-breaking spaces.
/// Invalid bytes become U+FFFD, which is harmless in a comment and is refused in a value.
pub fn decode(bytes: &[u8]) -> String {
    let mut text = encoding_rs::UTF_8.decode(bytes).0.into_owned();
    for (from, to) in [("\r\n", "\n"), ("\r", "\n"), ("\u{a0}", " ")] {
        if text.contains(from) {
            text = text.replace(from, to);
        }
    }
    text
}

/// A copy of `bytes` with a few random edits, for testing readers.
#[cfg(test)]
pub fn damage(bytes: &[u8], random: &mut padsm_common::math::Random) -> Vec<u8> {
    use rand::RngExt;
    const PIECES: [&str; 16] = [
        "\n",
        "\"",
        ",",
        ";",
        "-",
        "[",
        "{",
        "}",
        "=",
        ".",
        "0",
        "9",
        "99999999999999999999",
        "1e308",
        "\u{2212}",
        "nan",
    ];
    let mut bytes = bytes.to_vec();
    for _ in 0..random.random_range(1..4) {
        let start = random.random_range(0..=bytes.len());
        let end = bytes.len().min(start + (random.random_range(0..64) >> random.random_range(0..8)));
        let piece = match random.random_range(0..4) {
            0 => Vec::new(),
            1 => vec![random.random()],
            _ => PIECES[random.random_range(0..PIECES.len())].into(),
        };
        bytes.splice(start..end, piece);
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_order_mark_and_line_ending_gives_the_same_text() {
        let (clean, saved) = ("a = \"15 µs\"\nb = 1\n", "a = \"15 µs\"\r\nb = 1\r");
        let utf16 =
            |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        let marked = format!("\u{feff}{saved}");
        for bytes in [
            marked.as_bytes().to_vec(),
            saved.as_bytes().to_vec(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes), clean);
        }
    }
}
