//! The structs that make up the results of the two-way jobs: goodput, modes, tap changes and traffic.

use serde::Serialize;

use crate::jobs::SchemeInUse;
use crate::jobs::{ChosenTaps, Sent};
use padsm_mac::{Endpoint, Inbound, Mode, ModeUse, Outbound, Station, StationExit, Sweeper, User};

/// A base station's report of a file transfer or a load. The run succeeded unless there is an `error`, or
/// [`Sent::interrupted`] is set. The counts are totals over all users.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TwoWay {
    /// The first 10 000 changes of the first user's taps.
    pub tap_changes: Vec<TapChange>,
    /// The number of sweeps after the initial one.
    pub sweeps: u64,
    /// The share of the air time that the sweeps took.
    pub sweep_share: f64,
    /// The frames that were sent again.
    pub frames_repeated: u64,
    /// The frames that were dropped because they were replayed, forged or from another session.
    pub frames_rejected: u64,
    /// The polls that were sent.
    pub polls: u64,
    /// The answers that came back.
    pub answers: u64,
    /// The bytes that have been confirmed.
    pub bytes_confirmed: u64,
    /// The bytes of the file that the UE already held when it last joined.
    pub resumed_at: u64,
    /// The goodput of each user.
    #[serde(flatten)]
    pub goodput: Goodput,
    /// Why the run failed, and what to do about it.
    pub error: Option<String>,
    #[serde(skip)]
    pub(crate) change_count: u64,
}

/// The downlink's goodput, in total and for each user.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Goodput {
    /// The confirmed bits of all users per second of air time. Any wait for the first UE is not counted.
    pub goodput_bps: f64,
    /// Jain's index of the users' goodputs: 1 if all are equal, and 1/n if one of n users gets everything. It is
    /// `None` if nothing got through.
    pub fairness: Option<f64>,
    /// Every user that has joined, and in the emulator also those that could not.
    pub users: Vec<UserReport>,
}

/// One user of a base station.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct UserReport {
    /// The user's id, from 1 to 16.
    pub id: u8,
    /// The latest taps of the user's `mode`, in ascending order. There are none if no sweep found the user.
    pub taps: Vec<usize>,
    /// The user's confirmed downlink bits per second of the whole run.
    pub goodput_bps: f64,
    /// The share of downlink frames that were lost before retransmission, or `None` if no block ACK has
    /// covered any frame.
    pub fer: Option<f64>,
    /// The share of the air time that the user's turns, probes and sweeps took.
    pub air_time_share: f64,
    /// The mode that carried most of the user's downlink data, if any arrived.
    pub mode: Option<ModeReport>,
    /// The downlink's mode and goodput over time, in up to 400 steps.
    pub timeline: Vec<Moment>,
    /// The first 10 000 changes of the user's taps.
    pub tap_changes: Vec<TapChange>,
}

/// The mode in which data frames were sent.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ModeReport {
    /// The modulation scheme of the data frames, with its pilots.
    #[serde(flatten)]
    pub scheme: SchemeInUse,
    /// The number of taps in use.
    pub nt: usize,
    /// The PSK order.
    pub psk: usize,
    /// The code, as `--fec` names it.
    pub fec: &'static str,
    /// Whether the frames were wideband ones.
    pub wideband: bool,
    /// The bytes in a full frame.
    pub frame_bytes: usize,
    #[serde(skip)]
    pub(crate) mode: Mode,
}

impl ModeReport {
    pub(crate) fn of(mode: Mode) -> Self {
        let Mode { modem, modulation, wideband, frame_bytes, .. } = mode;
        let scheme = SchemeInUse::new(modem, modulation);
        Self {
            scheme,
            nt: modulation.nt(),
            psk: modulation.psk(),
            fec: mode.fec.name(),
            wideband,
            frame_bytes,
            mode,
        }
    }
}

/// One step of a user's timeline.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Moment {
    /// The seconds on the air at the step's end.
    pub time_s: f64,
    /// The confirmed bits per second since the previous step.
    pub goodput_bps: f64,
    /// The MCS and frame format in use at the end of this step of the timeline.
    #[serde(flatten)]
    pub mode: ModeReport,
}

