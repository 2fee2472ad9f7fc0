//! A radio's transmit stream and its switch, written on a thread of their own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;
use crossbeam::channel::{self, RecvTimeoutError, SendTimeoutError, bounded, unbounded};

use super::sender::{BurstScheduler, SentCounts};
use super::worker::{self, HANG_TIME, POLL, RadioThread};
use crate::radio::soapy::{Output, RadioSettings};
use crate::radio::{FeedSink, ReadBack, StreamErrors};
use crate::switch::{Switch, skew};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};
use padsm_phy::waveform::Feed;

/// The minimum and maximum length of the queue of commands (`Order`s) for the transmit thread.
const ORDERS: [usize; 2] = [8, 64];
/// Within the limits of `ORDERS`, the queue is sized to hold this many seconds of typical frames. At 200 MS/s
/// an X310's own buffer lasts only 0.7 ms, too short to cover a delay in the thread that makes the frames.
const QUEUE_TIME: f64 = 0.004;
const TYPICAL_FRAME_SAMPLES: f64 = 16_384.0;
/// How long a cancelled transmitter is given to end its burst.
const CLOSING_TIME: Duration = Duration::from_millis(1200);

enum Order {
    /// Send these samples and tap codes, which hold this many joined frames.
    Frames(Feed, u64),
    /// Send the queued frames, select this tap code, and send a confirmation.
    Hold(u8),
    /// Send each of these in-band tap codes for this many samples.
    Dwells(Vec<u8>, usize),
    /// Send the queued frames, and then make the tap codes lead the samples by this many slots.
    Advance(f64),
}

/// A radio that sends, with its switch. [`Flowgraph::radio_sink`](crate::Flowgraph::radio_sink) opens one.
///
/// If the next frame is late, it ends the burst cleanly between frames. Dropping it turns the radio off.
pub struct RadioSink {
    orders: Option<channel::Sender<Order>>,
    /// Receives one message for each completed [`hold`](Self::hold). `holds` counts those still pending.
    confirmations: channel::Receiver<()>,
    holds: usize,
    counts: Arc<AtomicCell<SentCounts>>,
    /// The feed under construction, and the number of whole frames in it.
    frames: Feed,
    whole: usize,
    /// Buffers of frames that have been sent, which the writer thread returns for reuse.
    spare: channel::Receiver<Feed>,
    /// The most slots that the switch allows in one burst of joined frames, and whether frames are joined.
    burst_room: usize,
    joins: bool,
    /// The air time of the longest command queued so far, which sets the watchdog's limit.
    longest: Duration,
    /// The air time queued since the last call of [`take_air_time`](Self::take_air_time).
    air_time: Duration,
    read_back: ReadBack,
    pub(super) in_band: bool,
    has_off_state: bool,
    calibrated_advance: Option<f64>,
    cancel: Cancel,
    thread: RadioThread,
}

impl RadioSink {
    #[doc(hidden)]
    pub fn start(
        output: Output,
        switch: Box<dyn Switch>,
        settings: &RadioSettings,
        cancel: &Cancel,
    ) -> Result<Self> {
        let queue_length = ((QUEUE_TIME * settings.sample_rate() / TYPICAL_FRAME_SAMPLES) as usize)
            .clamp(ORDERS[0], ORDERS[1]);
        let (spent, spare) = bounded(queue_length + 2);
        let sender = BurstScheduler::new(output, switch, settings, spent, cancel)?;
        let ((orders, ordered), (confirm, confirmations)) = (bounded(queue_length), unbounded());
        let counts = Arc::new(AtomicCell::new(sender.counts()));
        let (shared, cancelled) = (counts.clone(), cancel.clone());
        Ok(Self {
            orders: Some(orders),
            confirmations,
            holds: 0,
            counts,
            frames: Feed::default(),
            whole: 0,
            spare,
            burst_room: sender.burst_room(),
            joins: false,
            longest: Duration::ZERO,
            air_time: Duration::ZERO,
            read_back: sender.read_back().clone(),
            in_band: sender.is_in_band(),
            has_off_state: sender.has_off_state(),
            calibrated_advance: None,
            cancel: cancel.clone(),
            thread: RadioThread::start("radio tx", move || {
                run(sender, &ordered, &confirm, &shared, &cancelled)
            })?,
        })
    }

    /// The transmitter's settings, as read back from the driver.
    pub fn read_back(&self) -> &ReadBack {
        &self.read_back
    }

