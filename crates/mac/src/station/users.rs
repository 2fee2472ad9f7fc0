//! The base station's table of users.

use std::collections::BTreeMap;

use super::{StationSettings, User};
use crate::message::Join;

/// The seconds of silence after which a lost user gets no more packets, as long as another user does.
const GONE_AFTER: f64 = 10.0;

pub struct Users {
    pub(super) settings: StationSettings,
    is_reliable: bool,
    by_id: BTreeMap<u8, User>,
    /// The air time, in samples.
    now: u64,
    /// The packets that the operating system dropped before the base station could see whom they were for.
    pub input_drops: u64,
}

impl Users {
    pub(super) fn new(settings: StationSettings, is_reliable: bool) -> Self {
        Self { settings, is_reliable, by_id: BTreeMap::new(), now: 0, input_drops: 0 }
    }

    /// In order of their ids. A user that has never answered may be among them, if packets wait for it.
    pub fn iter(&self) -> impl Iterator<Item = &User> + Clone {
        self.by_id.values()
    }

    pub fn get(&self, id: u8) -> Option<&User> {
        self.by_id.get(&id)
    }

    pub(super) fn in_session(&self) -> impl Iterator<Item = &User> + Clone {
        self.iter().filter(|user| user.connection.is_some())
    }

    /// The user with this id, which is added if it is new, and the settings.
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

    /// The id for a UE that replied to `invitation`, or `None` if the UE cannot join.
    pub(super) fn id_for(&self, join: &Join, invitation: u64, allowed: u16) -> Option<u8> {
        let connection = |id: u8| self.get(id)?.connection.as_ref();
        let ids = || 1..=self.settings.users;
        if let Some(id) =
            ids().find(|&id| connection(id).is_some_and(|old| old.join.terminal == join.terminal))
        {
            // A UE replies to several invitations while its first reply is on its way.
            return connection(id).filter(|old| invitation > old.admitted_after).map(|_| id);
        }
        let mask = self.vacant(allowed);
        let mut vacant = ids().filter(|id| mask >> (id - 1) & 1 == 1);
        if join.id > 0 {
            return vacant.find(|&id| id == join.id);
        }
        // A UE without an id is most likely the restart of another such UE that has gone silent. It takes an id that
        // some UE asked for only when no other is left.
        vacant.min_by_key(|&id| connection(id).map_or(1, |old| if old.join.id == 0 { 0 } else { 2 }))
    }

    /// The users that packets go to: all but those that have long been silent. If none is left, the packets wait for
    /// the user that was heard last, or for user 1.
    pub(crate) fn recipients(&self) -> Vec<u8> {
        let gone_after = self.settings.samples(GONE_AFTER);
        let present =
            self.in_session().filter(|user| !user.is_lost() || self.now < user.heard_at + gone_after);
        let ids = Vec::from_iter(present.map(|user| user.id));
        let latest = || self.iter().max_by_key(|user| user.heard_at).map_or(1, |user| user.id);
        if ids.is_empty() { vec![latest()] } else { ids }
    }

    /// Queues a packet of the flow with this hash for one user.
    pub(crate) fn enqueue(&mut self, id: u8, packet: &[u8], flow: u32) {
        self.entry(id).0.endpoint.enqueue(packet.into(), flow);
    }

    pub(crate) fn enqueue_for_all(&mut self, packet: &[u8], flow: u32) {
        self.recipients().into_iter().for_each(|id| self.enqueue(id, packet, flow));
    }
}
