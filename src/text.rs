//! Text files as people save them, and numbers as people write them.

mod choice;
mod table;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub use choice::Choice;
pub(crate) use choice::choices;
pub use table::{Cells, Table, simplified};

use crate::error::{Error, Result, require};
use crate::files::foreign::{self, Expected};
use crate::files::guard;

/// Reads a text file of up to `limit` bytes. `kind` names it in messages.
pub fn read(path: &Path, kind: &str, limit: u64) -> Result<String> {
    let text = read_to_replace(path, kind, limit)?;
    guard::reads(path).map(|()| text)
}

/// The same for a file that the run is meant to write again.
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
        "{path:?} is not text, so it is not a {kind}; check that it is the right file"
    );
    Ok(text)
}

/// Decodes by the byte-order mark, or else as UTF-16, UTF-8 or Windows-1252, with plain spaces
/// and line feeds. Names and numbers are ASCII, so a wrong guess of code page cannot change them.
pub fn decode(bytes: &[u8]) -> String {
    let zeros = |parity: usize| bytes.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    // Most files need nothing done, and a recording's metadata can be long.
    if bytes.iter().fold(true, |is_plain, &byte| is_plain & (1..0x80).contains(&byte) & (byte != b'\r')) {
        return encoding_rs::UTF_8.decode(bytes).0.into_owned();
    }
    let encoding = match Encoding::for_bom(bytes) {
        Some((encoding, _)) => encoding,
        None if 4 * zeros(1) > bytes.len() => UTF_16LE,
        None if 4 * zeros(0) > bytes.len() => UTF_16BE,
        None if str::from_utf8(bytes).is_ok() => encoding_rs::UTF_8,
        None => WINDOWS_1252,
    };
    encoding.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " ")
}

/// Splits a leading finite number from the text after it. It takes a typographic minus.
pub fn leading_number(text: &str) -> Option<(f64, &str)> {
    const LONGEST: usize = 64;
    let text = text.trim();
    let (sign, digits) = match text.strip_prefix(['-', '\u{2212}', '\u{2013}']) {
        Some(digits) => (-1.0, digits),
        None => (1.0, text.strip_prefix('+').unwrap_or(text)),
    };
    if !digits.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
        return None;
    }
    (1..=digits.len().min(LONGEST))
        .rev()
        .find_map(|end| {
            let (number, rest) = digits.split_at_checked(end)?;
            Some((sign * number.parse::<f64>().ok()?, rest.trim_start()))
        })
        .filter(|(number, _)| number.is_finite())
}

/// The largest power of 1000 that a value reaches at four digits, and its SI prefix.
pub fn prefix(value: f64) -> (f64, &'static str) {
    let prefixes = [(1e9, "G"), (1e6, "M"), (1e3, "k"), (1.0, ""), (1e-3, "m"), (1e-6, "u")];
    let fits = |(scale, _): &(f64, &str)| value.abs() >= scale * 0.99995;
    prefixes.into_iter().find(fits).unwrap_or(if value == 0.0 { (1.0, "") } else { (1e-9, "n") })
}

/// A value with an SI prefix and up to four digits, such as `2.5 Msym/s`.
pub fn si(value: f64, unit: &str) -> String {
    let (scale, prefix) = prefix(value);
    let scaled = value / scale + 0.0;
    let digits = format!(
        "{scaled:.*}",
        if scaled.abs() < 10.0 {
            3
        } else if scaled.abs() < 100.0 {
            2
        } else {
            1
        }
    );
    format!("{} {prefix}{unit}", digits.trim_end_matches('0').trim_end_matches('.'))
}

/// An error rate, to three digits.
pub fn spell_rate(rate: f64) -> String {
    if rate == 0.0 { "0".into() } else { format!("{rate:.2e}") }
}

/// A number with its noun, such as `1 frame` or `2 frames`.
pub fn counted(count: impl ToString, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

/// Items with commas between them.
pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// The start of a user's text, quoted for a message.
pub fn shown(text: &str) -> String {
    format!("{:?}", String::from_iter(text.chars().take(40)))
}

/// Text that stays text inside an element of HTML or SVG.
pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// A copy of `bytes` with a few random edits, for testing readers.
#[cfg(test)]
pub fn damage(bytes: &[u8], random: &mut crate::math::Random) -> Vec<u8> {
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
    fn every_encoding_and_line_ending_gives_the_same_text() {
        let (clean, saved) = ("a = \"15 µs\"\nb = 1\n", "a = \"15 µs\"\r\nb = 1\r");
        let utf16 =
            |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        let marked = format!("\u{feff}{saved}");
        for bytes in [
            marked.as_bytes().to_vec(),
            WINDOWS_1252.encode(saved).0.to_vec(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(saved, u16::to_le_bytes),
            utf16(saved, u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes), clean);
        }
    }

    #[test]
    fn numbers_are_split_from_their_units() {
        assert_eq!(leading_number(" 2e6"), Some((2e6, "")));
        assert_eq!(leading_number("\u{2212}3.5\u{a0}dBm"), Some((-3.5, "dBm")));
        assert_eq!(leading_number("15µs"), Some((15.0, "µs")));
        for text in ["", "nan", "inf", "--1", "1e999", "dB"] {
            assert_eq!(leading_number(text), None, "{text}");
        }
    }

    #[test]
    fn only_one_is_singular() {
        assert_eq!([0, 1, 11].map(|count| counted(count, "tap")), ["0 taps", "1 tap", "11 taps"]);
    }

    #[test]
    fn values_get_their_prefix() {
        assert_eq!(si(2e6, "sym/s"), "2 Msym/s");
        assert_eq!(si(-40_012.0, "Hz"), "-40.01 kHz");
        assert_eq!(si(999_999.0, "Hz"), "1 MHz");
        assert_eq!(si(1e-7, "s"), "100 ns");
        assert_eq!(si(-0.0, "s"), "0 s");
    }
}
