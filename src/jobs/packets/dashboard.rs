//! The live view of a link that carries packets.

use std::collections::VecDeque;

use super::Traffic;
use crate::jobs::View;
use crate::network::Interface;
use crate::text::{counted, list, si};
use padsm_mac::{Endpoint, PacketService, Station};

/// The seconds that each rate is measured over, and the rates that are kept.
const INTERVAL: f64 = 0.5;
const KEPT: usize = 200;
const DIRECTIONS: [&str; 2] = ["Downlink", "Uplink"];

/// Its pairs are the downlink and the uplink.
pub struct Dashboard {
    title: String,
    /// What the user has to do before any packet can come.
    hint: String,
    /// The seconds on the air, and the counts by then.
    pub time: f64,
    pub traffic: [Traffic; 2],
    /// The time and the bytes at which the present interval began.
    interval: (f64, [u64; 2]),
    /// In bit/s, the latest first.
    rates: [VecDeque<f64>; 2],
}

pub fn spell_speed(real_time_factor: f64) -> String {
    format!("{:.1}% of real time", 100.0 * real_time_factor)
}

impl Dashboard {
    pub fn new(title: String, interfaces: &[Interface]) -> Self {
        let names = interfaces.iter().filter_map(|interface| match interface {
            Interface::Tun(name) => Some(name),
            Interface::Udp(..) => None,
        });
        let hint = match list(names) {
            names if names.is_empty() => "no packets yet".into(),
            names => format!("no packets yet; address and bring up {names}"),
        };
        Self {
            title,
            hint,
            time: 0.0,
            traffic: Default::default(),
            interval: Default::default(),
            rates: Default::default(),
        }
    }

    /// Takes the counts of the ends that are in this process.
    pub fn update(&mut self, time: f64, base_station: Option<&Endpoint>, ue: Option<&Endpoint>) {
        (self.time, self.traffic) =
            (time, [Traffic::between(base_station, ue), Traffic::between(ue, base_station)]);
        let ((began, before), bytes) = (self.interval, self.traffic.map(|traffic| traffic.bytes));
        if time - began >= INTERVAL {
            for (way, rates) in self.rates.iter_mut().enumerate() {
                rates.truncate(KEPT - 1);
                rates.push_front(8.0 * (bytes[way] - before[way]) as f64 / (time - began));
            }
            self.interval = (time, bytes);
        }
    }

    pub fn packets(&self) -> u64 {
        self.traffic[0].packets + self.traffic[1].packets
    }

    /// Fills the view, and keeps what a reception has said there of the signal. A link that is down has a `problem`.
    pub fn show(&self, problem: Option<String>, detail: &str, view: &mut View) {
        let rate = |way: usize| si(self.rates[way].front().map_or(0.0, |rate| rate.round()), "bit/s");
        let reading = |way: usize| {
            let Traffic { packets, packets_dropped, delay, .. } = self.traffic[way];
            let text = format!(
                "{}, delay {:.1} ms, {}, {packets_dropped} dropped",
                rate(way),
                1e3 * delay,
                counted(packets, "packet")
            );
            (DIRECTIONS[way], text)
        };
        let problem = problem.or_else(|| (self.packets() == 0).then(|| format!("up, {}", self.hint)));
        let dropped = self.traffic[0].packets_dropped + self.traffic[1].packets_dropped;
        view.status = problem.clone().unwrap_or_else(|| {
            format!("{} down, {} up, {} dropped", rate(0), rate(1), counted(dropped, "packet"))
        });
        let repeats: u64 = self.traffic.iter().filter_map(|traffic| traffic.frames_repeated).sum();
        let link = (
            "Link",
            problem.unwrap_or_else(|| format!("up, {} repeated{detail}", counted(repeats, "frame"))),
        );
        view.readings.retain(|(label, _)| *label == "Signal");
        view.readings.splice(..0, [reading(0), reading(1), link]);
        view.rates = DIRECTIONS
            .into_iter()
            .zip(&self.rates)
            .map(|(name, rates)| (name, rates.clone().into()))
            .collect();
        view.title.clone_from(&self.title);
    }

    /// The same at a base station, whose sweep is shown in `unit` with `offset` added.
    pub fn show_station(
        &self,
        station: &Station<PacketService>,
        (unit, offset): (&str, f64),
        view: &mut View,
    ) {
        let sweeper = &station.sweeper;
        view.set_levels(
            "RSSI by tap",
            unit,
            sweeper.levels.iter().map(|level| level + offset).collect(),
            sweeper.taps(),
        );
        let problem = match (station.counts.answers, station.is_connected()) {
            (0, _) => Some("waiting for the UE"),
            (_, false) => Some("the UE does not answer"),
            _ => sweeper.taps().is_empty().then_some("sweeping"),
        };
        self.show(
            problem.map(Into::into),
            &format!(", {} of taps", counted(sweeper.change_count, "change")),
            view,
        );
    }
}
