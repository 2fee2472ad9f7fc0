//! Chooses the base station's next task.
//!
//! The [`Scheduler`] shares out the turns for data. Every other task is overhead, and each kind of overhead
//! has a budget: a share of the air time that it does not exceed while some user can be served.

use super::user::FRUITLESS;
use super::{User, Users};
use crate::scheduler::{Candidate, Scheduler};

/// The shares of the air time for invitations while data flows and while none does.
const INVITATION_SHARES: [f64; 2] = [0.015, 0.05];
/// The share of the air time for probing all stalled users together. With the invitations, absent users cost
/// under 5%.
const PROBE_SHARE: f64 = 0.03;
/// The share of the air time for polling idle users while other users have data.
const IDLE_POLL_SHARE: f64 = 0.1;
/// The number of extra invitations sent right after a UE is admitted, in case more UEs are waiting: if that
/// UE joined at its first try, and if it had to retry. They stop after [`EAGER_TIME`] seconds.
const EAGER_INVITATIONS: [u32; 2] = [5, 20];
const EAGER_TIME: f64 = 0.06;
/// The seconds between two polls of an idle user, and between two checks of the input while the base station
/// rests.
const IDLE_POLL_PERIOD: f64 = 0.002;
const NAP: f64 = 0.0005;
/// While no user can be served, one task in this many is an invitation, and the others probe stalled users.
const SEARCHES_PER_INVITATION: u64 = 4;
/// The backoff between two attempts to reach a UE is the time without progress divided by this number.
const BACKOFF_DIVISOR: u64 = 32;
/// The longest backoff in seconds: when no user can be served, and for one stalled user while others are
/// served.
const LONGEST_BACKOFF: [f64; 2] = [0.1, 1.0];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    Invite,
    /// A turn for the user that the scheduler picked.
    Serve(u8),
    PollIdle(u8),
    /// A short turn for a stalled user.
    Probe(u8),
    /// Wait until this sample.
    Rest(u64),
}

/// Limits one kind of task to a share of the air time. Unused time is saved as credit, for up to three later
/// tasks.
#[derive(Default)]
struct AirTimeBudget {
    /// The sample from which the next task may start.
    open_at: u64,
}

impl AirTimeBudget {
    fn charge(&mut self, start: u64, end: u64, share: f64) {
        let interval = ((end - start) as f64 / share) as u64;
        self.open_at = self.open_at.max(start.saturating_sub(3 * interval)) + interval;
    }
}

pub struct Agenda {
    pub scheduler: Box<dyn Scheduler>,
    invitations: AirTimeBudget,
    probes: AirTimeBudget,
    idle_polls: AirTimeBudget,
    /// The number of invitations that may still be sent outside their budget, and the sample at which that
    /// permission ends.
    eager: (u32, u64),
    /// Whether some user could be served, and whether some user had data, when the latest task was chosen.
    has_users: bool,
    has_data: bool,
    has_begun: bool,
    /// The number of tasks since data last got through, and the sample at which it did.
    searches: u64,
    pub progress_at: u64,
}

impl Agenda {
    pub fn new(scheduler: Box<dyn Scheduler>) -> Self {
        Self {
            scheduler,
            invitations: AirTimeBudget::default(),
            probes: AirTimeBudget::default(),
            idle_polls: AirTimeBudget::default(),
            eager: (0, 0),
            has_users: false,
            has_data: false,
            has_begun: false,
            searches: 0,
            progress_at: 0,
        }
    }

    pub fn note_progress(&mut self, now: u64) {
        (self.searches, self.progress_at) = (0, now);
    }

    /// Schedules extra invitations after a UE has been admitted. A UE that `retried` suggests that others are waiting.
    pub fn note_admission(&mut self, users: &Users, retried: bool, now: u64) {
        let invitations = self.eager.0.max(EAGER_INVITATIONS[usize::from(retried)]);
        self.eager = (invitations, now + users.settings.samples(EAGER_TIME));
    }

    /// Whether no data has got through in the last [`FRUITLESS`] tasks.
    pub fn is_stuck(&self) -> bool {
        self.searches >= u64::from(FRUITLESS)
    }

