//! The keys of the emulated channel: the environment and its propagation model, or a measured channel that
//! replaces them.

use padsm_channel::{DELAY_SPREADS, Echoes, Environment, Fading, Propagation};
use padsm_common::error::Result;
use padsm_common::math::from_db;
use padsm_phy::waveform::MAX_TAPS;

use std::path::Path;

use super::{Builder, Flowgraph};
use crate::measurement::{Measured, Paths};
use crate::settings::keys::*;
use crate::settings::{Key, Values};
use crate::text::list;

/// Pairs each scalar key of `[geometry]` with the field of `place` that it sets.
fn quantities(place: &mut Environment) -> [(Key<Option<f64>>, &mut f64); 10] {
    let ([exponent_los, exponent_nlos], [shadowing_los, shadowing_nlos]) =
        (&mut place.exponent, &mut place.shadowing_db);
    [
        (GEOMETRY_LENGTH, &mut place.length),
        (GEOMETRY_WIDTH, &mut place.width),
        (GEOMETRY_HEIGHT, &mut place.height),
        (GEOMETRY_LOS_RANGE, &mut place.los_range),
        (GEOMETRY_EXPONENT_LOS, exponent_los),
        (GEOMETRY_EXPONENT_NLOS, exponent_nlos),
        (GEOMETRY_SHADOWING_LOS, shadowing_los),
        (GEOMETRY_SHADOWING_NLOS, shadowing_nlos),
        (GEOMETRY_GUIDE_LOSS, &mut place.guide_loss_db_per_m),
        (GEOMETRY_GUIDE_INDEX, &mut place.guide_index),
    ]
}

/// Converts an environment into the equivalent `[geometry]` keys and values.
pub fn geometry(mut place: Environment) -> Values {
    let mut keys = Values::new();
    keys.insert("geometry.ue".into(), list(place.ue).into());
    keys.insert("geometry.taps".into(), place.taps.into());
    keys.extend(
        place.positions.map(|positions| ("geometry.positions".into(), list(&positions[..place.taps]).into())),
    );
    keys.extend(quantities(&mut place).map(|(key, value)| (key.entry.name.into(), (*value).into())));
    keys
}

impl Builder {
    pub(super) fn propagation(&self, environment: Environment, measured: bool) -> Result<Propagation> {
        let scatter = self.get(CHANNEL_SCATTER)?;
        Ok(Propagation {
            environment,
            frequency: self.get(CHANNEL_AIR_FREQUENCY)?,
            path_loss: self.get(CHANNEL_PATH_LOSS)?,
            shadowing: self.get(CHANNEL_SHADOWING)?,
            blockage: self.get(CHANNEL_BLOCKAGE)?,
            decorrelation: self.get(CHANNEL_DECORRELATION)?,
            scatter,
            // Echoes come from the propagation model's scattering, so there are none without scatter or with
            // a measured channel.
            echoes: self.echoes()?.filter(|_| scatter && !measured),
            speed: self.get(CHANNEL_SPEED)?,
        })
    }

    fn echoes(&self) -> Result<Option<Echoes>> {
        if let Some(mean) = self.get(CHANNEL_ECHOES)? {
            return Ok((mean > 0.0).then_some(Echoes::MeanDelay(mean)));
        }
        let Some((_, spreads)) = DELAY_SPREADS.iter().find(|(name, _)| self.is("channel.environment", name))
        else {
            let problem = "a custom environment has no default delay spread for its echoes; set channel.echoes to \
                 their mean delay, such as \"20 ns\"";
            return Err(self.blame(&["channel.echoes", "channel.environment"], problem));
        };
        Ok(Some(Echoes::DelaySpread(*spreads)))
    }

    /// Reads the sweep file or channel file that `channel.measured` names, if any. It replaces the
    /// propagation model.
    pub(super) fn measured(&self) -> Result<Option<Measured>> {
        const KEY: &str = "channel.measured";
        if let Some(measured) = self.attached::<Measured>(KEY) {
            return Ok(Some(measured.clone()));
        }
        let (format, path) =
            (self.sweep_format()?, self.get(CHANNEL_MEASURED)?.map(|text| self.path(KEY, &text)));
        let offset_db = self.get(CHANNEL_MEASURED_OFFSET)?;
        // An offset that has a value but was never set is the 0 dB default stored in an older saved result.
        // Such results used the file's levels unchanged, so do the same.
        let is_saved_default = offset_db.is_some() && !self.is_set("channel.measured_offset");
        let read = |path: &Path| match is_saved_default {
            true => Measured::read(path, &format),
            false => Measured::read_channel(path, &format, offset_db),
        };
        path.map(|path| read(&path).map_err(|error| self.blame(&[KEY], error))).transpose()
    }

