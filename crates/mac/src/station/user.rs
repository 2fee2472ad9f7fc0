//! The base station's state for one user.

use padsm_phy::frame::{Kind, SEQUENCE_PERIOD};

use super::settings::{StationSettings, scan};
use super::timer::ReplyTimer;
use super::{Sweeper, TapPolicy, Timeline};
use crate::endpoint::{Endpoint, Settled};
use crate::message::{Answer, Join, Quality, ServiceKind, decode};
use crate::mode::{Label, Mode};
use crate::rate::Adapter;
use crate::session::{Session, TAG_BYTES};
use crate::{LONGEST_TURN, TURN_FRAMES, Timing};
use padsm_phy::chain::Frame;

/// The number of unanswered polls after which a user counts as lost, and other taps are tried.
const RETRIES: usize = 3;
/// The number of turns without progress after which a user counts as stalled, and gets only short probes.
pub(super) const FRUITLESS: u32 = 8;
/// The polls without progress after which a weak user moves to any tap that it answers through.
const WEAK_PATIENCE: u32 = 20;
/// After this many frames lost in a row, a turn holds only [`PROBE_FRAMES`].
const LOST_RUN: u64 = 12;
const PROBE_FRAMES: u64 = 2;
/// A lost user's id may be given to another UE after this many unanswered polls, or this many seconds of
/// silence.
const VACANT_AFTER: (usize, f64) = (8, 1.0);
/// The length in seconds of a turn that carries packets, and of one that carries a file, unless the
/// turnaround is slow.
const PACKET_TURN: f64 = 0.02;
const FILE_TURN: f64 = 0.04;
/// Where the turnaround from poll to answer is slow, a turn of packets lasts this many turnaround times.
const TURNAROUNDS: u64 = 4;
/// Upper bounds on the slots of an uplink frame and of an answer. They limit how long a UE can make the base
/// station wait.
const LONGEST_FRAME: u32 = 220_000;
const LONGEST_ANSWER: u32 = 8000;
/// The length in seconds of a file's turn under link adaptation. It is shorter than usual, since a fade is
/// only noticed at the end of a turn.
const ADAPTIVE_FILE_TURN: f64 = 0.03;
/// At low SNR, polls and answers use a robust mode and are long. A turn is then stretched to this many
/// poll-and-answer exchanges, up to this many seconds.
const WEAK_TURN: (u64, f64) = (30, 0.07);
/// A turn whose probability of failing is above this is a trial of a faster mode. Its losses do not trigger a
/// sweep.
const TRIAL_RISK: f64 = 0.05;
/// A drop of the SNR by this many dB triggers a sweep. Frame loss alone would miss a fade, because an
/// adaptive link slows down instead of losing frames.
const FADE_DB: f64 = 4.0;
/// The weight of each new turn in the moving average of the frame loss.
const SMOOTHING: f64 = 0.25;

/// A user's current session. Times are in samples.
pub(super) struct Connection {
    pub session: Session,
    pub join: Join,
    /// The number of the latest invitation at the time when the user joined. A reply to that invitation or an
    /// earlier one cannot replace this session.
    pub admitted_after: u64,
    pub timer: ReplyTimer,
    /// The number of the latest poll that was answered (0 if none), and the number of the first poll sent
    /// after the latest data.
    pub answered: u64,
    pub first_poll_after_data: u64,
    /// The latest answer, until it has been processed.
    pub answer: Option<Answer>,
    /// The samples of uplink data since the latest poll.
    uplink_time: u64,
    /// The UE's latest uplink demand: a number of frames, and the length of each in slots.
    demand: (u8, u32),
    /// The smoothed turnaround time from a poll to its answer, not counting the uplink data between them.
    turnaround: Option<u64>,
    /// The shortest turnaround so far.
    pub quickest_turnaround: u64,
}

impl Connection {
    pub fn new(session: Session, join: Join, admitted_after: u64, extra_wait: u64) -> Self {
        Self {
            session,
            join,
            admitted_after,
            timer: ReplyTimer::with_extra_wait(extra_wait),
            answered: 0,
            first_poll_after_data: 0,
            answer: None,
            uplink_time: 0,
            demand: (0, 1),
            turnaround: None,
            quickest_turnaround: u64::MAX,
        }
    }

