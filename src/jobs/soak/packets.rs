//! Generates and checks the packets of a soak test. Each is made from the seed and its number, so that
//! neither end stores them.

use std::cell::RefCell;
use std::rc::Rc;

use rand::{Rng, RngExt};

use padsm_common::error::Result;
use padsm_common::math::random;
use padsm_mac::Endpoint;
use padsm_mac::application::{Arrival, Port};

/// The RNG stream label that keeps the packets' random numbers independent of the channel's.
const PACKETS: u64 = 103;
/// Each packet begins with its number, in this many bytes. Packet sizes are log-uniform, from this size up to
/// 2⁹ times it.
const NUMBER_BYTES: usize = 8;
const OCTAVES: f64 = 9.0;

/// The packet traffic of one direction: generated at the sending end, and checked at the receiving end.
#[derive(Default)]
pub struct Flow {
    seed: u64,
    user: u64,
    /// Number of packets kept queued at the sender. It differs between the two directions, so it also
    /// identifies the direction.
    load: u64,
    offered: u64,
    /// The sender's counts of acknowledged packets and of dropped packets.
    confirmed: u64,
    pub dropped: u64,
    /// One more than the number of the latest packet to arrive.
    next: u64,
    pub packets: u64,
    pub bytes: u64,
    pub wrong_bytes: u64,
    pub failure: Option<String>,
}

impl Flow {
    pub fn new(seed: u64, user: u64, load: u64) -> Rc<RefCell<Self>> {
        Rc::new(Self { seed, user, load, ..Self::default() }.into())
    }

    fn packet(&self, number: u64) -> Vec<u8> {
        let mut random = random(self.seed, &[PACKETS, self.user, self.load, number]);
        let mut packet = vec![0; (NUMBER_BYTES as f64 * (OCTAVES * random.random::<f64>()).exp2()) as usize];
        random.fill_bytes(&mut packet);
        packet[..NUMBER_BYTES].copy_from_slice(&number.to_be_bytes());
        packet
    }

    fn check(&mut self, packet: &[u8]) {
        let number = packet.first_chunk().map_or(u64::MAX, |bytes| u64::from_be_bytes(*bytes));
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + packet.len() as u64);
        if number >= self.offered || packet != self.packet(number) {
            self.wrong_bytes += packet.len() as u64;
            self.failure.get_or_insert(format!(
                "the packet after number {} came out wrong: its bytes differ from those sent",
                self.next
            ));
        } else if number < self.next {
            self.failure.get_or_insert(format!("packet {number} came out twice, or out of order"));
        } else {
            self.next = number + 1;
        }
    }

    /// Checks the sender's counts of acknowledged and dropped packets against the packets that arrived.
    pub fn audit(&mut self, sender: &Endpoint) {
        self.count(sender.outbound().packets, sender.outbound().dropped);
    }

    fn count(&mut self, confirmed: u64, dropped: u64) {
        (self.confirmed, self.dropped) = (confirmed, dropped);
        let missing = self.next.saturating_sub(self.packets);
        if missing > dropped {
            self.failure.get_or_insert(format!(
                "{missing} packets are missing, and {dropped} were counted as dropped by their sender"
            ));
        } else if confirmed > self.packets {
            self.failure.get_or_insert(format!(
                "{confirmed} packets were confirmed of {} that arrived, so the sender counted a lost \
                 packet as delivered",
                self.packets
            ));
        }
    }
}

/// The application at one end of the link: the flow that it sends, and the flow that it receives and checks.
pub struct Host(pub [Rc<RefCell<Flow>>; 2]);

impl Port for Host {
    fn receive(&mut self, buffer: &mut [u8]) -> Result<Option<Arrival>> {
        let mut flow = self.0[0].borrow_mut();
        if flow.offered >= flow.confirmed + flow.dropped + flow.load {
            return Ok(None);
        }
        let packet = flow.packet(flow.offered);
        flow.offered += 1;
        buffer[..packet.len()].copy_from_slice(&packet);
        Ok(Some(Arrival { size: packet.len(), flow: 0 }))
    }

    fn send(&mut self, packet: &[u8]) -> bool {
        self.0[1].borrow_mut().check(packet);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Delivers the packets `numbers` out of ten offered, each altered by `spoil`, and returns the checker's
    /// verdict given the sender's `[confirmed, dropped]` counts.
    fn verdict(numbers: &[u64], [confirmed, dropped]: [u64; 2], spoil: fn(&mut Vec<u8>)) -> String {
        let mut flow = Flow { offered: 10, ..Flow::default() };
        for &number in numbers {
            let mut packet = flow.packet(number);
            spoil(&mut packet);
            flow.check(&packet);
        }
        flow.count(confirmed, dropped);
        flow.failure.unwrap_or_default()
    }

    #[test]
    fn packets_pass_only_whole_once_and_in_order_or_counted_as_dropped() {
        assert_eq!(verdict(&[0, 1, 4], [3, 2], |_| {}), "");
        assert!(verdict(&[0, 1, 4], [3, 1], |_| {}).contains("2 packets are missing"));
        assert!(verdict(&[0, 1], [3, 0], |_| {}).contains("3 packets were confirmed"));
        for numbers in [[0, 1, 1], [0, 2, 1]] {
            assert!(verdict(&numbers, [0, 0], |_| {}).contains("packet 1 came out twice"));
        }
        assert!(verdict(&[10], [0, 10], |_| {}).contains("wrong"));
        assert!(verdict(&[0], [0, 0], |packet| packet.push(0)).contains("wrong"));
        assert!(verdict(&[0], [0, 0], |packet| packet.truncate(3)).contains("wrong"));
    }
}
