//! Tests of encryption keys and of several users, on an error-free channel.

use std::io::Cursor;

use crate::air::wire::{Captured, Host, Wire, credentials};
use crate::flowgraph::Flowgraph;
use padsm_mac::application::{FileReceiver, FileSender, LoadGenerator, PacketClient, PacketService};
use padsm_mac::{Air, PayloadSource, Station, StationExit};
use padsm_phy::frame::Kind;

const KEY: Option<u8> = Some(1);
const SECRET: &[u8] = b"a packet that nobody else may read";

struct Cell {
    flowgraph: Flowgraph,
    wire: Wire<'static>,
    station: Station,
    /// The base station's host, and then each UE's.
    hosts: Vec<Host>,
}

impl Cell {
    fn new(key: Option<u8>, service: impl FnOnce(&Host) -> PacketService) -> Self {
        let (flowgraph, host) = (Wire::flowgraph(&[]), Host::default());
        let station = Wire::station(&flowgraph, service(&host), credentials(key, 0));
        Self { flowgraph, wire: Wire::new(), station, hosts: vec![host] }
    }

    /// Returns a cell with one base station and one UE, after each has sent the other a packet.
    fn pair(key: Option<u8>) -> Self {
        let mut cell = Self::new(key, |host| PacketService::datagrams(vec![host.port()]));
        cell.add_ue(key, None);
        cell.exchange();
        cell
    }

    fn add_ue(&mut self, key: Option<u8>, id: Option<u8>) {
        let (host, end) = (Host::default(), self.hosts.len() as u64);
        self.wire.add_ue(&self.flowgraph, PacketClient::new(host.port()), id, credentials(key, end));
        self.hosts.push(host);
    }

    fn run(&mut self, seconds: f64) {
        let end = self.wire.now() + (seconds * self.flowgraph.setup.sample_rate()) as u64;
        while self.wire.now() < end {
            assert_eq!(self.station.step(&mut self.wire).unwrap(), None);
        }
    }

    /// Removes and returns the packets that have arrived at each host.
    fn arrived(&self) -> Vec<Vec<Vec<u8>>> {
        self.hosts.iter().map(|host| host.arrived.take()).collect()
    }

    fn counts(&self) -> Vec<usize> {
        self.arrived().iter().map(Vec::len).collect()
    }

    #[track_caller]
    fn exchange(&mut self) {
        self.hosts[..2].iter().for_each(|host| host.offer(SECRET, 0));
        self.run(0.04);
        assert_eq!(self.arrived()[..2], [[SECRET], [SECRET]]);
    }

    /// Plays a recording's downlink to the UEs, and returns what they send in reply.
    fn replay_downlink(&mut self, recording: &[Captured]) -> Vec<Captured> {
        let before = self.wire.log.len();
        let filter = std::mem::replace(&mut self.wire.filter, Box::new(|_, _| Vec::new()));
        for frame in recording.iter().filter(|frame| !frame.envelope.address.uplink) {
            self.wire.inject(frame);
            self.wire.turn(0).unwrap();
        }
        self.wire.filter = filter;
        self.wire.log.split_off(before)
    }
}

fn count(frames: &[Captured], uplink: bool) -> u64 {
    frames.iter().filter(|frame| frame.envelope.address.uplink == uplink).count() as u64
}

#[test]
fn only_an_open_link_shows_its_packets_on_the_air() {
    for key in [KEY, None] {
        let shows = |frame: &&Captured| frame.body.windows(SECRET.len()).any(|bytes| bytes == SECRET);
        assert_eq!(Cell::pair(key).wire.log.iter().filter(shows).count(), if key.is_some() { 0 } else { 2 });
    }
}

#[test]
fn a_replay_of_this_session_is_dropped_and_counted_at_both_ends() {
    let mut cell = Cell::pair(KEY);
    let (recording, beacon) = (cell.wire.log.clone(), cell.wire.beacon);
    cell.hosts[1].offer(b"waiting", 0);
    assert!(cell.replay_downlink(&recording).is_empty() && cell.wire.beacon == beacon && beacon > 0);
    assert_eq!(cell.wire.ues[0].0.rejected(), count(&recording, false));
    recording.iter().filter(|frame| frame.envelope.address.uplink).for_each(|frame| cell.wire.inject(frame));
    cell.run(0.02);
    assert_eq!((cell.station.rejected, cell.counts()), (count(&recording, true), vec![1, 0]));
    cell.exchange();
}

