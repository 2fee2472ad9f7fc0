//! Runs a soak test's transfer and checks its output, while a watchdog on another thread detects a hang.

use std::io::Read;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crossbeam::channel::{RecvTimeoutError, bounded};

use super::packets::{Flow, Host};
use super::stream::{Checker, Stream};
use crate::air::{EmulatedAir, Fault, Faults};
use crate::flowgraph::Flowgraph;
use crate::text::si;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};
use padsm_mac::application::{
    Client, FileReceiver, FileSender, FileState, PacketClient, PacketService, Service,
};
use padsm_mac::{PayloadSource, Station, StationExit};
use padsm_phy::frame::frame_slots;

/// The pause in delivery that counts as a stall, as a multiple of the longest fault.
const STALL: f64 = 10.0;
/// The minimum warm-up in frames, during which buffers may still grow. The warm-up also covers at least a
/// tenth of the transfer.
const WARM_UP_FRAMES: u64 = 10_000;
/// The minimum warm-up for each user of a link that adapts its mode. Buffers grow until the user's longest
/// frame has been sent, and the link rarely picks the modes with the longest frames.
const ADAPTIVE_WARM_UP_FRAMES: u64 = 100_000;
/// The memory growth allowed after the warm-up: the larger of this many bytes and this fraction of the memory
/// then in use.
const GROWTH: (u64, f64) = (4_000_000, 0.25);
/// Number of packets kept queued at the base station and at the UE: enough for long bursts in both
/// directions.
const PACKET_LOAD: [u64; 2] = [96, 16];
const TICK: Duration = Duration::from_millis(100);

pub struct Trial {
    pub flowgraph: Flowgraph,
    pub bytes: u64,
    /// The stream that the base station sends. Without one, both ends send packets.
    pub input: Option<Box<dyn Read + Send>>,
    /// Returns the process's resident memory in bytes, if the operating system reports it.
    pub resident: Box<dyn FnMut() -> Option<u64> + Send>,
    pub warm_up_frames: u64,
    /// The link counts as hung if one TDD cycle takes longer than this in wall-clock time.
    pub hang_timeout: Duration,
}

/// The counts so far. Times are in seconds on the air.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub cycles: u64,
    pub air_time: f64,
    pub bytes: u64,
    pub wrong_bytes: u64,
    /// The packets that arrived, and those that were dropped.
    pub packets: Option<[u64; 2]>,
    pub frames: u64,
    pub repeats: u64,
    pub frames_bad: u64,
    pub faults: [u64; Fault::ALL.len()],
    pub tap_changes: u64,
    /// The longest time in which no byte arrived.
    pub longest_pause: f64,
    /// The peak resident bytes in each tenth of the transfer. `growth` is their increase after the warm-up.
    pub memory: Vec<u64>,
    pub growth: Option<u64>,
    pub interrupted: bool,
    pub failure: Option<String>,
}

/// The data that the link has delivered so far, and the first failure found in that data.
struct Arrived {
    bytes: u64,
    /// The bytes so far, for each user and direction. A count that stops growing shows a stall.
    progress: Vec<u64>,
    wrong_bytes: u64,
    packets: Option<[u64; 2]>,
    is_whole: bool,
    failure: Option<String>,
}

fn resident() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(1024 * size.trim_end_matches("kB").trim().parse::<u64>().ok()?)
}

impl Trial {
    pub fn new(flowgraph: Flowgraph, bytes: u64, packets: bool, adapts: bool) -> Self {
        let frame_samples = frame_slots(&flowgraph.header()) * flowgraph.waveform().sps();
        let users = flowgraph.each_user().len() as u64;
        // A stream goes to only one user.
        let packets = packets || users > 1;
        Self {
            bytes,
            input: (!packets).then(|| Box::new(Stream::of(flowgraph.setup.seed, bytes)) as _),
            resident: Box::new(resident),
            warm_up_frames: if adapts { users * ADAPTIVE_WARM_UP_FRAMES } else { WARM_UP_FRAMES },
            // Allow one minute, plus time for a slow machine to emulate a cycle of the largest frames.
            hang_timeout: Duration::from_secs(60) + Duration::from_micros(100 * frame_samples as u64),
            flowgraph,
        }
    }

