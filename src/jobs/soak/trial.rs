//! The transfer of a soak, its checks, and the watchdog on another thread.

use std::io::Read;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crossbeam::channel::{RecvTimeoutError, bounded};

use super::stream::{Checker, Stream};
use crate::air::{EmulatedAir, Fault, Faults};
use crate::cancel::Cancel;
use crate::error::{Error, Result};
use crate::flowgraph::Flowgraph;
use crate::frame::frame_slots;
use crate::mac::{Outcome, PayloadSource};
use crate::text::si;

/// The pause in delivery that counts as a stall, as a multiple of the longest fault.
const STALL: f64 = 10.0;
/// The shortest warm-up, in which buffers may still grow. It is also at least a tenth of the bytes.
const WARM_UP_FRAMES: u64 = 10_000;
/// The growth of memory that is allowed after the warm-up: the larger of a number of bytes and a share.
const GROWTH: (u64, f64) = (4_000_000, 0.25);
const TICK: Duration = Duration::from_millis(100);

pub struct Trial {
    pub flowgraph: Flowgraph,
    pub bytes: u64,
    /// What the base station sends.
    pub input: Box<dyn Read + Send>,
    /// The resident memory in bytes, where the system tells.
    pub resident: Box<dyn FnMut() -> Option<u64> + Send>,
    pub warm_up_frames: u64,
    /// How long one cycle of the link may compute.
    pub hang_timeout: Duration,
}

/// The counts so far. Times are in seconds on the air.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub cycles: u64,
    pub air_time: f64,
    pub bytes: u64,
    pub wrong_bytes: u64,
    pub frames: u64,
    pub repeats: u64,
    pub frames_bad: u64,
    pub faults: [u64; Fault::ALL.len()],
    pub tap_changes: u64,
    /// The longest time in which no byte arrived.
    pub longest_pause: f64,
    /// The most resident bytes in each tenth of the transfer, and what they grew by after the warm-up.
    pub memory: Vec<u64>,
    pub growth: Option<u64>,
    pub interrupted: bool,
    pub failure: Option<String>,
}

fn resident() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(1024 * size.trim_end_matches("kB").trim().parse::<u64>().ok()?)
}

impl Trial {
    pub fn new(flowgraph: Flowgraph, bytes: u64) -> Self {
        let frame_samples = frame_slots(&flowgraph.header()) * flowgraph.waveform().sps();
        Self {
            bytes,
            input: Box::new(Stream::of(flowgraph.setup.seed, bytes)),
            resident: Box::new(resident),
            warm_up_frames: WARM_UP_FRAMES,
            // A minute, and time for a cycle of the largest frames on a slow machine.
            hang_timeout: Duration::from_secs(60) + Duration::from_micros(100 * frame_samples as u64),
            flowgraph,
        }
    }

    /// Runs to the end, to the first check that fails, or until `stop` is set.
    pub fn run(self, stop: Cancel, mut show: impl FnMut(&Tally)) -> Result<Tally> {
        let (shared, hang_timeout) = (Arc::new(Mutex::new(Tally::default())), self.hang_timeout);
        let (published, (done, ended)) = (shared.clone(), bounded(1));
        let publish = move |tally: &Tally| published.lock().expect("no holder panics").clone_from(tally);
        // Nothing waits for this thread, because it may hang.
        let thread = std::thread::Builder::new().name("link".into());
        thread
            .spawn(move || drop(done.send(self.transfer(&stop, publish))))
            .map_err(Error::io("cannot start a thread"))?;
        // Ticks are counted in place of the clock, so that a process that was suspended has not hung.
        let (mut cycles, mut waited) = (0, Duration::ZERO);
        loop {
            let failure = match ended.recv_timeout(TICK) {
                Ok(tally) => return tally,
                Err(RecvTimeoutError::Disconnected) => Some("the link crashed".into()),
                Err(RecvTimeoutError::Timeout) => (waited >= hang_timeout)
                    .then(|| format!("the link hung: one cycle ran for {}", si(waited.as_secs_f64(), "s"))),
            };
            let tally = shared.lock().expect("no holder panics").clone();
            if failure.is_some() {
                return Ok(Tally { failure, ..tally });
            }
            (cycles, waited) =
                (tally.cycles, if tally.cycles == cycles { waited + TICK } else { Duration::ZERO });
            show(&tally);
        }
    }

