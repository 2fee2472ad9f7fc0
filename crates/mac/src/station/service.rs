//! What the base station's cycle asks of whatever it carries.

use super::{Counts, Settings};
use crate::Air;
use crate::arq::{ArqWindow, Pdu};
use crate::message::{BlockAck, PollBody, Stage};
use padsm_common::error::Result;
use padsm_phy::chain::Frame;

/// What an answer means for the session.
pub enum Verdict {
    /// The UE is not in the session, so a new one has to begin.
    Restart,
    /// The UE has joined, but data cannot flow yet.
    Waiting,
    /// Data can flow.
    Joined,
    /// The frames that the answer told of, and the lost ones among them. A link that `is_well` does not
    /// run into its timeout, even if none of them arrived.
    Settled {
        sent: u64,
        lost: u64,
        is_well: bool,
    },
    Delivered,
    /// With the reason, and what to do about it.
    Failed(String),
}

/// What a base station carries: a file or packets. Times are in samples.
pub trait Service {
    const CARRIES_PACKETS: bool;

    /// The downlink's frames.
    fn window(&self) -> &ArqWindow;

    /// Forgets the frames so far. The next are numbered from 0.
    fn start_session(&mut self, session: u32);

    /// Gets ready for a turn of data frames, and gives the time that it may last.
    fn begin_turn(&mut self, air: &mut dyn Air, settings: &Settings) -> Result<u64>;

    /// The frame to send at the time `now`, if there is one.
    fn next_frame(&mut self, now: u64) -> Result<Option<&Pdu>>;

    /// Whether a poll is to end that turn. The one before was at `polled_at`.
    fn wants_poll(&self, _air: &mut dyn Air, _settings: &Settings, _polled_at: Option<u64>) -> Result<bool> {
        Ok(true)
    }

    /// Its part of a poll, and the slots of data that the UE may send in return.
    fn poll(&mut self, stage: Stage) -> (PollBody, u64);

    /// Takes in what its user has given by the time `now`.
    fn take_input(&mut self, _now: u64) -> Result<()> {
        Ok(())
    }

    /// Takes a data frame of the uplink, good or bad.
    fn accept(&mut self, _frame: &Frame) {}

    /// Hears how long after its poll an answer came, without the data frames before it.
    fn note_turnaround(&mut self, _time: u64) {}

    /// Takes an answer that was made after the latest data frames.
    fn take_answer(&mut self, answer: &BlockAck, stage: Stage, counts: &mut Counts) -> Result<Verdict>;
}