    /// Runs to the end, to the first check that fails, or until `stop` is set.
    pub fn run(self, stop: Cancel, mut show: impl FnMut(&Tally)) -> Result<Tally> {
        let (shared, hang_timeout) = (Arc::new(Mutex::new(Tally::default())), self.hang_timeout);
        let (published, (done, ended)) = (shared.clone(), bounded(1));
        let publish = move |tally: &Tally| published.lock().expect("no holder panics").clone_from(tally);
        // This thread is never joined, because it may hang.
        let thread = std::thread::Builder::new().name("link".into());
        thread
            .spawn(move || drop(done.send(self.transfer(&stop, publish))))
            .map_err(Error::io("cannot start a thread"))?;
        // Count ticks instead of reading the clock, so that a suspended process is not mistaken for a hung
        // one.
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
        let size = self.bytes;
        let Some(input) = self.input.take() else { return self.carry_packets(stop, publish) };
        let sender = FileSender::new(PayloadSource::generator(input));
        self.watch((Box::new(sender), vec![Box::new(FileReceiver::default())]), stop, publish, |_, air| {
            let (Checker { bytes, wrong, first_wrong, .. }, is_whole) =
                (&air.sink, air.ues[0].terminal.file() != FileState::Incomplete);
            let missing = (is_whole && *bytes < size)
                .then(|| format!("the transfer ended with {} bytes missing", size - bytes));
            let failure =
                first_wrong.map(|offset| format!("the byte at offset {offset} came out wrong")).or(missing);
            Arrived {
                bytes: *bytes,
                progress: vec![*bytes],
                wrong_bytes: *wrong,
                packets: None,
                is_whole,
                failure,
            }
        })
    }

    fn carry_packets(self, stop: &Cancel, publish: impl Fn(&Tally)) -> Result<Tally> {
        let (flowgraph, size) = (&self.flowgraph, self.bytes);
        // Each user has a downlink flow and an uplink flow.
        let flows = Vec::from_iter(
            (0..flowgraph.each_user().len() as u64)
                .map(|user| PACKET_LOAD.map(|load| Flow::new(flowgraph.setup.seed, user, load))),
        );
        let host = |sent, checked| Box::new(Host([Rc::clone(sent), Rc::clone(checked)]));
        let service = PacketService::datagrams(flows.iter().map(|[down, up]| host(down, up) as _).collect());
        let clients =
            flows.iter().map(|[down, up]| Box::new(PacketClient::new(host(up, down))) as _).collect();
        self.watch((Box::new(service), clients), stop, publish, |station, air| {
            for (([down, up], ue), id) in flows.iter().zip(&air.ues).zip(1..) {
                station.users.get(id).into_iter().for_each(|user| down.borrow_mut().audit(&user.endpoint));
                up.borrow_mut().audit(ue.terminal.endpoint());
            }
            let each = || flows.iter().flatten().map(|flow| flow.borrow());
            let sum = |count: fn(&Flow) -> u64| each().map(|flow| count(&flow)).sum();
            let bytes = sum(|flow| flow.bytes);
            Arrived {
                bytes,
                progress: each().map(|flow| flow.bytes).collect(),
                wrong_bytes: sum(|flow| flow.wrong_bytes),
                packets: Some([sum(|flow| flow.packets), sum(|flow| flow.dropped)]),
                is_whole: bytes >= size,
                failure: each().find_map(|flow| flow.failure.clone()),
            }
        })
    }

