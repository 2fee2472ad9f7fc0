//! Schedules frames into bursts, and keeps the tap switch in step with them.

use std::collections::VecDeque;
use std::time::Duration;

use crossbeam::channel;
use num_complex::Complex32;

use crate::radio::soapy::{Output, RadioSettings};
use crate::radio::{ReadBack, StreamErrors};
use crate::switch::{Pacing, Switch};
use padsm_common::cancel::Cancel;
use padsm_common::error::Result;
use padsm_phy::waveform::Feed;

/// The limits on one write to the radio: in seconds, and (the next constant) in samples.
const WRITE_TIME: f64 = 0.004;
const LARGEST_WRITE: usize = 4096;
/// The switch's GPIO commands are issued this many writes after their samples. The radio's buffer must hold
/// that many writes, or a write would block when a command is due.
const WRITES_AHEAD: usize = 4;
/// The least time between two bursts, in nanoseconds.
const GAP: i64 = 50_000;
/// The minimum scheduling lead, in nanoseconds, of a repeated frame in the sequencer's burst mode. Such
/// frames follow each other so closely that the radio's buffer may hold under a millisecond of them.
const REPEAT_LEAD: i64 = 250_000;
/// How far a continuous burst is written ahead of the radio's clock, in nanoseconds beyond the lead time.
const HORIZON: i64 = 200_000_000;
/// A missed trigger can be detected only when the radio's buffer is empty, because a frame may still be in
/// it. So the stream is drained and the switch checked every `RESYNC_TIME` seconds of air time, or every
/// `RESYNC_LEADS` lead times if that is longer.
const RESYNC_TIME: f64 = 0.5;
const RESYNC_LEADS: f64 = 20.0;
/// On a radio without a hardware clock, whose buffers are short, the burst ends if the next frame takes
/// longer than this to arrive.
const SHORT_SLACK: Duration = Duration::from_millis(2);
/// On a virtual radio, wait at least this long for the next frame before ending the burst. Its clock stops
/// while the host is busy, so waiting causes no underflow.
const VIRTUAL_SLACK: Duration = Duration::from_millis(50);
/// Number of zero samples sent before the first frame on a radio without a hardware clock. Such a radio plays
/// its first buffer at once, and would underflow if the second were at all late.
const PRIMER: usize = 2 * LARGEST_WRITE;

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Nothing is left in the radio's buffers.
    Quiet,
    /// The switch has the tap codes of some frames, but their samples have not been written to the radio yet.
    Staging,
    Sending,
    /// An in-band tap code is being held by sending this sample repeatedly, because the in-band pins fall to
    /// zero when the stream stops.
    Holding(Complex32),
}

/// The counts of what a [`BurstScheduler`] has sent so far.
#[derive(Clone, Copy)]
pub struct SentCounts {
    /// Number of frames that were written to the radio in full.
    pub frames: u64,
    pub errors: StreamErrors,
    /// The mean symbol rate of the frames sent, by the radio's clock and including pauses. `None` on a radio
    /// without a hardware clock.
    pub mean_rate: Option<f64>,
}

/// Owns a transmit stream and its switch. Dropping it turns the transmitter off, and then the switch.
pub struct BurstScheduler {
    output: Output,
    switch: Box<dyn Switch>,
    cancel: Cancel,
    state: State,
    /// The tap code that is selected between frames.
    held: u8,
    in_band: bool,
    /// How far ahead of the radio's clock a timed burst is scheduled, in nanoseconds.
    lead_time: i64,
    /// Frames whose tap codes the switch already has, but whose samples are not yet written. Each entry may
    /// join several frames, and comes with their number.
    staged: VecDeque<(Feed, u64)>,
    burst: Vec<Complex32>,
    /// Returns the buffers of sent frames for reuse.
    spent: channel::Sender<Feed>,
    sample_rate: f64,
    /// Number of samples between checks that the switch is in step, and the samples sent since the last
    /// check.
    resync_period: usize,
    unchecked: usize,
    /// The bursts since the switch was last reset, and the count of broken bursts at that reset.
    bursts: u64,
    broken: u64,
    frames: u64,
    /// The total slots of the frames sent, and the radio time at which the first frame started.
    slots: u64,
    began: Option<i64>,
}

impl BurstScheduler {
    /// Takes over a transmit stream and its switch. Once `cancel` is set, the current frame is cut short and
    /// later frames are dropped.
    pub fn new(
        output: Output,
        mut switch: Box<dyn Switch>,
        settings: &RadioSettings,
        spent: channel::Sender<Feed>,
        cancel: &Cancel,
    ) -> Result<Self> {
        // A radio may emit spurious RF as it starts. Reset the switch, to discard any triggers that this
        // caused.
        let in_band = switch.hold(0)?.is_some();
        let pause = if output.device().is_timed() { settings.lead_time } else { 0.0 };
        Ok(Self {
            output,
            switch,
            cancel: cancel.clone(),
            state: State::Quiet,
            held: 0,
            in_band,
            lead_time: (settings.lead_time * 1e9) as i64,
            staged: VecDeque::new(),
            burst: Vec::new(),
            spent,
            sample_rate: settings.sample_rate(),
            resync_period: (RESYNC_TIME.max(RESYNC_LEADS * pause) * settings.sample_rate()) as usize,
            unchecked: 0,
            bursts: 0,
            broken: 0,
            frames: 0,
            slots: 0,
            began: None,
        })
    }

