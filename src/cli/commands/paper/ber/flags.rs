//! The flags of `ber`, and the simulation that they ask for.

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::cli::Call;
use crate::cli::commands::paper::model::Model;
use crate::cli::key_flags::KeyFlags;
use crate::cli::values::{List, choice, count, explain, list, quantity};
use crate::flowgraph::{Builder, units};
use crate::paper::saved::{parse_fec, parse_k_factor, parse_redraw};
use crate::paper::{
    Channel, Csi, Detector, LosPhase, PowerConvention, Redraw, Scheme, Simulation, Start, builder_for,
};
use crate::settings::{Entry, groups};
use crate::text::Choice;
use padsm_common::error::Result;
use padsm_phy::frame::{Fec, MAX_PAYLOAD};
use padsm_phy::selection::Rule;

#[derive(Args)]
#[command(mut_arg("seed", |seed| seed.help_heading("Effort")))]
#[command(mut_arg("select", |select| {
    let rules = Rule::NAMES.iter().map(|(name, _)| *name).chain(["genie"]);
    select.help("The rule that picks the taps [default: rssi]").value_parser(Vec::from_iter(rules))
}))]
pub struct Flags {
    #[command(flatten)]
    model: Model,

    /// Powers at the feed: 0,5,10 or start:step:stop [default: the flowgraph's, or -20:5:0]
    #[arg(long, value_name = "LIST", allow_hyphen_values = true, help_heading = "In an environment")]
    #[arg(value_parser = list(units::DBM))]
    power_dbm: Option<List>,
    /// Positions of the UE along the waveguide, in metres
    #[arg(long, value_name = "LIST", allow_hyphen_values = true, help_heading = "In an environment")]
    #[arg(value_parser = list(units::METRES), conflicts_with = "measured")]
    ue_x: Option<List>,
    #[command(flatten, next_help_heading = "In an environment")]
    keys: KeyFlags<{ groups::BER }>,
    /// Trials that share one draw of shadowing and one sweep, or "all". 32 is far faster [default: 1, or 64 with --measured]
    #[arg(long, value_name = "N", value_parser = |text: &str| explain(parse_redraw(text)), help_heading = "In an environment")]
    trials_per_draw: Option<Redraw>,

    /// The linear Rician K-factor; 0 is Rayleigh fading and inf is AWGN [default: 12]
    #[arg(long, value_name = "K", value_parser = |text: &str| explain(parse_k_factor(text)), allow_hyphen_values = true)]
    #[arg(conflicts_with_all = PLACE_FLAGS, help_heading = "In normalised Rician fading")]
    k_factor: Option<f64>,
    /// SNRs per slot and antenna [default: 0:5:30]
    #[arg(long, value_name = "LIST", value_parser = list(units::DB), allow_hyphen_values = true)]
    #[arg(conflicts_with_all = PLACE_FLAGS, help_heading = "In normalised Rician fading")]
    snr_db: Option<List>,
    /// Which links share their line-of-sight phase [default: common]
    #[arg(long, value_name = "KIND", conflicts_with_all = PLACE_FLAGS, help_heading = "In normalised Rician fading", value_parser = choice::<LosPhase>())]
    los_phase: Option<LosPhase>,

