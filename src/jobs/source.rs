//! The transmit stage: from a stream of bytes, or the test pattern, to pieces of feed.

use std::io::{self, BufRead, BufReader, Read};
use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError, bounded};

use crate::chain::Transmitter;
use crate::error::{Error, Result};
use crate::waveform::Feed;

/// How often a transmitter that waits for input looks whether it should stop.
const POLL: Duration = Duration::from_millis(50);

/// What to send.
pub enum Source {
    Bytes(Box<dyn Read + Send>),
    /// This many frames, or frames until told to stop.
    TestPattern(Option<u64>),
}

/// What was sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sent {
    pub frames: u64,
    pub bytes: u64,
    pub slots: u64,
    /// Whether it was told to stop while the source had more to give.
    pub cut_short: bool,
}

impl Source {
    /// Sends frames into `emit` until the source ends, `stop` says so between two frames, or `emit`
    /// returns false.
    pub fn transmit(
        self,
        mut transmitter: Transmitter,
        frame_bytes: usize,
        stop: impl Fn() -> bool,
        mut emit: impl FnMut(&mut Feed) -> bool,
    ) -> Result<Sent> {
        let (payloads, frames) = match self {
            Self::Bytes(input) => (Some(read_payloads(input, frame_bytes)?), None),
            Self::TestPattern(frames) => (None, frames),
        };
        let mut sent = Sent { cut_short: payloads.is_some() || frames.is_some(), ..Sent::default() };
        let mut feed = Feed::default();
        while !stop() {
            let (length, last) = match payloads.as_ref().map(|payloads| payloads.recv_timeout(POLL)) {
                Some(Ok(payload)) => {
                    let (bytes, last) = payload.map_err(Error::io("cannot read the input"))?;
                    transmitter.load(&bytes, last)?;
                    (bytes.len(), last)
                }
                Some(Err(RecvTimeoutError::Timeout)) => continue,
                Some(Err(RecvTimeoutError::Disconnected)) => break,
                None => {
                    let last = frames == Some(sent.frames + 1);
                    transmitter.load_test_pattern(frame_bytes, last)?;
                    (frame_bytes, last)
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
                return Ok(Sent { cut_short: false, ..sent });
            }
        }
        Ok(sent)
    }
}

/// A payload, and whether it is the last.
type Payload = io::Result<(Vec<u8>, bool)>;

/// Cuts `input` into payloads on a thread of its own. Nothing waits for that thread, because a read
/// from an idle pipe cannot be interrupted.
fn read_payloads(input: Box<dyn Read + Send>, frame_bytes: usize) -> Result<Receiver<Payload>> {
    let (sender, payloads) = bounded(64);
    let mut input = BufReader::with_capacity(1 << 16, input);
    let mut next = move || -> Payload {
        let mut bytes = Vec::with_capacity(frame_bytes);
        input.by_ref().take(frame_bytes as u64).read_to_end(&mut bytes)?;
        let last = bytes.len() < frame_bytes || input.fill_buf()?.is_empty();
        Ok((bytes, last))
    };
    let read_all = move || loop {
        let payload = next();
        let more = matches!(payload, Ok((_, false)));
        if sender.send(payload).is_err() || !more {
            return;
        }
    };
    std::thread::Builder::new()
        .name("input".into())
        .spawn(read_all)
        .map_err(Error::io("cannot start a thread"))?;
    Ok(payloads)
}
