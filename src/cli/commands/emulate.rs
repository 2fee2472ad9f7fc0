//! `padsm emulate`: a transmit recording through the channel, into a receive recording.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use clap::Args;
use num_complex::Complex32;

use crate::chain::{Frame, Receiver, Statistics};
use crate::cli::progress::Progress;
use crate::cli::replay::{Format, Replay, storage};
use crate::cli::settings::{Settings, describe};
use crate::cli::{Global, Report, interrupt};
use crate::error::{Error, Result, require};
use crate::flowgraph::Budget;
use crate::modem::Modulation;
use crate::radio::SampleSource;
use crate::recording::{Description, Name, Storage, TAPS, Writer};
use crate::samples::Samples;
use crate::waveform::Feed;

/// Pass a transmit recording through the emulated channel
#[derive(Args)]
#[command(after_help = "\
The waveform and the symbol rate are the recording's, unless a flag gives others.

Example:
  padsm emulate --replay sent.sigmf-meta --record heard --env factory --power-dbm 10")]
pub struct Emulate {
    /// A recording from tx --record, with its .taps file
    #[arg(long, value_name = "NAME")]
    replay: PathBuf,
    /// Write what the antennas hear as NAME.sigmf-meta and NAME.sigmf-data
    #[arg(long, value_name = "NAME")]
    record: PathBuf,
    /// How to store the recording's samples
    #[arg(long, value_name = "TYPE", default_value = "cf32_le", value_parser = storage())]
    record_type: Storage,
    #[command(flatten)]
    settings: Settings,
}

impl Emulate {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let mut replay = Replay::open(&self.replay, &Format::default(), &self.settings, global)?;
        let mut flowgraph = replay.flowgraph.clone();
        flowgraph.check_emulation()?;
        let mut schedule = Schedule::open(&self.replay, &replay)?;
        let description = Description {
            text: format!(
                "A PA-DSM transmission through the emulated {}, seed {}",
                flowgraph.environment_name, flowgraph.setup.seed
            ),
            storage: self.record_type,
            channels: flowgraph.nr,
            waveform: flowgraph.waveform(),
            sample_rate: Some(flowgraph.setup.sample_rate()),
            frequency: Some(flowgraph.propagation.frequency),
        };
        let mut heard = Heard {
            recorder: Writer::create(&self.record, description)?,
            statistics: Statistics::default(),
            modulation: None,
            outcome: Ok(()),
        };

        let mut receiver = flowgraph.receiver(flowgraph.nr)?;
        let (mut emulator, mut scratch, mut received) = (flowgraph.emulator(), Vec::new(), Vec::new());
        let (stop, mut progress) = (interrupt::watch()?, Progress::new(replay.length));
        while !stop.load(Ordering::Relaxed) && !schedule.ran_out {
            let Some(samples) = replay.reader.read()? else { break };
            emulator.process(schedule.feed(samples.floats(global.simd, &mut scratch))?, &mut received);
            heard.take(&mut receiver, &mut received)?;
            progress.update(replay.reader.samples(), || format!("{} frames", heard.statistics.headers()));
        }
        drop(progress);
        emulator.finish(&mut received);
        heard.take(&mut receiver, &mut received)?;
        receiver.finish(|frame| heard.accept(frame));
        heard.outcome?;

        let taps = schedule.taps_used();
        flowgraph.modulation = heard.modulation.unwrap_or(flowgraph.modulation);
        if taps.len() == flowgraph.modulation.nt() {
            flowgraph
                .warnings(&Budget::new(&flowgraph, &taps))
                .iter()
                .for_each(|warning| log::warn!("{warning}"));
        }
        let mut report = describe(&flowgraph);
        let interrupted = stop.load(Ordering::Relaxed);
        if schedule.ran_out {
            log::warn!(
                "{:?} is truncated: it ends before the samples do, and the rest were left out",
                schedule.path
            );
        }
        report.data_missing = interrupted || schedule.ran_out || replay.warn_if_truncated();
        let Statistics { frames_ok, frames_bad, .. } = heard.statistics;
        report.line("Frames", format!("{frames_ok} good and {frames_bad} bad ones are annotated"));
        report.key("taps", taps);
        report.key("frames_ok", frames_ok);
        report.key("frames_bad", frames_bad);
        report.key("interrupted", interrupted);
        let recorded = heard.recorder.close(!interrupted)?;
        report.line("Recording", &recorded);
        report.keys(&recorded);
        Ok(report)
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
    fn open(name: &Path, replay: &Replay) -> Result<Self> {
        let (path, channels) = (Name::new(name).file(TAPS), replay.reader.antennas());
        require!(
            channels == 1,
            "{name:?} has {channels} channels, so it is not a waveguide feed; use a recording from tx --record"
        );
        let file = File::open(&path).map_err(|cause| {
            Error::Invalid(format!(
                "cannot open the tap schedule {path:?}: {cause}; use a recording from tx --record"
            ))
        })?;
        let (sps, available) =
            (replay.flowgraph.waveform().sps() as u64, replay.flowgraph.propagation.environment.taps);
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
struct Heard {
    recorder: Writer,
    statistics: Statistics,
    modulation: Option<Modulation>,
    outcome: Result<()>,
}

impl Heard {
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
