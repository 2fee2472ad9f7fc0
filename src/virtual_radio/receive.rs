//! The receiver: what comes over the air, through the emulator, into the host's buffers.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crossbeam::channel::RecvTimeoutError;
use num_complex::Complex32;
use soapysdr::ErrorCode;

use super::air::{Event, Header, Listener, Message, PATIENCE, Pace};
use super::options::Fault;
use super::{Core, Failure, Outcome, RX, Radio, lock, throw};
use crate::channel::{Emulator, Impairments, Setup, SwitchModel};
use crate::error::Error;
use crate::math::{from_db, phasor, ramp};
use crate::waveform::{Feed, Waveform, tap_code};

/// The most samples that go into the emulator at a time.
const PIECE: usize = 1024;
/// How long it waits for a transmitter that is between bursts, before time passes without it.
const IDLE: Duration = Duration::from_millis(20);
/// The seconds for which samples wait for the host before they overflow.
const BUFFER_TIME: f64 = 2.0;
/// The samples that an injected fault loses.
const LOST: usize = 1111;
/// The time constant of the oscillator's drift, in seconds.
const WARM_UP: f64 = 60.0;
/// The most that two radios' rates may differ by, and what their crystals add.
const RATE_TOLERANCE: f64 = 1e-3;
const CLOCK_OFFSET: f64 = 5e-6;
/// The receiver's DC, against the strongest tap.
const DC_DB: f64 = -20.0;

/// A transmitter that is connected.
#[derive(Default)]
struct Peer {
    message: Message,
    /// The samples of the message that have been used.
    used: usize,
    /// What turns its count of samples into this radio's, once it has sent something.
    shift: Option<i64>,
}

pub struct Reception {
    listener: Listener,
    channels: usize,
    first_channel: usize,
    peer: Option<Peer>,
    /// Whether to wait for a transmitter that was on the air first.
    awaited: bool,
    pace: Pace,
    /// It is made for one transmitter, and for the rate that this radio had then.
    emulator: Option<(Emulator, f64)>,
    /// The samples that have gone into the emulator and have not come out, and how many of those
    /// are from before the stream last started.
    inside: i64,
    stale: i64,
    /// On this radio's clock: the next sample to go in, and the first in `heard`.
    position: i64,
    stamp: i64,
    heard: VecDeque<Complex32>,
    turns: f64,
    stalled: bool,
}

impl Reception {
    pub(super) fn open(core: &Core, channels: usize, first_channel: usize) -> Outcome<Self> {
        let place = &core.options.place;
        Ok(Self {
            listener: Listener::open(place)
                .map_err(Error::io(format!("cannot listen in {:?}", place.air)))?,
            channels,
            first_channel,
            peer: None,
            awaited: Listener::expects_company(place),
            pace: Pace::default(),
            emulator: None,
            inside: 0,
            stale: 0,
            position: 0,
            stamp: 0,
            heard: VecDeque::new(),
            turns: 0.0,
            stalled: false,
        })
    }

    pub(super) fn activate(&mut self, core: &mut Core, time: Option<i64>) -> Outcome<()> {
        core.check_present()?;
        match time {
            Some(_) if !core.options.profile.is_usrp() => return Err(Failure::Code(ErrorCode::NotSupported)),
            None if self.channels > 1 => {
                return throw("several channels cannot start now and be aligned; give a time");
            }
            _ => {}
        }
        let start = time.map_or(0, |time| core.clock.sample(time.saturating_sub(core.clock.epoch)));
        self.skip_to(start.max(core.clock.present()));
        (core.receiving, self.stalled) = (true, false);
        Ok(())
    }

    /// Forgets what is buffered. What a transmitter has yet to be heard of comes later instead.
    fn skip_to(&mut self, sample: i64) {
        self.heard.clear();
        (self.position, self.stamp, self.stale) = (sample, sample, self.inside);
    }

