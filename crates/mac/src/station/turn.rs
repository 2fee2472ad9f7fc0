//! One user's turn: data down, a poll, data up, the answer, and a sweep if one is due.

use crate::segments::HEADER_BYTES;
use padsm_common::error::Result;
use padsm_phy::frame::wideband::SPAN;
use padsm_phy::frame::{Kind, SEQUENCE_PERIOD};

use super::sweeper::BeaconRequest;
use super::{Station, StationEvent, StationExit};
use crate::Air;
use crate::message::{LONGEST_ANSWER, Poll, encode};
use crate::session::TAG_BYTES;

/// The number of scheduling rounds that a packet may wait in a standing queue. TCP needs more than one to keep the link full.
const QUEUED_ROUNDS: u64 = 2;
/// The seconds between two polls while a service waits for its input.
const KEEP_ALIVE: f64 = 0.25;
/// A closing poll has no answer, so it is sent this many times.
const CLOSINGS: usize = 3;

impl Station {
    /// Runs one turn of user `id`. Returns the tap that the base station listened through, or `None` if the
    /// turn needed no poll.
    pub(super) fn take_turn(&mut self, air: &mut dyn Air, id: u8) -> Result<Option<usize>> {
        let (kind, user_count) = (self.service.kind(), self.users.in_session().count());
        let (user, settings) = self.users.entry(id);
        let request = user.sweeper.request(air, user_count).filter(|_| !user.is_lost());
        let waits_for_sweep = user.sweeper.taps().is_empty() || request.is_some() && user.sweeper.is_urgent();
        let length = user.turn_length(settings, air.timing(), kind);
        let keep_alive_at = user.polled_at() + settings.samples(KEEP_ALIVE);
        let skew_test = self.calibration.begin_test(air, user);
        user.just_sent = false;
        air.address(id);
        let (start, mut sent) = (air.now(), 0);
        if user.is_confirmed()
            && user.misses == 0
            && !user.endpoint.window.awaits_ack()
            && !waits_for_sweep
            && !skew_test
        {
            sent = self.send_data(air, id, length)?;
            if self.service.has_data() && self.users.entry(id).0.endpoint.window.is_empty() {
                // Nothing was sent because the input is a pipe that has paused, so poll only when a
                // keep-alive is due.
                air.rest_until(air.now())?;
                if !air.timing().real_time || air.now() < keep_alive_at {
                    return Ok(None);
                }
            }
        }

        let (user, settings) = self.users.entry(id);
        let (tap, pause) = (user.tap_to_try(settings), settings.pause(air.timing(), user.misses));
        let (grant, frame_slots) = user.grant(settings, length);
        let longest_frame = settings.link.slot_samples(frame_slots.max(user.adapter.mode.data_slots()));
        let queue_ms = self.limit_queue(id, length.max(longest_frame));
        let BeaconRequest { slots: beacon, antenna } = request.unwrap_or_default();
        self.send_poll(
            air,
            id,
            tap,
            Poll { pause, beacon, antenna, grant, queue_ms, skew_test, ..Poll::default() },
        )?;
        air.turn(tap)?;

        let (user, settings) = self.users.entry(id);
        (user.polls, user.fruitless) = (user.polls + 1, user.fruitless.saturating_add(1));
        let Some(connection) = &mut user.connection else { return Ok(Some(tap)) };
        let answer_slots = connection.answer_slots().max(user.control.slots(LONGEST_ANSWER + TAG_BYTES));
        let slots = u64::from(pause) + u64::from(grant) * frame_slots + answer_slots;
        let quickest = connection.quickest_turnaround;
        let deadline = connection.timer.start(air.now(), settings.reply_time(air.timing(), slots));
        self.listen(air, deadline, |station| station.punctual_answer(id).is_some())?;
        // Measure how much longer the turn took than its frames. A sequencer that pauses and a UE that
        // decodes slowly both make the answer late.
        if air.timing().real_time && self.punctual_answer(id).is_some() && sent >= quickest && grant <= 1 {
            self.users.entry(id).0.slowdown =
                Some(((air.now() - start).saturating_sub(quickest) as f64 / sent as f64).max(1.0));
        }
        if let Some(request) = request {
            self.sweep(air, id, request)?;
        }
        let user = self.users.entry(id).0;
        self.calibration.take_answer(air, user)?;
        if user.connection.as_ref().is_some_and(|connection| connection.answer.is_none()) {
            user.miss();
        }
        Ok(Some(tap))
    }

