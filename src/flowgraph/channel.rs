//! The keys of the emulated channel: the place and its propagation, or a measurement in their stead.

use super::keys::KEYS;
use super::{Attached, Builder, Flowgraph, units};
use crate::measurement::{Measured, Paths};
use crate::text::list;
use padsm_channel::{Environment, Fading, MEAN_ECHOES, Propagation, Shadowing};
use padsm_common::error::Result;
use padsm_common::math::from_db;
use padsm_phy::modem::MAX_NR;
use padsm_phy::waveform::MAX_TAPS;

impl Builder {
    pub(super) fn propagation(&self, environment: Environment, measured: bool) -> Result<Propagation> {
        let scatter = self.flag("channel.scatter")?;
        let readings =
            [("shared", Shadowing::Shared), ("independent", Shadowing::Independent), ("off", Shadowing::Off)];
        Ok(Propagation {
            environment,
            frequency: self.quantity("channel.air_frequency", units::HERTZ, [1e8, 1e12])?,
            path_loss: self.flag("channel.path_loss")?,
            shadowing: self.choice("channel.shadowing", &readings)?,
            blockage: self.flag("channel.blockage")?,
            scatter,
            // Echoes are made of the model's scatter.
            echoes: self.echoes()?.filter(|_| scatter && !measured),
            speed: self.fault("channel.speed", units::SPEED, [-300.0, 300.0])?,
        })
    }

    /// The scatter's mean delay in seconds, with and without a line of sight.
    fn echoes(&self) -> Result<Option<[f64; 2]>> {
        const KEY: &str = "channel.echoes";
        if !self.is(KEY, "auto") {
            let time =
                |text: &str| units::SECONDS.parse(&self.converted(KEY, units::SECONDS, text), [0.0, 1e-5]);
            let mean = self
                .unless(KEY, "off", |text| time(text).map_err(|problem| format!("{problem}, or \"auto\"")))?;
            return Ok(mean.filter(|&mean| mean > 0.0).map(|mean| [mean; 2]));
        }
        let Some((_, means)) = MEAN_ECHOES.iter().find(|(name, _)| self.is("channel.environment", name))
        else {
            let problem = "a custom environment has no echoes of its own; \
                           set channel.echoes to their mean delay, such as \"20 ns\"";
            return Err(self.blame(&[KEY, "channel.environment"], problem));
        };
        Ok(Some(*means))
    }

    /// The sweep file or the channel file that takes the model's place, if there is one.
    pub(super) fn measured(&self) -> Result<Option<Measured>> {
        const KEY: &str = "channel.measured";
        if let Some(Attached::Measured(measured)) = self.attached(KEY) {
            return Ok(Some(measured.clone()));
        }
        let (format, path) =
            (self.sweep_format()?, self.unless(KEY, "off", |text| Ok(self.path(KEY, text)))?);
        path.map(|path| Measured::read(&path, &format).map_err(|error| self.blame(&[KEY], error))).transpose()
    }

    /// The antennas in use. A channel file gives their number, unless fewer are asked for.
    pub(super) fn antennas(&self, paths: Option<&Paths>) -> Result<usize> {
        const KEY: &str = "modem.nr";
        let asked = self.count(KEY, units::PLAIN, [1, MAX_NR])?;
        match paths.map(Paths::antennas) {
            Some(antennas) if asked > antennas && self.is_given(KEY) => {
                let problem = format!(
                    "{asked} antennas are asked for, and the channel file has {antennas}; lower modem.nr, or add their rows"
                );
                Err(self.blame(&[KEY, "channel.measured"], problem))
            }
            Some(antennas) if asked > antennas || !self.is_set(KEY) => Ok(antennas),
            _ => Ok(asked),
        }
    }

