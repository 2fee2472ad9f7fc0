//! The speed and the latency of a UE's receive path: the receiver, decryption, ARQ and the answers to polls.
//!
//! What a UE hears in an emulated run is kept in memory. Keys and nonces follow from the seed, so a new UE that is given
//! those samples joins the same session, and accepts the same frames.

use std::cell::Cell;
use std::time::{Duration, Instant};

use num_complex::Complex32;
use serde::Serialize;

use crate::flowgraph::{Flowgraph, Medium};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};
use padsm_common::math::median;
use padsm_mac::application::{FileReceiver, LoadGenerator};
use padsm_mac::{Adapts, Air, PayloadSink, StationSettings, Timing};
use padsm_phy::chain::Frame;
use padsm_phy::selection::Listener;
use padsm_phy::waveform::Feed;

/// The number of complex values to record: 64 MB, so that they do not stay in a cache.
const VALUES: usize = 1 << 23;
/// The number of values that a radio hands over at a time: to a UE that has a backlog, and to one that has none.
const FULL_CHUNK: usize = 1 << 15;
const SHORT_CHUNK: usize = 1 << 12;
/// The id of the UE, which also picks its stream of random numbers.
const USER: u8 = 1;
const NO_LINK: &str =
    "the UE received no data, so there is nothing to time; raise --power-dbm or try another --seed";

/// The speed of a UE's receive path on samples from memory, as floats.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct UeSpeed {
    /// The number of threads that decode.
    pub threads: usize,
    /// The slots per second that the UE takes in, when samples are always waiting in the radio's buffer.
    pub slots_per_s: f64,
    /// The median latency in seconds, when no samples are waiting: from the hand-over of the samples that complete a
    /// data frame, until that frame has been decrypted.
    pub median_latency_s: f64,
    /// The 99th percentile of that latency.
    pub p99_latency_s: f64,
}

/// What a UE heard of a base station that keeps the downlink full, in the flowgraph's own mode.
#[derive(Default)]
pub struct Downlink {
    values: Vec<Complex32>,
    /// For each step of the base station, such as a run of frames with its poll: the index at which its values end, and
    /// the air time after the step, in samples.
    steps: Vec<(usize, u64)>,
    good_frames: usize,
}

impl PayloadSink for Downlink {
    fn note(&mut self, _: u64, frame: &Frame) -> Result<()> {
        self.good_frames += usize::from(frame.payload.is_some());
        Ok(())
    }

    fn hear(&mut self, samples: &[Complex32]) -> Result<()> {
        self.values.extend_from_slice(samples);
        Ok(())
    }

    fn deliver(&mut self, _: &[u8]) -> Result<()> {
        Ok(())
    }
}

impl Downlink {
    pub fn record(flowgraph: &Flowgraph, cancel: &Cancel) -> Result<Self> {
        let settings =
            StationSettings { adapts: Adapts::default(), ..flowgraph.station_settings(None, false)? };
        let applications = (Box::new(LoadGenerator) as _, vec![Box::new(FileReceiver::default()) as _]);
        let (mut station, mut air) =
            flowgraph.emulated_cell(settings, applications, (Self::default(), false))?;
        let sweep = flowgraph.sweep();
        station.start_from(USER, &sweep.rssi_db, &flowgraph.choose_taps(&sweep));
        station.run(&mut air, cancel, |_, air| {
            let step = (air.sink.values.len(), air.now());
            air.sink.steps.push(step);
            step.0 < VALUES
        })?;
        Ok(air.sink)
    }

    /// Replays the downlink to new UEs for `duration`, and at least once.
    pub fn time(
        &self,
        flowgraph: &Flowgraph,
        threads: usize,
        duration: Duration,
        cancel: &Cancel,
    ) -> Result<UeSpeed> {
        let (started, mut times, mut latencies) = (Instant::now(), Vec::new(), Vec::new());
        while times.is_empty() || (started.elapsed() < duration && !cancel.is_cancelled()) {
            times.push(self.replay(flowgraph, threads, true)?.0);
            latencies.extend(self.replay(flowgraph, threads, false)?.1);
        }
        latencies.sort_unstable_by(f64::total_cmp);
        let slots = self.values.len() / (flowgraph.nr * flowgraph.waveform().sps());
        Ok(UeSpeed {
            threads,
            slots_per_s: slots as f64 / median(times).unwrap_or(f64::NAN),
            median_latency_s: latencies[latencies.len() / 2],
            p99_latency_s: latencies[latencies.len() * 99 / 100],
        })
    }

