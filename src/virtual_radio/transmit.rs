//! The transmitter: its buffers, its bursts, and what leaves it as time passes.

use std::collections::VecDeque;
use std::ops::Range;

use num_complex::{Complex, Complex32};
use soapysdr::ErrorCode;

use super::air::{Header, LONGEST, Message, Speaker};
use super::control::Call;
use super::options::{Fault, Wired};
use super::{Core, Failure, Outcome, TX};
use crate::math::{complex_gaussian, from_db, random};

pub type Word = Complex<i16>;

/// The amplitude that trips the RF detector, where 1 is full scale at the middle gain.
const DETECTOR: f32 = 0.02;
/// The samples for which an injected underflow lasts.
const DROPOUT: i64 = 777;
const REPORTS: usize = 1000;

struct Packet {
    start: i64,
    samples: VecDeque<Word>,
    /// Whether it ends its burst.
    last: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Burst {
    Closed,
    Open,
    /// Open, with an underflow that has been reported.
    Starved,
    /// Everything up to its end is thrown away.
    Dropped,
}

pub struct Transmission {
    speaker: Speaker,
    channel: usize,
    drops_after_underflow: bool,
    burst: Burst,
    /// A Pluto's buffer that is still being filled.
    staging: Vec<Word>,
    /// What has yet to be played, what the clock has yet to pass, and the sample after both.
    packets: VecDeque<Packet>,
    buffered: VecDeque<Range<i64>>,
    end: i64,
    /// Each with its sample. `None` acknowledges a burst.
    reports: VecDeque<(i64, Option<ErrorCode>)>,
    /// What the converter shows between bursts.
    held: Word,
    /// Whether the trigger is kept from the sequencer for this burst.
    muted: bool,
}

impl Transmission {
    /// Drops what is queued, for when samples come to be counted at another rate.
    pub fn forget(&mut self) {
        (self.packets, self.buffered, self.end, self.burst) =
            (VecDeque::new(), VecDeque::new(), 0, Burst::Closed);
    }

    /// Whether its burst would break if the clock reached `sample`.
    pub fn would_starve(&self, sample: i64) -> bool {
        self.burst == Burst::Open && self.end < sample
    }

    fn report(&mut self, sample: i64, code: Option<ErrorCode>) {
        if self.reports.len() == REPORTS {
            self.reports.pop_front();
        }
        self.reports.push_back((sample, code));
    }

    fn queue(&mut self, start: i64, samples: VecDeque<Word>, last: bool) {
        self.end = start + samples.len() as i64;
        self.buffered.push_back(start..self.end);
        self.packets.push_back(Packet { start, samples, last });
        self.burst = if last { Burst::Closed } else { Burst::Open };
        if last {
            self.report(self.end, None);
        }
    }
}

impl Core {
    pub(super) fn open_transmission(&mut self, channel: usize, drops_after_underflow: bool) {
        let mut transmission = Transmission {
            speaker: Speaker::new(self.options.place.clone()),
            channel,
            drops_after_underflow,
            burst: Burst::Closed,
            staging: Vec::new(),
            packets: VecDeque::new(),
            buffered: VecDeque::new(),
            end: 0,
            reports: VecDeque::new(),
            held: Word::ZERO,
            muted: false,
        };
        if self.options.faults.contains(&Fault::Junk) {
            let mut random = random(0, &[]);
            let junk = (0..LONGEST)
                .map(|_| complex_gaussian(&mut random) * 2e4)
                .map(|x| Word::new(x.re as i16, x.im as i16));
            transmission.queue(self.played, junk.collect(), true);
        }
        self.transmission = Some(transmission);
        self.play();
    }

    /// A USRP plays what it has. Nothing ends its burst but the flag.
    pub(super) fn close_transmission(&mut self) {
        let Some(transmission) = &self.transmission else { return };
        let open = transmission.burst != Burst::Closed && self.options.profile.is_usrp();
        self.advance(self.clock.time(transmission.end + 1));
        self.left_on =
            self.transmission.take().is_some_and(|transmission| open || transmission.held != Word::ZERO);
    }

