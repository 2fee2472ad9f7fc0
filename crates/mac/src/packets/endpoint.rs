//! One end of a link that carries packets. The base station's and the UE's are the same.

use super::queue::Queue;
use super::segments::{HEADER_BYTES, Reassembler, Segmenter};
use super::{LARGEST_PACKET, PacketSettings, Port};
use crate::WINDOW;
use crate::arq::{ArqWindow, Pdu, ReorderBuffer};
use crate::message::{Receipt, Status};
use padsm_common::error::Result;
use padsm_phy::chain::Frame;

/// A data frame begins with a tag of its session and its direction, so that an end takes neither a stale
/// frame nor one of its own.
pub const TAG_BYTES: usize = 2;
const UPWARD: u16 = 1 << 15;
/// The least seconds for which a queue may stay over its limit. A burst that is gone by then loses nothing.
const GRACE: f64 = 0.1;
/// The most packets that are taken from the port at a time, so that a flood cannot hold the cycle up.
const BATCH: usize = 1024;
/// The weight of each packet in the smoothed delay.
const SMOOTHING: f64 = 0.125;

/// What became of the packets that an end was given to send.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outbound {
    /// Those that the other end has confirmed.
    pub packets: u64,
    pub bytes: u64,
    pub dropped: u64,
    /// Data frames, with the repeats.
    pub frames: u64,
    pub repeats: u64,
    /// The seconds from a packet's arrival to its confirmation: their sum, the longest, and smoothed.
    pub total_delay: f64,
    pub longest_delay: f64,
    pub delay: f64,
}

/// The packets that came to an end over the air.
#[derive(Clone, Copy, Debug, Default)]
pub struct Inbound {
    /// Those that the port took, and those that it did not.
    pub packets: u64,
    pub bytes: u64,
    pub refused: u64,
    /// What the other end last said of those that it sends.
    pub status: Status,
}

pub struct Endpoint {
    port: Box<dyn Port>,
    pub(super) settings: PacketSettings,
    /// The tag of the frames that it sends.
    tag: u16,
    /// The latest time that it knows of, and the wait that a standing queue may add, in samples.
    now: u64,
    queue_limit: u64,
    queue: Queue,
    segmenter: Segmenter,
    pub(super) window: ArqWindow,
    frames: ReorderBuffer,
    reassembler: Reassembler,
    buffer: Vec<u8>,
    outbound: Outbound,
    pub inbound: Inbound,
}

impl Endpoint {
    /// The UE's end sends `upward`.
    pub(super) fn new(port: Box<dyn Port>, settings: PacketSettings, upward: bool) -> Self {
        Self {
            port,
            settings,
            tag: if upward { UPWARD } else { 0 },
            now: 0,
            queue_limit: settings.samples(settings.queue.unwrap_or(GRACE)),
            queue: Queue::default(),
            segmenter: Segmenter::default(),
            window: ArqWindow::default(),
            frames: ReorderBuffer::default(),
            reassembler: Reassembler::default(),
            buffer: vec![0; LARGEST_PACKET],
            outbound: Outbound::default(),
            inbound: Inbound::default(),
        }
    }

    pub fn outbound(&self) -> Outbound {
        Outbound { dropped: self.outbound.dropped + self.queue.dropped, ..self.outbound }
    }

    /// Numbers the frames of both directions from 0 again. The packets in flight count as dropped.
    pub(super) fn start_session(&mut self, session: u32) {
        self.tag = self.tag & UPWARD | session as u16 & !UPWARD;
        self.outbound.dropped += self.segmenter.abandon_all();
        (self.window, self.frames, self.reassembler) = Default::default();
    }

    /// Sets the queue's limit to these seconds unless the settings give one, and says which it is.
    pub(super) fn limit_queue(&mut self, seconds: f64) -> f64 {
        let seconds = self.settings.queue.unwrap_or(seconds);
        self.queue_limit = self.settings.samples(seconds);
        seconds
    }

