//! Converts a `Simulation`'s settings into one experiment per point, and into the settings that its result
//! saves.

mod scheme;

use serde_json::json;

use super::point::Place;
use super::{Channel, MOST_POINTS, Redraw, Simulation, check_list, check_range};
use crate::flowgraph::{Flowgraph, geometry};
use crate::results::{Row, row};
use crate::settings::{Entry, keys};
use crate::text;
use crate::text::Choice;
use padsm_analysis::simulation::{self, Coding, Experiment, Rician, Selection, StopRule};
use padsm_channel::Shadowing;
use padsm_common::error::{Error, Result, require};
use padsm_common::parallel::threads;
use padsm_phy::frame::{Fec, MAX_PAYLOAD};
use padsm_phy::selection::Rule;

pub struct Study {
    /// The settings that all the points share. Keys are named after the flags of `ber`, or are a flowgraph's.
    pub settings: Row,
    pub points: Vec<(Place, Experiment)>,
    pub stop_rule: StopRule,
}

impl Simulation {
    fn check(&self) -> Result<()> {
        let per_draw = if let Redraw::Every(trials) = self.trials_per_draw { trials } else { 1 };
        for (name, value, range) in [
            ("k_factor", if self.k_factor == f64::INFINITY { 0.0 } else { self.k_factor }, [0.0, 1e9]),
            ("trials_per_draw", per_draw as f64, [1.0, 4096.0]),
            ("pilots", self.pilots as f64, [1.0, 1e6]),
            ("pilot_interval", self.pilot_interval, [1e-9, 100.0]),
            ("emitting_ratio", self.emitting_ratio, [0.001, 1.0]),
            ("blocks", self.blocks as f64, [1.0, 65_536.0]),
            ("frame_bytes", self.frame_bytes as f64, [1.0, MAX_PAYLOAD as f64]),
            ("errors", self.max_errors as f64, [1.0, 1e15]),
            ("trials", self.max_trials as f64, [1.0, 1e12]),
        ] {
            check_range(name, value, range)?;
        }
        let (own, wanted) = (self.flowgraph.modem, self.scheme.name());
        require!(
            own.pilots().is_none() || own.name() == wanted,
            "the flowgraph has modem.scheme = {0}, but this run would simulate {wanted}; add --scheme {0}",
            own.name()
        );
        self.flowgraph.check_emulation()
    }

    pub(crate) fn study(&self) -> Result<Study> {
        self.check()?;
        let Self { ref flowgraph, blocks, k_factor, los_phase, max_errors, max_trials, .. } = *self;
        let Flowgraph { modulation, nr, backend, .. } = *flowgraph;
        let (mut settings, seed) = (Row::new(), flowgraph.setup.seed);
        let scheme = self.record_scheme(&mut settings)?;
        let coding =
            (self.fec != Fec::None).then_some(Coding { fec: self.fec, message_bytes: self.frame_bytes });
        settings.extend(row(match coding {
            None => json!({"nr": nr, "blocks": blocks, "seed": seed}),
            Some(_) => {
                json!({"nr": nr, "fec": self.fec.name(), "frame_bytes": self.frame_bytes, "seed": seed})
            }
        }));
        settings.extend(row(json!({"max_errors": max_errors, "max_trials": max_trials})));
        let experiment = |channel, snr_db| Experiment {
            scheme,
            modulation,
            nr,
            blocks,
            coding,
            channel,
            snr_db,
            seed,
            repeat: 0,
            backend,
        };

        let mut points = Vec::new();
        match &self.channel {
            Channel::Rician(snrs) => {
                check_list("snr_db", snrs, [-100.0, 200.0])?;
                let recorded = if k_factor.is_finite() { json!(k_factor) } else { json!("inf") };
                settings.extend(row(json!({"k_factor": recorded, "los_phase": los_phase})));
                let channel = simulation::Channel::Rician(Rician { k_factor, los_phase });
                for &snr_db in snrs {
                    let place = Place { snr_db: Some(snr_db), ..Place::default() };
                    points.push((place, experiment(channel.clone(), snr_db)));
                }
            }
            Channel::Environment(powers) => {
                // Turn scripted blockage off: a symbol-level simulation has no time axis, so the events must
                // not change a measured channel's gains.
                let flowgraph = &flowgraph.with(&["channel.events=off", "channel.blocker=off"])?;
                let [x, y, z] = flowgraph.propagation.environment.ue;
                let positions = if self.ue_x.is_empty() { &[x] } else { &self.ue_x[..] };
                let noise_dbm = self.check_environment(powers, positions)?;
                settings.extend(record_environment(flowgraph, &self.environment(flowgraph), noise_dbm));
                for &x in positions {
                    let moved = flowgraph.with(&[&format!("geometry.ue={x},{y},{z}")])?;
                    moved.check_emulation()?;
                    let channel = simulation::Channel::Scenario(self.environment(&moved).into());
                    for &power in powers {
                        let place = Place { snr_db: None, power_dbm: Some(power), ue_x: Some(x) };
                        points.push((place, experiment(channel.clone(), power - noise_dbm)));
                    }
                }
            }
        }
        let stop_rule = StopRule { errors: max_errors, trials: max_trials, threads: threads(self.threads)? };
        Ok(Study { settings, points, stop_rule })
    }

