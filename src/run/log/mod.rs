//! The logs of a run: `--frame-log`, a line of JSON for each frame, and `--sweep-log`, a sweep file.
//!
//! A log line combines what up to three parties know: the receiver's measurements, the sender's taps and
//! clock, and the emulator's true position and SNR. Only the log sees all three; none of it is passed to the
//! receiver.

mod line;
mod station;
mod sweeps;
mod truth;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use padsm_common::error::{Error, Result};
use padsm_phy::chain::Frame;
use padsm_phy::frame::{SEQUENCE_PERIOD, frame_slots};
use serde_json::json;

pub use line::in_nanoseconds;
use line::{Line, Mode};
pub use sweeps::LoggedSweep;
use truth::Truth;

use super::reception::Destination;
use crate::files::Output;
use crate::flowgraph::Flowgraph;
use crate::results::{Row, row, without_folders};
use crate::settings::keys;

/// A handle on a run's logs. The receiving end and the base station each hold one.
#[derive(Clone)]
pub struct RunLog(Arc<Mutex<Logs>>);

#[derive(Default)]
struct Logs {
    frames: Option<Output>,
    sweeps: Option<Output>,
    sweep_count: u64,
    /// Extra fields, such as the settings, that go only in the log's first line.
    preface: Row,
    symbol_rate: Option<f64>,
    /// The receiver's samples per slot.
    sps: f64,
    /// The emulated channel of each user.
    truth: Vec<Truth>,
    /// The taps of a one-way link in the transmitter's order, by the first frame that went through them.
    taps: BTreeMap<u64, Vec<usize>>,
    /// In a one-way run, the next expected frame.
    due: Option<Due>,
    /// In a two-way run, the frames that the base station has sent and that have not been logged yet.
    in_flight: Vec<SentFrame>,
    /// A UE's air time in seconds, if it is set by [`RunLog::set_clock`].
    clock: Option<f64>,
    /// A write error from a callback that could not return it. `finish` returns it.
    failure: Option<Error>,
}

/// The next expected frame of a one-way transfer, extrapolated from the earlier frames. Times are in seconds.
#[derive(Clone, Copy)]
struct Due {
    number: u64,
    time: Option<f64>,
    period: Option<f64>,
    mode: Mode,
}

struct SentFrame {
    user: u8,
    number: u64,
    time: f64,
    mode: Mode,
    taps: Vec<usize>,
    bytes: usize,
}

impl RunLog {
    /// Creates the log files. `symbol_rate` is `None` for a recording that does not state it.
    pub fn open(destination: &Destination, symbol_rate: Option<f64>) -> Result<Self> {
        let create = |path: &Option<PathBuf>| path.as_deref().map(Output::create).transpose();
        let (frames, sweeps) = (create(&destination.frame_log)?, create(&destination.sweep_log)?);
        Ok(Self(Arc::new(Mutex::new(Logs { frames, sweeps, symbol_rate, ..Logs::default() }))))
    }

    /// Puts the flowgraph's settings and padsm's version in the first line. Call it before any frame.
    pub fn describe(&self, flowgraph: &Flowgraph) {
        let logs = &mut *self.logs();
        logs.sps = flowgraph.waveform().sps() as f64;
        if logs.frames.is_some() {
            let mut settings = flowgraph.builder.defaults(keys::EMULATED_LINK | keys::RADIO_LINK);
            settings.extend(flowgraph.builder.record().into_iter().flatten());
            let settings = without_folders("settings", &settings.into());
            logs.preface = row(json!({"padsm_version": env!("CARGO_PKG_VERSION"), "settings": settings}));
        }
    }

    fn logs(&self) -> MutexGuard<'_, Logs> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether a frame log is being written. If so, the receiver must keep each frame's blocks, from which
    /// the logged channel gains are estimated.
    pub fn has_frames(&self) -> bool {
        self.logs().frames.is_some()
    }

    /// Sets the receiver's samples per slot, for a stream whose rate is not the flowgraph's.
    pub fn set_sps(&self, sps: f64) {
        self.logs().sps = sps;
    }