    pub fn answer_slots(&self) -> u64 {
        self.join.answer_slots.min(LONGEST_ANSWER).into()
    }

    fn note_turnaround(&mut self, time: u64) {
        self.quickest_turnaround = self.quickest_turnaround.min(time);
        // The mean rises slowly and falls fast, because an uplink frame whose header was lost makes the
        // answer look slow.
        let smooth = |mean: u64| if time < mean { mean.midpoint(time) } else { mean + (time - mean) / 16 };
        self.turnaround = Some(self.turnaround.map_or(time, smooth));
    }
}

pub struct User {
    /// The user's id, from 1 to 16. It is the address in the headers of this user's frames.
    pub id: u8,
    /// Picks the downlink's mode.
    pub adapter: Adapter,
    pub timeline: Timeline,
    pub endpoint: Endpoint,
    pub sweeper: Sweeper,
    /// The taps of the latest turn with data, in the transmitter's order.
    pub sent_through: Vec<usize>,
    pub polls: u64,
    pub answers: u64,
    /// The samples of air time that the user's turns, probes and sweeps have taken.
    pub air_time: u64,
    pub(super) connection: Option<Connection>,
    /// The tap that the UE last answered through.
    pub(super) contact: usize,
    /// The number of polls since the latest answer, and the sample at which that answer came.
    pub(super) misses: usize,
    pub(super) heard_at: u64,
    /// The number of turns since data last got through, and the number of frames lost in those turns.
    pub(super) fruitless: u32,
    lost_run: u64,
    /// The smoothed share of frames that is lost.
    loss: f64,
    /// Whether downlink data was sent in the latest turn, so that the UE may have a response to it queued.
    pub(super) just_sent: bool,
    /// The mode of the latest poll.
    pub(super) control: Mode,
    /// The duration of the latest turn divided by its frames' air time, if that could be measured.
    pub(super) slowdown: Option<f64>,
    /// The number of sweeps so far, and the highest SNR in dB since the latest sweep.
    peak_snr: (u64, f64),
    has_warned_of_switch: bool,
}

impl User {
    pub(super) fn new(id: u8, settings: &StationSettings, is_reliable: bool) -> Self {
        Self {
            id,
            adapter: Adapter::new(settings.mode, settings.adapts, &settings.rate),
            timeline: Timeline::default(),
            endpoint: Endpoint::new(settings.link, is_reliable),
            sweeper: Sweeper::new(settings, id),
            sent_through: Vec::new(),
            polls: 0,
            answers: 0,
            air_time: 0,
            connection: None,
            contact: 0,
            misses: 0,
            heard_at: 0,
            fruitless: 0,
            lost_run: 0,
            loss: 0.0,
            just_sent: false,
            control: settings.mode.control(),
            slowdown: None,
            peak_snr: (0, f64::MIN),
            has_warned_of_switch: false,
        }
    }

    /// Starts a session with a UE that replied to an invitation through `tap` in `mode`.
    pub(super) fn connect(&mut self, connection: Connection, (tap, mode): (usize, Mode), now: u64) {
        self.adapter.joined_in = Some(mode);
        if self.answers > 0 {
            self.sweeper.found_through(tap);
        }
        // A UE that has restarted may have moved, so poll it through the tap on which it replied rather than
        // through its old taps.
        // A weak UE is polled through that tap too, because its opening sweep was mostly noise.
        let keeps_set = self.answers == 0 && !mode.has_lead_in() || self.sweeper.is_held();
        self.contact = self.sweeper.taps().first().copied().filter(|_| keeps_set).unwrap_or(tap);
        self.adapter.start_session(usize::from(connection.join.antennas).clamp(1, padsm_phy::modem::MAX_NR));
        (self.connection, self.heard_at) = (Some(connection), now);
        (self.misses, self.fruitless, self.lost_run) = (0, 0, 0);
        self.endpoint.start_session();
    }

    /// The taps to report with the user's [most used mode](Timeline::usual): the latest tap set that has that
    /// mode's Nt.
    pub fn usual_taps(&self) -> &[usize] {
        let present = self.sweeper.taps();
        let usual = self.timeline.usual().map(|used| &used.latest_taps[..]);
        usual.filter(|taps| taps.len() != present.len()).unwrap_or(present)
    }