    /// Returns the number of receive antennas. A channel file sets it, unless `modem.nr` asks for fewer.
    pub(super) fn antennas(&self, paths: Option<&Paths>) -> Result<usize> {
        const KEY: &str = "modem.nr";
        let asked = self.get(MODEM_NR)?;
        match paths.map(Paths::antennas) {
            Some(antennas) if asked > antennas && self.is_given(KEY) => {
                let problem = format!(
                    "{asked} antennas are asked for, and the channel file has {antennas}; lower modem.nr, \
                     or add rows for the other antennas to the file"
                );
                Err(self.blame(&[KEY, "channel.measured"], problem))
            }
            Some(antennas) if asked > antennas || !self.is_set(KEY) => Ok(antennas),
            _ => Ok(asked),
        }
    }

    /// Returns the environment's name and parameters, with any `[geometry]` keys overriding the named preset.
    pub(super) fn environment(&self) -> Result<(&'static str, Environment)> {
        let (name, positions) = (self.get(CHANNEL_ENVIRONMENT)?, self.get(GEOMETRY_POSITIONS)?);
        let mut place = match name {
            "factory" => Environment::FACTORY,
            "canyon" => Environment::CANYON,
            _ => Environment::OFFICE,
        };
        if name == "custom" {
            let is_optional = |key: &str| {
                key.contains("guide")
                    || key == "geometry.ue" && !self.is("geometry.users", "off")
                    || key == "geometry.taps" && positions.is_some()
            };
            let keys = geometry(place);
            let missing = list(keys.keys().filter(|key| self.is(key, "auto") && !is_optional(key)));
            if !missing.is_empty() {
                let problem = format!(
                    "a custom environment needs its geometry; set {missing}, or set channel.environment to \
                     office, factory or canyon"
                );
                return Err(self.blame(&["channel.environment"], problem));
            }
        }
        for (key, value) in quantities(&mut place) {
            *value = self.get(key)?.unwrap_or(*value);
        }
        place.taps = self.get(GEOMETRY_TAPS)?.unwrap_or(place.taps);
        if let ("custom", Some([x, y, _])) = (name, self.get_in_flowgraph(GEOMETRY_UE).flatten()) {
            place.origin = [x, y];
        }
        // A survey or a curve moves the first user by setting `geometry.ue`, which then overrides the first
        // entry of `geometry.users`.
        let (ue, first_user) = (self.get(GEOMETRY_UE)?, self.get(GEOMETRY_USERS)?.map(|users| users[0]));
        place.ue = if self.is_given("geometry.ue") { ue.or(first_user) } else { first_user.or(ue) }
            .unwrap_or(place.ue);
        positions.map_or(Ok(()), |positions| self.place_taps(&positions, &mut place))?;
        Ok((name, place))
    }

    /// Returns the `[geometry]` keys with each `auto` resolved to the environment's value. Empty if any value
    /// is invalid.
    pub fn geometry(&self) -> Values {
        self.environment().map(|(_, place)| geometry(place)).unwrap_or_default()
    }

    fn place_taps(&self, positions: &[f64], place: &mut Environment) -> Result<()> {
        let (count, last) = (positions.len(), positions[positions.len() - 1]);
        if self.is_set("geometry.taps") && self.get(GEOMETRY_TAPS)?.is_some_and(|taps| taps != count) {
            let problem = format!(
                "geometry.positions lists {count} positions for {} taps; correct geometry.taps, or leave \
                 it out",
                place.taps
            );
            return Err(self.blame(&["geometry.positions", "geometry.taps"], problem));
        }
        if last > place.length * (1.0 + 1e-12) {
            let problem = format!(
                "a tap at {last} m is past the waveguide's end at {} m; write the positions in metres, or raise geometry.length",
                place.length
            );
            return Err(self.blame(&["geometry.positions", "geometry.length"], problem));
        }
        place.taps = count;
        place.positions.insert([last; MAX_TAPS])[..count].copy_from_slice(positions);
        Ok(())
    }
}

impl Flowgraph {
    /// The paths of the channel file, if there is one.
    pub(crate) fn paths(&self) -> Option<&Paths> {
        self.measured.as_ref()?.paths()
    }

    pub(crate) fn fading(&self) -> Fading {
        let (propagation, offset_db) = (self.propagation_within_limits(), self.measured_offset_db);
        let fading = match (&self.measured, self.two_way.moving) {
            (Some(Measured::Sweep(levels)), _) => {
                let gains_db = Vec::from_iter(levels.by_tap().iter().map(|level| level + offset_db));
                Fading::measured(&gains_db, self.nr, self.setup.seed)
            }
            (Some(Measured::Channel(paths)), _) => {
                Fading::of_paths(paths, self.nr, from_db(offset_db / 2.0), self.echoes_fit())
            }
            (None, true) => Fading::moving(propagation, self.nr, self.setup.seed),
            (None, false) => Fading::draw(propagation, self.nr, self.setup.seed),
        };
        fading.with_events(&self.two_way.events)
    }

    /// Returns the largest excess delay of any echo after its tap's first path, in seconds.
    pub(super) fn longest_echo(&self) -> f64 {
        self.paths().map_or(self.propagation.longest_echo(), Paths::longest_echo)
    }

    /// Whether the emulated channel spreads a pulse over time, by tap delays or by echoes.
    pub(crate) fn is_dispersive(&self) -> bool {
        self.setup.tap_delays || self.longest_echo() > 0.0
    }
}
