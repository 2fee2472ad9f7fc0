//! A radio's receive stream, read on a thread of its own.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam::atomic::AtomicCell;
use crossbeam::channel::{self, RecvTimeoutError, bounded};
use num_complex::Complex32;

use super::worker::{self, HANG_TIME, POLL, Worker};
use crate::radio::soapy::{Device, Input};
use crate::radio::{ReadBack, SampleSource, StreamErrors};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};
use padsm_phy::samples::{SampleBuffer, Samples};
use padsm_phy::simd::Backend;

/// While the job is behind, a piece grows to `PIECE` values or `PIECE_TIME` seconds.
const PIECE: usize = 1 << 15;
const PIECE_TIME: f64 = 0.005;
/// The pieces that may wait for the job.
const PIECES: usize = 256;
/// The samples by which rounding may move a timestamp. A larger step is a gap.
const JITTER: u64 = 2;
/// How long the thread gets to close its stream. A receiver that is left running does no harm.
const CLOSING_TIME: Duration = Duration::from_millis(300);

/// Samples with no gap between them, in the one form that the radio gives.
#[derive(Default)]
struct Piece {
    values: SampleBuffer,
    /// The position of the first.
    start: u64,
}

/// What the thread and the job share.
#[derive(Default)]
struct Shared {
    /// The position after the last sample that the thread has read.
    present: AtomicU64,
    /// The device's time at position 0, if the driver stamps its samples. Two reads settle that.
    origin: OnceLock<Option<i64>>,
    errors: AtomicCell<StreamErrors>,
    muted: AtomicBool,
    closing: AtomicBool,
}

/// A radio that receives. [`Flowgraph::radio_source`](crate::Flowgraph::radio_source) opens one.
///
/// It streams from then on, and holds about a second of samples for a caller that is late.
// A position counts samples from the first, with those that timestamps show to be lost.
pub struct RadioSource {
    shared: Arc<Shared>,
    pieces: channel::Receiver<Piece>,
    used: channel::Sender<Piece>,
    piece: Piece,
    /// The position after the last sample that was given out or skipped.
    position: u64,
    /// The time spent waiting since the last piece.
    waited: Duration,
    scratch: Vec<Complex32>,
    antennas: usize,
    read_back: ReadBack,
    device: Device,
    cancel: Cancel,
    thread: Worker,
}

impl RadioSource {
    #[doc(hidden)]
    pub fn start(input: Input, device: &Device, cancel: &Cancel) -> Result<Self> {
        let ((filled, pieces), (used, spare)) = (bounded(PIECES), bounded(PIECES));
        let shared = Arc::new(Shared { errors: AtomicCell::new(input.errors), ..Shared::default() });
        let (antennas, read_back) = (input.channels, input.read_back.clone());
        let reader = Reader { input, timed: device.is_timed(), shared: shared.clone(), filled, spare };
        Ok(Self {
            thread: Worker::start("radio rx", move || reader.run())?,
            shared,
            pieces,
            used,
            piece: Piece::default(),
            position: 0,
            waited: Duration::ZERO,
            scratch: Vec::new(),
            antennas,
            read_back,
            device: device.clone(),
            cancel: cancel.clone(),
        })
    }

    /// The receiver's settings, as the radio gave them back.
    pub fn read_back(&self) -> &ReadBack {
        &self.read_back
    }

    /// The antennas whose samples are interleaved.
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

    /// The same, for the next samples from the position `from` and before `until`. There are none if
    /// a gap reaches that far. They end at [`position`](Self::position).
    #[doc(hidden)]
    pub fn receive_between(&mut self, from: u64, until: u64) -> Result<&[Complex32]> {
        self.position = self.position.max(from);
        while !self.fetch(POLL)? || self.cancel.is_cancelled() {
            if self.cancel.is_cancelled() {
                return Err(Error::interrupted());
            }
        }
        let [first, count] = self.advance(until);
        Ok(self.piece.values.samples().split(first)[1].split(count)[0]
            .floats(Backend::default(), &mut self.scratch))
    }

