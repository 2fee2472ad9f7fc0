//! The environment of a study, and the record of all that decides it.

use serde_json::json;

use super::Flags;
use crate::analysis::simulation::{Place, Redraw, Selection};
use crate::channel::Shadowing;
use crate::cli::commands::paper::results::{Row, row};
use crate::flowgraph::Flowgraph;
use crate::selection::Rule;
use crate::text;

impl Flags {
    pub(super) fn place(&self, flowgraph: &Flowgraph) -> Place {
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

pub fn record_place(flowgraph: &Flowgraph, place: &Place, noise_dbm: f64, settings: &mut Row) {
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
