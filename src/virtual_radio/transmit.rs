//! The virtual transmitter: its buffers, its bursts, and its status reports to the host.

mod playback;

use std::collections::VecDeque;
use std::ops::Range;

use num_complex::Complex;
use soapysdr::ErrorCode;

use super::air::{AirSender, LONGEST};
use super::clock::StreamThread;
use super::control::Call;
use super::options::{Fault, Wired};
use super::profile::Model;
use super::{CallError, CallResult, RadioState, TX};
use padsm_common::math::{complex_gaussian, random};

pub type Iq16 = Complex<i16>;

/// The samples for which an injected underflow lasts, unless `gap` is given.
const DROPOUT: i64 = 777;
/// The most reports, bursts and looped-back messages that are kept.
const MEMORY: usize = 4000;
/// What the Pluto's driver returns from a failed write: `SOAPY_SDR_ERROR`, which is a log level.
const PLUTO_FAILURE: usize = 3;

struct Packet {
    start: i64,
    end: i64,
    /// The packet's samples that have not yet been transmitted.
    samples: VecDeque<Iq16>,
    /// Whether this packet has the end-of-burst flag.
    last: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Burst {
    Closed,
    Open,
    /// The burst was stopped by an underflow or a late packet. It resumes with the next packet that is on
    /// time or has no timestamp.
    Starved,
    /// The rest of the burst is being discarded, up to its end-of-burst flag.
    Dropped,
}

pub struct TxStream {
    speaker: AirSender,
    channel: usize,
    channels: usize,
    drops_broken_bursts: bool,
    burst: Burst,
    /// A Pluto's buffer that is still being filled.
    staging: Vec<Iq16>,
    /// The packets not yet transmitted. `buffered` holds the sample ranges that still occupy the radio's
    /// buffer, and `end` is the index of the sample after them.
    packets: VecDeque<Packet>,
    buffered: VecDeque<Range<i64>>,
    end: i64,
    /// The pending reports, each with its sample number. `None` is the acknowledgement of a burst.
    reports: VecDeque<(i64, Option<ErrorCode>)>,
    /// The sample value that the DAC keeps outputting between bursts.
    held: Iq16,
    /// Whether an injected fault suppresses the sequencer's trigger for this burst.
    muted: bool,
    /// The time until which an injected fault blocks the host's writes.
    held_up: i64,
    /// The time at which the buffer now crossing the USB or Ethernet link will arrive.
    arrival: Option<i64>,
}

impl TxStream {
    /// Discards all queued samples. Call it when the sample rate changes, which invalidates their indices.
    pub fn forget(&mut self) {
        (self.packets, self.buffered, self.end, self.burst) =
            (VecDeque::new(), VecDeque::new(), 0, Burst::Closed);
    }

    pub fn is_heard(&self) -> bool {
        self.speaker.is_heard()
    }

    /// Returns the burst's state after an underflow or a late packet, which depends on the underflow policy.
    fn after_error(&self) -> Burst {
        if self.drops_broken_bursts { Burst::Dropped } else { Burst::Starved }
    }

    fn report(&mut self, sample: i64, code: Option<ErrorCode>) {
        if self.reports.len() == MEMORY {
            self.reports.pop_front();
        }
        self.reports.push_back((sample, code));
    }

    fn queue(&mut self, start: i64, samples: VecDeque<Iq16>, last: bool) {
        self.end = start + samples.len() as i64;
        self.buffered.push_back(start..self.end);
        self.packets.push_back(Packet { start, end: self.end, samples, last });
        self.burst = if last { Burst::Closed } else { Burst::Open };
        if last {
            self.report(self.end, None);
        }
    }

    /// Zeroes the last `count` samples of a burst, which a USRP loses in its interpolator. Their low bits are
    /// kept, because an in-band core sits before the interpolator.
    fn lose_tail(&mut self, count: usize) {
        let first_lost = self.end - count as i64;
        let packets = self.packets.iter_mut().rev().take_while(|packet| packet.end > first_lost);
        for word in packets.flat_map(|packet| packet.samples.iter_mut().rev()).take(count) {
            *word = Iq16::new(word.re & 15, word.im & 15);
        }
    }
}

impl RadioState {
    pub(super) fn open_transmission(&mut self, channel: usize, channels: usize, next_burst: bool) {
        let mut transmission = TxStream {
            speaker: AirSender::new(self.options.place.clone(), self.options.wall_clock),
            channel,
            channels,
            // Only a B210 obeys `underflow_policy`. An RFNoC radio always resumes the burst.
            drops_broken_bursts: next_burst && self.options.profile.model == Model::B210,
            burst: Burst::Closed,
            staging: Vec::new(),
            packets: VecDeque::new(),
            buffered: VecDeque::new(),
            end: 0,
            reports: VecDeque::new(),
            held: Iq16::ZERO,
            muted: false,
            held_up: 0,
            arrival: None,
        };
        if self.options.faults.contains(&Fault::Junk) {
            let mut random = random(0, &[]);
            let junk = (0..LONGEST)
                .map(|_| complex_gaussian(&mut random) * 2e4)
                .map(|x| Iq16::new(x.re as i16, x.im as i16));
            transmission.queue(self.played, junk.collect(), true);
        }
        self.transmission = Some(transmission);
        self.play();
    }

