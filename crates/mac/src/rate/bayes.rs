//! The default rate control.

use std::collections::BTreeMap;

use padsm_phy::fec::Fec;

use super::model::{loss, margin_db};
use super::{ChannelState, RateControl, TurnOutcome};
use crate::Mode;

/// The grid on which the error of the SNR model is tracked, in dB: `BINS` values from `LOWEST_DB` up,
/// `STEP_DB` apart.
const BINS: usize = 121;
const LOWEST_DB: f64 = -54.0;
const STEP_DB: f64 = 0.5;
/// The prior chance that the model is far too optimistic, as with echoes, taps that look alike or a dead switch.
const FAULT_CHANCE: f64 = 0.12;
/// A mode is still tried as long as it has at least this probability of being the best.
const OPTIMISM: f64 = 0.25;
/// The time constant, in slots of data, with which each posterior decays to its prior.
const MEMORY_SLOTS: f64 = 1e7;
/// The weight with which the priors are mixed back in when the channel changes, and the step of the SNR, in dB, that
/// counts as a change. New taps always count.
const CHANNEL_CHANGE: (f64, f64) = (0.3, 4.0);
/// The SNR backoff while no data gets through: the dB that each lost turn takes off every mode's margin, and the largest
/// backoff. A fade counts as a lost turn. One failed trial does not.
const BACKOFF_DB: [f64; 2] = [2.5, 7.5];
/// The minimum risk assigned to a turn during an SNR backoff. A risky turn is kept short.
const BACKOFF_RISK: f64 = 0.05;
/// The factor on the backoff for modes with Nt above 1, since the model knows least about index bits.
const INDEX_BACKOFF: f64 = 3.0;
/// Losses under Doppler or phase noise do not follow the model's waterfall. A mode that suffers them is judged by its
/// measured success rate, once that rests on `LEAST_TALLY` frames, and while the mode's margin stays within
/// `TALLY_RANGE_DB` of its value at that time.
const TALLIED_CAUSES: [&str; 2] = ["doppler", "phase_noise"];
const TALLY_RANGE_DB: f64 = 6.0;
const LEAST_TALLY: f64 = 8.0;
/// The largest risk of a mode whose success rate has been measured. Such a mode is no longer on trial.
const MEASURED_RISK: f64 = 0.02;
/// The most frames that one turn contributes to the Bayesian update, since the losses within a turn are not
/// independent.
const MOST_EVIDENCE: f64 = 24.0;

/// Modes that differ only in their PSK order and their code rate. The model is taken to be equally wrong for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Family {
    wideband: bool,
    nt: usize,
    is_coded: bool,
    frame_bytes: usize,
}

impl Family {
    fn of(mode: &Mode) -> Self {
        Self {
            wideband: mode.wideband,
            nt: mode.modulation.nt(),
            is_coded: mode.fec != Fec::None,
            frame_bytes: mode.frame_bytes,
        }
    }

    /// The distribution of the model's error before any frame has been sent.
    fn prior(self, antennas: usize) -> [f64; BINS] {
        // Index bits depend on how well the taps can be told apart, which the model cannot see. One antenna tells them
        // apart by their gains alone.
        let (mean, deviation) = match (self.nt, self.is_coded, antennas > 1 || self.wideband) {
            (1, ..) => (0.0, 0.8),
            (_, true, true) => (0.0, 1.0),
            (_, false, true) => (0.0, 2.0),
            (_, true, false) => (-2.0, 2.0),
            (_, false, false) => (-8.0, 4.0),
        };
        let bell = normalised(std::array::from_fn(|bin| {
            (-0.5 * ((error_db(bin) - mean) / deviation).powi(2)).exp()
        }));
        let faults = normalised(std::array::from_fn(|bin| {
            if error_db(bin) < 0.0 { 1.0 + 4.0 * (error_db(bin) / 6.0).exp() } else { 0.0 }
        }));
        std::array::from_fn(|bin| (1.0 - FAULT_CHANCE) * bell[bin] + FAULT_CHANCE * faults[bin])
    }

