//! Sends the one-way test pattern while periodic sweeps keep the taps on a moving emulated UE.

use num_complex::Complex32;
use padsm_common::error::Result;
use padsm_common::text::list;
use padsm_mac::automatic_sweep_period;
use padsm_phy::selection::Meter;
use padsm_phy::waveform::Feed;

use super::{Following, Framer, LoggedSweep, RunLog, Source};
use crate::air::{EmulatedListener, SWEEP_SHARE};
use crate::flowgraph::Flowgraph;
use crate::jobs::{ChosenTaps, TapChange};

/// The number of tap changes that are kept in the list. Later changes are only counted.
const LISTED: usize = 10_000;

/// A source that sweeps every `selection.period`, between two frames, and changes its taps by the flowgraph's rule.
///
/// Nothing is transmitted while the beacon is measured. No ACK comes back on a one-way link, so lost frames
/// do not trigger an early sweep.
pub struct Follower<'a> {
    pub framer: Framer,
    flowgraph: &'a Flowgraph,
    /// The emulated base station that measures the beacon, or `None` if the taps stay fixed.
    listener: Option<EmulatedListener>,
    log: RunLog,
    /// The air time at which the latest sweep ended, in seconds.
    swept_at: f64,
    /// The taps in use, in the transmitter's order.
    pub taps: Vec<usize>,
    /// Each tap's level in the latest sweep, in dBFS. It is empty before the first periodic sweep.
    pub levels: Vec<f64>,
    /// Whether the taps and their order are still the first ones.
    pub has_held: bool,
    sweeps: u64,
    changes: Vec<TapChange>,
    change_count: u64,
}

impl<'a> Follower<'a> {
    /// Starts on `taps`. They are changed after periodic sweeps if `follows` is set, and otherwise stay
    /// fixed.
    pub fn new(framer: Framer, flowgraph: &'a Flowgraph, taps: &[usize], follows: bool, log: RunLog) -> Self {
        Self {
            framer,
            flowgraph,
            listener: follows.then(|| flowgraph.listener(flowgraph.uplink())),
            log,
            swept_at: 0.0,
            taps: taps.into(),
            levels: Vec::new(),
            has_held: true,
            sweeps: 0,
            changes: Vec::new(),
            change_count: 0,
        }
    }

    /// The report of the sweeps and tap changes, or `None` if the taps were fixed.
    pub fn report(self) -> Option<Following> {
        let sweep_slots = self.sweeps as f64 * self.flowgraph.sweep_slots() as f64;
        self.listener.map(|_| Following {
            tap_changes: self.changes,
            sweeps: self.sweeps,
            sweep_share: sweep_slots / self.framer.slots.max(1) as f64,
            change_count: self.change_count,
        })
    }

    /// Sweeps if a sweep is due, and returns the slots that the sweep took.
    fn sweep(&mut self) -> Result<usize> {
        let (flowgraph, time) = (self.flowgraph, self.framer.sent().air_time_s);
        let slots = flowgraph.sweep_slots();
        let period = flowgraph
            .two_way
            .sweep_period
            .unwrap_or_else(|| automatic_sweep_period(slots as f64 / flowgraph.symbol_rate(), SWEEP_SHARE));
        let Some(listener) = self.listener.as_mut().filter(|_| time >= self.swept_at + period) else {
            return Ok(0);
        };
        listener.set_time(time);
        let mut meter = Meter::new(flowgraph.plan, flowgraph.waveform().sps());
        let (levels, offset) = meter.sweep(listener, flowgraph.propagation.environment.taps)?;
        self.sweeps += 1;
        if offset.is_some() {
            let mut sweep = flowgraph.complete_sweep(listener, levels.clone(), offset);
            self.taps.iter().for_each(|&tap| sweep.rssi_db[tap] += flowgraph.two_way.hysteresis_db);
            self.adopt(flowgraph.choose_taps(&sweep), time)?;
        }
        let (levels_dbfs, found_beacon) = (&levels[..], offset.is_some());
        self.log.sweep(LoggedSweep { time, user: 0, levels_dbfs, found_beacon, chosen: &self.taps })?;
        self.levels = levels;
        Ok(slots)
    }

    fn adopt(&mut self, taps: Vec<usize>, time_s: f64) -> Result<()> {
        if taps.iter().any(|tap| !self.taps.contains(tap)) {
            let ascending = ChosenTaps::new(&taps, "").taps;
            log::info!("{time_s:.3} s: taps {}", list(&ascending));
            self.changes
                .extend((self.changes.len() < LISTED).then_some(TapChange { time_s, taps: ascending }));
            self.change_count += 1;
        }
        if taps != self.taps {
            self.framer.transmitter = self.flowgraph.transmitter(&taps)?;
            self.framer.transmitter.renumber(self.framer.frames);
            self.log.changes_taps(self.framer.frames, &taps);
            (self.taps, self.has_held) = (taps, false);
        }
        Ok(())
    }
}

impl Source for Follower<'_> {
    fn next(&mut self, feed: &mut Feed, stop: bool) -> Result<bool> {
        if self.framer.finish_frame(feed) {
            return Ok(true);
        }
        let slots = if stop || self.framer.has_sent_last { 0 } else { self.sweep()? };
        if slots == 0 {
            return self.framer.next(feed, stop);
        }
        feed.codes.resize(slots, 0);
        feed.samples.resize(slots * self.flowgraph.waveform().sps(), Complex32::ZERO);
        self.framer.slots += slots as u64;
        // The sweep period counts from the end of the sweep, so that some frames are sent however short the
        // period is.
        self.swept_at = self.framer.sent().air_time_s;
        Ok(true)
    }
}
