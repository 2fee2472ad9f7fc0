//! The sending end of a command: a file, a pipe or the test pattern.

use std::path::PathBuf;

use clap::Args;

use super::Report;
use crate::error::Result;
use crate::files;
use crate::jobs::source::{Sent, Source};

#[derive(Args)]
pub struct Origin {
    /// Send this file, or standard input for -
    #[arg(long, value_name = "FILE")]
    pub input: Option<PathBuf>,
    /// Send a known pattern, in which the receiver counts raw bit errors. This is the default without --input
    #[arg(long, conflicts_with = "input")]
    test_pattern: bool,
    /// Frames of the test pattern, or 0 to go on until Ctrl-C
    #[arg(long, value_name = "N", default_value_t = 200, conflicts_with = "input")]
    frames: u64,
}

impl Origin {
    /// What to send, and how many frames that is, if it is known.
    pub fn open(&self, frame_bytes: usize) -> Result<(Source, Option<u64>)> {
        let Some(path) = &self.input else {
            let frames = (self.frames > 0).then_some(self.frames);
            return Ok((Source::TestPattern(frames), frames));
        };
        let (input, size) = files::open_input(path)?;
        Ok((Source::Bytes(input), size.map(|size| size.div_ceil(frame_bytes as u64))))
    }
}

/// Adds the counts of what was sent, and whether that was everything.
pub fn report_sent(sent: &Sent, symbol_rate: f64, report: &mut Report) {
    report.key("frames_sent", sent.frames);
    report.key("bytes_sent", sent.bytes);
    report.key("air_time_s", sent.slots as f64 / symbol_rate);
    report.key("interrupted", sent.cut_short);
    if sent.cut_short {
        report.line("Interrupted", format!("after {} bytes; the rest was not sent", sent.bytes));
        report.data_missing = true;
    }
}
