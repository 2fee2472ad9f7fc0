//! Frame headers, and each end of the two-way link against a peer that says anything.

use std::io::{Seek, Write};

use num_complex::Complex32;

use super::Target;
use super::input::Input;
use crate::flowgraph::Flowgraph;
use padsm_common::error::Result;
use padsm_mac::message::{AckBody, BlockAck};
use padsm_mac::{Air, Client, Outcome, PayloadSource, Terminal, Timing};
use padsm_phy::chain::Envelope;
use padsm_phy::chain::{Receiver, Transmitter};
use padsm_phy::frame::{Fec, HEADER_SLOTS, Header, Kind, MAX_PAYLOAD, SEQUENCE_PERIOD, Viterbi};
use padsm_phy::modem::Modulation;
use padsm_phy::selection::Listener;
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Feed, Waveform};

pub const TARGET: Target = Target { name: "two-way", run, seeds, words: "" };

const KINDS: [Kind; 4] = [Kind::Data, Kind::TestPattern, Kind::Poll, Kind::BlockAck];
const INPUT: &[u8] = b"what the base station sends";
/// The samples of the longest beacon that [`flowgraph`] allows, and more than those of an answer.
const LONGEST_BEACON: u64 = 8000;
const LONGEST_ANSWER: u64 = 8000;

fn seeds() -> Vec<Vec<u8>> {
    let poll =
        |stage: u8| [&[2, 0, 0, 0, 0, 17][..], &[0; 8], &[stage << 4], &[0, 0, 0, 9, 0, 0, 0, 9]].concat();
    let answer = |cycle: u8, flags: u8, next: u8, held: &[u8]| {
        let (bytes, crc) = (held.len() as u8, crc32fast::hash(held).to_be_bytes());
        [&[3, 0, 0, 0, 0, 25][..], &[0; 7], &[cycle, flags], &[0; 5], &[next], &[0; 5], &[bytes], &crc]
            .concat()
    };
    let data = |sequence: u8, last: u8| vec![0, 0, 0, sequence, last, 2, 7, 7];
    vec![
        vec![0; 30],
        [vec![1], poll(0), data(1, 1), poll(1), data(0, 0), poll(2)].concat(),
        [vec![2, 0], answer(1, 0x21, 0, b""), answer(2, 0x21, 1, &INPUT[..8]), answer(3, 0x31, 4, INPUT)]
            .concat(),
        // The UE confirms every frame, and never says that it is whole.
        [vec![2, 0], answer(1, 0x21, 0, b""), answer(2, 0x21, 4, INPUT), answer(3, 0x21, 4, INPUT)].concat(),
        [vec![2, 1], answer(1, 0x22, 0, b""), answer(2, 0x02, 0, b"")].concat(),
    ]
}

fn run(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    match input.byte() {
        1 => terminal(input),
        2 => station(input),
        _ => header(input),
    }
}

pub fn any_modulation(input: &mut Input) -> Modulation {
    Modulation::new(1 + input.below(6), input.pick(&[2, 4, 8, 16])).unwrap()
}

/// The symbols of a header with a valid check. The check and the code are affine, so the product of
/// three headers is one too, with field values that no transmitter sends.
pub fn forged_header(input: &mut Input) -> [f32; HEADER_SLOTS] {
    let [a, b, c] = [(); 3].map(|()| {
        Header {
            kind: input.pick(&KINDS),
            modulation: any_modulation(input),
            fec: input.pick(&Fec::NAMES).1,
            last: input.flag(),
            length: input.below(2 * MAX_PAYLOAD),
            sequence: input.number(3) as u32 % SEQUENCE_PERIOD,
            ..Header::default()
        }
        .symbols()
    });
    std::array::from_fn(|k| a[k] * b[k] * c[k])
}

/// A header that is read from clean symbols is the one that gives them.
fn header(mut input: Input) -> bool {
    let clean = forged_header(&mut input);
    let mut soft = clean;
    while !input.is_empty() {
        soft[input.below(HEADER_SLOTS)] = f32::from_bits(input.number(4) as u32);
    }
    let Ok(header) = Header::decode(
        Backend::default(),
        &mut Viterbi::default(),
        &soft,
        Default::default(),
        &Default::default(),
    ) else {
        return false;
    };
    assert!(header.length <= MAX_PAYLOAD && (soft != clean || header.symbols() == clean));
    true
}

pub fn transmitter() -> Transmitter {
    Transmitter::new(Modulation::new(1, 2).unwrap(), Waveform::default(), &[0]).unwrap()
}

/// The samples of a frame, and enough silence after them for it to be decoded.
fn any_frame(input: &mut Input) -> Vec<Complex32> {
    let label = Envelope {
        kind: input.pick(&KINDS),
        sequence: input.number(3) as u32 % SEQUENCE_PERIOD,
        last: input.flag(),
        ..Envelope::default()
    };
    let mut feed = Feed::default();
    transmitter().whole_frame(label, Modulation::new(1, 16).unwrap(), &[0], input.counted(), &mut feed);
    padded(feed)
}

pub fn padded(feed: Feed) -> Vec<Complex32> {
    [feed.samples, vec![Complex32::ZERO; 3000]].concat()
}

pub fn flowgraph(rule: &str) -> Flowgraph {
    let settings = ["modem.nt=2", "modem.frame_bytes=8", "geometry.taps=3", "selection.dwell=16", rule];
    let times = ["waveform.symbol_rate=2M", "selection.longest_beacon=1ms"];
    Flowgraph::shipped("ideal").unwrap().with(&[&settings[..], &times].concat()).unwrap()
}

