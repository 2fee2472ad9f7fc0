//! `padsm link --input`: a base station and a UE, with the emulator between them.

use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::track::Track;
use super::{Link, Summary};
use crate::air::EmulatedAir;
use crate::cli::monitor::View;
use crate::cli::pictures::Picture;
use crate::cli::transfer::{open_supply, report_station};
use crate::cli::{Global, Report, interrupt};
use crate::flowgraph::Flowgraph;
use crate::jobs::reception::{Ending, Reception};
use crate::mac::{Outcome, Station};

impl Link {
    pub(super) fn run_two_way(
        &self,
        input: &Path,
        flowgraph: &Flowgraph,
        global: &Global,
    ) -> anyhow::Result<Report> {
        let settings = flowgraph.station_settings(self.patience.timeout, false)?;
        let ((supply, size), stop) = (open_supply(input)?, interrupt::watch()?);
        let (destination, plot) = self.destination.open(global)?;
        let reception = Reception::open(&destination, Some(flowgraph.symbol_rate()))?;
        let picture = self.track.as_deref().map(Picture::create).transpose()?;

        // The opening sweep is the one that every other command makes of this channel.
        let sweep = flowgraph.sweep();
        let mut station = flowgraph.station(settings, supply, false)?;
        station.start_from(&sweep.rssi_db, &flowgraph.choose_taps(&sweep));
        let first = station.sweeper.taps().to_vec();
        let (mut summary, view) = Summary::open(flowgraph, &sweep, &first);

        let (channels, beacon_dbm) = (flowgraph.channels(), flowgraph.uplink().full_scale_dbm());
        let full_scale_dbm = channels.downlink.full_scale_dbm();
        let terminal = flowgraph.terminal(flowgraph.nr, false, destination.constellation)?;
        let mut air = EmulatedAir::new(channels, terminal, reception);
        let show = |reception: &Reception, station: &Station, view: &mut View| {
            let (sweeper, repeats) = (&station.sweeper, station.counts.repeats);
            reception.show(view);
            let levels = sweeper.levels.iter().map(|level| level + beacon_dbm).collect();
            view.set_levels("RSSI by tap", "dBm", levels, sweeper.taps());
            view.readings
                .push(("Two-way", format!("{repeats} repeats, {} changes of taps", sweeper.change_count)));
        };
        let mut live = self.destination.watch.start(view, size)?;
        let (started, mut track, mut outcome, mut taps) =
            (Instant::now(), Track::default(), None, first.clone());
        while outcome.is_none() && !stop.load(Ordering::Relaxed) {
            outcome = station.cycle(&mut air)?;
            if taps != station.sweeper.taps() {
                taps = station.sweeper.taps().to_vec();
                air.inbox.statistics.forget_gains();
            }
            if picture.is_some() {
                track.add(air.time(), &station);
            }
            live.update(station.counts.confirmed, |view| show(&air.inbox, &station, view));
        }
        live.finish(|view| show(&air.inbox, &station, view))?;
        let (elapsed, air_time) = (started.elapsed().as_secs_f64(), air.time());

        let ending = match outcome {
            _ if air.terminal.is_whole() => Ending::Whole,
            Some(_) => Ending::Failed,
            None => Ending::Interrupted,
        };
        // Here both ends are in view, so a last answer that was lost does not make a failure.
        let outcome = if ending == Ending::Whole { Some(Outcome::Delivered) } else { outcome };
        let (received, statistics) = air.inbox.finish_in_order(Some(station.counts.frames), ending)?;
        summary.report.keys(&received);
        self.destination.report(&received, plot, &mut summary.report)?;
        let mut report = summary.close(&taps, &statistics, full_scale_dbm, [air_time, elapsed]);
        report_station(&station, outcome.as_ref(), flowgraph, air_time, &mut report);
        if let Some(picture) = picture {
            track.save(picture, flowgraph, (&station, &first), stop, &mut report)?;
        }
        Ok(report)
    }
}
