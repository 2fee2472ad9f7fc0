//! The payload and timeout flags, and the report text, that the transmitting commands share.

use std::path::PathBuf;

use clap::Args;

use super::Report;
use super::cell::show_rejected;
use super::values::{count, seconds};
use crate::jobs::{Payload, Sent, TapChange, TwoWay};
use crate::text::{counted, list, si};

/// The text report lists at most this many tap changes.
const SHOWN_CHANGES: usize = 5;

#[derive(Args)]
pub struct PayloadFlags {
    /// Send this file, or standard input for -
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// Send a known pattern, in which the receiver counts raw bit errors. This is the default without --input
    #[arg(long, conflicts_with = "input")]
    test_pattern: bool,
    /// Frames of the test pattern, or 0 to go on until Ctrl-C
    #[arg(long, value_name = "N", default_value_t = 200, conflicts_with = "input", value_parser = count::<u64>(0, u64::MAX))]
    frames: u64,
}

impl PayloadFlags {
    pub fn payload(&self) -> Payload {
        self.input
            .clone()
            .map_or(Payload::TestPattern((self.frames > 0).then_some(self.frames)), Payload::File)
    }
}

#[derive(Args)]
pub struct Timeout {
    /// Give up after this many seconds on the air without progress, or never for 0 [default: 10 in link, or
    /// less on a static channel; 60 in bs and ue, once the other end has been heard; never with packets or
    /// --duration]
    #[arg(long, value_name = "S", value_parser = seconds(0.0, 1e7))]
    pub timeout: Option<f64>,
}

/// Logs why a transfer failed, if it did, and sets exit status 1. The report is still printed.
pub fn show_failure(reason: &Option<String>, report: &mut Report) {
    reason.iter().for_each(|reason| log::error!("error: {reason}"));
    report.data_missing |= reason.is_some();
}

/// Formats the number of frames sent, and how many of them were retransmissions.
pub fn spell_repeats(frames: u64, repeats: u64) -> String {
    format!(
        "{} sent, {repeats} of them {}",
        counted(frames, "frame"),
        if repeats == 1 { "a repeat" } else { "repeats" }
    )
}

/// Formats the number of sweeps, their share of the air time, and the number of tap changes that they led to.
pub fn spell_tracking(sweeps: u64, share: f64, changes: u64) -> String {
    let (sweeps, changes) = (counted(sweeps, "sweep"), counted(changes, "change"));
    format!("{sweeps} during the run, taking {:.2}% of the air time; {changes} of taps", 100.0 * share)
}

/// Adds the latest changes of the tap set to the report, after a line that counts the earlier ones.
pub fn show_changes(changes: &[TapChange], report: &mut Report) {
    let earlier = changes.len().saturating_sub(SHOWN_CHANGES);
    if earlier > 0 {
        report.line("", format!("{} that --json lists, and then", counted(earlier, "earlier one")));
    }
    for change in &changes[earlier..] {
        report.line("", format!("at {} to {}", si(change.time_s, "s"), list(&change.taps)));
    }
}

/// Adds the last lines of a transfer, with the base station's report if it was two-way.
pub fn show_ending(sent: &Sent, two_way: Option<&TwoWay>, report: &mut Report) {
    report.data_missing |= sent.interrupted;
    let Some(two_way) = two_way else {
        if sent.interrupted {
            report.line("Interrupted", format!("after {} bytes; the rest was not sent", sent.bytes_sent));
        }
        return;
    };
    let TwoWay { frames_repeated, polls, answers, sweeps, change_count, resumed_at, .. } = *two_way;
    let frames = spell_repeats(sent.frames_sent, frames_repeated);
    report.line("Two-way", format!("{frames}; {answers} of {} answered", counted(polls, "poll")));
    if resumed_at > 0 {
        report.line("Resumed", format!("after the {resumed_at} bytes that the UE already held"));
    }
    report.line("Tracking", spell_tracking(sweeps, two_way.sweep_share, change_count));
    if two_way.goodput.users.len() < 2 {
        show_changes(&two_way.tap_changes, report);
    }
    show_rejected(two_way.frames_rejected, report);
    if sent.interrupted {
        report.line("Interrupted", format!("after the UE had confirmed {} bytes", two_way.bytes_confirmed));
    }
    show_failure(&two_way.error, report);
}