    /// Resteps the seconds that a new UE takes over the whole downlink, and the latency of each good data frame.
    fn replay(&self, flowgraph: &Flowgraph, threads: usize, is_behind: bool) -> Result<(f64, Vec<f64>)> {
        let receiver = flowgraph.receiver_on(Medium::Radio, flowgraph.nr)?.with_threads(threads);
        let (client, credentials) =
            (Box::new(FileReceiver::default()), flowgraph.emulated_credentials(USER.into())?);
        let mut terminal = flowgraph.terminal((client, Some(USER)), credentials, (receiver, flowgraph.nr))?;
        let (started, mut first) = (Instant::now(), 0);
        let handed_over = Cell::new(started);
        let mut stopwatch = Stopwatch { handed_over: &handed_over, latencies: Vec::new() };
        for &(end, now) in &self.steps {
            let rest = &self.values[std::mem::replace(&mut first, end)..end];
            let mut radio = MemoryRadio { rest, now, is_behind, handed_over: &handed_over };
            while !radio.rest.is_empty() {
                terminal.serve(&mut radio, &mut stopwatch)?;
            }
        }
        if stopwatch.latencies.len() < self.good_frames.max(1) {
            return Err(Error::Unfinished(NO_LINK.into()));
        }
        Ok((started.elapsed().as_secs_f64(), stopwatch.latencies))
    }
}

/// Notes the latency of each good data frame.
struct Stopwatch<'a> {
    handed_over: &'a Cell<Instant>,
    latencies: Vec<f64>,
}

impl PayloadSink for Stopwatch<'_> {
    fn note(&mut self, _: u64, frame: &Frame) -> Result<()> {
        self.latencies.extend(frame.payload.map(|_| self.handed_over.get().elapsed().as_secs_f64()));
        Ok(())
    }

    fn deliver(&mut self, _: &[u8]) -> Result<()> {
        Ok(())
    }
}

/// A radio that hears one step of the base station from memory, and drops what it is given to send.
struct MemoryRadio<'a> {
    rest: &'a [Complex32],
    now: u64,
    /// Whether the rest of the step counts as waiting in the radio's buffer.
    is_behind: bool,
    handed_over: &'a Cell<Instant>,
}

impl Air for MemoryRadio<'_> {
    fn timing(&self) -> Timing {
        Timing { switching: 0, latency: 0, sweep_share: 0.0, real_time: true }
    }

    fn now(&self) -> u64 {
        self.now
    }

    fn send(&mut self, _: &Feed) -> Result<()> {
        Ok(())
    }

    fn turn(&mut self, _: usize) -> Result<()> {
        Ok(())
    }

    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        self.handed_over.set(Instant::now());
        let chunk;
        (chunk, self.rest) =
            self.rest.split_at(self.rest.len().min(if self.is_behind { FULL_CHUNK } else { SHORT_CHUNK }));
        chunk.clone_into(samples);
        Ok(())
    }

    /// With any backlog, the UE does not wait for its workers. This backlog is too small to make it skip a decoding pass.
    fn backlog(&self) -> f64 {
        if self.is_behind && !self.rest.is_empty() { f64::MIN_POSITIVE } else { 0.0 }
    }

    fn rest_until(&mut self, _: u64) -> Result<()> {
        Ok(())
    }
}

impl Listener for MemoryRadio<'_> {
    fn listen(&mut self, _: Option<usize>, _: usize, _: &mut [Complex32]) -> Result<()> {
        unreachable!("only a base station sweeps")
    }

    fn position(&self) -> u64 {
        self.now
    }
}
