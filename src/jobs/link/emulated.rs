//! The one-way link through the emulator, on three threads.

use std::time::Instant;

use serde::Serialize;

use super::pipeline::Pipeline;
use super::{Link, LinkResult};
use crate::flowgraph::{Budget, Flowgraph};
use crate::jobs::reception::Reception;
use crate::jobs::two_way::emulate_link;
use crate::jobs::{ChosenTaps, Conditions, Control, View};
use padsm_common::error::Result;
use padsm_phy::chain::{Frame, Statistics};
use padsm_phy::selection::Sweep;

/// The emulated channel of a [`Link`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct EmulatedLink {
    /// The settings.
    #[serde(flatten)]
    pub conditions: Conditions,
    /// The opening sweep, by tap.
    pub rssi_dbm: Vec<f64>,
    /// The beacon's carrier offset, if the sweep found it.
    pub beacon_offset_hz: Option<f64>,
    /// The power received through each tap in use, in ascending order of the taps.
    pub tap_received_dbm: Vec<f64>,
    /// What the link budget says cannot work.
    pub warnings: Vec<String>,
}

impl EmulatedLink {
    /// Warns of what cannot work through these taps.
    pub(in crate::jobs) fn new(flowgraph: &Flowgraph, sweep: &Sweep, taps: &[usize]) -> Self {
        let warnings = flowgraph.warnings(&Budget::new(flowgraph, taps));
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        let full_scale_dbm = flowgraph.uplink().full_scale_dbm();
        Self {
            conditions: Conditions::of(flowgraph),
            rssi_dbm: sweep.rssi_db.iter().map(|level| level + full_scale_dbm).collect(),
            beacon_offset_hz: sweep.beacon_offset.map(|offset| offset * flowgraph.symbol_rate()),
            tap_received_dbm: Vec::new(),
            warnings,
        }
    }

    /// That of the live view.
    pub(in crate::jobs) fn title(&self) -> String {
        format!("padsm link: emulated {}, seed {}", self.conditions.environment, self.conditions.seed)
    }

    fn show(&self, reception: &Reception, levels: Vec<f64>, taps: &[usize], view: &mut View) {
        view.title = self.title();
        view.set_levels("RSSI by tap", "dBm", levels, taps);
        reception.show(view);
    }

    pub(in crate::jobs) fn with_gains(
        self,
        taps: &[usize],
        statistics: &Statistics,
        full_scale_dbm: f64,
    ) -> Self {
        let mut members = Vec::from_iter(0..taps.len());
        members.sort_by_key(|&member| taps[member]);
        let received = |member| Some(statistics.gain_db(member)? + full_scale_dbm);
        Self { tap_received_dbm: members.into_iter().filter_map(received).collect(), ..self }
    }
}

impl Link {
    pub(super) fn run_emulated(&self, control: &mut Control) -> Result<LinkResult> {
        self.flowgraph.check_emulation()?;
        if self.is_two_way() { emulate_link(self, control) } else { self.emulate_one_way(control) }
    }

    pub(in crate::jobs) fn chosen(&self, sweep: &Sweep, taps: &[usize]) -> ChosenTaps {
        if sweep.beacon_offset.is_some() || !self.picks_by_level() {
            return ChosenTaps::new(taps, self.reason());
        }
        log::warn!(
            "the sweep found no beacon, so noise may have picked the taps; raise --power-dbm, or give --taps"
        );
        ChosenTaps::new(taps, "picked with no beacon")
    }

    fn emulate_one_way(&self, control: &mut Control) -> Result<LinkResult> {
        let flowgraph = &self.flowgraph;
        let (source, frames) = self.payload.frames(flowgraph.frame_bytes)?;
        let mut reception = Reception::open(&self.destination, Some(flowgraph.symbol_rate()))?;
        let sweep = flowgraph.sweep();
        let taps = flowgraph.choose_taps(&sweep);
        let (chosen, emulated) = (self.chosen(&sweep, &taps), EmulatedLink::new(flowgraph, &sweep, &taps));

        let pipeline = Pipeline {
            transmitter: flowgraph.transmitter(&taps)?,
            emulator: flowgraph.emulator(),
            receiver: flowgraph.receiver(flowgraph.nr)?.with_constellation(self.destination.constellation),
            frame_bytes: flowgraph.frame_bytes,
        };
        let (full_scale_dbm, cancel) = (pipeline.emulator.full_scale_dbm(), control.cancel.clone());
        let show = |reception: &Reception, view: &mut View| {
            emulated.show(reception, emulated.rssi_dbm.clone(), &taps, view);
            view.readings.push(("Overflows", "0, as the emulator waits for the receiver".into()));
        };
        control.show(0, frames, |view| show(&reception, view));
        let started = Instant::now();
        let framed = pipeline.run(source, cancel.flag(), |frame: &Frame| {
            reception.accept(frame)?;
            control.show(reception.statistics.headers(), frames, |view| show(&reception, view));
            Ok(())
        })?;
        control.finish(reception.statistics.headers(), |view| show(&reception, view));
        let elapsed = started.elapsed().as_secs_f64();

        let (received, statistics) = reception.finish(framed.frames, framed.bytes, framed.ending())?;
        if statistics.headers() == 0 && framed.frames > 0 && emulated.warnings.is_empty() {
            log::warn!("no header decoded; `padsm check` with the same settings shows the link budget");
        }
        Ok(LinkResult {
            emulated: Some(emulated.with_gains(&taps, &statistics, full_scale_dbm)),
            ..LinkResult::new(chosen, received, framed.sent(flowgraph.symbol_rate()), elapsed)
        })
    }
}
