//! The transmit stream: bursts, partial writes, and the radio's error reports.

use std::time::{Duration, Instant};

use num_complex::{Complex, Complex32};
use soapysdr::{Args, Direction, ErrorCode, StreamSample, TxStream};

use super::bursts::BurstLog;
use super::gaps::GapDetector;
use super::stall::{StallAction, StallTimer, TIMEOUT_US};
use super::{Device, RadioSettings, SoapyResult};
use crate::radio::{ReadBack, StreamErrors};
use padsm_common::error::Result;
use padsm_phy::samples::{FULL_SCALE, to_shorts};
use padsm_phy::simd::Backend;

/// Number of buffers of zeros written to flush a radio without a hardware clock. A Pluto queues four buffers
/// while it fills a fifth.
const BUFFERS: usize = 6;
/// The assumed size of a driver's transmit buffer in samples, for flushing. The MTU is not reliable for this:
/// SoapyRemote reports its own packet size, and some drivers report 0.
const BUFFER: usize = 4096;
/// The Pluto's driver returns this value instead of a sample count when a write fails. It is
/// `SOAPY_SDR_ERROR`, which is really a log level.
const PLUTO_FAILURE: usize = 3;
/// The time allowed for samples to cross the network to a radio behind SoapyRemote.
const NETWORK_TIME: Duration = Duration::from_millis(50);
const LARGEST_WRITE: usize = 1 << 16;
/// Number of zero samples appended to a timed burst. At the end of a burst a USRP discards the samples in its
/// interpolation filters, and turns its amplifier off at once. Its three half-band filters hold 20 samples,
/// and the DAC's filters some more.
const TAIL: usize = 128;
/// The flag `SOAPY_SDR_HAS_TIME`, which says that a stream status has a valid timestamp.
const HAS_TIME: i32 = 1 << 2;

/// A transmit stream in CS16 or CF32.
trait Stream: Send {
    fn write(&mut self, samples: &[Complex32], at: Option<i64>, end: bool) -> SoapyResult<usize>;
    /// The next error that the radio has reported, with its time if it has one.
    fn status(&mut self, timeout_us: i64) -> Option<(ErrorCode, Option<i64>)>;
    fn restart(&mut self) -> SoapyResult<()>;
}

struct Typed<E: StreamSample, F> {
    stream: TxStream<E>,
    convert: F,
    /// A buffer for each channel. Only the first carries a signal.
    buffers: Vec<Vec<E>>,
}

impl<E: StreamSample + Copy + Default + Send, F: Fn(&[Complex32], &mut [E]) + Send> Stream for Typed<E, F> {
    fn write(&mut self, samples: &[Complex32], at: Option<i64>, end: bool) -> SoapyResult<usize> {
        self.buffers.iter_mut().for_each(|buffer| buffer.resize(samples.len(), E::default()));
        (self.convert)(samples, &mut self.buffers[0]);
        let (first, last) = (&self.buffers[0][..], &self.buffers[self.buffers.len() - 1][..]);
        self.stream.write(&[first, last][..self.buffers.len()], at, end, TIMEOUT_US)
    }

    fn status(&mut self, timeout_us: i64) -> Option<(ErrorCode, Option<i64>)> {
        let (mut flags, mut time) = (0, 0);
        let error = self.stream.read_status(&mut 0, &mut flags, &mut time, timeout_us).err()?;
        Some((error.code, (flags & HAS_TIME != 0).then_some(time)))
    }

    fn restart(&mut self) -> SoapyResult<()> {
        if self.stream.active() {
            self.stream.deactivate(None)?;
        }
        self.stream.activate(None)
    }
}

fn typed<E: StreamSample + Copy + Default + Send + 'static>(
    device: &Device,
    channels: &[usize],
    args: Args,
    convert: impl Fn(&[Complex32], &mut [E]) + Send + 'static,
) -> SoapyResult<(Box<dyn Stream>, usize)> {
    let stream = device.soapy.tx_stream_args(channels, args)?;
    let mtu = match stream.mtu()? {
        0 => BUFFER,
        mtu => mtu.min(LARGEST_WRITE),
    };
    Ok((Box::new(Typed { stream, convert, buffers: vec![Vec::new(); channels.len()] }), mtu))
}

/// A radio's transmit stream. Dropping it ends any open burst, and closes the stream.
pub struct Output {
    stream: Box<dyn Stream>,
    device: Device,
    channel: usize,
    lead_time: f64,
    zeros: Vec<Complex32>,
    bursts: BurstLog,
    failed: bool,
    /// Number of samples in the partly filled buffer that a Pluto's driver has not yet sent.
    staged: usize,
    gaps: Option<GapDetector>,
    /// The wall-clock time at which all samples written so far will have been transmitted.
    empty_at: Instant,
    pub read_back: ReadBack,
    pub errors: StreamErrors,
}