    /// The named environment, with the keys of `[geometry]` on top.
    pub(super) fn environment(&self) -> Result<(&'static str, Environment)> {
        let places = [
            ("office", Environment::OFFICE),
            ("factory", Environment::FACTORY),
            ("canyon", Environment::CANYON),
            ("custom", Environment::OFFICE),
        ];
        let (name, mut place) = self.choice("channel.environment", &places.map(|named| (named.0, named)))?;
        let required = KEYS
            .iter()
            .map(|(key, ..)| *key)
            .filter(|key| key.starts_with("geometry.") && !key.contains("guide"));
        let positions = self.unless("geometry.positions", "even", positions)?;
        let is_implied =
            |key: &str| key == "geometry.positions" || key == "geometry.taps" && positions.is_some();
        let missing = list(required.filter(|key| !self.is_set(key) && !is_implied(key)));
        if name == "custom" && !missing.is_empty() {
            let problem =
                format!("a custom environment needs its geometry; set {missing}, or start from a named one");
            return Err(self.blame(&["channel.environment"], problem));
        }

        let ([exponent_los, exponent_nlos], [shadowing_los, shadowing_nlos]) =
            (&mut place.exponent, &mut place.shadowing_db);
        for (key, value, units, range) in [
            ("geometry.length", &mut place.length, units::METRES, [0.01, 1e4]),
            ("geometry.width", &mut place.width, units::METRES, [0.0, 1e4]),
            ("geometry.height", &mut place.height, units::METRES, [0.0, 1e3]),
            ("geometry.los_range", &mut place.los_range, units::METRES, [0.01, 1e6]),
            ("geometry.exponent_los", exponent_los, units::PLAIN, [0.0, 6.0]),
            ("geometry.exponent_nlos", exponent_nlos, units::PLAIN, [0.0, 6.0]),
            ("geometry.shadowing_los", shadowing_los, units::DB, [0.0, 20.0]),
            ("geometry.shadowing_nlos", shadowing_nlos, units::DB, [0.0, 20.0]),
            ("geometry.guide_loss", &mut place.guide_loss_db_per_m, units::DB_PER_METRE, [0.0, 100.0]),
            ("geometry.guide_index", &mut place.guide_index, units::PLAIN, [1.0, 10.0]),
        ] {
            if self.is_set(key) {
                *value = self.quantity(key, units, range)?;
            }
        }
        if self.is_set("geometry.taps") {
            place.taps = self.count("geometry.taps", units::PLAIN, [1, MAX_TAPS])?;
        }
        if self.is_set("geometry.ue") {
            let point = |list: Vec<f64>| {
                list.try_into().map_err(|_| "is not a point; write [x, y, z] in metres".to_owned())
            };
            place.ue = self.get("geometry.ue", |text| point(units::METRES.parse_list(text, [0.0, 1e4])?))?;
        }
        positions.map_or(Ok(()), |positions| self.place_taps(&positions, &mut place))?;
        Ok((name, place))
    }

    fn place_taps(&self, positions: &[f64], place: &mut Environment) -> Result<()> {
        let (count, last) = (positions.len(), positions[positions.len() - 1]);
        if self.is_set("geometry.taps") && place.taps != count {
            let problem = format!(
                "there are {count} positions for {} taps; correct geometry.taps, or leave it out",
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

fn positions(text: &str) -> std::result::Result<Vec<f64>, String> {
    match units::METRES.parse_list(text, [0.0, 1e4])? {
        positions if positions.len() > MAX_TAPS => Err(format!("has too many taps; list up to {MAX_TAPS}")),
        positions if positions.is_sorted_by(|a, b| a < b) => Ok(positions),
        _ => Err("does not ascend; list the taps from the feed on, with decimal points".into()),
    }
}

impl Flowgraph {
    /// The paths of the channel file, if there is one.
    pub(crate) fn paths(&self) -> Option<&Paths> {
        self.measured.as_ref()?.paths()
    }

    pub(crate) fn fading(&self) -> Fading {
        let (propagation, offset_db) = (self.propagation_within_limits(), self.measured_offset_db);
        let fading = match (&self.measured, self.two_way.route) {
            (Some(Measured::Sweep(levels)), _) => {
                let gains_db = Vec::from_iter(levels.by_tap().iter().map(|level| level + offset_db));
                Fading::measured(&gains_db, self.nr, self.setup.seed)
            }
            (Some(Measured::Channel(paths)), _) => {
                Fading::of_paths(paths, self.nr, from_db(offset_db / 2.0), self.echoes_fit())
            }
            (None, Some(decorrelation)) => {
                Fading::moving(propagation, self.nr, decorrelation, self.setup.seed)
            }
            (None, None) => Fading::draw(propagation, self.nr, self.setup.seed),
        };
        fading.with_events(&self.two_way.events)
    }

    /// The most seconds by which an echo follows its tap's first path.
    pub(super) fn longest_echo(&self) -> f64 {
        self.paths().map_or(self.propagation.longest_echo(), Paths::longest_echo)
    }

    /// Whether the emulated channel spreads a pulse over time, by tap delays or by echoes.
    pub(crate) fn is_dispersive(&self) -> bool {
        self.setup.tap_delays || self.longest_echo() > 0.0
    }
}
