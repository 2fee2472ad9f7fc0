//! The sender's side of link adaptation: the modes that may be used, the SNR, and the modes of control frames.

use padsm_phy::fec::{Fec, LdpcRate};
use padsm_phy::modem::Modulation;

use super::{ChannelState, RateControl, RatePolicy, TurnOutcome};
use crate::Mode;
use crate::arq::SendWindow;
use crate::endpoint::Settled;
use crate::message::Quality;

/// The codes that the link may choose, the weakest first. LDPC beats the convolutional code at every rate.
const CODES: [Fec; 6] = [
    Fec::None,
    Fec::Ldpc(LdpcRate::FiveSixths),
    Fec::Ldpc(LdpcRate::ThreeQuarters),
    Fec::Ldpc(LdpcRate::TwoThirds),
    Fec::Ldpc(LdpcRate::Half),
    Fec::Ldpc(LdpcRate::OneThird),
];
/// A short frame has a full frame's bytes over `SHORTENING`. It is offered only if that is at least `SHORTEST` bytes.
const SHORTENING: usize = 4;
const SHORTEST: usize = 100;
/// The SNRs at one antenna, in dB, down to which a control frame needs no code, and only the convolutional code.
const CONTROL_SNRS: [f64; 2] = [12.0, 4.0];
/// One poll in this many goes in the other frame format, to measure that format's SNR.
const SOUNDING_PERIOD: u64 = 32;
/// The largest change of the SNR, in dB, that counts as measurement noise, and the weight of such a report in the moving
/// average. The second pair applies under [`CONTROL_SNRS`]`[1]`, where estimates are noisier.
const SMOOTHING: [(f64, f64); 2] = [(1.5, 0.25), (4.0, 0.15)];

/// Which parts of a mode the link may choose. The other parts stay as they were set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Adapts {
    /// The most taps that a mode may use, if Nt is chosen.
    pub nt: Option<usize>,
    pub psk: bool,
    pub fec: bool,
    pub wideband: bool,
    /// Whether frames may be shortened.
    pub frame_bytes: bool,
}

impl Adapts {
    /// Every mode that may be used in place of `mode`, the fastest first.
    fn modes(self, mode: Mode) -> Vec<Mode> {
        fn choices<T>(is_free: bool, all: impl IntoIterator<Item = T>, set: T) -> Vec<T> {
            if is_free { all.into_iter().collect() } else { vec![set] }
        }
        let (full, mut modes) = (mode.frame_bytes, Vec::new());
        for nt in choices(self.nt.is_some(), 1..=self.nt.unwrap_or(1), mode.modulation.nt()) {
            for psk in choices(self.psk, [2, 4, 8, 16], mode.modulation.psk()) {
                // The mode that was set may have a codebook of its own.
                let is_set = (nt, psk) == (mode.modulation.nt(), mode.modulation.psk());
                let modulation = Modulation::new(nt, psk).ok().filter(|_| !is_set).unwrap_or(mode.modulation);
                for fec in choices(self.fec, CODES, mode.fec) {
                    for wideband in choices(self.wideband, [false, true], mode.wideband) {
                        let sizes = choices(
                            self.frame_bytes && full >= SHORTENING * SHORTEST,
                            [full, full / SHORTENING],
                            full,
                        );
                        modes.extend(sizes.into_iter().map(|frame_bytes| Mode {
                            modulation,
                            fec,
                            wideband,
                            frame_bytes,
                            ..mode
                        }));
                    }
                }
            }
        }
        modes.sort_by_cached_key(|mode| std::cmp::Reverse((1e9 * mode.net_bits_per_slot()) as u64));
        modes
    }
}

/// The control mode for an `attempt` to reach a peer whose channel is unknown. The attempts go round a plain frame, a
/// wideband frame, and the sturdiest plain frame. A search that `is_hard` has found nobody so far, and always takes
/// the sturdiest code.
pub fn search_mode(mode: Mode, adapts: Adapts, attempt: usize, is_hard: bool) -> Mode {
    let wideband = attempt % 3 == 1;
    let fec = if is_hard || attempt % 3 == 2 { CODES[5] } else { Fec::Half };
    Mode {
        wideband: if adapts.wideband { wideband } else { mode.wideband },
        fec: if adapts.fec { fec } else { mode.fec },
        ..mode.control()
    }
}

fn smoothing(snr_db: f64) -> (f64, f64) {
    SMOOTHING[usize::from(snr_db < CONTROL_SNRS[1])]
}

/// The taps of a downlink, as in [`ChannelState`]: their levels, and the count of their changes.
pub type TapState<'a> = (&'a [f64], u64);

