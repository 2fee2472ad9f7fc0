//! A model board behind a serial line, in simulated time, with a record of all that happens.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::rc::Rc;

use crate::switch::sequencer::protocol::{BAUD, Bitstream};
use crate::switch::sequencer::{Board, Sequencer, SequencerSettings, Start};
use padsm_phy::chain::Transmitter;
use padsm_phy::modem::Modulation;
use padsm_phy::waveform::{Feed, Waveform};

/// Returns the duration of one byte on the serial line, in board clock cycles.
pub fn byte(bitstream: Bitstream) -> u64 {
    (10 * bitstream.clock() as u64).div_ceil(BAUD.into())
}

pub fn millisecond(bitstream: Bitstream) -> u64 {
    bitstream.clock() as u64 / 1000
}

/// A trace of the pins: each clock cycle at which they change, with their new levels.
pub type Trace = Vec<(u64, Option<u16>)>;

#[derive(Clone, Copy)]
pub enum Input {
    /// A serial byte, timed at the middle of its stop bit.
    Byte(u8),
    Trigger(bool),
}

/// The tap codes that the pins are expected to output in one burst, slot by slot.
pub struct Burst {
    /// The clock at which the first slot starts.
    pub start: f64,
    pub trigger: u64,
    pub codes: Vec<u8>,
}

#[derive(Default)]
pub struct State {
    pub bitstream: Bitstream,
    pub board: Board,
    pub now: u64,
    /// The trigger's edges that are yet to come.
    edges: VecDeque<(u64, bool)>,
    /// The board's replies in transit, each with the clock cycle at which it reaches the host.
    answers: VecDeque<(u64, Vec<u8>)>,
    /// The delay of a reply, in clock cycles.
    pub latency: u64,
    /// An injected error: the number of bytes to pass before one is corrupted, and the bits to flip in it.
    pub damage: Option<(usize, u8)>,
    /// Number of upcoming replies to drop.
    pub deaf: usize,
    pub unplugged: bool,
    pub inputs: Vec<(u64, Input)>,
    pub output: Vec<u8>,
    pub trace: Trace,
    pub bursts: Vec<Burst>,
}

impl State {
    pub fn run(&mut self, clocks: u64) {
        for _ in 0..clocks {
            self.now += 1;
            let time = (self.now as f64 + 0.5) / self.bitstream.clock();
            if let Some(&(_, high)) = self.edges.front().filter(|&&(at, _)| at == self.now) {
                self.edges.pop_front();
                self.inputs.push((self.now, Input::Trigger(high)));
                self.board.set_trigger(time, high);
            }
            let levels = self.board.pins(time);
            if levels != self.trace.last().and_then(|&(_, levels)| levels) {
                self.trace.push((self.now, levels));
            }
        }
    }

    /// Raises the trigger for `length` clocks from `at`.
    pub fn pulse(&mut self, at: u64, length: u64) {
        assert!(at > self.edges.back().map_or(self.now, |edge| edge.0), "the host is late for clock {at}");
        self.edges.extend([(at, true), (at + length, false)]);
    }
}

#[derive(Clone)]
pub struct Port(pub Rc<RefCell<State>>);

impl Port {
    pub fn new(bitstream: Bitstream) -> Self {
        let mut state = State { bitstream, board: Board::new(bitstream), ..State::default() };
        state.run(byte(bitstream));
        Self(Rc::new(state.into()))
    }
}

