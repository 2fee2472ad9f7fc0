//! What reaches the receiver's antenna: a transmitter's messages, placed on this radio's clock.

use std::time::Duration;

use crossbeam::channel::RecvTimeoutError;
use num_complex::Complex32;

use super::air::{AirReceiver, Event, Message, MessageHeader, PEER_TIMEOUT};
use super::clock::Clock;
use super::options::DeviceArgs;
use padsm_common::error::{Error, Result};
use padsm_phy::waveform::Feed;

/// The most samples that are received in one step.
pub const PIECE: usize = 1024;
/// How long to wait for a transmitter that is between bursts, before time passes without it.
const IDLE: Duration = Duration::from_millis(20);
/// The nanoseconds from one radio to another, in which a message crosses between their processes.
const FLIGHT_TIME: i64 = 2_000_000;
/// Two sample rates within this fraction of each other differ as two crystals do, which is the
/// emulator's to model. Beyond it, messages are interpolated.
pub const RATE_TOLERANCE: f64 = 1e-3;

/// A transmitter that is connected.
#[derive(Default)]
struct Peer {
    message: Message,
    /// The samples of the message that have been used.
    used: usize,
    /// The offset from the peer's sample numbers to this radio's. It is set by the peer's first message.
    shift: Option<i64>,
    /// The peer's latest sample and code, for interpolation.
    last: (Complex32, u8),
}

pub struct AntennaInput {
    /// `None` for a radio with `listen=self`.
    listener: Option<AirReceiver>,
    wall_clock: bool,
    peer: Option<Peer>,
    /// Whether to wait for a transmitter that was on the air first.
    awaited: bool,
    /// Samples before this number are lost. With a virtual clock, any other sample that arrives late is delayed
    /// instead.
    pub lost_until: i64,
    /// Set when another transmitter takes over.
    pub changed: bool,
}

fn silence(count: usize) -> (Feed, Option<MessageHeader>) {
    (Feed { samples: vec![Complex32::ZERO; count], codes: vec![0; count] }, None)
}

impl AntennaInput {
    pub fn open(options: &DeviceArgs) -> Result<Self> {
        let (place, wall_clock) = (&options.place, options.wall_clock);
        let listener = (!options.hears_itself).then(|| AirReceiver::open(place)).transpose();
        Ok(Self {
            listener: listener.map_err(Error::io(format!("cannot listen in {:?}", place.air)))?,
            wall_clock,
            peer: None,
            awaited: !wall_clock && AirReceiver::has_transmitter(place),
            lost_until: i64::MIN,
            changed: false,
        })
    }

    pub fn sender(&self) -> Option<MessageHeader> {
        self.peer.as_ref().filter(|peer| peer.shift.is_some()).map(|peer| peer.message.header)
    }

    /// The next samples from `position` on, with the sender's header, or `None` if the current message is used up.
    fn next_piece(&mut self, position: i64) -> Option<(Feed, Option<MessageHeader>)> {
        let Peer { message, used, shift: Some(shift), .. } = self.peer.as_mut()? else { return None };
        let (first, length) = (message.header.start + *shift, message.samples.len());
        *used = (*used).max(self.lost_until.saturating_sub(first).clamp(0, length as i64) as usize);
        let due = first + *used as i64;
        if due > position {
            return Some(silence(PIECE.min((due - position) as usize)));
        }
        if *used == length {
            return None;
        }
        *shift += position - due;
        let piece = *used..length.min(*used + PIECE);
        *used = piece.end;
        let (samples, codes) = (message.samples[piece.clone()].to_vec(), message.codes[piece].to_vec());
        Some((Feed { samples, codes }, Some(message.header)))
    }