    /// The next samples on the air, with a code for each, and who sent them.
    fn listen(&mut self, rate: f64) -> (Feed, Option<Header>) {
        let silence = |count: usize| Feed { samples: vec![Complex32::ZERO; count], codes: vec![0; count] };
        loop {
            if let Some(Peer { message, used, shift: Some(shift) }) = &mut self.peer {
                let (due, left) =
                    (message.header.start + *used as i64 + *shift, message.samples.len() - *used);
                if due > self.position {
                    return (silence(PIECE.min((due - self.position) as usize)), None);
                }
                if left > 0 {
                    *shift += self.position - due;
                    let piece = *used..*used + left.min(PIECE);
                    *used = piece.end;
                    let (samples, codes) =
                        (message.samples[piece.clone()].to_vec(), message.codes[piece].to_vec());
                    return (Feed { samples, codes }, Some(message.header));
                }
            }
            // Within a burst, time stands still until the transmitter's process goes on.
            let patience = match &self.peer {
                Some(peer) if peer.shift.is_none() || peer.message.header.unfinished != 0 => PATIENCE,
                Some(_) => IDLE,
                None if std::mem::take(&mut self.awaited) => PATIENCE / 5,
                None => Duration::ZERO,
            };
            // Even a wait of no time gives up the core, which is slow on a busy machine.
            let events = &self.listener.events;
            let nothing = patience.is_zero() && events.is_empty();
            match if nothing { Err(RecvTimeoutError::Timeout) } else { events.recv_timeout(patience) } {
                Ok(Event::Arrived) => self.peer = Some(Peer::default()),
                Ok(Event::Left) => self.peer = None,
                Ok(Event::Sent(message)) => {
                    let shift = self.peer.as_ref().and_then(|peer| peer.shift);
                    if shift.is_none() {
                        self.emulator = None;
                    }
                    let shift = shift.or(Some(self.position - message.header.start));
                    self.peer = Some(Peer { message, used: 0, shift });
                }
                Err(_) => {
                    match &mut self.peer {
                        Some(peer) => peer.message.header.unfinished = 0,
                        None => self.pace.spend(PIECE as f64 / rate),
                    }
                    return (silence(PIECE), None);
                }
            }
        }
    }

    /// Puts one more piece through the channel. The core's clock has reached its end.
    fn emulate(&mut self, core: &Core, mut feed: Feed, sender: Option<Header>) {
        let (options, rate) = (&core.options, core.clock.rate);
        let peer = self.peer.as_ref().map(|peer| peer.message.header);
        let uplink = options.wired.is_some() && !options.hears_itself;
        if uplink {
            feed.codes = core.wiring.codes(self.position, feed.samples.len());
        } else if sender.is_some_and(|sender| sender.wired == 0) {
            // Neither end has the waveguide, so the path is that of one tap in the middle.
            feed.codes.fill(tap_code(options.world.propagation.environment.taps / 2));
        }
        if let Some(sender) = sender {
            self.tune(core, sender, &mut feed.samples);
        }
        if self.emulator.as_ref().is_none_or(|(_, made_for)| *made_for != rate) {
            self.emulator = Some((emulator(core, peer, uplink, self.channels), rate));
            (self.inside, self.stale) = (0, 0);
            self.stamp = self.position - (self.heard.len() / self.channels) as i64;
        }
        let mut received = Vec::new();
        if let Some((emulator, _)) = &mut self.emulator {
            emulator.process(&feed, &mut received);
        }
        let count = (received.len() / self.channels) as i64;
        let stale = self.stale.clamp(0, count);
        self.heard.extend(&received[stale as usize * self.channels..]);
        self.stale -= stale;
        self.inside += feed.samples.len() as i64 - count;
        self.position += feed.samples.len() as i64;
    }

    /// Moves samples to where this radio's oscillator puts them, or silences those it cannot take.
    fn tune(&mut self, core: &Core, sender: Header, samples: &mut [Complex32]) {
        let (options, rate, tuned) = (&core.options, core.clock.rate, core.controls.chains[RX].frequency);
        let crystal = if options.hears_itself { 0.0 } else { options.profile.ppm * 1e-6 * tuned };
        let drift = options.drift * WARM_UP * (1.0 - (-self.position as f64 / rate / WARM_UP).exp());
        let offset = (sender.frequency - tuned + options.offset.unwrap_or(crystal) + drift) / rate;
        let audible = offset.abs() <= 0.5 && (rate / sender.rate - 1.0).abs() <= RATE_TOLERANCE;
        let (start, mut carrier) =
            (phasor(self.turns) * f32::from(u8::from(audible)), [Complex32::ZERO; PIECE]);
        ramp(offset, &mut carrier[..samples.len()]);
        samples.iter_mut().zip(carrier).for_each(|(sample, turn)| *sample *= start * turn);
        self.turns = (self.turns + offset * samples.len() as f64).fract();
    }
}