    /// The stream errors so far.
    pub fn errors(&self) -> StreamErrors {
        self.counts.load().errors
    }

    /// Takes the next piece of a frame, as [`Transmitter::read`](crate::Transmitter::read) gives it. The
    /// frame is transmitted once it is complete. This blocks while several frames are already queued.
    ///
    /// # Errors
    /// If the radio or the switch has failed.
    pub fn send(&mut self, feed: &Feed) -> Result<(), Error> {
        self.frames.append(feed);
        if !feed.ends_frame() {
            return Ok(());
        }
        self.whole += 1;
        let slots = self.frames.codes.len();
        if self.joins && slots + slots / self.whole <= self.burst_room { Ok(()) } else { self.send_joined() }
    }

    /// Waits until every frame has left the antenna, and turns the radio off with no tap selected.
    ///
    /// # Errors
    /// If the radio or the switch has failed.
    pub fn close(&mut self) -> Result<(), Error> {
        if self.whole > 0 {
            self.send_joined()?;
        }
        self.orders = None;
        let (mut is_hung, mut cancelled_at) = (self.watchdog(), None);
        let overdue = |waited: Duration| {
            cancelled_at = cancelled_at.or(self.cancel.is_cancelled().then_some(waited));
            cancelled_at.map_or_else(&mut is_hung, |time| waited > time + CLOSING_TIME)
        };
        self.thread.join(overdue).unwrap_or_else(|| Err(worker::hung()))
    }

    /// Makes [`send`](Self::send) join as many frames into each burst as the switch allows. The frames have to be
    /// of equal length, and the last burst is sent only by [`close`](Self::close).
    #[doc(hidden)]
    pub fn join_frames(&mut self) {
        self.joins = true;
    }

    /// Returns the number of frames written to the radio in full. Frames dropped by a cancellation do not
    /// count.
    #[doc(hidden)]
    pub fn frames(&self) -> u64 {
        self.counts.load().frames
    }

    /// The mean symbol rate by the radio's clock, pauses included. `None` on an untimed radio.
    #[doc(hidden)]
    pub fn mean_rate(&self) -> Option<f64> {
        self.counts.load().mean_rate
    }

    /// The air time of everything queued since the last call.
    #[doc(hidden)]
    pub fn take_air_time(&mut self) -> Duration {
        std::mem::take(&mut self.air_time)
    }

    /// Whether the switch has a state that selects no tap.
    #[doc(hidden)]
    pub fn has_off_state(&self) -> bool {
        self.has_off_state
    }

    /// Whether the transmit thread's queue has room, so that the next frame can be sent without blocking.
    #[doc(hidden)]
    pub fn has_room(&self) -> bool {
        self.orders.as_ref().is_none_or(|orders| !orders.is_full()) || self.thread.has_ended()
    }

    #[doc(hidden)]
    pub fn send_whole(&mut self, frame: Feed) -> Result<()> {
        self.order(frame.samples.len(), Order::Frames(frame, 1))
    }

    /// Sends a whole single-tap frame with padding around it, so that it is received even though the switch's
    /// timing is not yet calibrated.
    #[doc(hidden)]
    pub fn send_guarded(&mut self, frame: &Feed) -> Result<()> {
        self.send_whole(skew::guard(frame, frame.samples.len() / frame.codes.len()))
    }

    fn send_joined(&mut self) -> Result<()> {
        let mut next = self.spare.try_recv().unwrap_or_default();
        next.samples.clear();
        next.codes.clear();
        let (frames, count) = (std::mem::replace(&mut self.frames, next), std::mem::take(&mut self.whole));
        self.order(frames.samples.len(), Order::Frames(frames, count as u64))
    }

    /// Queues a command to select tap `code` after the frames already queued. It does not wait.
    #[doc(hidden)]
    pub fn hold(&mut self, code: u8) -> Result<()> {
        self.is_holding();
        self.holds += 1;
        self.order(0, Order::Hold(code))
    }

    /// Whether every [`hold`](Self::hold) is done, or the thread has ended.
    #[doc(hidden)]
    pub fn is_holding(&mut self) -> bool {
        self.holds -= self.confirmations.try_iter().count();
        self.holds == 0 || self.thread.has_ended()
    }

