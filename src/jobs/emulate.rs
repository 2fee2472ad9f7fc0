//! A transmit recording through the emulated channel, into a receive recording.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use num_complex::Complex32;
use serde::Serialize;

use super::{Conditions, Control};
use crate::files::{Guard, guard};
use crate::flowgraph::{Budget, Flowgraph};
use crate::recording::{Description, Reader, Recorded, Storage, Writer};
use padsm_common::error::{Error, Result, require};
use padsm_phy::chain::{Frame, Receiver, Statistics};
use padsm_phy::modem::Modulation;
use padsm_phy::samples::Samples;
use padsm_phy::waveform::Feed;

/// Records what the antennas hear of a transmit recording, with the frames as annotations.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Emulate {
    /// The channel. The waveform and the symbol rate are the recording's, but for the keys that were set
    /// through [`Flowgraph::with`].
    pub flowgraph: Flowgraph,
    /// A transmit recording, with its `.taps` file beside it.
    pub replay: PathBuf,
    /// The name of the new recording.
    pub record: PathBuf,
    /// How to store its samples.
    pub storage: Storage,
}

/// What an [`Emulate`] wrote.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct EmulateResult {
    /// What was emulated.
    #[serde(flatten)]
    pub conditions: Conditions,
    /// The taps that the transmission used, in ascending order.
    pub taps: Vec<usize>,
    /// The frames that a receiver decodes from the new recording.
    pub frames_ok: u64,
    /// Those that it finds, and that fail their CRC.
    pub frames_bad: u64,
    /// Whether the job was cancelled.
    pub interrupted: bool,
    /// Whether the transmit recording or its tap schedule was cut short.
    pub truncated: bool,
    /// The new recording.
    #[serde(flatten)]
    pub recorded: Recorded,
}

impl Emulate {
    /// Reads `replay`, and writes `record` as floats.
    pub fn new(flowgraph: Flowgraph, replay: impl Into<PathBuf>, record: impl Into<PathBuf>) -> Self {
        Self { flowgraph, replay: replay.into(), record: record.into(), storage: Storage::default() }
    }

    /// Runs to the end of the recording. Progress is in samples.
    ///
    /// # Errors
    /// If `replay` is no transmit recording, the emulator cannot run it, or `record` is an input or cannot
    /// be written.
    pub fn run(&self, control: &mut Control) -> std::result::Result<EmulateResult, Error> {
        let _guard = Guard::enter(self.flowgraph.files())?;
        let mut reader = Reader::open(&self.replay)?.with_backend(self.flowgraph.backend);
        let mut flowgraph = self.flowgraph.for_recording(&reader)?.flowgraph;
        flowgraph.check_emulation()?;
        let mut schedule = Schedule::open(&self.replay, &reader, &flowgraph)?;
        let Flowgraph { environment_name, setup, nr, .. } = flowgraph;
        let own_sps = setup.impairments.receiver_sps;
        let sps = own_sps.unwrap_or(setup.waveform.sps() as f64);
        let description = Description {
            text: format!(
                "A PA-DSM transmission through the emulated {environment_name}, seed {}",
                setup.seed
            ),
            storage: self.storage,
            sample_rate: Some(sps * setup.symbol_rate),
            symbol_rate: own_sps.map(|_| setup.symbol_rate),
            frequency: Some(flowgraph.propagation.frequency),
            ..Description::new(nr, setup.waveform)
        };
        let mut output = Output {
            recorder: Writer::create(&self.record, description)?,
            statistics: Statistics::default(),
            modulation: None,
            outcome: Ok(()),
        };

        let (mut emulator, mut receiver, mut received) =
            (flowgraph.emulator().at_radio_rate(), flowgraph.receiver(nr)?.with_input_sps(sps)?, Vec::new());
        while !control.is_cancelled() && !schedule.ran_out {
            let Some(samples) = reader.read()? else { break };
            emulator.process(schedule.feed(samples)?, &mut received);
            output.take(&mut receiver, &mut received)?;
            control.status(reader.position(), reader.length(), || {
                format!("{} frames", output.statistics.headers())
            });
        }
        control.finish(reader.position(), |_| {});
        emulator.finish(&mut received);
        output.take(&mut receiver, &mut received)?;
        receiver.finish(|frame| output.accept(frame));
        output.outcome?;

        let (taps, interrupted) = (schedule.taps_used(), control.is_cancelled());
        flowgraph.modulation = output.modulation.unwrap_or(flowgraph.modulation);
        if taps.len() == flowgraph.modulation.nt() {
            // The frames' code and size are the sender's, so the budget is consulted only if frames were lost.
            if output.statistics.frames_ok < output.statistics.headers().max(1) {
                let warnings = flowgraph.warnings(&Budget::new(&flowgraph, &taps));
                warnings.iter().for_each(|warning| log::warn!("{warning}"));
            }
        }
        if schedule.ran_out {
            let path = &schedule.path;
            log::warn!("{path:?} is truncated: it ends before the samples do, and the rest were left out");
        }
        let truncated = schedule.ran_out || reader.warn_if_truncated();
        Ok(EmulateResult {
            conditions: Conditions::of(&flowgraph),
            taps,
            frames_ok: output.statistics.frames_ok,
            frames_bad: output.statistics.frames_bad,
            interrupted,
            truncated,
            recorded: output.recorder.close(!interrupted && !truncated)?,
        })
    }
}