impl Write for Port {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let state = &mut *self.0.borrow_mut();
        if state.unplugged {
            return Err(ErrorKind::BrokenPipe.into());
        }
        let (bytes, byte_time) = (&bytes[..bytes.len().min(100)], byte(state.bitstream));
        for &byte in bytes {
            let flipped = state.damage.filter(|&(left, _)| left == 0).map_or(0, |(_, bits)| bits);
            state.damage = state.damage.and_then(|(left, bits)| Some((left.checked_sub(1)?, bits)));
            state.run(byte_time);
            state.inputs.push((state.now, Input::Byte(byte ^ flipped)));
            let answer = state.board.receive(&[byte ^ flipped]);
            state.output.extend(&answer);
            match (answer.len() as u64, state.deaf) {
                (0, _) => {}
                (length, 0) => {
                    state.answers.push_back((state.now + length * byte_time + state.latency, answer))
                }
                _ => state.deaf -= 1,
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Port {
    /// With no reply pending, sleep in real time but do not advance simulated time, so that every run is
    /// identical.
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let state = &mut *self.0.borrow_mut();
        let Some((at, answer)) = state.answers.pop_front() else {
            std::thread::sleep(std::time::Duration::from_millis(5));
            return if state.unplugged { Ok(0) } else { Err(ErrorKind::TimedOut.into()) };
        };
        state.run(at.saturating_sub(state.now));
        bytes[..answer.len()].copy_from_slice(&answer);
        Ok(answer.len())
    }
}

/// A test rig: the sequencer's driver, and a simulated radio that triggers it.
pub struct Rig {
    pub sequencer: Sequencer<Port>,
    pub port: Port,
    pub settings: SequencerSettings,
    pub bitstream: Bitstream,
}

impl Rig {
    pub fn new(bitstream: Bitstream, settings: SequencerSettings) -> Self {
        let port = Port::new(bitstream);
        Self { sequencer: Sequencer::new(port.clone(), "rig", &settings).unwrap(), port, settings, bitstream }
    }

    pub fn state(&self) -> std::cell::RefMut<'_, State> {
        self.port.0.borrow_mut()
    }

    /// Returns the radio's slot length in board clock cycles.
    pub fn period(&self) -> f64 {
        self.bitstream.clock() * (1.0 + self.settings.clock_offset) / self.settings.symbol_rate
    }

    pub fn clocks(&self, slots: usize) -> u64 {
        (slots as f64 * self.period()).ceil() as u64
    }

    /// Records that `codes` must appear on the pins after a trigger at clock cycle `at`. The caller supplies
    /// that trigger.
    pub fn expect(&self, at: u64, codes: &[u8]) {
        let residual = self.sequencer.residual() * self.period();
        assert!(residual.abs() <= 0.5 + 1e-9);
        // The board samples the trigger at the next clock.
        let start = (at + 1) as f64 + self.settings.skew * self.period() + residual;
        self.state().bursts.push(Burst { start, trigger: at, codes: codes.to_vec() });
    }

    /// Sends a burst from clock `at`, expects its codes on the pins, and gives the clock at its end.
    pub fn burst(&self, at: u64, codes: &[u8]) -> u64 {
        self.state().pulse(at, self.clocks(codes.len()));
        self.expect(at, codes);
        at + self.clocks(codes.len())
    }

    /// Returns a clock cycle ten slots in the future.
    pub fn soon(&self) -> u64 {
        self.state().now + self.clocks(10)
    }

    /// Sends frames as one burst, and waits for its end.
    pub fn play(&mut self, frames: &[Vec<u8>]) {
        for (index, frame) in frames.iter().enumerate() {
            self.sequencer.push(frame, if index == 0 { Start::Trigger } else { Start::Follow }).unwrap();
        }
        self.sequencer.confirm(0).unwrap();
        self.run_to(self.burst(self.soon(), &frames.concat()));
        self.sequencer.drain().unwrap();
    }

    pub fn run_to(&self, clock: u64) {
        let mut state = self.state();
        let clocks = clock.saturating_sub(state.now);
        state.run(clocks);
    }

    /// Returns the tap code currently on the model's pins.
    pub fn code(&self) -> u8 {
        let now = self.state().now;
        self.settings.pins.code(levels_at(&self.state().trace, now).unwrap().into())
    }

    /// Asserts that `trace` shows each slot's expected code in every clock cycle of that slot. If a slot is
    /// not a whole number of cycles, it may end one cycle early.
    pub fn assert_slots(&self, trace: &Trace) {
        let slack = u64::from(self.period().fract() != 0.0);
        for (index, burst) in self.state().bursts.iter().enumerate() {
            for (slot, &code) in burst.codes.iter().enumerate() {
                let [from, to] = [slot, slot + 1].map(|edge| burst.start + edge as f64 * self.period());
                let expected = Some(self.settings.pins.levels(code) as u16);
                for clock in (from + 1e-3) as u64..((to + 1e-3) as u64).saturating_sub(slack) {
                    let early = clock < burst.trigger;
                    assert!(early || levels_at(trace, clock) == expected, "burst {index}, slot {slot}");
                }
            }
        }
    }
}

fn levels_at(trace: &Trace, clock: u64) -> Option<u16> {
    trace[..trace.partition_point(|&(at, _)| at <= clock)].last()?.1
}

/// Returns the tap codes of `count` real frames, each with different data.
pub fn frames(taps: &[usize], psk: usize, bytes: usize, count: usize) -> Vec<Vec<u8>> {
    let modulation = Modulation::new(taps.len(), psk).unwrap();
    let mut transmitter = Transmitter::new(modulation, Waveform::default(), taps).unwrap();
    let mut feed = Feed::default();
    let frame = |index: usize| {
        transmitter.load(&vec![index as u8; bytes], false).unwrap();
        let mut codes = Vec::new();
        while transmitter.read(&mut feed) {
            codes.extend(&feed.codes);
        }
        codes
    };
    (0..count).map(frame).collect()
}
