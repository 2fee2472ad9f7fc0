//! The benchmark loops of `padsm bench`. Each returns slots per second, and fails unless its output was
//! right.

mod wideband;

use std::hint::black_box;
use std::time::{Duration, Instant};

use num_complex::Complex32;
use rand::Rng;

use crate::flowgraph::Flowgraph;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result, require};
use padsm_common::math::{complex_gaussian, random};
use padsm_phy::chain::{Demapper, Frame, Receiver};
use padsm_phy::frame::wideband::PREAMBLE_SLOTS;
use padsm_phy::frame::{self, Body, Header};
use padsm_phy::modem::{Batch, Blocks};
use padsm_phy::samples::{Cs16, Samples};
use padsm_phy::sync::{Acquirer, Candidate, Demodulator, Lock, MatchedFilter, Search, Starved, Window};
use padsm_phy::waveform::Feed;

/// Each stage's JSON key, name and measurement.
type Stage = (&'static str, &'static str, fn(&Workload) -> Result<f64>);

const CHAINS: [Stage; 5] = [
    ("transmitter", "transmitter, to CS16", |workload| workload.transmitter()),
    ("emulator", "emulator", |workload| workload.emulator()),
    ("search", "search in noise", |workload| workload.search()),
    ("receiver_cf32", "whole receiver, on floats", |workload| {
        workload.receiver(Samples::Floats(&workload.floats))
    }),
    ("receiver", "whole receiver", |workload| workload.receiver(Samples::Shorts(&workload.shorts))),
];
const FLAT: [Stage; 4] = [
    ("acquisition", "  acquisition and header", |workload| workload.acquisition()),
    ("matched_filter", "  matched filter, timing", |workload| workload.matched_filter()),
    ("detector", "  detector", |workload| workload.detector()),
    ("deframer", "  deframer", |workload| workload.deframer()),
];
const WIDEBAND: [Stage; 2] = [
    ("acquisition", "  header and training", |workload| workload.training()),
    ("equaliser", "  equaliser and detector", |workload| workload.equaliser()),
];

/// The stages to time: the whole transmit and receive chains, and then the receiver's stages for the
/// flowgraph's frame format.
pub fn stages(flowgraph: &Flowgraph) -> Vec<Stage> {
    [&CHAINS[..], if flowgraph.setup.wideband { &WIDEBAND } else { &FLAT }].concat()
}

/// The received values to aim for, 16 MB as CS16, so that the receiver's input does not sit in a core's cache.
const VALUES: usize = 1 << 22;
const NOT_DECODED: &str =
    "the frames did not decode, so there is nothing to time; raise --power-dbm or try another --seed";

fn ensure(holds: bool, problem: &str) -> Result<()> {
    holds.then_some(()).ok_or_else(|| Error::Unfinished(problem.into()))
}

fn not_decoded(_: Starved) -> Error {
    Error::Unfinished(NOT_DECODED.into())
}

/// The blocks before, the blocks themselves, and their number.
type Stored = (Batch, Batch, usize);

/// Random frames, before and after the flowgraph's channel.
pub struct Workload<'a> {
    flowgraph: &'a Flowgraph,
    duration: Duration,
    cancel: Cancel,
    pub taps: Vec<usize>,
    payloads: Vec<Vec<u8>>,
    frame_slots: usize,
    feeds: Vec<Feed>,
    floats: Vec<Complex32>,
    shorts: Vec<Cs16>,
    matched: MatchedFilter,
    /// The same samples, for the stages inside the receiver.
    window: Window,
}

