//! Parsers for the values of flags. They read numbers and units as a flowgraph's keys are read.

use crate::flowgraph::units::{self, Units};

pub type Parsed<T> = Result<T, String>;

/// Completes one of the messages of [`units`].
pub fn explain<T>(parsed: Parsed<T>) -> Parsed<T> {
    parsed.map_err(|problem| format!("it {problem}"))
}

/// A whole number of any integer type, such as `1000`, `1e3` or `1k`.
pub fn count<T: TryFrom<u64>>(low: u64, high: u64) -> impl Fn(&str) -> Parsed<T> + Clone {
    move |text| {
        T::try_from(explain(units::COUNT.parse_u64(text, [low, high]))?).map_err(|_| "it is too large".into())
    }
}

/// A time in seconds, such as `0.5`, `500ms` or `2min`.
pub fn seconds(low: f64, high: f64) -> impl Fn(&str) -> Parsed<f64> + Clone {
    quantity(units::DURATION, low, high)
}

/// A number with one of `units`, such as `3dB` or `2.4GHz`.
pub fn quantity(units: Units, low: f64, high: f64) -> impl Fn(&str) -> Parsed<f64> + Clone {
    move |text| explain(units.parse(text, [low, high]))
}

pub fn within(text: &str, low: f64, high: f64) -> Parsed<f64> {
    seconds(low, high)(text)
}