    /// The probability that the SNR model has the same error for `other` as for this family of modes. `worse`
    /// says whether this family's latest turn went worse than predicted.
    fn correlation(self, other: Self, worse: bool, diagnosis: Option<&str>) -> f64 {
        let are_switched = self.nt > 1 && other.nt > 1;
        // Doppler spoils the end of a long frame, so shorter frames deserve a trial of their own.
        if diagnosis == Some("doppler") && other.frame_bytes < self.frame_bytes {
            return 0.0;
        }
        match diagnosis.filter(|_| worse && are_switched && self != other) {
            Some("switch") => return 0.9,
            Some("echoes") if !self.wideband && !other.wideband => return 0.9,
            _ => {}
        }
        // A failure carries over to harder modes: more taps, no code or longer frames. A success carries over to easier
        // modes.
        let step = |is_same: bool, is_harder: bool, likeness: f64| match () {
            () if is_same => 1.0,
            () if is_harder == worse => 0.9,
            () => likeness,
        };
        step(self.nt == other.nt, other.nt > self.nt, if are_switched { 0.55 } else { 0.15 })
            * step(self.is_coded == other.is_coded, !other.is_coded, 0.3)
            * step(self.frame_bytes == other.frame_bytes, other.frame_bytes > self.frame_bytes, 0.7)
            * if self.wideband == other.wideband { 1.0 } else { 0.15 }
    }
}

fn error_db(bin: usize) -> f64 {
    LOWEST_DB + STEP_DB * bin as f64
}

fn normalised(weights: [f64; BINS]) -> [f64; BINS] {
    let sum: f64 = weights.iter().sum();
    weights.map(|weight| weight / sum)
}

/// The distribution of the model's error for one family.
#[derive(Clone, Debug)]
struct Belief {
    prior: [f64; BINS],
    posterior: [f64; BINS],
    /// The error in dB that is exceeded with the chance [`OPTIMISM`].
    upper_quantile_db: f64,
    /// The frames of this family that the posterior rests on. The count decays as the posterior does.
    frames: f64,
}

impl Belief {
    fn set(&mut self, weights: [f64; BINS]) {
        self.posterior = normalised(weights);
        let mut above = 0.0;
        for bin in (0..BINS).rev() {
            above += self.posterior[bin];
            if above >= OPTIMISM {
                self.upper_quantile_db =
                    error_db(bin) + STEP_DB * ((above - OPTIMISM) / self.posterior[bin] - 0.5);
                return;
            }
        }
    }

    fn forget(&mut self, share: f64) {
        self.frames *= 1.0 - share;
        self.set(std::array::from_fn(|bin| (1.0 - share) * self.posterior[bin] + share * self.prior[bin]));
    }
}

/// The recent frames of a mode that has suffered one of the [`TALLIED_CAUSES`].
#[derive(Clone, Debug)]
struct Tally {
    mode: Mode,
    margin_db: f64,
    /// The good frames and the failed frames. Both counts decay.
    counts: [f64; 2],
}

/// Picks the mode with the highest goodput by a model of the receiver, which an outer loop on the ACKs corrects.
///
/// The model gives each mode's frame loss from the measured SNR and tap levels. The outer loop keeps a probability
/// distribution of the model's error in dB, for each frame format, Nt and frame size, with and without a code. Each
/// turn's ACKs update it by Bayes' rule, and modes are compared at an upper quantile of it (Bayes-UCB). So a mode that
/// might be better gets a short trial, and one failure far above its threshold rules out its whole family.
#[derive(Clone, Debug, Default)]
pub struct BayesianRate {
    beliefs: BTreeMap<Family, Belief>,
    tallies: Vec<Tally>,
    /// The measured ratio of a turn's duration to its air time, by frame format, FEC and whether the switch
    /// moves.
    slowdowns: BTreeMap<[bool; 3], f64>,
    /// The count of tap changes and the SNR in dB at the latest change of the channel.
    anchor: Option<(u64, f64)>,
    risk: f64,
    /// Whether the latest turn was wholly lost, and the present SNR backoff in dB.
    has_failed: bool,
    backoff_db: f64,
}

fn workload(mode: &Mode) -> [bool; 3] {
    [mode.wideband, mode.fec != Fec::None, mode.modulation.nt() > 1]
}