    /// Makes the logs include each emulated user's true position and SNR.
    pub fn emulates(&self, users: &[Flowgraph]) {
        let logs = &mut *self.logs();
        if logs.frames.is_some() || logs.sweeps.is_some() {
            logs.truth = users.iter().map(Truth::new).collect();
            logs.preface.insert("blockages".into(), truth::blockages(&users[0]));
        }
    }

    /// Records that this process transmits a one-way transfer through `taps`, starting at the receiver's
    /// first sample, so that missed frames can be logged too.
    pub fn sends(&self, flowgraph: &Flowgraph, taps: &[usize]) {
        let (header, logs) = (flowgraph.header(), &mut *self.logs());
        let period = Some(frame_slots(&header) as f64 / flowgraph.symbol_rate());
        logs.due = Some(Due { number: 0, time: Some(0.0), period, mode: Mode::of_header(&header) });
        logs.taps.insert(0, taps.into());
    }

    /// Notes that the one-way transfer goes through other `taps` from frame `number` on.
    pub fn changes_taps(&self, number: u64, taps: &[usize]) {
        let logs = &mut *self.logs();
        if logs.frames.is_some() {
            logs.taps.insert(number, taps.into());
        }
    }

    /// Logs a received frame of a one-way transfer, after one line for each missed frame before it. A failed
    /// frame's number may be wrong, so gaps are inferred from it only if `is_believed`.
    pub fn one_way(&self, number: u64, frame: &Frame, is_believed: bool) -> Result<()> {
        let logs = &mut *self.logs();
        if logs.frames.is_none() {
            return Ok(());
        }
        let time = logs.symbol_rate.map(|rate| frame.start as f64 / (logs.sps * rate));
        if is_believed {
            // Estimate the times of the missed frames by spacing them evenly over the gap.
            if let Some(due) = logs.due.as_mut().filter(|due| due.number < number) {
                due.period =
                    time.zip(due.time).map(|(time, due_at)| (time - due_at) / (number - due.number) as f64);
            }
            logs.missing_up_to(number)?;
            let period = logs.symbol_rate.map(|rate| frame.slots as f64 / rate);
            let time = time.zip(period).map(|(time, period)| time + period);
            logs.due = Some(Due { number: number + 1, time, period, mode: Mode::of(frame) });
        }
        let taps = logs.taps_of(number);
        logs.write(Line { time_s: time, taps, ..Line::heard(number, frame, logs.symbol_rate) })
    }

    /// Ends a one-way transfer of `frames` frames, and logs a line for each missed frame at its end.
    pub fn end_one_way(&self, frames: u64) -> Result<()> {
        self.logs().missing_up_to(frames)
    }

    /// Sets the air time for the next log lines of a UE on a radio. Its receiver's sample count cannot serve,
    /// because it omits the time in which the UE transmits.
    pub fn set_clock(&self, seconds: f64) {
        self.logs().clock = Some(seconds);
    }

    /// Logs a data frame that a UE of the two-way link heard.
    pub fn downlink(&self, number: u64, frame: &Frame) -> Result<()> {
        let logs = &mut *self.logs();
        if logs.frames.is_none() {
            return Ok(());
        }
        let is_this = |sent: &SentFrame| {
            sent.user == frame.address.user
                && sent.number % u64::from(SEQUENCE_PERIOD) == u64::from(frame.sequence)
        };
        let mut line = Line::heard(number, frame, logs.symbol_rate);
        match logs.in_flight.iter().position(is_this) {
            Some(index) => {
                let sent = logs.in_flight.remove(index);
                logs.settle(
                    |earlier| earlier.user == sent.user && earlier.time < sent.time,
                    |_| Some(false),
                )?;
                (line.time_s, line.taps) = (Some(sent.time), Some(sent.taps));
            }
            None => {
                line.time_s =
                    logs.clock.zip(logs.symbol_rate).map(|(now, rate)| now - frame.slots as f64 / rate);
            }
        }
        logs.write(line)
    }