    /// Runs the base station and the UEs through the faults. After each cycle, `check` looks at what has arrived.
    fn watch(
        mut self,
        ends: (Box<dyn Service>, Vec<Box<dyn Client>>),
        stop: &Cancel,
        publish: impl Fn(&Tally),
        check: impl Fn(&Station, &EmulatedAir<Checker>) -> Arrived,
    ) -> Result<Tally> {
        let flowgraph = &self.flowgraph;
        let checker = Checker::new(Stream::of(flowgraph.setup.seed, self.bytes));
        // Turn off the base station's own timeout, so that this function detects a stall from what arrives.
        let settings = flowgraph.station_settings(Some(0.0), false)?;
        let (mut station, mut air) = flowgraph.emulated_cell(settings, ends, (checker, false))?;
        let faults = air.faults.insert(Faults::new(&flowgraph.setup, frame_slots(&flowgraph.header())));
        let longest_pause = STALL * faults.longest();
        let warm_up = (self.bytes / 10).max(self.warm_up_frames * flowgraph.frame_bytes as u64);

        // For each progress count: its value, and the air time at which it last grew.
        let mut latest = Vec::new();
        let (mut tally, mut settled, mut is_whole) = (Tally::default(), 0, false);
        let outcome = station.run(&mut air, stop, |station, air| {
            let arrived = check(station, air);
            latest.resize(arrived.progress.len(), (0, 0.0));
            let pause = latest.iter().map(|(_, time)| air.time() - time).fold(0.0, f64::max);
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
            for (latest, bytes) in latest.iter_mut().zip(arrived.progress) {
                if bytes > latest.0 {
                    *latest = (bytes, air.time());
                }
            }
            let users = || station.users.iter();
            tally = Tally {
                cycles: tally.cycles + 1,
                air_time: air.time(),
                bytes: arrived.bytes,
                wrong_bytes: arrived.wrong_bytes,
                packets: arrived.packets,
                frames: users().map(|user| user.endpoint.outbound().frames).sum(),
                repeats: users().map(|user| user.endpoint.outbound().repeats).sum(),
                frames_bad: air.sink.frames_bad,
                faults: Fault::ALL.map(|fault| air.faults.as_ref().map_or(0, |faults| faults.count(fault))),
                tap_changes: users().map(|user| user.sweeper.change_count).sum(),
                longest_pause: tally.longest_pause.max(pause),
                ..std::mem::take(&mut tally)
            };
            let too_much = |&growth: &u64| growth > GROWTH.0.max((GROWTH.1 * settled as f64) as u64);
            tally.failure = if arrived.failure.is_some() {
                arrived.failure
            } else if pause > longest_pause {
                let advice = "see with `padsm link` whether these settings work without faults";
                Some(format!("the link stalled: no byte arrived in {} on the air; {advice}", si(pause, "s")))
            } else {
                let spell = |bytes: u64| si(bytes as f64, "B");
                let growth = tally.growth.filter(too_much);
                growth.map(|growth| {
                    format!(
                        "memory grew by {} from {} after the warm-up, which points to a leak in padsm",
                        spell(growth),
                        spell(settled)
                    )
                })
            };
            publish(&tally);
            is_whole = arrived.is_whole;
            tally.failure.is_none() && !is_whole
        })?;
        if let Some(StationExit::Failed(reason)) = outcome {
            tally.failure.get_or_insert(reason);
        }
        tally.interrupted = tally.failure.is_none() && !is_whole;
        Ok(tally)
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    const BYTES: u64 = 200_000;

    fn run(change: impl FnOnce(&mut Trial)) -> Tally {
        let mut trial = Trial::new(Flowgraph::shipped("office").unwrap(), BYTES, false, true);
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
        let tally = run(|trial| trial.input = Some(Box::new(io::Cursor::new(bytes))));
        assert_fails(&tally, "offset 123456 came out wrong");
        assert_eq!(tally.wrong_bytes, 1);
    }

    #[test]
    fn a_byte_too_few_or_too_many_fails_it() {
        assert_fails(&run(|trial| trial.input = Some(Box::new(Stream::of(1, BYTES - 1)))), "1 bytes missing");
        assert_fails(&run(|trial| trial.input = Some(Box::new(Stream::of(1, BYTES + 1)))), "offset 200000");
    }

    #[test]
    fn a_cycle_that_never_ends_or_that_panics_fails_it() {
        let (idle, _writer) = io::pipe().unwrap();
        let tally = run(|trial| (trial.input, trial.hang_timeout) = (Some(Box::new(idle) as _), 2 * TICK));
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