impl BayesianRate {
    fn forget(&mut self, share: f64) {
        self.beliefs.values_mut().for_each(|belief| belief.forget(share));
        self.tallies.iter_mut().flat_map(|tally| &mut tally.counts).for_each(|count| *count *= 1.0 - share);
        self.slowdowns.values_mut().for_each(|slowdown| *slowdown += share * (1.0 - *slowdown));
    }

    /// An optimistic estimate of the share of a mode's frames that arrive, if they were counted near this margin.
    fn measured_success(&self, mode: &Mode, margin_db: f64) -> Option<f64> {
        let tally = self.tallies.iter().find(|tally| tally.mode == *mode)?;
        let [good, failed] = tally.counts;
        let applies = good + failed >= LEAST_TALLY && (margin_db - tally.margin_db).abs() < TALLY_RANGE_DB;
        applies.then(|| (good + 2.0) / (good + failed + 2.0))
    }

    fn tally(&mut self, outcome: &TurnOutcome, margin_db: f64) {
        let TurnOutcome { mode, arrived, failed, mean_bytes, diagnosis, .. } = *outcome;
        let known = self.tallies.iter().position(|tally| tally.mode == mode);
        let is_tallied = known.is_some() || diagnosis.is_some_and(|cause| TALLIED_CAUSES.contains(&cause));
        // Repeats of short frames say nothing of long frames.
        if !is_tallied || arrived + failed == 0 || 2 * mean_bytes < mode.frame_bytes {
            return;
        }
        // A long turn that is wholly lost shows that the channel has changed.
        let earlier = known.map(|index| self.tallies.swap_remove(index).counts);
        let earlier = earlier.filter(|_| arrived > 0 || (failed as f64) < LEAST_TALLY).unwrap_or_default();
        let sums = [earlier[0] + arrived as f64, earlier[1] + failed as f64];
        let scale = (2.0 * MOST_EVIDENCE / (sums[0] + sums[1])).min(1.0);
        self.tallies.push(Tally { mode, margin_db, counts: sums.map(|sum| scale * sum) });
    }

    fn note_channel_change(&mut self, channel: &ChannelState) {
        let present = (channel.tap_changes, channel.snr_db);
        let (changes, snr_db) = *self.anchor.get_or_insert(present);
        if present.1 < snr_db - CHANNEL_CHANGE.1 {
            self.backoff_db = self.backoff_db.max(BACKOFF_DB[0]);
        }
        if changes != present.0 || (snr_db - present.1).abs() > CHANNEL_CHANGE.1 {
            self.anchor = Some(present);
            self.tallies.retain(|_| changes == present.0);
            self.forget(CHANNEL_CHANGE.0);
        }
    }
}

impl RateControl for BayesianRate {
    fn choose(&mut self, modes: &[Mode], channel: &ChannelState) -> usize {
        self.note_channel_change(channel);
        for family in modes.iter().map(Family::of) {
            self.beliefs.entry(family).or_insert_with(|| {
                let prior = family.prior(channel.antennas);
                let mut belief = Belief { prior, posterior: prior, upper_quantile_db: 0.0, frames: 0.0 };
                belief.set(prior);
                belief
            });
        }
        let margin = |mode: &Mode| margin_db(mode, mode.frame_bytes, channel);
        let backoff_db =
            |mode: &Mode| self.backoff_db * if mode.modulation.nt() > 1 { INDEX_BACKOFF } else { 1.0 };
        let optimistic_margin =
            |mode: &Mode| margin(mode) + self.beliefs[&Family::of(mode)].upper_quantile_db - backoff_db(mode);
        let mut best = None::<(usize, f64)>;
        for (index, mode) in modes.iter().enumerate() {
            let measured = self.measured_success(mode, margin(mode));
            let success = measured.unwrap_or_else(|| 1.0 - loss(mode, optimistic_margin(mode)));
            if success < 0.1 {
                continue;
            }
            let rate = mode.net_bits_per_slot();
            if best.is_some_and(|(_, goodput)| rate <= goodput) {
                break;
            }
            let goodput = rate * success / self.slowdowns.get(&workload(mode)).unwrap_or(&1.0);
            best = best.filter(|best| best.1 >= goodput).or(Some((index, goodput)));
        }
        // If no mode is likely to work, fall back on the mode with the highest SNR margin.
        let nearest = || {
            (0..modes.len())
                .max_by(|&a, &b| optimistic_margin(&modes[a]).total_cmp(&optimistic_margin(&modes[b])))
        };
        let index = best.map(|best| best.0).or_else(nearest).unwrap_or(0);
        let (posterior, margin) =
            (&self.beliefs[&Family::of(&modes[index])].posterior, margin(&modes[index]));
        self.risk = (0..BINS).filter(|&bin| margin + error_db(bin) < 0.0).map(|bin| posterior[bin]).sum();
        if self.measured_success(&modes[index], margin).is_some() {
            self.risk = self.risk.min(MEASURED_RISK);
        }
        if self.backoff_db > 0.0 {
            self.risk = self.risk.max(BACKOFF_RISK);
        }
        index
    }

