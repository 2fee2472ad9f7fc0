//! The UE. It replies to invitations until it has a session, then answers each poll, and sends nothing else.

mod allowance;
mod joiner;

use num_complex::Complex32;
use padsm_common::error::Result;
use padsm_phy::chain::{Frame, Receiver, Transmitter};
use padsm_phy::frame::{Kind, SEQUENCE_PERIOD};
use padsm_phy::samples::Samples;
use padsm_phy::selection::beacon;
use padsm_phy::waveform::{Feed, Waveform};

use crate::application::{Client, FileState, PayloadSink};
use crate::handshake::{Exchange, LONGEST_JOIN};
use crate::message::{Answer, Handshake, LONGEST_ANSWER, Poll, ServiceKind, decode, encode};
use crate::mode::{Framer, Label, Mode, number_from};
use crate::segments::HEADER_BYTES;
use crate::session::{Role, Session, TAG_BYTES};
use crate::station::DROP_COUNT_PERIOD;
use crate::{
    Adapter, Adapts, Air, Credentials, Endpoint, LONGEST_TURN, LinkSettings, RatePolicy, TURN_FRAMES,
};
use allowance::Allowance;
use joiner::{Joiner, Offer, Response, Standing, reply_label};

/// The approximate number of beacon samples passed to the radio in one write.
const BEACON_PIECE: usize = 8192;
/// The rate limit on replies to invitations: after a burst of `JOIN_BURST` replies, each sample sent must be
/// paid for with `JOIN_PRICE` samples of silence.
const JOIN_BURST: u64 = 32;
const JOIN_PRICE: u64 = 9;
/// The tap levels and tap-change count given to the uplink's rate control. The uplink has no taps to choose
/// from, so they are constant.
const ONE_TAP: (&[f64], u64) = (&[0.0], 0);
/// When more than this share of the radio's buffer is unread, a frame that fails its CRC gets no second
/// decoding pass.
const HURRIED_BACKLOG: f64 = 1.0 / 32.0;
const TOO_LONG: &str = "a base station that asks for too long a beacon or pause is ignored; give both ends the same \
     flowgraph, or raise selection.longest_beacon";

/// A UE's settings.
#[derive(Clone, Debug)]
pub struct TerminalSettings {
    pub link: LinkSettings,
    pub waveform: Waveform,
    /// The user id to ask for. With `None` the base station picks one.
    pub id: Option<u8>,
    /// The configured uplink mode, the parts of it that the UE may adapt, and the rate control that adapts
    /// them. The frame format follows that of each poll. If no FEC is configured, an answer uses its poll's
    /// FEC.
    pub mode: Mode,
    pub adapts: Adapts,
    pub rate: RatePolicy,
    /// The number of receive antennas.
    pub receive_antennas: usize,
    /// How many antennas can send the beacon.
    pub antennas: usize,
    /// The longest beacon, or pause, in slots, that a poll may request.
    pub longest_beacon: u64,
}

/// The UE's turn: `pause` slots of silence, the frames, and `beacon` slots of a tone from `antenna`.
pub struct Reply {
    pub pause: usize,
    /// The frames to send: any data frames, and then the answer.
    pub frames: Vec<Feed>,
    pub beacon: usize,
    pub antenna: usize,
}

/// The session that a UE is in.
struct Connection {
    session: Session,
    service: ServiceKind,
    id: u8,
    /// The number of the latest poll.
    polled: u64,
}

/// The poll or invitation that the UE has to reply to.
enum Question {
    Poll(Poll),
    Invitation { label: Label, pause: u32, exchange: Exchange, service: ServiceKind },
    Unreadable { label: Label, pause: u32, excuse: Vec<u8> },
}

/// The protocol's state. It is a struct of its own, so that the receiver's callback can borrow it for each frame.
struct Protocol {
    settings: TerminalSettings,
    client: Box<dyn Client>,
    endpoint: Endpoint,
    joiner: Joiner,
    connection: Option<Connection>,
    adapter: Adapter,
    /// The length in slots of a full data frame, as declared in the latest answer.
    declared_slots: u64,
    /// The latest poll or invitation that awaits a reply, and the mode in which it arrived.
    question: Option<(Question, Mode)>,
    /// Whether the base station has ended the latest session, or another base station has replaced it.
    is_closed: bool,
    polls: u64,
    rejected: u64,
    /// The warnings so far. Each is logged only once, since a peer could trigger it again and again.
    warnings: Vec<String>,
}