    /// Returns the number of antennas that user `id` can send from, or `None` if it has not answered its
    /// latest poll.
    fn punctual_answer(&self, id: u8) -> Option<u8> {
        let connection = self.users.get(id)?.connection.as_ref()?;
        connection
            .answer
            .as_ref()
            .filter(|_| connection.answered == connection.timer.number)
            .map(|answer| answer.antennas)
    }

    /// Sends data frames for up to `length` samples, and returns the samples sent.
    fn send_data(&mut self, air: &mut dyn Air, id: u8, length: u64) -> Result<u64> {
        // Count the samples sent, because a radio's `now` does not advance while it sends.
        let (start, mut samples, mut has_paused) = (air.now(), 0, false);
        let (user, settings) = self.users.entry(id);
        if !self.service.has_data() && user.endpoint.backlog(user.adapter.mode) == 0 {
            return Ok(0);
        }
        for frame in 0..user.begin_turn(settings) {
            self.take_input(start + samples)?;
            let time = self.users.settings.link.seconds(start + samples);
            let user = self.users.entry(id).0;
            if self.service.has_data() && user.endpoint.wants_packet() {
                // On a radio, only the first frame may wait for input. A later wait would delay the poll.
                let (size, may_wait) =
                    (user.adapter.mode.packet_bytes(), frame == 0 || !air.timing().real_time);
                if let Some(packet) = self.service.next_packet(size, may_wait)? {
                    has_paused = packet.len() < size;
                    user.endpoint.enqueue(packet, 0);
                }
            }
            let Some(connection) = &mut user.connection else { break };
            let Some((label, body)) = user.endpoint.next_frame(&connection.session, id, user.adapter.mode)
            else {
                break;
            };
            (connection.first_poll_after_data, user.just_sent) = (connection.timer.number + 1, true);
            let (mode, taps, next) =
                (user.adapter.mode, user.sweeper.taps(), user.endpoint.window.next_number());
            let number = next - u64::from((next as u32).wrapping_sub(label.sequence) % SEQUENCE_PERIOD);
            let bytes = connection.session.plain_length(&body).saturating_sub(HEADER_BYTES);
            self.observer.tell(time, StationEvent::Sent { user: id, number, mode, taps, bytes });
            let feed = self.framer.shape(label, mode, taps, &body);
            air.send(feed)?;
            samples += feed.samples.len() as u64;
            if samples >= length || has_paused {
                break;
            }
        }
        Ok(samples)
    }

    /// Sets the delay limit of user `id`'s downlink queue from the length of a `turn` in samples. Returns the
    /// delay limit for its uplink queue, in milliseconds.
    fn limit_queue(&mut self, id: u8, turn: u64) -> u32 {
        let served = || self.users.in_session().filter(|user| !user.is_stalled());
        let others = served().filter(|user| user.id != id && user.is_busy()).count();
        let everyone = served().count().max(1);
        let (user, settings) = self.users.entry(id);
        let limit = |users: usize| settings.link.seconds(QUEUED_ROUNDS * users as u64 * turn);
        let downlink = user.endpoint.limit_queue(limit(others + 1));
        // An idle UE's next packet has to wait until that UE is polled, so its uplink queue gets a longer
        // limit.
        let is_waiting = others > 0 && !user.is_busy() && settings.link.queue.is_none();
        (1e3 * if is_waiting { limit(everyone) } else { downlink }).round() as u32
    }

