//! The transmit queue, with a separate queue for each flow.
//!
//! Flows are served as in fq_codel (RFC 8290): by deficit round robin, with a flow that has just become active going
//! first. So a sparse flow, such as ping or a voice call, does not wait behind a flood.
//!
//! Each flow's delay is bounded much as by CoDel, which lets a burst pass but drops from a standing queue.
//! Unlike CoDel, a standing queue drops every packet that is over the delay limit, so the bound also holds
//! against a sender that does not slow down.

use std::collections::{BTreeMap, VecDeque};

/// The memory limit of all flows together in bytes, and the overhead that each packet is charged on top of
/// its size.
const CAPACITY: usize = 4 << 20;
const OVERHEAD: usize = 64;
/// The number of buckets that flows are hashed into.
const BUCKETS: u32 = 1024;
/// The bytes that a flow may send in one round of deficit round robin.
const QUANTUM: i64 = 1500;

pub struct Packet {
    pub bytes: Vec<u8>,
    /// When the packet entered the queue, in samples.
    pub arrival: u64,
}

/// A period during which a flow's packets wait longer than the delay limit.
struct Overload {
    /// When the grace period began.
    since: u64,
    /// The flow's memory use when the grace period began, or 0 once packets are being dropped.
    memory: usize,
    /// When a packet was last over the limit.
    latest: u64,
}

#[derive(Default)]
struct Flow {
    packets: VecDeque<Packet>,
    memory: usize,
    /// The bytes that the flow may still send in this round.
    deficit: i64,
    /// Whether the flow is in the scheduler's list of new flows or its list of old flows.
    is_listed: bool,
    overload: Option<Overload>,
}

impl Flow {
    fn remove_oldest(&mut self) -> Option<Packet> {
        self.packets.pop_front().inspect(|packet| self.memory -= packet.bytes.len() + OVERHEAD)
    }

    /// Whether the flow has a standing queue, so that its oldest packet should be dropped. A queue that has
    /// shrunk by a quarter within `grace` is a draining burst, and gets another grace period.
    fn is_standing(&mut self, now: u64, limit: u64, grace: u64) -> bool {
        self.overload.take_if(|overload| now > overload.latest + grace);
        if self.packets.front().is_none_or(|packet| now.saturating_sub(packet.arrival) <= limit) {
            return false;
        }
        let overload = self.overload.get_or_insert(Overload { since: now, memory: self.memory, latest: now });
        overload.latest = now;
        if now < overload.since + grace {
            return false;
        } else if 4 * self.memory <= 3 * overload.memory {
            (overload.since, overload.memory) = (now, self.memory);
            return false;
        }
        overload.memory = 0;
        true
    }
}

#[derive(Default)]
pub struct FairQueue {
    flows: BTreeMap<u32, Flow>,
    /// The flows that have just become active, and those that have used up a quantum.
    new: VecDeque<u32>,
    old: VecDeque<u32>,
    packets: usize,
    bytes: usize,
    pub dropped: u64,
}

impl FairQueue {
    pub fn is_empty(&self) -> bool {
        self.packets == 0
    }

    /// The total bytes of all queued packets, counting `extra` bytes of overhead for each.
    pub fn size(&self, extra: usize) -> usize {
        self.bytes + extra * self.packets
    }