    /// Queues what has come to the port by the sample `now`, and drops what has waited too long.
    pub(super) fn take_input(&mut self, now: u64) -> Result<()> {
        self.now = self.now.max(now);
        for _ in 0..BATCH {
            let Some(size) = self.port.receive(&mut self.buffer)? else { break };
            self.queue.push(&self.buffer[..size], self.now);
        }
        self.queue.expire(self.now, self.queue_limit, self.settings.samples(GRACE).max(self.queue_limit));
        Ok(())
    }

    /// About how many frames are waiting to go.
    pub(super) fn backlog(&self) -> usize {
        let bytes = self.segmenter.rest() + self.queue.size(HEADER_BYTES);
        self.window.lost() + bytes.div_ceil(self.settings.frame_bytes - TAG_BYTES)
    }

    /// The next frame to send: a lost one, or else a new one.
    pub(super) fn next_frame(&mut self) -> Option<&Pdu> {
        let has_bytes = self.segmenter.rest() > 0 || !self.queue.is_empty();
        let new = (has_bytes && self.window.wants_payload()).then(|| {
            let (mut payload, number) = (self.tag.to_be_bytes().to_vec(), self.window.next_number());
            self.segmenter.fill(&mut payload, self.settings.frame_bytes, number, &mut self.queue);
            (payload, false)
        });
        self.window.send(new).inspect(|pdu| {
            self.outbound.frames += 1;
            self.outbound.repeats += u64::from(pdu.repeats > 0);
        })
    }

    /// Takes a data frame. Gives its number, unless it is known to be none that this end waits for.
    pub(super) fn accept(&mut self, frame: &Frame) -> Option<u64> {
        let number = self.frames.number(frame.sequence)?;
        if let Some(payload) = frame.payload {
            self.frames.hold(number, payload.strip_prefix(&(self.tag ^ UPWARD).to_be_bytes())?, false);
            self.deliver();
        }
        Some(number)
    }

    /// Hands on the packets of the frames that are in order.
    fn deliver(&mut self) {
        while let Some((segments, _)) = self.frames.pop() {
            self.reassembler.push(&segments, |packet| match self.port.send(packet) {
                true => {
                    self.inbound.packets += 1;
                    self.inbound.bytes += packet.len() as u64;
                }
                false => self.inbound.refused += 1,
            });
        }
    }

    /// What ends its turn: the state of the frames that it sends, and of those that it receives.
    pub(super) fn report(&self) -> (Status, Receipt) {
        let Outbound { dropped, delay, .. } = self.outbound();
        let (dropped, delay) =
            (dropped.try_into().unwrap_or(u32::MAX), (delay / Status::DELAY_STEP).round() as u32);
        (Status { oldest: self.window.oldest(), dropped, delay }, self.frames.receipt())
    }

    /// Takes the other end's report. Gives the frames that it told of and the lost ones among them, or
    /// `None` if it cannot be from this session, which then has to start again.
    pub(super) fn settle(&mut self, status: Status, receipt: &Receipt) -> Option<(u64, u64)> {
        if !self.window.agrees_with(receipt) || status.oldest > self.frames.next_number() + WINDOW {
            return None;
        }
        self.inbound.status = status;
        while self.frames.next_number() < status.oldest {
            self.frames.skip();
            self.reassembler.skip();
            self.deliver();
        }
        let (settled, counts) = (self.window.settle(receipt), &mut self.outbound);
        self.window.abandon(self.settings.repeats, |frame| counts.dropped += self.segmenter.abandon(frame));
        let oldest = self.window.oldest();
        while let Some(packet) = self.segmenter.take_confirmed(oldest) {
            let delay = (self.now - packet.arrival) as f64 / self.settings.sample_rate;
            counts.delay += (delay - counts.delay) * if counts.packets == 0 { 1.0 } else { SMOOTHING };
            (counts.total_delay, counts.longest_delay) =
                (counts.total_delay + delay, counts.longest_delay.max(delay));
            (counts.packets, counts.bytes) = (counts.packets + 1, counts.bytes + packet.size as u64);
        }
        Some(settled)
    }
}
