//! A radio's receive stream, read on a thread of its own.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam::atomic::AtomicCell;
use crossbeam::channel::{self, RecvTimeoutError, bounded};
use num_complex::Complex32;

use super::worker::{self, HANG_TIME, POLL, RadioThread};
use crate::radio::soapy::{Device, Input};
use crate::radio::{ReadBack, SampleSource, StreamErrors};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};
use padsm_phy::samples::{SampleBuffer, Samples};
use padsm_phy::simd::Backend;

/// While the consumer is behind, the reader thread merges reads into chunks of up to `CHUNK` values or
/// `CHUNK_TIME` seconds.
const CHUNK: usize = 1 << 15;
const CHUNK_TIME: f64 = 0.005;
/// The most chunks that may be queued for the consumer.
const CHUNKS: usize = 256;
/// A timestamp may differ from its expected value by this many samples through rounding. A larger step means
/// lost samples.
const JITTER: u64 = 2;
/// How long to wait for the reader thread to close its stream. It is short, because a receiver left running
/// does no harm.
const CLOSING_TIME: Duration = Duration::from_millis(300);

/// Contiguous samples, in the radio's own format.
#[derive(Default)]
struct Chunk {
    values: SampleBuffer,
    /// The stream position of the first sample.
    start: u64,
}

/// The state that the reader thread shares with the consumer.
#[derive(Default)]
struct Shared {
    /// The position after the last sample that the thread has read.
    present: AtomicU64,
    /// The radio's time at stream position 0, or `None` if the driver gives no timestamps. It is set by the
    /// second read.
    origin: OnceLock<Option<i64>>,
    errors: AtomicCell<StreamErrors>,
    muted: AtomicBool,
    closing: AtomicBool,
}

/// A radio that receives. [`Flowgraph::radio_source`](crate::Flowgraph::radio_source) opens one.
///
/// It streams from the moment it is opened, and buffers about a second of samples for a slow caller.
// A *stream position* counts samples from the first one, including any that the timestamps show were lost.
pub struct RadioSource {
    shared: Arc<Shared>,
    chunks: channel::Receiver<Chunk>,
    used: channel::Sender<Chunk>,
    chunk: Chunk,
    /// The position after the last sample that was given out or skipped.
    position: u64,
    /// The time spent waiting since the last chunk.
    waited: Duration,
    scratch: Vec<Complex32>,
    antennas: usize,
    read_back: ReadBack,
    device: Device,
    cancel: Cancel,
    thread: RadioThread,
}

impl RadioSource {
    #[doc(hidden)]
    pub fn start(input: Input, device: &Device, cancel: &Cancel) -> Result<Self> {
        let ((filled, chunks), (used, spare)) = (bounded(CHUNKS), bounded(CHUNKS));
        let shared = Arc::new(Shared { errors: AtomicCell::new(input.errors), ..Shared::default() });
        let (antennas, read_back) = (input.channels, input.read_back.clone());
        let reader = Reader { input, timed: device.is_timed(), shared: shared.clone(), filled, spare };
        Ok(Self {
            thread: RadioThread::start("radio rx", move || reader.run())?,
            shared,
            chunks,
            used,
            chunk: Chunk::default(),
            position: 0,
            waited: Duration::ZERO,
            scratch: Vec::new(),
            antennas,
            read_back,
            device: device.clone(),
            cancel: cancel.clone(),
        })
    }

    /// The receiver's settings, as read back from the driver.
    pub fn read_back(&self) -> &ReadBack {
        &self.read_back
    }

    /// The number of antennas whose samples are interleaved.
    pub fn antennas(&self) -> usize {
        self.antennas
    }

    /// The stream errors so far.
    pub fn errors(&self) -> StreamErrors {
        self.shared.errors.load()
    }

    /// Waits for the next samples, and gives them with the antennas interleaved. Full scale is 1.
    ///
    /// # Errors
    /// If the radio fails, or its driver stops responding.
    pub fn receive(&mut self) -> Result<&[Complex32], Error> {
        self.receive_between(0, u64::MAX)
    }

    /// Like [`receive`](Self::receive), but returns only samples between the stream positions `from` and
    /// `until`. The result is empty if those samples were lost. It ends at [`position`](Self::position).
    #[doc(hidden)]
    pub fn receive_between(&mut self, from: u64, until: u64) -> Result<&[Complex32]> {
        self.position = self.position.max(from);
        while !self.fetch(POLL)? || self.cancel.is_cancelled() {
            if self.cancel.is_cancelled() {
                return Err(Error::interrupted());
            }
        }
        let [first, count] = self.advance(until);
        Ok(self.chunk.values.samples().split(first)[1].split(count)[0]
            .floats(Backend::default(), &mut self.scratch))
    }

