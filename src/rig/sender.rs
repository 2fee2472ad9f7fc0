//! Frames onto the air: each with its burst, its time and its tap codes.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};

use num_complex::Complex32;

use crate::error::Result;
use crate::radio::StreamErrors;
use crate::radio::soapy::{Output, Settings};
use crate::switch::Switch;
use crate::waveform::Feed;

/// A write lasts this many seconds or less, and the switch's commands run this many writes behind.
/// The radio's buffer has to hold them all, or a write would wait while a command falls due.
const WRITE_TIME: f64 = 0.004;
const WRITES_AHEAD: usize = 4;
const LARGEST_WRITE: usize = 4096;
/// The least time between two bursts, in nanoseconds.
const GAP: i64 = 50_000;
/// A burst of many frames is kept this many nanoseconds, and a lead, ahead of the radio's clock.
const HORIZON: i64 = 200_000_000;
/// A switch that has missed a burst looks like one that is a frame behind, until the radio runs
/// dry. So it is let run dry after this many seconds on the air, or this many leads if that is longer.
const REVIEW_TIME: f64 = 0.5;
const REVIEW_LEADS: f64 = 20.0;

/// The times of a burst's samples, in nanoseconds. They count from its start, so that the rounding of
/// one frame's length does not add up over the next million.
struct Timeline {
    sample_rate: f64,
    start: i64,
    /// The samples of the frames before the one under way.
    samples: u64,
}

impl Timeline {
    fn duration(&self, samples: u64) -> i64 {
        (samples as f64 * 1e9 / self.sample_rate).round() as i64
    }

    /// The time of a sample in the frame under way.
    fn at(&self, sample: usize) -> i64 {
        self.start + self.duration(self.samples + sample as u64)
    }
}

/// Dropping it turns the transmitter off, and then the switch.
pub struct Sender {
    output: Output,
    switch: Box<dyn Switch>,
    stop: &'static AtomicBool,
    /// In nanoseconds.
    lead: i64,
    /// The frames that the switch knows of and the radio does not.
    staged: VecDeque<Feed>,
    burst: Vec<Complex32>,
    timeline: Timeline,
    /// The time at which the samples written so far will have left.
    free_at: i64,
    /// The samples between two reviews, and those written since the last.
    review_period: usize,
    unreviewed: usize,
    /// The bursts since the switch was last put in step, and the broken ones up to then.
    bursts: u64,
    broken: u64,
    frames: u64,
}

impl Sender {
    /// Once `stop` is set, the burst under way is cut short and later frames are dropped.
    pub fn new(
        output: Output,
        mut switch: Box<dyn Switch>,
        settings: &Settings,
        stop: &'static AtomicBool,
    ) -> Result<Self> {
        // A radio may have sent junk as it started, which the switch must not count.
        switch.hold(0)?;
        let pause = if output.device().is_timed() { settings.lead_time } else { 0.0 };
        Ok(Self {
            output,
            switch,
            stop,
            lead: (settings.lead_time * 1e9) as i64,
            staged: VecDeque::new(),
            burst: Vec::new(),
            timeline: Timeline { sample_rate: settings.sample_rate(), start: 0, samples: 0 },
            free_at: i64::MIN,
            review_period: (REVIEW_TIME.max(REVIEW_LEADS * pause) * settings.sample_rate()) as usize,
            unreviewed: 0,
            bursts: 0,
            broken: 0,
            frames: 0,
        })
    }

    /// The frames that the radio was given whole.
    pub fn frames(&self) -> u64 {
        self.frames
    }

    pub fn errors(&self) -> StreamErrors {
        self.output.errors
    }

    /// Takes a whole frame. It may wait here for later ones, or for [`flush`](Self::flush).
    pub fn send(&mut self, frame: Feed) -> Result<()> {
        let slots = |frames: &VecDeque<Feed>| frames.iter().map(|frame| frame.codes.len()).sum::<usize>();
        while !self.staged.is_empty() && slots(&self.staged) + frame.codes.len() > self.switch.look_ahead() {
            self.release()?;
        }
        if !self.stopped() {
            self.switch.stage(&frame.codes)?;
            self.staged.push_back(frame);
        }
        if self.switch.look_ahead() == 0 { self.release() } else { Ok(()) }
    }

