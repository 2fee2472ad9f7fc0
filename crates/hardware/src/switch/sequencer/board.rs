//! A software model of the sequencer board. Tests check that it matches the Verilog, except that it unpacks
//! schedules at the slowest rate that the protocol allows.

use super::protocol::{
    Bitstream, CAPACITY, Deframer, Kind, Packet, QUIET_UNIT, Setup, Status, TRIGGER_LATENCY, UNPACK_RATE,
    WATCHDOG_UNIT,
};
use super::schedule::{Start, Step, Unpacker};

/// A sequencer board, fresh from reset.
///
/// Times are in seconds on the board's own clock, so scale them to model drift. Time only moves forward: an
/// earlier time is treated as the latest one given.
#[derive(Default)]
pub struct Board {
    deframer: Deframer,
    setup: Setup,
    status: Status,
    unpacker: Unpacker,
    next: Option<Step>,
    playing: Option<Playing>,
    /// The pin levels that are output while no frame is playing or waiting.
    held: u16,
    trigger: bool,
    /// The current time. This field and the next three are in board clock cycles.
    now: u64,
    /// The time at which the next slot's pin levels will have been unpacked, if that began when the previous
    /// frame ended.
    unpacked_at: u64,
    /// The time at which the trigger input will have been low for long enough that a rising edge counts.
    quiet_at: u64,
    /// The time at which the watchdog expires, or `None` if it already has.
    silent_at: Option<u64>,
}

struct Playing {
    step: Step,
    /// The clock cycle at which the current slot ends, and the fractional cycle carried over to the next.
    end: u64,
    fraction: u32,
}

impl Board {
    pub fn new(bitstream: Bitstream) -> Self {
        Self { status: Status { bitstream, ..Status::default() }, ..Self::default() }
    }

    /// Processes serial bytes from the host at the current model time, and returns the board's reply.
    pub fn receive(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut answer = Vec::new();
        for &byte in bytes {
            match self.deframer.push(byte) {
                Some(Ok(packet)) => self.obey(&packet),
                Some(Err(_)) => count(&mut self.status.damaged_packets),
                None => continue,
            }
            answer.extend(self.status.packet().bytes());
            self.fetch(self.now);
        }
        answer
    }

    /// Adds `frames` to the board's count of finished frames, so that a test can make the counter wrap.
    #[cfg(test)]
    pub fn age(&mut self, frames: u16) {
        self.status.finished += frames;
    }

    /// Sets the level of the trigger input from `time` on.
    pub fn set_trigger(&mut self, time: f64, high: bool) {
        self.run_until(time);
        let was_high = std::mem::replace(&mut self.trigger, high);
        if was_high && !high {
            self.quiet_at = self.now + u64::from(self.setup.quiet) * QUIET_UNIT;
        } else if high && !was_high && self.now >= self.quiet_at && self.status.ready {
            match self.next.take_if(|_| self.playing.is_none()) {
                Some(step) => {
                    // The board samples the trigger's edge on its next clock cycle.
                    let end = self.now + 1 + TRIGGER_LATENCY + u64::from(self.setup.first);
                    (self.playing, self.held) = (Some(Playing { step, end, fraction: 0 }), self.setup.idle);
                    self.fetch(self.now);
                }
                None => count(&mut self.status.missed_triggers),
            }
        }
    }

    /// Advances the model to `time`, and returns the levels of its 16 pins. Returns `None` before the first
    /// setup packet, while the pins float.
    pub fn pins(&mut self, time: f64) -> Option<u16> {
        self.run_until(time);
        let step = self.playing.as_ref().map(|playing| playing.step).or(self.next);
        let levels = step.map_or(self.held, |step| step.levels);
        self.status.ready.then_some(if self.silent_at.is_some() { levels } else { self.setup.idle })
    }

    fn run_until(&mut self, time: f64) {
        self.now = self.now.max((time * self.status.bitstream.clock()) as u64);
        if self.silent_at.take_if(|at| *at <= self.now).is_some() {
            count(&mut self.status.silences);
        }
        while let Some(ended) = self.playing.take_if(|playing| playing.end <= self.now) {
            if ended.step.last {
                count(&mut self.status.finished);
            }
            let clocks = self.setup.period + u64::from(ended.fraction);
            let (end, fraction) = (ended.end + (clocks >> 32), clocks as u32);
            let is_unpacked =
                self.unpacked_at <= ended.end || self.setup.period >> 32 >= self.unpack_clocks();
            self.playing = self
                .next
                .take_if(|step| is_unpacked && step.start == Start::Follow)
                .map(|step| Playing { step, end, fraction });
            self.fetch(ended.end);
        }
    }

    fn unpack_clocks(&self) -> u64 {
        (self.status.bitstream.clock() / UNPACK_RATE) as u64
    }

    /// Unpacks the next step at the time `clock`. After an underrun, steps are dropped up to the next that waits
    /// for a trigger.
    fn fetch(&mut self, clock: u64) {
        loop {
            if self.next.is_none() {
                self.next = self.unpacker.step();
                match self.next.map(|step| step.start) {
                    Some(Start::Trigger) => self.unpacked_at = clock,
                    Some(Start::Follow) if !self.unpacker.is_repeating() => {
                        self.unpacked_at += self.unpack_clocks()
                    }
                    _ => {}
                }
            }
            let Some(late) = self.next.take_if(|step| self.playing.is_none() && step.start == Start::Follow)
            else {
                return;
            };
            if late.last {
                count(&mut self.status.finished);
                count(&mut self.status.underruns);
            }
        }
    }

    fn obey(&mut self, packet: &Packet) {
        let bitstream = self.status.bitstream;
        let in_turn = self.status.ready && packet.sequence == self.status.expected;
        let fits = self.unpacker.words.len() + packet.words.len() <= CAPACITY;
        if let Some(setup) = Setup::from_words(&packet.words).filter(|_| packet.is(Kind::Setup)) {
            self.setup = setup;
            self.status = Status { bitstream, ready: true, ..Status::default() };
            self.hold(setup.idle);
        } else if packet.is(Kind::Hold) && in_turn && packet.words.len() == 1 {
            self.hold(packet.words[0]);
        } else if packet.is(Kind::Schedule) && in_turn && fits {
            self.unpacker.words.extend(&packet.words);
        } else {
            return self.feed_watchdog();
        }
        self.status.expected = packet.sequence.wrapping_add(1);
        self.feed_watchdog();
    }

    fn hold(&mut self, levels: u16) {
        self.unpacker = Unpacker::default();
        (self.next, self.playing, self.held) = (None, None, levels);
    }

    fn feed_watchdog(&mut self) {
        self.silent_at = self.status.ready.then(|| self.now + u64::from(self.setup.watchdog) * WATCHDOG_UNIT);
    }
}

fn count(counter: &mut u16) {
    *counter = counter.wrapping_add(1);
}
