//! The base station. Each [step](Station::step) is one task: a user's turn, an invitation, or a short rest.

mod admission;
mod agenda;
mod calibration;
mod events;
mod settings;
mod sweeper;
mod timeline;
mod timer;
mod tracker;
mod turn;
mod user;
mod users;

use events::Observer;
pub use events::StationEvent;
pub use settings::StationSettings;
pub use sweeper::{Sweeper, automatic_sweep_period};
pub use timeline::{ModeUse, Timeline};
pub use tracker::TapPolicy;
pub use user::User;
pub use users::Users;

use num_complex::Complex32;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};
use padsm_common::text::si;
use padsm_phy::chain::{Receiver, Transmitter};

use crate::application::Service;
use crate::handshake::LONGEST_JOIN;
use crate::message::ServiceKind;
use crate::mode::{Framer, Label};
use crate::rate::search_mode;
use crate::session::Role;
use crate::{Air, Credentials, RoundRobin, Scheduler};
use admission::{Admission, Applicant, Application};
use agenda::{Agenda, Task};
use calibration::Calibration;
use user::Connection;

/// The seconds between two reads of the operating system's count of dropped packets.
pub(crate) const DROP_COUNT_PERIOD: f64 = 0.25;
const UNALIGNED: &str = "the UE answers, but no sweep could be lined up with the switch; check that the switch \
    moves, lower the sample rate if the streams have gaps, or give --taps";

/// How a base station's run ended, unless it was cancelled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StationExit {
    /// The file has been delivered, or the duration is over.
    Finished,
    /// The run failed. The text gives the reason, and what to do about it.
    Failed(String),
}

pub struct Station {
    pub service: Box<dyn Service>,
    pub users: Users,
    /// The frames that were dropped because they were replayed, forged or from another session.
    pub rejected: u64,
    /// The sample from which the run's duration is counted.
    started_at: Option<u64>,
    /// The sample at which the run ended, before the closing polls.
    ended_at: Option<u64>,
    framer: Framer,
    receiver: Receiver,
    heard: Vec<Complex32>,
    admission: Admission,
    agenda: Agenda,
    calibration: Calibration,
    drops_counted_at: u64,
    observer: Observer,
}

impl Station {
    pub fn new(
        settings: StationSettings,
        (transmitter, receiver): (Transmitter, Receiver),
        credentials: Credentials,
        service: Box<dyn Service>,
    ) -> Result<Self> {
        Ok(Self {
            users: Users::new(settings, service.kind() != ServiceKind::Packets),
            service,
            rejected: 0,
            started_at: None,
            ended_at: None,
            framer: Framer::new(transmitter),
            receiver,
            heard: Vec::new(),
            admission: Admission::new(credentials)?,
            agenda: Agenda::new(Box::new(RoundRobin::default())),
            calibration: Calibration::default(),
            drops_counted_at: 0,
            observer: Observer::default(),
        })
    }

    /// Replaces the scheduler, which is [`RoundRobin`] at first.
    pub fn set_scheduler(&mut self, scheduler: Box<dyn Scheduler>) {
        self.agenda.scheduler = scheduler;
    }

    /// Calls `observer` with the air time in seconds and each event. With `with_blocks`, each frame heard includes its blocks.
    pub fn with_observer(
        self,
        with_blocks: bool,
        observer: impl FnMut(f64, StationEvent) + Send + 'static,
    ) -> Self {
        Self {
            receiver: self.receiver.with_blocks(with_blocks),
            observer: Observer(Some(Box::new(observer))),
            ..self
        }
    }

    /// Whether the run has ended, and the sessions are closed.
    pub fn has_ended(&self) -> bool {
        self.ended_at.is_some()
    }

    /// Starts user `id` on `taps`, which were chosen before the run from a sweep with these `levels`.
    pub fn start_from(&mut self, id: u8, levels: &[f64], taps: &[usize]) {
        self.users.entry(id).0.sweeper.start_from(levels, taps);
    }

    /// The running time in seconds at the sample `now`, over which goodput is measured. It excludes any wait
    /// for the first UE.
    pub fn running_time(&self, now: u64) -> f64 {
        let samples = self.started_at.map_or(0, |start| self.ended_at.unwrap_or(now).saturating_sub(start));
        self.users.settings.link.seconds(samples)
    }

    /// Runs steps until the run ends. Returns `None` if `cancel` is set first, or if `go_on` returns false
    /// after a step.
    pub fn run<A: Air>(
        &mut self,
        air: &mut A,
        cancel: &Cancel,
        mut go_on: impl FnMut(&Self, &mut A) -> bool,
    ) -> Result<Option<StationExit>> {
        let mut exit = None;
        while exit.is_none() && !cancel.is_cancelled() {
            exit = match self.step(air) {
                // When the run is cancelled, a radio aborts its wait with this error, which is therefore not
                // a failure.
                Err(Error::Unfinished(_)) if cancel.is_cancelled() => break,
                exit => exit?,
            };
            if !go_on(self, air) {
                break;
            }
        }
        self.service.count_input_drops(&mut self.users);
        Ok(exit)
    }

