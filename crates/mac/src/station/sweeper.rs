//! One user's sweeps: when to sweep, the sweep itself, and the choice of taps from it.

use num_complex::Complex32;
use padsm_common::error::Result;
use padsm_common::math::{from_db, to_db};
use padsm_common::text::list;
use padsm_phy::modem::{MAX_NR, MAX_NT, Modulation};
use padsm_phy::selection::{Meter, Sounded, sound};

use super::StationSettings;
use super::tracker::{TapPolicy, Tracker};
use crate::{Air, Visits};

/// The share of frames lost in a turn that triggers an early sweep, and the share that triggers one even
/// beyond the sweeps' air-time budget.
const FAILING: f64 = 0.25;
const DOWN: f64 = 0.9;
/// The air-time budget of all sweeps, early ones included, as a multiple of the budget of the periodic
/// sweeps.
const ALLOWANCE: f64 = 1.8;
/// How many times the sweep period is halved while frames fail.
const EAGERNESS: u32 = 4;
/// The least share of a measured level that counts as signal.
const LEAST_SIGNAL: f64 = 0.02;
const SHORTEST_PERIOD: f64 = 0.1;
/// The sweeps in a row that may fail to line up with the switch before the base station gives up.
const ALIGNMENTS: u32 = 12;
/// The number of tap changes that are kept in the list. Later changes are only counted.
const LISTED: usize = 10_000;

/// The periodic sweeps of all users together may take this many times one user's share of the air time.
const SHARED_BY: usize = 4;

/// The length and antenna of the beacon that a poll requests from a UE.
#[derive(Clone, Copy, Default)]
pub(super) struct BeaconRequest {
    pub slots: u32,
    pub antenna: u8,
}

/// A phase-coherent sweep in progress: the complex tap gains gathered so far, one UE antenna at a time.
struct Sounding {
    gains: Vec<Sounded>,
    antenna: usize,
    offset: f64,
}

pub struct Sweeper {
    settings: StationSettings,
    user: u8,
    tracker: Tracker,
    meter: Meter,
    /// The tap set in the transmitter's order. It is empty before the first sweep.
    taps: Vec<usize>,
    /// The number of taps, from the start of `taps`, that the present mode uses.
    nt: usize,
    new_first: Option<usize>,
    sounding: Option<Sounding>,
    swept_at: u64,
    /// The share of frames lost in the latest turn.
    loss: f64,
    /// How many times the sweep period is halved while frames fail. Each sweep that finds no better taps
    /// lowers this by one.
    eagerness: u32,
    /// The extra samples allowed for each visit to a tap, added after a sweep took longer than its beacon.
    slowness: u64,
    /// The sweeps in a row that could not be lined up with the switch.
    pub(super) unaligned: u32,
    /// Each tap's level in the latest sweep, in dBFS.
    pub levels: Vec<f64>,
    /// A sweep's levels and whether it found the beacon, until the observer has been told.
    pub(super) unreported: Option<(Vec<f64>, bool)>,
    pub sweeps: u64,
    /// The total samples of beacon requested so far.
    pub samples: u64,
    /// The time of each change of the set, in seconds, and the new taps in ascending order.
    pub changes: Vec<(f64, Vec<usize>)>,
    pub change_count: u64,
}

/// The seconds between two sweeps of `sweep_time` seconds each, so that they take at most this `share` of the air time.
pub fn automatic_sweep_period(sweep_time: f64, share: f64) -> f64 {
    (sweep_time / share).max(SHORTEST_PERIOD)
}

fn ascending(taps: &[usize]) -> Vec<usize> {
    let mut taps = taps.to_vec();
    taps.sort_unstable();
    taps
}

