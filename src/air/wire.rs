//! For tests and the fuzzer: a perfect channel, on which every frame can be dropped, changed or sent again.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use num_complex::Complex32;

use crate::flowgraph::{Flowgraph, Medium};
use padsm_common::error::Result;
use padsm_mac::application::{Arrival, Client, Port, Service};
use padsm_mac::{Air, Credentials, Station, StationSettings, Terminal, Timing};
use padsm_phy::chain::{Envelope, Receiver, Transmitter};
use padsm_phy::modem::Modulation;
use padsm_phy::selection::Listener;
use padsm_phy::waveform::{Feed, Waveform};

/// A frame captured on the wire.
#[derive(Clone, Debug)]
pub struct Captured {
    pub envelope: Envelope,
    pub body: Vec<u8>,
}

/// A filter that returns the frames to deliver in place of a captured frame. It is also given all earlier
/// frames.
type Filter<'a> = Box<dyn FnMut(Captured, &[Captured]) -> Vec<Captured> + 'a>;

/// A perfect channel between a base station and its UEs. Every UE hears every downlink frame, and replies
/// never collide.
pub struct Wire<'a> {
    /// Each UE, and the file that it has received.
    pub ues: Vec<(Terminal, Vec<u8>)>,
    /// Every frame that an end has sent.
    pub log: Vec<Captured>,
    pub filter: Filter<'a>,
    /// The samples of beacon that the UEs have sent.
    pub beacon: u64,
    now: u64,
    uplink: Vec<Complex32>,
    modem: (Transmitter, Receiver),
}

/// A frame's samples, and enough silence after them for the frame to be decoded.
fn padded(feed: &Feed) -> Vec<Complex32> {
    [&feed.samples[..], &[Complex32::ZERO; 3000]].concat()
}

impl Wire<'_> {
    /// A set-up that needs no channel: one tap at a time, and one antenna.
    pub fn flowgraph(settings: &[&str]) -> Flowgraph {
        let ideal = [
            "modem.psk=8",
            "modem.fec=none",
            "modem.wideband=false",
            "modem.nt=1",
            "modem.nr=1",
            "geometry.taps=3",
            "selection.dwell=16",
            "waveform.symbol_rate=2M",
        ];
        Flowgraph::shipped("ideal").unwrap().with(&[&ideal[..], settings].concat()).unwrap()
    }

    /// A base station with room for 16 users, as on a radio.
    pub fn station(
        flowgraph: &Flowgraph,
        service: impl Service + 'static,
        credentials: Credentials,
    ) -> Station {
        let settings =
            StationSettings { waits_for_ue: false, ..flowgraph.station_settings(None, true).unwrap() };
        flowgraph.station(settings, Box::new(service), credentials, Medium::Emulator).unwrap()
    }

    pub fn new() -> Self {
        let transmitter =
            Transmitter::new(Modulation::new(1, 2).unwrap(), Waveform::default(), &[0]).unwrap();
        Self {
            ues: Vec::new(),
            log: Vec::new(),
            filter: Box::new(|frame, _| vec![frame]),
            beacon: 0,
            now: 0,
            uplink: Vec::new(),
            modem: (transmitter, Receiver::new(Waveform::default(), 1).unwrap()),
        }
    }

    pub fn add_ue(
        &mut self,
        flowgraph: &Flowgraph,
        client: impl Client + 'static,
        id: Option<u8>,
        credentials: Credentials,
    ) {
        let terminal =
            flowgraph.terminal((Box::new(client), id), credentials, (flowgraph.receiver(1).unwrap(), 1));
        self.ues.push((terminal.unwrap(), Vec::new()));
    }

    /// Puts a frame on the wire, bypassing the filter.
    pub fn inject(&mut self, frame: &Captured) {
        let mut feed = Feed::default();
        self.modem.0.whole_frame(
            frame.envelope,
            Modulation::new(1, 16).unwrap(),
            &[0],
            &frame.body,
            &mut feed,
        );
        if frame.envelope.address.uplink {
            return self.uplink.extend(padded(&feed));
        }
        self.ues.iter_mut().for_each(|(terminal, file)| terminal.push(&padded(&feed), file).unwrap());
    }

    fn carry(&mut self, feed: &Feed) {
        let mut heard = Vec::new();
        self.modem.1.push(&padded(feed), |frame| {
            let (kind, address, sequence) = (frame.kind, frame.address, frame.sequence);
            let envelope =
                Envelope { kind, address, sequence, transfer: frame.transfer.unwrap(), last: false };
            heard.push(Captured { envelope, body: frame.payload.unwrap().into() });
        });
        for frame in heard {
            (self.filter)(frame.clone(), &self.log).iter().for_each(|frame| self.inject(frame));
            self.log.push(frame);
        }
    }
}

