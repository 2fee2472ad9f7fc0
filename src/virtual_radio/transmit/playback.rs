//! Plays the virtual transmitter's queued samples as time passes, and drives the switch from them.

use std::ops::Range;

use num_complex::Complex32;
use soapysdr::ErrorCode;

use super::{Burst, Iq16, MEMORY, TxStream};
use crate::virtual_radio::air::{LONGEST, Message, MessageHeader};
use crate::virtual_radio::options::{Fault, Wired};
use crate::virtual_radio::{RadioState, TX};
use padsm_common::math::from_db;

/// The amplitude at which the RF detector triggers, where 1 is full scale at the middle of the gain range.
const DETECTOR: f32 = 0.02;

impl RadioState {
    /// Transmits every queued sample that can no longer change. Unless the switch is on timed GPIO, that
    /// includes samples ahead of the clock; otherwise a host that waits only for the sequencer would wait for
    /// ever.
    pub(in crate::virtual_radio) fn play(&mut self) {
        let present = self.clock.present();
        let Some(mut transmission) = self.transmission.take() else { return self.idle(present) };
        // Hold back the last samples of an open burst, because they are lost if the burst ends there.
        let held_back = if transmission.burst == Burst::Closed { 0 } else { self.options.profile.lost_tail };
        let settled = transmission.end - held_back as i64;
        let until = if self.options.wired == Some(Wired::Gpio) { present } else { present.max(settled) };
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
                transmission.muted = self.take_fault(Fault::MissedTrigger);
                transmission.held =
                    words.last().copied().filter(|_| self.has_fault(Fault::HeldCarrier)).unwrap_or_default();
            }
        }
        self.transmission = Some(transmission);
    }

    /// Advances the transmitter to sample `end` with nothing to send, which is an underflow if a burst is
    /// open.
    fn pause(&mut self, transmission: &mut TxStream, end: i64) {
        if transmission.burst == Burst::Open && transmission.packets.is_empty() {
            transmission.burst = transmission.after_error();
            transmission.report(self.played, Some(ErrorCode::Underflow));
            self.gaps[TX] += 1;
        }
        if transmission.held != Iq16::ZERO {
            let words = vec![transmission.held; LONGEST.min((end - self.played) as usize)];
            return self.radiate(transmission, &words, false, false);
        }
        self.idle(end);
        transmission.speaker.send(Message { header: self.header(end, 0, false), ..Message::default() });
    }

    /// Advances the switch to sample `end` while nothing is transmitted. Coarse time steps are enough for
    /// that.
    fn idle(&mut self, end: i64) {
        let stride = ((end - self.played) / 64).max(1) as usize;
        let core = self.in_band_core();
        for sample in (self.played..end).step_by(stride) {
            match self.options.wired {
                Some(Wired::Sequencer) => self.wiring.run_board(sample, self.clock.rate, false),
                Some(Wired::InBand) => self.wiring.drive(sample + core.delay, core.idle),
                _ => break,
            }
        }
        self.played = self.played.max(end);
    }

    fn radiate(&mut self, transmission: &mut TxStream, words: &[Iq16], in_burst: bool, unfinished: bool) {
        let (profile, first) = (self.options.profile, self.played);
        let level =
            from_db(profile.excess(TX, self.controls.chains[TX].gain[transmission.channel]) / 2.0) as f32;
        // The DAC uses only the upper 12 bits.
        let convert =
            |word: &Iq16| Complex32::new((word.re >> 4).into(), (word.im >> 4).into()) * (level / 2048.0);
        let mut samples: Vec<_> = words.iter().map(convert).collect();
        if self.options.inverted && !self.options.hears_itself {
            samples.iter_mut().for_each(|sample| *sample = sample.conj());
        }
        if in_burst && profile.is_usrp() {
            let on_at = self.note_burst(first..first + words.len() as i64)
                + (self.options.startup * self.clock.rate) as i64;
            samples[..(on_at - first).clamp(0, words.len() as i64) as usize].fill(Complex32::ZERO);
        }
        // The GPIO header's TX-active pins follow the transmit state of channel 0 only.
        let shown = in_burst && (transmission.channel == 0 || transmission.channels == 2);
        let (tx_active, deaf) =
            (self.header_levels(shown) & 1 == 1, transmission.muted || self.has_fault(Fault::NoTrigger));
        let core = self.in_band_core();
        for (sample, (word, value)) in (first..).zip(words.iter().zip(&samples)) {
            match self.options.wired {
                Some(Wired::InBand) => {
                    self.wiring.trace("tx", sample, (word.re as u32) << 16 | u32::from(word.im as u16));
                    let bits = (word.re & 15 | (word.im & 15) << 4) as u32;
                    self.wiring.drive(sample + core.delay, core.idle ^ bits & core.mask);
                }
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
        let message = Message { header, samples, codes };
        if self.options.hears_itself {
            self.echo.drain(..self.echo.len().saturating_sub(MEMORY));
            self.echo.push_back(message.clone());
        }
        transmission.speaker.send(message);
    }

    /// Records that this span of samples was sent, and returns the first sample of its burst.
    fn note_burst(&mut self, span: Range<i64>) -> i64 {
        if let Some(burst) = self.bursts.back_mut().filter(|burst| burst.end == span.start) {
            burst.end = span.end;
            return burst.start;
        }
        self.bursts.drain(..self.bursts.len().saturating_sub(MEMORY));
        self.bursts.push_back(span.clone());
        span.start
    }

    fn header(&self, start: i64, count: usize, unfinished: bool) -> MessageHeader {
        MessageHeader {
            rate: self.clock.rate,
            frequency: self.controls.chains[TX].frequency,
            skew: self.options.skew,
            origin: self.clock.origin,
            start,
            count: count as u32,
            wired: self.options.wired.is_some().into(),
            unfinished: unfinished.into(),
        }
    }
}
