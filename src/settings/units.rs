//! Parsers for quantities with units, and for lists of numbers. Their errors are fragments such as "is not a
//! number", to which the caller prefixes the value.

use crate::text::{leading_number, list};

/// The units of one kind of quantity, each with its size in the first unit. Parsed values are converted to
/// that first unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Units(&'static [(&'static str, f64)]);

/// A range that every finite number is in.
pub const ANY: [f64; 2] = [f64::MIN, f64::MAX];

/// The empty unit, which allows a bare number. Quantities for which a guessed unit could be far wrong do not
/// list it.
const BARE: (&str, f64) = ("", 1.0);

pub const PLAIN: Units = Units(&[BARE]);
pub const DB: Units = Units(&[("dB", 1.0), BARE]);
pub const DBM: Units = Units(&[("dBm", 1.0), BARE]);
pub const DB_PER_METRE: Units = Units(&[("dB/m", 1.0), BARE]);
pub const DEGREES: Units = Units(&[("deg", 1.0), ("°", 1.0)]);
pub const PPM: Units = Units(&[("ppm", 1.0)]);
pub const SLOTS: Units = Units(&[("slot", 1.0), ("slots", 1.0), BARE]);
pub const BITS: Units = Units(&[BARE, ("bits", 1.0), ("bit", 1.0)]);
pub const METRES: Units = Units(&[("m", 1.0), ("cm", 1e-2), ("mm", 1e-3), ("km", 1e3), BARE]);
pub const SPEED: Units = Units(&[("m/s", 1.0), ("km/h", 1.0 / 3.6), BARE]);
pub const SECONDS: Units = Units(&[("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("µs", 1e-6), ("ns", 1e-9)]);
/// A time on the command line, where a bare number is in seconds.
pub const DURATION: Units =
    Units(&[("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("µs", 1e-6), ("min", 60.0), ("h", 3600.0), BARE]);
pub const COUNT: Units = Units(&[BARE, ("k", 1e3), ("M", 1e6), ("G", 1e9), ("T", 1e12)]);
pub const HERTZ: Units =
    Units(&[("Hz", 1.0), ("kHz", 1e3), ("MHz", 1e6), ("GHz", 1e9), ("k", 1e3), ("M", 1e6), ("G", 1e9), BARE]);
pub const SYMBOL_RATE: Units = Units(&[
    ("sym/s", 1.0),
    ("ksym/s", 1e3),
    ("Msym/s", 1e6),
    ("Hz", 1.0),
    ("kHz", 1e3),
    ("MHz", 1e6),
    ("GHz", 1e9),
    ("Bd", 1.0),
    ("kBd", 1e3),
    ("MBd", 1e6),
    ("k", 1e3),
    ("M", 1e6),
    ("G", 1e9),
    BARE,
]);
pub const BYTES: Units = Units(&[("bytes", 1.0), ("B", 1.0), ("kB", 1e3), ("KiB", 1024.0), ("k", 1e3), BARE]);

impl Units {
    /// The unit that values are kept in.
    pub fn name(self) -> &'static str {
        self.0[0].0
    }

    /// Reads a quantity within `range`, which is in the first unit.
    pub fn parse(self, text: &str, range: [f64; 2]) -> Result<f64, String> {
        let names = || list(self.0.iter().map(|unit| unit.0).filter(|name| !name.is_empty()));
        let expected =
            || if names().is_empty() { "a plain number".into() } else { format!("a number in {}", names()) };
        let (number, unit) =
            leading_number(text).ok_or_else(|| format!("is not a number; write {}", expected()))?;
        if unit.starts_with(',') {
            return Err("has a comma; write one number, with a decimal point and no separators".into());
        }
        if ["mHz", "mBd"].contains(&unit) {
            return Err(format!(
                "has {unit:?}, which could be milli or mega; write M{}, or no prefix",
                &unit[1..]
            ));
        }
        // Accept both Unicode code points for micro. Ignore case, except that a bare `m` must not be read as
        // mega.
        let spelled = unit.replace('\u{3bc}', "µ");
        let matches =
            |name: &str| if name == "M" { name == spelled } else { name.eq_ignore_ascii_case(&spelled) };
        let value = match self.0.iter().find(|(name, _)| matches(name)) {
            Some((_, size)) => number * size,
            None if unit.is_empty() && number == 0.0 => 0.0,
            None if unit.is_empty() => return Err(format!("has no unit; write {}, in quotes", expected())),
            None => return Err(format!("has the wrong unit {unit:?}; write {}", expected())),
        };
        self.check(value, range)
    }

    /// Refuses a value outside `range`.
    pub fn check(self, value: f64, range: [f64; 2]) -> Result<f64, String> {
        let is_inside = (range[0]..=range[1]).contains(&value);
        is_inside.then_some(value).ok_or_else(|| format!("is out of range; use {}", self.spell_range(range)))
    }

    /// A range in words, such as "0 to 0.5 slot".
    pub fn spell_range(self, range: [f64; 2]) -> String {
        let is_plain = |bound: f64| bound == 0.0 || (1e-3..1e6).contains(&bound.abs());
        let [low, high] =
            range.map(|bound| if is_plain(bound) { bound.to_string() } else { format!("{bound:e}") });
        format!("{low} to {high} {}", self.name()).trim_end().into()
    }

    /// Like [`Units::parse`], for a whole number.
    pub fn parse_count(self, text: &str, [low, high]: [usize; 2]) -> Result<usize, String> {
        let value = self.parse(text, [low as f64, high as f64])?;
        (value.fract() == 0.0)
            .then_some(value as usize)
            .ok_or_else(|| "has a fraction; use a whole number".into())
    }

    /// Like [`Units::parse_count`], and exact for plain digits of any size, as a seed needs.
    pub fn parse_u64(self, text: &str, [low, high]: [u64; 2]) -> Result<u64, String> {
        /// The largest integer that an `f64` holds exactly. A larger count written with an exponent or a
        /// prefix may have been rounded.
        const EXACT: f64 = (1u64 << 53) as f64;
        let number = text.trim().parse().or_else(|_| match self.parse(text, ANY)? {
            // Allow a tiny tolerance for SI prefixes: 1.1k is not exactly 1100 in floating point.
            value if (value - value.round()).abs() > 1e-15 * value.abs() => {
                Err("has a fraction; use a whole number".to_owned())
            }
            value if (0.0..=EXACT).contains(&value) => Ok(value.round() as u64),
            _ => Err(format!("is out of range; use {low} to {high}")),
        })?;
        (low..=high)
            .contains(&number)
            .then_some(number)
            .ok_or_else(|| format!("is out of range; use {low} to {high}"))
    }

    /// Parses `0,5,10`, `start:step:stop`, or `start:stop` in steps of 1. A range includes `stop`. A range
    /// whose steps do not land on `stop` is refused if it has only one point, or if it looks like NumPy's
    /// `start:stop:step`.
    pub fn parse_list(self, text: &str, range: [f64; 2]) -> Result<Vec<f64>, String> {
        const LONGEST: f64 = 10_000.0;
        let parts: Vec<_> = text.split(':').collect();
        let (start, step, stop) = match parts[..] {
            [_] => return text.split(',').map(|item| self.parse(item, range)).collect(),
            [start, stop] => (start, "1", stop),
            [start, step, stop] => (start, step, stop),
            _ => return Err("is not a list; write 0,5,10 or start:step:stop".into()),
        };
        let (start, step, stop) =
            (self.parse(start, range)?, self.parse(step, ANY)?, self.parse(stop, range)?);
        let (exact, swapped) = ((stop - start) / step, (step - start) / stop);
        let steps = (exact + 1e-9).floor();
        // Detect the mistake of putting the step last, as Python and NumPy do, and suggest the right order.
        let meant = format!("the step goes in the middle, as in {start}:{stop}:{step}");
        let looks_swapped = parts.len() == 3 && swapped.is_finite() && swapped >= 1.0;
        if !(0.0..LONGEST).contains(&steps) {
            let fix = if looks_swapped { &meant } else { "write start:step:stop" };
            return Err(format!("is a range that does not reach its end in {LONGEST} steps; {fix}"));
        }
        if exact - steps > 1e-6 && (steps == 0.0 || looks_swapped && swapped > exact) {
            let last = start + steps * step;
            return Err(match looks_swapped {
                true => format!(
                    "could have its step in the middle or last; {meant}, or else end the range at {last}"
                ),
                false => format!("has a step that passes its end; write start:step:stop, or {start} alone"),
            });
        }
        Ok((0..=steps as u32).map(|i| start + f64::from(i) * step).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_read_in_every_spelling() {
        for text in ["2e6", "2M", "2 Msym/s", "2000k", "2000000", " 2 MSYM/S ", "2MHz", "2 MBd"] {
            assert_eq!(SYMBOL_RATE.parse(text, ANY), Ok(2e6), "{text}");
        }
        assert_eq!(HERTZ.parse("-40 khz", ANY), Ok(-4e4));
        assert_eq!(SECONDS.parse("1\u{3bc}s", ANY), Ok(1e-6));
        assert_eq!(SECONDS.parse("0", ANY), Ok(0.0));
    }

    #[test]
    fn a_doubtful_quantity_is_refused() {
        for (units, text, reason) in [
            (SYMBOL_RATE, "2m", "wrong unit"),
            (DBM, "5 dB", "wrong unit"),
            (SECONDS, "15", "no unit"),
            (SLOTS, "0,05", "decimal point"),
            (HERTZ, "fast", "not a number"),
            (HERTZ, "1e13", "out of range"),
            (HERTZ, "500 mHz", "milli or mega"),
        ] {
            assert!(units.parse(text, [-1e12, 1e12]).unwrap_err().contains(reason), "{text}");
        }
    }

    #[test]
    fn lists_are_spelled_out_or_stepped() {
        assert_eq!(PLAIN.parse_list("0, 5,-10", ANY), Ok(vec![0.0, 5.0, -10.0]));
        assert_eq!(PLAIN.parse_list("-1:2", ANY), Ok(vec![-1.0, 0.0, 1.0, 2.0]));
        assert_eq!(PLAIN.parse_list("5:-2.5:0", ANY), Ok(vec![5.0, 2.5, 0.0]));
        assert_eq!(PLAIN.parse_list("0:0.1:0.3", ANY).map(|list| list.len()), Ok(4));
        for text in
            ["0:0:1", "0:0:0", "1:1:0", "0:1e-9:1", "2:1", "1:2:3:4", "1,,2", "0:30:5", "-10:10:2", "0:0.5"]
        {
            assert!(PLAIN.parse_list(text, ANY).is_err(), "{text}");
        }
    }
}