#[test]
fn a_replay_of_an_earlier_session_gets_only_replies_to_its_invitations_and_ends_no_session() {
    let (recording, mut cell) =
        (Cell::pair(KEY).wire.log, Cell::new(KEY, |host| PacketService::routed(host.port())));
    cell.station = Wire::station(
        &cell.flowgraph,
        PacketService::datagrams(vec![cell.hosts[0].port()]),
        credentials(KEY, 99),
    );
    cell.hosts.push(Host::default());
    cell.wire.add_ue(&cell.flowgraph, PacketClient::new(cell.hosts[1].port()), None, credentials(KEY, 98));
    cell.exchange();
    let (beacon, sessions) = (
        cell.wire.beacon,
        cell.wire
            .log
            .iter()
            .filter(|frame| frame.envelope.address == padsm_phy::frame::Address { user: 0, uplink: true })
            .count(),
    );
    assert_eq!(sessions, 1);

    let replies = cell.replay_downlink(&recording);
    assert!(!replies.is_empty() && replies.iter().all(|frame| frame.envelope.address.user == 0));
    assert!(cell.wire.beacon == beacon && cell.wire.ues[0].0.rejected() > 0 && cell.counts() == [0, 0]);
    assert!(cell.replay_downlink(&recording).is_empty(), "an invitation gets one reply");
    recording.iter().filter(|frame| frame.envelope.address.uplink).for_each(|frame| cell.wire.inject(frame));
    let before = cell.wire.log.len();
    cell.exchange();
    assert_eq!(cell.station.rejected, count(&recording, true));
    assert!(
        cell.wire.log[before..]
            .iter()
            .all(|frame| !frame.envelope.address.uplink || frame.envelope.address.user == 1)
    );
}

#[test]
fn a_changed_bit_in_any_frame_is_caught() {
    let mut cell = Cell::pair(KEY);
    let mut sent = 0;
    cell.wire.filter = Box::new(move |frame, _| {
        let (mut forged, place) = (frame.clone(), sent % frame.body.len());
        (forged.body[place], sent) = (forged.body[place] ^ 1, sent + 7);
        if frame.envelope.address.user == 0 { vec![frame] } else { vec![forged, frame] }
    });
    let before = cell.wire.log.len();
    cell.exchange();
    let forged = Vec::from_iter(
        cell.wire.log[before..].iter().filter(|frame| frame.envelope.address.user > 0).cloned(),
    );
    assert_eq!(
        [cell.wire.ues[0].0.rejected(), cell.station.rejected],
        [count(&forged, false), count(&forged, true)]
    );
}

#[test]
fn ends_with_different_keys_say_so_and_carry_nothing() {
    for (ours, theirs, reason) in
        [(KEY, Some(2), "another key"), (KEY, None, "--open"), (None, KEY, "--open")]
    {
        let mut cell = Cell::new(ours, |host| PacketService::datagrams(vec![host.port()]));
        cell.add_ue(theirs, None);
        cell.hosts.iter().for_each(|host| host.offer(SECRET, 0));
        let exit = std::iter::repeat_with(|| cell.station.step(&mut cell.wire).unwrap()).flatten().next();
        assert!(matches!(&exit, Some(StationExit::Failed(said)) if said.contains(reason)), "{exit:?}");
        assert!(cell.wire.ues[0].0.objection().unwrap().contains(reason));
        let replies = Vec::from_iter(cell.wire.log.iter().filter(|frame| frame.envelope.address.uplink));
        assert!(replies.len() == 8 && replies.iter().all(|reply| reply.body.len() == 2));
        assert_eq!((cell.counts(), cell.wire.beacon), (vec![0, 0], 0));
    }
}

#[test]
fn a_file_and_packets_do_not_mix_but_any_ue_takes_a_load() {
    let mut cell = Cell::new(KEY, |host| PacketService::datagrams(vec![host.port()]));
    cell.wire.add_ue(&cell.flowgraph, FileReceiver::default(), None, credentials(KEY, 7));
    cell.run(0.02);
    assert!(
        count(&cell.wire.log, true) == 0
            && cell.wire.ues[0].0.objection().unwrap().contains("--tun or --udp")
    );

    cell.add_ue(KEY, None);
    let file = FileSender::new(PayloadSource::file(Cursor::new(vec![7; 1 << 20])));
    cell.station = Wire::station(&cell.flowgraph, file, credentials(KEY, 8));
    cell.run(0.05);
    assert!(!cell.wire.ues[0].1.is_empty() && cell.wire.ues[1].0.polls() == 0);

    let received = cell.wire.ues[0].1.len();
    cell.station = Wire::station(&cell.flowgraph, LoadGenerator, credentials(KEY, 9));
    cell.run(0.15);
    assert_eq!(cell.station.users.iter().filter(|user| user.endpoint.outbound().bytes > 0).count(), 2);
    assert_eq!((cell.wire.ues[0].1.len(), cell.counts()), (received, vec![0, 0]));
}

