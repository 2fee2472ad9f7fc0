//! One end of one user's link: the queue, the segmentation and the ARQ of both directions.

use std::collections::VecDeque;

use padsm_phy::frame::Kind;

use crate::WINDOW;
use crate::arq::{ReorderBuffer, SendWindow};
use crate::message::Report;
use crate::mode::{Label, Mode};
use crate::queue::FairQueue;
use crate::rate::Meter;
use crate::segments::{HEADER_BYTES, Reassembler, Segmenter};
use crate::session::Session;

/// The minimum time, in seconds, that a queue may stay over its delay limit before it drops packets. A burst
/// that drains by then loses nothing.
const GRACE: f64 = 0.1;
/// The seconds between two checks for packets that have waited too long in the queue.
const EXPIRY_PERIOD: f64 = 0.001;
/// The weight of each new packet in the moving average of the delay.
const SMOOTHING: f64 = 0.125;

/// The link settings that the base station and the UE share.
#[derive(Clone, Copy, Debug)]
pub struct LinkSettings {
    pub sample_rate: f64,
    /// Samples per slot.
    pub sps: usize,
    /// The most retransmissions of a lost frame that carries packets. A file's frames are retransmitted until
    /// they arrive.
    pub repeats: u32,
    /// The limit on the queueing delay, in seconds. With `None` the limit follows the length of a turn.
    pub queue: Option<f64>,
}

impl LinkSettings {
    pub(crate) fn samples(&self, seconds: f64) -> u64 {
        (seconds * self.sample_rate) as u64
    }

    pub(crate) fn seconds(&self, samples: u64) -> f64 {
        samples as f64 / self.sample_rate
    }

    pub(crate) fn slot_samples(&self, slots: impl Into<u64>) -> u64 {
        slots.into() * self.sps as u64
    }
}

/// Counts of the packets and frames that an end has sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outbound {
    /// The packets that the peer has confirmed, and their bytes.
    pub packets: u64,
    pub bytes: u64,
    pub dropped: u64,
    /// The data frames sent, and the retransmissions among them.
    pub frames: u64,
    pub repeats: u64,
    /// The packet bytes in the data frames sent, not counting retransmissions.
    pub bytes_sent: u64,
    /// The frames that a block ACK has covered, and the lost frames among them.
    pub settled: u64,
    pub lost: u64,
    /// The seconds from a packet's arrival to its confirmation: their sum, the longest, and a moving average.
    pub total_delay: f64,
    pub longest_delay: f64,
    pub delay: f64,
}

/// Counts of the packets that an end has received over the air.
#[derive(Clone, Copy, Debug, Default)]
pub struct Inbound {
    /// The packets that the application took, and their bytes.
    pub packets: u64,
    pub bytes: u64,
    /// The packets that the application could not take.
    pub refused: u64,
    /// The number of dropped packets and the smoothed delay in seconds, as the peer last reported them.
    pub sender_dropped: u64,
    pub sender_delay: f64,
}

/// The frames that one block ACK covered, and the lost frames among them.
#[derive(Clone, Copy)]
pub(crate) struct Settled {
    pub sent: u64,
    pub lost: u64,
    /// The bytes in all those frames.
    pub bytes: u64,
}

pub struct Endpoint {
    settings: LinkSettings,
    /// Whether delivery is reliable, as for a file: no packet is dropped for waiting too long, and no frame
    /// for being lost too often.
    is_reliable: bool,
    /// In samples: the current time, the time of the next check for expired packets, and the queue's delay
    /// limit.
    now: u64,
    expires_at: u64,
    queue_limit: u64,
    queue: FairQueue,
    segmenter: Segmenter,
    pub(crate) window: SendWindow,
    reorder: ReorderBuffer,
    reassembler: Reassembler,
    pub(crate) meter: Meter,
    /// Whole packets that the application has yet to take.
    arrived: VecDeque<Vec<u8>>,
    outbound: Outbound,
    inbound: Inbound,
}

impl Endpoint {
    pub(crate) fn new(settings: LinkSettings, is_reliable: bool) -> Self {
        Self {
            settings,
            is_reliable,
            now: 0,
            expires_at: 0,
            queue_limit: settings.samples(settings.queue.unwrap_or(GRACE)),
            queue: FairQueue::default(),
            segmenter: Segmenter::default(),
            window: SendWindow::default(),
            reorder: ReorderBuffer::default(),
            reassembler: Reassembler::default(),
            meter: Meter::default(),
            arrived: VecDeque::new(),
            outbound: Outbound::default(),
            inbound: Inbound::default(),
        }
    }

    pub fn outbound(&self) -> Outbound {
        let dropped = self.outbound.dropped + self.queue.dropped;
        Outbound { dropped, bytes_sent: self.segmenter.bytes, ..self.outbound }
    }

    pub fn inbound(&self) -> Inbound {
        self.inbound
    }

    /// Restarts the frame numbers of both directions from 0. The packets in flight count as dropped.
    pub(crate) fn start_session(&mut self) {
        self.outbound.dropped += self.segmenter.abandon_all();
        (self.window, self.reorder, self.reassembler, self.meter) = Default::default();
    }

    /// Sets the queue's delay limit to `seconds`, unless the settings give a limit. Returns the limit in
    /// force.
    pub(crate) fn limit_queue(&mut self, seconds: f64) -> f64 {
        let seconds = self.settings.queue.unwrap_or(seconds);
        self.queue_limit = self.settings.samples(seconds);
        seconds
    }

