//! The numeric keys that a curve can run over.

use padsm_common::error::{Error, Result};

use super::units::{self, Units};
use super::{Entry, keys};
use crate::flowgraph::Flowgraph;
use crate::text::{list, prefix};

/// The coordinates of `geometry.ue`, each with its other names.
const COORDINATES: [(&str, &[&str]); 3] =
    [("geometry.ue.x", &["position", "geometry.ue", "ue_x"]), ("geometry.ue.y", &[]), ("geometry.ue.z", &[])];

/// The quantity that a curve varies: a numeric key or a coordinate of `geometry.ue`, with the unit of its
/// values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Variable {
    pub key: &'static str,
    units: Units,
}

impl Variable {
    /// The name of the true Es/N0 as a variable. It is not a flowgraph key: a curve sets the transmit power
    /// that gives it on each channel.
    pub const SNR: &'static str = "snr";
    /// The keys that change the SNR and nothing else, and so cannot be varied together with `snr`.
    pub const SETTING_SNR: [&'static str; 3] =
        ["radio.power", "radio.noise_figure", "channel.measured_offset"];

    /// Looks up the variable called `name`, with or without its section. Returns one `Variable` for each unit
    /// that it accepts.
    fn in_each_unit(name: &str) -> Result<Vec<Self>> {
        let name = name.trim().to_lowercase().replace('-', "_");
        let is_named = |key: &str, aliases: &[&str]| {
            key == name
                || key.split_once('.').is_some_and(|(_, short)| short == name)
                || aliases.contains(&&*name)
        };
        if is_named(Self::SNR, &["snr_db"]) {
            return Ok(vec![Self { key: Self::SNR, units: units::DB }]);
        }
        if let Some(&(key, _)) = COORDINATES.iter().find(|(key, aliases)| is_named(key, aliases)) {
            return Ok(vec![Self { key, units: units::METRES }]);
        }
        let named = keys::all().filter(|key| is_named(key.name, key.aliases));
        let mut numeric = Vec::from_iter(named.clone().filter(|key| !key.syntax.units().is_empty()));
        // If the name is ambiguous, prefer the keys that have a flag, so that `sps` means the key that
        // `--sps` sets.
        if numeric.iter().any(|key| key.flag.is_some()) {
            numeric.retain(|key| key.flag.is_some());
        }
        Err(Error::Invalid(match numeric[..] {
            [key] => {
                return Ok(key
                    .syntax
                    .units()
                    .into_iter()
                    .map(|units| Self { key: key.name, units })
                    .collect());
            }
            [] if named.count() == 0 => format!("unknown key {name:?}; {}", keys::advice(&name)),
            [] => format!(
                "a curve cannot run over {name}, which is not numeric; give it as a second --vary, which \
                 draws one line for each value"
            ),
            _ => format!(
                "{name} could be any of {}; add its section",
                list(numeric.iter().map(|key| key.name))
            ),
        }))
    }

    /// The variable of a saved curve, by its key and its unit.
    pub fn named(key: &str, unit: Option<&str>) -> Result<Self> {
        let is_saved = |variable: &Self| variable.unit().eq_ignore_ascii_case(unit.unwrap_or_default());
        let wrong = || {
            Error::Invalid(format!("the unit is not one of {key}'s units; restore the unit that padsm saved"))
        };
        Self::in_each_unit(key)?.into_iter().find(is_saved).ok_or_else(wrong)
    }

    /// Reads `KEY=LIST`.
    pub fn parse(text: &str) -> Result<(Self, Vec<f64>)> {
        let Some((name, list)) = text.split_once('=') else {
            return Err(Error::Invalid(
                "there are no values; write a key and a list, as in radio.power=-30:2:-20".into(),
            ));
        };
        let read = |variable: Self, units: Units| Ok((variable, units.parse_list(list, [-1e15, 1e15])?));
        let variables = Self::in_each_unit(name)?;
        let main = variables[0];
        // Use a secondary unit only if the list names it, because a bare number for a time could mean slots
        // or nanoseconds.
        let is_written = |other: &&Self| list.to_lowercase().contains(other.unit());
        let second = variables[1..].iter().filter(is_written).map(|&other| read(other, other.units));
        // Accept bare numbers for ppm and degrees. A flowgraph requires these units, but here there is no
        // other possible meaning.
        let bare = [units::PPM, units::DEGREES].contains(&main.units).then(|| read(main, units::PLAIN));
        let (variable, values) = read(main, main.units)
            .or_else(|problem: String| {
                second.chain(bare).find(|reading| reading.is_ok()).unwrap_or(Err(problem))
            })
            .map_err(|problem| Error::Invalid(format!("{list:?} {problem}")))?;
        // Round the values, so that steps such as 0.1 do not show floating-point error.
        let noise = 1e-12 * values.iter().fold(0.0, |largest, value| value.abs().max(largest));
        let round =
            |value: f64| format!("{value:.11e}").parse().ok().filter(|_| value.abs() > noise).unwrap_or(0.0);
        Ok((variable, values.into_iter().map(round).collect()))
    }

    pub fn unit(self) -> &'static str {
        self.units.name()
    }

