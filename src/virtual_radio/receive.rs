//! The virtual radio's receive path, from the air through the driver's buffers to the host.

mod channel;

use std::collections::VecDeque;
use std::time::Duration;

use num_complex::Complex32;
use soapysdr::ErrorCode;

use super::clock::StreamThread;
use super::hearing::{AntennaInput, PIECE};
use super::options::Fault;
use super::profile::KERNEL_BUFFERS;
use super::{CallError, CallResult, RX, Radio, RadioState, lock, throw};
use padsm_channel::Emulator;
use padsm_common::math::from_db;

/// Number of samples that the `lost-samples` fault drops, unless the `gap` argument is given.
const LOST: i64 = 1111;

/// The model of the buffers in which received samples wait for the host.
enum Buffers {
    /// A USRP's sample queue. After an overflow, `full` is the position up to which it still holds samples.
    Queue { full: Option<i64> },
    /// A Pluto's DMA blocks of `size` samples. `queued` has the first sample of each block given to the DMA,
    /// `end` the sample after them, and `left` the unread samples of the block that the host has fetched.
    Blocks { size: i64, queued: VecDeque<i64>, end: i64, left: usize },
}

pub struct RxStream {
    hearing: AntennaInput,
    channels: usize,
    first_channel: usize,
    buffers: Buffers,
    /// The channel emulator, and the sample rate and CFO that it was built for. A new transmitter needs a new
    /// emulator.
    emulator: Option<(Emulator, [f64; 2])>,
    /// Number of samples still inside the emulator, and how many of them date from before the stream last
    /// started.
    inside: i64,
    stale: i64,
    /// The number of the next sample to enter the emulator, and that of the first sample in `heard`.
    position: i64,
    stamp: i64,
    heard: VecDeque<Complex32>,
    /// Number of samples to discard from the front of `heard`, including any that have not arrived there yet.
    dropped: usize,
    /// The accumulated phase of the CFO, in cycles.
    phase: f64,
    stalled: bool,
}

impl RxStream {
    /// Opens a receive stream. `block` is the size of a Pluto's buffers in samples.
    pub(super) fn open(
        core: &RadioState,
        channels: usize,
        first_channel: usize,
        block: usize,
    ) -> CallResult<Self> {
        Ok(Self {
            hearing: AntennaInput::open(&core.options)?,
            channels,
            first_channel,
            buffers: match core.options.profile.is_usrp() {
                true => Buffers::Queue { full: None },
                false => Buffers::Blocks { size: block as i64, queued: VecDeque::new(), end: 0, left: 0 },
            },
            emulator: None,
            inside: 0,
            stale: 0,
            position: 0,
            stamp: 0,
            heard: VecDeque::new(),
            dropped: 0,
            phase: 0.0,
            stalled: false,
        })
    }

    pub(super) fn activate(&mut self, core: &mut RadioState, time: Option<i64>) -> CallResult<()> {
        core.check_present()?;
        match time {
            Some(_) if !core.options.profile.is_usrp() => {
                return Err(CallError::Code(ErrorCode::NotSupported));
            }
            None if self.channels > 1 => {
                return throw("several channels cannot start now and be aligned; give a time");
            }
            _ => {}
        }
        let start = time.map_or(0, |time| core.clock.sample(time.saturating_sub(core.clock.epoch)));
        self.skip_to(start.max(core.clock.present()));
        match &mut self.buffers {
            Buffers::Queue { full } => *full = None,
            Buffers::Blocks { size, queued, end, left } => {
                *queued = (0..KERNEL_BUFFERS as i64 - 1).map(|block| self.stamp + block * *size).collect();
                (*end, *left) = (self.stamp + queued.len() as i64 * *size, 0);
            }
        }
        (core.receiving, self.stalled) = (true, false);
        self.show_progress(core, self.position);
        Ok(())
    }

    /// Discards the buffered samples, and everything that was on the air before `sample`.
    fn skip_to(&mut self, sample: i64) {
        self.heard.clear();
        (self.position, self.stamp, self.stale, self.dropped) = (sample, sample, self.inside, 0);
        self.hearing.lost_until = sample;
    }

    /// Returns the index of the next sample that the host will receive.
    fn next(&self) -> i64 {
        self.stamp + self.dropped as i64
    }

    fn lose_until(&mut self, sample: i64) {
        if sample > self.position.max(self.next()) {
            self.skip_to(sample);
        } else {
            self.dropped += (sample - self.next()).max(0) as usize;
        }
    }

    /// Tells the virtual clock that the reading thread has reached `sample`, and when its buffers would
    /// overflow.
    fn show_progress(&self, core: &mut RadioState, sample: i64) {
        let full = match &self.buffers {
            Buffers::Queue { .. } => self.next() + core.options.profile.buffer[RX] as i64,
            Buffers::Blocks { end, .. } => *end,
        };
        (core.threads.read_up_to, core.threads.overflow_at) =
            (core.clock.time(sample), core.clock.time(full));
        (core.threads.reader, core.threads.hears) =
            (StreamThread::current(), self.hearing.sender().is_some());
    }