/// Has a UE hear each frame of the input, and then gives `check` the UE, what it has delivered, and its reply.
/// Its answers and beacons take no more than their allowance, and the time that it has been silent for.
pub fn serve<C: Client>(
    mut terminal: Terminal<C>,
    input: Input,
    mut check: impl FnMut(&Terminal<C>, &[u8], Turn),
) {
    let (mut air, mut delivered) = (Scripted { step: 100, ..Scripted::new(input) }, Vec::new());
    let (mut receiver, mut asked_for) = (Receiver::new(Waveform::default(), 1).unwrap(), 0);
    while !air.input.is_empty() {
        air.turn(0).unwrap();
        let began = air.now;
        terminal.serve(&mut air, &mut delivered).unwrap();
        let mut turn = Turn::default();
        for frame in &air.sent {
            let samples = frame.samples.len() as u64;
            if frame.codes[0] != 0 {
                receiver.push(&padded(frame.clone()), |frame| turn.answer = BlockAck::read(frame));
            }
            *(if turn.answer.is_some() { &mut asked_for } else { &mut turn.data }) += samples;
        }
        assert!(air.sent.is_empty() || turn.answer.is_some());
        assert!(2 * asked_for <= air.now + LONGEST_BEACON + LONGEST_ANSWER);
        assert!(air.now - began <= turn.data + 2 * LONGEST_BEACON + LONGEST_ANSWER);
        check(&terminal, &delivered, turn);
    }
}

/// What a UE sent in one turn: the samples of its data frames, and its answer.
#[derive(Default)]
pub struct Turn {
    pub data: u64,
    answer: Option<BlockAck>,
}

/// Each answer is true to what has been delivered, and nothing is delivered after the end.
fn terminal(input: Input) -> bool {
    let (mut was_whole, mut is_closed) = (None, false);
    serve(
        flowgraph("selection.rule=rssi").terminal(1, false, false).unwrap(),
        input,
        |terminal, delivered, turn| {
            assert!(
                turn.data == 0
                    && was_whole.is_none_or(|bytes| bytes == delivered.len() && terminal.client.is_whole())
            );
            (was_whole, is_closed) =
                (terminal.client.is_whole().then_some(delivered.len()), terminal.client.is_closed());
            let Some(BlockAck { receipt, body, .. }) = turn.answer else { return };
            let expected = (delivered.len() as u64, crc32fast::hash(delivered));
            assert!(matches!(body, AckBody::File(held) if (held.bytes, held.crc) == expected));
            assert!(!receipt.has(receipt.next) && receipt.held.len() <= 32);
        },
    );
    is_closed
}

/// An air on which each poll gets the input's next frame.
pub struct Scripted<'a> {
    pub input: Input<'a>,
    now: u64,
    /// The samples that pass each time that it is listened to.
    step: u64,
    pending: Vec<Complex32>,
    /// What has been sent in this turn.
    sent: Vec<Feed>,
}

impl<'a> Scripted<'a> {
    pub fn new(input: Input<'a>) -> Self {
        Self { input, now: 0, step: 10_000, pending: Vec::new(), sent: Vec::new() }
    }
}

impl Air for Scripted<'_> {
    fn timing(&self) -> Timing {
        Timing { switching: 0, latency: 0, sweep_share: 0.005, real_time: true }
    }

    fn now(&self) -> u64 {
        self.now
    }

    fn send(&mut self, frame: &Feed) -> Result<()> {
        self.sent.push(frame.clone());
        self.rest_until(self.now + frame.samples.len() as u64)
    }

    fn turn(&mut self, _: usize) -> Result<()> {
        (self.pending, self.sent) = (any_frame(&mut self.input), Vec::new());
        Ok(())
    }

    fn release(&mut self) -> Result<()> {
        Ok(())
    }

    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        *samples = std::mem::take(&mut self.pending);
        self.rest_until(self.now + self.step)
    }

    fn rest_until(&mut self, time: u64) -> Result<()> {
        self.now = self.now.max(time);
        Ok(())
    }
}

impl Listener for Scripted<'_> {
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()> {
        let first = self.now + discard as u64;
        for (sample, n) in samples.iter_mut().zip(first..) {
            *sample =
                padsm_common::math::phasor(n as f64 / 8.0) * tap.map_or(0.0, |tap| 0.5 / (1 + tap) as f32);
        }
        self.rest_until(first + samples.len() as u64)
    }

    fn position(&self) -> u64 {
        self.now
    }
}

/// It says that the input was delivered only if the UE has confirmed all of it.
fn station(mut input: Input) -> bool {
    let flowgraph =
        flowgraph(input.pick(&["selection.rule=fixed", "selection.rule=separation", "selection.rule=rssi"]));
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(INPUT).and_then(|()| file.rewind()).unwrap();
    let settings = flowgraph.station_settings(Some(0.01), false).unwrap();
    let mut station = flowgraph.station(settings, PayloadSource::file(file), false).unwrap();
    let mut air = Scripted::new(input);
    while !air.input.is_empty() {
        if let Some(outcome) = station.cycle(&mut air).unwrap() {
            assert!(outcome != Outcome::Delivered || station.counts.confirmed == INPUT.len() as u64);
            break;
        }
    }
    station.counts.answers > 0
}
