//! Transmitter, channel and receiver, each on its own thread.
//!
//! The queues between them are bounded, so memory does not grow with the input. A stage that ends
//! drops its queues, which ends its neighbours.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{Builder, Scope, ScopedJoinHandle};

use crossbeam::channel::{self, bounded};

use super::ring::{self, ring};
use crate::jobs::payload::{Framed, Source};
use padsm_channel::Emulator;
use padsm_common::error::{Error, Result};
use padsm_phy::chain::{Frame, Receiver, Transmitter};
use padsm_phy::waveform::Feed;

/// The pieces of feed, and the received values, that may wait between stages.
const FEEDS: usize = 64;
const SAMPLES: usize = 1 << 17;

pub struct Pipeline {
    pub transmitter: Transmitter,
    pub emulator: Emulator,
    pub receiver: Receiver,
    pub frame_bytes: usize,
}

impl Pipeline {
    /// Streams `source` through the link into `sink`. When `stop` is set, the frames under way
    /// still arrive. The first error of any stage stops the others and is returned.
    pub fn run(
        self,
        source: Source,
        stop: &AtomicBool,
        sink: impl FnMut(&Frame) -> Result<()> + Send,
    ) -> Result<Framed> {
        let Self { transmitter, emulator, receiver, frame_bytes } = self;
        // Samples and their tap codes travel as one value, and the buffers go back for reuse.
        let ((feeds, fed), (used, spare)) = (bounded(FEEDS), bounded(FEEDS + 2));
        let (writer, reader) = ring(SAMPLES);
        let receiver_ended = AtomicBool::new(false);
        let stop = || stop.load(Ordering::Relaxed) || receiver_ended.load(Ordering::Relaxed);
        let emit = move |feed: &mut Feed| {
            feeds.send(std::mem::replace(feed, spare.try_recv().unwrap_or_default())).is_ok()
        };

        std::thread::scope(|scope| {
            let receiving = spawn(scope, "receiver", move || receive(receiver, reader, sink))?;
            spawn(scope, "channel", move || emulate(emulator, &fed, &used, writer))?;
            let sending =
                spawn(scope, "transmitter", move || source.transmit(transmitter, frame_bytes, stop, emit))?;
            let received = receiving.join();
            // A transmitter that waits for input is not on a queue, so it has to be told.
            receiver_ended.store(true, Ordering::Relaxed);
            let sent = sending.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            received.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            Ok(sent)
        })
    }
}

fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    work: impl FnOnce() -> T + Send + 'scope,
) -> Result<ScopedJoinHandle<'scope, T>> {
    Builder::new().name(name.into()).spawn_scoped(scope, work).map_err(Error::io("cannot start a thread"))
}

fn emulate(
    mut emulator: Emulator,
    fed: &channel::Receiver<Feed>,
    used: &channel::Sender<Feed>,
    mut writer: ring::Writer,
) {
    let mut received = Vec::new();
    for feed in fed {
        emulator.process(&feed, &mut received);
        // A buffer that nobody wants back is dropped.
        let _ = used.try_send(feed);
        if !writer.write(&received) {
            return;
        }
        received.clear();
    }
    emulator.finish(&mut received);
    writer.write(&received);
}

fn receive(
    mut receiver: Receiver,
    mut reader: ring::Reader,
    mut sink: impl FnMut(&Frame) -> Result<()>,
) -> Result<()> {
    let mut outcome = Ok(());
    let mut deliver = |outcome: &mut Result<()>, frame: &Frame| {
        if outcome.is_ok() {
            *outcome = sink(frame);
        }
    };
    while outcome.is_ok()
        && reader.read(|samples| receiver.push(samples, |frame| deliver(&mut outcome, frame))).is_some()
    {}
    receiver.finish(|frame| deliver(&mut outcome, frame));
    outcome
}

#[cfg(test)]
mod tests {
    use std::io::{self, Read};

    use super::*;
    use padsm_channel::Fading;
    use padsm_channel::bench::Bench;
    use padsm_mac::PayloadSource;
    use padsm_phy::simd::Backend;

    fn pipeline() -> Pipeline {
        let Bench { modulation, setup, gains, .. } = Bench::typical();
        Pipeline {
            transmitter: Transmitter::new(modulation, setup.waveform, &[0, 1, 2, 3]).unwrap(),
            emulator: Emulator::new(Backend::default(), &setup, Fading::fixed(&gains, 2)),
            receiver: Receiver::new(setup.waveform, 2).unwrap(),
            frame_bytes: 1500,
        }
    }

    fn piped(input: impl Read + Send + 'static) -> Source {
        Source::Bytes(PayloadSource::pipe(Box::new(input)).unwrap())
    }

    struct Broken;

    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("bad sector"))
        }
    }

    #[test]
    fn a_failing_source_ends_the_run_with_its_error() {
        let source = piped(io::repeat(7).take(100_000).chain(Broken));
        let error = pipeline().run(source, &AtomicBool::new(false), |_| Ok(())).unwrap_err();
        assert_eq!(error.to_string(), "cannot read the input: bad sector");
    }

    #[test]
    fn a_failing_sink_stops_an_endless_source_and_an_idle_one() {
        let (idle, _writer) = io::pipe().unwrap();
        for source in [Source::TestPattern(None), piped(io::repeat(7).take(5000).chain(idle))] {
            let result =
                pipeline().run(source, &AtomicBool::new(false), |_| Err(Error::Invalid("full".into())));
            assert_eq!(result.unwrap_err().to_string(), "full");
        }
    }

    #[test]
    fn after_a_stop_every_frame_under_way_still_arrives() {
        let (stop, mut good) = (AtomicBool::new(false), 0);
        let sink = |frame: &Frame| {
            good += u64::from(frame.payload.is_some());
            stop.store(good >= 20, Ordering::Relaxed);
            Ok(())
        };
        let sent = pipeline().run(piped(io::repeat(7)), &stop, sink).unwrap();
        assert!(sent.cut_short && sent.frames == good, "{sent:?}, {good}");
    }
}