    /// Adds a packet to the flow whose hash is `flow`. When memory runs out, the largest flow loses its
    /// oldest packets.
    pub fn push(&mut self, bytes: Vec<u8>, flow: u32, arrival: u64) {
        let bucket = flow % BUCKETS;
        let flow = self.flows.entry(bucket).or_default();
        if !std::mem::replace(&mut flow.is_listed, true) {
            flow.deficit = QUANTUM;
            self.new.push_back(bucket);
        }
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + bytes.len());
        flow.memory += bytes.len() + OVERHEAD;
        flow.packets.push_back(Packet { bytes, arrival });
        while self.size(OVERHEAD) > CAPACITY
            && let Some(packet) =
                self.flows.values_mut().max_by_key(|flow| flow.memory).and_then(Flow::remove_oldest)
        {
            (self.packets, self.bytes) = (self.packets - 1, self.bytes - packet.bytes.len());
            self.dropped += 1;
        }
    }

    /// The next packet to send.
    pub fn pop(&mut self) -> Option<Packet> {
        loop {
            let is_new = !self.new.is_empty();
            let list = if is_new { &mut self.new } else { &mut self.old };
            let bucket = *list.front()?;
            let flow = self.flows.entry(bucket).or_default();
            if flow.deficit > 0
                && let Some(packet) = flow.remove_oldest()
            {
                flow.deficit -= packet.bytes.len().max(OVERHEAD) as i64;
                flow.overload.take_if(|_| flow.packets.is_empty());
                (self.packets, self.bytes) = (self.packets - 1, self.bytes - packet.bytes.len());
                return Some(packet);
            }
            list.pop_front();
            // A new flow that has emptied moves to the old list for one round, so that no flow can stay new
            // and starve the others.
            if flow.deficit <= 0 || is_new {
                flow.deficit += if flow.deficit <= 0 { QUANTUM } else { 0 };
                self.old.push_back(bucket);
            } else {
                flow.is_listed = false;
                flow.packets.shrink_to(16);
            }
        }
    }

    /// Drops the packets that have waited longer than `limit`, in each flow that has been over that limit for
    /// `grace`.
    pub fn expire(&mut self, now: u64, limit: u64, grace: u64) {
        for bucket in self.new.iter().chain(&self.old) {
            let flow = self.flows.entry(*bucket).or_default();
            while flow.is_standing(now, limit, grace)
                && let Some(packet) = flow.remove_oldest()
            {
                (self.packets, self.bytes) = (self.packets - 1, self.bytes - packet.bytes.len());
                self.dropped += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers `arrivals(time)` packets of one flow to a link that sends one packet in each step. Returns the
    /// packets' waiting times and the number dropped.
    fn run(arrivals: impl Fn(u64) -> usize) -> (Vec<u64>, u64) {
        let (mut queue, mut waits) = (FairQueue::default(), Vec::new());
        for now in 0..1000 {
            (0..arrivals(now)).for_each(|_| queue.push(vec![0; 1000], 0, now));
            queue.expire(now, 40, 100);
            waits.extend(queue.pop().map(|packet| now - packet.arrival));
        }
        (waits, queue.dropped)
    }

    #[test]
    fn bursts_pass_and_a_standing_queue_is_cut_to_the_limit() {
        let (waits, dropped) = run(|now| if now % 200 == 0 { 130 } else { 0 });
        assert_eq!((waits.len(), dropped), (650, 0));
        // A video stream that starts with a burst, and then uses half of the link's capacity.
        assert_eq!(run(|now| if now == 0 { 200 } else { now as usize % 2 }).1, 0);
        assert_eq!(run(|now| if now == 0 { 900 } else { 0 }).0.last(), Some(&140));
        // An overload of three times the link's capacity: first evenly spread, then in bursts far enough
        // apart for the queue to empty between them.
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
    fn a_sparse_flow_passes_a_flood_at_once_whatever_the_sizes() {
        for (flood, sparse) in [(1400, 84), (188, 84), (84, 1000)] {
            let (mut queue, mut waits) = (FairQueue::default(), Vec::new());
            for now in 0..2000 {
                (0..3).for_each(|_| queue.push(vec![0; flood], 1, now));
                if now % 50 == 49 {
                    queue.push(vec![1; sparse], 2, now);
                }
                queue.expire(now, 40, 100);
                waits.extend(
                    queue.pop().filter(|packet| packet.bytes[0] == 1).map(|packet| now - packet.arrival),
                );
            }
            assert_eq!(waits, [0; 40]);
        }
    }

    #[test]
    fn two_floods_share_the_bytes_equally_and_each_stays_in_order() {
        let (mut queue, mut sent) = (FairQueue::default(), [0usize; 2]);
        for (flow, size) in [(0, 100), (1, 1400)] {
            (0..2000).for_each(|arrival| queue.push(vec![flow; size], flow.into(), arrival));
        }
        for Packet { bytes, arrival } in (0..1500).map(|_| queue.pop().unwrap()) {
            assert_eq!(arrival as usize * bytes.len(), sent[usize::from(bytes[0])]);
            sent[usize::from(bytes[0])] += bytes.len();
        }
        assert!(sent[0].abs_diff(sent[1]) <= 3000, "{sent:?}");
    }

    #[test]
    fn memory_is_bounded_even_if_no_time_passes_and_the_largest_flow_pays() {
        let mut queue = FairQueue::default();
        queue.push(vec![1], 1, 0);
        (0..1000).for_each(|_| queue.push(vec![0; 60_000], 0, 0));
        assert_eq!((queue.size(0), queue.dropped), (69 * 60_000 + 1, 931));
    }
}