impl Output {
    /// Creates the stream on one or two channels, of which the first carries the samples.
    pub(super) fn open(device: &Device, settings: &RadioSettings, channels: &[usize]) -> Result<Self> {
        let mut args = Args::from(settings.tx.stream_args.as_str());
        // By default a B2xx resumes a burst after an underflow, out of step with the switch, so set
        // `underflow_policy`. Other USRPs ignore it. Support is not queried first, because the `soapysdr`
        // crate can panic on a driver's list of stream arguments.
        if device.is_timed() && args.get("underflow_policy").is_none() {
            args.set("underflow_policy", "next_burst");
        }
        let capabilities = device.capabilities_of(Direction::Tx)?;
        // Convert to 16 bits here, with clipping, because some drivers wrap around on overflow.
        let scale = if device.passes_low_bits() { FULL_SCALE } else { capabilities.full_scale as f32 };
        let (backend, clip) = (Backend::default(), |part: f32| part.clamp(-1.0, 1.0));
        let made = if capabilities.format == "CS16" && (2.0..=FULL_SCALE).contains(&scale) {
            typed(device, channels, args, move |samples, out: &mut [Complex<i16>]| {
                to_shorts(backend, samples, scale, bytemuck::cast_slice_mut(out));
            })
        } else {
            typed(device, channels, args, move |samples, out: &mut [Complex32]| {
                out.iter_mut().zip(samples).for_each(|(out, x)| *out = Complex::new(clip(x.re), clip(x.im)));
            })
        };
        let (stream, mtu) = device.checked("make a transmit stream", made)?;
        Ok(Self {
            stream,
            device: device.clone(),
            channel: channels[0],
            lead_time: settings.lead_time,
            zeros: vec![Complex32::ZERO; mtu],
            bursts: BurstLog::new(settings.sample_rate()),
            failed: false,
            staged: 0,
            gaps: device.gap_detector(settings.sample_rate(), (BUFFERS - 1) * BUFFER),
            empty_at: Instant::now(),
            read_back: device.read_back(settings, Direction::Tx)?,
            errors: StreamErrors::of_transmitter(),
        })
    }

    /// Starts the stream, flushes it with zeros, and only then raises the gain. Call it after all the
    /// device's streams have been created.
    pub(super) fn start(mut self, settings: &RadioSettings) -> Result<Self> {
        self.read_back = self.device.read_back(settings, Direction::Tx)?;
        self.device.checked("start transmitting", self.stream.restart())?;
        self.flush()?;
        if let Some(gain) = settings.tx.gain {
            self.device.set_gain(Direction::Tx, self.channel, gain)?;
            self.read_back.gain = self.device.read_gain_back(Direction::Tx, self.channel, Some(gain))?;
        }
        Ok(self)
    }

    pub fn device(&self) -> &Device {
        &self.device
    }

    pub fn in_burst(&self) -> bool {
        self.bursts.is_open()
    }

    /// The time on the radio's clock at which the samples written so far will have left, if they were timed.
    pub fn end_time(&self) -> Option<i64> {
        self.bursts.end_time()
    }

    fn whole_buffer(&self) -> usize {
        if self.device.is_remote() { BUFFER } else { self.zeros.len() }
    }

    /// Writes all of `samples`. If they open a burst, `at` is its time on the device's clock.
    pub fn write(&mut self, samples: &[Complex32], at: Option<i64>) -> Result<()> {
        self.write_flagged(samples, at, false)
    }

    /// Ends the open burst with zeros. They push the signal out of the radio's filters and buffers, and stop
    /// a radio that repeats its last sample from transmitting a carrier.
    pub fn end_burst(&mut self) -> Result<()> {
        if !self.in_burst() {
            return Ok(());
        }
        // Pad to a whole buffer, because some drivers ignore the end-of-burst flag and send only full
        // buffers.
        let size = self.whole_buffer();
        let rest_of_buffer = size - (self.bursts.written() % size as u64) as usize;
        self.write_zeros(if self.device.is_timed() { TAIL } else { rest_of_buffer } - 1)?;
        // Send the end-of-burst flag with exactly one sample: UHD reports an empty write as a timeout, and a
        // longer write could be partial.
        self.write_flagged(&[Complex32::ZERO], None, true)?;
        self.bursts.close();
        self.staged = 0;
        self.gaps.iter_mut().for_each(GapDetector::pause);
        Ok(())
    }

    /// Ends the open burst, and pushes everything through the buffers of a radio without a clock.
    pub fn flush(&mut self) -> Result<()> {
        if self.device.is_timed() {
            return self.end_burst();
        }
        self.write_zeros(BUFFERS * self.whole_buffer() - 1)?;
        self.end_burst()?;
        if self.device.is_remote() {
            std::thread::sleep(self.empty_at.saturating_duration_since(Instant::now()) + NETWORK_TIME);
        }
        Ok(())
    }

    /// Blocks until at most `ahead` nanoseconds of the open burst are queued. Otherwise an X310 or
    /// SoapyRemote's sockets would accept seconds of samples, which Ctrl-C could not recall. Through
    /// SoapyRemote, an untimed burst is paced by the wall clock.
    pub fn pace(&mut self, ahead: i64) -> Result<()> {
        let Some(end) = self.end_time().filter(|_| self.in_burst()) else {
            if self.device.is_remote() {
                let queued = self.empty_at.saturating_duration_since(Instant::now());
                std::thread::sleep(
                    queued.saturating_sub(NETWORK_TIME.max(Duration::from_nanos(ahead as u64))),
                );
            }
            return Ok(());
        };
        self.wait_until(end - ahead)
    }