/// Link adaptation for one direction of one user's link: it tracks the reported SNR, and asks a [`RateControl`] for
/// the mode of each turn.
pub struct Adapter {
    /// The mode of the latest turn.
    pub mode: Mode,
    adapts: Adapts,
    modes: Vec<Mode>,
    control: Box<dyn RateControl>,
    /// The SNR in dB of plain and of wideband frames, once the peer has reported one.
    snr_db: Option<[f64; 2]>,
    /// The mode of the invitation that began the session. The first poll takes that mode.
    pub(crate) joined_in: Option<Mode>,
    /// The number of SNR reports in this session.
    reports: f64,
    /// Whether the latest report was of a wideband frame.
    was_wideband: bool,
    /// The plain polls that have gone unanswered since a plain one was reported.
    plain_misses: u32,
    antennas: usize,
    /// The number of frames to repeat, if the next turn may hold no new frame.
    repeats_only: Option<u64>,
    /// The count of CRC failures in the peer's latest report.
    failed: u8,
    /// The consecutive turns with Nt above 1 that failed because the far receiver saw the same channel through every tap.
    stuck_turns: u32,
}

impl Adapter {
    pub fn new(mode: Mode, adapts: Adapts, policy: &RatePolicy) -> Self {
        let (modes, control) = (adapts.modes(mode), (policy.0)());
        Self {
            mode,
            adapts,
            modes,
            control,
            snr_db: None,
            joined_in: None,
            reports: 0.0,
            was_wideband: false,
            plain_misses: 0,
            antennas: 1,
            repeats_only: None,
            failed: 0,
            stuck_turns: 0,
        }
    }

    /// Begins a session with a peer that has this many `antennas`. The rate control keeps its state.
    pub(crate) fn start_session(&mut self, antennas: usize) {
        (self.antennas, self.failed, self.snr_db, self.reports) = (antennas, 0, None, 0.0);
        self.repeats_only = None;
    }

    /// Whether there is more than one mode.
    pub fn is_adaptive(&self) -> bool {
        self.modes.len() > 1
    }

    /// The SNR at the far receiver in dB, in the better frame format.
    pub fn snr_db(&self) -> Option<f64> {
        self.snr_db.map(|[plain, wideband]| plain.max(wideband))
    }

    /// Whether frames through several taps fail as they do when the switch does not move.
    pub fn is_switch_stuck(&self) -> bool {
        self.stuck_turns > 0
    }

    pub(crate) fn risk(&self) -> f64 {
        if self.is_adaptive() { self.control.risk() } else { 0.0 }
    }

    /// The most frames to send in the next turn (one user's burst of frames before a poll), where a
    /// turnaround takes as long as `turnaround` frames. The length balances the frames that a wrong mode
    /// loses against the overhead of the polls that short turns need.
    pub(crate) fn turn_frames(&self, turnaround: f64) -> u64 {
        let risk = self.risk().max(1e-6);
        // The FEC's waterfall is steep, so two coded frames say as much about the mode as three uncoded ones.
        let least = if self.mode.fec == Fec::None { 3.0 } else { 2.0 };
        let frames = (2.0 * turnaround / risk).sqrt().max(0.5 / risk).max(least) as u64;
        self.repeats_only.map_or(frames, |repeats| repeats.min(frames))
    }

    pub(crate) fn note_miss(&mut self, control: Mode) {
        self.plain_misses = self.plain_misses.saturating_add((!control.wideband).into());
    }

    /// Updates the SNR estimates from a report. A change in one frame format's SNR also moves the other format's. The
    /// exception is a report that follows one in the other format: that pair measures the gap between the formats.
    pub(crate) fn note_snr(&mut self, quality: Quality) {
        let (Some(measured), format) = (quality.snr_db(), usize::from(quality.wideband)) else { return };
        self.plain_misses *= u32::from(quality.wideband);
        let snrs = self.snr_db.get_or_insert([measured; 2]);
        let change = measured - snrs[format];
        let (jitter_db, weight) = smoothing(measured.min(snrs[format]));
        self.reports += 1.0;
        let change = if change.abs() < jitter_db { weight.max(1.0 / self.reports) * change } else { change };
        snrs[format] += change;
        if std::mem::replace(&mut self.was_wideband, quality.wideband) == quality.wideband {
            snrs[1 - format] += change;
        }
    }

