//! The base station's side of joining: it sends invitations, and checks the replies.

use std::collections::VecDeque;

use padsm_common::error::Result;
use padsm_phy::frame::Kind;

use super::timer::{REMEMBERED, ReplyTimer};
use crate::handshake::Exchange;
use crate::key::Credentials;
use crate::message::{Handshake, Invitation, Join, ServiceKind, decode};
use crate::mode::{Label, Mode};
use crate::session::Role;

/// A UE whose reply to an invitation was authenticated.
pub struct Applicant {
    pub join: Join,
    pub exchange: Exchange,
    /// The invitation's number, the tap that it went through, and its mode.
    pub invitation: u64,
    pub tap: usize,
    pub mode: Mode,
}

/// The result of checking a frame sent to address 0, which should be a reply to an invitation.
pub enum Application {
    Accepted(Applicant),
    /// A replay, a forgery, or a reply that came too late.
    Rejected,
    Ignored,
}

pub struct Admission {
    credentials: Credentials,
    station: [u8; 4],
    pub timer: ReplyTimer,
    /// The latest invitations with their taps and modes, the newest first. Each invitation admits one UE,
    /// after which its entry is `None`.
    open: VecDeque<Option<(Exchange, usize, Mode)>>,
    /// The error message to give once a UE has reported a different key. That report is not authenticated, so
    /// it is used only in messages.
    pub mismatch: Option<String>,
}

impl Admission {
    pub fn new(mut credentials: Credentials) -> Result<Self> {
        let station = credentials.entropy.bytes()?;
        Ok(Self { credentials, station, timer: ReplyTimer::default(), open: VecDeque::new(), mismatch: None })
    }

    /// The tag that invitations and their replies carry in place of a session id.
    fn tag(&self) -> u16 {
        u16::from_be_bytes([self.station[0], self.station[1]])
    }

    /// Returns the label and the body of the next invitation, which is to be sent through `tap` in `mode`.
    pub fn invite(
        &mut self,
        (service, vacant, sessions): (ServiceKind, u16, Vec<[u8; 2]>),
        pause: u32,
        (tap, mode): (usize, Mode),
    ) -> Result<(Label, Vec<u8>)> {
        self.timer.number += 1;
        let invitation =
            Invitation { station: self.station, number: self.timer.number, service, vacant, sessions };
        let (exchange, body) = Exchange::invite(&mut self.credentials, &invitation, pause)?;
        self.open.truncate(REMEMBERED - 1);
        self.open.push_front(Some((exchange, tap, mode)));
        Ok((Label::new(Kind::Poll, 0, Role::Station, self.tag(), self.timer.number), body))
    }

    /// Whether a UE has replied to the latest invitation.
    pub fn is_answered(&self) -> bool {
        matches!(self.open.front(), Some(None))
    }

    /// Checks the body of an uplink frame with address 0, which should be a reply to an invitation.
    pub fn take(&mut self, label: Label, body: &[u8]) -> Application {
        match decode(body) {
            Some(Handshake::Join(message)) => {
                self.read_join(label, &message).map_or(Application::Rejected, Application::Accepted)
            }
            Some(Handshake::Mismatch { keyed }) if label.session == self.tag() && self.mismatch.is_none() => {
                let warning = self.mismatch.insert(self.credentials.mismatch("UE", keyed));
                log::warn!("{warning}");
                Application::Ignored
            }
            _ => Application::Ignored,
        }
    }

    fn read_join(&mut self, label: Label, message: &[u8]) -> Option<Applicant> {
        let invitation = self.timer.question(label.sequence).filter(|_| label.session == self.tag())?;
        let entry = self.open.get_mut((self.timer.number - invitation) as usize)?;
        let join = entry.as_mut()?.0.read_join(message)?;
        entry.take().map(|(exchange, tap, mode)| Applicant { join, exchange, invitation, tap, mode })
    }
}
