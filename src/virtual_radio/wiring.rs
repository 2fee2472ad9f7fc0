//! Which tap the switch's control lines select at each sample.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufWriter, Write};

use super::options::DeviceArgs;
use padsm_common::error::{Error, Result};
use padsm_hardware::switch::pins::Pins;
use padsm_hardware::switch::sequencer::Board;
use padsm_hardware::switch::sequencer::protocol::Bitstream;

/// Number of recent tap changes that are kept, for a receiver that lags behind the clock.
const MEMORY: usize = 1 << 16;
/// The rate of the sequencer's crystal relative to the radio's: 10 ppm fast.
const BOARD_SPEED: f64 = 1.0 + 10e-6;
/// The delay in seconds of the board's clock edges after the radio's, when the board runs on the radio's
/// reference.
const BOARD_LAG: f64 = 0.5e-9;

pub struct Wiring {
    pins: Pins,
    levels: Option<u32>,
    /// Each change of code, with its first sample.
    changes: VecDeque<(i64, u8)>,
    pub board: Board,
    shares_clock: bool,
    trace: Option<BufWriter<File>>,
}

impl Wiring {
    pub fn new(options: &DeviceArgs) -> Result<Self> {
        let create = |path| File::create(path).map_err(Error::io(format!("cannot write {path:?}")));
        let trace = options.trace.as_ref().map(create).transpose()?.map(BufWriter::new);
        let changes = [(i64::MIN, 0)].into();
        let (board, shares_clock) = (Board::new(options.bitstream), options.bitstream == Bitstream::External);
        Ok(Self { pins: options.pins.clone(), levels: None, changes, board, shares_clock, trace })
    }

    /// Writes a line of the trace file: a signal's name, a sample's number, and the signal's value at that sample.
    pub fn trace(&mut self, signal: &str, sample: i64, value: u32) {
        if let Some(Err(error)) =
            self.trace.as_mut().map(|file| writeln!(file, "{signal} {sample} {value:x}"))
        {
            let _ = writeln!(std::io::stderr(), "the virtual radio cannot write its trace: {error}");
            self.trace = None;
        }
    }

    /// Sets the control lines to `levels` from `sample` on, or from the time of their previous change if that
    /// is later.
    pub fn drive(&mut self, sample: i64, levels: u32) {
        if self.levels.replace(levels) != Some(levels) {
            if self.changes.len() == MEMORY {
                self.changes.pop_front();
            }
            let sample = self.changes.back().map_or(sample, |change| change.0.max(sample));
            self.trace("pins", sample, levels);
            self.changes.push_back((sample, self.pins.code(levels)));
        }
    }

    /// Runs the sequencer through one sample, with its trigger at this level.
    pub fn run_board(&mut self, sample: i64, rate: f64, trigger: bool) {
        let (speed, lag) = if self.shares_clock { (1.0, BOARD_LAG) } else { (BOARD_SPEED, 0.0) };
        let time = |samples: f64| samples / rate * speed - lag;
        self.board.set_trigger(time(sample as f64), trigger);
        let levels = self.board.pins(time(sample as f64 + 0.5));
        self.drive(sample, levels.map_or(self.pins.levels(0), u32::from));
    }

    /// Returns the selected tap code at each of `count` samples from `first`.
    pub fn codes(&self, first: i64, count: usize) -> Vec<u8> {
        let mut next = self.changes.partition_point(|&(sample, _)| sample <= first).max(1);
        let code = |sample: i64| {
            while self.changes.get(next).is_some_and(|change| change.0 <= sample) {
                next += 1;
            }
            self.changes[next - 1].1
        };
        (first..).take(count).map(code).collect()
    }

    pub fn latest(&self) -> u8 {
        self.changes.back().map_or(0, |change| change.1)
    }

    /// Discards the history of tap changes but the latest. Call it when the sample rate changes, which
    /// invalidates the sample indices.
    pub fn forget(&mut self) {
        self.changes = [(i64::MIN, self.latest())].into();
    }
}
