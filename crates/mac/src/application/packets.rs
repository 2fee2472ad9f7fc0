//! IP packets or datagrams, in both directions.

use padsm_common::error::Result;

use super::router::{Hop, Router};
use super::{Client, PayloadSink, Service, ip_flow};
use crate::message::ServiceKind;
use crate::{Endpoint, LARGEST_PACKET, Users};

/// The most packets that are read from a port at a time, so that a flood cannot stall the link's loop.
const BATCH: usize = 1024;

/// The size and flow of a packet that a [`Port`] has read into a buffer.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub size: usize,
    /// A hash of the packet's flow. Packets stay in order within a flow.
    pub flow: u32,
}

/// The network interface from which an end reads packets to send, and to which it writes received packets. No
/// call blocks.
pub trait Port {
    /// Reads the next packet to transmit into `buffer`, or returns `None` if none is waiting.
    fn receive(&mut self, buffer: &mut [u8]) -> Result<Option<Arrival>>;

    /// Writes a packet received over the air to the interface, and returns whether it was accepted.
    fn send(&mut self, packet: &[u8]) -> bool;

    /// The number of outgoing packets that the operating system has dropped since the previous call.
    fn take_drops(&mut self) -> u64 {
        0
    }
}

/// Calls `take` with each packet that is waiting at a port, and with its flow hash.
fn drain(port: &mut dyn Port, buffer: &mut [u8], mut take: impl FnMut(&[u8], u32)) -> Result<()> {
    for _ in 0..BATCH {
        let Some(Arrival { size, flow }) = port.receive(buffer)? else { break };
        take(&buffer[..size], flow);
    }
    Ok(())
}

/// Which users get a packet from a port.
enum Routing {
    ByAddress(Router),
    ToAll,
    /// Port `n` belongs to user `n + 1`.
    ByPort,
}

pub struct PacketService {
    ports: Vec<Box<dyn Port>>,
    routing: Routing,
    buffer: Vec<u8>,
}

impl PacketService {
    fn new(ports: Vec<Box<dyn Port>>, routing: Routing) -> Self {
        Self { ports, routing, buffer: vec![0; LARGEST_PACKET] }
    }

    /// Routes IP packets by their addresses, between the port and the users and from user to user.
    pub fn routed(port: Box<dyn Port>) -> Self {
        Self::new(vec![port], Routing::ByAddress(Router::default()))
    }

    /// Carries datagrams. A single port is shared: every user gets a copy of each of its datagrams. Of several ports,
    /// the first is user 1's, the second is user 2's, and no further user may join.
    pub fn datagrams(ports: Vec<Box<dyn Port>>) -> Self {
        let routing = if ports.len() == 1 { Routing::ToAll } else { Routing::ByPort };
        Self::new(ports, routing)
    }
}

impl Service for PacketService {
    fn kind(&self) -> ServiceKind {
        ServiceKind::Packets
    }

    fn ids(&self) -> u16 {
        match self.routing {
            Routing::ByPort => !u16::MAX.checked_shl(self.ports.len() as u32).unwrap_or(0),
            _ => u16::MAX,
        }
    }

    fn start_session(&mut self, id: u8) {
        if let Routing::ByAddress(router) = &mut self.routing {
            router.forget(id);
        }
    }

    fn take_input(&mut self, users: &mut Users) -> Result<()> {
        for (port, id) in self.ports.iter_mut().zip(1..) {
            drain(port.as_mut(), &mut self.buffer, |packet, flow| match &mut self.routing {
                Routing::ByAddress(router) => drop(router.forward(Hop::Host, packet, flow, users)),
                Routing::ToAll => users.enqueue_for_all(packet, flow),
                Routing::ByPort => users.enqueue(id, packet, flow),
            })?;
        }
        Ok(())
    }

    fn count_input_drops(&mut self, users: &mut Users) {
        users.input_drops += self.ports.iter_mut().map(|port| port.take_drops()).sum::<u64>();
    }

    fn deliver(&mut self, id: u8, packet: &[u8], users: &mut Users) -> bool {
        match &mut self.routing {
            Routing::ByAddress(router) => {
                !router.forward(Hop::User(id), packet, ip_flow(packet), users) || self.ports[0].send(packet)
            }
            Routing::ToAll => self.ports[0].send(packet),
            Routing::ByPort => self.ports[usize::from(id - 1)].send(packet),
        }
    }
}

pub struct PacketClient {
    port: Box<dyn Port>,
    buffer: Vec<u8>,
}

impl PacketClient {
    pub fn new(port: Box<dyn Port>) -> Self {
        Self { port, buffer: vec![0; LARGEST_PACKET] }
    }
}

impl Client for PacketClient {
    fn kind(&self) -> ServiceKind {
        ServiceKind::Packets
    }

    fn take_input(&mut self, endpoint: &mut Endpoint) -> Result<()> {
        drain(self.port.as_mut(), &mut self.buffer, |packet, flow| endpoint.enqueue(packet.into(), flow))
    }

    fn count_input_drops(&mut self, endpoint: &mut Endpoint) {
        endpoint.count_dropped(self.port.take_drops());
    }

    fn deliver(&mut self, packet: &[u8], _: &mut dyn PayloadSink) -> Result<bool> {
        Ok(self.port.send(packet))
    }
}