    /// Takes some of `samples`, and says how many. `timeout` is in nanoseconds.
    pub(super) fn write(
        &mut self,
        samples: &[Word],
        time: Option<i64>,
        end: bool,
        timeout: i64,
    ) -> Outcome<usize> {
        self.check_present()?;
        let (profile, deadline) = (self.options.profile, self.clock.now.saturating_add(timeout));
        let staged = self.transmission.as_ref().ok_or(Failure::Code(ErrorCode::StreamError))?.staging.len();
        let count = samples.len().min(profile.mtu[TX] - staged);
        if self.suffers(Fault::Stall) || !self.wait_for_room(staged + count, deadline) {
            self.advance(deadline);
            return Err(Failure::Code(ErrorCode::Timeout));
        }
        self.inject(time);
        self.moved += count as u64;
        let (samples, last) = (&samples[..count], end && count == samples.len());
        if profile.is_usrp() {
            self.accept(
                samples,
                time.map(|time| self.clock.sample(time.saturating_sub(self.clock.epoch))),
                last,
            );
        } else {
            self.stage(samples, last);
        }
        self.play();
        if count == 0 && profile.is_usrp() { Err(Failure::Code(ErrorCode::Timeout)) } else { Ok(count) }
    }

    fn wait_for_room(&mut self, count: usize, deadline: i64) -> bool {
        while let Some(transmission) = &mut self.transmission {
            let present = self.clock.present();
            transmission.buffered.retain(|span| span.end > present);
            let held: i64 = transmission.buffered.iter().map(|span| span.end - span.start).sum();
            if held as usize + count <= self.options.profile.buffer {
                break;
            }
            let frees = self.clock.time(transmission.buffered[0].end);
            if frees > deadline {
                return false;
            }
            self.advance(frees);
        }
        true
    }

    /// Holds the host up for as long as it takes to break a burst, or to miss its time.
    fn inject(&mut self, time: Option<i64>) {
        let Some(&Transmission { burst, end, .. }) = self.transmission.as_ref() else { return };
        if burst == Burst::Open && self.strikes(Fault::Underflow) {
            self.advance(self.clock.time(end + DROPOUT));
        }
        if let Some(time) = time.filter(|_| burst == Burst::Closed && self.strikes(Fault::LateBurst)) {
            self.advance(time.saturating_sub(self.clock.epoch) + self.clock.time(DROPOUT));
        }
    }

    /// A USRP drops every packet of a late burst, and reports each.
    fn accept(&mut self, samples: &[Word], start: Option<i64>, last: bool) {
        let (present, Some(transmission)) = (self.clock.present(), &mut self.transmission) else { return };
        let soonest = transmission.end.max(self.played);
        let start = start.filter(|_| transmission.burst == Burst::Closed).unwrap_or(soonest);
        if start < soonest {
            transmission.burst = Burst::Dropped;
        }
        if transmission.burst != Burst::Dropped {
            return transmission.queue(start, samples.iter().copied().collect(), last);
        }
        if start < soonest
            || transmission.reports.back().is_some_and(|report| report.1 == Some(ErrorCode::TimeError))
        {
            transmission.report(present, Some(ErrorCode::TimeError));
        }
        transmission.burst = if last { Burst::Closed } else { Burst::Dropped };
    }

    /// A Pluto ignores times, and sends whole buffers.
    fn stage(&mut self, samples: &[Word], last: bool) {
        let (size, stuck) = (self.options.profile.mtu[TX], self.suffers(Fault::StuckTail));
        let Some(transmission) = &mut self.transmission else { return };
        transmission.staging.extend(samples);
        if transmission.staging.len() == size || (last && !stuck && !transmission.staging.is_empty()) {
            transmission.staging.resize(size, Word::ZERO);
            let buffer = std::mem::take(&mut transmission.staging).into();
            transmission.queue(transmission.end.max(self.played), buffer, last);
        }
    }

    pub(super) fn flush_staging(&mut self) {
        self.stage(&[], true);
        self.play();
    }

    /// The next report as its code and its time, waiting up to the argument's nanoseconds for it.
    pub(super) fn status(&mut self, call: &Call) -> Outcome<String> {
        if !self.options.profile.is_usrp() || call.direction != TX {
            return Err(Failure::Code(ErrorCode::NotSupported));
        }
        let deadline = self.clock.now.saturating_add(call.argument(0)?);
        let next = self.transmission.as_ref().and_then(|transmission| transmission.reports.front());
        self.advance(next.map_or(deadline, |report| self.clock.time(report.0).min(deadline)));
        let (present, reports) =
            (self.clock.present(), self.transmission.as_mut().map(|own| &mut own.reports));
        let report = reports
            .and_then(|reports| reports.remove(reports.iter().position(|report| report.0 <= present)?));
        match report {
            Some((sample, None)) => Ok((self.clock.time(sample) + self.clock.epoch).to_string()),
            Some((_, Some(code))) => Err(Failure::Code(code)),
            None => Err(Failure::Code(ErrorCode::Timeout)),
        }
    }