    /// The key with one of its values, such as "radio.power = -30 dBm".
    pub fn spell(self, value: f64) -> String {
        let (size, unit) = self.scaled_unit(value);
        format!("{} = {} {unit}", self.key, (value / size * 1e6).round() / 1e6).trim_end().into()
    }

    fn entry(self) -> &'static Entry {
        keys::find(if self.key == Self::SNR { "radio.power" } else { self.key })
            .unwrap_or(&keys::GEOMETRY_UE.entry)
    }

    /// The flowgraph's key that the variable sets.
    pub fn setting(self) -> &'static str {
        self.entry().name
    }

    /// Returns the scale factor and the name of the SI-prefixed unit that suits values up to `largest`.
    pub fn scaled_unit(self, largest: f64) -> (f64, String) {
        let has_prefixes = [units::SECONDS, units::HERTZ, units::SYMBOL_RATE].contains(&self.units);
        let (size, prefix) = if has_prefixes { prefix(largest) } else { (1.0, "") };
        (size, prefix.replace('u', "µ") + self.unit())
    }

    /// The size of the [scaled unit](Self::scaled_unit), and the label of an axis in that unit.
    pub fn label(self, largest: f64) -> (f64, String) {
        let words = self.key.split_once('.').map_or(self.key, |(_, name)| name).replace(['_', '.'], " ");
        let name = self.entry().label.map_or_else(|| words[..1].to_uppercase() + &words[1..], String::from);
        match self.scaled_unit(largest) {
            (size, unit) if unit.is_empty() => (size, name),
            (size, unit) => (size, format!("{name} ({unit})")),
        }
    }
}

impl Flowgraph {
    /// This flowgraph with a variable at `value`.
    pub(crate) fn at(&self, variable: Variable, value: f64) -> Result<Self> {
        if variable.key == Variable::SNR {
            return Ok(self.clone());
        }
        let mut ue = self.propagation.environment.ue;
        let text = match COORDINATES.iter().position(|(key, _)| *key == variable.key) {
            Some(coordinate) => {
                ue[coordinate] = value;
                list(ue)
            }
            None => format!("{value} {}", variable.unit()),
        };
        self.with(&[format!("{}={text}", variable.setting()).trim_end()])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_read_in_the_keys_own_units() {
        for (text, key, unit, values) in [
            ("power=-0.3:0.1:0", "radio.power", "dBm", &[-0.3, -0.2, -0.1, 0.0][..]),
            ("Symbol-Rate=1M,2.5 Msym/s", "waveform.symbol_rate", "sym/s", &[1e6, 2.5e6]),
            ("switch.skew=0:10ns:20ns", "switch.skew", "s", &[0.0, 1e-8, 2e-8]),
            ("settling=0,0.5 slot", "switch.settling", "slot", &[0.0, 0.5]),
            ("clock_offset=0,50", "radio.clock_offset", "ppm", &[0.0, 50.0]),
            ("geometry.ue=50cm", "geometry.ue.x", "m", &[0.5]),
            ("sps=4,8", "waveform.sps", "", &[4.0, 8.0]),
            ("converter_bits=4,8", "radio.converter_bits", "", &[4.0, 8.0]),
        ] {
            let (variable, found) = Variable::parse(text).unwrap();
            assert_eq!((variable.key, variable.unit(), &found[..]), (key, unit, values));
        }
        for (text, message) in [
            ("radio.pwer=1", "radio.power?"),
            ("fec=1", "cannot run over"),
            ("power=1 m", "dBm"),
            ("switch.settling=0:5:15", "has no unit"),
        ] {
            assert!(Variable::parse(text).is_err_and(|error| error.to_string().contains(message)), "{text}");
        }
    }

    #[test]
    fn every_numeric_key_can_be_varied_in_each_of_its_units() {
        let flowgraph = Flowgraph::for_radio("office", &[]).unwrap();
        for key in keys::all() {
            for units in key.syntax.units() {
                let variable = Variable::named(key.name, Some(units.name())).unwrap();
                let is_taken = |value| flowgraph.at(variable, value).is_ok();
                assert!(
                    [1e-8, 1e-3, 0.25, 2.0, 4.0, 1e3, 1e5, 1e9].into_iter().any(is_taken),
                    "{}",
                    key.name
                );
            }
        }
    }
}
