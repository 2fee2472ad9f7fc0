//! Packets at the base station, which shares the air time between the two directions.

use super::{Endpoint, LONGEST_BURST, PacketSettings, Port};
use crate::arq::{ArqWindow, Pdu};
use crate::message::{AckBody, BlockAck, Demand, Grant, PollBody, Stage};
use crate::station::{Counts, Service, Verdict};
use crate::{Air, BURST_FRAMES, Settings};
use padsm_common::error::Result;
use padsm_phy::chain::Frame;

/// The seconds that a busy direction's turn lasts, unless turning round is slow.
const BURST_TIME: f64 = 0.02;
/// Where it is, a turn lasts this many turnarounds.
const TURNAROUNDS: u64 = 4;
/// The turns that a packet may wait for in a standing queue. TCP needs more than one to keep the link full.
const QUEUED_TURNS: u64 = 2;
/// The seconds of silence between two cycles while neither end has anything to send.
const IDLE_REST: f64 = 0.002;
/// More than the slots of any frame: the largest payload as BPSK at rate 1/2.
const LONGEST_FRAME: u32 = 140_000;

pub struct PacketService {
    pub endpoint: Endpoint,
    /// What the UE last asked for.
    demand: Demand,
    /// Whether frames went down in the latest turn.
    is_busy: bool,
    /// The smoothed time from a poll to its answer, in samples.
    turnaround: Option<u64>,
}

impl PacketService {
    pub fn new(port: Box<dyn Port>, settings: PacketSettings) -> Self {
        let endpoint = Endpoint::new(port, settings, false);
        Self { endpoint, demand: Demand::default(), is_busy: false, turnaround: None }
    }

    /// The samples that a turn may last.
    fn burst(&self) -> u64 {
        let settings = &self.endpoint.settings;
        (TURNAROUNDS * self.turnaround.unwrap_or(0))
            .clamp(settings.samples(BURST_TIME), settings.samples(LONGEST_BURST))
            .max(1)
    }
}

impl Service for PacketService {
    const CARRIES_PACKETS: bool = true;

    fn window(&self) -> &ArqWindow {
        &self.endpoint.window
    }

    fn start_session(&mut self, session: u32) {
        self.endpoint.start_session(session);
    }

    fn begin_turn(&mut self, air: &mut dyn Air, settings: &Settings) -> Result<u64> {
        self.endpoint.take_input(air.now())?;
        if !std::mem::take(&mut self.is_busy) && self.endpoint.backlog() == 0 && self.demand.frames == 0 {
            air.rest_until(air.now() + settings.samples(IDLE_REST))?;
        }
        Ok(self.burst())
    }

    fn next_frame(&mut self, now: u64) -> Result<Option<&Pdu>> {
        self.endpoint.take_input(now)?;
        Ok(self.endpoint.next_frame().inspect(|_| self.is_busy = true))
    }

    fn poll(&mut self, stage: Stage) -> (PollBody, u64) {
        let (settings, slots) =
            (self.endpoint.settings, u64::from(self.demand.frame_slots.clamp(1, LONGEST_FRAME)));
        let (burst, frame) = (self.burst(), slots * settings.sps as u64);
        // The frame on top of the demand is for what has come to the UE since, so that it need not ask first.
        let frames = (u64::from(self.demand.frames) + 1).min((burst / frame).clamp(1, BURST_FRAMES));
        let frames = if stage == Stage::Sending { frames } else { 0 };
        let turn = burst.max(frame).max(settings.frame_samples());
        let queue = self.endpoint.limit_queue((QUEUED_TURNS * turn) as f64 / settings.sample_rate);
        let (status, receipt) = self.endpoint.report();
        let grant = Grant { frames: frames as u8, queue_ms: (1e3 * queue).round() as u32, status };
        (PollBody::Packets(grant, receipt), frames * slots)
    }

    fn take_input(&mut self, now: u64) -> Result<()> {
        self.endpoint.take_input(now)
    }

    fn accept(&mut self, frame: &Frame) {
        self.endpoint.accept(frame);
    }

    fn note_turnaround(&mut self, time: u64) {
        // A frame whose header was lost looks like a slow answer, so it rises slowly and falls fast.
        let smooth =
            |usual: u64| if time < usual { usual.midpoint(time) } else { usual + (time - usual) / 16 };
        self.turnaround = Some(self.turnaround.map_or(time, smooth));
    }

    fn take_answer(&mut self, answer: &BlockAck, stage: Stage, counts: &mut Counts) -> Result<Verdict> {
        let AckBody::Packets(demand) = answer.body else { return Ok(Verdict::Waiting) };
        self.demand = demand;
        let settled = answer.joined.then(|| self.endpoint.settle(demand.status, &answer.receipt));
        Ok(match settled.flatten() {
            None => {
                log::info!("the UE has left the session, so a new one begins");
                Verdict::Restart
            }
            Some(_) if stage == Stage::Joining => {
                log::info!("the UE has joined");
                Verdict::Joined
            }
            Some((sent, lost)) => {
                counts.settle(sent, lost);
                Verdict::Settled { sent, lost, is_well: true }
            }
        })
    }
}
