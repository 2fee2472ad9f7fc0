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

/// The number of base-station runs for which the latest invitation number is remembered, to detect replays.
const STATIONS: usize = 64;
/// The number of offered sessions that are remembered while they wait for a first poll.
const OFFERS: usize = 16;
/// The number of replies to invitations that are sent without a random backoff. Later replies are sent with a
/// probability that cycles through 1, 1/2, .. 1/16 with the invitation's number. So however many UEs are
/// waiting, one invitation in five is likely to get exactly one reply.
const FIRST_TRIES: u32 = 2;
const CHANCES: u64 = 5;
/// The number of invitations in a row, with no poll between them, after which a UE in a session tries to join
/// anew.
const UNPOLLED: u32 = 2;
/// The number of invitations in a row without a free id for this UE, after which it warns the user.
const PATIENCE: u32 = 8;
/// The most times in a whole run that a UE replies to an invitation to report a key mismatch.
const MISMATCH_REPLIES: u32 = 8;

/// A session that this UE has offered, or is in.
pub struct Offer {
    pub session: Session,
    pub service: ServiceKind,
}

/// The UE's state when an invitation arrives.
pub struct Standing {
    /// The id of the session that the UE is in, if any.
    pub session: Option<u16>,
    /// The kind of traffic that the UE's application accepts, or `None` if the application has finished.
    pub wants: Option<ServiceKind>,
}

/// What a UE does about an invitation.
pub enum Response {
    /// The invitation is a replay.
    Reject,
    Ignore,
    /// The UE cannot join, for the given reason. If there is an `excuse`, the UE sends it as the body of a
    /// reply.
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
    /// The id of each base-station run that was heard, with the number of its latest invitation, the newest
    /// first.
    stations: VecDeque<([u8; 4], u64)>,
    /// The sessions that the latest invitation listed.
    listed: Option<Vec<[u8; 2]>>,
    offers: VecDeque<Offer>,
    /// Three counts since the latest poll: replies sent, invitations that did not list this UE's session, and
    /// invitations without a free id for it.
    tries: u32,
    unpolled: u32,
    refusals: u32,
    /// The number of invitations that this UE could not decrypt.
    mismatches: u32,
}

impl Joiner {
    /// A joiner that asks for the user id `id`, or for any id if that is 0.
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

    /// Resets the counts of join attempts, because an authenticated poll has arrived.
    pub fn note_poll(&mut self) {
        (self.tries, self.unpolled, self.refusals) = (0, 0, 0);
    }

    /// Whether the latest invitation's list of sessions omits `session`, which shows that it is not another
    /// user's.
    pub fn is_unlisted(&self, session: u16) -> bool {
        self.listed.as_ref().is_some_and(|listed| !listed.contains(&session.to_be_bytes()))
    }

    /// Finds the offered session whose keys decrypt `body` as poll `number`. Removes that offer, and returns
    /// it with the decrypted poll.
    pub fn take_offer(&mut self, label: Label, number: u64, body: &[u8]) -> Option<(Offer, Vec<u8>)> {
        let opened =
            |(index, offer): (usize, &Offer)| Some((index, offer.session.open(label, number, body)?));
        let (index, poll) = self.offers.iter().enumerate().find_map(opened)?;
        let offer = self.offers.remove(index)?;
        self.offers.clear();
        Some((offer, poll))
    }

    /// Whether this invitation is newer than all earlier ones from its base station, and so is not a replay.
    fn is_fresh(&mut self, invitation: &Invitation) -> bool {
        let known = self.stations.iter().position(|(station, _)| *station == invitation.station);
        if known.is_some_and(|index| invitation.number <= self.stations[index].1) {
            return false;
        }
        self.stations.remove(known.unwrap_or(STATIONS - 1));
        self.stations.push_front((invitation.station, invitation.number));
        true
    }

    /// Handles an invitation made with another key. A UE in a session does not reply. A UE that is waiting to
    /// join replies to the first few such invitations, and then ever more rarely, so that the base station's
    /// operator also learns of the key mismatch.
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
                    "a base station that carries packets is ignored, because this UE expects a file; give \
                     this end --tun or --udp"
                        .into(),
                );
            }
            (Some(ServiceKind::Packets), ServiceKind::File) => {
                return decline(
                    "a base station that sends a file is ignored, because this UE carries packets; give it \
                     --tun or --udp"
                        .into(),
                );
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
