//! Tracks the bursts of a transmit stream, to give each sample its time and to match each error report to its
//! burst.

use std::collections::VecDeque;

/// Number of recent bursts whose start times are kept, because error reports for them may still arrive.
const REMEMBERED: usize = 1024;

/// A log of recent transmit bursts. Times are in nanoseconds on the radio's clock, and bursts are numbered
/// from 1.
pub struct BurstLog {
    sample_rate: f64,
    /// The number of the latest burst, and the samples written in it.
    number: u64,
    written: u64,
    is_open: bool,
    /// The start times of the latest bursts, oldest first. It stays empty on a radio without a clock.
    starts: VecDeque<i64>,
    /// The latest burst that the radio has reported an error in.
    broken: Option<u64>,
}

impl BurstLog {
    pub fn new(sample_rate: f64) -> Self {
        Self { sample_rate, number: 0, written: 0, is_open: false, starts: VecDeque::new(), broken: None }
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// Returns the number of samples written in the latest burst.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// Adds samples to the open burst, or opens a burst at the time `start`.
    pub fn add(&mut self, samples: usize, start: Option<i64>) {
        if !std::mem::replace(&mut self.is_open, true) {
            (self.number, self.written) = (self.number + 1, 0);
            self.starts.drain(..self.starts.len().saturating_sub(REMEMBERED));
            self.starts.extend(start);
        }
        self.written += samples as u64;
    }

    pub fn close(&mut self) {
        self.is_open = false;
    }

    /// Returns the radio time just after the last sample written. It is computed from the burst's start, so
    /// rounding errors do not accumulate.
    pub fn end_time(&self) -> Option<i64> {
        Some(self.starts.back()? + (self.written as f64 * 1e9 / self.sample_rate).round() as i64)
    }

    /// Records a stream error in the burst that contains `time`, or in the latest burst if there is no time.
    /// Returns whether it is that burst's first error.
    ///
    /// A radio reports every packet that it drops, and the host may have written several more bursts by the
    /// time a report arrives.
    pub fn note_error(&mut self, time: Option<i64>) -> bool {
        let later =
            time.map_or(0, |time| self.starts.iter().rev().take_while(|&&start| start > time).count());
        let before = self.broken;
        self.broken = before.max(Some(self.number - later as u64));
        self.broken != before
    }

    /// Whether the open burst has had an error.
    pub fn is_broken(&self) -> bool {
        self.is_open && self.broken == Some(self.number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_timed_to_the_nanosecond_after_a_week() {
        // At this rate a sample lasts 32.55 ns, which is not a whole number, so rounding would accumulate
        // over the week.
        let mut bursts = BurstLog::new(30.72e6);
        bursts.add(604_800 * 30_720_000, Some(5));
        assert_eq!(bursts.end_time(), Some(604_800_000_000_005));
        bursts.add(100, None);
        assert_eq!(bursts.end_time(), Some(604_800_000_003_260));
    }

    #[test]
    fn late_reports_count_once_and_do_not_break_the_next_burst() {
        let mut bursts = BurstLog::new(1e9);
        bursts.add(500, Some(1000));
        assert!(bursts.note_error(Some(1100)) && bursts.is_broken());
        bursts.close();
        bursts.add(500, Some(2000));
        assert!(!bursts.note_error(Some(1200)) && !bursts.is_broken());
        assert!(bursts.note_error(Some(2000)) && bursts.is_broken());
    }
}
