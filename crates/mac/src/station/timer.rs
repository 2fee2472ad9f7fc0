//! Numbers the base station's polls or invitations, and learns how long their replies take.
//!
//! A *question* is a poll or an invitation: a frame that a UE may reply to.

use std::collections::VecDeque;

use crate::mode::number_until;

/// The number of questions whose times are kept, so that the delay of a late reply can be measured.
pub const REMEMBERED: usize = 1024;

/// Tracks the times of recent polls or invitations, and sets the deadline for a reply. Times are in samples.
#[derive(Default)]
pub struct ReplyTimer {
    /// The number of the latest question (poll or invitation). The first is 1.
    pub number: u64,
    /// The end times of the latest questions (polls or invitations), the newest first.
    asked_at: VecDeque<u64>,
    /// The longest time that an on-time reply to the latest poll or invitation takes.
    expected: u64,
    /// The samples that are added to each wait, because some replies came late.
    pub extra_wait: u64,
}

impl ReplyTimer {
    pub fn with_extra_wait(extra_wait: u64) -> Self {
        Self { extra_wait, ..Self::default() }
    }

    /// Starts the wait for the reply to the poll or invitation numbered `self.number`. Returns the deadline.
    pub fn start(&mut self, now: u64, expected: u64) -> u64 {
        self.asked_at.truncate(REMEMBERED - 1);
        self.asked_at.push_front(now);
        self.expected = expected;
        now + expected + self.extra_wait
    }

    /// The end time of the latest poll or invitation.
    pub fn asked_at(&self) -> Option<u64> {
        self.asked_at.front().copied()
    }

    /// Returns the number of the poll or invitation that a reply with this header sequence answers, if its
    /// time is still remembered.
    pub fn question(&self, sequence: u32) -> Option<u64> {
        number_until(self.number, sequence).filter(|number| self.number - number < self.asked_at.len() as u64)
    }

    /// Records the reply to a remembered poll or invitation, and returns its delay. A late reply lengthens
    /// later waits by twice its lateness, up to `most`; the extra wait then decays slowly.
    pub fn stop(&mut self, question: u64, now: u64, most: u64) -> u64 {
        let delay = now.saturating_sub(self.asked_at[(self.number - question) as usize]);
        let overrun = (2 * delay.saturating_sub(self.expected)).min(most);
        self.extra_wait = overrun.max(self.extra_wait - self.extra_wait / 16);
        delay
    }
}
