//! The receive stream: its format, its overflows and its stalls.

use std::time::Instant;

use num_complex::{Complex, Complex32};
use soapysdr::{Args, Direction, ErrorCode, RxStream, StreamSample};

use super::gaps::GapDetector;
use super::stall::{StallAction, StallTimer, TIMEOUT_US};
use super::{Device, RadioSettings, SoapyResult};
use crate::radio::{ReadBack, StreamErrors};
use padsm_common::error::Result;
use padsm_phy::modem::MAX_NR;
use padsm_phy::samples::{Cs16, FULL_SCALE, Samples};

/// The seconds of samples in one read. This bounds the latency that reading adds to a frame.
const READ_TIME: f64 = 0.0005;
/// The fewest and the most samples in one read.
const READ_SAMPLES: [usize; 2] = [256, 1 << 14];
/// The duration of each Pluto RX buffer in seconds, before rounding up to a power of two of samples: `[the
/// driver's default, padsm's value in full duplex]`. In full duplex, fetching a long buffer would block the
/// USB link until the TX queue ran dry, and would delay each ACK.
const PLUTO_BUFFER_TIME: [f64; 2] = [1.0 / 60.0, 1.0 / 300.0];
/// Number of RX buffers of a Pluto: four in its kernel, plus one on the host.
const PLUTO_BUFFERS: usize = 5;

/// A receive stream in CS16 or CF32.
trait Stream: Send {
    /// Reads some samples, and returns the time of the first.
    fn read(&mut self) -> SoapyResult<i64>;
    /// The samples of the latest read, with the channels interleaved.
    fn samples(&self) -> Samples<'_>;
    fn restart(&mut self, at: Option<i64>) -> SoapyResult<()>;
}

/// A receive stream whose driver elements `E` are converted to padsm's sample type `V` by `convert`.
struct Typed<E: StreamSample, V, F> {
    stream: RxStream<E>,
    convert: F,
    wrap: for<'a> fn(&'a [V]) -> Samples<'a>,
    channels: usize,
    buffers: [Vec<E>; MAX_NR],
    values: Vec<V>,
}

impl<E: StreamSample + Copy + Send, V: Copy + Default + Send, F: Fn(E) -> V + Send> Stream
    for Typed<E, V, F>
{
    fn read(&mut self) -> SoapyResult<i64> {
        let mut buffers = self.buffers.each_mut().map(Vec::as_mut_slice);
        let count = self.stream.read(&mut buffers[..self.channels], TIMEOUT_US)?.min(buffers[0].len());
        self.values.resize(count * self.channels, V::default());
        if self.channels == 2 {
            // Special-case two channels, the usual case, so that this interleaving loop vectorises.
            let pairs = buffers[0].iter().zip(&*buffers[1]);
            for (out, (&first, &second)) in self.values.as_chunks_mut().0.iter_mut().zip(pairs) {
                *out = [(self.convert)(first), (self.convert)(second)];
            }
        } else {
            for (channel, buffer) in buffers[..self.channels].iter().enumerate() {
                let own = self.values.iter_mut().skip(channel).step_by(self.channels);
                own.zip(buffer.iter()).for_each(|(out, &sample)| *out = (self.convert)(sample));
            }
        }
        Ok(self.stream.time_ns())
    }

    fn samples(&self) -> Samples<'_> {
        (self.wrap)(&self.values)
    }

    fn restart(&mut self, at: Option<i64>) -> SoapyResult<()> {
        if self.stream.active() {
            self.stream.deactivate(None)?;
        }
        match self.stream.activate(at) {
            Err(error) if error.code == ErrorCode::NotSupported => self.stream.activate(None),
            outcome => outcome,
        }
    }
}

fn typed<E: StreamSample + Copy + Default + Send + 'static, V: Copy + Default + Send + 'static>(
    device: &Device,
    settings: &RadioSettings,
    args: Args,
    convert: impl Fn(E) -> V + Send + 'static,
    wrap: for<'a> fn(&'a [V]) -> Samples<'a>,
) -> SoapyResult<Box<dyn Stream>> {
    let stream = device.soapy.rx_stream_args(&settings.rx.channels, args)?;
    let length = ((READ_TIME * settings.sample_rate()) as usize).clamp(READ_SAMPLES[0], READ_SAMPLES[1]);
    let buffers = std::array::from_fn(|_| vec![E::default(); length]);
    Ok(Box::new(Typed {
        stream,
        convert,
        wrap,
        channels: settings.rx.channels.len(),
        buffers,
        values: Vec::new(),
    }))
}

/// A radio's receive stream. Streaming starts with the first read.
pub struct Input {
    stream: Box<dyn Stream>,
    device: Device,
    lead_time: f64,
    started: bool,
    gaps: Option<GapDetector>,
    /// The timestamp that the next read should have. `None` after a known gap.
    expected: Option<i64>,
    pub channels: usize,
    pub read_back: ReadBack,
    pub errors: StreamErrors,
}

