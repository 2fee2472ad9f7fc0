//! Parsers for the values of flags. They accept the same numbers and units as a flowgraph's keys.

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use crate::flowgraph::units::{self, Units};
use crate::text::Choice;

pub type Parsed<T> = Result<T, String>;

/// Prefixes "it" to an error fragment from [`units`], so that clap prints a whole sentence.
pub fn explain<T>(parsed: Parsed<T>) -> Parsed<T> {
    parsed.map_err(|problem| format!("it {problem}"))
}

/// A whole number of any integer type, such as `1000`, `1e3` or `1k`.
pub fn count<T: TryFrom<u64>>(low: u64, high: u64) -> impl Fn(&str) -> Parsed<T> + Clone {
    move |text| {
        T::try_from(explain(units::COUNT.parse_u64(text, [low, high]))?)
            .map_err(|_| "it is too large; use a smaller number".into())
    }
}

/// A time in seconds, such as `0.5`, `500ms` or `2min`.
pub fn seconds(low: f64, high: f64) -> impl Fn(&str) -> Parsed<f64> + Clone {
    quantity(units::DURATION, low, high)
}

/// A parser for a flag whose value is one of the named choices of `T`.
pub fn choice<T: Choice + Send + Sync>() -> impl TypedValueParser<Value = T> {
    let names = T::ALL.iter().map(|&(_, name, help)| PossibleValue::new(name).help(help.trim()));
    PossibleValuesParser::new(names).try_map(|name| T::parse(&name))
}

/// The values that a curve runs over.
#[derive(Clone, Debug)]
pub struct List(pub Vec<f64>);

/// Returns a parser for a list written as `0,5,10`, `start:step:stop` or `start:stop`. The job checks the
/// values' range.
pub fn list(units: Units) -> impl Fn(&str) -> Parsed<List> + Clone {
    move |text| {
        let values = explain(units.parse_list(text, [-1e9, 1e9]))?;
        // Round to 1e-9, so that steps such as 0.1 do not show floating-point error.
        Ok(List(values.iter().map(|value| (value * 1e9).round() / 1e9 + 0.0).collect()))
    }
}

/// A parser for a number with one of `units`, such as `3dB` or `2.4GHz`.
pub fn quantity(units: Units, low: f64, high: f64) -> impl Fn(&str) -> Parsed<f64> + Clone {
    move |text| explain(units.parse(text, [low, high]))
}
