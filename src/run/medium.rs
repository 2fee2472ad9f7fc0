//! Implementations of `Medium`: a one-way radio or recording, and the emulator. A pair of radios is a
//! [`Loopback`](super::Loopback).

use std::thread::{Builder, JoinHandle};

use crossbeam::channel::{Receiver, Sender, unbounded};
use num_complex::Complex32;
use padsm_channel::Emulator;
use padsm_common::error::{Error, Result};
use padsm_hardware::radio::{FeedSink, SampleSource};
use padsm_phy::samples::Samples;
use padsm_phy::waveform::Feed;

use super::{Medium, Sink};

/// Number of transmit samples in one batch for the emulator's thread, and the most batches in flight.
/// Together they bound the memory use.
const BATCH_SAMPLES: usize = 1 << 14;
const BATCHES: usize = 8;

/// A transmit-only medium: the samples go to a radio or a recording, and nothing is received.
pub struct Outgoing<'a>(pub &'a mut dyn FeedSink);

impl Medium for Outgoing<'_> {
    fn send(&mut self, feed: &Feed, _: &mut dyn Sink) -> Result<()> {
        self.0.send(feed)
    }

    fn drain(&mut self, _: &mut dyn Sink) -> Result<bool> {
        Ok(false)
    }
}

/// A receive-only medium: the samples come from a radio or a recording of another transmitter.
pub struct Incoming<'a> {
    pub source: &'a mut dyn SampleSource,
    /// The samples so far, on each antenna.
    pub samples: u64,
    /// The error that ended the stream. It is kept here, so that the job can still save what arrived before it.
    pub failure: Option<Error>,
}

impl Medium for Incoming<'_> {
    fn send(&mut self, _: &Feed, _: &mut dyn Sink) -> Result<()> {
        Ok(())
    }

    fn drain(&mut self, sink: &mut dyn Sink) -> Result<bool> {
        let antennas = self.source.antennas();
        match self.source.read() {
            Ok(Some(samples)) => {
                self.samples += (samples.len() / antennas) as u64;
                sink.take(samples).map(|()| true)
            }
            end => {
                self.failure = end.err();
                Ok(false)
            }
        }
    }
}

/// The emulator run on the caller's thread, for jobs that already run one link per core.
pub struct InlineEmulator {
    /// The emulator, or `None` once the transmit samples have ended.
    emulator: Option<Emulator>,
    samples: Vec<Complex32>,
}

impl InlineEmulator {
    pub fn new(emulator: Emulator) -> Self {
        Self { emulator: Some(emulator), samples: Vec::new() }
    }
}

impl Medium for InlineEmulator {
    fn send(&mut self, feed: &Feed, sink: &mut dyn Sink) -> Result<()> {
        self.samples.clear();
        self.emulator.iter_mut().for_each(|emulator| emulator.process(feed, &mut self.samples));
        sink.take(Samples::Floats(&self.samples))
    }

    fn drain(&mut self, sink: &mut dyn Sink) -> Result<bool> {
        self.samples.clear();
        self.emulator.take().into_iter().for_each(|emulator| emulator.finish(&mut self.samples));
        sink.take(Samples::Floats(&self.samples)).map(|()| false)
    }
}

/// A buffer that carries transmit samples to the emulator's thread, and the received samples back.
#[derive(Default)]
struct Batch {
    feed: Feed,
    samples: Vec<Complex32>,
    is_last: bool,
}

/// The emulator on a thread of its own. It is the slowest stage, so the transmitter and the receiver share the
/// caller's thread. Dropping this ends the thread.
pub struct EmulatorThread {
    requests: Sender<Batch>,
    replies: Receiver<Batch>,
    thread: Option<JoinHandle<()>>,
    under_way: usize,
    filling: Batch,
    spare: Vec<Batch>,
}

impl EmulatorThread {
    pub fn start(mut emulator: Emulator) -> Result<Self> {
        let ((requests, requested), (reply, replies)) = (unbounded::<Batch>(), unbounded());
        let serve = move || {
            for mut batch in requested {
                emulator.process(&batch.feed, &mut batch.samples);
                if batch.is_last {
                    emulator.finish(&mut batch.samples);
                    return drop(reply.send(batch));
                }
                let _ = reply.send(batch);
            }
        };
        let thread =
            Builder::new().name("channel".into()).spawn(serve).map_err(Error::io("cannot start a thread"))?;
        Ok(Self {
            requests,
            replies,
            thread: Some(thread),
            under_way: 0,
            filling: Batch::default(),
            spare: Vec::new(),
        })
    }

    /// Submits the batch being filled to the emulator's thread, and passes finished batches to `sink` until
    /// at most `left` are in flight.
    fn submit(&mut self, left: usize, sink: &mut dyn Sink) -> Result<()> {
        let _ =
            self.requests.send(std::mem::replace(&mut self.filling, self.spare.pop().unwrap_or_default()));
        self.under_way += 1;
        while self.under_way > left || !self.replies.is_empty() {
            let Ok(mut batch) = self.replies.recv() else {
                let panic = self.thread.take().and_then(|thread| thread.join().err());
                std::panic::resume_unwind(panic.expect("only a panic ends the thread early"));
            };
            self.under_way -= 1;
            sink.take(Samples::Floats(&batch.samples))?;
            batch.samples.clear();
            batch.feed.samples.clear();
            batch.feed.codes.clear();
            self.spare.push(batch);
        }
        Ok(())
    }
}

impl Medium for EmulatorThread {
    fn send(&mut self, feed: &Feed, sink: &mut dyn Sink) -> Result<()> {
        self.filling.feed.append(feed);
        if feed.samples.is_empty() {
            // An empty `feed` means that the input is idle. Flush now, so that the frames already sent are
            // not delayed.
            self.submit(0, sink)
        } else if self.filling.feed.samples.len() >= BATCH_SAMPLES {
            self.submit(BATCHES, sink)
        } else {
            Ok(())
        }
    }

    fn drain(&mut self, sink: &mut dyn Sink) -> Result<bool> {
        self.filling.is_last = true;
        self.submit(0, sink).map(|()| false)
    }
}