pub struct Terminal {
    /// The number of failed frames that got no second decoding pass, because the UE had fallen behind its
    /// radio.
    pub passes_skipped: u64,
    protocol: Protocol,
    receiver: Receiver,
    framer: Framer,
    /// The rate limit that keeps answers and beacons to half of the air time.
    answers: Allowance,
    joins: Allowance,
    /// The switch's skew in slots, from the test bursts before the latest poll.
    skew: Option<f64>,
    drops_counted_at: u64,
    heard: Vec<Complex32>,
}

impl Protocol {
    fn warn_once(&mut self, warning: &str) {
        if !self.warnings.iter().any(|given| given == warning) {
            log::warn!("{warning}");
            self.warnings.push(warning.into());
        }
    }

    fn id(&self) -> Option<u8> {
        self.connection.as_ref().map(|connection| connection.id).or(self.settings.id)
    }

    fn take_frame(&mut self, frame: &Frame, sink: &mut dyn PayloadSink) -> Result<()> {
        let Some(label) = Label::of(frame).filter(|label| label.sender == Role::Station) else {
            return Ok(());
        };
        let mode =
            Mode { wideband: frame.responses.is_some(), fec: frame.fec, ..self.settings.mode.control() };
        let is_authentic = match (label.kind, frame.payload) {
            (Kind::Poll, Some(body)) if label.user == 0 => {
                return self.take_invitation(label, body, mode);
            }
            (Kind::Poll, Some(body)) => self.take_poll(label, body, frame, mode),
            (Kind::Data, _) => self.take_data(label, frame, sink)?,
            _ => return Ok(()),
        };
        let is_for_this_ue =
            self.id().map_or(label.user > 0 && self.joiner.is_unlisted(label.session), |id| id == label.user);
        self.rejected += u64::from(!is_authentic && is_for_this_ue);
        self.deliver(sink)
    }

    fn take_invitation(&mut self, label: Label, body: &[u8], mode: Mode) -> Result<()> {
        let Some(Handshake::Invitation { keyed, pause, message }) = decode(body) else { return Ok(()) };
        let standing = Standing {
            session: self.connection.as_ref().map(|connection| connection.session.id),
            wants: (self.client.file() == FileState::Incomplete).then(|| self.client.kind()),
        };
        let question = match self.joiner.consider((keyed, pause, &message), &standing)? {
            Response::Ignore => None,
            Response::Reject => {
                self.rejected += 1;
                None
            }
            Response::Leave => {
                self.is_closed = true;
                None
            }
            Response::Decline { reason, excuse } => {
                self.warn_once(&reason);
                excuse.map(|excuse| Question::Unreadable { label, pause, excuse })
            }
            Response::Accept(..) if u64::from(pause) > self.settings.longest_beacon => {
                self.warn_once(TOO_LONG);
                None
            }
            Response::Accept(exchange, service) => {
                Some(Question::Invitation { label, pause, exchange, service })
            }
        };
        // A pending poll is never replaced by an invitation, since anyone can replay an invitation.
        if question.is_some() && !matches!(self.question, Some((Question::Poll(_), _))) {
            self.question = question.map(|question| (question, mode));
        }
        Ok(())
    }

    /// Decrypts a poll of the present session, or the first poll of a session that this UE has offered, which
    /// then begins.
    fn open_poll(&mut self, label: Label, body: &[u8]) -> Option<Vec<u8>> {
        if let Some(connection) = self.connection.as_mut().filter(|connection| connection.id == label.user) {
            // A replayed poll's sequence number expands to a frame number far ahead, so it is rejected.
            let number = number_from(connection.polled + 1, label.sequence);
            if number - connection.polled < u64::from(SEQUENCE_PERIOD / 2)
                && let Some(poll) = connection.session.open(label, number, body)
            {
                connection.polled = number;
                return Some(poll);
            }
        }
        let polled = label.sequence.into();
        let (Offer { session, service }, poll) = self.joiner.take_offer(label, polled, body)?;
        log::info!("joined as user {}", label.user);
        (self.connection, self.is_closed) =
            (Some(Connection { session, service, id: label.user, polled }), false);
        self.endpoint.start_session();
        self.client.start_session();
        self.adapter.start_session(1);
        Some(poll)
    }

