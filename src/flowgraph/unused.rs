//! Finds the flags and `--set`s that a run would ignore.
//!
//! A file describes a whole set-up, of which most runs use a part, so its keys are never reported.

use super::Flowgraph;
use super::keys::{self, KEYS, Parts};
use padsm_phy::selection::Rule;
use padsm_phy::waveform::Pulse;

/// Keys, or whole sections by their first letters, that count only under a condition on other keys.
type Condition = (&'static [&'static str], fn(&Flowgraph) -> bool, &'static str);

const CONDITIONS: &[Condition] = &[
    (
        &["waveform.rolloff"],
        |flowgraph| matches!(flowgraph.waveform().pulse(), Pulse::Rrc { .. }),
        "it is for the rrc pulse",
    ),
    (&["radio.spur_"], |flowgraph| !flowgraph.builder.is("radio.spur", "off"), "radio.spur is off"),
    (
        &["radio.neighbour_"],
        |flowgraph| !flowgraph.builder.is("radio.neighbour", "off"),
        "radio.neighbour is off",
    ),
    (
        &["radio.impulse_"],
        |flowgraph| !flowgraph.builder.is("radio.impulses", "off"),
        "radio.impulses is off",
    ),
    (&["modem.detector"], |flowgraph| !flowgraph.setup.wideband, "wideband frames go to the equaliser"),
    (&["selection.rule"], |flowgraph| flowgraph.listed_taps.is_none(), "the taps are listed"),
    (
        &["sweep_file."],
        |flowgraph| {
            flowgraph.measured.is_some()
                || flowgraph.listed_taps.is_some() && flowgraph.builder.is("selection.taps", "auto")
        },
        "it is for the sweep file of --measured or --taps-from",
    ),
    (&["channel.measured_offset"], |flowgraph| flowgraph.measured.is_some(), "it is for a measured channel"),
    (
        &[
            "channel.path_loss",
            "channel.shadowing",
            "channel.blockage",
            "channel.scatter",
            "channel.speed",
            "channel.echoes",
            "geometry.taps",
            "geometry.los_range",
            "geometry.exponent",
            "geometry.shadowing",
            "geometry.guide",
        ],
        |flowgraph| flowgraph.measured.is_none(),
        "a measured channel takes the model's place",
    ),
    (
        &["geometry."],
        |flowgraph| flowgraph.measured.is_none() || flowgraph.rule == Rule::Nearest,
        "a measured channel takes the model's place",
    ),
    (
        &["channel.tap_delays"],
        |flowgraph| flowgraph.measured.is_none() || flowgraph.paths().is_some(),
        "a sweep file has no delays",
    ),
    (
        &["sweep_file.rssi_sign", "sweep_file.no_reading"],
        |flowgraph| flowgraph.paths().is_none() || flowgraph.listed_taps.is_some(),
        "it is for a sweep file, and this is a channel file",
    ),
    (&["channel.echoes"], |flowgraph| flowgraph.propagation.scatter, "it needs channel.scatter = true"),
    (
        &["channel.decorrelation"],
        |flowgraph| flowgraph.two_way.route.is_some(),
        "it needs channel.moving = true",
    ),
    (
        &["switch.port", "switch.trigger", "switch.sequencer_clock"],
        |flowgraph| flowgraph.builder.is("switch.control", "sequencer"),
        "it is for --switch sequencer",
    ),
    (
        &["switch.advance", "switch.polarity", "switch.addressing"],
        |flowgraph| !flowgraph.builder.is("switch.control", "none"),
        "no switch is driven; add --switch",
    ),
];

impl Flowgraph {
    /// One warning for each flag or `--set` that has no effect on a run with these parts.
    pub(crate) fn unused(&self, parts: Parts) -> Vec<String> {
        self.builder.unused(|key| self.why_unused(key, parts))
    }

    /// Why a key has no effect on such a run, if it has none.
    pub(crate) fn why_unused(&self, key: &str, parts: Parts) -> Option<String> {
        // Selection by separation judges taps by the constellation that all the antennas see.
        let sounds = parts & keys::CHOICE != 0 && self.rule == Rule::Separation;
        let readers = KEYS.iter().find(|(known, ..)| *known == key).map_or(0, |&(.., readers)| readers);
        if readers & parts == 0 && !(sounds && ["modem.nr", "modem.psk"].contains(&key)) {
            return Some(format!("it is for {}", keys::describe(readers)));
        }
        self.unmet_condition(key)
    }

    /// Why the other keys leave this one without effect, if they do.
    pub(crate) fn unmet_condition(&self, key: &str) -> Option<String> {
        let unmet =
            |(keys, holds, _): &&Condition| keys.iter().any(|start| key.starts_with(start)) && !holds(self);
        CONDITIONS.iter().find(unmet).map(|&(.., reason)| reason.into())
    }
}
