//! Both ends through the emulator, in emulated time.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use rand::{Rng, RngExt};

use crate::air::{EmulatedAir, Faults};
use crate::flowgraph::Flowgraph;
use padsm_common::error::Result;
use padsm_common::math::random;
use padsm_mac::Station;
use padsm_mac::packets::*;

const DOWN: usize = 0;
const UP: usize = 1;

#[derive(Clone, Default)]
struct Host {
    /// The packets that wait to go in, and those that came out.
    waiting: Rc<RefCell<VecDeque<Vec<u8>>>>,
    arrived: Rc<RefCell<Vec<Vec<u8>>>>,
}

impl Port for Host {
    fn receive(&mut self, buffer: &mut [u8]) -> Result<Option<usize>> {
        let packet = self.waiting.borrow_mut().pop_front();
        Ok(packet.inspect(|packet| buffer[..packet.len()].copy_from_slice(packet)).map(|packet| packet.len()))
    }

    fn send(&mut self, packet: &[u8]) -> bool {
        self.arrived.borrow_mut().push(packet.into());
        true
    }
}

/// Its pairs are by direction, and so the sender of each comes first among the hosts.
struct Bench {
    flowgraph: Flowgraph,
    hosts: [Host; 2],
    offered: [Vec<Vec<u8>>; 2],
    station: Station<PacketService>,
    air: EmulatedAir<Vec<u8>, PacketClient>,
}

fn station(flowgraph: &Flowgraph, host: &Host) -> Station<PacketService> {
    let service = flowgraph.packet_service(Box::new(host.clone())).unwrap();
    flowgraph.station_for(service, flowgraph.packet_station_settings(None, false).unwrap(), false).unwrap()
}

fn terminal(flowgraph: &Flowgraph, host: &Host) -> padsm_mac::Terminal<PacketClient> {
    let client = flowgraph.packet_client(Box::new(host.clone())).unwrap();
    flowgraph.packet_terminal(client, flowgraph.nr, false, false).unwrap()
}

impl Bench {
    /// A link that has just come up.
    fn new(settings: &[&str]) -> Self {
        let (flowgraph, hosts) =
            (Flowgraph::shipped("office").unwrap().with(settings).unwrap(), <[Host; 2]>::default());
        let air = EmulatedAir::new(flowgraph.channels(), terminal(&flowgraph, &hosts[UP]), Vec::new());
        let mut bench = Self {
            station: station(&flowgraph, &hosts[DOWN]),
            air,
            flowgraph,
            hosts,
            offered: Default::default(),
        };
        bench.run_until(|bench| bench.station.is_connected() && !bench.station.sweeper.taps().is_empty());
        bench
    }

    fn offer(&mut self, way: usize, size: usize) {
        let mut packet = vec![0; size];
        random(way as u64, &[self.offered[way].len() as u64]).fill_bytes(&mut packet);
        self.hosts[way].waiting.borrow_mut().push_back(packet.clone());
        self.offered[way].push(packet);
    }

    fn arrived(&self, way: usize) -> Vec<Vec<u8>> {
        self.hosts[1 - way].arrived.borrow().clone()
    }

    fn sender(&self, way: usize) -> endpoint::Outbound {
        [&self.station.service.endpoint, &self.air.terminal.client.endpoint][way].outbound()
    }

