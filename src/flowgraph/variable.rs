//! The numeric keys that a curve can run over.

use super::Flowgraph;
use super::keys::{self, KEYS};
use super::units::{self, Units};
use crate::text::prefix;
use padsm_common::error::{Error, Result};

/// The keys in each unit. One that is listed twice takes either.
const NUMERIC: [(Units, &str); 14] = [
    (units::DBM, "radio.power radio.full_scale"),
    (
        units::DB,
        "radio.noise_figure radio.dc radio.iq_gain radio.carrier_leak radio.spur radio.neighbour radio.impulses \
         switch.isolation channel.measured_offset geometry.shadowing_los geometry.shadowing_nlos device.tx_gain \
         device.rx_gain",
    ),
    (
        units::SLOTS,
        "switch.skew switch.advance waveform.guard radio.delay radio.impulse_period radio.impulse_length \
         selection.dwell selection.discard",
    ),
    (
        units::SECONDS,
        "switch.settling channel.echoes device.lead device.lead_in switch.skew switch.advance waveform.guard \
         radio.delay radio.impulse_period radio.impulse_length",
    ),
    (units::SLOTS, "switch.settling channel.echoes"),
    (units::SYMBOL_RATE, "waveform.symbol_rate"),
    (
        units::HERTZ,
        "radio.carrier_offset radio.phase_noise radio.spur_offset radio.neighbour_offset channel.air_frequency \
         device.frequency device.bandwidth device.lo_offset device.master_clock",
    ),
    (units::PPM, "radio.clock_offset switch.sequencer_clock radio.carrier_offset"),
    (units::DEGREES, "radio.iq_phase"),
    (units::SPEED, "channel.speed"),
    (
        units::METRES,
        "geometry.ue.x geometry.ue.y geometry.ue.z geometry.length geometry.width geometry.height geometry.los_range",
    ),
    (units::DB_PER_METRE, "geometry.guide_loss"),
    (units::BYTES, "modem.frame_bytes"),
    (
        units::PLAIN,
        "modem.nt modem.nr modem.psk waveform.sps waveform.rolloff radio.sps radio.converter_bits switch.stuck_at \
         switch.stuck_on switch.dead channel.seed geometry.taps geometry.exponent_los geometry.exponent_nlos \
         geometry.guide_index",
    ),
];

/// Other names for some of them. A key's name without its section also serves.
const ALIASES: [(&str, &str); 5] = [
    ("position", "geometry.ue.x"),
    ("geometry.ue", "geometry.ue.x"),
    ("ue_x", "geometry.ue.x"),
    ("power_dbm", "radio.power"),
    ("gain", "device.tx_gain"),
];

/// What an axis calls some of them.
const LABELS: [(&str, &str); 5] = [
    ("switch.skew", "Switch skew"),
    ("switch.settling", "Settling time"),
    ("switch.isolation", "Switch isolation"),
    ("channel.speed", "UE speed"),
    ("channel.echoes", "Mean delay of the echoes"),
];

/// A key, or a coordinate of `geometry.ue`, with the unit that its values are in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Variable {
    pub key: &'static str,
    units: Units,
}

impl Variable {
    /// What a name may stand for, in each of its units. There is at least one.
    fn all_named(name: &str) -> Result<Vec<Self>> {
        let name = name.trim().to_lowercase().replace('-', "_");
        let name = ALIASES.iter().find(|(alias, _)| *alias == name).map_or(&*name, |(_, key)| key);
        let all = NUMERIC
            .iter()
            .flat_map(|&(units, keys)| keys.split_whitespace().map(move |key| Self { key, units }));
        let is_named = |key: &str| key == name || key.split_once('.').is_some_and(|(_, short)| short == name);
        match Vec::from_iter(all.filter(|variable| is_named(variable.key))) {
            found if !found.is_empty() => Ok(found),
            _ if KEYS.iter().any(|(key, ..)| is_named(key)) => Err(Error::Invalid(format!(
                "a curve cannot run over {name}; make one for each of its values, with --set"
            ))),
            _ => Err(Error::Invalid(format!("unknown key {name:?}; {}", keys::advice(name)))),
        }
    }

    /// By the key and the unit that a curve saved.
    pub fn named(key: &str, unit: Option<&str>) -> Result<Self> {
        let is_saved = |variable: &Self| variable.unit().eq_ignore_ascii_case(unit.unwrap_or_default());
        let wrong = || Error::Invalid(format!("the unit is not one of {key}; restore it"));
        Self::all_named(key)?.into_iter().find(is_saved).ok_or_else(wrong)
    }