    /// Processes a poll. Returns false if it is a replay, a forgery or another user's.
    fn take_poll(&mut self, label: Label, body: &[u8], frame: &Frame, mode: Mode) -> bool {
        let Some(poll) = self.open_poll(label, body).and_then(|poll| decode::<Poll>(&poll)) else {
            return false;
        };
        self.joiner.note_poll();
        self.endpoint.meter.note_control(frame);
        (self.polls, self.question) = (self.polls + 1, None);
        self.client.take_status(&poll.report.status);
        if poll.closing {
            self.is_closed = true;
        } else if u64::from(poll.beacon.max(poll.pause)) > self.settings.longest_beacon {
            self.warn_once(TOO_LONG);
        } else if let Some(settled) = self.endpoint.settle(&poll.report) {
            self.adapter.note_snr(poll.report.quality);
            self.adapter.learn(settled, poll.report.quality, ONE_TAP, (false, None));
            self.endpoint.limit_queue(f64::from(poll.queue_ms) / 1e3);
            self.question = Some((Question::Poll(poll), mode));
        } else {
            log::info!("the base station broke the protocol, so the session ends");
            self.connection = None;
        }
        true
    }

    /// Processes a data frame. Returns false if it is a replay, a forgery or another user's.
    fn take_data(&mut self, label: Label, frame: &Frame, sink: &mut dyn PayloadSink) -> Result<bool> {
        let connection = self.connection.as_ref().filter(|connection| connection.id == label.user);
        let Some((connection, number)) = connection.zip(self.endpoint.awaited(label)) else {
            return Ok(frame.payload.is_none());
        };
        let Some(body) = frame.payload else {
            self.endpoint.meter.note_failure(frame);
            return sink.note(number, frame).map(|()| true);
        };
        let Some(payload) = connection.session.open(label, number, body) else { return Ok(false) };
        let mut opened = *frame;
        opened.payload = Some(payload.get(HEADER_BYTES..).unwrap_or_default());
        sink.note(number, &opened)?;
        self.endpoint.accept(number, payload);
        Ok(true)
    }

    /// Passes the packets that have arrived to the client. Generated load is counted and discarded.
    fn deliver(&mut self, sink: &mut dyn PayloadSink) -> Result<()> {
        let is_load =
            self.connection.as_ref().is_some_and(|connection| connection.service == ServiceKind::Load);
        while let Some(packet) = self.endpoint.take_packet() {
            let is_taken = is_load || self.client.deliver(&packet, sink)?;
            self.endpoint.count_delivery(&packet, is_taken);
        }
        Ok(())
    }
}

impl Terminal {
    pub fn new(
        settings: TerminalSettings,
        (transmitter, receiver): (Transmitter, Receiver),
        credentials: Credentials,
        client: Box<dyn Client>,
    ) -> Result<Self> {
        // The base station chooses the frame format, so size the answer for the longer one, which is
        // wideband.
        let control = Mode { wideband: true, ..settings.mode.control() };
        let answer_slots =
            if settings.adapts.fec { 0 } else { control.slots(LONGEST_ANSWER + TAG_BYTES) as u32 };
        let join_slots = Mode { fec: padsm_phy::fec::Fec::Half, ..control }.slots(LONGEST_JOIN);
        let adapts = Adapts { nt: None, wideband: true, ..settings.adapts };
        Ok(Self {
            protocol: Protocol {
                adapter: Adapter::new(settings.mode, adapts, &settings.rate),
                declared_slots: 0,
                settings: settings.clone(),
                client,
                endpoint: Endpoint::new(settings.link, false),
                joiner: Joiner::new(
                    credentials,
                    settings.id.unwrap_or(0),
                    answer_slots,
                    settings.receive_antennas as u8,
                )?,
                connection: None,
                question: None,
                is_closed: false,
                polls: 0,
                rejected: 0,
                warnings: Vec::new(),
            },
            receiver,
            framer: Framer::new(transmitter),
            answers: Allowance::new(settings.link.slot_samples(settings.longest_beacon), 1),
            joins: Allowance::new(settings.link.slot_samples(JOIN_BURST * join_slots), JOIN_PRICE),
            skew: None,
            passes_skipped: 0,
            drops_counted_at: 0,
            heard: Vec::new(),
        })
    }