impl Sweeper {
    pub(super) fn new(settings: &StationSettings, user: u8) -> Self {
        let (modulation, StationSettings { hysteresis_db, span, .. }) = (settings.mode.modulation, settings);
        Self {
            settings: settings.clone(),
            tracker: Tracker { modulation, hysteresis_db: *hysteresis_db, span: *span },
            user,
            meter: Meter::new(settings.plan, settings.link.sps),
            taps: if let TapPolicy::Hold(taps) = &settings.policy { taps.clone() } else { Vec::new() },
            nt: modulation.nt(),
            new_first: None,
            sounding: None,
            swept_at: 0,
            loss: 0.0,
            eagerness: EAGERNESS,
            slowness: 0,
            unaligned: 0,
            levels: Vec::new(),
            unreported: None,
            sweeps: 0,
            samples: 0,
            changes: Vec::new(),
            change_count: 0,
        }
    }

    pub(super) fn start_from(&mut self, levels: &[f64], taps: &[usize]) {
        let sorted = ascending(taps);
        let fits = sorted[sorted.len() - 1] - sorted[0] <= self.settings.span || !self.taps.is_empty();
        self.taps = if fits { taps.to_vec() } else { self.tracker.strongest(levels, &[]) };
        self.levels = levels.to_vec();
    }

    pub fn taps(&self) -> &[usize] {
        &self.taps[..self.nt.min(self.taps.len())]
    }

    /// Fits the tap set to the Nt of `modulation`. Under the strongest-taps rule the set is chosen again from
    /// the latest sweep. Any other rule keeps its set, and the mode uses the first Nt taps of it.
    pub(super) fn resize(&mut self, modulation: Modulation) {
        self.nt = modulation.nt();
        if self.settings.policy == TapPolicy::Strongest
            && self.tracker.modulation.nt() != self.nt
            && !self.levels.is_empty()
        {
            self.tracker.modulation = modulation;
            self.taps = self.tracker.strongest(&self.levels, &self.taps);
        }
    }

    /// The level of each tap that a mode could use, in the order of use, in dB relative to the first tap.
    ///
    /// A sweep's levels include the noise, which makes weak taps look stronger. The noise floor follows from the
    /// uplink's SNR through the first tap, and is taken out.
    pub(super) fn ranked_levels(&self, uplink_snr_db: f64) -> Vec<f64> {
        let power = |tap: &usize| self.levels.get(*tap).map_or(1.0, |&level| from_db(level));
        let Some(first) = self.taps.first() else { return Vec::new() };
        let by_snr = power(first) / (1.0 + from_db(uplink_snr_db) / self.settings.link.sps as f64);
        let weakest = self.levels.iter().map(|&level| from_db(level)).reduce(f64::min).unwrap_or(0.0);
        let floor = by_snr.min(weakest);
        let level = |tap: &usize| to_db((power(tap) - floor).max(LEAST_SIGNAL * power(tap)));
        let mut others = Vec::from_iter(self.taps[1..].iter().map(level));
        if self.settings.policy == TapPolicy::Strongest {
            others = (0..self.levels.len())
                .filter(|tap| tap != first && tap.abs_diff(*first) <= self.settings.span)
                .map(|tap| level(&tap))
                .collect();
            others.sort_by(|a, b| b.total_cmp(a));
        }
        [level(first)].into_iter().chain(others).take(MAX_NT).map(|other| other - level(first)).collect()
    }

    /// Requests an early sweep, as if frames were failing.
    pub(super) fn hasten(&mut self) {
        self.loss = self.loss.max(FAILING);
    }

    /// Returns the set's first tap on the first call after each sweep, and `None` on later calls.
    pub(super) fn take_new_first(&mut self) -> Option<usize> {
        self.new_first.take()
    }

    pub(super) fn note_loss(&mut self, loss: f64) {
        self.loss = loss;
    }

    /// Whether the taps are fixed, so that there are no sweeps.
    pub(super) fn is_held(&self) -> bool {
        matches!(self.settings.policy, TapPolicy::Hold(_))
    }

    /// Whether the user has no taps, because sweep after sweep could not be lined up with the switch.
    pub(super) fn cannot_line_up(&self) -> bool {
        self.unaligned >= ALIGNMENTS && self.taps.is_empty()
    }