    /// Returns the time by which the host must write again to avoid an underflow. With timed GPIO, the next
    /// command may be due immediately.
    pub(super) fn writers_deadline(&self) -> Option<i64> {
        if self.options.wired == Some(Wired::Gpio) && self.drained_at() > self.clock.now {
            return Some(self.clock.now);
        }
        let open = self.transmission.as_ref().filter(|own| own.burst == Burst::Open)?;
        Some(self.clock.time(open.end - 1) - self.options.link_time(self.options.profile.mtu[TX]))
    }

    /// Returns the time at which all samples written so far will have been transmitted.
    pub(super) fn drained_at(&self) -> i64 {
        self.transmission.as_ref().map_or(0, |own| self.clock.time(own.end + 1))
    }

    /// Closes the transmit stream. A USRP plays what is buffered, and only the end-of-burst flag turns its
    /// transmitter off.
    pub(super) fn close_transmission(&mut self) {
        let Some(transmission) = &self.transmission else { return };
        let open = transmission.burst != Burst::Closed && self.options.profile.is_usrp();
        self.advance(self.drained_at());
        self.left_on =
            self.transmission.take().is_some_and(|transmission| open || transmission.held != Iq16::ZERO);
    }

    /// Accepts as many of `samples` as fit in the buffer, and returns that count. A Pluto ignores `deadline`,
    /// and blocks until there is room.
    pub(super) fn write(
        &mut self,
        samples: &[Iq16],
        time: Option<i64>,
        end: bool,
        deadline: i64,
    ) -> CallResult<usize> {
        self.check_present()?;
        (self.threads.writer, self.threads.told) = (StreamThread::current(), None);
        let profile = self.options.profile;
        let staged = self.transmission.as_ref().ok_or(CallError::Code(ErrorCode::StreamError))?.staging.len();
        let count = samples.len().min(profile.mtu[TX] - staged);
        let room = if self.has_fault(Fault::Stall) { i64::MAX } else { self.room_at(staged + count) };
        if room > deadline && (profile.is_usrp() || room == i64::MAX) {
            self.reach(deadline)?;
            return Err(CallError::Code(ErrorCode::Timeout));
        }
        self.reach(room)?;
        self.inject(time)?;
        let (samples, last) = (&samples[..count], end && count == samples.len());
        if profile.is_usrp() {
            self.cross_link()?;
            let start = time.map(|time| self.clock.sample(time.saturating_sub(self.clock.epoch)));
            self.accept(samples, start, last);
        } else if (last || staged + count == profile.mtu[TX]) && !self.cross_link()? {
            return Ok(PLUTO_FAILURE);
        } else {
            self.stage(samples, last);
        }
        self.moved += count as u64;
        self.play();
        if count == 0 && profile.is_usrp() { Err(CallError::Code(ErrorCode::Timeout)) } else { Ok(count) }
    }

    /// Discards `count` written samples, and advances the clock to their end.
    pub(super) fn discard(&mut self, count: usize, time: Option<i64>) -> usize {
        let start = time.map_or(self.played, |time| self.clock.sample(time.saturating_sub(self.clock.epoch)));
        self.played = self.played.max(start) + count as i64;
        self.clock.now = self.clock.now.max(self.clock.time(self.played));
        count
    }

    /// The time at which the radio's buffer will have room for `count` more samples.
    fn room_at(&mut self, count: usize) -> i64 {
        let (clock, Some(transmission)) = (self.clock, &mut self.transmission) else { return 0 };
        transmission.buffered.retain(|span| span.end > clock.present());
        let mut held = count as i64;
        let in_the_way = transmission.buffered.iter().rev().find(|span| {
            held += span.end - span.start;
            held > self.options.profile.buffer[TX] as i64
        });
        in_the_way.map_or(0, |span| clock.time(span.end))
    }