    fn channel<'a>(&self, (tap_levels_db, tap_changes): TapState<'a>) -> Option<ChannelState<'a>> {
        let [snr_db, wideband] = self.snr_db?;
        let wideband_snr_db = if (wideband - snr_db).abs() < smoothing(snr_db).0 { snr_db } else { wideband };
        Some(ChannelState { snr_db, wideband_snr_db, antennas: self.antennas, tap_levels_db, tap_changes })
    }

    /// Picks the mode of the next turn, among those that are `allowed`.
    ///
    /// A repeat keeps its size, so shorter frames have to wait until the `window` has no long frame left to repeat.
    /// Meanwhile the turns hold repeats alone, because new long frames would be lost too and prolong the wait.
    pub(crate) fn choose(
        &mut self,
        taps: TapState,
        window: &SendWindow,
        allowed: impl Fn(&Mode) -> bool,
    ) -> Mode {
        let fits = |mode: &Mode| mode.capacity() >= window.longest_lost();
        // Once the wait has begun it runs to its end, and the short frames then get their turn.
        let longest = if self.repeats_only.take().is_some() { self.mode.frame_bytes - 1 } else { usize::MAX };
        if !fits(&self.choose_among(taps, |mode| allowed(mode) && mode.frame_bytes <= longest)) {
            self.repeats_only = Some(window.lost() as u64);
            self.choose_among(taps, |mode| allowed(mode) && fits(mode));
        }
        self.mode
    }

    fn choose_among(&mut self, taps: TapState, allowed: impl Fn(&Mode) -> bool) -> Mode {
        let modes = Vec::from_iter(self.modes.iter().copied().filter(allowed));
        self.mode = match (&modes[..], self.channel(taps)) {
            ([], _) => self.mode,
            (&[.., slowest], None) | (&[slowest], _) => slowest,
            (_, Some(channel)) => modes[self.control.choose(&modes, &channel).min(modes.len() - 1)],
        };
        self.mode
    }

    /// Passes the outcome of the latest turn to the rate control. If polls `were_missed` since that turn, there was an
    /// outage, so frames that the peer never detected do not count against the mode.
    pub(crate) fn learn(
        &mut self,
        settled: Settled,
        quality: Quality,
        taps: TapState,
        (were_missed, slowdown): (bool, Option<f64>),
    ) {
        let Settled { sent, lost, bytes } = settled;
        let failed = quality.failed.wrapping_sub(std::mem::replace(&mut self.failed, quality.failed));
        let Some(channel) = self.channel(taps).filter(|_| sent > 0 && self.is_adaptive()) else { return };
        let (arrived, failed) = (sent - lost, lost.min(failed.into()));
        let diagnosis = quality.diagnosis().filter(|_| failed > 0);
        // In strong noise, any two taps look alike.
        let is_stuck = diagnosis == Some("switch")
            && quality.cause & Quality::TAPS_ALIKE != 0
            && channel.snr_db > CONTROL_SNRS[1];
        if self.mode.modulation.nt() > 1 && arrived + failed > 0 {
            self.stuck_turns = if arrived > 0 { 0 } else { self.stuck_turns + u32::from(is_stuck) };
        }
        let outcome = TurnOutcome {
            mode: self.mode,
            arrived,
            failed,
            missed: if were_missed { 0 } else { lost - failed },
            mean_bytes: (bytes / sent) as usize,
            diagnosis,
            slowdown,
        };
        self.control.learn(&outcome, &channel);
    }

    /// Whether control frames need the sturdiest code. Before the first report, that is so if the UE joined with it.
    pub(crate) fn is_weak(&self, answer_snr_db: f64) -> bool {
        let joined_weak = self.joined_in.is_some_and(|mode| mode.fec == CODES[5]);
        self.snr_db().map_or(joined_weak, |snr_db| snr_db.min(answer_snr_db) < CONTROL_SNRS[1])
    }

    /// The mode of poll `number`, after `misses` unanswered polls. The answer follows the poll's mode, so its SNR counts too.
    pub(crate) fn control_mode(&self, number: u64, misses: usize, answer_snr_db: f64) -> Mode {
        // Near the sensitivity limit, polls are often missed, so only the most robust mode is worth trying.
        let is_weak = self.is_weak(answer_snr_db);
        let Some([plain, wideband]) = self.snr_db.filter(|_| misses < if is_weak { 8 } else { 2 }) else {
            let search = search_mode(self.mode, self.adapts, misses, is_weak);
            return self.joined_in.filter(|_| misses == 0).unwrap_or(search);
        };
        let needs_equaliser =
            wideband > plain + 4.0 && plain < CONTROL_SNRS[0] || self.plain_misses > 2 && self.was_wideband;
        let is_sounding = (number % SOUNDING_PERIOD == 2 || misses > 0)
            && plain.max(wideband).min(answer_snr_db) > CONTROL_SNRS[1];
        let is_wideband =
            if self.adapts.wideband { needs_equaliser != is_sounding } else { self.mode.wideband };
        let snr_db = if is_wideband { wideband } else { plain }.min(answer_snr_db);
        let fec = match snr_db {
            _ if !self.adapts.fec => self.mode.fec,
            _ if snr_db >= CONTROL_SNRS[0] && misses == 0 => Fec::None,
            _ if snr_db >= CONTROL_SNRS[1] => Fec::Half,
            _ => CODES[5],
        };
        Mode { wideband: is_wideband, fec, ..self.mode.control() }
    }
}
