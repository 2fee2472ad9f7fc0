//! Settings in saved curves and pickles, which keep their meaning when a default changes.
//!
//! A saved flowgraph has three sets of keys: those of its file, those that flags or the program set on top,
//! and the defaults that filled in the rest. Release 0.1 saved no defaults, and no release saves a key that
//! was added later. A key that is in none of the three sets therefore gets its [first
//! default](super::Entry::first_default).

use padsm_common::error::{Error, Result};
use serde_json::{Map, Value};

use super::parts::Parts;
use super::{Builder, Entry, keys};

/// Keys with their values as text.
pub type Values = Map<String, Value>;

/// The key `channel.measured`. When it is off it is saved as `false`, so that no reader takes "off" for a
/// path.
const MEASURED: &str = keys::CHANNEL_MEASURED.entry.name;
const ENVIRONMENT: Entry = keys::CHANNEL_ENVIRONMENT.entry;

impl Builder {
    /// Returns two sets of keys: those set by the flowgraph file, and those that flags or the program set on
    /// top.
    pub fn record(&self) -> [Values; 2] {
        let set = || keys::all().filter(|key| self.is_set(key.name));
        [false, true].map(|given| self.values_of(set().filter(|key| self.is_given(key.name) == given)))
    }

    /// Returns the default values of all unset keys that a run with these `parts` reads. The geometry is
    /// written out in full, together with its environment's name.
    pub fn defaults(&self, parts: Parts) -> Values {
        let unset = keys::all().filter(|key| key.parts & parts != 0 && !self.is_set(key.name));
        let mut defaults = self.values_of(unset.chain([&ENVIRONMENT]));
        for key in keys::all().filter(|_| parts & keys::STATION == 0) {
            if let Some(Value::String(text)) = defaults.get_mut(key.name) {
                *text = key.in_measurement(text).into();
            }
        }
        for (key, value) in self.geometry() {
            defaults.entry(key).and_modify(|default| *default = crate::results::plain(&value).into());
        }
        // If a flag has moved the UE, also save the flowgraph's own UE position, because a custom
        // environment's shadowing is anchored there.
        let ue = keys::GEOMETRY_UE.entry.name;
        defaults
            .extend(self.flowgraph_text(ue).filter(|_| self.is_given(ue)).map(|own| (ue.into(), own.into())));
        defaults
    }

    /// The values that these keys have, whether they were set or not.
    pub fn values_of<'a>(&self, keys: impl Iterator<Item = &'a Entry>) -> Values {
        let value = |key: &Entry| match (key.name, self.text(key)) {
            (MEASURED, _) if !self.is_measured() => false.into(),
            (MEASURED, path) => self.path(MEASURED, path).to_string_lossy().into(),
            (_, text) => Value::from(text),
        };
        keys.map(|key| (key.name.into(), value(key))).collect()
    }

    /// Creates a builder for a saved flowgraph, with the [defaults](Self::defaults) that were saved with it,
    /// if any.
    pub fn with_saved_defaults(saved: &Values) -> Result<Self> {
        Self::with_defaults_of(keys::all(), saved)
    }

    fn with_defaults_of<'a>(table: impl Iterator<Item = &'a Entry>, saved: &Values) -> Result<Self> {
        if let Some(key) = saved.keys().find(|key| keys::find(key).is_none()) {
            return Err(Error::Invalid(format!("the saved key {key:?} is unknown; use a later padsm")));
        }
        let default = |key: &Entry| {
            saved.get(key.name).map_or(key.first_default.into(), |value| spell(key.name, value))
        };
        let mut builder = Self::default();
        builder.saved_defaults = table.map(|key| (key.name, default(key))).collect();
        Ok(builder)
    }

    /// Returns the saved default of `key`. Saved geometry defaults are ignored once the environment has been
    /// changed.
    pub(super) fn saved_default(&self, key: &Entry) -> Option<&str> {
        let saved = |key: &str| self.saved_defaults.get(key).map(String::as_str);
        let is_same_place = || saved(ENVIRONMENT.name).is_some_and(|name| self.is(ENVIRONMENT.name, name));
        saved(key.name).filter(|_| !key.name.starts_with("geometry.") || is_same_place())
    }

    /// Adds keys that a saved result [recorded](Self::record). They came from its flowgraph file, or, if `given`
    /// is set, from flags that overrode that file. `resolve` turns a saved path into a usable one.
    pub fn add_record(
        &mut self,
        record: &Values,
        given: bool,
        resolve: impl Fn(&str) -> String,
    ) -> Result<()> {
        for (key, value) in record {
            let text = value.as_str().filter(|_| key == MEASURED).map_or_else(|| spell(key, value), &resolve);
            self.add(key, &text, if given { "set" } else { "flowgraph" }.into())?;
        }
        if !given {
            self.end_file();
        }
        Ok(())
    }
}