    /// Returns the next samples in the radio's native format, or an empty slice if none arrive within `wait`.
    #[doc(hidden)]
    pub fn read_within(&mut self, wait: Duration) -> Result<Samples<'_>> {
        let [first, count] = if self.fetch(wait)? { self.advance(u64::MAX) } else { [0, 0] };
        Ok(self.chunk.values.samples().split(first)[1].split(count)[0])
    }

    /// Discards all samples before the stream position `position`.
    #[doc(hidden)]
    pub fn skip_to(&mut self, position: u64) -> Result<()> {
        if position > self.position {
            self.receive_between(position - 1, position)?;
        }
        Ok(())
    }

    #[doc(hidden)]
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Returns the stream position that the reader thread has reached. The signal on the air is further ahead
    /// by the driver's buffering.
    #[doc(hidden)]
    pub fn present(&self) -> u64 {
        self.shared.present.load(SeqCst)
    }

    /// Whether the samples carry timestamps. This blocks until the first samples have arrived.
    #[doc(hidden)]
    pub fn is_stamped(&mut self) -> Result<bool> {
        while self.shared.origin.get().is_none() {
            self.receive()?;
        }
        Ok(self.shared.origin.get() != Some(&None))
    }

    /// Whether the radio delivers samples in real time. A virtual radio delivers them as fast as it can
    /// emulate.
    #[doc(hidden)]
    pub fn is_real_time(&self) -> bool {
        self.device.is_real_time()
    }

    /// Returns how full the queue of unread samples is, from 0 to 1. It is 0 for a radio that does not run in
    /// real time.
    #[doc(hidden)]
    pub fn backlog(&self) -> f64 {
        if self.is_real_time() { self.chunks.len() as f64 / CHUNKS as f64 } else { 0.0 }
    }

    /// The position of the sample that is on the air now, by the radio's clock.
    #[doc(hidden)]
    pub fn on_air(&self) -> Result<u64> {
        let Some(&Some(origin)) = self.shared.origin.get() else { return Ok(self.present()) };
        Ok(samples_in(self.device.now()? - origin, self.read_back.sample_rate))
    }

    /// Makes the thread discard what it reads, while the caller is busy sending.
    #[doc(hidden)]
    pub fn mute(&mut self) {
        self.shared.muted.store(true, SeqCst);
        self.chunks.try_iter().for_each(drop);
    }

    /// Ends [`mute`](Self::mute), and continues with the newest samples.
    #[doc(hidden)]
    pub fn unmute(&mut self) {
        self.shared.muted.store(false, SeqCst);
        self.position = self.position.max(self.present());
    }

    fn end(&self) -> u64 {
        self.chunk.start + (self.chunk.values.samples().len() / self.antennas) as u64
    }

    /// Fetches chunks until one reaches past the current position. Returns false if none arrives within `wait`.
    fn fetch(&mut self, wait: Duration) -> Result<bool> {
        while self.end() <= self.position {
            let chunk = match self.chunks.recv_timeout(wait) {
                Ok(chunk) => chunk,
                Err(RecvTimeoutError::Timeout) => {
                    self.waited += wait;
                    return if self.waited < HANG_TIME { Ok(false) } else { Err(worker::hung()) };
                }
                Err(RecvTimeoutError::Disconnected) => {
                    let outcome = self.thread.join(|waited| waited > HANG_TIME);
                    return Err(outcome.and_then(Result::err).unwrap_or_else(worker::hung));
                }
            };
            // Return the old buffer for reuse, or drop it if the pool is full.
            let _ = self.used.try_send(std::mem::replace(&mut self.chunk, chunk));
            self.waited = Duration::ZERO;
            if self.cancel.is_cancelled() {
                break;
            }
        }
        Ok(self.end() > self.position)
    }

    /// Advances the position within the current chunk. Returns the index of the first value passed, and the number
    /// of values.
    fn advance(&mut self, until: u64) -> [usize; 2] {
        let start = self.position.max(self.chunk.start);
        self.position = until.clamp(start, self.end());
        [start - self.chunk.start, self.position - start].map(|samples| samples as usize * self.antennas)
    }
}

impl SampleSource for RadioSource {
    fn antennas(&self) -> usize {
        self.antennas
    }

    fn read(&mut self) -> Result<Option<Samples<'_>>> {
        self.read_within(POLL).map(Some)
    }

    fn overflows(&self) -> u64 {
        self.errors().overflows
    }
}

impl Drop for RadioSource {
    fn drop(&mut self) {
        self.shared.closing.store(true, SeqCst);
        self.chunks = channel::never();
        self.thread.join(|waited| waited > CLOSING_TIME);
    }
}

fn samples_in(nanoseconds: i64, rate: f64) -> u64 {
    (nanoseconds as f64 * rate / 1e9).round() as u64
}

/// The reader thread.
struct Reader {
    input: Input,
    timed: bool,
    shared: Arc<Shared>,
    filled: channel::Sender<Chunk>,
    spare: channel::Receiver<Chunk>,
}

impl Reader {
    fn run(mut self) -> Result<()> {
        let (rate, channels) = (self.input.read_back.sample_rate, self.input.channels);
        let full = CHUNK.min((CHUNK_TIME * rate) as usize * channels);
        let (mut chunk, mut position, mut first_time) = (Chunk::default(), 0, None);
        // Hands a chunk to the consumer, and replaces it with an empty one. If the consumer has gone, `closing` is
        // set.
        let pass = |chunk: &mut Chunk| {
            let mut next = self.spare.try_recv().unwrap_or_default();
            next.values.clear();
            let _ = self.filled.send(std::mem::replace(chunk, next));
        };
        while !self.shared.closing.load(SeqCst) {
            let (samples, time) = match self.input.read() {
                Ok(read) => read,
                Err(error) => {
                    pass(&mut chunk);
                    self.shared.errors.store(self.input.errors);
                    return Err(error);
                }
            };
            let origin = match first_time {
                Some(first) => {
                    *self.shared.origin.get_or_init(|| (self.timed && time > first).then_some(first))
                }
                None => first_time.replace(time),
            };
            let stamped = origin.map_or(0, |origin| samples_in(time - origin, rate));
            if stamped > position + JITTER {
                pass(&mut chunk);
                position = stamped;
            }
            if chunk.values.samples().is_empty() {
                chunk.start = position;
            }
            chunk.values.extend(samples, 0);
            position += (samples.len() / channels) as u64;
            self.shared.present.store(position, SeqCst);
            self.shared.errors.store(self.input.errors);
            if self.shared.muted.load(SeqCst) {
                chunk.values.clear();
            } else if self.filled.is_empty() || chunk.values.samples().len() >= full {
                pass(&mut chunk);
            }
        }
        Ok(())
    }
}
