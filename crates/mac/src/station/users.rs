//! The base station's table of users.

use std::collections::BTreeMap;

use super::{StationSettings, User};
use crate::message::Join;

/// The seconds of silence after which packets are no longer queued for a lost user, provided that another
/// user is still present.
const GONE_AFTER: f64 = 10.0;

pub struct Users {
    pub(super) settings: StationSettings,
    is_reliable: bool,
    by_id: BTreeMap<u8, User>,
    /// The current air time, in samples.
    now: u64,
    /// The packets that the operating system dropped before the base station could see whom they were for.
    pub input_drops: u64,
}

impl Users {
    pub(super) fn new(settings: StationSettings, is_reliable: bool) -> Self {
        Self { settings, is_reliable, by_id: BTreeMap::new(), now: 0, input_drops: 0 }
    }

    /// The users in order of their ids. A user that has never answered is included if packets are queued for
    /// it.
    pub fn iter(&self) -> impl Iterator<Item = &User> + Clone {
        self.by_id.values()
    }

    pub fn get(&self, id: u8) -> Option<&User> {
        self.by_id.get(&id)
    }

    pub(super) fn in_session(&self) -> impl Iterator<Item = &User> + Clone {
        self.iter().filter(|user| user.connection.is_some())
    }

    /// Returns the user with this id, which is added if it is new, together with the station's settings.
    pub(super) fn entry(&mut self, id: u8) -> (&mut User, &StationSettings) {
        let user = self.by_id.entry(id).or_insert_with(|| User::new(id, &self.settings, self.is_reliable));
        user.endpoint.advance(self.now);
        (user, &self.settings)
    }

    /// Sets the clock of every queue.
    pub(super) fn advance(&mut self, now: u64) {
        self.now = self.now.max(now);
        self.by_id.values_mut().for_each(|user| user.endpoint.advance(now));
    }

    /// The air time, in seconds.
    pub(crate) fn time(&self) -> f64 {
        self.settings.link.seconds(self.now)
    }

    /// The ids among `allowed` that a UE may take. Bit `id - 1` stands for `id`.
    pub(super) fn vacant(&self, allowed: u16) -> u16 {
        let is_vacant = |id: &u8| self.get(*id).is_none_or(|user| user.is_vacant(&self.settings, self.now));
        allowed & (1..=self.settings.users).filter(is_vacant).map(|id| 1 << (id - 1)).sum::<u16>()
    }

    /// Assigns a user id to a UE that replied to `invitation`. Returns `None` if the UE cannot join.
    pub(super) fn id_for(&self, join: &Join, invitation: u64, allowed: u16) -> Option<u8> {
        let connection = |id: u8| self.get(id)?.connection.as_ref();
        let ids = || 1..=self.settings.users;
        if let Some(id) =
            ids().find(|&id| connection(id).is_some_and(|old| old.join.terminal == join.terminal))
        {
            // A UE may reply to several invitations before its first reply is acted on, so only a reply to a
            // later invitation replaces its session.
            return connection(id).filter(|old| invitation > old.admitted_after).map(|_| id);
        }
        let mask = self.vacant(allowed);
        let mut vacant = ids().filter(|id| mask >> (id - 1) & 1 == 1);
        if join.id > 0 {
            return vacant.find(|&id| id == join.id);
        }
        // A UE that asks for no particular id is most likely a restart of a silent UE that asked for none
        // either, so prefer that UE's id. An id that some UE asked for explicitly is taken last.
        vacant.min_by_key(|&id| connection(id).map_or(1, |old| if old.join.id == 0 { 0 } else { 2 }))
    }

    /// The users that new packets can be queued for: all but those that have long been silent. If none is
    /// left, the packets are queued for the user that was heard last, or for user 1.
    pub(crate) fn recipients(&self) -> Vec<u8> {
        let gone_after = self.settings.samples(GONE_AFTER);
        let present =
            self.in_session().filter(|user| !user.is_lost() || self.now < user.heard_at + gone_after);
        let ids = Vec::from_iter(present.map(|user| user.id));
        let latest = || self.iter().max_by_key(|user| user.heard_at).map_or(1, |user| user.id);
        if ids.is_empty() { vec![latest()] } else { ids }
    }

    /// Queues a packet for user `id`. `flow` is the hash of the packet's flow.
    pub(crate) fn enqueue(&mut self, id: u8, packet: &[u8], flow: u32) {
        self.entry(id).0.endpoint.enqueue(packet.into(), flow);
    }

    pub(crate) fn enqueue_for_all(&mut self, packet: &[u8], flow: u32) {
        self.recipients().into_iter().for_each(|id| self.enqueue(id, packet, flow));
    }
}
