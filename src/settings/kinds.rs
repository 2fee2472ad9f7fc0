//! The kinds of value that keys take. Each kind parses a value and describes what it accepts.

use super::keys::{CHANNEL_AIR_FREQUENCY, WAVEFORM_SYMBOL_RATE};
use super::units::{self, ANY, Units};
use super::{Builder, Parsed};
use crate::text::list;

/// Describes the values that a kind of key accepts, for help, shell completions and `--vary`.
pub trait Syntax: Sync {
    /// The values in words, such as "1 to 6".
    fn describe(&self) -> String;

    /// The values that shell completion offers.
    fn choices(&self) -> Vec<String> {
        Vec::new()
    }

    /// The units of a single number, the main one first. Empty if the value is not a single number.
    fn units(&self) -> Vec<Units> {
        Vec::new()
    }
}

pub trait Kind: Syntax {
    type Value;

    /// Parses `text`. `others` supplies the keys that unit conversions depend on, such as the symbol rate.
    fn parse(&self, text: &str, others: &Builder) -> Parsed<Self::Value>;
}

/// A quantity with units, a minimum and a maximum. A value in slots may be given as a time and vice versa,
/// converted at the symbol rate.
pub struct Number(pub Units, pub f64, pub f64);

impl Number {
    /// Converts `text` at the symbol rate if it is a time where slots are expected, or slots where a time is
    /// expected. Otherwise returns `None`.
    fn convert(&self, text: &str, others: &Builder) -> Option<f64> {
        let symbol_rate = || others.get(WAVEFORM_SYMBOL_RATE).ok();
        if self.0 == units::SLOTS && self.0.parse(text, ANY).is_err() {
            Some(units::SECONDS.parse(text, ANY).ok()? * symbol_rate()?)
        } else if self.0 == units::SECONDS && text.to_lowercase().contains("slot") {
            Some(units::SLOTS.parse(text, ANY).ok()? / symbol_rate()?)
        } else {
            None
        }
    }
}

impl Syntax for Number {
    fn describe(&self) -> String {
        self.0.spell_range([self.1, self.2])
    }

    fn units(&self) -> Vec<Units> {
        [[units::SLOTS, units::SECONDS], [units::SECONDS, units::SLOTS]]
            .into_iter()
            .find(|pair| pair[0] == self.0)
            .map_or(vec![self.0], Vec::from)
    }
}

impl Kind for Number {
    type Value = f64;

    fn parse(&self, text: &str, others: &Builder) -> Parsed<f64> {
        let range = [self.1, self.2];
        self.convert(text, others)
            .map_or_else(|| self.0.parse(text, range), |value| self.0.check(value, range))
    }
}

/// An integer with units, a minimum and a maximum. A time is rounded to whole slots.
pub struct Count(pub Units, pub usize, pub usize);

impl Count {
    fn number(&self) -> Number {
        Number(self.0, self.1 as f64, self.2 as f64)
    }
}

impl Syntax for Count {
    fn describe(&self) -> String {
        self.number().describe()
    }

    fn choices(&self) -> Vec<String> {
        (self.1..=self.2).take_while(|_| self.2 - self.1 < 8).map(|count| count.to_string()).collect()
    }

    fn units(&self) -> Vec<Units> {
        self.number().units()
    }
}

impl Kind for Count {
    type Value = usize;

    fn parse(&self, text: &str, others: &Builder) -> Parsed<usize> {
        let converted = self.number().convert(text, others).map(|slots| slots.round().to_string());
        self.0.parse_count(converted.as_deref().unwrap_or(text), [self.1, self.2])
    }
}

/// A frequency offset with a minimum and a maximum, given in Hz or in ppm of `channel.air_frequency`.
pub struct Offset(pub f64, pub f64);

impl Syntax for Offset {
    fn describe(&self) -> String {
        units::HERTZ.spell_range([self.0, self.1])
    }

    fn units(&self) -> Vec<Units> {
        vec![units::HERTZ, units::PPM]
    }
}

impl Kind for Offset {
    type Value = f64;

