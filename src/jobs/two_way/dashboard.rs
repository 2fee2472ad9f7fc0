//! The progress and the live view of a two-way run.

use std::collections::{BTreeMap, VecDeque};

use super::report::{Traffic, fairness, first_user, total};
use crate::jobs::{ChosenTaps, Control, View};
use crate::text::{counted, list, si};
use padsm_mac::message::ServiceKind;
use padsm_mac::{Endpoint, Station, User};

/// The seconds over which each rate is measured, and the number of past rates that are kept.
const INTERVAL: f64 = 0.5;
const KEPT: usize = 200;
const DIRECTIONS: [&str; 2] = ["Downlink", "Uplink"];
/// With more users than this, the view has two users to a line.
const ROOMY: usize = 4;

pub fn spell_speed(real_time_factor: f64) -> String {
    format!("{:.1}% of real time", 100.0 * real_time_factor)
}

/// The bytes of a file or a load that have been confirmed.
pub(super) fn confirmed_bytes(station: &Station) -> u64 {
    match station.service.kind() {
        ServiceKind::File => station.service.file().confirmed,
        _ => total(station, |user| user.endpoint.outbound().bytes),
    }
}

/// The state behind the progress line and the live view. Each array of two holds the downlink, then the uplink.
pub struct Dashboard {
    title: String,
    /// The TUN interfaces, which the user has to bring up before any packet can come.
    pub interfaces: Vec<String>,
    /// The unit in which a sweep's levels are shown, and the offset in dB from dBFS to that unit.
    pub level_unit: (&'static str, f64),
    /// The file's size in bytes, if it is known, and the load's duration in seconds.
    pub size: Option<u64>,
    pub duration: f64,
    pub traffic: [Traffic; 2],
    /// The time at which the present interval began, and the byte counts at that time.
    interval: (f64, [u64; 2]),
    /// The recent rates of each direction in bit/s, the latest first.
    rates: [VecDeque<f64>; 2],
    /// Each user's confirmed bytes when the present interval began, and its goodput in the interval before.
    goodputs: BTreeMap<u8, (u64, f64)>,
}

impl Dashboard {
    pub fn new(title: String) -> Self {
        Self {
            title,
            interfaces: Vec::new(),
            level_unit: ("dBFS", 0.0),
            size: None,
            duration: f64::INFINITY,
            traffic: Default::default(),
            interval: Default::default(),
            rates: Default::default(),
            goodputs: BTreeMap::new(),
        }
    }

    /// Reads the counters of the ends that are in this process, after `time` seconds on the air.
    pub fn update(&mut self, time: f64, station: Option<&Station>, ues: &[&Endpoint]) {
        self.traffic = Traffic::both_ways(station, ues);
        let ((began, before), bytes) = (self.interval, self.traffic.map(|traffic| traffic.bytes));
        if time - began < INTERVAL {
            return;
        }
        let rate = |bytes: u64| 8.0 * bytes as f64 / (time - began);
        for (way, rates) in self.rates.iter_mut().enumerate() {
            rates.truncate(KEPT - 1);
            rates.push_front(rate(bytes[way] - before[way]));
        }
        for user in station.iter().flat_map(|station| station.users.iter()) {
            let (goodput, bytes) =
                (self.goodputs.entry(user.id).or_default(), user.endpoint.outbound().bytes);
            *goodput = (bytes, rate(bytes - goodput.0));
        }
        self.interval = (time, bytes);
    }

    pub fn packets(&self) -> u64 {
        self.traffic[0].packets + self.traffic[1].packets
    }

    /// Reports a base station's progress at the sample `now`, in bytes of a file, milliseconds of a load, or
    /// packets. `fill` adds the caller's part of the live view before the base station's part is added.
    pub fn tell(
        &self,
        station: &Station,
        (now, is_last): (u64, bool),
        control: &mut Control,
        fill: impl Fn(&mut View),
    ) {
        let (done, total) = match station.service.kind() {
            ServiceKind::File => (confirmed_bytes(station), self.size),
            ServiceKind::Load => {
                ((1e3 * station.running_time(now)) as u64, Some((1e3 * self.duration) as u64))
            }
            ServiceKind::Packets => (self.packets(), None),
        };
        let show = |view: &mut View| {
            view.readings.clear();
            fill(view);
            self.show_station(station, view);
        };
        if is_last { control.finish(done, show) } else { control.show(done, total, show) }
    }