    /// Gives the seconds that it took.
    #[track_caller]
    fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) -> f64 {
        let began = self.air.time();
        while !done(self) {
            assert_eq!(self.station.cycle(&mut self.air).unwrap(), None);
            assert!(self.air.time() < began + 30.0, "the link has stalled");
        }
        self.air.time() - began
    }

    /// Offers each way packets of 1400 bytes at this many bit/s, for these seconds.
    fn load(&mut self, rates: [f64; 2], seconds: f64) {
        let (began, before) = (self.air.time(), self.offered.each_ref().map(Vec::len));
        self.run_until(|bench| {
            let time = bench.air.time() - began;
            for way in [DOWN, UP] {
                let due = before[way] + (time.min(seconds) * rates[way] / 11_200.0) as usize;
                (bench.offered[way].len()..due).for_each(|_| bench.offer(way, 1400));
            }
            time >= seconds
        });
    }

    /// Runs until each packet is confirmed or dropped. Checks that those which came out are whole, once
    /// and in order, and that the rest were counted. Gives the drops.
    #[track_caller]
    fn drain(&mut self) -> [u64; 2] {
        let is_settled = |bench: &Self, way| {
            bench.sender(way).packets + bench.sender(way).dropped == bench.offered[way].len() as u64
        };
        self.run_until(|bench| is_settled(bench, DOWN) && is_settled(bench, UP));
        // The last word on a frame that was given up has yet to reach its receiver.
        self.run_until(|bench| {
            [DOWN, UP].iter().all(|&way| bench.arrived(way).len() as u64 >= bench.sender(way).packets)
        });
        [DOWN, UP].map(|way| {
            self.assert_in_order(way);
            self.sender(way).dropped
        })
    }

    #[track_caller]
    fn assert_in_order(&self, way: usize) {
        let mut offered = self.offered[way].iter();
        assert!(self.arrived(way).iter().all(|packet| offered.any(|sent| sent == packet)));
    }

    /// Gives the seconds that a packet takes to go one way, and another to come back.
    #[track_caller]
    fn ping(&mut self, way: usize) -> f64 {
        let mut trip = |way| {
            self.offer(way, 84);
            self.run_until(|bench| bench.hosts[1 - way].arrived.borrow().last() == bench.offered[way].last())
        };
        trip(way) + trip(1 - way)
    }
}

#[test]
fn packets_of_any_size_come_out_whole_once_and_in_order_or_are_counted() {
    for (settings, drops) in [
        (&[][..], false),
        (
            &[
                "channel.frame_loss=0.2",
                "packets.repeats=20",
                "packets.uplink_psk=8",
                "packets.uplink_fec=1/2",
            ],
            false,
        ),
        (&["modem.wideband=true", "radio.latency=30 ms", "modem.frame_bytes=300"], false),
        (&["channel.frame_loss=0.3", "packets.repeats=1", "modem.frame_bytes=500"], true),
    ] {
        let (mut bench, mut random) =
            (Bench::new(&[settings, &["packets.queue=10 s"]].concat()), random(1, &[]));
        for way in [DOWN, UP] {
            [0, 1, 1496, 1497, LARGEST_PACKET].into_iter().for_each(|size| bench.offer(way, size));
            (0..100).for_each(|_| bench.offer(way, 2f64.powf(random.random_range(3.0..12.0)) as usize));
        }
        for (way, dropped) in bench.drain().into_iter().enumerate() {
            assert_eq!(
                (bench.arrived(way).len() as u64 + dropped, dropped > 0),
                (105, drops),
                "{settings:?}"
            );
        }
    }
}

#[test]
fn small_packets_share_a_frame_and_the_smallest_frames_carry_any() {
    for (frame_bytes, frames) in [("modem.frame_bytes=1500", 1), ("modem.frame_bytes=5", 200)] {
        let mut bench = Bench::new(&[frame_bytes]);
        (0..40).for_each(|index| bench.offer(index % 2, 10));
        assert_eq!((bench.drain(), [DOWN, UP].map(|way| bench.sender(way).frames)), ([0; 2], [frames; 2]));
    }
}

#[test]
fn a_frame_is_repeated_only_as_often_as_the_flowgraph_says() {
    // Polls go through one tap, so only the downlink's data suffers from a switch that is stuck.
    let mut bench = Bench::new(&["switch.stuck_at=7", "packets.repeats=3", "selection.rule=fixed"]);
    (0..2).for_each(|way| bench.offer(way, 1000));
    assert_eq!((bench.drain(), bench.sender(DOWN).frames, bench.arrived(UP).len()), ([1, 0], 4, 1));
}