    /// The backoff after the present task, in samples. It is 0 unless nothing is getting through and no user
    /// can be served.
    pub fn backoff(&self, users: &Users, now: u64) -> u64 {
        let longest =
            if self.is_stuck() && !self.has_users { users.settings.samples(LONGEST_BACKOFF[0]) } else { 0 };
        (now.saturating_sub(self.progress_at) / BACKOFF_DIVISOR).min(longest)
    }

    /// Chooses the next task. `has_room` says whether a UE could join. `service_has_data` says whether the
    /// service has data for every user, which makes them all busy.
    pub fn next(&mut self, users: &Users, has_room: bool, service_has_data: bool, now: u64) -> Task {
        let settings = &users.settings;
        let (busy, idle): (Vec<&User>, Vec<&User>) = users
            .in_session()
            .filter(|user| !user.is_stalled())
            .partition(|user| service_has_data || user.is_busy());
        (self.has_users, self.has_data) = (!busy.is_empty() || !idle.is_empty(), !busy.is_empty());
        // Count the time without progress from the first call, since a radio's clock need not start at 0.
        if !std::mem::replace(&mut self.has_begun, true) {
            self.progress_at = now;
        }
        self.searches += 1;

        // Probe a recently lost user more often: it is likelier to come back than one that has long been
        // silent.
        let backoff = |user: &User| {
            (now.saturating_sub(user.heard_at) / BACKOFF_DIVISOR)
                .clamp(1, settings.samples(LONGEST_BACKOFF[1]).max(1))
        };
        let urgency = |user: &User| now.saturating_sub(user.polled_at()) as f64 / backoff(user) as f64;
        let stalled = users
            .in_session()
            .filter(|user| user.is_stalled())
            .max_by(|a, b| urgency(a).total_cmp(&urgency(b)));
        if !self.has_users {
            let invites = has_room && self.searches.is_multiple_of(SEARCHES_PER_INVITATION);
            return stalled.filter(|_| !invites).map_or(Task::Invite, |user| Task::Probe(user.id));
        }
        let is_eager = self.eager.0 > 0 && now < self.eager.1;
        if has_room && (is_eager || now >= self.invitations.open_at) {
            self.eager.0 = if is_eager { self.eager.0 } else { 0 };
            return Task::Invite;
        }
        if let Some(user) = stalled.filter(|user| now >= self.probes.open_at && urgency(user) >= 1.0) {
            return Task::Probe(user.id);
        }
        if let Some(user) = idle.iter().min_by_key(|user| user.polled_at()) {
            let due = user.polled_at() + settings.samples(IDLE_POLL_PERIOD);
            if now >= due && (busy.is_empty() || now >= self.idle_polls.open_at) {
                return Task::PollIdle(user.id);
            } else if busy.is_empty() {
                return Task::Rest(due.min(now + settings.samples(NAP).max(1)));
            }
        }
        let candidates =
            Vec::from_iter(busy.iter().map(|user| Candidate { id: user.id, rate_bps: user.rate(settings) }));
        Task::Serve(candidates[self.scheduler.pick(&candidates).min(candidates.len() - 1)].id)
    }

    /// Charges a task's budget, or the scheduler, for the air time from `start` to `end`, in which the task
    /// delivered `bits`.
    pub fn charge(&mut self, users: &Users, task: Task, (start, end): (u64, u64), bits: f64) {
        match task {
            Task::Serve(id) => self.scheduler.charge(id, users.settings.link.seconds(end - start), bits),
            Task::PollIdle(_) if self.has_data => self.idle_polls.charge(start, end, IDLE_POLL_SHARE),
            Task::Probe(_) if self.has_users => self.probes.charge(start, end, PROBE_SHARE),
            Task::Invite if self.eager.0 > 0 => {
                self.eager.0 -= 1;
                self.invitations.open_at = end + ((end - start) as f64 / INVITATION_SHARES[0]) as u64;
            }
            Task::Invite if self.has_users => {
                self.invitations.charge(start, end, INVITATION_SHARES[usize::from(!self.has_data)]);
            }
            _ => {}
        }
    }
}