    fn risk(&self) -> f64 {
        self.risk
    }

    fn learn(&mut self, outcome: &TurnOutcome, channel: &ChannelState) {
        let TurnOutcome { mode, arrived, failed, missed, mean_bytes, diagnosis, slowdown } = *outcome;
        let slots = ((arrived + failed + missed) as usize * 8 * mean_bytes) as f64 / mode.net_bits_per_slot();
        self.forget((slots / MEMORY_SLOTS).min(1.0));
        if let Some(slowdown) = slowdown {
            let mean = self.slowdowns.entry(workload(&mode)).or_insert(1.0);
            *mean += 0.25 * (slowdown - *mean);
        }
        // A frame that the receiver never detected was usually lost to interference, which no other mode
        // would survive, so it is not held against the mode. It is held against the mode at an SNR near the
        // header's own threshold, and when nothing arrives at all.
        let failed = failed + if arrived == 0 && missed > 2 || channel.snr_db < 3.0 { missed } else { 0 };
        if arrived > 0 {
            (self.has_failed, self.backoff_db) = (false, 0.0);
        } else if failed > 0 && (std::mem::replace(&mut self.has_failed, true) || self.risk < BACKOFF_RISK) {
            self.backoff_db = (self.backoff_db + BACKOFF_DB[0]).min(BACKOFF_DB[1]);
        }
        let (family, margin) = (Family::of(&mode), margin_db(&mode, mean_bytes, channel));
        self.tally(outcome, margin);
        let Some(belief) = self.beliefs.get(&family).filter(|_| arrived + failed > 0) else { return };
        let weight = (MOST_EVIDENCE / (arrived + failed) as f64).min(1.0);
        let likelihood: [f64; BINS] = std::array::from_fn(|bin| {
            // Clamp the predicted loss, so that neither success nor failure has zero likelihood.
            let loss = loss(&mode, margin + error_db(bin)).clamp(0.005, 0.99);
            (weight * (failed as f64 * loss.ln() + arrived as f64 * (1.0 - loss).ln())).exp()
        });
        let mean = |value: &dyn Fn(usize) -> f64| {
            (0..BINS).map(|bin| belief.posterior[bin] * value(bin)).sum::<f64>()
        };
        let evidence = mean(&|bin| likelihood[bin]);
        let worse = mean(&|bin| likelihood[bin] * error_db(bin)) / evidence < mean(&error_db);
        for (&other, belief) in &mut self.beliefs {
            // The family `other` either shares this family's model error, and then this likelihood applies to
            // it, or has an independent error.
            // Under Doppler the frame size matters far more than the model says. So a family that has been measured is
            // not moved by frames of another size.
            let is_measured = other.frame_bytes != family.frame_bytes && belief.frames >= MOST_EVIDENCE / 2.0;
            let correlation = if is_measured { 0.0 } else { family.correlation(other, worse, diagnosis) };
            belief.frames += if other == family { (arrived + failed) as f64 } else { 0.0 };
            let own_evidence: f64 = (0..BINS).map(|bin| belief.posterior[bin] * likelihood[bin]).sum();
            let factor =
                |bin: usize| correlation * likelihood[bin] / own_evidence.max(evidence) + 1.0 - correlation;
            belief.set(std::array::from_fn(|bin| {
                belief.posterior[bin] * factor(bin) + 1e-12 * belief.prior[bin]
            }));
        }
    }
}
