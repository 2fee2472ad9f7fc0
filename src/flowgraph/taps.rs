//! Emulates the RSSI sweep at the start of a run, and chooses the taps from a sweep's levels.
//!
//! A *bench* here is a real radio or a measured channel. Its taps often have nearly equal levels, and noise
//! must not decide between them, so the sweep is averaged and near-equal levels count as a tie. A random
//! channel drawn from the seed gets the paper's single sweep, whose errors are part of the scheme.

use padsm_channel::Shadowing;
use padsm_common::math::{from_db, to_db};
use padsm_phy::selection::{self, Meter, Rule, Sweep, sound_strongest};

use super::Flowgraph;
use crate::air::EmulatedListener;

/// On a radio or a measured channel, taps within this many dB of the weakest chosen tap tie with it, and the
/// lower tap number wins.
const TIE_DB: f64 = 0.2;
/// Limits on averaging the sweep of a measured or fixed channel: the most passes, and the most samples.
const PASSES: usize = 64;
const AVERAGED_SAMPLES: usize = 1 << 20;

impl Flowgraph {
    /// Whether the channel itself is random, so that a different seed gives a different channel and not just
    /// different noise.
    pub(crate) fn is_drawn(&self) -> bool {
        let model = self.propagation;
        match self.measured {
            Some(_) => self.paths().is_none(),
            None => model.scatter || model.blockage || model.shadowing != Shadowing::Off,
        }
    }

    /// Whether the taps' levels are the same for every seed, as with a measured channel.
    fn is_bench(&self) -> bool {
        self.measured.is_some() || !self.is_drawn()
    }

    /// Emulates an RSSI sweep: the UE sends its beacon over the reciprocal channel, and the base station
    /// measures it through every tap.
    ///
    /// If the channel does not depend on the seed, the sweep always uses seed 1, so that all seeds choose the
    /// same taps.
    pub fn sweep(&self) -> Sweep {
        let mut swept = self.clone();
        swept.setup.seed = if self.is_drawn() { self.setup.seed } else { 1 };
        let (sps, taps) = (self.waveform().sps(), self.propagation.environment.taps);
        let (mut listener, mut meter) = (swept.listener(swept.uplink()), Meter::new(self.plan, sps));
        let mut pass = || meter.sweep(&mut listener, taps).unwrap_or((vec![f64::MIN; taps], None));
        let (mut rssi_db, offset) = pass();
        if self.is_bench() && offset.is_some() {
            let pass_samples = self.sweep_slots() * sps;
            let passes = (AVERAGED_SAMPLES / pass_samples).clamp(1, PASSES);
            let mut sums = Vec::from_iter(rssi_db.iter().map(|&level| from_db(level)));
            for _ in 1..passes {
                sums.iter_mut().zip(pass().0).for_each(|(sum, level)| *sum += from_db(level));
            }
            rssi_db = sums.iter().map(|sum| to_db(sum / passes as f64)).collect();
        }
        self.complete_sweep(&mut listener, rssi_db, offset)
    }

    /// The slots of beacon that one pass through all taps takes.
    pub(crate) fn sweep_slots(&self) -> usize {
        self.propagation.environment.taps * (self.plan.dwell + self.plan.discard)
    }

    /// Builds a `Sweep` from each tap's measured level and the beacon's frequency `offset` in symbol rates.
    /// If the flowgraph's tap selection rule needs complex tap gains, it measures those too.
    pub(crate) fn complete_sweep(
        &self,
        listener: &mut EmulatedListener,
        rssi_db: Vec<f64>,
        offset: Option<f64>,
    ) -> Sweep {
        let sps = self.waveform().sps();
        let sound = |offset| sound_strongest(listener, self.plan, sps, offset, &rssi_db).ok();
        let sounded = offset.filter(|_| self.rule == Rule::Separation).and_then(sound).unwrap_or_default();
        let (beacon_offset, inverted) = offset.map(selection::unmirror).unzip();
        Sweep { rssi_db, beacon_offset, inverted: inverted.unwrap_or_default(), sounded }
    }

    /// The taps that the flowgraph's rule picks, the strongest in `sweep` first.
    ///
    /// On a measured channel, taps within 0.2 dB of the weakest chosen tap count as tied with it, and the
    /// lower tap number wins.
    pub fn choose_taps(&self, sweep: &Sweep) -> Vec<usize> {
        self.choose_with_ties(sweep, if self.is_bench() { TIE_DB } else { 0.0 })
    }

    /// Like [`choose_taps`](Self::choose_taps) for a sweep through radios.
    pub(crate) fn choose_taps_on_radios(&self, sweep: &Sweep) -> Vec<usize> {
        self.choose_with_ties(sweep, TIE_DB)
    }

    fn choose_with_ties(&self, sweep: &Sweep, tie_db: f64) -> Vec<usize> {
        let (place, nt) = (&self.propagation.environment, self.modulation.nt());
        let distances = || (0..place.taps).map(|tap| place.distance(tap, 0.0)).collect::<Vec<_>>();
        let mut taps = self.listed_taps.clone().unwrap_or_else(|| match self.rule {
            Rule::Separation if sweep.sounded.len() >= nt => {
                selection::most_separated(self.modulation, &sweep.sounded)
            }
            Rule::Own => self.own_rule().map(|rule| rule.choose(&sweep.rssi_db, nt)).unwrap_or_default(),
            // The separation rule falls back to RSSI when the sweep has no complex gains, as when no beacon
            // was found.
            Rule::Rssi | Rule::Separation => strongest_with_ties(&sweep.rssi_db, nt, tie_db),
            Rule::Nearest => selection::nearest(&distances(), nt),
            Rule::Fixed => selection::fixed(place.taps, nt),
        });
        let level = |tap: usize| sweep.rssi_db.get(tap).copied().unwrap_or(f64::MIN);
        taps.sort_by(|&a, &b| level(b).total_cmp(&level(a)));
        taps
    }
}

fn strongest_with_ties(levels: &[f64], nt: usize, tie_db: f64) -> Vec<usize> {
    let Some(cut) = selection::strongest(levels, nt).last().map(|&tap| levels[tap]) else {
        return Vec::new();
    };
    let tied = levels.iter().map(|&level| if (level - cut).abs() < tie_db { cut } else { level });
    selection::strongest(&Vec::from_iter(tied), nt)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_levels_near_the_last_place_go_by_number() {
        let levels = [-50.3, -50.06, -50.03, -50.0, -49.0];
        assert_eq!(strongest_with_ties(&levels, 3, TIE_DB), [4, 1, 2]);
        assert_eq!(strongest_with_ties(&levels, 3, 0.0), [4, 3, 2]);
    }
}