    /// Puts on the air all that can no longer change. Unless timed GPIO is yet to come for them,
    /// that includes the samples queued ahead of the clock, so a host may wait on the sequencer alone.
    pub(super) fn play(&mut self) {
        let present = self.clock.present();
        let Some(mut transmission) = self.transmission.take() else { return self.idle(present) };
        let until =
            if self.options.wired == Some(Wired::Gpio) { present } else { present.max(transmission.end) };
        while self.played < until {
            let Some(packet) = transmission.packets.front_mut().filter(|packet| packet.start <= self.played)
            else {
                let end = transmission.packets.front().map_or(until, |packet| packet.start.min(until));
                self.pause(&mut transmission, end);
                continue;
            };
            let count = packet.samples.len().min((until - self.played) as usize);
            let words: Vec<_> = packet.samples.drain(..count).collect();
            let finished = packet.samples.is_empty()
                && transmission.packets.pop_front().is_some_and(|packet| packet.last);
            self.radiate(&mut transmission, &words, true, !finished);
            if finished {
                transmission.muted = self.strikes(Fault::MissedTrigger);
                transmission.held =
                    words.last().copied().filter(|_| self.suffers(Fault::HeldCarrier)).unwrap_or_default();
            }
        }
        self.transmission = Some(transmission);
    }

    /// Lets the samples up to `end` pass with nothing to send.
    fn pause(&mut self, transmission: &mut Transmission, end: i64) {
        if transmission.burst == Burst::Open && transmission.packets.is_empty() {
            transmission.burst =
                if transmission.drops_after_underflow { Burst::Dropped } else { Burst::Starved };
            transmission.report(self.played, Some(ErrorCode::Underflow));
        }
        if transmission.held != Word::ZERO {
            let words = vec![transmission.held; LONGEST.min((end - self.played) as usize)];
            return self.radiate(transmission, &words, false, false);
        }
        self.idle(end);
        transmission.speaker.send(&Message { header: self.header(end, 0, false), ..Message::default() });
    }

    /// Runs the switch alone up to `end`. Nothing radiates, so it is followed coarsely.
    fn idle(&mut self, end: i64) {
        let stride = ((end - self.played) / 64).max(1) as usize;
        for sample in (self.played..end).step_by(stride) {
            match self.options.wired {
                Some(Wired::Sequencer) => self.wiring.run_board(sample, self.clock.rate, false),
                Some(Wired::InBand) => self.wiring.drive(sample, 0),
                _ => break,
            }
        }
        self.played = self.played.max(end);
    }

    fn radiate(&mut self, transmission: &mut Transmission, words: &[Word], in_burst: bool, unfinished: bool) {
        let (profile, first) = (self.options.profile, self.played);
        let level =
            from_db(profile.excess(TX, self.controls.chains[TX].gain[transmission.channel]) / 2.0) as f32;
        // The converter takes the upper 12 bits.
        let convert =
            |word: &Word| Complex32::new((word.re >> 4).into(), (word.im >> 4).into()) * (level / 2048.0);
        let samples: Vec<_> = words.iter().map(convert).collect();
        let (tx_active, deaf) =
            (self.header_levels(in_burst) & 1 == 1, transmission.muted || self.suffers(Fault::NoTrigger));
        for (sample, (word, value)) in (first..).zip(words.iter().zip(&samples)) {
            match self.options.wired {
                Some(Wired::InBand) => self.wiring.drive(sample, (word.re & 15 | (word.im & 15) << 4) as u32),
                Some(Wired::Sequencer) => {
                    let trigger =
                        if profile.is_usrp() { tx_active } else { value.norm_sqr() > DETECTOR * DETECTOR };
                    self.wiring.run_board(sample, self.clock.rate, trigger && !deaf);
                }
                _ => break,
            }
        }
        self.played += words.len() as i64;
        let (header, codes) =
            (self.header(first, words.len(), unfinished), self.wiring.codes(first, words.len()));
        transmission.speaker.send(&Message { header, samples, codes });
    }

    fn header(&self, start: i64, count: usize, unfinished: bool) -> Header {
        Header {
            rate: self.clock.rate,
            frequency: self.controls.chains[TX].frequency,
            skew: self.options.skew,
            start,
            count: count as u32,
            wired: self.options.wired.is_some().into(),
            unfinished: unfinished.into(),
        }
    }
}