    /// Checks the powers and the positions, and returns the noise power in dBm.
    fn check_environment(&self, powers: &[f64], positions: &[f64]) -> Result<f64> {
        require!(
            self.flowgraph.measured.is_none() || positions.len() == 1,
            "a measured channel has one position for the UE; leave out --ue-x"
        );
        check_list("power_dbm", powers, [-150.0, 100.0])?;
        check_list("ue_x", positions, [0.0, 1e4])?;
        let count = powers.len() * positions.len();
        require!(
            count <= MOST_POINTS,
            "the powers and positions make {count} points; use at most {MOST_POINTS}"
        );
        self.flowgraph.setup.noise_dbm().ok_or_else(|| {
            Error::Invalid("an error rate needs noise; set radio.noise_figure, as in \"7 dB\"".into())
        })
    }

    fn environment(&self, flowgraph: &Flowgraph) -> simulation::Scenario {
        let taps = flowgraph.propagation.environment.taps;
        simulation::Scenario {
            propagation: flowgraph.propagation,
            gains: flowgraph.measured.is_some().then(|| flowgraph.fading().gains(0..taps, 0.0)),
            selection: match &flowgraph.listed_taps {
                Some(taps) => Selection::Listed(taps.clone()),
                None if self.genie => Selection::Genie,
                None => flowgraph.own_rule().cloned().map_or(Selection::Rule(flowgraph.rule), Selection::Own),
            },
            beacon_samples: flowgraph.plan.dwell,
            frozen: !flowgraph.redraw_beacon,
            redraw: self.trials_per_draw,
        }
    }
}

/// Returns what the BER is averaged over besides the bits and the noise, for the result's `averaged_over`
/// key.
fn averaged_over(place: &simulation::Scenario) -> &'static str {
    let model = place.propagation;
    let is_random = model.scatter || model.blockage || model.shadowing != Shadowing::Off;
    match place.redraw {
        _ if place.gains.is_some() => "noise",
        Redraw::Every(_) if is_random => "channels",
        Redraw::Never if model.scatter && !place.frozen => "scatter",
        _ => "noise",
    }
}

/// The settings that describe an environment or a measured channel.
fn record_environment(flowgraph: &Flowgraph, place: &simulation::Scenario, noise_dbm: f64) -> Row {
    let (propagation, environment, mut settings) =
        (place.propagation, place.propagation.environment, Row::new());
    settings.insert("averaged_over".into(), averaged_over(place).into());
    settings.insert("environment".into(), flowgraph.environment_name.into());
    settings.extend(row(match &place.selection {
        Selection::Rule(rule) => {
            json!({"select": Rule::NAMES.iter().find(|named| named.1 == *rule).map(|named| named.0)})
        }
        Selection::Own(rule) => json!({"select": rule.name}),
        Selection::Genie => json!({"select": "genie"}),
        Selection::Listed(taps) => json!({"selection.taps": text::list(taps)}),
    }));
    settings.extend(row(json!({
        "shadowing": match propagation.shadowing {
            Shadowing::Independent => "independent",
            Shadowing::Shared => "shared",
            Shadowing::Off => "off",
        },
        "beacon_fading": if place.frozen { "frozen" } else { "redrawn" },
        "trials_per_draw": match place.redraw {
            Redraw::Every(trials) => json!(trials),
            Redraw::Never => json!("all"),
        },
        "noise_dbm": noise_dbm,
        "waveform.symbol_rate": flowgraph.setup.symbol_rate,
        "radio.noise_figure": flowgraph.setup.impairments.noise_figure_db,
        "selection.dwell": place.beacon_samples,
        "channel.air_frequency": propagation.frequency,
        "channel.path_loss": propagation.path_loss,
        "channel.blockage": propagation.blockage,
        "channel.scatter": propagation.scatter,
    })));
    settings.extend(geometry(environment));
    if flowgraph.measured.is_some() {
        let keeps_places = place.selection == Selection::Rule(Rule::Nearest);
        let is_of_model = |key: &str| {
            ["shadowing", "beacon_fading"].contains(&key)
                || key.starts_with("channel.")
                || key.starts_with("geometry.") && !keeps_places
        };
        settings.retain(|key, _| !is_of_model(key));
        let is_of_file =
            |key: &&Entry| key.name.starts_with("channel.measured") || key.name.starts_with("sweep_file.");
        settings.extend(flowgraph.builder.values_of(keys::all().filter(is_of_file)));
    }
    settings
}