    pub fn read_back(&self) -> &ReadBack {
        &self.output.read_back
    }

    /// Whether the tap codes travel in the transmit samples, so that holding a tap needs a running
    /// transmitter.
    pub fn is_in_band(&self) -> bool {
        self.in_band
    }

    pub fn has_off_state(&self) -> bool {
        self.switch.has_off_state()
    }

    /// Returns the most slots of frames that may be joined into one call of [`send`](Self::send).
    pub fn burst_room(&self) -> usize {
        self.switch.burst_room()
    }

    pub fn counts(&self) -> SentCounts {
        let span = self.began.zip(self.output.end_time()).map(|(began, end)| (end - began) as f64 / 1e9);
        let mean_rate = span.map(|seconds| self.slots as f64 / seconds);
        SentCounts { frames: self.frames, errors: self.output.errors, mean_rate }
    }

    /// Queues the samples and tap codes of `count` whole frames. The samples may not be written until later
    /// frames arrive or [`flush`](Self::flush) is called.
    pub fn send(&mut self, frame: Feed, count: u64) -> Result<()> {
        if std::mem::take(&mut self.held) != 0 {
            self.switch.hold(0)?;
        }
        let slots =
            |frames: &VecDeque<(Feed, u64)>| frames.iter().map(|(frame, _)| frame.codes.len()).sum::<usize>();
        while !self.staged.is_empty() && slots(&self.staged) + frame.codes.len() > self.switch.look_ahead() {
            self.release()?;
        }
        self.state = if self.state == State::Quiet { State::Staging } else { self.state };
        if !self.cancel.is_cancelled() {
            self.switch.stage(&frame.codes)?;
            self.staged.push_back((frame, count));
        }
        if self.switch.look_ahead() == 0 { self.release() } else { Ok(()) }
    }

    /// Waits until everything has left the antenna. The transmitter is then off.
    pub fn flush(&mut self) -> Result<()> {
        self.release_all()?;
        if std::mem::replace(&mut self.state, State::Quiet) == State::Quiet {
            Ok(())
        } else {
            self.resynchronise()
        }
    }

    /// Sends the queued frames, and then selects tap `code` until the next frame.
    pub fn hold(&mut self, code: u8) -> Result<()> {
        if self.in_band { self.release_all() } else { self.flush() }?;
        (self.held, self.bursts) = (code, 0);
        if let Some(sample) = self.switch.hold(code)? {
            self.state = State::Holding(sample);
        }
        self.idle()
    }

    /// Sends the queued frames, and then sets how many `slots` the tap codes lead the samples. No tap is left
    /// selected.
    pub fn set_advance(&mut self, slots: f64) -> Result<()> {
        self.hold(0)?;
        self.switch.set_advance(slots)?;
        self.switch.hold(0).map(drop)
    }

    /// Sends each of the in-band `codes` for `period` samples.
    pub fn send_dwells(&mut self, codes: &[u8], period: usize) -> Result<()> {
        for &code in codes {
            let sample = self.switch.hold(code)?.unwrap_or_default();
            self.repeat(sample, period)?;
        }
        Ok(())
    }

    /// Returns how long the caller may wait for the next frame before it must call [`idle`](Self::idle).
    /// `None` means indefinitely.
    pub fn slack(&self) -> Option<Duration> {
        match self.state {
            State::Quiet => None,
            State::Holding(_) => Some(Duration::ZERO),
            _ if self.output.device().is_timed() => {
                let least = if self.output.device().is_real_time() { Duration::ZERO } else { VIRTUAL_SLACK };
                Some(Duration::from_nanos(self.lead_time as u64 / 4).max(least))
            }
            _ => Some(SHORT_SLACK),
        }
    }

    /// Ends the burst, or extends a held in-band code by one write. Call it when no frame is ready.
    pub fn idle(&mut self) -> Result<()> {
        match self.state {
            State::Holding(sample) => self.repeat(sample, self.write_size()),
            _ => self.flush(),
        }
    }

    fn write_size(&self) -> usize {
        ((WRITE_TIME * self.sample_rate) as usize).clamp(1, LARGEST_WRITE)
    }

    /// Returns the radio time of the next sample, in the open burst or at the start of a new one. `None` on a
    /// radio without a hardware clock.
    fn next_start(&self, pacing: Option<Pacing>) -> Result<Option<i64>> {
        match self.output.in_burst() {
            true => Ok(self.output.end_time()),
            false => self.output.device().is_timed().then(|| self.choose_start(pacing)).transpose(),
        }
    }

