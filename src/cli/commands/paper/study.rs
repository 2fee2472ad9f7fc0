//! From the flags of `ber` to experiments, and to the record of their settings.

mod flags;
mod place;
mod scheme;

use clap::{Args, FromArgMatches};
use serde_json::json;

pub use flags::Flags;

use super::model::MOST_POINTS;
use super::results::{Row, row};
use crate::analysis::simulation::{Budget, Channel, Experiment, LosPhase, Rician};
use crate::error::{Error, Result, require};
use crate::flowgraph::Draft;
use crate::simd::Backend;
use flags::{Csi, Kind, name};
use place::record_place;

pub struct Point {
    /// Where it lies: `snr_db`, or `power_dbm` and `ue_x`.
    pub place: Row,
    pub experiment: Experiment,
}

pub struct Study {
    /// All that the points have in common. Keys are named after flags, or are keys of a flowgraph.
    pub settings: Row,
    pub points: Vec<Point>,
    pub budget: Budget,
}

impl Study {
    /// The study that `ber` makes of these arguments.
    pub fn parse(arguments: impl IntoIterator<Item = String>, backend: Backend) -> Result<Self> {
        let command =
            Flags::augment_args(clap::Command::new("ber").no_binary_name(true).args_override_self(true));
        let flags = command.try_get_matches_from(arguments).and_then(|found| Flags::from_arg_matches(&found));
        let brief = |error: clap::Error| {
            let message = error.to_string();
            let first = message.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
            Error::Invalid(first.split_whitespace().collect::<Vec<_>>().join(" "))
        };
        flags.map_err(brief)?.study(backend)
    }
}

impl Flags {
    pub fn study(&self, backend: Backend) -> Result<Study> {
        let draft = self.draft()?;
        let flowgraph = draft.clone().build()?;
        let mut settings = Row::new();
        let (scheme, modulation) = self.scheme(&flowgraph, &mut settings)?;
        let (nr, blocks, seed) = (flowgraph.nr, self.blocks, flowgraph.setup.seed);
        settings.extend(row(json!({"nr": nr, "blocks": blocks, "seed": seed})));
        settings.extend(row(json!({"max_errors": self.errors, "max_trials": self.trials})));
        let point = |place, channel, snr_db| Point {
            place: row(place),
            experiment: Experiment {
                scheme,
                modulation,
                nr,
                blocks,
                channel,
                snr_db,
                seed,
                repeat: 0,
                backend,
            },
        };

        let mut points = Vec::new();
        if self.k_factor.is_some() || self.snr_db.is_some() || self.los_phase.is_some() {
            let (k_factor, los_phase) =
                (self.k_factor.unwrap_or(12.0), self.los_phase.unwrap_or(LosPhase::Common));
            settings
                .insert("k_factor".into(), if k_factor.is_finite() { k_factor.into() } else { "inf".into() });
            settings.insert("los_phase".into(), name(los_phase).into());
            for &snr_db in
                self.snr_db.as_ref().map_or(&[0.0, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0][..], |list| &list.0)
            {
                points.push(point(
                    json!({"snr_db": snr_db}),
                    Channel::Rician(Rician { k_factor, los_phase }),
                    snr_db,
                ));
            }
        } else {
            require!(
                flowgraph.measured.is_none(),
                "`ber` draws its channels from the model; set channel.measured to \"off\", or use `padsm link`"
            );
            let no_noise =
                || Error::Invalid("an error rate needs noise; set radio.noise_figure, as in \"7 dB\"".into());
            let noise_dbm = flowgraph.setup.noise_dbm().ok_or_else(no_noise)?;
            let powers = match &self.power_dbm {
                Some(list) => list.0.clone(),
                None if self.model.sets_power() => vec![flowgraph.setup.power_dbm],
                None => vec![-20.0, -15.0, -10.0, -5.0, 0.0],
            };
            let [x, y, z] = flowgraph.propagation.environment.ue;
            let positions = self.ue_x.clone().map_or(vec![x], |list| list.0);
            require!(
                powers.len() * positions.len() <= MOST_POINTS,
                "--power-dbm with --ue-x makes {} points; use at most {MOST_POINTS}",
                powers.len() * positions.len()
            );
            record_place(&flowgraph, &self.place(&flowgraph), noise_dbm, &mut settings);
            for x in positions {
                let mut moved = draft.clone();
                moved.add_setting(&format!("geometry.ue={x},{y},{z}"), "--ue-x".into())?;
                let channel = Channel::Place(self.place(&moved.build()?));
                for power in &powers {
                    points.push(point(
                        json!({"power_dbm": power, "ue_x": x}),
                        channel.clone(),
                        power - noise_dbm,
                    ));
                }
            }
        }
        let threads =
            self.threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        Ok(Study {
            settings,
            points,
            budget: Budget { errors: self.errors as u64, trials: self.trials as u64, threads },
        })
    }

    fn draft(&self) -> Result<Draft> {
        let (scheme, mut model) = (self.scheme, self.model.clone());
        let (coherent, with_psk) =
            (matches!(scheme, Kind::Sm | Kind::Qam), matches!(scheme, Kind::Dsm | Kind::Sm));
        for (flag, given, applies) in [
            ("nt", model.nt.is_some(), with_psk),
            ("psk", model.psk.is_some(), with_psk),
            ("detector", self.detector.is_some(), scheme == Kind::Dsm),
            ("start", self.start.is_some(), scheme == Kind::Dsm),
            ("csi", self.csi.is_some(), coherent),
            ("pilots", self.pilots.is_some(), coherent && self.csi == Some(Csi::Aged)),
            ("pilot-interval", model.pilot_interval.is_some(), coherent && self.csi == Some(Csi::Aged)),
            ("power-convention", self.power_convention.is_some(), scheme == Kind::Dstbc),
            ("emitting-ratio", self.emitting_ratio.is_some(), scheme == Kind::Dstbc),
        ] {
            if given && !applies {
                let unless = if flag.starts_with("pilot") && coherent { " without --csi aged" } else { "" };
                log::warn!("--{flag} has no effect on --scheme {}{unless}", name(scheme));
            }
        }
        if !with_psk {
            (model.nt, model.psk) = (None, None);
        }
        let defaults = match scheme {
            Kind::Dsm => vec![],
            Kind::Sm => vec![("scheme", "modem.psk", Some("4"))],
            Kind::Qam => {
                vec![("scheme", "modem.nt", Some("1")), ("scheme", "selection.rule", Some("nearest"))]
            }
            Kind::Dstbc => vec![("scheme", "modem.nt", Some("2"))],
        };
        let flags = [
            ("select", "selection.rule", self.select.as_deref().filter(|&rule| rule != "genie")),
            ("select", "selection.taps", self.select.as_ref().map(|_| "auto")),
            ("shadowing", "channel.shadowing", self.shadowing.as_deref()),
            ("beacon-fading", "channel.beacon_fading", self.beacon_fading.as_deref()),
            ("seed", "channel.seed", self.seed.as_deref()),
        ];
        model.draft(&defaults, &flags)
    }
}
