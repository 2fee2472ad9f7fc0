//! Plays a transmit recording as a run's source: its samples, with the tap codes from its `.taps` file.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use padsm_common::error::{Error, Result, require};
use padsm_phy::waveform::Feed;

use super::Source;
use crate::files::guard;
use crate::flowgraph::Flowgraph;
use crate::recording::Reader;

pub struct RecordedFeed {
    pub reader: Reader,
    schedule_path: PathBuf,
    schedule: BufReader<File>,
    schedule_ran_out: bool,
    sps: u64,
    waveguide_taps: usize,
    /// Number of samples read so far.
    samples: u64,
    /// The taps in the order of their first use, which is the transmitter's order.
    pub taps: Vec<usize>,
    /// The frames that have ended so far. Only the end of a frame has code 0, which selects no tap.
    pub frames: u64,
    latest_code: u8,
}

impl RecordedFeed {
    /// Opens the tap schedule that belongs to `reader`. `name` is the recording's name in error messages.
    pub fn open(name: &Path, reader: Reader, flowgraph: &Flowgraph) -> Result<Self> {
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
        Ok(Self {
            reader,
            schedule_path: path,
            schedule: BufReader::new(file),
            schedule_ran_out: false,
            sps: flowgraph.waveform().sps() as u64,
            waveguide_taps: flowgraph.propagation.environment.taps,
            samples: 0,
            taps: Vec::new(),
            frames: 0,
            latest_code: 0,
        })
    }

    /// Call at the end of the run. Returns whether the samples or the tap schedule were truncated, and logs a
    /// warning if so.
    pub fn warn_if_truncated(&self) -> bool {
        if self.schedule_ran_out {
            let path = &self.schedule_path;
            log::warn!(
                "{path:?} is truncated: it ends before the samples do, so the remaining samples were left \
                 out; record it again with tx --record"
            );
        }
        self.schedule_ran_out || self.reader.warn_if_truncated()
    }

    /// The seconds on the air so far.
    pub fn air_time(&self, symbol_rate: f64) -> f64 {
        self.samples as f64 / (self.sps as f64 * symbol_rate)
    }
}

impl Source for RecordedFeed {
    fn next(&mut self, feed: &mut Feed, stop: bool) -> Result<bool> {
        if stop || self.schedule_ran_out {
            return Ok(false);
        }
        let Some(samples) = self.reader.read()? else { return Ok(false) };
        // Read one tap code for each slot that begins within these samples.
        let slots_before = self.samples.div_ceil(self.sps);
        let wanted = (self.samples + samples.len() as u64).div_ceil(self.sps) - slots_before;
        feed.codes.clear();
        let read = self.schedule.by_ref().take(wanted).read_to_end(&mut feed.codes);
        let slots = read.map_err(Error::io(format!("cannot read {:?}", self.schedule_path)))? as u64;
        self.schedule_ran_out = slots < wanted;
        for &code in &feed.codes {
            let follows_tap = std::mem::replace(&mut self.latest_code, code) != 0;
            match usize::from(code).checked_sub(1) {
                None => self.frames += u64::from(follows_tap),
                Some(tap) if self.taps.contains(&tap) => {}
                Some(tap) => {
                    require!(
                        tap < self.waveguide_taps,
                        "the recording uses tap {tap}, and this waveguide has taps 0 to {}; choose another --env, or other --taps for tx",
                        self.waveguide_taps - 1
                    );
                    self.taps.push(tap);
                }
            }
        }
        let covered = samples.len().min(((slots_before + slots) * self.sps - self.samples) as usize);
        feed.samples.clear();
        feed.samples.extend_from_slice(&samples[..covered]);
        self.samples += covered as u64;
        Ok(true)
    }
}