impl<'a> Workload<'a> {
    pub fn new(flowgraph: &'a Flowgraph, duration: Duration, cancel: Cancel) -> Result<Self> {
        let Flowgraph { backend, nr, frame_bytes, .. } = *flowgraph;
        let frame_slots = frame::frame_slots(&flowgraph.header());
        let frame_values = frame_slots * flowgraph.waveform().sps() * nr;
        require!(
            frame_values <= VALUES,
            "one frame is too large to time in memory; lower --frame-bytes or --sps"
        );
        let mut random = random(flowgraph.setup.seed, &[]);
        let payload = |_| (0..frame_bytes).map(|_| random.next_u32() as u8).collect();
        let payloads: Vec<Vec<u8>> = (0..(VALUES / frame_values).max(2)).map(payload).collect();

        let taps = flowgraph.choose_taps(&flowgraph.sweep());
        let mut transmitter = flowgraph.transmitter(&taps)?;
        let (mut emulator, mut feed) = (flowgraph.emulator(), Feed::default());
        let (mut feeds, mut floats) = (Vec::new(), Vec::new());
        for payload in &payloads {
            transmitter.load(payload, false)?;
            while transmitter.read(&mut feed) {
                emulator.process(&feed, &mut floats);
                feeds.push(feed.clone());
            }
        }
        emulator.finish(&mut floats);
        let matched = MatchedFilter::new(flowgraph.waveform());
        let shorts = Samples::Floats(&floats).shorts(backend, &mut Vec::new()).to_vec();
        let silence = Search::new(backend, &matched, nr).memory() + 2 * PREAMBLE_SLOTS * matched.sps();
        let mut window = Window::new(backend, nr, silence, matched.suits_integers());
        window.extend(Samples::Shorts(&shorts));
        Ok(Self {
            flowgraph,
            duration,
            cancel,
            taps,
            payloads,
            frame_slots,
            feeds,
            floats,
            shorts,
            matched,
            window,
        })
    }

    pub fn frames(&self) -> usize {
        self.payloads.len()
    }

    /// The median speed of `pass`, which handles `frames` frames, or their time on the air.
    fn time(&self, frames: usize, mut pass: impl FnMut() -> Result<()>) -> Result<f64> {
        let (started, mut times) = (Instant::now(), Vec::new());
        while times.is_empty() || (started.elapsed() < self.duration && !self.cancel.is_cancelled()) {
            // Short passes are grouped, so that reading the clock does not count.
            let (start, mut passes) = (Instant::now(), 0);
            while passes * frames < self.frames() {
                pass()?;
                passes += 1;
            }
            times.push(start.elapsed().as_secs_f64() / passes as f64);
        }
        Ok((frames * self.frame_slots) as f64 / padsm_common::math::median(times).unwrap_or(f64::NAN))
    }

    fn new_receiver(&self) -> Result<Receiver> {
        self.flowgraph.receiver(self.flowgraph.nr)
    }

    /// The workload came from the same chain, so the receiver's stage checks this one too.
    fn transmitter(&self) -> Result<f64> {
        let mut transmitter = self.flowgraph.transmitter(&self.taps)?;
        let (mut feed, mut shorts) = (Feed::default(), Vec::new());
        self.time(self.frames(), || {
            for payload in &self.payloads {
                transmitter.load(payload, false)?;
                while transmitter.read(&mut feed) {
                    black_box((
                        Samples::Floats(&feed.samples).shorts(self.flowgraph.backend, &mut shorts),
                        &feed.codes,
                    ));
                }
            }
            Ok(())
        })
    }

    fn emulator(&self) -> Result<f64> {
        let (mut emulator, mut received) = (self.flowgraph.emulator(), Vec::new());
        self.time(self.frames(), || {
            for feed in &self.feeds {
                received.clear();
                emulator.process(feed, black_box(&mut received));
            }
            Ok(())
        })
    }

    fn search(&self) -> Result<f64> {
        let mut random = random(self.flowgraph.setup.seed, &[]);
        let noise = Vec::from_iter(self.floats.iter().map(|_| complex_gaussian(&mut random) * 0.1));
        let noise = Samples::Floats(&noise).shorts(self.flowgraph.backend, &mut Vec::new()).to_vec();
        let (mut receiver, mut found) = (self.new_receiver()?, false);
        self.time(self.frames(), || {
            receiver.push_cs16(&noise, |frame| found |= frame.payload.is_some());
            ensure(!found, "the receiver delivered a frame from noise")
        })
    }

    fn receiver(&self, samples: Samples) -> Result<f64> {
        let (mut receiver, mut good, mut sent) = (self.new_receiver()?, 0, 0);
        let mut check = |frame: &Frame| {
            good += usize::from(
                frame.payload.is_some()
                    && frame.payload == self.payloads.get(frame.sequence as usize).map(Vec::as_slice),
            );
        };
        let speed = self.time(self.frames(), || {
            receiver.take(samples, &mut check);
            sent += self.frames();
            Ok(())
        })?;
        receiver.finish(check);
        ensure(good == sent, NOT_DECODED)?;
        Ok(speed)
    }

