//! The receive stream: overflows, stalls, and samples that are known to be fresh.

use num_complex::{Complex, Complex32};
use soapysdr::{Direction, ErrorCode, RxStream, StreamSample};

use super::stall::{Stall, TIMEOUT_US, Verdict};
use super::{Actual, Device, Health, Outcome, Settings};
use crate::error::Result;
use crate::modem::MAX_NR;

/// A read lasts about this many seconds, within the limits below.
const READ_TIME: f64 = 0.01;
const READ_SAMPLES: [usize; 2] = [256, 1 << 14];

/// A stream in either format.
trait Stream: Send {
    /// Appends samples with the channels interleaved, and returns the time of the first.
    fn read(&mut self, samples: &mut Vec<Complex32>) -> Outcome<i64>;
    fn restart(&mut self, at: Option<i64>) -> Outcome<()>;
}

struct Typed<E: StreamSample, F> {
    stream: RxStream<E>,
    convert: F,
    channels: usize,
    buffers: [Vec<E>; MAX_NR],
}

impl<E: StreamSample + Copy + Send, F: Fn(E) -> Complex32 + Send> Stream for Typed<E, F> {
    fn read(&mut self, samples: &mut Vec<Complex32>) -> Outcome<i64> {
        let mut buffers = self.buffers.each_mut().map(Vec::as_mut_slice);
        let count = self.stream.read(&mut buffers[..self.channels], TIMEOUT_US)?.min(buffers[0].len());
        let first = samples.len();
        samples.resize(first + count * self.channels, Complex32::ZERO);
        for (channel, buffer) in buffers[..self.channels].iter().enumerate() {
            let own = samples[first..].iter_mut().skip(channel).step_by(self.channels);
            own.zip(buffer.iter()).for_each(|(out, &sample)| *out = (self.convert)(sample));
        }
        Ok(self.stream.time_ns())
    }

    fn restart(&mut self, at: Option<i64>) -> Outcome<()> {
        if self.stream.active() {
            self.stream.deactivate(None)?;
        }
        match self.stream.activate(at) {
            Err(error) if error.code == ErrorCode::NotSupported => self.stream.activate(None),
            outcome => outcome,
        }
    }
}

fn typed<E: StreamSample + Copy + Default + Send + 'static>(
    device: &Device,
    settings: &Settings,
    convert: impl Fn(E) -> Complex32 + Send + 'static,
) -> Outcome<Box<dyn Stream>> {
    let stream = device.soapy.rx_stream_args(&settings.rx.channels, settings.rx.stream_args.as_str())?;
    let length = ((READ_TIME * settings.sample_rate()) as usize).clamp(READ_SAMPLES[0], READ_SAMPLES[1]);
    let buffers = std::array::from_fn(|_| vec![E::default(); length]);
    Ok(Box::new(Typed { stream, convert, channels: settings.rx.channels.len(), buffers }))
}

/// It starts to stream with the first read.
pub struct Input {
    stream: Box<dyn Stream>,
    device: Device,
    lead: f64,
    started: bool,
    pub channels: usize,
    pub actual: Actual,
    pub health: Health,
}

impl Input {
    pub(super) fn open(device: &Device, settings: &Settings) -> Result<Self> {
        let offer = device.offer(Direction::Rx)?;
        let scale = offer.full_scale.recip() as f32;
        let made = match offer.format.as_str() {
            "CS16" if scale.is_normal() => typed(device, settings, move |x: Complex<i16>| {
                Complex32::new(x.re.into(), x.im.into()) * scale
            }),
            _ => typed(device, settings, |x: Complex32| x),
        };
        let stream = device.checked("make a receive stream", made)?;
        device.read_gain_back(Direction::Rx, settings.rx.channels[0], settings.rx.gain)?;
        Ok(Self {
            stream,
            device: device.clone(),
            lead: settings.lead,
            started: false,
            channels: settings.rx.channels.len(),
            actual: device.read_back(settings, Direction::Rx)?,
            health: Health::default(),
        })
    }

    /// Starts the stream, or stops it and starts it again.
    fn restart(&mut self) -> Result<()> {
        // A USRP only lines its channels up when it is given a time.
        let timed = self.channels > 1 && self.device.is_timed();
        let at = timed.then(|| self.device.now()).transpose()?.map(|now| now + (self.lead * 1e9) as i64);
        self.started = true;
        self.device.checked("start receiving", self.stream.restart(at))
    }

    /// Appends at least one sample of each channel, interleaved, and returns the time of the first.
    pub fn read(&mut self, samples: &mut Vec<Complex32>) -> Result<i64> {
        if !self.started {
            self.restart()?;
        }
        let (before, mut stall) = (samples.len(), Stall::new(self.lead));
        loop {
            match self.stream.read(samples) {
                Ok(time) if samples.len() > before => return Ok(time),
                Ok(_) => {}
                Err(error) => match error.code {
                    ErrorCode::Overflow | ErrorCode::Corruption => self.health.overflows += 1,
                    // A start that came late, or a broken chain of commands, is put right by a restart.
                    ErrorCode::Timeout | ErrorCode::TimeError => {}
                    ErrorCode::StreamError if error.message.is_empty() => {}
                    _ => return self.device.checked("receive", Err(error)),
                },
            }
            match stall.judge() {
                Verdict::Wait => {}
                Verdict::Restart => {
                    self.health.restarts += 1;
                    self.restart()?;
                }
                Verdict::GiveUp => {
                    return Err(self
                        .device
                        .failure("receive", "it gives no samples, even after a restart; replug it"));
                }
            }
        }
    }

    /// Replaces `samples` with `count` of each channel, all from `settling` seconds and `discard`
    /// samples after this call or later. Older ones still wait between the radio and the host.
    pub fn read_fresh(
        &mut self,
        settling: f64,
        discard: usize,
        count: usize,
        samples: &mut Vec<Complex32>,
    ) -> Result<()> {
        if !(self.started && self.device.is_timed() && self.skip_to_now(samples)?) {
            samples.clear();
            self.restart()?;
        }
        let mut unwanted = ((settling * self.actual.sample_rate).ceil() as usize + discard) * self.channels;
        loop {
            unwanted -= samples.drain(..unwanted.min(samples.len())).len();
            if samples.len() >= count * self.channels {
                samples.truncate(count * self.channels);
                return Ok(());
            }
            self.read(samples)?;
        }
    }

    /// Leaves the first samples stamped after the present. False if the driver stamps none.
    fn skip_to_now(&mut self, samples: &mut Vec<Complex32>) -> Result<bool> {
        let (now, mut earlier) = (self.device.now()?, i64::MIN);
        loop {
            samples.clear();
            let time = self.read(samples)?;
            if time >= now || time <= earlier {
                return Ok(time >= now);
            }
            earlier = time;
        }
    }
}