    fn show_station(&self, station: &Station, view: &mut View) {
        let (unit, offset) = self.level_unit;
        if let Some(user) = first_user(station).filter(|user| !user.sweeper.levels.is_empty()) {
            let levels = user.sweeper.levels.iter().map(|level| level + offset).collect();
            let title = if station.users.iter().count() > 1 {
                format!("RSSI of user {} by tap", user.id)
            } else {
                "RSSI by tap".into()
            };
            view.set_levels(&title, unit, levels, user.sweeper.taps());
        }
        let served = Vec::from_iter(station.users.iter().filter(|user| user.is_connected()));
        let problem = if total(station, |user| user.answers) == 0 {
            Some("waiting for a UE")
        } else if served.is_empty() && !station.has_ended() {
            Some("no UE answers")
        } else {
            station.users.iter().all(|user| user.sweeper.taps().is_empty()).then_some("sweeping")
        };
        let mode =
            first_user(station).filter(|user| user.adapter.is_adaptive() && user.answers > 0).map(|user| {
                (
                    "Mode",
                    format!(
                        "{}{}",
                        user.adapter.mode,
                        if served.len() > 1 { format!(" for user {}", user.id) } else { String::new() }
                    ),
                )
            });
        let changes = counted(total(station, |user| user.sweeper.change_count), "change");
        if station.service.kind() != ServiceKind::File {
            self.show_packets(problem.map(Into::into), &format!(", {changes} of taps"), view);
            view.readings.extend(mode);
            return self.show_users(station, view);
        }
        view.title.clone_from(&self.title);
        let transfer = problem.map_or_else(
            || {
                format!(
                    "{} bytes confirmed, taps {}",
                    confirmed_bytes(station),
                    list(
                        ChosenTaps::new(first_user(station).map_or(&[], |user| user.sweeper.taps()), "").taps
                    )
                )
            },
            Into::into,
        );
        // If the UE is in this process, the view already has the UE's own counts, so this line is not needed.
        if view.readings.is_empty() {
            view.readings.push(("Transfer", transfer.clone()));
            view.status = transfer;
        }
        let repeats = counted(total(station, |user| user.endpoint.outbound().repeats), "repeat");
        view.readings.push(("Two-way", format!("{repeats}, {changes} of taps")));
        view.readings.extend(mode);
        view.rates = vec![("Goodput", self.rates[0].clone().into())];
    }

    /// Adds each user's taps and goodput, and the fairness, if there are several users.
    fn show_users(&self, station: &Station, view: &mut View) {
        let users = Vec::from_iter(station.users.iter().filter(|user| user.answers > 0));
        if users.len() < 2 {
            return;
        }
        let goodput = |user: &User| self.goodputs.get(&user.id).map_or(0.0, |goodput| goodput.1);
        let cell = |user: &&User| {
            let mut taps = user.sweeper.taps().to_vec();
            taps.sort_unstable();
            let rate = if user.is_connected() || station.has_ended() {
                si(goodput(user).round(), "bit/s")
            } else {
                "silent".into()
            };
            format!("{:>2}: {rate:<12} {:<16}", user.id, list(taps).replace(", ", " "))
        };
        let index = fairness(&Vec::from_iter(users.iter().map(|user| goodput(user))));
        let fairness = index.map_or(String::new(), |index| format!(", fairness {index:.3}"));
        view.readings.push(("Users", format!("{} with their goodput and taps{fairness}", users.len())));
        let lines = users.chunks(if users.len() > ROOMY { 2 } else { 1 });
        view.readings.extend(lines.map(|line| ("", String::from_iter(line.iter().map(cell)))));
    }

    /// Fills the live view of a packet link, keeping its existing lines about the signal and the emulator.
    /// `problem` says why the link is down, if it is.
    pub fn show_packets(&self, problem: Option<String>, detail: &str, view: &mut View) {
        let rate = |way: usize| si(self.rates[way].front().map_or(0.0, |rate| rate.round()), "bit/s");
        let reading = |way: usize| {
            let Traffic { packets, packets_dropped, delay, .. } = self.traffic[way];
            let packets = counted(packets, "packet");
            (
                DIRECTIONS[way],
                format!("{}, delay {:.1} ms, {packets}, {packets_dropped} dropped", rate(way), 1e3 * delay),
            )
        };
        let problem = problem.or_else(|| match (self.packets(), &self.interfaces[..]) {
            (1.., _) => None,
            (_, []) => Some("up, no packets yet".into()),
            (_, names) => Some(format!("up, no packets yet; address and bring up {}", list(names))),
        });
        let dropped = counted(
            self.traffic[0].packets_dropped.saturating_add(self.traffic[1].packets_dropped),
            "packet",
        );
        view.status =
            problem.clone().unwrap_or_else(|| format!("{} down, {} up, {dropped} dropped", rate(0), rate(1)));
        let repeats =
            counted(self.traffic.iter().filter_map(|traffic| traffic.frames_repeated).sum::<u64>(), "frame");
        let link = ("Link", problem.unwrap_or_else(|| format!("up, {repeats} repeated{detail}")));
        view.readings.retain(|(label, _)| ["Signal", "Emulator"].contains(label));
        view.readings.splice(..0, [reading(0), reading(1), link]);
        view.rates = DIRECTIONS
            .into_iter()
            .zip(&self.rates)
            .map(|(name, rates)| (name, rates.clone().into()))
            .collect();
        view.title.clone_from(&self.title);
    }
}
