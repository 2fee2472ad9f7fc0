//! What reaches the receiver's antenna: the sum of the transmitters' messages, placed on this radio's clock.

use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError, TryRecvError, never};
use num_complex::Complex32;

use super::air::{AirReceiver, Message, MessageHeader, PEER_TIMEOUT};
use super::clock::Clock;
use super::options::DeviceArgs;
use padsm_common::error::{Error, Result};
use padsm_phy::waveform::Feed;

/// The most samples that are received in one step.
pub const PIECE: usize = 1024;
/// How long to wait for a transmitter that is between bursts, before the receiver's clock advances without
/// it.
const IDLE: Duration = Duration::from_millis(20);
/// After waiting for an idle transmitter, the clock advances by at least this many nanoseconds before the
/// next wait. At 200 MS/s, one `PIECE` per wait would make a 100 ms pause last for minutes.
const IDLE_STEP: i64 = 250_000;
/// The propagation delay between two virtual radios, in nanoseconds. It gives a message time to cross between
/// their processes.
const FLIGHT_TIME: i64 = 2_000_000;
/// Sample rates within this fraction of each other are treated as a crystal offset, which the emulator
/// models. Beyond it, messages are resampled by interpolation.
pub const RATE_TOLERANCE: f64 = 1e-3;

/// A transmitter that is connected.
struct Peer {
    messages: Receiver<Message>,
    message: Message,
    /// Number of samples of the current message that have been consumed.
    used: usize,
    /// The offset from the peer's sample numbers to this radio's. It is set by the peer's first message.
    shift: Option<i64>,
    /// The peer's latest sample and code, for interpolation.
    last: (Complex32, u8),
    has_left: bool,
    /// Number of pieces of silence to output before waiting for this transmitter again.
    idle_pieces: usize,
}

/// What a transmitter sends from a given sample on, silence or signal, and for how many samples.
#[derive(Clone, Copy)]
enum Stretch {
    Silence(usize),
    Signal(usize),
}

impl Peer {
    fn new(messages: Receiver<Message>) -> Self {
        Self {
            messages,
            message: Message::default(),
            used: 0,
            shift: None,
            last: Default::default(),
            has_left: false,
            idle_pieces: 0,
        }
    }

    /// Whether this transmitter has the waveguide, or `None` until its first message has arrived.
    fn is_wired(&self) -> Option<bool> {
        self.shift.map(|_| self.message.header.wired != 0)
    }

    /// Returns what this transmitter sends from `position` on, or `None` if its current message is used up.
    /// Samples before `lost_until` are skipped, and later samples that arrive too late are delayed.
    fn stretch(&mut self, position: i64, lost_until: i64) -> Option<Stretch> {
        let shift = self.shift.as_mut()?;
        let (first, length) = (self.message.header.start + *shift, self.message.samples.len());
        self.used = self.used.max(lost_until.saturating_sub(first).clamp(0, length as i64) as usize);
        let due = first + self.used as i64;
        if due > position {
            return Some(Stretch::Silence(PIECE.min((due - position) as usize)));
        } else if self.used == length {
            return None;
        }
        *shift += position - due;
        Some(Stretch::Signal(PIECE.min(length - self.used)))
    }

    /// Waits for this transmitter's next message. In the middle of a burst, a virtual clock stops until the
    /// transmitter's process continues.
    fn receive(&mut self, wall_clock: bool) -> Option<Message> {
        let timeout = match self.message.header.unfinished != 0 {
            is_in_burst if wall_clock => IDLE * u32::from(is_in_burst),
            is_in_burst if is_in_burst || self.shift.is_none() => PEER_TIMEOUT,
            _ => IDLE,
        };
        // Use `try_recv` for a zero timeout, because even a zero-length wait yields the CPU, which is slow on
        // a busy machine.
        let received = match timeout.is_zero() {
            true => self.messages.try_recv().map_err(|error| error == TryRecvError::Disconnected),
            false => {
                self.messages.recv_timeout(timeout).map_err(|error| error == RecvTimeoutError::Disconnected)
            }
        };
        received.map_err(|has_left| (self.has_left, self.message.header.unfinished) = (has_left, 0)).ok()
    }

    /// Discards the messages that have arrived from this peer.
    fn discard(&mut self) {
        self.messages.try_iter().for_each(drop);
        self.has_left = matches!(self.messages.try_recv(), Err(TryRecvError::Disconnected));
    }
}

pub struct AntennaInput {
    /// The socket listener for other radios' transmissions. `None` for a radio with `listen=self`.
    listener: Option<AirReceiver>,
    wall_clock: bool,
    is_wired: bool,
    peers: Vec<Peer>,
    /// Transmitters in the same role as this radio (both base stations, or both UEs). They are ignored while
    /// a radio in the other role is on the air, so that the virtual clocks cannot deadlock by waiting for
    /// each other in a ring.
    unheard: Vec<Peer>,
    /// Whether to wait for a connection from a transmitter that was already active when this receiver opened.
    awaited: bool,
    /// Samples before this number are lost. With a virtual clock, any other sample that arrives late is delayed
    /// instead.
    pub lost_until: i64,
    /// Set when a transmitter has joined.
    pub changed: bool,
}