    /// Waits until every [`hold`](Self::hold) is done.
    #[doc(hidden)]
    pub fn await_hold(&mut self) -> Result<()> {
        let mut is_hung = self.watchdog();
        while self.holds > 0 {
            match self.confirmations.recv_timeout(POLL) {
                Ok(()) => self.holds -= 1,
                Err(_) if self.cancel.is_cancelled() => return Err(Error::interrupted()),
                Err(RecvTimeoutError::Timeout) if !is_hung() => {}
                Err(RecvTimeoutError::Timeout) => return Err(self.give_up()),
                Err(RecvTimeoutError::Disconnected) => return Err(self.failure()),
            }
        }
        Ok(())
    }

    /// Applies a newly measured `switch.advance`, in slots, to the frames that follow.
    #[doc(hidden)]
    pub fn calibrate(&mut self, advance: f64) -> Result<()> {
        log::info!("calibrated the switch: switch.advance={advance:.2}");
        // Adding zero turns -0 into 0.
        self.calibrated_advance = Some((advance * 100.0).round() / 100.0 + 0.0);
        self.order(0, Order::Advance(advance))
    }

    /// Returns the `switch.advance` in slots that this run measured, if it calibrated itself.
    #[doc(hidden)]
    pub fn calibrated_advance(&self) -> Option<f64> {
        self.calibrated_advance
    }

    /// Sends each of the in-band tap `codes` for `period` samples, and then returns to the code that was
    /// being held.
    pub(super) fn send_dwells(&mut self, codes: &[u8], period: usize) -> Result<()> {
        self.order(codes.len() * period, Order::Dwells(codes.into(), period))
    }

    /// Returns a closure that tells whether the transmit thread has hung: it has sent no frame for longer
    /// than several queued commands can take.
    fn watchdog(&self) -> impl FnMut() -> bool + use<> {
        let (counts, limit) = (self.counts.clone(), HANG_TIME + 2 * ORDERS[0] as u32 * self.longest);
        let (mut frames, mut since) = (self.frames(), Instant::now());
        move || {
            let before = std::mem::replace(&mut frames, counts.load().frames);
            since = if frames == before { since } else { Instant::now() };
            since.elapsed() > limit
        }
    }

    fn order(&mut self, samples: usize, mut order: Order) -> Result<()> {
        let duration = Duration::from_secs_f64(samples as f64 / self.read_back.sample_rate);
        (self.longest, self.air_time) = (self.longest.max(duration), self.air_time + duration);
        let mut is_hung = self.watchdog();
        while let Some(orders) = self.orders.as_ref().filter(|_| !self.cancel.is_cancelled()) {
            order = match orders.send_timeout(order, POLL) {
                Ok(()) => return Ok(()),
                Err(SendTimeoutError::Timeout(order)) if !is_hung() => order,
                Err(SendTimeoutError::Timeout(_)) => return Err(self.give_up()),
                Err(SendTimeoutError::Disconnected(_)) => break,
            };
        }
        if self.cancel.is_cancelled() { Ok(()) } else { Err(self.failure()) }
    }

    /// Joins the transmit thread, and returns the error that ended it.
    fn failure(&mut self) -> Error {
        self.close()
            .err()
            .unwrap_or_else(|| Error::Device("the radio has been closed; open it again to send more".into()))
    }

    fn give_up(&mut self) -> Error {
        self.orders = None;
        self.thread.join(|_| true).and_then(Result::err).unwrap_or_else(worker::hung)
    }
}

impl FeedSink for RadioSink {
    fn send(&mut self, feed: &Feed) -> Result<()> {
        self.send(feed)
    }
}

impl Drop for RadioSink {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::warn!("{error}");
        }
    }
}

fn run(
    mut sender: BurstScheduler,
    orders: &channel::Receiver<Order>,
    confirm: &channel::Sender<()>,
    counts: &AtomicCell<SentCounts>,
    cancel: &Cancel,
) -> Result<()> {
    let mut work = || {
        while !cancel.is_cancelled() {
            match orders.recv_timeout(sender.slack().unwrap_or(POLL)) {
                Ok(Order::Frames(frames, count)) => sender.send(frames, count)?,
                Ok(Order::Hold(code)) => {
                    sender.hold(code)?;
                    let _ = confirm.send(());
                }
                Ok(Order::Dwells(codes, period)) => sender.send_dwells(&codes, period)?,
                Ok(Order::Advance(slots)) => sender.set_advance(slots)?,
                Err(RecvTimeoutError::Timeout) => sender.idle()?,
                Err(RecvTimeoutError::Disconnected) => break,
            }
            counts.store(sender.counts());
        }
        sender.flush()
    };
    let outcome = work();
    counts.store(sender.counts());
    outcome
}