    /// The user id that the UE has, or else the id that it asks for.
    pub fn id(&self) -> Option<u8> {
        self.protocol.id()
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.protocol.endpoint
    }

    pub fn file(&self) -> FileState {
        self.protocol.client.file()
    }

    /// The kind of traffic that the latest session carried.
    pub fn service(&self) -> Option<ServiceKind> {
        self.protocol.connection.as_ref().map(|connection| connection.service)
    }

    /// Whether the base station has ended the latest session, or another base station has taken its place
    /// after the file was complete.
    pub fn is_closed(&self) -> bool {
        self.protocol.is_closed
    }

    /// The number of authenticated polls received.
    pub fn polls(&self) -> u64 {
        self.protocol.polls
    }

    /// The frames for this UE that were dropped because they were replayed, forged or from another session.
    pub fn rejected(&self) -> u64 {
        self.protocol.rejected
    }

    /// The latest reason why the UE ignored a base station.
    pub fn objection(&self) -> Option<&str> {
        self.protocol.warnings.last().map(String::as_str)
    }

    /// Takes the next samples, with the antennas interleaved.
    pub fn push(&mut self, samples: &[Complex32], sink: &mut dyn PayloadSink) -> Result<()> {
        self.take(samples, true, sink)
    }

    fn take(&mut self, samples: &[Complex32], flushes: bool, sink: &mut dyn PayloadSink) -> Result<()> {
        let mut outcome = sink.hear(samples);
        let mut report = |frame: &Frame| {
            self.passes_skipped += u64::from(frame.skipped_passes);
            if outcome.is_ok() {
                outcome = self.protocol.take_frame(frame, sink);
            }
        };
        if flushes {
            self.receiver.push(samples, report)
        } else {
            self.receiver.take(Samples::Floats(samples), &mut report)
        }
        outcome
    }

    /// Queues the application's uplink packets, at the time `now` in samples.
    pub fn take_input(&mut self, now: u64) -> Result<()> {
        if now >= self.drops_counted_at + self.protocol.settings.link.samples(DROP_COUNT_PERIOD) {
            self.drops_counted_at = now;
            self.count_input_drops();
        }
        self.protocol.endpoint.advance(now);
        self.protocol.client.take_input(&mut self.protocol.endpoint)
    }

    /// Brings the count of dropped packets up to date with what the operating system dropped.
    pub fn count_input_drops(&mut self) {
        self.protocol.client.count_input_drops(&mut self.protocol.endpoint);
    }

    /// Drops the latest poll or invitation, as if the UE had not heard it.
    pub fn miss_question(&mut self) {
        self.protocol.question = None;
    }

    /// Returns the reply to send at the sample `now`, if a poll or an invitation has arrived since the last
    /// call.
    pub fn reply(&mut self, now: u64) -> Result<Option<Reply>> {
        self.take_input(now)?;
        let Some((question, mode)) = self.protocol.question.take() else { return Ok(None) };
        let longest_beacon = self.protocol.settings.longest_beacon;
        let (label, pause, body) = match question {
            Question::Poll(poll) => return Ok(self.answer(&poll, mode, now)),
            _ if !self.joins.covers(0, now) => return Ok(None),
            Question::Invitation { label, pause, exchange, service } => {
                (label, pause.into(), self.protocol.joiner.join(exchange, service)?)
            }
            // This pause is not authenticated, and the UE cannot listen while it waits, so the pause is capped.
            Question::Unreadable { label, pause, excuse } => {
                (label, u64::from(pause).min(longest_beacon / 16), excuse)
            }
        };
        let frame = self.framer.shape(reply_label(label), mode, &[0], &body);
        self.joins.spend(frame.samples.len() as u64);
        Ok(Some(Reply { pause: pause as usize, frames: vec![frame.clone()], beacon: 0, antenna: 0 }))
    }

