//! Each end of a link that carries packets, against a peer that says anything.
//!
//! Two modes go through the modem. Two more hand messages straight to the protocol, and so get much further.

use std::cell::Cell;
use std::rc::Rc;

use super::Target;
use super::input::Input;
use super::two_way::{Scripted, flowgraph, padded, serve, transmitter};
use crate::flowgraph::Flowgraph;
use padsm_common::error::Result;
use padsm_mac::message::{AckBody, BlockAck, Demand, Grant, Poll, PollBody, Receipt, Stage, Status};
use padsm_mac::{Air, Client, Endpoint, Port, Service, Verdict};
use padsm_phy::chain::{Frame, Receiver};
use padsm_phy::frame::{Kind, MAX_PAYLOAD, SEQUENCE_PERIOD};
use padsm_phy::waveform::{Feed, Waveform};

pub const TARGET: Target = Target { name: "packets", run, seeds, words: "" };

/// What the ends are set to.
const REPEATS: u64 = 2;
/// More than the samples of any turn, and more than those of any cycle: the longest rest, the longest extra
/// wait, and the longest grant.
const LONGEST_TURN: u64 = 2_100_000;
const LONGEST_CYCLE: u64 = 32_000_000;

fn seeds() -> Vec<Vec<u8>> {
    let (status, receipt) = (Status::default(), Receipt::default);
    let framed =
        |kind: Kind, bytes: Vec<u8>| [vec![kind as u8, 0, 0, 0, 0, bytes.len() as u8], bytes].concat();
    let poll = |cycle, stage| {
        let body = PollBody::Packets(Grant { frames: 3, queue_ms: 40, status }, receipt());
        framed(Kind::Poll, Poll { session: 0, cycle, stage, antenna: 0, pause: 9, beacon: 9, body }.bytes())
    };
    let answer = |cycle| {
        let body = AckBody::Packets(Demand { frames: 1, frame_slots: 300, status });
        framed(
            Kind::BlockAck,
            BlockAck { session: 0, cycle, joined: true, antennas: 1, receipt: receipt(), body }.bytes(),
        )
    };
    // A report whose numbers are all 0, and a frame with one packet.
    let steps = [&[1, 0, 9][..], &[0; 10], &[1, 1, 9], &[0; 10], &[0, 0, 0, 1, 3, 0xc0, 1, 7, 0]].concat();
    vec![
        [
            vec![0],
            poll(1, Stage::Joining),
            framed(Kind::Data, vec![0, 0, 0xc0, 1, 7]),
            poll(2, Stage::Sending),
        ]
        .concat(),
        [vec![1], answer(1), answer(2), framed(Kind::Data, vec![0x80, 0, 0xc0, 1, 7]), answer(4)].concat(),
        [&[2][..], &steps].concat(),
        [&[3][..], &steps].concat(),
    ]
}

/// The packets that an end has been given, and those that it has handed on.
#[derive(Clone, Default)]
struct Host(Rc<[Cell<u64>; 2]>);

/// Gives a packet at every other call.
struct Chatty(Host, bool);

impl Port for Chatty {
    fn receive(&mut self, _: &mut [u8]) -> Result<Option<usize>> {
        let [given, _] = &*self.0.0;
        self.1 ^= true;
        given.set(given.get() + u64::from(self.1));
        Ok(self.1.then_some(given.get() as usize % 23))
    }

    fn send(&mut self, packet: &[u8]) -> bool {
        assert!(packet.len() < 1 << 16);
        self.0.0[1].update(|taken| taken + 1);
        true
    }
}

/// No packet is counted twice, and no frame is repeated too often.
fn check(endpoint: &Endpoint, host: &Host) {
    let sent = endpoint.outbound();
    assert!(
        sent.packets + sent.dropped <= host.0[0].get()
            && sent.repeats <= REPEATS * (sent.frames - sent.repeats)
    );
}

fn run(bytes: &[u8]) -> bool {
    thread_local!(static FLOWGRAPH: Flowgraph = flowgraph("selection.rule=fixed").with(&["packets.repeats=2"]).unwrap());
    let (mut input, host) = (Input(bytes), Host::default());
    FLOWGRAPH.with(|flowgraph| match input.below(4) {
        0 => terminal(flowgraph, input, &host),
        1 => station(flowgraph, input, &host),
        2 => with_frame(|frame| client(flowgraph, input, &host, frame)),
        _ => with_frame(|frame| service(flowgraph, input, &host, frame)),
    });
    host.0[1].get() > 0
}

fn port(host: &Host) -> Box<dyn Port> {
    Box::new(Chatty(host.clone(), false))
}

fn terminal(flowgraph: &Flowgraph, input: Input, host: &Host) {
    let client = flowgraph.packet_client(port(host)).unwrap();
    serve(flowgraph.packet_terminal(client, 1, false, false).unwrap(), input, |terminal, _, turn| {
        check(&terminal.client.endpoint, host);
        assert!(turn.data < LONGEST_TURN);
    });
}

fn station(flowgraph: &Flowgraph, input: Input, host: &Host) {
    let (service, settings) = (
        flowgraph.packet_service(port(host)).unwrap(),
        flowgraph.packet_station_settings(None, false).unwrap(),
    );
    let (mut station, mut air) =
        (flowgraph.station_for(service, settings, false).unwrap(), Scripted::new(input));
    while !air.input.is_empty() {
        let began = air.now();
        assert_eq!(station.cycle(&mut air).unwrap(), None);
        check(&station.service.endpoint, host);
        assert!(air.now() - began < LONGEST_CYCLE);
    }
}

