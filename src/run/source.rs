//! Defines the payloads that a run can send, and turns them into frames.

use std::io::Cursor;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use padsm_common::error::{Error, Result};
use padsm_mac::PayloadSource;
use padsm_phy::chain::Transmitter;
use padsm_phy::waveform::Feed;

use super::{Sent, Source};
use crate::files::{self, Opened};
use crate::flowgraph::Flowgraph;

/// How long a source waits for idle input before it returns, so that the runner can service the medium and
/// check for Ctrl-C.
const POLL: Duration = Duration::from_millis(50);

/// The payload that a job sends.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Payload {
    /// A file, a named pipe, or standard input for `-`.
    File(PathBuf),
    /// Bytes in memory.
    Bytes(Arc<[u8]>),
    /// This many frames of a known pattern, in which the receiver counts raw bit errors. With `None`, frames
    /// are sent until the job is cancelled.
    TestPattern(Option<u64>),
    /// Generated full-buffer traffic on every user's downlink, for this many seconds of air time. It needs
    /// the two-way link.
    Load(f64),
}

impl Payload {
    pub(crate) fn is_test_pattern(&self) -> bool {
        matches!(self, Self::TestPattern(_))
    }

    /// Opens the payload as a stream of bytes. Also returns its size, if that is known.
    pub(crate) fn bytes(&self) -> Result<(PayloadSource, Option<u64>)> {
        let refuse = |text: &str| Err(Error::Invalid(text.into()));
        match self {
            Self::File(path) => {
                let Opened { input, file, size } = files::open_input(path)?;
                Ok((
                    file.map_or_else(|| PayloadSource::pipe(input), |file| Ok(PayloadSource::file(file)))?,
                    size,
                ))
            }
            Self::Bytes(bytes) => {
                Ok((PayloadSource::file(Cursor::new(bytes.clone())), Some(bytes.len() as u64)))
            }
            Self::Load(_) => refuse(
                "a duration needs the two-way link, and this run is one-way; send a file or the test \
                 pattern",
            ),
            Self::TestPattern(_) => {
                refuse("the test pattern only goes one way, and this run is two-way; send a file or bytes")
            }
        }
    }

    /// Opens the payload for a one-way run. Also returns its number of frames, if that is known.
    pub(crate) fn open(&self, frame_bytes: usize) -> Result<(Content, Option<u64>)> {
        if let Self::TestPattern(frames) = *self {
            return Ok((Content::TestPattern { frames, repeats: false }, frames));
        }
        let (bytes, size) = self.bytes()?;
        Ok((Content::Bytes(bytes), size.map(|size| size.div_ceil(frame_bytes as u64))))
    }
}

/// An open [`Payload`].
pub enum Content {
    Bytes(PayloadSource),
    /// The test pattern. With `repeats`, every frame has sequence number 0 except the last, whose true number
    /// tells the receiver how many were sent.
    TestPattern {
        frames: Option<u64>,
        repeats: bool,
    },
}

/// The transmit chain as a [`Source`].
pub struct Framer {
    content: Content,
    pub transmitter: Transmitter,
    frame_bytes: usize,
    symbol_rate: f64,
    /// The number of frames started so far, and their total payload bytes and slots.
    pub frames: u64,
    bytes: u64,
    pub(super) slots: u64,
    pub(super) has_sent_last: bool,
}

impl Framer {
    pub fn new(content: Content, flowgraph: &Flowgraph, taps: &[usize]) -> Result<Self> {
        Ok(Self {
            content,
            transmitter: flowgraph.transmitter(taps)?,
            frame_bytes: flowgraph.frame_bytes,
            symbol_rate: flowgraph.symbol_rate(),
            frames: 0,
            bytes: 0,
            slots: 0,
            has_sent_last: false,
        })
    }

    /// Sends the test pattern until the run is stopped.
    pub fn endless(flowgraph: &Flowgraph, taps: &[usize]) -> Result<Self> {
        Self::new(Content::TestPattern { frames: None, repeats: false }, flowgraph, taps)
    }

    /// What has been sent so far.
    pub fn sent(&self) -> Sent {
        self.sent_up_to(self.frames)
    }

    /// Returns the totals as if only the first `frames` frames were transmitted. A cancelled radio drops the
    /// frames still in its queue.
    pub fn sent_up_to(&self, frames: u64) -> Sent {
        let (is_all, frames) = (frames >= self.frames, frames.min(self.frames));
        let is_endless = matches!(self.content, Content::TestPattern { frames: None, .. });
        let share = if is_all { 1.0 } else { frames as f64 / self.frames as f64 };
        Sent {
            frames_sent: frames,
            bytes_sent: if is_all { self.bytes } else { frames * self.frame_bytes as u64 },
            air_time_s: share * self.slots as f64 / self.symbol_rate,
            interrupted: !(is_endless || is_all && self.has_sent_last),
        }
    }

    /// Replaces `feed` with the next samples and tap codes of the frame being sent. Returns false, with
    /// `feed` empty, between frames.
    pub(super) fn finish_frame(&mut self, feed: &mut Feed) -> bool {
        let has_piece = self.transmitter.read(feed);
        self.slots += feed.codes.len() as u64;
        has_piece
    }

    /// Loads the next frame, unless the input is idle.
    fn load(&mut self) -> Result<()> {
        let (length, last) = match &mut self.content {
            Content::Bytes(source) => {
                let Some((bytes, last)) = source.next_full(self.frame_bytes, POLL)? else { return Ok(()) };
                self.transmitter.load(&bytes, last)?;
                (bytes.len(), last)
            }
            Content::TestPattern { frames, repeats } => {
                let last = frames.is_some_and(|frames| frames <= self.frames + 1);
                if *repeats {
                    self.transmitter.renumber(if last { self.frames } else { 0 });
                }
                self.transmitter.load_test_pattern(self.frame_bytes, last)?;
                (self.frame_bytes, last)
            }
        };
        (self.frames, self.bytes, self.has_sent_last) = (self.frames + 1, self.bytes + length as u64, last);
        Ok(())
    }
}

impl Source for Framer {
    fn next(&mut self, feed: &mut Feed, stop: bool) -> Result<bool> {
        if !self.finish_frame(feed) {
            if stop || self.has_sent_last {
                return Ok(false);
            }
            self.load()?;
            self.finish_frame(feed);
        }
        Ok(true)
    }
}