    /// Carries out the next task.
    pub fn step(&mut self, air: &mut dyn Air) -> Result<Option<StationExit>> {
        let start = air.now();
        self.take_input(start)?;
        if !self.users.settings.waits_for_ue {
            self.started_at.get_or_insert(start);
        }
        let has_room = self.users.vacant(self.service.ids()) != 0;
        let task = self.agenda.next(&self.users, has_room, self.service.has_data(), start);
        let bytes_before = self.delivered_bytes();
        let tap = match task {
            Task::Rest(until) => return air.rest_until(until).map(|()| None),
            Task::Invite => Some(self.invite(air)?),
            Task::Serve(id) | Task::PollIdle(id) | Task::Probe(id) => {
                let tap = self.take_turn(air, id)?;
                self.users.entry(id).0.air_time += air.now() - start;
                tap
            }
        };
        let exit = tap.map(|tap| self.take_answers(tap, air.now())).transpose()?.flatten();
        let bits = 8.0 * (self.delivered_bytes() - bytes_before) as f64;
        self.agenda.charge(&self.users, task, (start, air.now()), bits);
        if let Some(exit) = exit.or_else(|| self.time_is_up(air.now())) {
            return self.close_sessions(air).map(|()| Some(exit));
        }
        if matches!(task, Task::Probe(id) if self.users.get(id).is_some_and(|user| user.misses == 0)) {
            // After an unanswered poll, `listen` has already waited out the backoff.
            air.rest_until(air.now() + self.agenda.backoff(&self.users, air.now()))?;
        }
        Ok(None)
    }

    /// The bytes delivered so far, in both directions together.
    fn delivered_bytes(&self) -> u64 {
        self.users.iter().map(|user| user.endpoint.outbound().bytes + user.endpoint.inbound().bytes).sum()
    }

    fn take_input(&mut self, now: u64) -> Result<()> {
        self.users.advance(now);
        if now >= self.drops_counted_at + self.users.settings.samples(DROP_COUNT_PERIOD) {
            self.drops_counted_at = now;
            self.service.count_input_drops(&mut self.users);
        }
        self.service.take_input(&mut self.users)
    }

    /// Sends an invitation, and listens for a reply. Returns the tap that was used for both.
    fn invite(&mut self, air: &mut dyn Air) -> Result<usize> {
        let (settings, attempt) = (&self.users.settings, self.admission.timer.number as usize);
        // Every second invitation goes through one of the last known taps of a user that is not connected,
        // and half of those through such a user's strongest tap. The other invitations search the whole
        // waveguide.
        let sets = self.users.iter().filter(|user| !user.is_connected()).map(|user| user.sweeper.taps());
        let is_held = matches!(settings.policy, TapPolicy::Hold(_));
        let round = if is_held { attempt } else { attempt / 2 };
        let members = if round % 2 == 0 { 1 } else { usize::MAX };
        let expected = Vec::from_iter(sets.flat_map(|taps| taps.iter().take(members)).copied());
        let tap = match &settings.policy {
            _ if !expected.is_empty() && (is_held || attempt % 2 == 0) => {
                expected[round / 2 % expected.len()]
            }
            TapPolicy::Hold(taps) => taps[attempt % taps.len()],
            _ => settings::scan(attempt, settings.taps),
        };
        let is_hard = self.agenda.is_stuck() && !self.users.iter().any(User::is_connected);
        let (mode, pause) = (
            search_mode(settings.mode, settings.adapts, attempt, is_hard),
            settings.pause(air.timing(), attempt / 3 % 3),
        );
        let reply_time = settings.reply_time(air.timing(), u64::from(pause) + mode.slots(LONGEST_JOIN));
        let sessions =
            self.users.iter().filter_map(|user| Some(user.connection.as_ref()?.session.id.to_be_bytes()));
        let terms = (self.service.kind(), self.users.vacant(self.service.ids()), sessions.collect());
        let (label, body) = self.admission.invite(terms, pause, (tap, mode))?;

        air.address(0);
        air.send(self.framer.shape(label, mode, &[tap], &body))?;
        air.turn(tap)?;
        let deadline = self.admission.timer.start(air.now(), reply_time);
        self.listen(air, deadline, |station| station.admission.is_answered())?;
        Ok(tap)
    }

    /// Receives uplink frames until `is_done` returns true, or until the `deadline` and any backoff have
    /// passed.
    fn listen(&mut self, air: &mut dyn Air, deadline: u64, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        let deadline = deadline + self.agenda.backoff(&self.users, air.now());
        while air.now() < deadline && !is_done(self) {
            air.hear(&mut self.heard)?;
            let (now, mut applicants, mut senders) = (air.now(), Vec::new(), Vec::new());
            self.receiver.push(&self.heard, |frame| {
                let Some(label) = Label::of(frame).filter(|label| label.sender == Role::Terminal) else {
                    return;
                };
                self.observer.tell(self.users.settings.link.seconds(now), StationEvent::Heard(frame));
                let is_authentic = if label.user == 0 {
                    match frame.payload.map_or(Application::Ignored, |body| self.admission.take(label, body))
                    {
                        Application::Accepted(applicant) => applicants.push(applicant),
                        Application::Rejected => self.rejected += 1,
                        Application::Ignored => {}
                    }
                    true
                } else if self.users.get(label.user).is_some() {
                    let (user, settings) = self.users.entry(label.user);
                    senders.push(label.user);
                    user.take_frame(settings, label, frame, now)
                } else {
                    frame.payload.is_none()
                };
                self.rejected += u64::from(!is_authentic);
            });
            applicants.into_iter().try_for_each(|applicant| self.admit(applicant, now))?;
            senders.into_iter().for_each(|id| self.deliver(id));
            self.take_input(now)?;
        }
        Ok(())
    }

