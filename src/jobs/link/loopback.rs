//! A transmitter and a receiver in one process, worked by one job.

use std::time::Duration;

use num_complex::Complex32;

use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};
use padsm_hardware::radio::StreamErrors;
use padsm_hardware::rig::{RadioSink, RadioSource};
use padsm_mac::{Air, PayloadSink, Terminal, Timing};
use padsm_phy::samples::Samples;
use padsm_phy::selection::Listener;
use padsm_phy::simd::Backend;
use padsm_phy::waveform::Feed;

/// How long it waits for samples before it looks at the transmitter again.
const WAIT: Duration = Duration::from_millis(1);
/// How long the last frame is listened for after it has left, in seconds, and the samples that are added
/// for a receiver with timestamps and for one without, whose buffers may be large.
const TAIL_TIME: f64 = 0.5;
const TAIL_SAMPLES: [u64; 2] = [1 << 13, 1 << 20];
/// The samples that can be under way between two virtual radios.
const MOST_LAG: u64 = 1 << 22;
/// The seconds that the receiver is allowed at first to hear a poll. Late ones teach the station more.
const LATENCY: f64 = 0.1;
/// The slots of silence on each side of a block ACK, in which the station's receiver settles and decodes.
const MARGIN: usize = 1024;

/// What takes the received samples. It says whether it wants more.
pub trait Hear: FnMut(Samples) -> Result<bool> {}

impl<F: FnMut(Samples) -> Result<bool>> Hear for F {}

/// Receiving goes first: a job that is behind sends nothing until it has caught up.
pub struct Loopback {
    pub sink: RadioSink,
    pub source: RadioSource,
    cancel: Cancel,
    tail: u64,
}

impl Loopback {
    pub fn new((sink, mut source): (RadioSink, RadioSource), cancel: &Cancel) -> Result<Self> {
        let tail = TAIL_SAMPLES[usize::from(!source.is_stamped()?)]
            + (TAIL_TIME * source.read_back().sample_rate) as u64;
        Ok(Self { sink, source, cancel: cancel.clone(), tail })
    }

    /// Those of both streams.
    pub fn errors(&self) -> StreamErrors {
        self.sink.errors() + self.source.errors()
    }

    /// Turns the transmitter off.
    pub fn close(&mut self) -> Result<()> {
        self.source.mute();
        self.sink.close()
    }

    /// Receives while `waits` says so. False if `hear` has had enough, or the job is cancelled.
    fn receive_while(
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

    /// Receives until the job has caught up, and the transmitter can take a frame without a wait.
    pub fn make_room(&mut self, hear: &mut impl Hear) -> Result<bool> {
        let present = self.source.present();
        self.receive_while(hear, |radios| radios.source.position() < present || !radios.sink.has_room())
    }

    /// Receives until every frame has left, with no tap selected.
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

    /// Receives until every frame has left, and then until `hear` has had enough or they must all have come.
    pub fn drain(&mut self, hear: &mut impl Hear) -> Result<()> {
        self.flush(hear)?;
        // A virtual transmitter's clock may be ahead of its listener's by all that it has sent.
        let sent = (self.sink.take_air_time().as_secs_f64() * self.source.read_back().sample_rate) as u64;
        let lag = if self.source.is_real_time() { 0 } else { sent.min(MOST_LAG) };
        let end = self.source.present() + self.tail + lag;
        self.receive_while(hear, |radios| radios.source.position() < end).map(drop)
    }
}

/// The air of a two-way link whose downlink is real. The UE's block ACKs go back through memory.
pub struct LoopbackAir<'a, I> {
    radios: &'a mut Loopback,
    pub terminal: Terminal,
    pub sink: I,
    sps: usize,
    scratch: Vec<Complex32>,
}

impl<'a, I: PayloadSink> LoopbackAir<'a, I> {
    pub fn new(radios: &'a mut Loopback, terminal: Terminal, sink: I, sps: usize) -> Self {
        Self { radios, terminal, sink, sps, scratch: Vec::new() }
    }

    pub fn overflows(&self) -> u64 {
        self.radios.source.errors().overflows
    }

    /// Runs a step of the radios with the UE listening.
    fn step<T>(&mut self, step: impl FnOnce(&mut Loopback, &mut &mut dyn Hear) -> Result<T>) -> Result<()> {
        let mut hear = |samples: Samples| {
            let samples = samples.floats(Backend::default(), &mut self.scratch);
            self.terminal.push(samples, &mut self.sink).map(|()| true)
        };
        step(self.radios, &mut (&mut hear as &mut dyn Hear))?;
        if self.radios.cancel.is_cancelled() { Err(Error::interrupted()) } else { Ok(()) }
    }
}

impl<I: PayloadSink> Air for LoopbackAir<'_, I> {
    fn timing(&self) -> Timing {
        let latency = (LATENCY * self.radios.source.read_back().sample_rate) as u64;
        Timing { switching: 0, latency, sweep_share: 1.0, real_time: true }
    }

    fn now(&self) -> u64 {
        self.radios.source.position()
    }

    fn send(&mut self, frame: &Feed) -> Result<()> {
        self.step(|radios, hear| radios.make_room(hear))?;
        self.radios.sink.send_whole(frame.clone())
    }

    fn turn(&mut self, _tap: usize) -> Result<()> {
        self.step(|radios, hear| radios.flush(hear))
    }

    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        samples.clear();
        let Some(reply) = self.terminal.reply(self.now())? else {
            return self.step(|radios, hear| hear(radios.source.read_within(WAIT)?));
        };
        let silence = std::iter::repeat_n(Complex32::ZERO, MARGIN * self.sps);
        samples.extend(
            silence.clone().chain(reply.frames.into_iter().flat_map(|frame| frame.samples)).chain(silence),
        );
        Ok(())
    }

    fn rest_until(&mut self, time: u64) -> Result<()> {
        let time = time.max(self.radios.source.present());
        self.step(|radios, hear| radios.receive_while(hear, |radios| radios.source.position() < time))
    }
}

impl<I> Listener for LoopbackAir<'_, I> {
    fn listen(&mut self, _: Option<usize>, _: usize, _: &mut [Complex32]) -> Result<()> {
        Err(Error::Invalid("a link in one process has no beacon to sweep".into()))
    }

    fn position(&self) -> u64 {
        self.radios.source.position()
    }
}