pub(super) fn timeline(user: &User) -> Vec<Moment> {
    let mut before = (0.0, 0);
    let moment = |&(time_s, bytes, mode): &(f64, u64, Mode)| {
        let (began, earlier) = std::mem::replace(&mut before, (time_s, bytes));
        Moment {
            time_s,
            goodput_bps: 8.0 * (bytes - earlier) as f64 / (time_s - began),
            mode: ModeReport::of(mode),
        }
    };
    user.timeline.points.iter().map(moment).collect()
}

/// A change of a user's taps.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TapChange {
    /// The seconds on the air before the change.
    pub time_s: f64,
    /// The new taps, in ascending order.
    pub taps: Vec<usize>,
}

/// The traffic in one direction of a [`PacketLink`](super::PacketLink), over all users. Counts that only the
/// sender knows are `None` at the receiving end.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    /// The packets that the link delivered. Where only the sender is in this process, it counts those that
    /// were confirmed.
    pub packets: u64,
    /// The bytes of those packets.
    pub bytes: u64,
    /// The packets dropped since the sender started: those that overflowed the kernel's buffer, waited too
    /// long, ran out of retransmissions or were in flight at a restart. The receiving end adds those that its
    /// interface refused.
    pub packets_dropped: u64,
    /// The data frames that were sent, including retransmissions.
    pub frames_sent: Option<u64>,
    /// The retransmissions among the frames sent.
    pub frames_repeated: Option<u64>,
    /// The mean seconds from a packet's entering the queue to its confirmation.
    pub mean_delay_s: Option<f64>,
    /// The longest time, in seconds, from a packet's entering the queue to its confirmation.
    pub longest_delay_s: Option<f64>,
    /// The smoothed delay of recent packets in seconds, which both ends know.
    #[serde(skip)]
    pub(crate) delay: f64,
}

impl Traffic {
    /// The downlink's and the uplink's traffic, counted by whichever ends are in this process.
    pub(super) fn both_ways(station: Option<&Station>, ues: &[&Endpoint]) -> [Self; 2] {
        let users = station.map(|station| Vec::from_iter(station.users.iter().map(|user| &user.endpoint)));
        let (users, ues) = (users.as_deref(), Some(ues).filter(|ues| !ues.is_empty()));
        let mut downlink = Self::between(users, ues);
        downlink.packets_dropped += station.map_or(0, |station| station.users.input_drops);
        [downlink, Self::between(ues, users)]
    }

    fn between(senders: Option<&[&Endpoint]>, receivers: Option<&[&Endpoint]>) -> Self {
        let outbound = || senders.into_iter().flatten().map(|end| end.outbound());
        let inbound = || receivers.into_iter().flatten().map(|end| end.inbound());
        let sent = |count: fn(Outbound) -> u64| senders.map(|_| outbound().map(count).sum::<u64>());
        let heard =
            |count: fn(Inbound) -> u64| receivers.map(|_| inbound().map(count).fold(0, u64::saturating_add));
        let confirmed = sent(|sent| sent.packets).filter(|&packets| packets > 0);
        let dropped = sent(|sent| sent.dropped).or(heard(|heard| heard.sender_dropped));
        Self {
            packets: heard(|heard| heard.packets).or(confirmed).unwrap_or(0),
            bytes: heard(|heard| heard.bytes).or(sent(|sent| sent.bytes)).unwrap_or(0),
            packets_dropped: dropped.unwrap_or(0).saturating_add(heard(|heard| heard.refused).unwrap_or(0)),
            frames_sent: sent(|sent| sent.frames),
            frames_repeated: sent(|sent| sent.repeats),
            mean_delay_s: confirmed
                .map(|packets| outbound().map(|sent| sent.total_delay).sum::<f64>() / packets as f64),
            longest_delay_s: confirmed.map(|_| outbound().map(|sent| sent.longest_delay).fold(0.0, f64::max)),
            delay: outbound()
                .map(|sent| sent.delay)
                .chain(inbound().map(|heard| heard.sender_delay))
                .fold(0.0, f64::max),
        }
    }
}

/// The user whose taps and sweep are shown in reports that have room for only one: the first user that has
/// answered.
pub(super) fn first_user(station: &Station) -> Option<&User> {
    station.users.iter().min_by_key(|user| user.answers == 0)
}

/// The sum of a count over all users.
pub(super) fn total(station: &Station, count: impl Fn(&User) -> u64) -> u64 {
    station.users.iter().map(count).sum()
}

/// The first user's taps at the end, in the mode that carried most of that user's data.
pub(super) fn first_taps(station: &Station) -> ChosenTaps {
    ChosenTaps::new(first_user(station).map_or(&[], User::usual_taps), "")
}