    fn transfer(mut self, stop: &Cancel, publish: impl Fn(&Tally)) -> Result<Tally> {
        let flowgraph = &self.flowgraph;
        // The base station never gives up, so that a stall is judged by what arrives.
        let settings = flowgraph.station_settings(Some(0.0), false)?;
        let mut station = flowgraph.station(settings, PayloadSource::generator(self.input), false)?;
        let terminal = flowgraph.terminal(flowgraph.nr, false, false)?;
        let checker = Checker::new(Stream::of(flowgraph.setup.seed, self.bytes));
        let mut air = EmulatedAir::new(flowgraph.channels(), terminal, checker);
        let faults = air.faults.insert(Faults::new(&flowgraph.setup, frame_slots(&flowgraph.header())));
        let longest_pause = STALL * faults.longest();
        let warm_up = (self.bytes / 10).max(self.warm_up_frames * flowgraph.frame_bytes as u64);

        let (mut tally, mut arrived_at, mut settled) = (Tally::default(), 0.0, 0);
        let outcome = station.run(&mut air, stop, |station, air| {
            let (checker, pause) = (&air.sink, air.time() - arrived_at);
            if let Some(resident) = (self.resident)() {
                let tenth = (tally.bytes * 10 / self.bytes).min(9) as usize;
                tally.memory.resize(tenth + 1, resident);
                tally.memory[tenth] = tally.memory[tenth].max(resident);
                if tally.bytes <= warm_up {
                    settled = resident.max(settled);
                } else {
                    tally.growth = tally.growth.max(Some(resident.saturating_sub(settled)));
                }
            }
            if checker.bytes > tally.bytes {
                arrived_at = air.time();
            }
            tally = Tally {
                cycles: tally.cycles + 1,
                air_time: air.time(),
                bytes: checker.bytes,
                wrong_bytes: checker.wrong,
                frames: station.counts.frames,
                repeats: station.counts.repeats,
                frames_bad: checker.frames_bad,
                faults: Fault::ALL.map(|fault| air.faults.as_ref().map_or(0, |faults| faults.count(fault))),
                tap_changes: station.sweeper.change_count,
                longest_pause: tally.longest_pause.max(pause),
                ..std::mem::take(&mut tally)
            };
            let too_much = |&growth: &u64| growth > GROWTH.0.max((GROWTH.1 * settled as f64) as u64);
            tally.failure = if let Some(offset) = checker.first_wrong {
                Some(format!("the byte at offset {offset} came out wrong"))
            } else if air.terminal.is_whole() && tally.bytes < self.bytes {
                Some(format!("the transfer ended with {} bytes missing", self.bytes - tally.bytes))
            } else if pause > longest_pause {
                let advice = "see with `padsm link` whether these settings work without faults";
                Some(format!("the link stalled: no byte arrived in {} on the air; {advice}", si(pause, "s")))
            } else {
                let spell = |bytes: u64| si(bytes as f64, "B");
                let growth = tally.growth.filter(too_much);
                growth.map(|growth| format!("memory grew by {} from {}", spell(growth), spell(settled)))
            };
            publish(&tally);
            tally.failure.is_none() && !air.terminal.is_whole()
        })?;
        if let Some(Outcome::Failed(reason)) = outcome {
            tally.failure.get_or_insert(reason);
        }
        tally.interrupted = tally.failure.is_none() && !air.terminal.is_whole();
        Ok(tally)
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    const BYTES: u64 = 200_000;

    fn run(change: impl FnOnce(&mut Trial)) -> Tally {
        let mut trial = Trial::new(Flowgraph::shipped("office").unwrap(), BYTES);
        change(&mut trial);
        trial.run(Cancel::new(), |_| {}).unwrap()
    }

    #[track_caller]
    fn assert_fails(tally: &Tally, expected: &str) {
        assert!(tally.failure.as_ref().is_some_and(|failure| failure.contains(expected)), "{tally:?}");
    }

    #[test]
    fn one_wrong_bit_fails_it() {
        let mut bytes = Vec::new();
        Stream::of(1, BYTES).read_to_end(&mut bytes).unwrap();
        bytes[123_456] ^= 4;
        let tally = run(|trial| trial.input = Box::new(io::Cursor::new(bytes)));
        assert_fails(&tally, "offset 123456 came out wrong");
        assert_eq!(tally.wrong_bytes, 1);
    }

    #[test]
    fn a_byte_too_few_or_too_many_fails_it() {
        assert_fails(&run(|trial| trial.input = Box::new(Stream::of(1, BYTES - 1))), "1 bytes missing");
        assert_fails(&run(|trial| trial.input = Box::new(Stream::of(1, BYTES + 1))), "offset 200000");
    }

    #[test]
    fn a_cycle_that_never_ends_or_that_panics_fails_it() {
        let (idle, _writer) = io::pipe().unwrap();
        let tally = run(|trial| (trial.input, trial.hang_timeout) = (Box::new(idle), 2 * TICK));
        assert_fails(&tally, "hung");
        assert_fails(&run(|trial| trial.resident = Box::new(|| panic!("on purpose"))), "crashed");
    }

    #[test]
    fn memory_may_grow_during_the_warm_up_but_not_after() {
        let growing = |warm_up_frames| {
            let mut sizes = (1..).map(|cycle| cycle * 3_000_000);
            run(|trial| {
                (trial.resident, trial.warm_up_frames) = (Box::new(move || sizes.next()), warm_up_frames)
            })
        };
        assert_fails(&growing(0), "memory grew by 6 MB");
        let short = growing(WARM_UP_FRAMES);
        assert_eq!((short.failure, short.growth, short.bytes), (None, None, BYTES));
    }
}