    /// Passes the packets that have come from user `id` to the service.
    fn deliver(&mut self, id: u8) {
        while let Some(packet) = self.users.entry(id).0.endpoint.take_packet() {
            let is_taken = self.service.deliver(id, &packet, &mut self.users);
            self.users.entry(id).0.endpoint.count_delivery(&packet, is_taken);
        }
    }

    fn admit(&mut self, applicant: Applicant, now: u64) -> Result<()> {
        let (Applicant { join, exchange, invitation, tap, mode }, timer) =
            (applicant, &mut self.admission.timer);
        timer.stop(invitation, now, self.users.settings.longest_extra_wait());
        let Some(id) = self.users.id_for(&join, invitation, self.service.ids()) else { return Ok(()) };
        log::info!("{:.3} s: user {id} has joined", self.users.time());
        // Only a user's first admission triggers extra invitations, or a UE that kept rejoining would keep
        // the base station inviting.
        if self.users.get(id).is_none_or(|user| user.polls == 0) {
            self.agenda.note_admission(&self.users, join.retried, now);
        }
        let connection =
            Connection::new(exchange.into_session(Role::Station)?, join, timer.number, timer.extra_wait);
        self.users.entry(id).0.connect(connection, (tap, mode), now);
        self.service.start_session(id);
        Ok(())
    }

    /// Returns the run's outcome if its duration is over or its timeout has passed.
    fn time_is_up(&self, now: u64) -> Option<StationExit> {
        let settings = &self.users.settings;
        let started_at = self.started_at?;
        if now - started_at >= settings.samples(settings.duration) {
            let has_delivered = self.delivered_bytes() > 0;
            return Some(if has_delivered { StationExit::Finished } else { self.give_up(settings.duration) });
        }
        if self.users.iter().count() == 1 && self.users.iter().all(|user| user.sweeper.cannot_line_up()) {
            return Some(StationExit::Failed(UNALIGNED.into()));
        }
        // A packet link may drop all its data and still be alive, so any answer counts as progress.
        let heard_at = self.users.iter().map(|user| user.heard_at).max().unwrap_or(0);
        let is_packets = self.service.kind() == ServiceKind::Packets;
        let since = if is_packets { heard_at } else { self.agenda.progress_at }.max(started_at);
        (self.agenda.is_stuck() && now - since >= settings.samples(settings.timeout))
            .then(|| self.give_up(settings.timeout))
    }

    /// The failure that ends a run after `seconds` without progress, with its likeliest cause.
    fn give_up(&self, seconds: f64) -> StationExit {
        let gave_up = format!("gave up after {}", si(seconds, "s"));
        let sweeper = self.users.iter().find(|user| user.is_connected()).map(|user| &user.sweeper);
        let is_nt_fixed = self.users.settings.adapts.nt.is_none();
        StationExit::Failed(match (sweeper, &self.admission.mismatch) {
            (None, Some(mismatch)) => format!("{gave_up}: {mismatch}"),
            (None, None) => format!("{gave_up} with no answer from the UE; raise the power, or --timeout"),
            (Some(sweeper), _) if sweeper.taps().is_empty() && sweeper.unaligned > 0 => {
                format!("{gave_up}: {UNALIGNED}")
            }
            (Some(sweeper), _) if sweeper.taps().is_empty() => {
                format!("{gave_up}: the UE answers, but no sweep found its beacon; give --taps")
            }
            (Some(_), _) if is_nt_fixed && self.users.iter().any(|user| user.adapter.is_switch_stuck()) => {
                format!(
                    "{gave_up}: all taps look the same to the UE, so the switch seems not to move; check its supply and \
                 control lines, or leave out --nt, so that the link can fall back to one tap"
                )
            }
            (Some(_), _) if self.users.settings.adapts.psk && self.users.settings.adapts.fec => {
                let snr_db = self.users.iter().find_map(|user| user.adapter.snr_db()).unwrap_or(f64::NAN);
                let can_narrow = !is_nt_fixed && self.users.settings.adapts.wideband;
                let advice = if can_narrow { "" } else { ", or leave Nt and the frame format to auto" };
                format!(
                    "{gave_up} in which the UE answered at an SNR of {snr_db:.0} dB, but no data frame arrived in \
                     any mode; raise the power{advice}"
                )
            }
            (Some(_), _) => format!(
                "{gave_up} in which the UE answered but no data frame arrived; raise the power, or try stronger FEC, a \
                 lower --psk or --select separation. A real switch may need padsm calibrate"
            ),
        })
    }
}