    #[arg(long, value_name = "NAME", default_value = "dsm", help_heading = "Scheme", value_parser = choice::<Scheme>())]
    scheme: Scheme,
    /// The detector for --scheme dsm [default: lcml]
    #[arg(long, value_name = "NAME", help_heading = "Scheme", value_parser = choice::<Detector>())]
    detector: Option<Detector>,
    /// The reference block of a trial, for --scheme dsm [default: random]
    #[arg(long, value_name = "STATE", help_heading = "Scheme", value_parser = choice::<Start>())]
    start: Option<Start>,
    /// The channel knowledge of the coherent schemes, sm and qam [default: perfect]
    #[arg(long, value_name = "KIND", help_heading = "Scheme", value_parser = choice::<Csi>())]
    csi: Option<Csi>,
    /// The number of pilots in the channel estimate, with --csi aged [default: 4]
    #[arg(long, value_name = "N", value_parser = count::<usize>(1, 1_000_000), help_heading = "Scheme")]
    pilots: Option<usize>,
    /// Whether --scheme dstbc has the same feed power or the same radiated power as the other schemes
    /// [default: feed]
    #[arg(long, value_name = "KIND", help_heading = "Scheme", value_parser = choice::<PowerConvention>())]
    power_convention: Option<PowerConvention>,
    /// The share of the guided power that a tap radiates, for dstbc [default: 0.5]
    #[arg(long, value_name = "SHARE", help_heading = "Scheme")]
    #[arg(value_parser = quantity(units::PLAIN, 0.001, 1.0))]
    emitting_ratio: Option<f64>,
    /// Data blocks after the reference block in one trial
    #[arg(long, value_name = "N", default_value = "1", value_parser = count::<usize>(1, 65_536), help_heading = "Scheme")]
    blocks: usize,
    /// Make each trial one coded frame, and count the errors after the decoder [default: none]
    #[arg(long, value_name = "CODE", help_heading = "Scheme", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(Fec::NAMES.map(|(name, _)| name)).try_map(|name| parse_fec(&name)))]
    fec: Option<Fec>,
    /// The bytes in a coded frame before coding, with --fec [default: 1500]
    #[arg(long, value_name = "N", value_parser = count::<usize>(1, MAX_PAYLOAD as u64), requires = "fec", help_heading = "Scheme")]
    frame_bytes: Option<usize>,

    /// End a point at this many bit errors
    #[arg(long, value_name = "N", default_value = "5000", value_parser = count::<u64>(1, u64::MAX))]
    #[arg(help_heading = "Effort")]
    errors: u64,
    /// Also end a point after this many trials [default: 1e7, or 1e4 with --fec]
    #[arg(long, value_name = "N", value_parser = count::<u64>(1, u64::MAX))]
    #[arg(help_heading = "Effort")]
    trials: Option<u64>,
    /// Worker threads. The results do not depend on their number [default: one for each core]
    #[arg(long, value_name = "N", value_parser = count::<usize>(1, 1024), help_heading = "Effort")]
    threads: Option<usize>,
}

const PLACE_FLAGS: [&str; 8] =
    ["env", "measured", "power_dbm", "ue_x", "select", "shadowing", "beacon-fading", "trials_per_draw"];

impl Flags {
    fn is_rician(&self) -> bool {
        self.k_factor.is_some() || self.snr_db.is_some() || self.los_phase.is_some()
    }

    /// The simulation that the flags ask for. Warns of the flags and keys that have no effect on it.
    pub fn simulation(&self, caller: &Call) -> Result<Simulation> {
        let builder = self.builder(caller)?;
        let mut used = builder.clone();
        if self.is_rician() {
            used.add_settings(&["channel.measured=off"])?;
        }
        let flowgraph = used.build()?;
        let values = |list: &Option<List>, default: &[f64]| {
            list.as_ref().map_or(default.into(), |list| list.0.clone())
        };
        let channel = if self.is_rician() {
            Channel::Rician(values(&self.snr_db, &[0.0, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0]))
        } else if self.model.sets_power(caller) {
            Channel::Environment(values(&self.power_dbm, &[flowgraph.setup.power_dbm]))
        } else {
            Channel::Environment(values(&self.power_dbm, &[-20.0, -15.0, -10.0, -5.0, 0.0]))
        };
        // A measured channel is fixed and only the sweep's noise is random, so redraw just every 64 trials.
        let redraw = flowgraph.measured.as_ref().map(|_| Redraw::Every(64));
        let base = Simulation::new(flowgraph, channel).with_fec(self.fec.unwrap_or_default());
        let simulation = Simulation {
            k_factor: self.k_factor.unwrap_or(base.k_factor),
            los_phase: self.los_phase.unwrap_or(base.los_phase),
            ue_x: values(&self.ue_x, &[]),
            genie: self.keys.get("select") == Some("genie"),
            trials_per_draw: self.trials_per_draw.or(redraw).unwrap_or(base.trials_per_draw),
            scheme: self.scheme,
            detector: self.detector.unwrap_or(base.detector),
            start: self.start.unwrap_or(base.start),
            csi: self.csi.unwrap_or(base.csi),
            pilots: self.pilots.unwrap_or(base.pilots),
            pilot_interval: self.model.pilot_interval.unwrap_or(base.pilot_interval),
            power_convention: self.power_convention.unwrap_or(base.power_convention),
            emitting_ratio: self.emitting_ratio.unwrap_or(base.emitting_ratio),
            blocks: self.blocks,
            max_errors: self.errors,
            max_trials: self.trials.unwrap_or(base.max_trials),
            frame_bytes: self.frame_bytes.unwrap_or(base.frame_bytes),
            threads: self.threads,
            ..base
        };
        self.warn_of_unused(&simulation, &builder)?;
        Ok(simulation)
    }

