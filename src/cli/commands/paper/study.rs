//! From the flags of `ber` to experiments, and to the record of their settings.

use clap::{Args, FromArgMatches, ValueEnum};
use serde_json::json;

use super::model::{List, MOST_POINTS, Model, PILOT_INTERVAL, Parsed, count, explain, list};
use super::results::{Row, row};
use crate::analysis::formulas::ageing;
use crate::analysis::simulation::{
    Budget, Channel, Depletion, Detector, Experiment, LosPhase, Pilots, Place, Redraw, Rician, Scheme,
    Selection, Start,
};
use crate::channel::Shadowing;
use crate::error::{Error, Result, require};
use crate::flowgraph::{Draft, Flowgraph, units};
use crate::modem::Modulation;
use crate::selection::Rule;
use crate::simd::Backend;
use crate::text;

/// With more bits in a block, one exhaustive search takes over a tenth of a second.
const MOST_EXHAUSTIVE_BITS: u32 = 24;
const MOST_TRIALS: usize = 1_000_000_000_000;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Kind {
    /// PA-DSM
    Dsm,
    /// Coherent spatial modulation, with QPSK unless --psk is given
    Sm,
    /// Coherent 16-QAM on one tap, the nearest unless --select is given
    Qam,
    /// The differential space-time block code, with 16-QAM on two taps
    Dstbc,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Csi {
    Perfect,
    Aged,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Convention {
    Feed,
    Radiated,
}

#[derive(Args)]
pub struct Flags {
    #[command(flatten)]
    model: Model,

    /// Powers at the feed: 0,5,10 or start:step:stop [default: the flowgraph's, or -20:5:0]
    #[arg(long, value_name = "LIST", allow_hyphen_values = true, help_heading = "In an environment")]
    #[arg(value_parser = list(units::DBM, [-150.0, 100.0]))]
    power_dbm: Option<List>,
    /// Positions of the UE along the waveguide, in metres
    #[arg(long, value_name = "LIST", allow_hyphen_values = true, help_heading = "In an environment")]
    #[arg(value_parser = list(units::METRES, [0.0, 1e4]))]
    ue_x: Option<List>,
    /// The rule that picks the taps [default: rssi]
    #[arg(long, value_name = "RULE", help_heading = "In an environment")]
    #[arg(value_parser = Rule::NAMES.iter().map(|(name, _)| *name).chain(["genie"]).collect::<Vec<_>>())]
    select: Option<String>,
    /// Whether the antennas share their blockage and shadowing [default: independent]
    #[arg(long, value_name = "READING", help_heading = "In an environment")]
    #[arg(value_parser = ["independent", "shared", "off"])]
    shadowing: Option<String>,
    /// Whether the scatter holds still from the sweep to the data [default: redrawn]
    #[arg(long, value_name = "READING", help_heading = "In an environment")]
    #[arg(value_parser = ["redrawn", "frozen"])]
    beacon_fading: Option<String>,
    /// Trials that share one draw of shadowing and one sweep, or "all". 32 is far faster [default: 1]
    #[arg(long, value_name = "N", value_parser = redraw, help_heading = "In an environment")]
    trials_per_draw: Option<Redraw>,

    /// Linear; 0 is Rayleigh fading and inf is noise alone [default: 12]
    #[arg(long, value_name = "K", value_parser = k_factor, allow_hyphen_values = true)]
    #[arg(conflicts_with_all = PLACE_FLAGS, help_heading = "In normalised Rician fading")]
    k_factor: Option<f64>,
    /// SNRs per slot and antenna [default: 0:5:30]
    #[arg(long, value_name = "LIST", value_parser = list(units::DB, [-100.0, 200.0]), allow_hyphen_values = true)]
    #[arg(conflicts_with_all = PLACE_FLAGS, help_heading = "In normalised Rician fading")]
    snr_db: Option<List>,
    /// The phases of the lines of sight [default: common]
    #[arg(long, value_name = "KIND", conflicts_with_all = PLACE_FLAGS, help_heading = "In normalised Rician fading")]
    los_phase: Option<LosPhase>,

    #[arg(long, value_name = "NAME", default_value = "dsm", help_heading = "Scheme")]
    scheme: Kind,
    /// For dsm [default: lcml]
    #[arg(long, value_name = "NAME", help_heading = "Scheme")]
    detector: Option<Detector>,
    /// The reference block of a dsm trial [default: random]
    #[arg(long, value_name = "STATE", help_heading = "Scheme")]
    start: Option<Start>,
    /// What sm and qam know of the channel [default: perfect]
    #[arg(long, value_name = "KIND", help_heading = "Scheme")]
    csi: Option<Csi>,
    /// The pilots behind an aged estimate [default: 4]
    #[arg(long, value_name = "N", value_parser = count(1, 1_000_000), help_heading = "Scheme")]
    pilots: Option<usize>,
    /// The power that dstbc has in common with the others [default: feed]
    #[arg(long, value_name = "KIND", help_heading = "Scheme")]
    power_convention: Option<Convention>,
    /// The share of the power at a tap that it radiates, for dstbc [default: 0.5]
    #[arg(long, value_name = "SHARE", help_heading = "Scheme")]
    #[arg(value_parser = |text: &str| explain(units::PLAIN.parse(text, [0.001, 1.0])))]
    emitting_ratio: Option<f64>,
    /// Data blocks after the reference block in one trial
    #[arg(long, value_name = "N", default_value = "1", value_parser = count(1, 65_536), help_heading = "Scheme")]
    blocks: usize,

    /// End a point at this many bit errors
    #[arg(long, value_name = "N", default_value = "5000", value_parser = count(1, 1_000_000_000_000_000))]
    #[arg(help_heading = "Effort")]
    errors: usize,
    /// Or at this many trials
    #[arg(long, value_name = "N", default_value = "1e7", value_parser = count(1, MOST_TRIALS))]
    #[arg(help_heading = "Effort")]
    trials: usize,
    /// The counts do not depend on it [default: one for each core]
    #[arg(long, value_name = "N", value_parser = count(1, 1024), help_heading = "Effort")]
    threads: Option<usize>,
    /// Draws the channels, the bits and the noise [default: 1]
    #[arg(long, value_name = "N", help_heading = "Effort")]
    seed: Option<String>,
}

const PLACE_FLAGS: [&str; 7] =
    ["env", "power_dbm", "ue_x", "select", "shadowing", "beacon_fading", "trials_per_draw"];

fn k_factor(text: &str) -> Parsed<f64> {
    match text.eq_ignore_ascii_case("inf") {
        true => Ok(f64::INFINITY),
        false => explain(units::PLAIN.parse(text, [0.0, 1e9])).map_err(|problem| problem + ", or inf"),
    }
}

fn redraw(text: &str) -> Parsed<Redraw> {
    match text.eq_ignore_ascii_case("all") {
        true => Ok(Redraw::Never),
        false => {
            count(1, 4096)(text).map(|n| Redraw::Every(n as u64)).map_err(|problem| problem + ", or all")
        }
    }
}

fn name(choice: impl ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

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

    /// The scheme and its size. What decides them goes into `settings`.
    fn scheme(&self, flowgraph: &Flowgraph, settings: &mut Row) -> Result<(Scheme, Modulation)> {
        let (modulation, propagation) = (flowgraph.modulation, flowgraph.propagation);
        let (nt, interval) = (modulation.nt(), self.model.pilot_interval.unwrap_or(PILOT_INTERVAL));
        let mut record = |entries| settings.extend(row(entries));
        record(json!({"scheme": name(self.scheme)}));
        if matches!(self.scheme, Kind::Dsm | Kind::Sm) {
            record(json!({"nt": nt, "psk": modulation.psk()}));
        }
        let mut pilots = || {
            let (csi, count) = (self.csi.unwrap_or(Csi::Perfect), self.pilots.unwrap_or(4));
            record(json!({"csi": name(csi)}));
            (csi == Csi::Aged).then(|| {
                record(json!({"pilots": count, "pilot_interval": format!("{interval} s")}));
                record(json!({"channel.speed": propagation.speed, "channel.air_frequency": propagation.frequency}));
                Pilots { count, ageing: ageing(propagation.doppler(), interval) }
            })
        };
        let (scheme, taps) = match self.scheme {
            Kind::Sm => {
                require!(
                    nt.is_power_of_two(),
                    "spatial modulation cannot number {nt} taps with bits; use --nt 1, 2 or 4"
                );
                (Scheme::Sm(pilots()), nt)
            }
            Kind::Qam => (Scheme::Qam(pilots()), 1),
            Kind::Dsm => {
                let (detector, bits) = (self.detector.unwrap_or(Detector::Lcml), modulation.block_bits());
                require!(
                    detector != Detector::Exhaustive || bits <= MOST_EXHAUSTIVE_BITS,
                    "{modulation} has 2^{bits} codewords, and the exhaustive detector takes \
                     2^{MOST_EXHAUSTIVE_BITS}; use --detector lcml, which decides the same"
                );
                let start = self.start.unwrap_or(Start::Random);
                record(json!({"detector": name(detector), "start": name(start)}));
                (Scheme::Dsm(detector, start), nt)
            }
            Kind::Dstbc => {
                let convention = self.power_convention.unwrap_or(Convention::Feed);
                let emitting_ratio = self.emitting_ratio.unwrap_or(0.5);
                record(json!({"power_convention": name(convention), "emitting_ratio": emitting_ratio}));
                (
                    Scheme::Dstbc(Depletion {
                        emitting_ratio,
                        equal_radiated: convention == Convention::Radiated,
                    }),
                    2,
                )
            }
        };
        require!(nt == taps, "--scheme {} has Nt={taps}; leave modem.nt out of --set", name(self.scheme));
        Ok((scheme, modulation))
    }

    fn place(&self, flowgraph: &Flowgraph) -> Place {
        Place {
            propagation: flowgraph.propagation,
            selection: match &flowgraph.listed_taps {
                Some(taps) => Selection::Listed(taps.clone()),
                None if self.select.as_deref() == Some("genie") => Selection::Genie,
                None => Selection::Rule(flowgraph.rule),
            },
            beacon_samples: flowgraph.plan.dwell,
            frozen: !flowgraph.redraw_beacon,
            redraw: self.trials_per_draw.unwrap_or(Redraw::Every(1)),
        }
    }
}

fn record_place(flowgraph: &Flowgraph, place: &Place, noise_dbm: f64, settings: &mut Row) {
    let (propagation, environment) = (place.propagation, place.propagation.environment);
    settings.insert("environment".into(), flowgraph.environment_name.into());
    settings.extend(row(match &place.selection {
        Selection::Rule(rule) => {
            json!({"select": Rule::NAMES.iter().find(|named| named.1 == *rule).map(|named| named.0)})
        }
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
        "geometry.length": environment.length,
        "geometry.width": environment.width,
        "geometry.height": environment.height,
        "geometry.ue": text::list(environment.ue),
        "geometry.taps": environment.taps,
        "geometry.los_range": environment.los_range,
        "geometry.exponent_los": environment.exponent[0],
        "geometry.exponent_nlos": environment.exponent[1],
        "geometry.shadowing_los": environment.shadowing_db[0],
        "geometry.shadowing_nlos": environment.shadowing_db[1],
        "geometry.guide_loss": environment.guide_loss_db_per_m,
        "geometry.guide_index": environment.guide_index,
    })));
}