    /// Adds the report to `poll`, and sends it through `tap`.
    fn send_poll(&mut self, air: &mut dyn Air, id: u8, tap: usize, mut poll: Poll) -> Result<()> {
        let input_drops = self.users.input_drops;
        let user = self.users.entry(id).0;
        let number = user.connection.as_ref().map_or(0, |connection| connection.timer.number + 1);
        // A closing poll is not acknowledged, so it reuses the mode of the previous poll.
        let mode = if poll.closing { user.control } else { user.choose_control(number) };
        let Some(connection) = &mut user.connection else { return Ok(()) };
        poll.report = user.endpoint.report(self.service.status());
        poll.report.dropped += input_drops;
        connection.timer.number += 1;
        let (label, body) = connection.session.seal(Kind::Poll, id, connection.timer.number, &encode(&poll));
        let frame = self.framer.shape(label, mode, &[tap], &body);
        if poll.skew_test { air.send_after_skew_test(frame) } else { air.send(frame) }
    }

    /// Measures the beacon that follows the UE's answer, and waits for the beacon to end. The UE may be
    /// sending it even if the answer was lost.
    fn sweep(&mut self, air: &mut dyn Air, id: u8, request: BeaconRequest) -> Result<()> {
        let antennas = self.punctual_answer(id);
        let (user, settings) = self.users.entry(id);
        let end = air.now() + settings.link.slot_samples(request.slots);
        if let Some(antennas) = antennas {
            if user.control.wideband {
                // Wait for the silence at the end of the answer, since the answer is decoded before that
                // silence is over.
                air.rest_until(air.now() + settings.link.slot_samples(SPAN as u64))?;
            }
            user.sweeper.measure(air, antennas.into())?;
            if let Some((levels, found_beacon)) = user.sweeper.unreported.take() {
                let event = StationEvent::Swept {
                    user: id,
                    levels_dbfs: &levels,
                    found_beacon,
                    taps: user.sweeper.taps(),
                };
                self.observer.tell(settings.link.seconds(air.now()), event);
            }
        }
        user.sweeper.charge(request);
        air.rest_until(end)
    }

    /// Processes the answers received through `tap`: the polled user's, and late ones from other users.
    pub(super) fn take_answers(&mut self, tap: usize, now: u64) -> Result<Option<StationExit>> {
        let time = self.users.settings.link.seconds(now);
        for id in Vec::from_iter(self.users.in_session().map(|user| user.id)) {
            let user = self.users.entry(id).0;
            let Some(answer) = user.connection.as_mut().and_then(|connection| connection.answer.take())
            else {
                continue;
            };
            self.observer.tell(time, StationEvent::Acknowledged { user: id, ack: &answer.report.ack });
            match user.settle(&answer, tap, (now, time)) {
                Some(true) => self.agenda.note_progress(now),
                Some(false) => {}
                None => {
                    log::info!("user {id} broke the protocol, so its session ends");
                    user.connection = None;
                    continue;
                }
            }
            if self.started_at.is_none() {
                self.started_at = Some(now);
            }
            // Deliver any packets that were held in the reorder buffer behind a frame that the UE has now
            // given up.
            self.deliver(id);
            if let Some(exit) = self.service.take_status(&answer.report.status)? {
                return Ok(Some(exit));
            }
        }
        Ok(None)
    }

    /// Sends a closing poll to every connected user, to end its session.
    pub(super) fn close_sessions(&mut self, air: &mut dyn Air) -> Result<()> {
        self.ended_at = Some(air.now());
        let connected = self.users.iter().filter(|user| user.is_connected());
        for (id, tap) in Vec::from_iter(connected.map(|user| (user.id, user.contact))) {
            air.address(id);
            (0..CLOSINGS)
                .try_for_each(|_| self.send_poll(air, id, tap, Poll { closing: true, ..Poll::default() }))?;
            air.turn(tap)?;
            self.users.entry(id).0.connection = None;
        }
        Ok(())
    }
}