/// Gives `work` a data frame to make others from.
fn with_frame(work: impl FnOnce(&Frame)) {
    let (mut transmitter, mut feed, mut work) = (transmitter(), Feed::default(), Some(work));
    transmitter.load(&[], false).unwrap();
    transmitter.read(&mut feed);
    let mut receiver = Receiver::new(Waveform::default(), 1).unwrap();
    receiver.push(&padded(feed), |frame| work.take().unwrap()(frame));
}

/// Mostly a number near `usual`, since no other gets past the first check.
fn near(input: &mut Input, usual: u64, width: usize) -> u64 {
    match input.byte() {
        255 => input.number(width),
        step @ ..192 => usual + u64::from(step) * u64::from(step) / 100,
        step => usual.saturating_sub(u64::from(step - 191)),
    }
}

/// The peer's side of a conversation, which knows what the end last said.
struct Peer<'a> {
    input: Input<'a>,
    said: (Status, Receipt),
}

impl Peer<'_> {
    /// Gives `accept` one data frame, or many alike.
    fn data(&mut self, tag: u16, template: &Frame, mut accept: impl FnMut(&Frame)) {
        let (input, mut payload) = (&mut self.input, Vec::new());
        let (first, count) = (near(input, self.said.1.next, 3), 1 + u64::from(input.byte()));
        payload.extend(input.flag().then_some(tag.to_be_bytes()).iter().flatten().chain(input.counted()));
        payload.resize((payload.len() + 32 * usize::from(input.byte())).min(MAX_PAYLOAD), 0);
        for sequence in (first..first + count).map(|number| number as u32 % SEQUENCE_PERIOD) {
            accept(&Frame { payload: Some(&payload), sequence, ..*template });
        }
    }

    /// The frames and the size of a grant or a demand, and a report.
    fn report(&mut self) -> (u8, u32, Status, Receipt) {
        let input = &mut self.input;
        let (frames, size, oldest) = (input.byte(), input.number(3) as u32, near(input, self.said.1.next, 6));
        let status = Status { oldest, dropped: input.number(3) as u32, delay: input.byte().into() };
        (
            frames,
            size,
            status,
            Receipt { next: near(input, self.said.0.oldest, 6), held: input.counted().into() },
        )
    }

    /// An end holds no more than a window of frames.
    fn hear(&mut self, status: Status, receipt: Receipt) {
        assert!(receipt.held.len() <= 32 && !receipt.has(receipt.next));
        self.said = (status, receipt);
    }
}

fn client(flowgraph: &Flowgraph, input: Input, host: &Host, template: &Frame) {
    let mut client = flowgraph.packet_client(port(host)).unwrap();
    let (mut peer, mut session, mut cycle) = (Peer { input, said: Default::default() }, 0, 0u32);
    while !peer.input.is_empty() {
        if !peer.input.flag() {
            peer.data(session as u16, template, |frame| client.accept(frame, &mut Vec::new()).unwrap());
            continue;
        }
        let (choice, (frames, queue_ms, status, receipt)) = (peer.input.byte(), peer.report());
        let stage = [Stage::Joining, Stage::Sending, Stage::Closing][usize::from(choice % 4 % 3)];
        (session, cycle) = (session + u32::from(choice >> 7), cycle + u32::from(choice & 64 == 0));
        let body = PollBody::Packets(Grant { frames, queue_ms, status }, receipt);
        let (poll, mut sent) = (Poll { session, cycle, stage, antenna: 0, pause: 0, beacon: 0, body }, 0);
        (0..=choice & 60).for_each(|_| client.take_input(u64::from(cycle) * 100_000).unwrap());
        client.obey(&poll);
        let (joined, receipt, AckBody::Packets(demand)) = client.take_turn(&poll, &mut |_, _| sent += 1)
        else {
            unreachable!()
        };
        assert!(sent <= if joined { frames.min(128) } else { 0 });
        peer.hear(demand.status, receipt);
        check(&client.endpoint, host);
    }
}

fn service(flowgraph: &Flowgraph, input: Input, host: &Host, template: &Frame) {
    let (mut service, mut counts) = (flowgraph.packet_service(port(host)).unwrap(), Default::default());
    let (mut peer, mut session, mut now) = (Peer { input, said: Default::default() }, 0, 0);
    while !peer.input.is_empty() {
        if !peer.input.flag() {
            peer.data(1 << 15 | session as u16, template, |frame| service.accept(frame));
            continue;
        }
        let (choice, (frames, frame_slots, status, receipt)) = (peer.input.byte(), peer.report());
        let body = AckBody::Packets(Demand { frames, frame_slots, status });
        let answer = BlockAck { session, cycle: 0, joined: choice < 240, antennas: 1, receipt, body };
        if let Verdict::Restart = service.take_answer(&answer, Stage::Sending, &mut counts).unwrap() {
            session += 1;
            service.start_session(session);
        }
        now += 1000 * u64::from(choice);
        for _ in 0..choice / 2 {
            service.next_frame(now).unwrap();
        }
        let (PollBody::Packets(grant, receipt), slots) = service.poll(Stage::Sending) else { unreachable!() };
        assert!(4 * slots < LONGEST_TURN && service.window().next_number() - grant.status.oldest <= 256);
        peer.hear(grant.status, receipt);
        check(&service.endpoint, host);
    }
}