    /// Waits for a packet, or a Pluto's buffer, to cross the USB or Ethernet link. Returns `false` if the
    /// radio has been unplugged.
    fn cross_link(&mut self) -> CallResult<bool> {
        let arrival = self.clock.now + self.options.link_time(self.options.profile.mtu[TX]);
        let (gone, Some(transmission)) = (self.has_fault(Fault::Vanish), &mut self.transmission) else {
            return Ok(false);
        };
        if gone {
            transmission.staging.clear();
            return Ok(false);
        }
        let arrival = transmission.arrival.take().unwrap_or(arrival);
        transmission.arrival = (arrival > self.clock.now).then_some(arrival);
        self.reach(arrival).map(|()| true)
    }

    /// Injects a fault: blocks the host until its burst has underflowed, or has missed its start time.
    fn inject(&mut self, time: Option<i64>) -> CallResult<()> {
        let Some(&TxStream { burst, end, mut held_up, .. }) = self.transmission.as_ref() else {
            return Ok(());
        };
        let gap = self.options.gap.unwrap_or(DROPOUT);
        if burst == Burst::Open && self.take_fault(Fault::Underflow) {
            held_up = self.clock.time(end + gap);
        }
        if let Some(time) = time.filter(|_| burst == Burst::Closed && self.take_fault(Fault::LateBurst)) {
            held_up = time.saturating_sub(self.clock.epoch) + self.clock.time(gap);
        }
        self.transmission.iter_mut().for_each(|transmission| transmission.held_up = held_up);
        self.reach(held_up)
    }

    /// Queues one packet as a USRP does. The radio checks a packet's timestamp only while it is not
    /// transmitting, and drops and reports a late one. Under the policy `next_burst`, which only a B210 has,
    /// it drops the rest of that burst too.
    fn accept(&mut self, samples: &[Iq16], start: Option<i64>, last: bool) {
        let (present, Some(transmission)) = (self.clock.present(), &mut self.transmission) else { return };
        let soonest = transmission.end.max(self.played);
        let is_stopped = matches!(transmission.burst, Burst::Closed | Burst::Starved);
        let start = start.filter(|_| is_stopped).unwrap_or(soonest);
        let is_late = start < soonest;
        if is_late {
            transmission.burst = transmission.after_error();
            transmission.report(present.max(start), Some(ErrorCode::TimeError));
        }
        // Two channels at different sample rates cannot be fed from one stream, so one of them underflows.
        let rates = self.controls.chains[TX].rate;
        if transmission.channels == 2 && rates[0] != rates[1] && transmission.burst != Burst::Dropped {
            transmission.burst = Burst::Dropped;
            transmission.report(start, Some(ErrorCode::Underflow));
        }
        if !is_late && transmission.burst != Burst::Dropped {
            transmission.queue(start, samples.iter().copied().collect(), last);
            transmission.lose_tail(if last { self.options.profile.lost_tail } else { 0 });
        } else if last {
            transmission.burst = Burst::Closed;
        }
    }

    /// Queues samples as a Pluto does: it ignores timestamps, and transmits only whole buffers.
    fn stage(&mut self, samples: &[Iq16], last: bool) {
        let (size, stuck) = (self.options.profile.mtu[TX], self.has_fault(Fault::StuckTail));
        let Some(transmission) = &mut self.transmission else { return };
        transmission.staging.extend(samples);
        if transmission.staging.len() == size || (last && !stuck && !transmission.staging.is_empty()) {
            transmission.staging.resize(size, Iq16::ZERO);
            let buffer = std::mem::take(&mut transmission.staging).into();
            transmission.queue(transmission.end.max(self.played), buffer, last);
        }
    }

    pub(super) fn flush_staging(&mut self) {
        self.stage(&[], true);
        self.play();
    }

    /// Returns the next report's code and time. The call's argument is the timeout in nanoseconds.
    pub(super) fn status(&mut self, call: &Call, began: i64) -> CallResult<String> {
        if !self.options.profile.is_usrp() || call.direction != TX {
            return Err(CallError::Code(ErrorCode::NotSupported));
        }
        let deadline = began.saturating_add(call.argument(0)?);
        let next = self.transmission.as_ref().and_then(|transmission| transmission.reports.front());
        self.reach(next.map_or(deadline, |report| self.clock.time(report.0).min(deadline)))?;
        let (present, reports) =
            (self.clock.present(), self.transmission.as_mut().map(|own| &mut own.reports));
        let report = reports
            .and_then(|reports| reports.remove(reports.iter().position(|report| report.0 <= present)?));
        let (sample, code) = report.ok_or(CallError::Code(ErrorCode::Timeout))?;
        Ok(format!("{} {}", code.map_or(0, |code| code as i32), self.clock.time(sample) + self.clock.epoch))
    }
}