    /// Records that a lost UE has answered through `tap`. If that tap is not in the user's set, a sweep is
    /// triggered at once.
    pub(super) fn found_through(&mut self, tap: usize) {
        match self.taps.iter().position(|&member| member == tap) {
            Some(member) => self.taps.swap(0, member),
            None => self.loss = 1.0,
        }
    }

    /// Whether the sweep is urgent enough that data should wait for it.
    pub(super) fn is_urgent(&self) -> bool {
        self.loss >= FAILING || self.sounding.is_some()
    }

    /// The taps that the next sweep or sounding visits. A sounding returns to its first tap after each
    /// of the others.
    fn route(&self) -> Vec<usize> {
        let Some(Sounding { gains, .. }) = &self.sounding else { return (0..self.settings.taps).collect() };
        gains.iter().flat_map(|(tap, _)| [*tap, gains[0].0]).skip(1).collect()
    }

    fn visits<'a>(&self, taps: &'a [usize]) -> Visits<'a> {
        let (plan, sps) = (self.settings.plan, self.settings.link.sps);
        Visits {
            taps,
            discard: plan.discard * sps,
            dwell: plan.dwell * sps,
            coherent: self.sounding.is_some(),
        }
    }

    /// The time, in samples, to allow for the next sweep or sounding.
    fn duration(&self, air: &dyn Air) -> u64 {
        let route = self.route();
        air.sweep_time(&self.visits(&route)) + route.len() as u64 * self.slowness
    }

    /// Returns the beacon to request, if a sweep is due. `users` is the base station's number of users, who
    /// share the sweep budget.
    pub(super) fn request(&self, air: &dyn Air, users: usize) -> Option<BeaconRequest> {
        let (settings, now, timing) = (&self.settings, air.now(), air.timing());
        let cost = self.duration(air) + settings.decoding_lag(timing);
        let share = timing.sweep_share * SHARED_BY as f64 / users.max(SHARED_BY) as f64;
        // Use the mean cost of past sweeps if that is higher, because a sweep may be followed by soundings.
        let usual = cost.max(self.samples / self.sweeps.max(1)) as f64;
        let automatic = automatic_sweep_period(usual / settings.link.sample_rate, share);
        let (period, since) =
            (settings.samples(settings.sweep_period.unwrap_or(automatic)), now - self.swept_at);
        let affordable = self.samples as f64 + usual <= ALLOWANCE * share * now as f64;
        let failing = self.loss >= if affordable { FAILING } else { DOWN };
        let due = since >= if failing { period >> self.eagerness } else { period };
        let wanted = due || self.taps.is_empty() || self.sounding.is_some();
        (wanted && !self.is_held()).then(|| {
            let slots = u32::try_from(cost.div_ceil(settings.link.sps as u64)).unwrap_or(u32::MAX);
            BeaconRequest {
                slots,
                antenna: self.sounding.as_ref().map_or(0, |sounding| sounding.antenna as u8),
            }
        })
    }

    pub(super) fn charge(&mut self, request: BeaconRequest) {
        self.samples += self.settings.link.slot_samples(request.slots);
    }

    /// Measures the requested beacon, which the UE has just begun to send. `antennas` is the number of
    /// antennas that the UE can send from.
    pub(super) fn measure(&mut self, air: &mut dyn Air, antennas: usize) -> Result<()> {
        let end = air.now() + self.duration(air);
        if !air.line_up(&self.visits(&self.route()), end)? {
            log::info!("the sweep could not be lined up with the switch, and is made again");
            self.unaligned += 1;
            if self.unaligned.is_multiple_of(ALIGNMENTS) && !self.taps.is_empty() {
                log::warn!(
                    "{ALIGNMENTS} sweeps in a row could not be lined up with the switch, so the taps stay \
                     as they are; check that the switch moves"
                );
                (self.swept_at, self.sounding) = (air.now(), None);
            }
            return Ok(());
        }
        self.unaligned = 0;
        let taps = match self.sounding.take() {
            Some(sounding) => self.sound(air, sounding, antennas)?,
            None => self.sweep(air)?,
        };
        if air.now() > end {
            log::info!("the sweep outlasted the beacon, and is made again with a longer one");
            self.slowness = 2 * self.slowness + (air.now() - end) / self.settings.taps as u64 + 1;
            (self.sounding, self.unreported) = (None, None);
            return Ok(());
        }
        self.swept_at = air.now();
        if let Some(taps) = taps {
            self.adopt(taps, self.settings.link.seconds(air.now()));
        }
        Ok(())
    }

    fn sweep(&mut self, air: &mut dyn Air) -> Result<Option<Vec<usize>>> {
        let level = |tap| Ok(to_db(self.meter.visit(air, Some(tap))?.wideband));
        let levels: Vec<f64> = (0..self.settings.taps).map(level).collect::<Result<_>>()?;
        self.sweeps += 1;
        let offset = self.meter.end_round();
        self.unreported = Some((levels.clone(), offset.is_some()));
        let Some(offset) = offset else { return Ok(None) };
        // Levels that are mostly noise differ by less than the hysteresis, which would hold even taps that carry nothing.
        let range_db =
            levels.iter().copied().fold(f64::MIN, f64::max) - levels.iter().copied().fold(f64::MAX, f64::min);
        let is_blind = self.loss >= DOWN && range_db < 2.0 * self.settings.hysteresis_db;
        self.tracker.hysteresis_db = if is_blind { 0.0 } else { self.settings.hysteresis_db };
        self.levels = levels;
        if self.settings.policy == TapPolicy::Separated {
            let candidates = self.tracker.candidates(&self.levels, &self.taps);
            let gains = candidates.into_iter().map(|tap| (tap, [Complex32::ZERO; MAX_NR])).collect();
            self.sounding = Some(Sounding { gains, antenna: 0, offset });
            return Ok(None);
        }
        Ok(Some(match &self.settings.policy {
            TapPolicy::Own(rule) => self.tracker.by_rule(rule, &self.levels, &self.taps),
            _ => self.tracker.strongest(&self.levels, &self.taps),
        }))
    }

    fn sound(
        &mut self,
        air: &mut dyn Air,
        mut sounding: Sounding,
        antennas: usize,
    ) -> Result<Option<Vec<usize>>> {
        let taps: Vec<_> = sounding.gains.iter().map(|(tap, _)| *tap).collect();
        let gains = sound(air, self.settings.plan, self.settings.link.sps, sounding.offset, &taps)?;
        sounding.gains.iter_mut().zip(gains).for_each(|((_, all), gain)| all[sounding.antenna] = gain);
        sounding.antenna += 1;
        if sounding.antenna < antennas.min(MAX_NR) {
            self.sounding = Some(sounding);
            return Ok(None);
        }
        Ok(Some(self.tracker.separated(&sounding.gains, &self.levels, &self.taps)))
    }

    fn adopt(&mut self, taps: Vec<usize>, time: f64) {
        let (before, after) = (ascending(self.taps()), ascending(&taps[..self.nt.min(taps.len())]));
        if before == after {
            self.eagerness = self.eagerness.saturating_sub(u32::from(self.loss >= FAILING));
        } else if before.is_empty() {
            log::info!("{time:.3} s: user {}: taps {}", self.user, list(&after));
        } else {
            let reason = if self.loss >= FAILING { "frames were failing" } else { "periodic sweep" };
            log::info!(
                "{time:.3} s: user {}: taps {} in place of {} ({reason})",
                self.user,
                list(&after),
                list(&before)
            );
            self.changes.extend((self.changes.len() < LISTED).then_some((time, after.clone())));
            self.change_count += 1;
        }
        if before != after || self.loss < FAILING {
            self.eagerness = EAGERNESS;
        }
        self.tracker.hysteresis_db = self.settings.hysteresis_db;
        (self.new_first, self.taps, self.loss) = (Some(taps[0]), taps, 0.0);
    }
}