    /// Sets the clock, and drops the packets that have waited too long.
    pub(crate) fn advance(&mut self, now: u64) {
        self.now = self.now.max(now);
        if !self.is_reliable && self.now >= self.expires_at {
            self.queue.expire(self.now, self.queue_limit, self.settings.samples(GRACE).max(self.queue_limit));
            self.expires_at = self.now + self.settings.samples(EXPIRY_PERIOD);
        }
    }

    /// Queues a packet. `flow` is the hash of its flow.
    pub(crate) fn enqueue(&mut self, packet: Vec<u8>, flow: u32) {
        self.queue.push(packet, flow, self.now);
    }

    /// Counts packets that were dropped before they reached the queue.
    pub(crate) fn count_dropped(&mut self, packets: u64) {
        self.outbound.dropped += packets;
    }

    /// An estimate of the number of frames waiting to be sent in `mode`.
    pub(crate) fn backlog(&self, mode: Mode) -> usize {
        self.window.lost() + (self.segmenter.rest() + self.queue.size(HEADER_BYTES)).div_ceil(mode.capacity())
    }

    fn has_bytes(&self) -> bool {
        self.segmenter.rest() > 0 || !self.queue.is_empty()
    }

    /// Whether the send window has room for a new frame, but no packet is queued.
    pub(crate) fn wants_packet(&self) -> bool {
        self.window.wants_payload() && !self.has_bytes()
    }

    /// Returns the next encrypted data frame on the link of `user`: a retransmission if one is waiting, or
    /// else a new frame.
    pub(crate) fn next_frame(&mut self, session: &Session, user: u8, mode: Mode) -> Option<(Label, Vec<u8>)> {
        let new = (self.has_bytes() && self.window.wants_payload()).then(|| {
            let mut payload = Vec::with_capacity(mode.capacity());
            self.segmenter.fill(&mut payload, mode.capacity(), self.window.next_number(), &mut self.queue);
            payload
        });
        let pdu = self.window.send(new)?;
        self.outbound.frames += 1;
        self.outbound.repeats += u64::from(pdu.repeats > 0);
        Some(session.seal(Kind::Data, user, pdu.number, &pdu.payload))
    }

    /// The number of the data frame with this label, or `None` if the receive window has no place for it.
    pub(crate) fn awaited(&self, label: Label) -> Option<u64> {
        self.reorder.awaited(label.sequence)
    }

    /// Takes the decrypted payload of an [awaited](Self::awaited) frame.
    pub(crate) fn accept(&mut self, number: u64, payload: Vec<u8>) {
        self.reorder.hold(number, payload);
        self.reassemble();
    }

    fn reassemble(&mut self) {
        while let Some(segments) = self.reorder.pop() {
            self.reassembler.push(&segments, |packet| self.arrived.push_back(packet.into()));
        }
    }

    /// Returns the next reassembled packet for the application. Report whether it was delivered with
    /// [`count_delivery`](Self::count_delivery).
    pub(crate) fn take_packet(&mut self) -> Option<Vec<u8>> {
        self.arrived.pop_front()
    }

    pub(crate) fn count_delivery(&mut self, packet: &[u8], is_taken: bool) {
        if is_taken {
            self.inbound.packets += 1;
            self.inbound.bytes += packet.len() as u64;
        } else {
            self.inbound.refused += 1;
        }
    }

    /// Builds the report (block ACK, drop count, delay and link quality) that ends this end's turn, with the
    /// application's `status`.
    pub(crate) fn report(&self, status: Vec<u8>) -> Report {
        let Outbound { dropped, delay, .. } = self.outbound();
        let delay = (delay / Report::DELAY_STEP).round() as u32;
        Report {
            ack: self.reorder.ack(),
            oldest: self.window.oldest(),
            dropped,
            delay,
            quality: self.meter.quality(),
            status,
        }
    }

    /// Processes the peer's report, and its block ACK. Returns `None` if the report violates the protocol, in
    /// which case the session has to end.
    pub(crate) fn settle(&mut self, report: &Report) -> Option<Settled> {
        if !self.window.agrees_with(&report.ack) || report.oldest > self.reorder.next_number() + WINDOW {
            return None;
        }
        self.inbound.sender_dropped = report.dropped;
        self.inbound.sender_delay = f64::from(report.delay) * Report::DELAY_STEP;
        while self.reorder.next_number() < report.oldest {
            self.reorder.skip();
            self.reassembler.skip();
            self.reassemble();
        }
        let bytes = self.window.bytes_in_flight();
        let ((sent, lost), counts) = (self.window.settle(&report.ack), &mut self.outbound);
        (counts.settled, counts.lost) = (counts.settled + sent, counts.lost + lost);
        if !self.is_reliable {
            self.window
                .abandon(self.settings.repeats, |frame| counts.dropped += self.segmenter.abandon(frame));
        }
        // The peer still holds back the frames after an abandoned one, so their packets are not confirmed yet.
        while let Some(packet) = self.segmenter.take_confirmed(report.ack.next) {
            let delay = self.settings.seconds(self.now - packet.arrival);
            counts.delay += (delay - counts.delay) * if counts.packets == 0 { 1.0 } else { SMOOTHING };
            counts.total_delay += delay;
            counts.longest_delay = counts.longest_delay.max(delay);
            (counts.packets, counts.bytes) = (counts.packets + 1, counts.bytes + packet.size as u64);
        }
        Some(Settled { sent, lost, bytes })
    }
}