    /// Applies any overflow by dropping the samples that the host read too late. Returns how many samples
    /// this read must wait for.
    fn admit(&mut self, core: &mut RadioState, count: usize) -> CallResult<usize> {
        let (profile, next) = (core.options.profile, self.next());
        // The emulator runs slightly ahead of the host. Subtract that lead, so that it does not count as the
        // host being late.
        let present = core.clock.present() - (self.position - next).max(0);
        self.stalled = core.take_fault(Fault::Overflow);
        if self.stalled {
            return Err(CallError::Code(if profile.is_usrp() {
                ErrorCode::Overflow
            } else {
                ErrorCode::Timeout
            }));
        }
        let between_blocks = !matches!(self.buffers, Buffers::Blocks { left: 1.., .. });
        let lost = match between_blocks && core.take_fault(Fault::LostSamples) {
            true => core.options.gap.unwrap_or(LOST),
            false => 0,
        };
        let (first, count) = match &mut self.buffers {
            Buffers::Queue { full } if full.is_some_and(|full| full <= next) => {
                *full = None;
                core.gaps[RX] += 1;
                self.skip_to(core.clock.sample(core.clock.now + profile.overflow_time));
                return Err(CallError::Code(ErrorCode::Overflow));
            }
            Buffers::Queue { full } => {
                let end = next + profile.buffer[RX] as i64;
                *full = full.or((present > end).then_some(end));
                (next + lost, count.min(profile.mtu[RX]))
            }
            Buffers::Blocks { left: left @ 1.., .. } => (next, *left),
            Buffers::Blocks { size, queued, end, left } => {
                queued.push_back(present.max(*end));
                queued.iter_mut().for_each(|start| *start += lost);
                (*end, *left) = (present.max(*end) + lost + *size, *size as usize);
                (queued.pop_front().unwrap_or(next), *left)
            }
        };
        core.gaps[RX] += u64::from(first > next);
        self.lose_until(first);
        Ok(count)
    }
}

impl Radio {
    /// Reads up to `count` samples per channel, and passes each to `deliver` as a 12-bit value. Returns the
    /// count and the time of the first sample. `timeout` is in nanoseconds, and a Pluto ignores it.
    pub(super) fn read(
        &self,
        count: usize,
        timeout: i64,
        mut deliver: impl FnMut(usize, usize, Complex32),
    ) -> CallResult<(usize, i64)> {
        let mut reception = lock(&self.reception);
        let reception = reception.as_mut().ok_or(CallError::Code(ErrorCode::StreamError))?;
        let fetches = !matches!(reception.buffers, Buffers::Blocks { left: 1.., .. });
        let mut asked = 0;
        let admitted = self.blocking(|core, began| {
            asked = began;
            core.check_present()?;
            if core.has_fault(Fault::Vanish) {
                return Err(CallError::Code(ErrorCode::Timeout));
            }
            let streams = core.receiving && !reception.stalled && !core.has_fault(Fault::Stall);
            streams.then(|| reception.admit(core, count)).transpose()
        })?;
        let Some(wanted) = admitted else {
            std::thread::sleep(Duration::from_nanos(timeout.max(0) as u64));
            return Err(CallError::Code(ErrorCode::Timeout));
        };
        self.fill(reception, wanted);
        let (channels, count, mut core) = (reception.channels, count.min(wanted), self.core());
        let link_time = core.options.link_time(wanted * channels);
        if fetches && (link_time > 0 || !core.options.profile.is_usrp()) {
            // In wall-clock mode, count the emulator's CPU time as part of the USB transfer time instead of
            // adding to it.
            let filled = core.clock.time(reception.next() + wanted as i64);
            let from = if core.options.wall_clock { filled.max(asked) } else { core.clock.now };
            let fetched = from + link_time;
            let sample = core.clock.sample(fetched);
            reception.show_progress(&mut core, sample);
            core = self.wait_until(core, fetched);
        }
        let gains = core.controls.chains[RX]
            .gain
            .map(|gain| 2048.0 * from_db(core.options.profile.excess(RX, gain) / 2.0) as f32);
        let (time, inverted) = (core.clock.time(reception.next()) + core.clock.epoch, core.options.inverted);
        core.moved += count as u64;
        drop(core);

        reception.heard.drain(..reception.dropped * channels);
        for (index, sample) in reception.heard.drain(..count * channels).enumerate() {
            let scaled = sample * gains[(reception.first_channel + index % channels) % 2];
            let convert = |part: f32| part.round_ties_even().clamp(-2048.0, 2047.0);
            let imaginary = convert(if inverted { -scaled.im } else { scaled.im });
            deliver(index % channels, index / channels, Complex32::new(convert(scaled.re), imaginary));
        }
        (reception.stamp, reception.dropped) = (reception.next() + count as i64, 0);
        if let Buffers::Blocks { left, .. } = &mut reception.buffers {
            *left -= count;
        }
        Ok((count, time))
    }

    /// Listens until `count` samples are ready for the host.
    fn fill(&self, reception: &mut RxStream, count: usize) {
        while reception.heard.len() < (reception.dropped + count) * reception.channels {
            let (position, mut core) = (reception.position, self.core());
            let (clock, ahead) = (core.clock, position + PIECE as i64);
            reception.show_progress(&mut core, ahead);
            self.changed.notify_all();
            // If the transmitter and the receiver share one clock, wait until that clock has passed these
            // samples, so that they have been sent.
            if core.options.hears_itself || core.options.wall_clock {
                core = self.wait_until(core, clock.time(ahead));
            }
            let (mut feed, sender) = if core.options.hears_itself {
                reception.hearing.own(position, || core.echo.pop_front())
            } else {
                let played = core.played;
                drop(core);
                let piece = reception.hearing.other(position, played, clock);
                core = self.wait_until(self.core(), clock.time(position + piece.0.samples.len() as i64));
                piece
            };
            reception.prepare(&core, &mut feed, sender);
            drop(core);
            reception.emulate(&feed);
        }
    }
}
