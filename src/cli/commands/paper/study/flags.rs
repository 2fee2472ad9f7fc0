//! The flags of `ber`.

use clap::{Args, ValueEnum};

use crate::analysis::simulation::{Detector, LosPhase, Redraw, Start};
use crate::cli::commands::paper::model::{List, Model, Parsed, count, explain, list};
use crate::flowgraph::units;
use crate::selection::Rule;

const MOST_TRIALS: usize = 1_000_000_000_000;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Kind {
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
pub enum Csi {
    Perfect,
    Aged,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Convention {
    Feed,
    Radiated,
}

#[derive(Args)]
pub struct Flags {
    #[command(flatten)]
    pub(super) model: Model,

    /// Powers at the feed: 0,5,10 or start:step:stop [default: the flowgraph's, or -20:5:0]
    #[arg(long, value_name = "LIST", allow_hyphen_values = true, help_heading = "In an environment")]
    #[arg(value_parser = list(units::DBM, [-150.0, 100.0]))]
    pub(super) power_dbm: Option<List>,
    /// Positions of the UE along the waveguide, in metres
    #[arg(long, value_name = "LIST", allow_hyphen_values = true, help_heading = "In an environment")]
    #[arg(value_parser = list(units::METRES, [0.0, 1e4]))]
    pub(super) ue_x: Option<List>,
    /// The rule that picks the taps [default: rssi]
    #[arg(long, value_name = "RULE", help_heading = "In an environment")]
    #[arg(value_parser = Rule::NAMES.iter().map(|(name, _)| *name).chain(["genie"]).collect::<Vec<_>>())]
    pub(super) select: Option<String>,
    /// Whether the antennas share their blockage and shadowing [default: independent]
    #[arg(long, value_name = "READING", help_heading = "In an environment")]
    #[arg(value_parser = ["independent", "shared", "off"])]
    pub(super) shadowing: Option<String>,
    /// Whether the scatter holds still from the sweep to the data [default: redrawn]
    #[arg(long, value_name = "READING", help_heading = "In an environment")]
    #[arg(value_parser = ["redrawn", "frozen"])]
    pub(super) beacon_fading: Option<String>,
    /// Trials that share one draw of shadowing and one sweep, or "all". 32 is far faster [default: 1]
    #[arg(long, value_name = "N", value_parser = redraw, help_heading = "In an environment")]
    pub(super) trials_per_draw: Option<Redraw>,

    /// Linear; 0 is Rayleigh fading and inf is noise alone [default: 12]
    #[arg(long, value_name = "K", value_parser = k_factor, allow_hyphen_values = true)]
    #[arg(conflicts_with_all = PLACE_FLAGS, help_heading = "In normalised Rician fading")]
    pub(super) k_factor: Option<f64>,
    /// SNRs per slot and antenna [default: 0:5:30]
    #[arg(long, value_name = "LIST", value_parser = list(units::DB, [-100.0, 200.0]), allow_hyphen_values = true)]
    #[arg(conflicts_with_all = PLACE_FLAGS, help_heading = "In normalised Rician fading")]
    pub(super) snr_db: Option<List>,
    /// The phases of the lines of sight [default: common]
    #[arg(long, value_name = "KIND", conflicts_with_all = PLACE_FLAGS, help_heading = "In normalised Rician fading")]
    pub(super) los_phase: Option<LosPhase>,

    #[arg(long, value_name = "NAME", default_value = "dsm", help_heading = "Scheme")]
    pub(super) scheme: Kind,
    /// For dsm [default: lcml]
    #[arg(long, value_name = "NAME", help_heading = "Scheme")]
    pub(super) detector: Option<Detector>,
    /// The reference block of a dsm trial [default: random]
    #[arg(long, value_name = "STATE", help_heading = "Scheme")]
    pub(super) start: Option<Start>,
    /// What sm and qam know of the channel [default: perfect]
    #[arg(long, value_name = "KIND", help_heading = "Scheme")]
    pub(super) csi: Option<Csi>,
    /// The pilots behind an aged estimate [default: 4]
    #[arg(long, value_name = "N", value_parser = count(1, 1_000_000), help_heading = "Scheme")]
    pub(super) pilots: Option<usize>,
    /// The power that dstbc has in common with the others [default: feed]
    #[arg(long, value_name = "KIND", help_heading = "Scheme")]
    pub(super) power_convention: Option<Convention>,
    /// The share of the power at a tap that it radiates, for dstbc [default: 0.5]
    #[arg(long, value_name = "SHARE", help_heading = "Scheme")]
    #[arg(value_parser = |text: &str| explain(units::PLAIN.parse(text, [0.001, 1.0])))]
    pub(super) emitting_ratio: Option<f64>,
    /// Data blocks after the reference block in one trial
    #[arg(long, value_name = "N", default_value = "1", value_parser = count(1, 65_536), help_heading = "Scheme")]
    pub(super) blocks: usize,

    /// End a point at this many bit errors
    #[arg(long, value_name = "N", default_value = "5000", value_parser = count(1, 1_000_000_000_000_000))]
    #[arg(help_heading = "Effort")]
    pub(super) errors: usize,
    /// Or at this many trials
    #[arg(long, value_name = "N", default_value = "1e7", value_parser = count(1, MOST_TRIALS))]
    #[arg(help_heading = "Effort")]
    pub(super) trials: usize,
    /// The counts do not depend on it [default: one for each core]
    #[arg(long, value_name = "N", value_parser = count(1, 1024), help_heading = "Effort")]
    pub(super) threads: Option<usize>,
    /// Draws the channels, the bits and the noise [default: 1]
    #[arg(long, value_name = "N", help_heading = "Effort")]
    pub(super) seed: Option<String>,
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

pub fn name(choice: impl ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}
