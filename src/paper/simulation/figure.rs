//! Plots the BER curves of a symbol-level simulation.

use super::{Channel, Simulation, SimulationResult};
use crate::paper::figures::{Along, ber_series};
use crate::paper::point::Point;
use crate::results::{intervals_note, spell};
use padsm_phy::fec::Fec;
use padsm_plot::{Axis, Figure, Mark, Panel};

/// Plots the BER against SNR or power, with one line per UE position. With a single power and several
/// positions it plots against position.
pub fn figure(simulation: &Simulation, result: &SimulationResult) -> Figure {
    let varies = |values: &[f64]| values.windows(2).any(|pair| pair[0] != pair[1]);
    let (along, across) = match &simulation.channel {
        Channel::Rician(_) => (Along::Snr, None),
        Channel::Environment(powers) if varies(&simulation.ue_x) && !varies(powers) => {
            (Along::Position, Some((Along::Power, "dBm")))
        }
        Channel::Environment(_) => (Along::Power, Some((Along::Position, "m"))),
    };
    let name = |point: &Point| {
        across.map(|(across, unit)| format!("at {} {unit}", point.place.along(across))).unwrap_or_default()
    };
    let curves = result.points.chunk_by(|a, b| name(a) == name(b)).enumerate();
    let series =
        curves.flat_map(|(style, curve)| ber_series(&name(&curve[0]), Mark::Curve, style, along, curve));
    let [title, _] = result.describe();
    let panels = vec![Panel {
        title,
        x: along.axis(),
        y: Axis::log(if simulation.fec == Fec::None { "Bit error rate" } else { "Decoded bit error rate" }),
        series: series.collect(),
    }];
    let note = Vec::from_iter(result.describe_mean().into_iter().chain([intervals_note(&panels)])).join(" ");
    Figure::new(panels, note).with_settings(spell(&result.settings))
}