    /// Warns of flags and keys that have no effect. A result records every setting that it depends on, so a
    /// setting that is not recorded is unused.
    fn warn_of_unused(&self, simulation: &Simulation, builder: &Builder) -> Result<()> {
        let recorded = simulation.settings()?;
        for (name, given) in [
            ("nt", self.model.keys.get("nt").is_some()),
            ("psk", self.model.keys.get("psk").is_some()),
            ("detector", self.detector.is_some()),
            ("start", self.start.is_some()),
            ("csi", self.csi.is_some()),
            ("pilots", self.pilots.is_some()),
            ("pilot_interval", self.model.pilot_interval.is_some()),
            ("power_convention", self.power_convention.is_some()),
            ("emitting_ratio", self.emitting_ratio.is_some()),
        ] {
            if given && !recorded.contains_key(name) {
                let unless = if name.starts_with("pilot") && recorded.contains_key("csi") {
                    " without --csi aged"
                } else {
                    ""
                };
                log::warn!(
                    "--{} has no effect on --scheme {}{unless}",
                    name.replace('_', "-"),
                    self.scheme.name()
                );
            }
        }
        match simulation.fec {
            Fec::None if self.frame_bytes.is_some() => {
                log::warn!("--frame-bytes has no effect without a code; add --fec")
            }
            Fec::None => {}
            _ if self.blocks != 1 => {
                log::warn!("--blocks has no effect with --fec: a trial is one frame of --frame-bytes")
            }
            _ => {}
        }
        let in_environment = recorded.contains_key("environment");
        // Special-case the keys that the result records under another name, or leaves out while they have
        // their defaults.
        let why_not = |key: &Entry| {
            let counts = match key.name {
                "radio.power" => in_environment && self.power_dbm.is_none(),
                "selection.taps" | "geometry.positions" | "geometry.ue" | "channel.measured" => {
                    in_environment
                }
                "modem.codebook" => {
                    self.scheme == Scheme::Dsm || self.scheme.has_psk() && !builder.is(key.name, "paper")
                }
                name if name.starts_with("sweep_file.") => in_environment && builder.is_measured(),
                _ => recorded.contains_key(key.column),
            };
            (!counts).then(|| "this symbol-level simulation does not use it".into())
        };
        builder.unused(why_not).iter().for_each(|warning| log::warn!("{warning}"));
        Ok(())
    }

    fn builder(&self, caller: &Call) -> Result<Builder> {
        let (mut model, mut flags) = (self.model.clone(), self.keys.clone());
        model.keys.0.retain(|flag| self.scheme.has_psk() || !["nt", "psk"].contains(&flag.long));
        // `selection.rule` has no value `genie`, so a placeholder goes in that key and `Simulation::genie`
        // overrides it.
        flags
            .0
            .iter_mut()
            .filter(|flag| flag.long == "select" && flag.text == "genie")
            .for_each(|flag| flag.text = "rssi".into());
        let on = |is_measured| {
            model.add_to(builder_for(is_measured)?, caller, self.scheme.settings(), Some(&flags))
        };
        on(false).and_then(
            |builder| if builder.is_measured() && !self.is_rician() { on(true) } else { Ok(builder) },
        )
    }
}