#[test]
fn a_ue_gets_the_id_that_it_asks_for_or_a_free_one_and_a_taken_id_is_refused() {
    let mut cell = Cell::new(KEY, |host| PacketService::datagrams(vec![host.port()]));
    [Some(7), None].into_iter().for_each(|id| cell.add_ue(KEY, id));
    cell.run(0.05);
    [None, Some(7)].into_iter().for_each(|id| cell.add_ue(KEY, id));
    cell.run(0.5);
    cell.hosts[0].offer(SECRET, 0);
    cell.run(0.02);
    assert_eq!(Vec::from_iter(cell.wire.ues.iter().map(|ue| ue.0.id().unwrap())), [7, 1, 2, 7]);
    assert_eq!(cell.counts(), [0, 1, 1, 1, 0]);
    assert!(cell.wire.ues[3].0.objection().unwrap().contains("no room for user 7"));

    // Once the first UE with id 7 has left, the second UE with that id is admitted, and the other users are
    // unaffected.
    cell.wire.ues.remove(0);
    cell.run(1.2);
    cell.hosts[0].offer(SECRET, 0);
    cell.run(0.02);
    assert_eq!(cell.counts(), [0, 0, 1, 1, 1]);
}

#[test]
fn each_of_several_datagram_ports_belongs_to_one_user() {
    let second = Host::default();
    let mut cell = Cell::new(KEY, |first| PacketService::datagrams(vec![first.port(), second.port()]));
    [Some(2), Some(1), Some(3)].into_iter().for_each(|id| cell.add_ue(KEY, id));
    second.offer(b"down", 0);
    [1, 3].into_iter().for_each(|host| cell.hosts[host].offer(b"up", 0));
    cell.run(0.08);
    assert_eq!((cell.counts(), second.arrived.take()), (vec![0, 1, 0, 0], vec![b"up".to_vec()]));
}

#[test]
fn ip_packets_go_everywhere_until_their_destination_has_spoken_and_then_only_there() {
    let mut cell = Cell::new(KEY, |host| PacketService::routed(host.port()));
    (1..=3).for_each(|id| cell.add_ue(KEY, Some(id)));
    cell.run(0.05);
    // Host `n` has the address 10.0.0.n.
    let mut send = |host: usize, source: u8, destination: u8| {
        cell.hosts[host]
            .offer(&[0x45, 0, 0, 20, 0, 0, 0, 0, 64, 1, 0, 0, 10, 0, 0, source, 10, 0, 0, destination], 0);
        cell.run(0.02);
        cell.counts()
    };
    assert_eq!(send(0, 0, 2), [0, 1, 1, 1]);
    assert_eq!(send(3, 0, 2), [0; 4], "a copy that a forwarding host sends back is dropped");
    assert_eq!(send(2, 2, 0), [1, 0, 0, 0]);
    assert_eq!(send(0, 0, 2), [0, 0, 1, 0]);
    assert_eq!(send(2, 2, 3), [1, 1, 0, 1]);
    assert_eq!(send(3, 3, 2), [0, 0, 1, 0]);
    assert_eq!(send(2, 2, 3), [0, 0, 0, 1]);
}

#[test]
fn users_that_are_gone_or_get_no_data_take_under_a_twentieth_of_the_air_time() {
    let mut cell = Cell::new(KEY, |host| PacketService::routed(host.port()));
    cell.station = Wire::station(&cell.flowgraph, LoadGenerator, credentials(KEY, 0));
    (1..=8).for_each(|id| cell.add_ue(KEY, Some(id)));
    cell.run(0.1);
    assert_eq!(cell.station.users.iter().count(), 8);
    cell.wire.ues.truncate(3);
    let is_blocked = |frame: &Captured| frame.envelope.kind == Kind::Data && frame.envelope.address.user > 1;
    cell.wire.filter =
        Box::new(move |frame, _| Vec::from_iter(Some(frame).filter(|frame| !is_blocked(frame))));
    cell.run(0.5);
    let (began, before) = (cell.wire.now(), cell.station.users.get(1).unwrap().air_time);
    cell.run(1.5);
    let share =
        (cell.station.users.get(1).unwrap().air_time - before) as f64 / (cell.wire.now() - began) as f64;
    assert!((0.95..0.99).contains(&share), "{share}");
}
