//! The packets that wait for the air, in a queue that is bounded in time.
//!
//! As in CoDel, it goes by how long the oldest packet has waited, and lets a burst pass while it cuts a
//! standing queue. Unlike CoDel it then drops every packet that is over the limit, so the bound also
//! holds against a sender that does not slow down.

use std::collections::VecDeque;

/// The memory that the queue may take, and what a packet is counted as on top of its bytes.
const CAPACITY: usize = 4 << 20;
const OVERHEAD: usize = 64;
/// A packet of up to these bytes may wait twice as long. Dropping it frees little air time, and it is
/// likely to be a ping or an ACK, which a flood could else starve.
const SMALL: usize = 256;

pub struct Packet {
    pub bytes: Vec<u8>,
    /// When it came, in samples.
    pub arrival: u64,
}

/// A time in which packets wait too long. It ends when the link has caught up.
struct Overload {
    /// When its grace began, and the size of the queue then. That is 0 once packets are being dropped.
    since: u64,
    size: usize,
    /// When a packet was last over the limit.
    latest: u64,
}

#[derive(Default)]
pub struct Queue {
    packets: VecDeque<Packet>,
    bytes: usize,
    overload: Option<Overload>,
    pub dropped: u64,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    /// The bytes of its packets, with `extra` for each.
    pub fn size(&self, extra: usize) -> usize {
        self.bytes + extra * self.packets.len()
    }

    pub fn push(&mut self, bytes: &[u8], arrival: u64) {
        if self.size(OVERHEAD) + bytes.len() > CAPACITY {
            self.dropped += 1;
            return;
        }
        self.bytes += bytes.len();
        self.packets.push_back(Packet { bytes: bytes.into(), arrival });
    }

    /// The next packet to send.
    pub fn pop(&mut self) -> Option<Packet> {
        self.overload.take_if(|_| self.packets.len() == 1);
        self.remove_oldest()
    }

    fn remove_oldest(&mut self) -> Option<Packet> {
        self.packets.pop_front().inspect(|packet| self.bytes -= packet.bytes.len())
    }

    /// Drops the packets that have waited longer than `limit`, once that has gone on for `grace`. A queue
    /// that has shrunk by a quarter in that time is a burst which is draining, and gets as long again.
    pub fn expire(&mut self, now: u64, limit: u64, grace: u64) {
        self.overload.take_if(|overload| now > overload.latest + grace);
        let is_late = |packet: &Packet| {
            now.saturating_sub(packet.arrival) > limit << u8::from(packet.bytes.len() <= SMALL)
        };
        while self.packets.front().is_some_and(is_late) {
            let size = self.size(OVERHEAD);
            let overload = self.overload.get_or_insert(Overload { since: now, size, latest: now });
            overload.latest = now;
            if now < overload.since + grace {
                return;
            } else if 4 * size <= 3 * overload.size {
                (overload.since, overload.size) = (now, size);
                return;
            }
            overload.size = 0;
            self.remove_oldest();
            self.dropped += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers `arrivals(time)` packets to a link that takes one in each step. Gives the waits, and the drops.
    fn run(arrivals: impl Fn(u64) -> usize) -> (Vec<u64>, u64) {
        let (mut queue, mut waits) = (Queue::default(), Vec::new());
        for now in 0..1000 {
            (0..arrivals(now)).for_each(|_| queue.push(&[0; 1000], now));
            queue.expire(now, 40, 100);
            waits.extend(queue.pop().map(|packet| now - packet.arrival));
        }
        (waits, queue.dropped)
    }

    #[test]
    fn bursts_pass_and_a_standing_queue_is_cut_to_the_limit() {
        let (waits, dropped) = run(|now| if now % 200 == 0 { 130 } else { 0 });
        assert_eq!((waits.len(), dropped), (650, 0));
        // A video that starts with a burst, and then takes half of the link.
        assert_eq!(run(|now| if now == 0 { 200 } else { now as usize % 2 }).1, 0);
        assert_eq!(run(|now| if now == 0 { 900 } else { 0 }).0.last(), Some(&140));
        // Three times what the link takes: evenly, and in lumps that the drops leave nothing of.
        for period in [1, 50] {
            let (waits, dropped) = run(|now| if now % period == 0 { 3 * period as usize } else { 0 });
            assert!(
                waits.iter().all(|&wait| wait <= 140) && waits[200..].iter().all(|&wait| wait <= 40),
                "{waits:?}"
            );
            assert!(waits.len() > 800 && dropped > 1800);
        }
    }

    #[test]
    fn small_packets_outlast_a_flood_but_not_an_outage() {
        let mut queue = Queue::default();
        [1000, 84, 1000].into_iter().for_each(|size| queue.push(&vec![0; size], 0));
        queue.expire(80, 40, 0);
        assert_eq!((queue.dropped, queue.size(0)), (1, 1084));
        queue.expire(81, 40, 0);
        assert!(queue.is_empty());
    }

    #[test]
    fn its_memory_is_bounded_even_if_no_time_passes() {
        let mut queue = Queue::default();
        (0..1000).for_each(|_| queue.push(&[0; 60_000], 0));
        assert_eq!((queue.size(0), queue.dropped), (69 * 60_000, 931));
    }
}