impl Air for Wire<'_> {
    fn timing(&self) -> Timing {
        Timing { switching: 0, latency: 0, sweep_share: 0.005, real_time: false }
    }

    fn now(&self) -> u64 {
        self.now
    }

    fn send(&mut self, frame: &Feed) -> Result<()> {
        self.carry(frame);
        self.rest_until(self.now + frame.samples.len() as u64)
    }

    fn turn(&mut self, _: usize) -> Result<()> {
        for index in 0..self.ues.len() {
            let Some(reply) = self.ues[index].0.reply(self.now)? else { continue };
            reply.frames.iter().for_each(|frame| self.carry(frame));
            self.beacon += (reply.beacon * Waveform::default().sps()) as u64;
        }
        Ok(())
    }

    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        *samples = std::mem::take(&mut self.uplink);
        self.rest_until(self.now + 4000)
    }

    fn rest_until(&mut self, time: u64) -> Result<()> {
        self.now = self.now.max(time);
        Ok(())
    }
}

/// On this wire the beacon is always on, and is strongest through tap 0.
impl Listener for Wire<'_> {
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()> {
        let first = self.now + discard as u64;
        for (sample, n) in samples.iter_mut().zip(first..) {
            *sample =
                padsm_common::math::phasor(n as f64 / 8.0) * tap.map_or(0.0, |tap| 0.5 / (1 + tap) as f32);
        }
        self.rest_until(first + samples.len() as u64)
    }

    fn position(&self) -> u64 {
        self.now
    }
}

type FlowPacket = (Vec<u8>, u32);

/// A test double for the network stack at one end of a link. Its clones share the same packet queues.
#[derive(Clone, Default)]
pub struct Host {
    /// The packets waiting to enter the link, each with its flow, and the packets that the link has
    /// delivered.
    waiting: Rc<RefCell<VecDeque<FlowPacket>>>,
    pub arrived: Rc<RefCell<Vec<Vec<u8>>>>,
}

impl Host {
    pub fn offer(&self, packet: &[u8], flow: u32) {
        self.waiting.borrow_mut().push_back((packet.into(), flow));
    }

    pub fn port(&self) -> Box<dyn Port> {
        Box::new(self.clone())
    }
}

impl Port for Host {
    fn receive(&mut self, buffer: &mut [u8]) -> Result<Option<Arrival>> {
        let Some((packet, flow)) = self.waiting.borrow_mut().pop_front() else { return Ok(None) };
        buffer[..packet.len()].copy_from_slice(&packet);
        Ok(Some(Arrival { size: packet.len(), flow }))
    }

    fn send(&mut self, packet: &[u8]) -> bool {
        self.arrived.borrow_mut().push(packet.into());
        true
    }
}

/// Credentials for the end numbered `end`: with a key derived from `seed`, or for an open link if that is
/// `None`.
pub fn credentials(seed: Option<u8>, end: u64) -> Credentials {
    let key = seed.map(|seed| padsm_mac::Key::from_bytes([seed; 32]));
    Credentials { key, key_file: "key".into(), entropy: padsm_mac::Entropy::seeded(1, end) }
}
