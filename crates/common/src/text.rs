//! Numbers as people write them, and the wording that messages share.

mod choice;

pub use choice::Choice;

pub use crate::choices;

/// Splits a leading finite number from the text after it. A typographic minus counts as a minus.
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

/// Returns the power of 1000 and the SI prefix with which to show `value`, allowing for rounding to four
/// digits.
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

/// Formats an error rate with three significant digits.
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

/// Returns the first 40 characters of a user's text, quoted and escaped for an error message.
pub fn shown(text: &str) -> String {
    format!("{:?}", String::from_iter(text.chars().take(40)))
}

/// Escapes text for use inside an HTML or SVG element.
pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;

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