#[test]
fn an_idle_link_turns_round_quickly_and_a_busy_one_gives_its_time_to_whoever_wants_it() {
    let mut bench = Bench::new(&[]);
    assert!(bench.ping(DOWN) < 0.01 && bench.ping(UP) < 0.01);
    // The one-way link carries 7.54 Mbit/s, and QPSK through one tap 3.88.
    for (offered, least) in
        [([12e6, 0.0], [6.9e6, 0.0]), ([0.0, 12e6], [0.0, 3.5e6]), ([12e6; 2], [3.4e6, 1.5e6])]
    {
        let mut bench = Bench::new(&[]);
        bench.load(offered, 0.3);
        let (began, before) = (bench.air.time(), [DOWN, UP].map(|way| bench.sender(way)));
        bench.load(offered, 0.3);
        for way in [DOWN, UP] {
            let (before, after) = (before[way], bench.sender(way));
            let rate = 8.0 * (after.bytes - before.bytes) as f64 / (bench.air.time() - began);
            let delay =
                (after.total_delay - before.total_delay) / (after.packets - before.packets).max(1) as f64;
            assert!(
                rate >= least[way] && delay < 0.09 && after.longest_delay < 0.2,
                "{offered:?}: {rate}, {after:?}"
            );
        }
        assert_eq!(bench.drain().map(|dropped| dropped > 0), offered.map(|rate| rate > 0.0));
    }
}

#[test]
fn the_link_comes_back_after_an_outage_and_leaves_blocked_taps() {
    for (event, until) in
        [("channel.events=0.1 s to 20 s", 20.0), ("channel.events=0.1 s to 99 s on taps 5-10", 0.1)]
    {
        let mut bench = Bench::new(&[event]);
        bench.load([1e5; 2], until + 0.4);
        let dropped = bench.drain();
        bench.load([1e6; 2], 0.1);
        assert_eq!(bench.drain(), dropped, "{event}");
        assert!(
            bench.ping(UP) < 0.01 && (until < 1.0 || dropped.iter().all(|count| (170..182).contains(count))),
            "{dropped:?}"
        );
    }
}

#[test]
fn either_end_may_restart_in_the_middle_of_traffic() {
    let mut bench = Bench::new(&["channel.frame_loss=0.1"]);
    for round in 1..=6 {
        bench.load([3e6, 1e6], 0.05);
        if round % 3 != 1 {
            bench.air.terminal = terminal(&bench.flowgraph, &bench.hosts[UP]);
        }
        if round % 3 != 2 {
            bench.station = station(&bench.flowgraph, &bench.hosts[DOWN]);
            bench.station.start_session(100 * round);
        }
        assert!(bench.ping(round as usize % 2) < 0.15);
    }
    [DOWN, UP].into_iter().for_each(|way| bench.assert_in_order(way));
}

#[test]
fn interference_lost_samples_and_stale_frames_spoil_no_packet() {
    let mut bench = Bench::new(&["waveform.sps=3"]);
    bench.air.faults = Some(Faults::new(&bench.flowgraph.setup, 2000));
    bench.load([2e6, 1e6], 3.0);
    bench.drain();
    assert!(
        [DOWN, UP]
            .iter()
            .all(|&way| 2 * bench.arrived(way).len() > bench.offered[way].len()
                && bench.sender(way).repeats > 0)
    );
}

#[test]
fn a_file_and_packets_do_not_mix() {
    let Bench { flowgraph, mut station, mut air, .. } = Bench::new(&[]);
    let (settings, source) = (flowgraph.station_settings(None, false).unwrap(), Box::new(std::io::repeat(0)));
    let mut sender = flowgraph.station(settings, padsm_mac::PayloadSource::generator(source), false).unwrap();
    let receiver = flowgraph.terminal(flowgraph.nr, false, false).unwrap();
    let (mut other, answers) =
        (EmulatedAir::new(flowgraph.channels(), receiver, Vec::new()), station.counts.answers);
    padsm_mac::Air::rest_until(&mut other, padsm_mac::Air::now(&air)).unwrap();
    for _ in 0..10 {
        assert_eq!((sender.cycle(&mut air).unwrap(), station.cycle(&mut other).unwrap()), (None, None));
    }
    assert_eq!((sender.counts.answers, station.counts.answers), (0, answers));
}