    /// Waits until the device's clock has passed `time`, and meanwhile collects its stream error reports.
    pub fn wait_until(&mut self, time: i64) -> Result<()> {
        let mut left = time - self.device.now()?;
        let deadline = Instant::now() + Duration::from_nanos(left.max(0) as u64) + Duration::from_secs(2);
        while left > 0 && Instant::now() < deadline {
            let timeout_us = (left / 1000 + 1).min(TIMEOUT_US);
            if self.take_report(timeout_us) == Some(ErrorCode::NotSupported) {
                std::thread::sleep(Duration::from_micros(timeout_us as u64));
            }
            left = time - self.device.now()?;
        }
        self.take_reports();
        Ok(())
    }

    fn write_zeros(&mut self, count: usize) -> Result<()> {
        let zeros = self.zeros.clone();
        (0..count)
            .step_by(zeros.len())
            .try_for_each(|done| self.write(&zeros[..zeros.len().min(count - done)], None))
    }

    fn write_flagged(&mut self, mut samples: &[Complex32], start: Option<i64>, end: bool) -> Result<()> {
        let mut stall = StallTimer::new(self.lead_time);
        while !samples.is_empty() {
            let piece = &samples[..samples.len().min(self.zeros.len())];
            // After a late packet or an underflow, an RFNoC radio such as the X310 sends the next packet
            // immediately unless it has a timestamp. So timestamp every packet: the radio then drops the late
            // ones and resumes in step with the switch.
            let at = match self.in_burst() {
                true => self.end_time().filter(|_| self.device.model().is_usrp()),
                false => start,
            };
            let called = Instant::now();
            match self.stream.write(piece, at, end) {
                Ok(PLUTO_FAILURE)
                    if self.device.is_local_pluto()
                        && piece.len().min(BUFFER - self.staged) != PLUTO_FAILURE =>
                {
                    self.failed = true;
                    self.device.check_present("transmit", Direction::Tx)?;
                    return Err(self
                        .device
                        .failure("transmit", "it did not accept a buffer of samples; replug it"));
                }
                Ok(count @ 1..) => {
                    let count = count.min(piece.len());
                    self.bursts.add(count, start);
                    (samples, self.staged) = (&samples[count..], (self.staged + count) % BUFFER);
                    let gap =
                        self.gaps.as_mut().is_some_and(|gaps| gaps.is_gap([called, Instant::now()], count));
                    self.errors.underflows += u64::from(gap);
                    let duration = Duration::from_secs_f64(count as f64 / self.read_back.sample_rate);
                    self.empty_at = self.empty_at.max(Instant::now()) + duration;
                    stall = StallTimer::new(self.lead_time);
                    continue;
                }
                Ok(_) => {}
                Err(error) if error.code == ErrorCode::Timeout => {}
                Err(error) if matches!(error.code, ErrorCode::Underflow | ErrorCode::TimeError) => {
                    // The burst's start time has already passed, so count it as late and send its samples
                    // untimed.
                    self.bursts.add(0, start);
                    self.count(error.code, None);
                }
                Err(error) => {
                    self.failed = true;
                    return self.device.checked("transmit", Err(error));
                }
            }
            match stall.judge() {
                StallAction::Wait => {}
                StallAction::Restart => {
                    (self.staged, self.errors.stream_restarts) = (0, self.errors.stream_restarts + 1);
                    self.device.checked("restart its transmit stream", self.stream.restart())?;
                }
                StallAction::GiveUp => {
                    self.failed = true;
                    return Err(self
                        .device
                        .failure("transmit", "it takes no samples, even after a restart; replug it"));
                }
            }
        }
        self.take_reports();
        Ok(())
    }

    fn take_reports(&mut self) {
        for _ in 0..64 {
            if matches!(self.take_report(0), Some(ErrorCode::Timeout | ErrorCode::NotSupported)) {
                return;
            }
        }
    }

    fn take_report(&mut self, timeout_us: i64) -> Option<ErrorCode> {
        let (code, time) = self.stream.status(timeout_us)?;
        self.count(code, time);
        Some(code)
    }

    fn count(&mut self, code: ErrorCode, time: Option<i64>) {
        let counter = match code {
            ErrorCode::Underflow | ErrorCode::Corruption => &mut self.errors.underflows,
            ErrorCode::TimeError => &mut self.errors.late_bursts,
            _ => return,
        };
        *counter += u64::from(self.bursts.note_error(time));
    }

    /// Whether the open burst was late, or has had an underflow.
    pub fn is_broken(&self) -> bool {
        self.bursts.is_broken()
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        // Closing a stream does not end its burst, so end it here. If that fails, turn the gain down so that
        // the radio stops radiating.
        if (self.failed || self.end_burst().is_err())
            && let Ok(capabilities) = self.device.capabilities_of(Direction::Tx)
        {
            let _ = self.device.set_gain(Direction::Tx, self.channel, capabilities.gain[0]);
        }
    }
}