    /// Reads `KEY=LIST`.
    pub fn parse(text: &str) -> Result<(Self, Vec<f64>)> {
        let Some((name, list)) = text.split_once('=') else {
            return Err(Error::Invalid(
                "there are no values; write a key and a list, as in radio.power=-30:2:-20".into(),
            ));
        };
        let read = |variable: Self, units: Units| Ok((variable, units.parse_list(list, [-1e15, 1e15])?));
        let named = Self::all_named(name)?;
        // A flowgraph wants these two units spelled out, but a bare number can mean no other.
        let bare = named.first().filter(|first| [units::PPM, units::DEGREES].contains(&first.units));
        let readings = named
            .iter()
            .map(|&each| read(each, each.units))
            .chain(bare.map(|&each| read(each, units::PLAIN)));
        let reading =
            readings.reduce(|first, next| first.or_else(|problem: String| next.map_err(|_| problem)));
        let (variable, values) = reading
            .expect("a name has a unit")
            .map_err(|problem| Error::Invalid(format!("{list:?} {problem}")))?;
        // Steps of 0.1 should not show their binary rounding.
        let noise = 1e-12 * values.iter().fold(0.0, |largest, value| value.abs().max(largest));
        let round =
            |value: f64| format!("{value:.11e}").parse().ok().filter(|_| value.abs() > noise).unwrap_or(0.0);
        Ok((variable, values.into_iter().map(round).collect()))
    }

    pub fn unit(self) -> &'static str {
        self.units.name()
    }

    /// The key with one of its values.
    pub fn spell(self, value: f64) -> String {
        let (size, unit) = self.scaled_unit(value);
        format!("{} = {} {unit}", self.key, (value / size * 1e6).round() / 1e6).trim_end().into()
    }

    /// The flowgraph's key that it sets.
    pub fn setting(self) -> &'static str {
        if self.key.starts_with("geometry.ue.") { "geometry.ue" } else { self.key }
    }

    /// The size of the unit that suits values up to `largest`, and that unit.
    pub fn scaled_unit(self, largest: f64) -> (f64, String) {
        let has_prefixes = [units::SECONDS, units::HERTZ, units::SYMBOL_RATE].contains(&self.units);
        let (size, prefix) = if has_prefixes { prefix(largest) } else { (1.0, "") };
        (size, prefix.replace('u', "µ") + self.unit())
    }

    /// The same, with an axis' whole label.
    pub fn label(self, largest: f64) -> (f64, String) {
        let words = self.key.split_once('.').map_or(self.key, |(_, name)| name).replace(['_', '.'], " ");
        let named = LABELS.iter().find(|(key, _)| *key == self.key);
        let name = named.map_or_else(|| words[..1].to_uppercase() + &words[1..], |(_, name)| (*name).into());
        match self.scaled_unit(largest) {
            (size, unit) if unit.is_empty() => (size, name),
            (size, unit) => (size, format!("{name} ({unit})")),
        }
    }
}

impl Flowgraph {
    /// The same flowgraph, with a variable at this value.
    pub(crate) fn at(&self, variable: Variable, value: f64) -> Result<Self> {
        let mut ue = self.propagation.environment.ue;
        let text = match ["geometry.ue.x", "geometry.ue.y", "geometry.ue.z"]
            .iter()
            .position(|&key| key == variable.key)
        {
            Some(coordinate) => {
                ue[coordinate] = value;
                crate::text::list(ue)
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
            ("clock_offset=0,50", "radio.clock_offset", "ppm", &[0.0, 50.0]),
            ("geometry.ue=50cm", "geometry.ue.x", "m", &[0.5]),
        ] {
            let (variable, found) = Variable::parse(text).unwrap();
            assert_eq!((variable.key, variable.unit(), &found[..]), (key, unit, values));
        }
        for (text, message) in
            [("radio.pwer=1", "radio.power?"), ("fec=1", "cannot run over"), ("power=1 m", "dBm")]
        {
            assert!(Variable::parse(text).is_err_and(|error| error.to_string().contains(message)), "{text}");
        }
    }

    #[test]
    fn every_key_takes_the_unit_that_it_is_listed_with() {
        let flowgraph = Flowgraph::for_radio("office", &[]).unwrap();
        for (units, keys) in NUMERIC {
            for key in keys.split_whitespace() {
                let is_taken = |value| flowgraph.at(Variable { key, units }, value).is_ok();
                assert!([1e-8, 1e-3, 0.25, 2.0, 4.0, 1e3, 1e9].into_iter().any(is_taken), "{key}");
            }
        }
    }
}
