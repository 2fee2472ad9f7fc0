//! Fuzz targets for both ends of the sequencer's protocol, and for the virtual radio's arguments and pin
//! maps.

use std::io::{self, Read, Write};

use super::Target;
use super::input::{Input, seed};
use crate::virtual_radio::options::DeviceArgs;
use padsm_hardware::switch::sequencer::protocol::{Bitstream, Deframer, Kind, Packet};
use padsm_hardware::switch::sequencer::{Board, Sequencer, SequencerSettings, Start};

pub const TARGET: Target = Target {
    name: "hardware",
    run,
    seeds,
    words: "pluto x310 gpio in-band canyon factory ideal self binary 0:1:31 + vanish junk no-trigger",
};

const BITSTREAMS: [Bitstream; 2] = [Bitstream::Internal, Bitstream::External];

fn seeds() -> Vec<Vec<u8>> {
    let arguments = "profile=b210\nenv=office\nswitch=sequencer\npins=4+0+9\npolarity=active-low\n\
                     addressing=one-hot\nseed=7\nskew=-2.5\noffset=4e4\ndrift=10\nfault=stall+overflow\nafter=1e6";
    let setup = [0, 1, 0, 18, 0, 0, 0, 0, 0, 15, 0, 0, 0, 0, 0, 0, 0, 15, 0, 1, 1, 0];
    let schedule = [0, 3, 1, 10, 0xd0, 1, 0, 4, 0, 5, 0, 6, 0x2c, 0];
    vec![
        seed(0, &[arguments]),
        [&[1, 0][..], &setup, &schedule, &[2, 1, 0, 1, 3, 0, 40, 3, 9, 0]].concat(),
        [&[2, 1, 1, 0, 90, 7][..], &[0, 7, 1, 2, 3, 2, 1, 3, 0, 1, 3, 2, 5, 3], &[0; 12]].concat(),
        vec![3, 0, 4, 4, 4, 4, 5, 6, 5, 4, 6, 0],
    ]
}

fn run(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    match input.byte() {
        1 => board(input),
        2 => host(input).is_some(),
        3 => schedule(input),
        _ => arguments(&input.text()),
    }
}

/// Fuzzes the virtual radio's device arguments, and checks that every tap code survives conversion to pin
/// levels and back.
fn arguments(text: &str) -> bool {
    // Skip inputs with a `flowgraph` argument, which would make the parser read an arbitrary file.
    let Some(Ok(DeviceArgs { pins, .. })) = (!text.contains("flowgraph")).then(|| DeviceArgs::parse(text))
    else {
        return false;
    };
    pins.check(32).unwrap();
    for code in
        (0..=u8::MAX).filter(|&code| pins.check_code(code).is_ok() && (code > 0 || pins.has_off_state()))
    {
        assert_eq!(pins.code(pins.levels(code)), code);
    }
    true
}

fn packets(bytes: &[u8]) -> Vec<Packet> {
    let mut deframer = Deframer::default();
    bytes.iter().filter_map(|&byte| deframer.push(byte)?.ok()).collect()
}

/// Builds a packet with a valid checksum from the fuzz input, and returns its bytes after checking that they
/// parse back to it.
fn any_packet(input: &mut Input) -> Vec<u8> {
    let kind = input.pick(&[Kind::Poll, Kind::Setup, Kind::Hold, Kind::Schedule, Kind::Status]);
    let (sequence, words) = (input.byte(), input.counted().as_chunks().0);
    let packet =
        Packet::new(kind, sequence, &Vec::from_iter(words.iter().map(|&word| u16::from_be_bytes(word))));
    assert_eq!(packets(&packet.bytes()), std::slice::from_ref(&packet));
    packet.bytes()
}

/// Fuzzes the board's software model with arbitrary host traffic, and checks that it replies to each valid
/// packet.
fn board(mut input: Input) -> bool {
    let bitstream = input.pick(&BITSTREAMS);
    let (mut board, mut time) = (Board::new(bitstream), 0.0);
    while !input.is_empty() {
        match input.below(4) {
            0 => assert!(packets(&board.receive(&any_packet(&mut input))).last().unwrap().is(Kind::Status)),
            1 => drop(board.receive(input.counted())),
            2 => board.set_trigger(time + input.number(2) as f64 * 1e-7, input.flag()),
            _ => time += input.number(2) as f64 * 1e-6,
        }
        board.pins(time);
    }
    board.pins(time).is_some()
}

/// A serial port to a model board whose replies the fuzz input passes on, drops or replaces. When the input
/// ends, the port acts as unplugged.
struct Port<'a> {
    board: Board,
    answers: Vec<u8>,
    input: Input<'a>,
}

impl Read for Port<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.input.is_empty() {
            return Ok(0);
        }
        match self.input.below(4) {
            0 => {}
            1 => self.answers = any_packet(&mut self.input),
            2 => self.answers.extend(self.input.counted()),
            _ => self.answers.clear(),
        }
        let count = self.answers.as_slice().read(buffer)?;
        self.answers.drain(..count);
        if count > 0 { Ok(count) } else { Err(io::ErrorKind::TimedOut.into()) }
    }
}

impl Write for Port<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.answers.extend(self.board.receive(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Fuzzes the host's driver with arbitrary replies from the board.
fn host(mut input: Input) -> Option<()> {
    let (board, rate) = (Board::new(input.pick(&BITSTREAMS)), input.pick(&[500.0, 1e6, 2.5e6, 10e6, 50e6]));
    let settings =
        SequencerSettings { skew: f64::from(input.number(2) as i16) / 3.0, ..SequencerSettings::new(rate) };
    let count = 2 * input.byte() as usize;
    let mut calls = Input(input.bytes(count));
    let port = Port { board, answers: Vec::new(), input };
    let mut sequencer = Sequencer::new(port, "a script", &settings).ok()?;
    while !calls.is_empty() {
        match calls.below(4) {
            0 => {
                let codes = calls.counted().repeat(usize::from(calls.byte()) + 1);
                sequencer.push(&codes, calls.pick(&[Start::Follow, Start::Trigger])).ok()?;
            }
            1 => sequencer.confirm(calls.below(4)).ok()?,
            2 => sequencer.hold(calls.byte()).ok()?,
            _ => drop(sequencer.report().ok()?),
        }
    }
    Some(())
}

/// Checks that arbitrary tap codes survive packing and unpacking.
fn schedule(mut input: Input) -> bool {
    use padsm_hardware::switch::sequencer::schedule::{Unpacker, pack};
    let times = 1 + input.below(32);
    let (codes, mut unpacker) = (input.0.repeat(times), Unpacker::default());
    if !codes.is_empty() {
        unpacker.words.extend(pack(&codes, Start::Trigger, u16::from));
    }
    assert!(std::iter::from_fn(|| unpacker.step()).map(|step| step.levels as u8).eq(codes.iter().copied()));
    !codes.is_empty()
}