    fn parse(&self, text: &str, others: &Builder) -> Parsed<f64> {
        match (units::PPM.parse(text, ANY), others.get(CHANNEL_AIR_FREQUENCY)) {
            (Ok(ppm), Ok(carrier)) => units::HERTZ.check(ppm * carrier / 1e6, [self.0, self.1]),
            _ => units::HERTZ.parse(text, [self.0, self.1]),
        }
    }
}

/// A seed: any unsigned 64-bit integer, parsed without rounding.
pub struct Seed;

impl Syntax for Seed {
    fn describe(&self) -> String {
        "a whole number".into()
    }

    fn units(&self) -> Vec<Units> {
        vec![units::PLAIN]
    }
}

impl Kind for Seed {
    type Value = u64;

    fn parse(&self, text: &str, _: &Builder) -> Parsed<u64> {
        let seed = units::COUNT.parse_u64(text, [0, u64::MAX]);
        seed.map_err(|_| format!("is not a seed; use a whole number from 0 to {}", u64::MAX))
    }
}

/// One of a list of names, each with its value.
pub struct Choice<T: 'static>(pub &'static [(&'static str, T)]);

pub const BOOLEAN: Choice<bool> = Choice(&[("true", true), ("false", false), ("on", true), ("off", false)]);

impl<T: Sync> Syntax for Choice<T> {
    fn describe(&self) -> String {
        list(self.choices())
    }

    fn choices(&self) -> Vec<String> {
        self.0.iter().map(|(name, _)| (*name).into()).collect()
    }

    fn units(&self) -> Vec<Units> {
        Vec::from_iter(self.0.iter().all(|(name, _)| name.parse::<f64>().is_ok()).then_some(units::PLAIN))
    }
}

impl<T: Clone + Sync> Kind for Choice<T> {
    type Value = T;

    fn parse(&self, text: &str, _: &Builder) -> Parsed<T> {
        let found = self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found
            .map(|(_, value)| value.clone())
            .ok_or_else(|| format!("is not one of the choices; use {}", self.describe()))
    }
}

/// A value with a parser of its own, and a description of what that parser accepts.
pub struct Custom<T>(pub fn(&str) -> Parsed<T>, pub &'static str);

impl<T> Syntax for Custom<T> {
    fn describe(&self) -> String {
        self.1.into()
    }
}

impl<T> Kind for Custom<T> {
    type Value = T;

    fn parse(&self, text: &str, _: &Builder) -> Parsed<T> {
        self.0(text)
    }
}

/// A word such as `off` or `auto`, which gives `None`, or else a value of another kind.
pub struct Or<K>(pub &'static str, pub K);

impl<K: Syntax> Syntax for Or<K> {
    fn describe(&self) -> String {
        format!("{}, or {}", self.1.describe(), self.0)
    }

    fn choices(&self) -> Vec<String> {
        let mut choices = self.1.choices();
        choices.extend((!choices.is_empty()).then(|| self.0.into()));
        choices
    }

    fn units(&self) -> Vec<Units> {
        self.1.units()
    }
}

impl<K: Kind> Kind for Or<K> {
    type Value = Option<K::Value>;

    fn parse(&self, text: &str, others: &Builder) -> Parsed<Self::Value> {
        match text.eq_ignore_ascii_case(self.0) {
            true => Ok(None),
            false => {
                self.1.parse(text, others).map(Some).map_err(|problem| format!("{problem}, or {:?}", self.0))
            }
        }
    }
}

/// A quantity for which `off` means zero.
pub struct OffIsZero<K>(pub K);

impl<K: Syntax> Syntax for OffIsZero<K> {
    fn describe(&self) -> String {
        format!("{}, or off", self.0.describe())
    }

    fn units(&self) -> Vec<Units> {
        self.0.units()
    }
}

impl<K: Kind<Value = f64>> Kind for OffIsZero<K> {
    type Value = f64;

    fn parse(&self, text: &str, others: &Builder) -> Parsed<f64> {
        match text.eq_ignore_ascii_case("off") {
            true => Ok(0.0),
            false => self.0.parse(text, others).map_err(|problem| format!("{problem}, or \"off\"")),
        }
    }
}