    /// Whether the user is in a session, and answers its polls.
    pub fn is_connected(&self) -> bool {
        self.is_confirmed() && !self.is_lost()
    }

    /// Whether the UE has answered a poll of this session.
    pub(super) fn is_confirmed(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.answered > 0)
    }

    pub(super) fn is_lost(&self) -> bool {
        self.misses >= RETRIES
    }

    /// Whether the user is stalled, because it is lost or its data does not get through. A stalled user gets
    /// only short probes.
    pub(super) fn is_stalled(&self) -> bool {
        self.is_lost() || self.fruitless >= FRUITLESS
    }

    /// Whether another UE may take this id.
    pub(super) fn is_vacant(&self, settings: &StationSettings, now: u64) -> bool {
        let is_silent =
            self.misses >= VACANT_AFTER.0 || now >= self.heard_at + settings.samples(VACANT_AFTER.1);
        self.connection.is_none() || self.is_lost() && is_silent
    }

    /// Whether the user needs a turn, not counting data that the service has for all users.
    pub(super) fn is_busy(&self) -> bool {
        let has_demand = self.connection.as_ref().is_some_and(|connection| connection.demand.0 > 0);
        let is_settling = !self.is_confirmed() || self.misses > 0 || self.sweeper.taps().is_empty();
        has_demand || is_settling || self.just_sent || self.endpoint.backlog(self.adapter.mode) > 0
    }

    /// The sample at which the latest poll ended.
    pub(super) fn polled_at(&self) -> u64 {
        self.connection.as_ref().and_then(|connection| connection.timer.asked_at()).unwrap_or(0)
    }

    /// The bit/s that a turn would carry. It is never 0, so that a scheduler can divide by it.
    pub(super) fn rate(&self, settings: &StationSettings) -> f64 {
        let seconds = settings.link.seconds(settings.link.slot_samples(self.adapter.mode.data_slots()));
        8.0 * self.adapter.mode.packet_bytes() as f64 / seconds * (1.0 - self.loss).max(0.01)
    }

    /// The tap for the next poll. At first it is the tap that last worked. After [`RETRIES`] missed answers,
    /// attempts alternate between the taps in use and a scan of all taps.
    pub(super) fn tap_to_try(&self, settings: &StationSettings) -> usize {
        let Some(attempt) = self.misses.checked_sub(RETRIES) else { return self.contact };
        // Near the limit, most answers can be lost although the tap is right. So every second poll stays on that tap.
        let is_weak = self.adapter.is_weak(self.answer_snr_db());
        if is_weak && attempt % 2 == 0 {
            return self.contact;
        }
        let (attempt, taps) = (if is_weak { attempt / 2 } else { attempt }, self.sweeper.taps());
        if matches!(settings.policy, TapPolicy::Hold(_)) {
            taps[(attempt + 1) % taps.len()]
        } else if attempt % 2 == 1 && !taps.is_empty() {
            taps[attempt / 2 % taps.len()]
        } else {
            scan(attempt, settings.taps)
        }
    }

    /// The length of a turn in each direction, in samples.
    pub(super) fn turn_length(&self, settings: &StationSettings, timing: Timing, kind: ServiceKind) -> u64 {
        let turnaround = self.connection.as_ref().and_then(|connection| connection.turnaround).unwrap_or(0);
        let usual = if kind == ServiceKind::File {
            let seconds = if self.adapter.is_adaptive() { ADAPTIVE_FILE_TURN } else { FILE_TURN };
            settings.samples(seconds).max(8 * settings.decoding_lag(timing) + 2 * timing.latency)
        } else {
            (TURNAROUNDS * turnaround).clamp(settings.samples(PACKET_TURN), settings.samples(LONGEST_TURN))
        };
        // A link that carries packets keeps its short turns even at low SNR, to keep the packets' delay low.
        let is_weak = self.control.has_lead_in() && kind != ServiceKind::Packets;
        let poll = settings.link.slot_samples(self.control.slots(TAG_BYTES));
        let weak = (WEAK_TURN.0 * (poll + turnaround)).min(settings.samples(WEAK_TURN.1));
        usual.max(if is_weak { weak } else { 1 })
    }

    /// Picks the mode of the next turn of the downlink, and its taps. Returns the most frames for that turn.
    pub(super) fn begin_turn(&mut self, settings: &StationSettings) -> u64 {
        if self.adapter.is_adaptive() {
            let (levels, before) = (self.sweeper.ranked_levels(self.answer_snr_db()), self.adapter.mode);
            let has_taps = |mode: &Mode| mode.modulation.nt() <= levels.len();
            let mode =
                self.adapter.choose((&levels, self.sweeper.change_count), &self.endpoint.window, has_taps);
            self.sweeper.resize(mode.modulation);
            if mode != before {
                log::info!("{:.3} s: user {}: {mode}", settings.link.seconds(self.heard_at), self.id);
            }
        }
        self.sweeper.taps().clone_into(&mut self.sent_through);
        let turnaround = self.connection.as_ref().and_then(|connection| connection.turnaround).unwrap_or(0);
        let turnaround = turnaround + settings.link.slot_samples(self.control.slots(0));
        let trial = self.adapter.turn_frames(
            turnaround as f64 / settings.link.slot_samples(self.adapter.mode.data_slots()) as f64,
        );
        let is_blocked =
            self.fruitless >= FRUITLESS || self.lost_run >= LOST_RUN && !self.adapter.is_adaptive();
        if is_blocked { PROBE_FRAMES } else { trial.min(TURN_FRAMES) }
    }

    /// The SNR of the UE's latest answer.
    fn answer_snr_db(&self) -> f64 {
        self.endpoint.meter.quality().snr_db().unwrap_or(f64::MIN)
    }

    /// Picks the mode of the next poll, whose number is `number`.
    pub(super) fn choose_control(&mut self, number: u64) -> Mode {
        self.control = self.adapter.control_mode(number, self.misses, self.answer_snr_db());
        self.control
    }

    /// Passes a turn's outcome to the rate control. A heavy loss or a fade also brings the next sweep forward.
    fn adapt(&mut self, settled: Settled, quality: Quality, time: f64) {
        let (Settled { sent, lost, .. }, is_trial) = (settled, self.adapter.risk() > TRIAL_RISK);
        self.adapter.note_snr(quality);
        let taps = (&self.sweeper.ranked_levels(self.answer_snr_db())[..], self.sweeper.change_count);
        self.adapter.learn(settled, quality, taps, (self.misses > 0, self.slowdown.take()));
        if sent > 0 {
            self.sweeper.note_loss(if is_trial { 0.0 } else { lost as f64 / sent as f64 });
            self.timeline.add(
                time,
                self.endpoint.outbound().bytes,
                (self.adapter.mode, &self.sent_through),
                sent - lost,
            );
        }
        if let Some(snr_db) = self.adapter.snr_db().filter(|_| self.adapter.is_adaptive()) {
            let peak =
                if self.peak_snr.0 == self.sweeper.sweeps { self.peak_snr.1.max(snr_db) } else { snr_db };
            self.peak_snr = (self.sweeper.sweeps, peak);
            if snr_db < peak - FADE_DB {
                self.sweeper.hasten();
            }
        }
        let has_fallen_back =
            lost < sent && self.adapter.mode.modulation.nt() == 1 && self.adapter.is_switch_stuck();
        if has_fallen_back && !std::mem::replace(&mut self.has_warned_of_switch, true) {
            log::warn!(
                "all taps look the same to user {}, so the switch seems not to move; the link has fallen back to one tap, \
                 with no index bits. Check the switch's supply and control lines",
                self.id
            );
        }
    }

    /// Returns the uplink grant for a turn of `length` samples: the number of frames that the UE may send,
    /// and the slots of each.
    pub(super) fn grant(&self, settings: &StationSettings, length: u64) -> (u8, u64) {
        let Some(Connection { demand: (wanted, slots), answered: 1.., .. }) = self.connection else {
            return (0, 0);
        };
        let slots = u64::from(slots.clamp(1, LONGEST_FRAME));
        // One frame more than the demand is granted, for packets that have reached the UE since its last answer.
        let fitting = (length / settings.link.slot_samples(slots)).clamp(1, TURN_FRAMES);
        ((u64::from(wanted) + 1).min(fitting) as u8, slots)
    }

    /// Takes an uplink frame with this user's address. Returns false if the frame is a replay or a forgery.
    pub(super) fn take_frame(
        &mut self,
        settings: &StationSettings,
        label: Label,
        frame: &Frame,
        now: u64,
    ) -> bool {
        let body = frame.payload;
        let Some(connection) = &mut self.connection else { return body.is_none() };
        if label.kind == Kind::Data {
            connection.uplink_time += settings.link.slot_samples(frame.slots as u64);
            if body.is_none() {
                self.endpoint.meter.note_failure(frame);
            }
        }
        let Some(body) = body else { return true };
        if label.kind == Kind::Data {
            let Some(number) = self.endpoint.awaited(label) else { return false };
            let Some(payload) = connection.session.open(label, number, body) else { return false };
            self.endpoint.accept(number, payload);
            self.fruitless = 0;
            return true;
        }
        let Some(poll) = connection.timer.question(label.sequence).filter(|&poll| poll > connection.answered)
        else {
            return false;
        };
        let Some(answer) = connection.session.open(label, poll, body).and_then(|body| decode(&body)) else {
            return false;
        };
        let delay = connection.timer.stop(poll, now, settings.longest_extra_wait());
        let uplink_time = std::mem::take(&mut connection.uplink_time);
        connection.note_turnaround(delay.saturating_sub(uplink_time));
        connection.answered = poll;
        self.endpoint.meter.note_control(frame);
        // Ignore an answer to a poll from before the latest data, because its block ACK would report those
        // frames as lost.
        if poll >= connection.first_poll_after_data {
            connection.answer = Some(answer);
        }
        true
    }

    /// Processes an answer that came through `tap` at the sample `now`, which is `time` in seconds. Returns whether the
    /// link is making progress, or `None` if the answer breaks the protocol.
    pub(super) fn settle(&mut self, answer: &Answer, tap: usize, (now, time): (u64, f64)) -> Option<bool> {
        let settled @ Settled { sent, lost, .. } = self.endpoint.settle(&answer.report)?;
        let tap = if self.is_stray(tap) { self.contact } else { tap };
        self.adapt(settled, answer.report.quality, time);
        self.connection.as_mut()?.demand = (answer.demand, answer.frame_slots);
        if self.is_lost() && tap != self.contact {
            self.sweeper.found_through(tap);
        }
        self.contact = self.sweeper.take_new_first().unwrap_or(tap);
        (self.misses, self.heard_at, self.answers) = (0, now, self.answers + 1);
        if sent > 0 {
            self.loss += SMOOTHING * (lost as f64 / sent as f64 - self.loss);
            self.lost_run = if lost == sent { self.lost_run + lost } else { 0 };
        }
        // A turn with nothing to send does not count as a failure.
        let is_idle =
            sent == 0 && self.endpoint.backlog(self.adapter.mode) == 0 && !self.sweeper.taps().is_empty();
        // A failed trial of a mode does not count towards stalling the user, as long as the rate control has
        // more promising modes left.
        self.fruitless -= u32::from(
            self.fruitless > 1 && sent > 0 && self.adapter.is_adaptive() && self.adapter.risk() < 0.9,
        );
        if lost < sent || is_idle {
            self.fruitless = 0;
        }
        Some(self.fruitless == 0)
    }

    /// Whether a weak UE has answered through another `tap` than its own, probably by luck. The UE then keeps its own
    /// tap, unless no data has got through for a long time.
    fn is_stray(&self, tap: usize) -> bool {
        tap != self.contact && self.adapter.is_weak(self.answer_snr_db()) && self.fruitless < WEAK_PATIENCE
    }

    /// Counts an unanswered poll. After too many, the session ends, before the poll numbers could wrap and
    /// confuse the UE.
    pub(super) fn miss(&mut self) {
        self.misses += 1;
        self.adapter.note_miss(self.control);
        self.connection.take_if(|_| self.misses >= SEQUENCE_PERIOD as usize / 4);
    }
}
