//! A transmitting and a receiving radio that one thread services alternately. They may be one device that
//! receives its own signal.

use std::time::Duration;

use super::{Medium, Sink};
use crate::flowgraph::Flowgraph;
use crate::jobs::RadioReport;
use padsm_common::cancel::Cancel;
use padsm_common::error::Result;
use padsm_hardware::radio::FeedSink;
use padsm_hardware::radio::StreamErrors;
use padsm_hardware::rig::{RadioSink, RadioSource};
use padsm_phy::samples::Samples;
use padsm_phy::waveform::Feed;

/// How long a read waits for samples before the transmitter is served again.
pub const WAIT: Duration = Duration::from_millis(1);
/// How long to keep receiving after the last frame has been sent: `TAIL_TIME` seconds plus a number of
/// samples. That number is larger for a receiver without timestamps, whose buffers may be large.
const TAIL_TIME: f64 = 0.5;
const TAIL_SAMPLES: [u64; 2] = [1 << 13, 1 << 20];
/// The most samples that can be in flight between two virtual radios.
const MOST_LAG: u64 = 1 << 22;

/// A callback that takes received samples, and returns whether it wants more.
pub trait Hear: FnMut(Samples) -> Result<bool> {}

impl<F: FnMut(Samples) -> Result<bool>> Hear for F {}

/// A transmitter and a receiver on one thread. Receiving has priority: nothing is sent until the pending
/// received samples have been processed.
pub struct Loopback {
    pub sink: RadioSink,
    pub source: RadioSource,
    pub cancel: Cancel,
    tail: u64,
}

impl Loopback {
    pub fn new((sink, mut source): (RadioSink, RadioSource), cancel: &Cancel) -> Result<Self> {
        let tail = TAIL_SAMPLES[usize::from(!source.is_stamped()?)]
            + (TAIL_TIME * source.read_back().sample_rate) as u64;
        Ok(Self { sink, source, cancel: cancel.clone(), tail })
    }

    /// Describes the sending radio, with the errors of both streams, and warns of those errors.
    pub fn report(&self, flowgraph: &Flowgraph) -> RadioReport {
        let report = RadioReport::new(self.sink.read_back(), Some(flowgraph.switch_name()), self.errors());
        let calibrated_advance_slots = self.sink.calibrated_advance();
        RadioReport { mean_symbol_rate: self.sink.mean_rate(), calibrated_advance_slots, ..report }
    }

    /// The errors of both streams.
    pub fn errors(&self) -> StreamErrors {
        self.sink.errors() + self.source.errors()
    }

    /// Turns the transmitter off.
    pub fn close(&mut self) -> Result<()> {
        self.source.mute();
        self.sink.close()
    }

    /// Passes received samples to `hear` for as long as `waits` returns true. Returns `false` if `hear` asks
    /// to stop or the job is cancelled.
    pub fn receive_while(
        &mut self,
        hear: &mut impl Hear,
        mut waits: impl FnMut(&mut Self) -> bool,
    ) -> Result<bool> {
        let mut wanted = true;
        while wanted && !self.cancel.is_cancelled() && waits(self) {
            wanted = hear(self.source.read_within(WAIT)?)?;
        }
        Ok(wanted && !self.cancel.is_cancelled())
    }

    /// Receives until no received samples are pending and the transmitter can accept a frame without
    /// blocking.
    pub fn make_room(&mut self, hear: &mut impl Hear) -> Result<bool> {
        let present = self.source.present();
        self.receive_while(hear, |radios| radios.source.position() < present || !radios.sink.has_room())
    }

    /// Keeps receiving until all queued frames have been transmitted, and leaves the switch with no tap
    /// selected.
    pub fn flush(&mut self, hear: &mut impl Hear) -> Result<()> {
        self.receive_while(&mut |samples: Samples| hear(samples).map(|_| true), |radios| {
            !radios.sink.has_room()
        })?;
        self.sink.hold(0)?;
        self.receive_while(&mut |samples: Samples| hear(samples).map(|_| true), |radios| {
            !radios.sink.is_holding()
        })?;
        if self.cancel.is_cancelled() { Ok(()) } else { self.sink.await_hold() }
    }

    /// Keeps receiving until all queued frames have been transmitted, and then until `hear` asks to stop or
    /// the last frame must have arrived.
    pub fn drain(&mut self, hear: &mut impl Hear) -> Result<()> {
        self.flush(hear)?;
        // A virtual transmitter's clock may be ahead of the receiver's by everything that it has sent, so
        // allow for that lag.
        let sent = (self.sink.take_air_time().as_secs_f64() * self.source.read_back().sample_rate) as u64;
        let lag = if self.source.is_real_time() { 0 } else { sent.min(MOST_LAG) };
        let end = self.source.present() + self.tail + lag;
        self.receive_while(hear, |radios| radios.source.position() < end).map(drop)
    }
}

impl Medium for Loopback {
    fn send(&mut self, feed: &Feed, sink: &mut dyn Sink) -> Result<()> {
        self.make_room(&mut |samples: Samples| sink.take(samples).map(|()| true))?;
        FeedSink::send(&mut self.sink, feed)
    }

    fn drain(&mut self, sink: &mut dyn Sink) -> Result<bool> {
        Loopback::drain(self, &mut |samples: Samples| sink.take(samples).map(|()| !sink.is_satisfied()))?;
        Ok(false)
    }
}