    /// Builds the UE's turn after a poll that arrived in the mode `asked`: the data frames that the poll
    /// grants, and the answer.
    fn answer(&mut self, poll: &Poll, asked: Mode, now: u64) -> Option<Reply> {
        let Protocol { settings, client, endpoint, connection, adapter, declared_slots, .. } =
            &mut self.protocol;
        let (Connection { session, service, id, polled }, link) = (connection.as_ref()?, settings.link);
        // If the rate limit does not cover the whole beacon, send nothing, because a truncated beacon would
        // spoil the sweep.
        if !self.answers.covers(link.slot_samples(poll.beacon), now) {
            return None;
        }
        let carries_packets = *service == ServiceKind::Packets;
        if carries_packets && (*declared_slots == 0 || endpoint.backlog(adapter.mode) > 0) {
            adapter.choose(ONE_TAP, &endpoint.window, |mode| mode.wideband == asked.wideband);
        }
        // Fit the data into the time that the base station waits, which is that of the granted number of
        // frames at the size last declared.
        let (mode, slots) = (adapter.mode, adapter.mode.data_slots());
        let fitting = (link.samples(LONGEST_TURN) / link.slot_samples(slots))
            .clamp(1, TURN_FRAMES)
            .min(adapter.turn_frames(1.0));
        let granted = if carries_packets {
            fitting.min(u64::from(poll.grant) * std::mem::replace(declared_slots, slots) / slots)
        } else {
            0
        };
        let data = (0..granted).map_while(|_| endpoint.next_frame(session, *id, mode));
        let mut frames =
            Vec::from_iter(data.map(|(label, body)| self.framer.shape(label, mode, &[0], &body).clone()));

        let demand = if carries_packets { frames.len() + endpoint.backlog(mode) } else { 0 };
        let answer = Answer {
            antennas: settings.antennas as u8,
            demand: demand.try_into().unwrap_or(u8::MAX),
            frame_slots: if carries_packets { mode.data_slots() as u32 } else { 0 },
            skew: self.skew.take().map(|slots| (slots / Answer::SKEW_STEP).round() as i16),
            report: endpoint.report(if *service == ServiceKind::File { client.status() } else { Vec::new() }),
        };
        let (label, body) = session.seal(Kind::BlockAck, *id, *polled, &encode(&answer));
        let frame = self.framer.shape(
            label,
            if settings.adapts.fec { asked } else { Mode { fec: settings.mode.fec, ..asked } },
            &[0],
            &body,
        );
        self.answers.spend(frame.samples.len() as u64 + link.slot_samples(poll.beacon));
        frames.push(frame.clone());
        let antenna = usize::from(poll.antenna).min(settings.antennas - 1);
        Some(Reply { pause: poll.pause as usize, frames, beacon: poll.beacon as usize, antenna })
    }

    /// Takes the next samples from a radio, and sends the reply if one is due.
    pub fn serve(&mut self, air: &mut dyn Air, sink: &mut dyn PayloadSink) -> Result<()> {
        let (mut heard, waveform) = (std::mem::take(&mut self.heard), self.protocol.settings.waveform);
        air.hear(&mut heard)?;
        // While more samples are waiting, worker threads may keep decoding in the background. Once there is
        // no backlog, flush the receiver so that a poll is not delayed.
        self.receiver.set_hurried(air.backlog() > HURRIED_BACKLOG);
        self.take(&heard, air.backlog() == 0.0, sink)?;
        self.heard = heard;
        if let Some((Question::Poll(Poll { skew_test: true, .. }), _)) = self.protocol.question {
            self.skew = air.measure_skew();
        }
        let Some(reply) = self.reply(air.now())? else { return Ok(()) };
        air.rest_until(air.now() + (reply.pause * waveform.sps()) as u64)?;
        reply.frames.iter().try_for_each(|frame| air.send(frame))?;
        let piece = (BEACON_PIECE / waveform.sps()).next_multiple_of(2);
        if let pieces @ 1.. = reply.beacon / piece {
            let tone = beacon(waveform, piece);
            (0..pieces).try_for_each(|_| air.send(&tone))?;
        }
        if let rest @ 1.. = reply.beacon % piece {
            air.send(&beacon(waveform, rest))?;
        }
        air.release()
    }
}