/// Converts a saved JSON value to the text that its key's parser takes.
pub fn spell(key: &str, value: &Value) -> String {
    match value {
        Value::Bool(false) if key == MEASURED => "off".into(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::Flowgraph;
    use crate::results::row;

    #[test]
    fn a_key_that_was_not_saved_gets_its_first_default_and_a_saved_default_wins() {
        let table =
            [keys::RADIO_POWER.first_default("-7 dBm").entry, keys::MODEM_PSK.first_default("2").entry];
        let builder = Builder::with_defaults_of(table.iter(), &row(json!({"modem.psk": "4"}))).unwrap();
        assert!(!builder.is_set("radio.power"));
        let flowgraph = builder.build().unwrap().with(&["channel.seed=2"]).unwrap();
        assert_eq!((flowgraph.setup.power_dbm, flowgraph.modulation().psk()), (-7.0, 4));
        assert_eq!(flowgraph.builder.defaults(keys::EMULATED_LINK)["radio.power"], "-7 dBm");
    }

    #[test]
    fn auto_is_saved_as_the_value_that_a_measurement_used_and_release_0_1_had_fixed_modes() {
        let saved = Builder::default().defaults(keys::EMULATED_LINK);
        assert_eq!(
            ["nt", "psk", "fec", "wideband"].map(|key| &saved[&format!("modem.{key}")]),
            ["4", "8", "none", "false"]
        );
        assert_eq!(Builder::default().defaults(!0)["modem.psk"], "auto");
        let of_first_release = Builder::with_saved_defaults(&Values::new()).unwrap();
        assert_eq!(
            [&of_first_release, &Builder::default()].map(|builder| builder.get(keys::MODEM_PSK).unwrap()),
            [Some(8), None]
        );
    }

    #[test]
    fn the_saved_geometry_holds_until_the_environment_changes() {
        let mut saved = Flowgraph::shipped("factory").unwrap().builder.defaults(keys::EMULATED_LINK);
        assert_eq!([&saved["geometry.length"], &saved["geometry.ue"]], ["36", "18, 10, 1.5"]);
        saved["geometry.length"] = "40".into();
        for (environment, length) in [("factory", 40.0), ("canyon", 200.0)] {
            let mut builder = Builder::with_saved_defaults(&saved).unwrap();
            builder.add_settings(&[format!("channel.environment={environment}")]).unwrap();
            assert_eq!(builder.build().unwrap().propagation.environment.length, length);
        }
    }

    #[test]
    fn every_default_of_the_first_release_is_remembered() {
        // The keys of release 0.1 that the stored sample lacks, with their values.
        const REST: &str = "modem.codebook=paper;modem.wideband=false;radio.inverted=false;radio.carrier_leak=off;\
            radio.sps=off;radio.spur=off;radio.spur_offset=auto;radio.neighbour=off;radio.neighbour_offset=auto;\
            radio.impulses=off;radio.impulse_period=2000 slots;radio.impulse_length=4 slots;device.lead_in=off;\
            switch.table=off;selection.longest_beacon=auto;packets.repeats=7;packets.queue=auto;packets.uplink_psk=4;\
            packets.uplink_fec=auto;channel.echoes=off;geometry.positions=even";
        let mut first = Builder::default();
        first.add_toml(include_str!("../../tests/stored/version-1/defaults.toml"), "defaults.toml").unwrap();
        first.add_settings(&Vec::from_iter(REST.split(';'))).unwrap();
        for key in keys::all().filter(|key| first.is_set(key.name)) {
            assert_eq!(key.first_default, first.text(key), "give {} its .first_default()", key.name);
        }
    }
}