/// The mode that carried most of the first user's data, with its taps.
pub(super) fn usual(station: &Station) -> Option<&ModeUse> {
    first_user(station)?.timeline.usual()
}

fn tap_changes(sweeper: &Sweeper) -> Vec<TapChange> {
    sweeper.changes.iter().map(|(time_s, taps)| TapChange { time_s: *time_s, taps: taps.clone() }).collect()
}

pub(super) fn first_tap_changes(station: &Station) -> Vec<TapChange> {
    first_user(station).map(|user| tap_changes(&user.sweeper)).unwrap_or_default()
}

pub(super) fn failure(exit: Option<StationExit>) -> Option<String> {
    if let Some(StationExit::Failed(reason)) = exit { Some(reason) } else { None }
}

/// Jain's fairness index, or `None` if all `rates` are 0.
pub(super) fn fairness(rates: &[f64]) -> Option<f64> {
    let (sum, squares) = (rates.iter().sum::<f64>(), rates.iter().map(|rate| rate * rate).sum::<f64>());
    (sum > 0.0).then(|| sum * sum / squares / rates.len() as f64)
}

/// The state of a base station after its run.
pub(super) struct StationRun {
    pub station: Station,
    /// How the run ended, or `None` if it was cancelled.
    pub exit: Option<StationExit>,
    /// The total seconds on the air, and the seconds over which goodput is measured.
    pub air_time: f64,
    pub running_time: f64,
    pub sample_rate: f64,
    /// Users with ids from 1 to this number are reported even if they never answered.
    pub expected_users: u8,
}

impl StationRun {
    pub fn goodput(&self) -> Goodput {
        let per_second = |amount: f64| if self.running_time > 0.0 { amount / self.running_time } else { 0.0 };
        let report = |id: u8| {
            let user = self.station.users.get(id);
            let sent = user.map(|user| user.endpoint.outbound()).unwrap_or_default();
            (id <= self.expected_users || user?.answers > 0).then(|| UserReport {
                id,
                taps: ChosenTaps::new(user.map_or(&[], User::usual_taps), "").taps,
                goodput_bps: per_second(8.0 * sent.bytes as f64),
                fer: (sent.settled > 0).then(|| sent.lost as f64 / sent.settled as f64),
                air_time_share: per_second(user.map_or(0.0, |user| user.air_time as f64 / self.sample_rate))
                    .min(1.0),
                mode: user.and_then(|user| user.timeline.usual_mode()).map(ModeReport::of),
                timeline: user.map(timeline).unwrap_or_default(),
                tap_changes: user.map(|user| tap_changes(&user.sweeper)).unwrap_or_default(),
            })
        };
        let users = Vec::from_iter((1..=padsm_mac::MAX_USERS).filter_map(report));
        let rates = Vec::from_iter(users.iter().map(|user| user.goodput_bps));
        Goodput {
            goodput_bps: rates.iter().fold(0.0, |sum, rate| sum + rate),
            fairness: fairness(&rates),
            users,
        }
    }

    /// The report of a file or a load.
    pub fn summary(&self) -> (Sent, TwoWay) {
        let station = &self.station;
        let sent = |count: fn(Outbound) -> u64| total(station, |user| count(user.endpoint.outbound()));
        let sweep_time = total(station, |user| user.sweeper.samples) as f64 / self.sample_rate;
        let two_way = TwoWay {
            tap_changes: first_tap_changes(station),
            sweeps: total(station, |user| user.sweeper.sweeps),
            sweep_share: sweep_time / self.air_time.max(f64::MIN_POSITIVE),
            frames_repeated: sent(|sent| sent.repeats),
            frames_rejected: station.rejected,
            polls: total(station, |user| user.polls),
            answers: total(station, |user| user.answers),
            bytes_confirmed: super::dashboard::confirmed_bytes(station),
            resumed_at: station.service.file().resumed_at,
            goodput: self.goodput(),
            error: failure(self.exit.clone()),
            change_count: total(station, |user| user.sweeper.change_count),
        };
        let (frames_sent, bytes_sent) = (sent(|sent| sent.frames), sent(|sent| sent.bytes_sent));
        (
            Sent { frames_sent, bytes_sent, air_time_s: self.air_time, interrupted: self.exit.is_none() },
            two_way,
        )
    }
}
