//! The base station's side of a file transfer.

use std::time::Duration;

use super::PayloadSource;
use crate::arq::{ArqWindow, Pdu};
use crate::message::{AckBody, BlockAck, Delivered, PollBody, Stage};
use crate::station::{Counts, Service, Verdict};
use crate::{Air, Settings};
use padsm_common::error::Result;

/// The seconds that the downlink's turn lasts, unless turning round is slow.
const BURST_TIME: f64 = 0.04;
/// How long an idle pipe is waited for at a time.
const INPUT_WAIT: Duration = Duration::from_millis(50);
/// The seconds between two polls while the input is idle.
const KEEP_ALIVE: f64 = 0.25;

pub struct FileSender {
    source: PayloadSource,
    window: ArqWindow,
    frame_bytes: usize,
    /// How long the next payload of this turn is waited for, and how long each after it.
    wait: Duration,
    later_wait: Duration,
    /// Whether the input has paused in this turn.
    paused: bool,
}

impl FileSender {
    pub fn new(source: PayloadSource, frame_bytes: usize) -> Self {
        Self {
            source,
            window: ArqWindow::default(),
            frame_bytes,
            wait: INPUT_WAIT,
            later_wait: INPUT_WAIT,
            paused: false,
        }
    }

    /// Sets the counters of a sender that has yet to send data.
    pub fn age(&mut self, frames: u64, bytes: u64) {
        self.window = ArqWindow::after(frames);
        self.source.age(bytes);
    }

    /// Goes to where the UE has got to.
    fn join(&mut self, held: Delivered, counts: &mut Counts) -> Result<Verdict> {
        if !self.source.reaches(held.bytes) {
            let advice = "start the base station again, or send a file";
            return Ok(Verdict::Failed(format!(
                "the UE has restarted, and a pipe cannot be read again; {advice}"
            )));
        } else if !self.source.seek(held.bytes, INPUT_WAIT)? {
            return Ok(Verdict::Waiting);
        } else if self.source.passed() != (held.bytes, held.crc) {
            return Ok(foreign(held));
        }
        log::info!("the UE has joined, and holds {} bytes", held.bytes);
        counts.resumed_at = held.bytes;
        Ok(Verdict::Joined)
    }
}

fn foreign(held: Delivered) -> Verdict {
    let advice = "restart the UE to receive this input from its start";
    Verdict::Failed(format!("the {} bytes that the UE holds are not this input's; {advice}", held.bytes))
}

impl Service for FileSender {
    const CARRIES_PACKETS: bool = false;

    fn window(&self) -> &ArqWindow {
        &self.window
    }

    fn start_session(&mut self, _: u32) {
        self.window = ArqWindow::default();
    }

    fn begin_turn(&mut self, air: &mut dyn Air, settings: &Settings) -> Result<u64> {
        let timing = air.timing();
        // A radio does not hold back a poll for input that may not come.
        self.later_wait = if timing.real_time { Duration::ZERO } else { INPUT_WAIT };
        (self.wait, self.paused) = (INPUT_WAIT, false);
        Ok(settings.samples(BURST_TIME).max(8 * settings.lag(timing) + 2 * timing.latency))
    }

    fn next_frame(&mut self, _: u64) -> Result<Option<&Pdu>> {
        let wait = std::mem::replace(&mut self.wait, self.later_wait);
        if self.paused {
            return Ok(None);
        }
        let new = if self.window.wants_payload() { self.source.next(self.frame_bytes, wait)? } else { None };
        self.paused = new.as_ref().is_some_and(|(payload, last)| payload.len() < self.frame_bytes && !last);
        Ok(self.window.send(new))
    }

    fn wants_poll(&self, air: &mut dyn Air, settings: &Settings, polled_at: Option<u64>) -> Result<bool> {
        if !self.window.is_empty() || self.window.has_ended() {
            return Ok(true);
        }
        air.rest_until(air.now())?;
        Ok(air.timing().real_time
            && polled_at.is_none_or(|time| air.now() >= time + settings.samples(KEEP_ALIVE)))
    }

    fn poll(&mut self, stage: Stage) -> (PollBody, u64) {
        (
            PollBody::File(
                (self.window.has_ended() || stage == Stage::Closing).then(|| self.source.passed()),
            ),
            0,
        )
    }

    fn take_answer(&mut self, answer: &BlockAck, stage: Stage, counts: &mut Counts) -> Result<Verdict> {
        let AckBody::File(held) = answer.body else { return Ok(Verdict::Waiting) };
        let verdict = match (answer.joined, stage) {
            (false, _) => {
                log::warn!("the UE has restarted, so the transfer starts again");
                Verdict::Restart
            }
            (true, Stage::Joining) => self.join(held, counts)?,
            (true, _) => {
                let (sent, lost) = self.window.settle(&answer.receipt);
                counts.settle(sent, lost);
                // An idle input is no failure.
                Verdict::Settled { sent, lost, is_well: self.window.is_empty() }
            }
        };
        if matches!(verdict, Verdict::Failed(_)) {
            return Ok(verdict);
        }
        counts.confirmed = held.bytes;
        Ok(if !held.whole {
            verdict
        } else if self.source.passed() == (held.bytes, held.crc) && self.source.is_spent(INPUT_WAIT)? {
            Verdict::Delivered
        } else {
            foreign(held)
        })
    }
}