    /// Finds the first frame, as the receiver does after the frame before.
    fn find(
        &self,
        search: &mut Search,
        from: i64,
        mut acquire: impl FnMut(Candidate) -> Option<Lock>,
    ) -> Result<Lock> {
        search.restart(from);
        loop {
            let Some(candidate) = search.candidate() else {
                search.step(&self.window).map_err(not_decoded)?;
                continue;
            };
            search.dismiss();
            if let Some(lock) = acquire(candidate) {
                return Ok(lock);
            }
        }
    }

    fn lock(&self, search: &mut Search, acquirer: &mut Acquirer, from: i64) -> Result<Lock> {
        self.find(search, from, |candidate| {
            acquirer.acquire(&self.window, &self.matched, candidate).ok()?.ok()
        })
    }

    fn first_lock(&self) -> Result<(Lock, Search, Acquirer)> {
        let Flowgraph { backend, nr, .. } = *self.flowgraph;
        let (mut search, mut acquirer) =
            (Search::new(backend, &self.matched, nr), Acquirer::new(backend, nr));
        Ok((self.lock(&mut search, &mut acquirer, 0)?, search, acquirer))
    }

    fn acquisition(&self) -> Result<f64> {
        let (first, mut search, mut acquirer) = self.first_lock()?;
        let from = first.start.sample() - self.matched.sps() as i64;
        self.time(1, || {
            ensure(self.lock(&mut search, &mut acquirer, from)?.header == first.header, NOT_DECODED)
        })
    }

    fn demodulate(
        &self,
        demodulator: &mut Demodulator,
        lock: &Lock,
        mut each: impl FnMut(Blocks),
    ) -> Result<()> {
        demodulator.start(&self.matched, lock);
        while !demodulator.is_done() {
            each(demodulator.next(&self.window, &self.matched, lock).map_err(not_decoded)?);
        }
        Ok(())
    }

    fn matched_filter(&self) -> Result<f64> {
        let (lock, mut demodulator) =
            (self.first_lock()?.0, Demodulator::new(self.flowgraph.backend, self.flowgraph.nr));
        self.time(1, || self.demodulate(&mut demodulator, &lock, |blocks| _ = black_box(blocks.current)))
    }

    /// The first frame's header, and its batches with the number of blocks in each.
    fn batches(&self) -> Result<(Header, Vec<Stored>)> {
        let (lock, mut batches) = (self.first_lock()?.0, Vec::new());
        let mut demodulator = Demodulator::new(self.flowgraph.backend, self.flowgraph.nr);
        self.demodulate(&mut demodulator, &lock, |Blocks { previous, current, count }| {
            batches.push((previous.clone(), current.clone(), count))
        })?;
        Ok((lock.header, batches))
    }

    fn decide(&self, demapper: &mut Demapper, header: &Header, batches: &[Stored]) {
        demapper.clear();
        demapper.detector = self.flowgraph.detector;
        for (previous, current, count) in batches {
            demapper.take(header, Blocks { current, previous, count: *count });
        }
    }

    /// Counts only the slots that the detector sees, and not the preamble's and the header's.
    fn detector(&self) -> Result<f64> {
        let ((header, batches), mut demapper) =
            (self.batches()?, Demapper::new(self.flowgraph.backend, self.flowgraph.nr));
        let speed = self.time(1, || {
            self.decide(black_box(&mut demapper), &header, &batches);
            demapper.apply_feedback(&header);
            Ok(())
        })?;
        self.check_body(&mut Body::default(), &header, &mut demapper)?;
        Ok(speed * (demapper.words.len() * header.modulation.nt()) as f64 / self.frame_slots as f64)
    }

    fn deframer(&self) -> Result<f64> {
        let ((header, batches), mut demapper) =
            (self.batches()?, Demapper::new(self.flowgraph.backend, self.flowgraph.nr));
        self.decide(&mut demapper, &header, &batches);
        let mut body = Body::default();
        self.time(1, || self.check_body(&mut body, &header, black_box(&mut demapper)))
    }

    fn check_body(&self, body: &mut Body, header: &Header, demapper: &mut Demapper) -> Result<()> {
        ensure(demapper.decode(header, body) && body.contents(header).0 == self.payloads[0], NOT_DECODED)
    }
}
