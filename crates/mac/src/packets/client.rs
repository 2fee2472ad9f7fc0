//! Packets at the UE, which sends as many frames as each poll grants.

use super::{Endpoint, LONGEST_BURST, PacketSettings, Port};
use crate::BURST_FRAMES;
use crate::arq::Pdu;
use crate::message::{AckBody, Demand, Poll, PollBody, Receipt, Stage};
use crate::terminal::{Client, PayloadSink};
use padsm_common::error::Result;
use padsm_phy::chain::Frame;
use padsm_phy::modem::Modulation;

pub struct PacketClient {
    pub endpoint: Endpoint,
    /// That of the uplink's data frames, through one tap.
    modulation: Modulation,
    /// The session that it is in, and the cycle of the latest poll.
    session: Option<(u32, u32)>,
}

impl PacketClient {
    pub fn new(port: Box<dyn Port>, settings: PacketSettings, modulation: Modulation) -> Self {
        Self { endpoint: Endpoint::new(port, settings, true), modulation, session: None }
    }
}

impl Client for PacketClient {
    const CARRIES_PACKETS: bool = true;

    fn accept(&mut self, frame: &Frame, sink: &mut dyn PayloadSink) -> Result<()> {
        self.session
            .and_then(|_| self.endpoint.accept(frame))
            .map_or(Ok(()), |number| sink.note(number, frame))
    }

    fn obey(&mut self, poll: &Poll) -> bool {
        let is_in = match self.session {
            // The receipt of a poll that is out of order would call frames lost that are not.
            Some((session, cycle)) if session == poll.session => {
                (1..u32::MAX / 2).contains(&poll.cycle.wrapping_sub(cycle))
            }
            _ => {
                self.endpoint.start_session(poll.session);
                poll.stage == Stage::Joining
            }
        };
        self.session = is_in.then_some((poll.session, poll.cycle));
        true
    }

    fn take_input(&mut self, now: u64) -> Result<()> {
        self.endpoint.take_input(now)
    }

    fn take_turn(&mut self, poll: &Poll, send: &mut dyn FnMut(&Pdu, Modulation)) -> (bool, Receipt, AckBody) {
        let (endpoint, mut sent) = (&mut self.endpoint, 0);
        let settings = endpoint.settings;
        match &poll.body {
            PollBody::Packets(grant, receipt)
                if self.session.is_some() && endpoint.settle(grant.status, receipt).is_some() =>
            {
                endpoint.limit_queue(f64::from(grant.queue_ms) / 1e3);
                let most =
                    (settings.samples(LONGEST_BURST) / settings.frame_samples()).clamp(1, BURST_FRAMES);
                while sent < most.min(grant.frames.into())
                    && let Some(pdu) = endpoint.next_frame()
                {
                    send(pdu, self.modulation);
                    sent += 1;
                }
            }
            _ => self.session = None,
        }
        let (status, receipt) = endpoint.report();
        let frames = (sent as usize + endpoint.backlog()).try_into().unwrap_or(u8::MAX);
        let demand = Demand { frames, frame_slots: settings.frame_slots as u32, status };
        (self.session.is_some(), receipt, AckBody::Packets(demand))
    }
}
