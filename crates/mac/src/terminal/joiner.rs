//! The UE's side of joining: which invitations it replies to, and the sessions that it has offered.
//!
//! Anyone can replay an invitation, so a reply commits the UE to nothing. A session only begins when a poll arrives
//! under its keys, which no replay can produce.

use std::collections::VecDeque;

use padsm_common::error::Result;
use padsm_phy::frame::Kind;

use crate::handshake::Exchange;
use crate::key::Credentials;
use crate::message::{Handshake, Invitation, Join, ServiceKind, encode};
use crate::mode::Label;
use crate::session::{Role, Session};

/// The number of base station runs whose latest invitation is remembered, to detect replays.
const STATIONS: usize = 64;
/// The offered sessions that are kept.
const OFFERS: usize = 16;
/// The number of replies that are sent without a random backoff. Later replies go with a chance of 1, 1/2, .. 1/16 in turn, by the
/// invitation's number. So whatever the number of UEs that wait, one of five invitations is likely to get one reply.
const FIRST_TRIES: u32 = 2;
const CHANCES: u64 = 5;
/// The invitations in a row, with no poll between them, after which a UE in a session looks for another.
const UNPOLLED: u32 = 2;
/// The invitations in a row without room for this UE, after which it says so.
const PATIENCE: u32 = 8;
/// How often in a whole run a UE tells base stations that it has another key.
const MISMATCH_REPLIES: u32 = 8;

/// A session that this UE has offered, or is in.
pub struct Offer {
    pub session: Session,
    pub service: ServiceKind,
}

/// The UE's state when an invitation arrives.
pub struct Standing {
    /// The id of the session that it is in.
    pub session: Option<u16>,
    /// What its application takes, or `None` if the application has finished.
    pub wants: Option<ServiceKind>,
}

/// What a UE does about an invitation.
pub enum Response {
    /// The invitation is a replay.
    Reject,
    Ignore,
    /// The UE cannot join, for this reason. If it has an `excuse`, it sends that body back.
    Decline {
        reason: String,
        excuse: Option<Vec<u8>>,
    },
    /// The UE would join, but its application has finished.
    Leave,
    /// The UE replies to this invitation with [`Joiner::join`].
    Accept(Exchange, ServiceKind),
}

pub struct Joiner {
    credentials: Credentials,
    join: Join,
    /// Each run of a base station with the number of its latest invitation, the newest first.
    stations: VecDeque<([u8; 4], u64)>,
    /// The sessions that the latest invitation listed.
    listed: Option<Vec<[u8; 2]>>,
    offers: VecDeque<Offer>,
    /// The replies, the invitations that did not list this UE, and those without room for it, since the latest poll.
    tries: u32,
    unpolled: u32,
    refusals: u32,
    /// The invitations that this UE could not read.
    mismatches: u32,
}

impl Joiner {
    /// With `id` 0 the UE takes any id.
    pub fn new(mut credentials: Credentials, id: u8, answer_slots: u32, antennas: u8) -> Result<Self> {
        Ok(Self {
            join: Join { terminal: credentials.entropy.bytes()?, id, retried: false, answer_slots, antennas },
            credentials,
            stations: VecDeque::new(),
            listed: None,
            offers: VecDeque::new(),
            tries: 0,
            unpolled: 0,
            refusals: 0,
            mismatches: 0,
        })
    }

    /// Resets the counts of tries, because an authentic poll has arrived.
    pub fn note_poll(&mut self) {
        (self.tries, self.unpolled, self.refusals) = (0, 0, 0);
    }

    /// Whether the latest invitation showed that this session is no other user's.
    pub fn is_unlisted(&self, session: u16) -> bool {
        self.listed.as_ref().is_some_and(|listed| !listed.contains(&session.to_be_bytes()))
    }

    /// Takes out the offered session under which `body` opens as poll `number`, and returns it with that poll.
    pub fn take_offer(&mut self, label: Label, number: u64, body: &[u8]) -> Option<(Offer, Vec<u8>)> {
        let opened =
            |(index, offer): (usize, &Offer)| Some((index, offer.session.open(label, number, body)?));
        let (index, poll) = self.offers.iter().enumerate().find_map(opened)?;
        let offer = self.offers.remove(index)?;
        self.offers.clear();
        Some((offer, poll))
    }