impl AntennaInput {
    pub fn open(options: &DeviceArgs) -> Result<Self> {
        let (place, wall_clock) = (&options.place, options.wall_clock);
        let listener = (!options.hears_itself).then(|| AirReceiver::open(place)).transpose();
        Ok(Self {
            listener: listener.map_err(Error::io(format!("cannot listen in {:?}", place.air)))?,
            wall_clock,
            is_wired: options.wired.is_some(),
            peers: Vec::new(),
            unheard: Vec::new(),
            awaited: !wall_clock && AirReceiver::has_transmitter(place),
            lost_until: i64::MIN,
            changed: false,
        })
    }

    /// The header of the first transmitter that is heard.
    pub fn sender(&self) -> Option<MessageHeader> {
        self.peers.iter().find(|peer| peer.shift.is_some()).map(|peer| peer.message.header)
    }

    /// Sums the transmitters' signals over the length of the shortest of `stretches`. The tap codes and the
    /// message header are those of the first transmitter that is sending.
    fn mix(&mut self, stretches: &[Stretch]) -> (Feed, Option<MessageHeader>) {
        let lengths = stretches.iter().map(|(Stretch::Silence(length) | Stretch::Signal(length))| *length);
        let (count, mut mixed) = (lengths.min().unwrap_or(PIECE), None::<(Feed, MessageHeader)>);
        for (peer, _) in
            self.peers.iter_mut().zip(stretches).filter(|(_, stretch)| matches!(stretch, Stretch::Signal(_)))
        {
            let Message { header, samples, codes } = &peer.message;
            let (samples, codes) = (&samples[peer.used..][..count], &codes[peer.used..][..count]);
            peer.used += count;
            match &mut mixed {
                Some((feed, _)) => {
                    feed.samples.iter_mut().zip(samples).for_each(|(sum, sample)| *sum += sample)
                }
                None => mixed = Some((Feed { samples: samples.into(), codes: codes.into() }, *header)),
            }
        }
        let (feed, header) = mixed.unzip();
        (
            feed.unwrap_or_else(|| Feed { samples: vec![Complex32::ZERO; count], codes: vec![0; count] }),
            header,
        )
    }

    /// For `listen=self`: returns the next samples from this radio's own transmitter, whose messages `sent`
    /// supplies.
    pub fn own(
        &mut self,
        position: i64,
        mut sent: impl FnMut() -> Option<Message>,
    ) -> (Feed, Option<MessageHeader>) {
        loop {
            if let Some(stretch) = self.peers.first_mut().and_then(|peer| peer.stretch(position, position)) {
                return self.mix(&[stretch]);
            }
            let Some(message) = sent() else { return self.mix(&[]) };
            self.changed |= self.peers.is_empty();
            self.peers = vec![Peer { message, shift: Some(0), ..Peer::new(never()) }];
        }
    }

    /// Adds newly connected transmitters, drops those that have left, and moves those to be ignored into
    /// `unheard`.
    fn update_peers(&mut self) {
        if let Some(AirReceiver { arrivals, .. }) = &self.listener {
            let awaited =
                std::mem::take(&mut self.awaited).then(|| arrivals.recv_timeout(PEER_TIMEOUT / 5).ok());
            self.peers.extend(awaited.flatten().into_iter().chain(arrivals.try_iter()).map(Peer::new));
        }
        self.unheard.iter_mut().for_each(Peer::discard);
        self.unheard.retain(|peer| !peer.has_left);
        self.peers.retain(|peer| !peer.has_left);
        if self.peers.iter().any(|peer| peer.is_wired() == Some(!self.is_wired)) {
            let own_kind = self.peers.extract_if(.., |peer| peer.is_wired() == Some(self.is_wired));
            self.unheard.extend(own_kind.map(|peer| Peer::new(peer.messages)));
        } else {
            self.peers.append(&mut self.unheard);
        }
    }

    /// Returns the next samples received from other radios, with a tap code for each sample, and the sender's
    /// message header. `played` is the sample that this radio's own transmitter has reached.
    pub fn other(&mut self, position: i64, played: i64, clock: Clock) -> (Feed, Option<MessageHeader>) {
        if self.wall_clock {
            self.lost_until = position;
        }
        self.update_peers();
        let next_stretch = |peer: &mut Peer| loop {
            if let Some(stretch) = peer.stretch(position, self.lost_until) {
                return stretch;
            }
            if peer.idle_pieces > 0 && peer.messages.is_empty() {
                peer.idle_pieces -= 1;
                return Stretch::Silence(PIECE);
            }
            let Some(message) = peer.receive(self.wall_clock) else {
                peer.idle_pieces = (clock.sample(IDLE_STEP) as usize / PIECE).saturating_sub(2);
                return Stretch::Silence(PIECE);
            };
            peer.idle_pieces = 0;
            (peer.message, peer.used) = (interpolate(message, clock.rate, &mut peer.last), 0);
            let MessageHeader { origin, start, .. } = peer.message.header;
            let shift = match self.wall_clock {
                true => clock.sample(origin - clock.origin),
                // Start a new transmitter's signal no earlier than our own transmit position. Otherwise two
                // radios could deadlock, each waiting for the other's next samples.
                false => position.max(played) - start,
            };
            self.changed |= peer.shift.is_none();
            peer.shift.get_or_insert(shift + clock.sample(FLIGHT_TIME));
        };
        let stretches = Vec::from_iter(self.peers.iter_mut().map(next_stretch));
        self.mix(&stretches)
    }
}

/// Resamples a message to `rate` by linear interpolation. `last` is the sample and tap code that precede it.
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