    /// The next samples as the radio gave them, or none if none come within `wait`.
    #[doc(hidden)]
    pub fn read_within(&mut self, wait: Duration) -> Result<Samples<'_>> {
        let [first, count] = if self.fetch(wait)? { self.advance(u64::MAX) } else { [0, 0] };
        Ok(self.piece.values.samples().split(first)[1].split(count)[0])
    }

    /// Throws the samples before this position away.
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

    /// The position that the thread has read up to. The air is ahead of it by the driver's buffers.
    #[doc(hidden)]
    pub fn present(&self) -> u64 {
        self.shared.present.load(SeqCst)
    }

    /// Whether the samples carry timestamps. It waits for the first ones to find out.
    #[doc(hidden)]
    pub fn is_stamped(&mut self) -> Result<bool> {
        while self.shared.origin.get().is_none() {
            self.receive()?;
        }
        Ok(self.shared.origin.get() != Some(&None))
    }

    /// Whether its samples come by the wall clock. A virtual radio's come as fast as they can be emulated.
    #[doc(hidden)]
    pub fn is_real_time(&self) -> bool {
        self.device.is_real_time()
    }

    /// The position of the sample that is on the air now, by the radio's clock.
    #[doc(hidden)]
    pub fn on_air(&self) -> Result<u64> {
        let Some(&Some(origin)) = self.shared.origin.get() else { return Ok(self.present()) };
        Ok(samples_in(self.device.now()? - origin, self.read_back.sample_rate))
    }

    /// Has the thread read on and keep nothing, while the job is busy sending.
    #[doc(hidden)]
    pub fn mute(&mut self) {
        self.shared.muted.store(true, SeqCst);
        self.pieces.try_iter().for_each(drop);
    }

    /// Goes on from the present.
    #[doc(hidden)]
    pub fn unmute(&mut self) {
        self.shared.muted.store(false, SeqCst);
        self.position = self.position.max(self.present());
    }

    fn end(&self) -> u64 {
        self.piece.start + (self.piece.values.samples().len() / self.antennas) as u64
    }

    /// Makes the piece one that reaches past the position. False if none comes within `wait`.
    fn fetch(&mut self, wait: Duration) -> Result<bool> {
        while self.end() <= self.position {
            let piece = match self.pieces.recv_timeout(wait) {
                Ok(piece) => piece,
                Err(RecvTimeoutError::Timeout) => {
                    self.waited += wait;
                    return if self.waited < HANG_TIME { Ok(false) } else { Err(worker::hung()) };
                }
                Err(RecvTimeoutError::Disconnected) => {
                    let outcome = self.thread.join(|waited| waited > HANG_TIME);
                    return Err(outcome.and_then(Result::err).unwrap_or_else(worker::hung));
                }
            };
            // A buffer that nobody wants back is dropped.
            let _ = self.used.try_send(std::mem::replace(&mut self.piece, piece));
            self.waited = Duration::ZERO;
            if self.cancel.is_cancelled() {
                break;
            }
        }
        Ok(self.end() > self.position)
    }

    /// Moves the position through the piece, and gives the first value passed and their count.
    fn advance(&mut self, until: u64) -> [usize; 2] {
        let start = self.position.max(self.piece.start);
        self.position = until.clamp(start, self.end());
        [start - self.piece.start, self.position - start].map(|samples| samples as usize * self.antennas)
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
        self.pieces = channel::never();
        self.thread.join(|waited| waited > CLOSING_TIME);
    }
}

fn samples_in(nanoseconds: i64, rate: f64) -> u64 {
    (nanoseconds as f64 * rate / 1e9).round() as u64
}

/// The thread's side.
struct Reader {
    input: Input,
    timed: bool,
    shared: Arc<Shared>,
    filled: channel::Sender<Piece>,
    spare: channel::Receiver<Piece>,
}

impl Reader {
    fn run(mut self) -> Result<()> {
        let (rate, channels) = (self.input.read_back.sample_rate, self.input.channels);
        let full = PIECE.min((PIECE_TIME * rate) as usize * channels);
        let (mut piece, mut position, mut first_time) = (Piece::default(), 0, None);
        // Hands a piece to the job, and leaves an empty one. If the job has gone, `closing` says so.
        let pass = |piece: &mut Piece| {
            let mut next = self.spare.try_recv().unwrap_or_default();
            next.values.clear();
            let _ = self.filled.send(std::mem::replace(piece, next));
        };
        while !self.shared.closing.load(SeqCst) {
            let (samples, time) = match self.input.read() {
                Ok(read) => read,
                Err(error) => {
                    pass(&mut piece);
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
                pass(&mut piece);
                position = stamped;
            }
            if piece.values.samples().is_empty() {
                piece.start = position;
            }
            piece.values.extend(samples, 0);
            position += (samples.len() / channels) as u64;
            self.shared.present.store(position, SeqCst);
            self.shared.errors.store(self.input.errors);
            if self.shared.muted.load(SeqCst) {
                piece.values.clear();
            } else if self.filled.is_empty() || piece.values.samples().len() >= full {
                pass(&mut piece);
            }
        }
        Ok(())
    }
}
