//! Forwards IP packets between the base station's host and its users, as a learning switch forwards Ethernet frames.
//!
//! The UEs' IP addresses are not configured. The base station learns from each packet's source address which
//! hop (the host or a user) has that address. A packet for a known address goes only to that hop, and any
//! other packet is flooded to every hop but its sender.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use etherparse::{LaxIpSlice, LaxSlicedPacket, TransportSlice};

use crate::Users;

/// The most addresses that are remembered. When the table is full, it is emptied and the addresses are learnt
/// again.
const TABLE_SIZE: usize = 16_384;
/// The seconds for which an address has to be silent before it may move to another hop.
const HOLD_TIME: f64 = 1.0;

/// Where a packet comes from or goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hop {
    Host,
    User(u8),
}

/// The source and the destination of an IP packet.
fn addresses(packet: &[u8]) -> Option<(IpAddr, IpAddr)> {
    LaxIpSlice::from_slice(packet).ok().map(|(ip, _)| (ip.source_addr(), ip.destination_addr()))
}

/// A hash of an IP packet's addresses, protocol and ports. Fragments count as having no ports.
pub fn ip_flow(packet: &[u8]) -> u32 {
    let sliced = LaxSlicedPacket::from_ip(packet).ok();
    let protocol = sliced.as_ref().and_then(|sliced| Some(sliced.ip_payload()?.ip_number.0));
    let ports = match sliced.and_then(|sliced| sliced.transport) {
        Some(TransportSlice::Tcp(tcp)) => (tcp.source_port(), tcp.destination_port()),
        Some(TransportSlice::Udp(udp)) => (udp.source_port(), udp.destination_port()),
        _ => (0, 0),
    };
    let mut hasher = std::hash::DefaultHasher::new();
    (addresses(packet), protocol, ports).hash(&mut hasher);
    hasher.finish() as u32
}

#[derive(Default)]
pub struct Router {
    /// For each address: the hop that has it, and the air time in seconds at which it last sent a packet.
    table: HashMap<IpAddr, (Hop, f64)>,
}

impl Router {
    /// Forgets the addresses of a user id, which another UE may now hold.
    pub fn forget(&mut self, id: u8) {
        self.table.retain(|_, (hop, _)| *hop != Hop::User(id));
    }

    /// Records that the address `source` belongs to the hop `from`. Returns false if it belongs to another
    /// hop, which means that a host with IP forwarding has reflected a flooded packet.
    fn learn(&mut self, source: IpAddr, from: Hop, now: f64) -> bool {
        if self.table.get(&source).is_some_and(|&(hop, seen)| hop != from && now < seen + HOLD_TIME) {
            return false;
        }
        if self.table.len() >= TABLE_SIZE {
            self.table.clear();
        }
        if !source.is_unspecified() {
            self.table.insert(source, (from, now));
        }
        true
    }

    /// Queues a packet for the users that should get it. Returns whether the host should get it.
    pub fn forward(&mut self, from: Hop, packet: &[u8], flow: u32, users: &mut Users) -> bool {
        let addresses = addresses(packet);
        let is_reflected = addresses.is_some_and(|(source, _)| !self.learn(source, from, users.time()));
        let known = addresses.and_then(|(_, destination)| self.table.get(&destination)).map(|entry| entry.0);
        let recipients = users.recipients();
        // With a single user the link is point-to-point, so even reflected packets are passed on.
        if is_reflected && recipients.len() > 1 {
            return false;
        }
        match known.filter(|&to| to != from) {
            Some(Hop::Host) => true,
            Some(Hop::User(id)) if recipients.contains(&id) => {
                users.enqueue(id, packet, flow);
                false
            }
            _ => {
                for id in recipients.into_iter().filter(|&id| from != Hop::User(id)) {
                    users.enqueue(id, packet, flow);
                }
                from != Hop::Host
            }
        }
    }
}
