//! Counts of the stream and switch errors that do not stop a link.

use std::fmt;
use std::ops::Add;

use serde::{Serialize, Serializer};

use padsm_common::text::list;

/// How often each kind of stream error happened.
///
/// It serialises to one JSON key for each count that applies to the directions in use. Adding a transmitter's
/// and a receiver's counts gives the keys of both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StreamErrors {
    /// The host read too slowly, or a packet was damaged, and received samples were lost.
    pub overflows: u64,
    /// The host wrote too slowly, or a packet was lost, and a burst broke off.
    pub underflows: u64,
    /// Bursts that reached the radio after their time, and lost their start or were dropped whole.
    pub late_bursts: u64,
    /// Times that a stalled stream was restarted.
    pub stream_restarts: u64,
    /// Frames whose GPIO commands were still being issued after their scheduled time.
    pub late_gpio_frames: u64,
    /// Frames during which the sequencer ran out of tap schedule.
    pub sequencer_underruns: u64,
    /// Bursts for which the sequencer missed the trigger, and so played no tap schedule.
    pub missed_triggers: u64,
    sends: bool,
    receives: bool,
}

#[cfg_attr(not(feature = "soapy"), allow(dead_code, reason = "only a radio has stream errors"))]
impl StreamErrors {
    /// Returns zero counts for a transmit stream.
    #[doc(hidden)]
    pub fn of_transmitter() -> Self {
        Self { sends: true, ..Self::default() }
    }

    /// Returns zero counts for a receive stream.
    #[doc(hidden)]
    pub fn of_receiver() -> Self {
        Self { receives: true, ..Self::default() }
    }

    /// The number of transmit errors, each of which damages a frame.
    #[doc(hidden)]
    pub fn broken_bursts(&self) -> u64 {
        self.underflows + self.late_bursts + self.stream_restarts
    }

    /// Logs a warning with a remedy for each kind of error that occurred. A job calls it once, at its end.
    #[doc(hidden)]
    pub fn warn(&self) {
        for (text, remedy) in self.happened() {
            log::warn!("{text}. Data may have been lost; if it keeps happening, {remedy}");
        }
    }

    /// The JSON key, the count and the remedy of each kind of error that these streams can have.
    fn counts(&self) -> impl Iterator<Item = (&'static str, u64, &'static str)> {
        let (tx, rx) = (self.sends, self.receives);
        [
            (rx, "overflows", self.overflows, "lower the sample rate"),
            (tx, "underflows", self.underflows, "lower the sample rate, or raise device.lead"),
            (tx, "late_bursts", self.late_bursts, "raise device.lead"),
            (tx || rx, "stream_restarts", self.stream_restarts, "check the radio's cable"),
            (tx, "late_gpio_frames", self.late_gpio_frames, "lower --symbol-rate"),
            (tx, "sequencer_underruns", self.sequencer_underruns, "lower --symbol-rate"),
            (tx, "missed_triggers", self.missed_triggers, "check the sequencer's trigger"),
        ]
        .into_iter()
        .filter_map(|(applies, key, count, remedy)| (applies || count > 0).then_some((key, count, remedy)))
    }

    fn happened(&self) -> impl Iterator<Item = (String, &'static str)> {
        self.counts().filter(|&(_, count, _)| count > 0).map(|(key, count, remedy)| {
            (format!("{}: {count}", key.replace('_', " ").replace("gpio", "GPIO")), remedy)
        })
    }
}

impl Add for StreamErrors {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            overflows: self.overflows + other.overflows,
            underflows: self.underflows + other.underflows,
            late_bursts: self.late_bursts + other.late_bursts,
            stream_restarts: self.stream_restarts + other.stream_restarts,
            late_gpio_frames: self.late_gpio_frames + other.late_gpio_frames,
            sequencer_underruns: self.sequencer_underruns + other.sequencer_underruns,
            missed_triggers: self.missed_triggers + other.missed_triggers,
            sends: self.sends || other.sends,
            receives: self.receives || other.receives,
        }
    }
}

impl Serialize for StreamErrors {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.counts().map(|(key, count, _)| (key, count)))
    }
}

impl fmt::Display for StreamErrors {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let text = list(self.happened().map(|(text, _)| text));
        out.write_str(if text.is_empty() { "none reported" } else { &text })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_direction_has_its_own_keys_and_a_sum_has_all() {
        let rx = StreamErrors { overflows: 2, stream_restarts: 1, ..StreamErrors::of_receiver() };
        let tx = StreamErrors { stream_restarts: 3, ..StreamErrors::of_transmitter() };
        assert_eq!(serde_json::to_string(&rx).unwrap(), r#"{"overflows":2,"stream_restarts":1}"#);
        let keys = |errors| serde_json::to_value(errors).unwrap().as_object().unwrap().len();
        assert_eq!([keys(tx), keys(tx + rx)], [6, 7]);
        assert_eq!((tx + rx).to_string(), "overflows: 2, stream restarts: 4");
    }
}
