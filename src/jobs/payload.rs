//! What a job sends, and the transmit stage that turns it into frames.

use std::io::Cursor;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use padsm_common::error::{Error, Result};
use padsm_mac::PayloadSource;
use padsm_phy::chain::Transmitter;
use padsm_phy::waveform::Feed;

use super::reception::Ending;
use crate::files::{self, Opened};

/// How often a transmitter that waits for input looks whether it should stop.
const POLL: Duration = Duration::from_millis(50);

/// What a job sends.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Payload {
    /// A file, a named pipe, or standard input for `-`.
    File(PathBuf),
    /// Bytes in memory.
    Bytes(Arc<[u8]>),
    /// This many frames of a known pattern, in which the receiver counts raw bit errors. With `None`
    /// they go on until the job is cancelled.
    TestPattern(Option<u64>),
    /// Generated data that keeps every user's downlink full for these seconds of air time. It needs the two-way link.
    Load(f64),
}

impl Payload {
    pub(crate) fn is_test_pattern(&self) -> bool {
        matches!(self, Self::TestPattern(_))
    }

    /// Its bytes, and their number if that is known.
    pub(crate) fn bytes(&self) -> Result<(PayloadSource, Option<u64>)> {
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
            Self::Load(_) => Err(Error::Invalid(
                "a duration needs the two-way link; send a file or the test pattern".into(),
            )),
            Self::TestPattern(_) => {
                Err(Error::Invalid("the test pattern only goes one way; send a file or bytes".into()))
            }
        }
    }

    /// Its frames, and their number if that is known.
    pub(crate) fn frames(&self, frame_bytes: usize) -> Result<(Source, Option<u64>)> {
        if let Self::TestPattern(frames) = *self {
            return Ok((Source::TestPattern(frames), frames));
        }
        let (bytes, size) = self.bytes()?;
        Ok((Source::Bytes(bytes), size.map(|size| size.div_ceil(frame_bytes as u64))))
    }
}

/// What a job sent.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Sent {
    /// The frames of data or of the test pattern, with any repeats.
    pub frames_sent: u64,
    /// The bytes in them, without repeats.
    pub bytes_sent: u64,
    /// The seconds on the air.
    pub air_time_s: f64,
    /// Whether the job was cancelled with more to send.
    pub interrupted: bool,
}

/// An open [`Payload`], for a one-way link.
pub enum Source {
    Bytes(PayloadSource),
    TestPattern(Option<u64>),
    /// The test pattern's frame 0 again and again. The last frame has its true number, which gives the count.
    RepeatedFrame(Option<u64>),
}

/// What a [`Source`] gave.
#[derive(Clone, Copy, Debug, Default)]
pub struct Framed {
    pub frames: u64,
    pub bytes: u64,
    pub slots: u64,
    /// Whether it was told to stop while it had more to give.
    pub cut_short: bool,
    /// Whether it has no end, so that stopping it loses nothing.
    endless: bool,
}

impl Framed {
    /// The part that a radio sent, which drops the waiting frames when it is cancelled.
    pub fn first(self, frames: u64, frame_bytes: usize) -> Self {
        if frames >= self.frames {
            return self;
        }
        let slots = (self.slots as f64 * frames as f64 / self.frames as f64) as u64;
        Self { frames, bytes: frames * frame_bytes as u64, slots, cut_short: !self.endless, ..self }
    }

    pub fn ending(self) -> Ending {
        if self.cut_short { Ending::Interrupted } else { Ending::Whole }
    }

    pub fn sent(self, symbol_rate: f64) -> Sent {
        let air_time_s = self.slots as f64 / symbol_rate;
        Sent { frames_sent: self.frames, bytes_sent: self.bytes, air_time_s, interrupted: self.cut_short }
    }
}

impl Source {
    /// Sends frames into `emit` until the source ends, `stop` says so between two frames, or `emit`
    /// returns false. While the input is idle, `emit` gets an empty feed now and then.
    pub fn transmit(
        mut self,
        mut transmitter: Transmitter,
        frame_bytes: usize,
        stop: impl Fn() -> bool,
        mut emit: impl FnMut(&mut Feed) -> bool,
    ) -> Result<Framed> {
        let endless = matches!(self, Self::TestPattern(None) | Self::RepeatedFrame(None));
        let repeats = matches!(self, Self::RepeatedFrame(_));
        let mut sent = Framed { cut_short: !endless, endless, ..Framed::default() };
        let mut feed = Feed::default();
        while !stop() {
            let (length, last) = match &mut self {
                Self::Bytes(source) => match source.next_full(frame_bytes, POLL)? {
                    Some((bytes, last)) => transmitter.load(&bytes, last).map(|()| (bytes.len(), last))?,
                    None if emit(&mut Feed::default()) => continue,
                    None => break,
                },
                Self::TestPattern(frames) | Self::RepeatedFrame(frames) => {
                    let last = frames.is_some_and(|frames| frames <= sent.frames + 1);
                    if repeats {
                        transmitter.renumber(if last { sent.frames } else { 0 });
                    }
                    transmitter.load_test_pattern(frame_bytes, last).map(|()| (frame_bytes, last))?
                }
            };
            sent.frames += 1;
            sent.bytes += length as u64;
            while transmitter.read(&mut feed) {
                sent.slots += feed.codes.len() as u64;
                if !emit(&mut feed) {
                    return Ok(sent);
                }
            }
            if last {
                return Ok(Framed { cut_short: false, ..sent });
            }
        }
        Ok(sent)
    }
}