/// The emulator knows nothing of the host's slots, so it takes each sample for one.
fn emulator(core: &Core, sender: Option<Header>, uplink: bool, channels: usize) -> Emulator {
    let (options, world, rate) = (&core.options, &core.options.world, core.clock.rate);
    let apart = sender.map(|sender| rate / sender.rate - 1.0).filter(|apart| apart.abs() <= RATE_TOLERANCE);
    let setup = Setup {
        waveform: Waveform::UNSHAPED,
        symbol_rate: rate,
        switch: SwitchModel {
            skew: if uplink { options.skew } else { sender.map_or(0.0, |sender| sender.skew) },
            ..world.setup.switch
        },
        impairments: Impairments {
            noise_figure_db: world.setup.impairments.noise_figure_db,
            linewidth: world.setup.impairments.linewidth,
            clock_offset: if options.hears_itself { 0.0 } else { apart.unwrap_or(0.0) + CLOCK_OFFSET },
            dc_db: Some(DC_DB),
            ..Impairments::default()
        },
        ..world.setup
    };
    // The first antenna is the same one whether or not the second is in use.
    let mut pair = world.clone();
    pair.nr = 2;
    let fading = if channels == 1 { pair.fading().beacon(0, None) } else { pair.fading() };
    Emulator::new(world.backend, &if uplink { setup.uplink() } else { setup }, fading)
}

impl Radio {
    /// Gives `deliver` up to `count` samples of each channel as 12-bit values, and returns how many,
    /// and the time of the first. `timeout` is in nanoseconds.
    pub(super) fn read(
        &self,
        count: usize,
        timeout: i64,
        mut deliver: impl FnMut(usize, usize, Complex32),
    ) -> Outcome<(usize, i64)> {
        let mut reception = lock(&self.reception);
        let reception = reception.as_mut().ok_or(Failure::Code(ErrorCode::StreamError))?;
        let (count, lost) = self.admit(reception, count, timeout)?;
        let channels = reception.channels;
        while reception.heard.len() < (lost + count) * channels {
            let rate = lock(&self.core).clock.rate;
            let (feed, sender) = reception.listen(rate);
            let end = reception.position + feed.samples.len() as i64;
            self.wait_for_transmitter(end);
            let mut core = lock(&self.core);
            let time = core.clock.time(end);
            core.advance(time);
            reception.emulate(&core, feed, sender);
        }
        reception.heard.drain(..lost * channels);

        let mut core = lock(&self.core);
        let gains = core.controls.chains[RX]
            .gain
            .map(|gain| from_db(core.options.profile.excess(RX, gain) / 2.0) as f32);
        for (index, sample) in reception.heard.drain(..count * channels).enumerate() {
            let scaled = sample * gains[(reception.first_channel + index % channels) % 2] * 2048.0;
            let convert = |part: f32| part.round_ties_even().clamp(-2048.0, 2047.0);
            deliver(
                index % channels,
                index / channels,
                Complex32::new(convert(scaled.re), convert(scaled.im)),
            );
        }
        let time = core.clock.time(reception.stamp + lost as i64) + core.clock.epoch;
        reception.stamp += (lost + count) as i64;
        core.moved += count as u64;
        Ok((count, time))
    }

    /// The samples that a read will give, and those that it will lose without a sign.
    fn admit(&self, reception: &mut Reception, count: usize, timeout: i64) -> Outcome<(usize, usize)> {
        let mut core = lock(&self.core);
        core.check_present()?;
        let (profile, present) = (core.options.profile, core.clock.present());
        if !core.receiving || reception.stalled || core.suffers(Fault::Stall) {
            drop(core);
            std::thread::sleep(Duration::from_nanos(timeout.max(0) as u64));
            return Err(Failure::Code(ErrorCode::Timeout));
        }
        let behind = (present - reception.position) as f64 > BUFFER_TIME * core.clock.rate
            && !core.options.hears_itself;
        reception.stalled = core.strikes(Fault::Overflow);
        if behind || reception.stalled {
            reception.skip_to(present);
            if profile.is_usrp() || reception.stalled {
                return Err(Failure::Code(if profile.is_usrp() {
                    ErrorCode::Overflow
                } else {
                    ErrorCode::Timeout
                }));
            }
        }
        Ok((count.min(profile.mtu[RX]), if core.strikes(Fault::LostSamples) { LOST } else { 0 }))
    }

    /// On a real radio the two directions run side by side. Here the reading thread could outrun the
    /// writing one and break its burst, so it waits a while.
    fn wait_for_transmitter(&self, sample: i64) {
        let began = Instant::now();
        while lock(&self.core).transmission.as_ref().is_some_and(|own| own.would_starve(sample))
            && began.elapsed() < PATIENCE / 5
        {
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}
