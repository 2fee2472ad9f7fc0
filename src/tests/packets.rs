//! Tests of packet traffic between a base station and a UE through the emulator, in emulated time.

use rand::{Rng, RngExt};

use crate::air::wire::Host;
use crate::air::{EmulatedAir, Faults};
use crate::flowgraph::{Flowgraph, Medium};
use padsm_common::math::random;
use padsm_mac::application::{Client, PacketClient, PacketService, Service};
use padsm_mac::{LARGEST_PACKET, Outbound, Station};

const DOWN: usize = 0;
const UP: usize = 1;

/// A packet link under test. Each two-element array is indexed by direction, and `hosts[way]` is that
/// direction's sender.
struct Bench {
    flowgraph: Flowgraph,
    hosts: [Host; 2],
    offered: [Vec<Vec<u8>>; 2],
    station: Station,
    air: EmulatedAir<Vec<u8>>,
}

fn service(host: &Host) -> Box<dyn Service> {
    Box::new(PacketService::datagrams(vec![host.port()]))
}

fn client(host: &Host) -> Box<dyn Client> {
    Box::new(PacketClient::new(host.port()))
}

impl Bench {
    /// Creates a link, and runs it until the UE has joined.
    fn new(settings: &[&str]) -> Self {
        let (flowgraph, hosts) = (
            Flowgraph::shipped("office").unwrap().with(&[&super::FIXED_MODE, settings].concat()).unwrap(),
            <[Host; 2]>::default(),
        );
        let settings = flowgraph.station_settings(Some(0.0), false).unwrap();
        let applications = (service(&hosts[DOWN]), vec![client(&hosts[UP])]);
        let (station, air) = flowgraph.emulated_cell(settings, applications, (Vec::new(), false)).unwrap();
        let mut bench = Self { station, air, flowgraph, hosts, offered: Default::default() };
        bench.run_until(|bench| {
            bench.station.users.iter().any(|user| user.is_connected() && !user.sweeper.taps().is_empty())
        });
        bench
    }

    fn offer(&mut self, way: usize, size: usize) {
        let mut packet = vec![0; size];
        random(way as u64, &[self.offered[way].len() as u64]).fill_bytes(&mut packet);
        self.hosts[way].offer(&packet, 0);
        self.offered[way].push(packet);
    }

    fn arrived(&self, way: usize) -> Vec<Vec<u8>> {
        self.hosts[1 - way].arrived.borrow().clone()
    }

    fn sender(&self, way: usize) -> Outbound {
        [&self.station.users.get(1).unwrap().endpoint, self.air.ues[0].terminal.endpoint()][way].outbound()
    }

    /// Runs the link until `done` returns true. Returns the air time that this took, in seconds.
    #[track_caller]
    fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) -> f64 {
        let began = self.air.time();
        while !done(self) {
            assert_eq!(self.station.step(&mut self.air).unwrap(), None);
            assert!(self.air.time() < began + 30.0, "the link has stalled");
        }
        self.air.time() - began
    }

    /// Offers 1400-byte packets in each direction at `rates` bit/s, for `seconds` of air time.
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

    /// Runs until every packet is acknowledged or dropped. Asserts that delivered packets are intact, unique
    /// and in order, and that the rest were counted as dropped. Returns the drops per direction.
    #[track_caller]
    fn drain(&mut self) -> [u64; 2] {
        let is_settled = |bench: &Self, way| {
            bench.sender(way).packets + bench.sender(way).dropped == bench.offered[way].len() as u64
        };
        self.run_until(|bench| is_settled(bench, DOWN) && is_settled(bench, UP));
        // Keep running, because the receiver has not yet been told of the frames that the sender gave up on.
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

    /// Returns the round-trip time in seconds: one packet in direction `way`, and then one back.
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
            [0, 1, 1500, 1501, LARGEST_PACKET].into_iter().for_each(|size| bench.offer(way, size));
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
    for (frame_bytes, frames) in [("modem.frame_bytes=1500", 1), ("modem.frame_bytes=1", 200)] {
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
    // For comparison, the one-way link carries 7.54 Mbit/s, and QPSK through one tap 3.88 Mbit/s.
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
    for round in 1..=6u64 {
        bench.load([3e6, 1e6], 0.05);
        let flowgraph = &bench.flowgraph;
        let credentials = |end| flowgraph.emulated_credentials(100 * round + end).unwrap();
        if round % 3 != 1 {
            let receiver = (flowgraph.receiver(flowgraph.nr).unwrap(), flowgraph.nr);
            bench.air.ues[0].terminal =
                flowgraph.terminal((client(&bench.hosts[UP]), None), credentials(1), receiver).unwrap();
        }
        if round % 3 != 2 {
            let settings = flowgraph.station_settings(Some(0.0), false).unwrap();
            bench.station = flowgraph
                .station(settings, service(&bench.hosts[DOWN]), credentials(0), Medium::Emulator)
                .unwrap();
        }
        // Wait until the link is up again, because a packet sent into the old session would be dropped.
        let is_up = |bench: &mut Bench| {
            bench.air.ues[0].terminal.polls() > 0
                && bench.station.users.iter().any(|user| user.is_connected())
        };
        // A UE that has restarted waits for an invitation, which takes up to 0.15 s here.
        assert!(bench.run_until(is_up) < 0.2 && bench.ping(round as usize % 2) < 0.05);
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
fn a_sparse_flow_of_any_size_outlasts_a_flood_in_either_direction() {
    for (way, flood, sparse) in [(DOWN, 188, 84), (UP, 1400, 1000)] {
        let mut bench = Bench::new(&[]);
        for _ in 0..20 {
            (0..40_000 / flood).for_each(|_| bench.offer(way, flood));
            bench.hosts[way].offer(&vec![0; sparse], 1);
            let arrived = |bench: &mut Bench| {
                bench.hosts[1 - way].arrived.take().iter().any(|packet| packet.len() == sparse)
            };
            assert!(bench.run_until(arrived) < 0.05);
        }
        assert!(bench.sender(way).dropped > 0);
    }
}