    /// Waits until every frame has left the antenna. The transmitter is then off.
    pub fn flush(&mut self) -> Result<()> {
        while !self.staged.is_empty() {
            self.release()?;
        }
        self.review()
    }

    /// After a [`flush`](Self::flush), selects one code until the next call.
    pub fn hold(&mut self, code: u8) -> Result<()> {
        self.bursts = 0;
        self.switch.hold(code).map(drop)
    }

    fn stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Gives the oldest staged frame to the radio.
    fn release(&mut self) -> Result<()> {
        let Some(frame) = self.staged.pop_front().filter(|_| !self.stopped()) else { return Ok(()) };
        self.switch.embed_codes(&frame, &mut self.burst)?;
        let timed = self.output.device().is_timed();
        if !(timed && self.output.in_burst()) {
            (self.timeline.start, self.timeline.samples) = (if timed { self.choose_start()? } else { 0 }, 0);
        }
        let start = self.timeline.at(0);
        let size = ((WRITE_TIME * self.timeline.sample_rate) as usize).clamp(1, LARGEST_WRITE);
        for first in (0..self.burst.len()).step_by(size) {
            if self.stopped() {
                return self.output.end_burst();
            }
            let end = self.burst.len().min(first + size);
            self.output.write(&self.burst[first..end], timed.then_some(start))?;
            self.free_at = self.timeline.at(end);
            self.switch.follow(start, end.saturating_sub(WRITES_AHEAD * size))?;
        }
        self.frames += 1;
        self.timeline.samples += self.burst.len() as u64;
        if self.switch.keeps_time() || self.output.is_broken() {
            self.output.end_burst()?;
        } else if timed && start.div_euclid(HORIZON) != self.free_at.div_euclid(HORIZON) {
            self.output.pace(HORIZON + self.lead)?;
        }
        if self.switch.keeps_time() {
            self.switch.follow(start, self.burst.len())?;
            (self.bursts, self.unreviewed) = (self.bursts + 1, self.unreviewed + self.burst.len());
            if self.output.errors.broken_bursts() > self.broken || self.unreviewed > self.review_period {
                self.review()?;
            }
        }
        Ok(())
    }

    /// Straight after the last burst if there is still time for that, and else a lead from now.
    fn choose_start(&mut self) -> Result<i64> {
        let (now, next) =
            (self.output.device().now()?, self.free_at.saturating_add(GAP + self.timeline.duration(2)));
        Ok(if next >= now + self.lead / 2 { next } else { now + self.lead })
    }

    /// Lets the radio run dry, and pairs bursts and schedules off afresh if they are out of step.
    fn review(&mut self) -> Result<()> {
        self.output.flush()?;
        if self.output.device().is_timed() && self.free_at > i64::MIN {
            self.output.wait_until(self.free_at + GAP)?;
        }
        self.unreviewed = 0;
        // A burst that the radio dropped is not the switch's fault.
        let sound = self.output.errors.broken_bursts() == self.broken;
        let in_step =
            self.switch.resynchronise(if sound { self.bursts } else { 0 }, &mut self.output.errors)?;
        if in_step && sound {
            return Ok(());
        }
        self.switch.hold(0)?;
        (self.bursts, self.broken) = (0, self.output.errors.broken_bursts());
        self.staged.iter().try_for_each(|frame| self.switch.stage(&frame.codes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_timed_to_the_nanosecond_after_a_week() {
        // A sample lasts 32.55 ns.
        let timeline = Timeline { sample_rate: 30.72e6, start: 5, samples: 604_800 * 30_720_000 };
        assert_eq!([timeline.at(0), timeline.at(100)], [604_800_000_000_005, 604_800_000_003_260]);
    }
}