    /// Writes `sample` `count` times, staying at most one lead time ahead of the radio's clock.
    fn repeat(&mut self, sample: Complex32, mut count: usize) -> Result<()> {
        self.burst.clear();
        self.burst.resize(self.write_size(), sample);
        while count > 0 && !self.cancel.is_cancelled() {
            let (start, size) = (self.next_start(None)?, count.min(self.burst.len()));
            self.output.write(&self.burst[..size], start)?;
            count -= size;
            if self.output.is_broken() { self.output.end_burst() } else { self.output.pace(self.lead_time) }?;
        }
        Ok(())
    }

    fn release_all(&mut self) -> Result<()> {
        (0..self.staged.len()).try_for_each(|_| self.release())
    }

    /// Writes the oldest staged frame to the radio.
    fn release(&mut self) -> Result<()> {
        let Some((frame, count)) = self.staged.pop_front().filter(|_| !self.cancel.is_cancelled()) else {
            return Ok(());
        };
        let timed = self.output.device().is_timed();
        if std::mem::replace(&mut self.state, State::Sending) == State::Staging && !timed {
            self.repeat(Complex32::ZERO, PRIMER)?;
        }
        let pacing = self.switch.pacing();
        self.switch.embed_codes(&frame, !self.output.in_burst(), &mut self.burst)?;
        let (start, size) = (self.next_start(pacing)?, self.write_size());
        for first in (0..self.burst.len()).step_by(size) {
            // On cancellation, cut short only a single frame. Joined frames last under 14 ms, and cutting
            // them would deliver some that are not counted as sent.
            if self.cancel.is_cancelled() && count == 1 {
                return self.output.end_burst();
            }
            let end = self.burst.len().min(first + size);
            self.output.write(&self.burst[first..end], start)?;
            self.switch.follow(start.unwrap_or(0), end.saturating_sub(WRITES_AHEAD * size))?;
            // After an underflow or a late start, drop the rest of the frame. It would trigger a sequencer
            // late, and radiate through the wrong taps.
            if self.output.is_broken() && self.switch.is_triggered() {
                break;
            }
        }
        (self.frames, self.slots) = (self.frames + count, self.slots + frame.codes.len() as u64);
        self.began = self.began.or(start);
        // Return the buffer for reuse, or drop it if the pool is full.
        let _ = self.spent.try_send(frame);
        let horizon = |time: Option<i64>| time.map(|time| time.div_euclid(HORIZON));
        if self.switch.keeps_time() || self.output.is_broken() {
            self.output.end_burst()?;
        } else if horizon(start) != horizon(self.output.end_time()) {
            self.output.pace(HORIZON + self.lead_time)?;
        }
        if self.switch.keeps_time() {
            self.switch.follow(start.unwrap_or(0), self.burst.len())?;
            let loading = pacing.map_or(0.0, |pacing| pacing.load_time as f64 / 1e9 * self.sample_rate);
            self.bursts += 1;
            self.unchecked += self.burst.len() + loading as usize;
            if self.output.errors.broken_bursts() > self.broken || self.unchecked > self.resync_period {
                self.resynchronise()?;
            }
        }
        Ok(())
    }

    /// Returns the start time of a new burst: as soon after the previous one as the switch allows, or one
    /// lead time from now if that is already too late.
    fn choose_start(&self, pacing: Option<Pacing>) -> Result<i64> {
        let Pacing { load_time, grid } = pacing.unwrap_or(Pacing { load_time: 0, grid: 1 });
        let now = self.output.device().now()?;
        let pause = GAP.max(load_time) + (2e9 / self.sample_rate) as i64;
        let next = self.output.end_time().map_or(i64::MIN, |end| end + pause);
        let repeats = pacing.is_some() && load_time == 0;
        let least_lead = if repeats { REPEAT_LEAD } else { load_time.max(self.lead_time / 2) };
        let start = if next >= now + least_lead { next } else { now + load_time.max(self.lead_time) };
        Ok(start + (-start).rem_euclid(grid))
    }

    /// Waits until the radio's buffer is empty. If the switch has lost step with the bursts, resets it and
    /// sends it the waiting frames' tap codes again.
    fn resynchronise(&mut self) -> Result<()> {
        self.output.flush()?;
        if let Some(end) = self.output.end_time() {
            self.output.wait_until(end + GAP)?;
        }
        self.unchecked = 0;
        // If the radio dropped a burst, do not count the missing trigger as a fault of the switch.
        let intact = self.output.errors.broken_bursts() == self.broken;
        let in_step =
            self.switch.resynchronise(if intact { self.bursts } else { 0 }, &mut self.output.errors)?;
        if in_step && intact {
            return Ok(());
        }
        self.switch.hold(0)?;
        (self.bursts, self.broken) = (0, self.output.errors.broken_bursts());
        self.staged.iter().try_for_each(|(frame, _)| self.switch.stage(&frame.codes))
    }
}
