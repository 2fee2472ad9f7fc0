//! Fuzzes the two-way link: a base station and two UEs exchange frames that the fuzz input drops, corrupts
//! and replays.
//!
//! With a key, no tampering may change a delivered byte. Without one, corrupted frames are accepted, so each
//! end must stay within its memory and time bounds whatever its peer sends.

use std::cell::RefCell;
use std::io::Cursor;

use super::Target;
use super::input::Input;
use crate::air::wire::{Captured, Host, Wire, credentials};
use crate::flowgraph::Flowgraph;
use padsm_mac::application::{FileReceiver, FileSender, FileState, PacketClient, PacketService};
use padsm_mac::{Air, PayloadSource, StationExit};
use padsm_phy::frame::{Kind, SEQUENCE_PERIOD};

pub const TARGET: Target = Target { name: "link", run, seeds, words: "" };

const FILE: &[u8] = b"what the base station sends, in several frames";
const REPEATS: u64 = 2;
/// The length, in samples, of the longest beacon that the flowgraph allows.
const LONGEST_BEACON: u64 = 8000;
/// An upper bound on the samples that one protocol step may take: the longest backoff, plus the longest extra
/// wait, plus the longest grant.
const LONGEST_STEP: u64 = 32_000_000;
const MOST_STEPS: usize = 200;

/// Returns two seed inputs for each kind of run: one without tampering, and one with each kind of tampering.
fn seeds() -> Vec<Vec<u8>> {
    let changes = [1, 2, 3, 3, 0, 9, 4, 2, 0, 1, 5, 0, 1, 1, 0, 0, 0, 6, 3];
    (0..6)
        .flat_map(|mode| [[&[mode][..], &[0; 60]].concat(), [&[mode][..], &[0; 60], &changes].concat()])
        .collect()
}

/// Applies the next tampering choice from `input` to `frame`, and returns the frames that are delivered
/// instead.
fn tamper(input: &mut Input, mut frame: Captured, earlier: &[Captured]) -> Vec<Captured> {
    let place =
        |input: &mut Input, frame: &Captured| input.below(frame.body.len().max(1)).min(frame.body.len());
    match input.byte() {
        1 => return Vec::new(),
        2 if !earlier.is_empty() => return vec![earlier[input.below(earlier.len())].clone(), frame],
        3 => {
            let (place, byte) = (place(input, &frame), input.byte());
            frame.body.get_mut(place).into_iter().for_each(|old| *old = byte);
        }
        4 => {
            let place = place(input, &frame);
            frame.body.splice(place..place, input.counted().iter().copied());
        }
        5 => {
            let envelope = &mut frame.envelope;
            (envelope.kind, envelope.address.user) =
                (input.pick(&[Kind::Data, Kind::Poll, Kind::BlockAck]), input.byte() % 32);
            envelope.address.uplink = input.flag();
            envelope.sequence = (envelope.sequence + input.number(3) as u32) % SEQUENCE_PERIOD;
        }
        6 => frame.body.truncate(place(input, &frame)),
        _ => {}
    }
    vec![frame]
}

fn run(bytes: &[u8]) -> bool {
    const SETTINGS: [&str; 3] = ["modem.frame_bytes=8", "selection.longest_beacon=1ms", "packets.repeats=2"];
    thread_local!(static FLOWGRAPH: Flowgraph = Wire::flowgraph(&SETTINGS));
    let (input, flowgraph) = (RefCell::new(Input(bytes)), FLOWGRAPH.with(Clone::clone));
    let mode = input.borrow_mut().below(6);
    let (key, is_file, is_routed) = ((mode % 2 == 0).then_some(1), mode < 2, mode >= 4);
    let hosts = <[Host; 3]>::default();
    let mut wire = Wire::new();
    wire.filter = Box::new(|frame, earlier| tamper(&mut input.borrow_mut(), frame, earlier));
    let mut station = if is_file {
        wire.add_ue(&flowgraph, FileReceiver::default(), None, credentials(key, 1));
        Wire::station(
            &flowgraph,
            FileSender::new(PayloadSource::file(Cursor::new(FILE))),
            credentials(key, 0),
        )
    } else {
        for (end, id) in [(1, None), (2, Some(5))] {
            wire.add_ue(&flowgraph, PacketClient::new(hosts[end].port()), id, credentials(key, end as u64));
        }
        let port = hosts[0].port();
        let service =
            if is_routed { PacketService::routed(port) } else { PacketService::datagrams(vec![port]) };
        Wire::station(&flowgraph, service, credentials(key, 0))
    };

    // The packets are IPv4 headers with a serial number, so that the router reads them.
    let packet = |end: usize, step: usize| {
        [&[0x45, 0, 0, 20, 0, step as u8][..], &[0; 9], &[end as u8, 0, 0, 0, step as u8 % 3]].concat()
    };
    let mut exit = None;
    for step in 0..MOST_STEPS {
        if exit.is_some() || input.borrow().is_empty() {
            break;
        }
        hosts.iter().enumerate().for_each(|(end, host)| host.offer(&packet(end, step), 0));
        let began = wire.now();
        exit = station.step(&mut wire).unwrap();
        assert!(
            wire.now() - began < LONGEST_STEP
                && 2 * wire.beacon <= wire.ues.len() as u64 * (wire.now() + 2 * LONGEST_BEACON)
        );
        let endpoints =
            station.users.iter().map(|user| &user.endpoint).chain(wire.ues.iter().map(|ue| ue.0.endpoint()));
        for sent in endpoints.map(|endpoint| endpoint.outbound()).filter(|_| !is_file) {
            assert!(sent.repeats <= REPEATS * (sent.frames - sent.repeats));
        }
    }
    let (terminal, file) = &wire.ues[0];
    if key.is_some() {
        assert!(FILE.starts_with(file) && terminal.file() != FileState::Corrupt);
        assert!(exit != Some(StationExit::Finished) || file == FILE);
        for arrived in hosts.iter().map(|host| host.arrived.borrow().clone()) {
            assert!(arrived.iter().all(|found| *found == packet(found[15].into(), found[5].into())));
        }
    }
    !file.is_empty() || hosts.iter().any(|host| !host.arrived.borrow().is_empty())
}