    /// The next samples of the radio's own transmitter, whose messages `sent` gives.
    pub fn own(
        &mut self,
        position: i64,
        mut sent: impl FnMut() -> Option<Message>,
    ) -> (Feed, Option<MessageHeader>) {
        self.lost_until = position;
        loop {
            if let Some(piece) = self.next_piece(position) {
                return piece;
            }
            let Some(message) = sent() else { return silence(PIECE) };
            self.changed |= self.peer.is_none();
            self.peer = Some(Peer { message, shift: Some(0), ..Peer::default() });
        }
    }

    /// The next samples of another radio, with a code for each, and who sent them. This radio's own
    /// transmitter has come as far as the sample `played`.
    pub fn other(&mut self, position: i64, played: i64, clock: Clock) -> (Feed, Option<MessageHeader>) {
        if self.wall_clock {
            self.lost_until = position;
        }
        loop {
            if let Some(piece) = self.next_piece(position) {
                return piece;
            }
            match self.next_event() {
                Ok(Event::Arrived) => self.peer = Some(Peer::default()),
                Ok(Event::Left) => self.peer = None,
                Ok(Event::Sent(message)) => {
                    let peer = self.peer.get_or_insert_default();
                    (peer.message, peer.used) = (interpolate(message, clock.rate, &mut peer.last), 0);
                    let MessageHeader { origin, start, .. } = peer.message.header;
                    let shift = match self.wall_clock {
                        true => clock.sample(origin - clock.origin),
                        // With an earlier start, two radios could deadlock, each waiting for the other's next
                        // samples.
                        false => position.max(played) - start,
                    };
                    self.changed |= peer.shift.is_none();
                    peer.shift.get_or_insert(shift + clock.sample(FLIGHT_TIME));
                }
                Err(_) => {
                    self.peer.iter_mut().for_each(|peer| peer.message.header.unfinished = 0);
                    return silence(PIECE);
                }
            }
        }
    }

    /// Within a burst, a virtual clock stands still until the transmitter's process goes on.
    fn next_event(&mut self) -> std::result::Result<Event, RecvTimeoutError> {
        let timeout = match &self.peer {
            Some(peer) if self.wall_clock => IDLE * u32::from(peer.message.header.unfinished),
            Some(peer) if peer.shift.is_none() || peer.message.header.unfinished != 0 => PEER_TIMEOUT,
            Some(_) => IDLE,
            None if std::mem::take(&mut self.awaited) => PEER_TIMEOUT / 5,
            None => Duration::ZERO,
        };
        // Even a wait of no time gives up the processor, which is slow on a busy machine.
        match &self.listener {
            Some(AirReceiver { events, .. }) if !timeout.is_zero() || !events.is_empty() => {
                events.recv_timeout(timeout)
            }
            _ => Err(RecvTimeoutError::Timeout),
        }
    }
}

/// A message at another sample rate, by linear interpolation. `last` is the sample before it.
fn interpolate(message: Message, rate: f64, last: &mut (Complex32, u8)) -> Message {
    let (Message { header, samples, codes }, step) = (&message, message.header.rate / rate);
    if (step - 1.0).abs() <= RATE_TOLERANCE {
        return message;
    }
    let [start, end] = [0, samples.len() as i64].map(|n| ((header.start + n) as f64 / step).ceil() as i64);
    let (new_samples, new_codes): (Vec<_>, _) = (start..end)
        .map(|n| {
            let time = (n as f64 * step - header.start as f64).max(0.0);
            let (index, fraction) = ((time as usize).min(samples.len() - 1), time.fract() as f32);
            let before = index.checked_sub(1).map_or(*last, |index| (samples[index], codes[index]));
            let code = if fraction < 0.5 { before.1 } else { codes[index] };
            (before.0 + (samples[index] - before.0) * fraction, code)
        })
        .unzip();
    *last = samples.last().copied().zip(codes.last().copied()).unwrap_or_default();
    let header =
        MessageHeader { rate, start, count: new_samples.len() as u32, skew: header.skew / step, ..*header };
    Message { header, samples: new_samples, codes: new_codes }
}