/// The `.taps` file, read in step with the samples.
struct Schedule {
    path: PathBuf,
    file: BufReader<File>,
    sps: u64,
    /// The number of taps that the emulated waveguide has.
    available: usize,
    samples: u64,
    used: [bool; 256],
    ran_out: bool,
    feed: Feed,
}

impl Schedule {
    fn open(name: &Path, reader: &Reader, flowgraph: &Flowgraph) -> Result<Self> {
        let (path, channels) = (reader.schedule.clone(), reader.channels());
        require!(
            channels == 1,
            "{name:?} has {channels} channels, so it is not a waveguide feed; use a recording from tx --record"
        );
        let file = File::open(&path).map_err(|cause| {
            Error::Invalid(format!(
                "cannot open the tap schedule {path:?}: {cause}; use a recording from tx --record"
            ))
        })?;
        guard::reads(&path)?;
        let (sps, available) = (flowgraph.waveform().sps() as u64, flowgraph.propagation.environment.taps);
        Ok(Self {
            path,
            file: BufReader::new(file),
            sps,
            available,
            samples: 0,
            used: [false; 256],
            ran_out: false,
            feed: Feed::default(),
        })
    }

    /// The next samples, with the codes of the slots that begin in them.
    fn feed(&mut self, samples: &[Complex32]) -> Result<&Feed> {
        let slots_before = self.samples.div_ceil(self.sps);
        let wanted = (self.samples + samples.len() as u64).div_ceil(self.sps) - slots_before;
        self.feed.codes.clear();
        let read = self.file.by_ref().take(wanted).read_to_end(&mut self.feed.codes);
        let slots = read.map_err(Error::io(format!("cannot read {:?}", self.path)))? as u64;
        self.ran_out = slots < wanted;
        for &code in &self.feed.codes {
            require!(
                usize::from(code) <= self.available,
                "the recording uses tap {}, and this waveguide has taps 0 to {}; choose another --env, or other --taps for tx",
                code - 1,
                self.available - 1
            );
            self.used[usize::from(code)] = true;
        }
        let covered = samples.len().min(((slots_before + slots) * self.sps - self.samples) as usize);
        self.feed.samples.clear();
        self.feed.samples.extend_from_slice(&samples[..covered]);
        self.samples += covered as u64;
        Ok(&self.feed)
    }

    fn taps_used(&self) -> Vec<usize> {
        (0..self.available).filter(|tap| self.used[tap + 1]).collect()
    }
}

/// The recording being made, and what a receiver finds in it.
struct Output {
    recorder: Writer,
    statistics: Statistics,
    modulation: Option<Modulation>,
    outcome: Result<()>,
}

impl Output {
    fn take(&mut self, receiver: &mut Receiver, received: &mut Vec<Complex32>) -> Result<()> {
        self.recorder.put(Samples::Floats(received))?;
        receiver.push(received, |frame| self.accept(frame));
        received.clear();
        std::mem::replace(&mut self.outcome, Ok(()))
    }

    fn accept(&mut self, frame: &Frame) {
        self.statistics.add(frame);
        self.modulation = Some(frame.modulation);
        if self.outcome.is_ok() {
            self.outcome = self.recorder.annotate(frame);
        }
    }
}