    /// Whether this invitation is newer than every other from its base station.
    fn is_fresh(&mut self, invitation: &Invitation) -> bool {
        let known = self.stations.iter().position(|(station, _)| *station == invitation.station);
        if known.is_some_and(|index| invitation.number <= self.stations[index].1) {
            return false;
        }
        self.stations.remove(known.unwrap_or(STATIONS - 1));
        self.stations.push_front((invitation.station, invitation.number));
        true
    }

    /// A UE that has a session says nothing to a stranger. One that waits replies to the first few unreadable
    /// invitations, and then to ever fewer, so that the user at the base station learns of the cause too.
    fn mismatch(&mut self, keyed: bool, standing: &Standing) -> Response {
        self.mismatches = self.mismatches.saturating_add(1);
        let replies = self.mismatches.is_power_of_two() && self.mismatches.ilog2() < MISMATCH_REPLIES;
        let excuse = Handshake::Mismatch { keyed: self.credentials.key.is_some() };
        Response::Decline {
            reason: self.credentials.mismatch("base station", keyed),
            excuse: (replies && standing.session.is_none()).then(|| encode(&excuse)),
        }
    }

    /// Decides what to do about an invitation.
    pub fn consider(
        &mut self,
        (keyed, pause, message): (bool, u32, &[u8]),
        standing: &Standing,
    ) -> Result<Response> {
        let read = match keyed == self.credentials.key.is_some() {
            true => Exchange::read_invitation(&mut self.credentials, pause, message)?,
            false => None,
        };
        let Some((exchange, invitation)) = read else { return Ok(self.mismatch(keyed, standing)) };
        if !self.is_fresh(&invitation) {
            return Ok(Response::Reject);
        }
        let listed = self.listed.insert(invitation.sessions);
        let mut own = standing.session.into_iter().chain(self.offers.iter().map(|offer| offer.session.id));
        if own.any(|id| listed.contains(&id.to_be_bytes())) {
            return Ok(Response::Ignore);
        }
        self.unpolled = self.unpolled.saturating_add(1);
        if standing.session.is_some() && self.unpolled < UNPOLLED {
            return Ok(Response::Ignore);
        }
        let decline = |reason: String| Ok(Response::Decline { reason, excuse: None });
        match (standing.wants, invitation.service) {
            (None, _) => return Ok(Response::Leave),
            (Some(ServiceKind::File), ServiceKind::Packets) => {
                return decline(
                    "a base station that carries packets is ignored; give this end --tun or --udp".into(),
                );
            }
            (Some(ServiceKind::Packets), ServiceKind::File) => {
                return decline("a base station that sends a file is ignored; give it --tun or --udp".into());
            }
            _ => {}
        }
        let id = self.join.id;
        if id > 0 && invitation.vacant >> (id - 1) & 1 == 0 {
            self.refusals = self.refusals.saturating_add(1);
            return match self.refusals < PATIENCE {
                true => Ok(Response::Ignore),
                false => decline(format!(
                    "the base station has no room for user {id}: another UE has that id, or the base station serves \
                     only other ids; give this UE another --id, or none"
                )),
            };
        }
        let [draw] = self.credentials.entropy.bytes()?;
        let hesitates = self.tries >= FIRST_TRIES && draw % (1 << (invitation.number % CHANCES)) != 0;
        Ok(if hesitates { Response::Ignore } else { Response::Accept(exchange, invitation.service) })
    }

    /// Offers a session, and returns the body of the reply.
    pub fn join(&mut self, mut exchange: Exchange, service: ServiceKind) -> Result<Vec<u8>> {
        let body = exchange.write_join(&Join { retried: self.tries > 0, ..self.join.clone() })?;
        self.tries = self.tries.saturating_add(1);
        self.offers.truncate(OFFERS - 1);
        self.offers.push_front(Offer { session: exchange.into_session(Role::Terminal)?, service });
        Ok(body)
    }
}

/// The label of the reply to the invitation with this label.
pub fn reply_label(invitation: Label) -> Label {
    Label { kind: Kind::BlockAck, sender: Role::Terminal, ..invitation }
}