impl Input {
    /// Opens the receive stream. `duplex` says whether the radio also transmits.
    pub(super) fn open(device: &Device, settings: &RadioSettings, duplex: bool) -> Result<Self> {
        let mut args = Args::from(settings.rx.stream_args.as_str());
        let usual = (PLUTO_BUFFER_TIME[usize::from(duplex)] * settings.sample_rate()) as usize;
        let given = args.get("bufflen").and_then(|size| size.parse::<u32>().ok());
        let buffer = given.map_or(usual.next_power_of_two().max(1024), |size| size as usize);
        if device.is_pluto() && args.get("bufflen").is_none() {
            args.set("bufflen", buffer.to_string());
        }
        let capabilities = device.capabilities_of(Direction::Rx)?;
        // Samples with fewer than 16 bits, such as a Pluto's 12, are scaled up to the full 16.
        let factor = (f64::from(FULL_SCALE) / capabilities.full_scale).round();
        let made = if capabilities.format == "CS16" && (1.0..=256.0).contains(&factor) {
            let raise = move |x: Complex<i16>| [x.re, x.im].map(|part| part.saturating_mul(factor as i16));
            typed::<_, Cs16>(device, settings, args, raise, |values| Samples::Shorts(values))
        } else {
            typed(device, settings, args, |x: Complex32| x, |values| Samples::Floats(values))
        };
        let stream = device.checked("make a receive stream", made)?;
        device.read_gain_back(Direction::Rx, settings.rx.channels[0], settings.rx.gain)?;
        let read_back = device.read_back(settings, Direction::Rx)?;
        Ok(Self {
            stream,
            device: device.clone(),
            lead_time: settings.lead_time,
            started: false,
            channels: settings.rx.channels.len(),
            gaps: device.gap_detector(read_back.sample_rate, PLUTO_BUFFERS * buffer),
            expected: None,
            read_back,
            errors: StreamErrors::of_receiver(),
        })
    }

    /// Starts the stream, or stops it and starts it again.
    fn restart(&mut self) -> Result<()> {
        // A USRP starts its channels sample-aligned only if it is given a start time.
        let timed = self.channels > 1 && self.device.is_timed();
        let at = timed.then(|| self.device.now()).transpose()?.map(|now| now + (self.lead_time * 1e9) as i64);
        (self.started, self.expected) = (true, None);
        self.gaps.iter_mut().for_each(GapDetector::pause);
        self.device.checked("start receiving", self.stream.restart(at))
    }

    /// Returns the next samples, with the channels interleaved, and the timestamp of the first. The samples
    /// are 16-bit integers if that is the radio's native format.
    pub fn read(&mut self) -> Result<(Samples<'_>, i64)> {
        self.fetch().map(|time| (self.stream.samples(), time))
    }

    fn fetch(&mut self) -> Result<i64> {
        if !self.started {
            self.restart()?;
        }
        let mut stall = StallTimer::new(self.lead_time);
        loop {
            let called = Instant::now();
            match self.stream.read() {
                Ok(time) if !self.stream.samples().is_empty() => {
                    self.errors.overflows += u64::from(self.follows_gap(called, time));
                    return Ok(time);
                }
                Ok(_) => {}
                Err(error) => match error.code {
                    ErrorCode::Overflow | ErrorCode::Corruption => {
                        self.errors.overflows += 1;
                        self.expected = None;
                    }
                    // Treat a timeout or a late start as a stall, and likewise UHD's "broken chain" error.
                    // Restarting the stream cures them.
                    ErrorCode::Timeout | ErrorCode::TimeError => {}
                    ErrorCode::StreamError if error.message.is_empty() => {}
                    _ => return self.device.checked("receive", Err(error)),
                },
            }
            match stall.judge() {
                StallAction::Wait => {}
                StallAction::Restart => {
                    self.device.check_present("receive", Direction::Rx)?;
                    self.errors.stream_restarts += 1;
                    self.restart()?;
                }
                StallAction::GiveUp => {
                    return Err(self
                        .device
                        .failure("receive", "it gives no samples, even after a restart; replug it"));
                }
            }
        }
    }

    /// Whether samples were lost before the latest read without the driver reporting an overflow.
    fn follows_gap(&mut self, called: Instant, time: i64) -> bool {
        let (count, period) = (self.stream.samples().len() / self.channels, 1e9 / self.read_back.sample_rate);
        if let Some(gaps) = &mut self.gaps {
            return gaps.is_gap([called, Instant::now()], count);
        }
        let expected = self.expected.replace(time.saturating_add((count as f64 * period) as i64));
        // Allow 1 µs of timestamp error, because a driver that keeps its time in a double is no more
        // accurate.
        let late = |expected| time.saturating_sub(expected) as f64 > 1000.0 + period / 2.0;
        self.device.is_timed() && expected.is_some_and(late)
    }
}