    /// Logs a sweep.
    pub fn sweep(&self, sweep: LoggedSweep) -> Result<()> {
        self.logs().sweep(sweep)
    }

    /// Whether writing a base station event to a log has failed, so that the run should stop.
    pub fn has_failed(&self) -> bool {
        self.logs().failure.is_some()
    }

    /// Logs the frames still in flight, and gives the log files their final names.
    pub fn finish(&self, whole: bool) -> Result<()> {
        let logs = &mut *self.logs();
        logs.failure.take().map_or(Ok(()), Err)?;
        // In the emulator a frame that has not arrived by now is lost. On radios the fate of the last frames
        // is unknown.
        let heard = (!logs.truth.is_empty()).then_some(false);
        logs.settle(|_| true, |_| heard)?;
        if logs.sweep_count == 0 && logs.sweeps.take().is_some() {
            log::warn!("the run made no sweep, so --sweep-log wrote nothing");
        }
        [logs.frames.take(), logs.sweeps.take()]
            .into_iter()
            .flatten()
            .try_for_each(|file| file.finish(whole).map(drop))
    }
}

impl Logs {
    /// The taps that frame `number` of a one-way transfer was sent through, if this process sent it.
    fn taps_of(&self, number: u64) -> Option<Vec<usize>> {
        self.taps.range(..=number).next_back().map(|(_, taps)| taps.clone())
    }

    /// The emulated channel of a user. A one-way link sends to user 0.
    fn truth_of(&self, user: u8) -> Option<&Truth> {
        self.truth.get(usize::from(user.max(1)) - 1)
    }

    fn write(&mut self, mut line: Line) -> Result<()> {
        if let Some((truth, time)) = self.truth_of(line.user).zip(line.time_s) {
            line.position = truth.position(time);
            line.true_snr_db = line.taps.as_ref().and_then(|taps| truth.snr_db(taps, time));
        }
        line.preface = std::mem::take(&mut self.preface);
        let text = serde_json::to_string(&line).expect("every key is a string") + "\n";
        self.frames.iter_mut().try_for_each(|file| file.put(text.as_bytes()))
    }

    /// Writes a "missed" line for each expected frame of a one-way transfer numbered below `end`.
    fn missing_up_to(&mut self, end: u64) -> Result<()> {
        let Some(Due { number: first, time, period, mode }) = self.due.filter(|_| self.frames.is_some())
        else {
            return Ok(());
        };
        (first..end).try_for_each(|number| {
            let time_s = time.zip(period).map(|(time, period)| time + (number - first) as f64 * period);
            self.write(Line {
                time_s,
                taps: self.taps_of(number),
                heard: Some(false),
                ..Line::sent(number, mode)
            })
        })
    }

    /// Logs and removes the in-flight frames that `is_due` selects. `heard` says whether a frame number was
    /// received, or `None` if unknown. ACKs cover only good frames, so a frame known to be heard is also
    /// logged as good.
    fn settle(
        &mut self,
        is_due: impl Fn(&SentFrame) -> bool,
        heard: impl Fn(u64) -> Option<bool>,
    ) -> Result<()> {
        for sent in Vec::from_iter(self.in_flight.extract_if(.., |sent| is_due(sent))) {
            let (SentFrame { user, number, time, mode, taps, bytes }, heard) = (&sent, heard(sent.number));
            let (time_s, taps, bytes, ok) =
                (Some(*time), Some(taps.clone()), Some(*bytes), heard == Some(true));
            self.write(Line { user: *user, time_s, taps, bytes, heard, ok, ..Line::sent(*number, *mode) })?;
        }
        Ok(())
    }

    fn sweep(&mut self, sweep: LoggedSweep) -> Result<()> {
        if self.sweeps.is_none() {
            return Ok(());
        }
        let rows = sweep.rows(self.sweep_count, self.truth_of(sweep.user));
        self.sweep_count += 1;
        self.sweeps.iter_mut().try_for_each(|file| file.put(rows.as_bytes()))
    }
}
