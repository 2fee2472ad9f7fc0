//! The base station's side of the TDD cycle: data, a poll, the UE's turn, and now and then a sweep.

mod service;
mod sweeper;

use std::collections::VecDeque;

use num_complex::Complex32;

pub use service::{Service, Verdict};
pub use sweeper::Sweeper;

use super::message::{AckBody, BlockAck, Poll, Stage, longest_ack_slots};
use super::{Air, BURST_FRAMES, Policy, Timing};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};
use padsm_common::text::si;
use padsm_phy::chain::{Receiver, Transmitter};
use padsm_phy::frame::Kind;
use padsm_phy::frame::wideband::SPAN;
use padsm_phy::modem::Modulation;
use padsm_phy::selection::Plan;
use padsm_phy::waveform::Feed;

/// The polls that go unanswered before other taps are tried.
const RETRIES: usize = 3;
/// The cycles without progress after which it only probes, with few frames and growing rests.
const FRUITLESS: u32 = 8;
const PROBE_FRAMES: u64 = 2;
const LONGEST_REST: f64 = 0.1;
/// The polls whose times are kept, so that the delay of a late answer can be measured.
const REMEMBERED_POLLS: usize = 4096;
/// The most seconds that late answers add to the wait for the next.
const LONGEST_EXTRA_WAIT: f64 = 3.0;
/// The closing poll has no answer, so it is repeated.
const CLOSINGS: usize = 3;
const UNALIGNED: &str = "the UE answers, but no sweep could be lined up with the switch; check that the switch \
    moves, lower the sample rate if the streams have gaps, or give --taps";

/// Times are in seconds.
#[derive(Clone, Debug)]
pub struct Settings {
    pub modulation: Modulation,
    pub wideband: bool,
    pub sps: usize,
    pub sample_rate: f64,
    /// The taps on the waveguide.
    pub taps: usize,
    pub policy: Policy,
    pub plan: Plan,
    pub sweep_period: Option<f64>,
    pub hysteresis_db: f64,
    /// The most that the numbers of two taps in use may differ by.
    pub span: usize,
    /// How long it goes on without progress, and whether that holds before the UE's first answer.
    pub timeout: f64,
    pub waits_for_ue: bool,
}

impl Settings {
    pub(super) fn samples(&self, seconds: f64) -> u64 {
        (seconds * self.sample_rate) as u64
    }

    /// More than the samples between the end of a frame and the moment that it is decoded.
    pub(super) fn lag(&self, timing: Timing) -> u64 {
        512 * self.sps as u64 + 2048 + timing.switching
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Delivered,
    /// With the reason, and what to do about it.
    Failed(String),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Data frames, with the repeats, and the bytes in them, without.
    pub frames: u64,
    pub repeats: u64,
    pub bytes: u64,
    /// The frames that answers have told of, and the lost ones among them.
    pub settled: u64,
    pub lost: u64,
    /// The bytes that the UE has delivered, and those that it had when it last joined.
    pub confirmed: u64,
    pub resumed_at: u64,
    pub polls: u64,
    pub answers: u64,
}

impl Counts {
    pub(super) fn settle(&mut self, sent: u64, lost: u64) {
        (self.settled, self.lost) = (self.settled + sent, self.lost + lost);
    }
}

pub struct Station<S> {
    settings: Settings,
    transmitter: Transmitter,
    receiver: Receiver,
    pub service: S,
    pub session: u32,
    stage: Stage,
    /// The number of the latest poll, and of the first after the latest data.
    cycle: u32,
    data_cycle: u32,
    /// The tap that the UE last answered through, and the polls since.
    contact: usize,
    misses: usize,
    /// When the latest polls were over, the newest first.
    polled_at: VecDeque<u64>,
    /// What is added to the wait for an answer, since some came late.
    extra_wait: u64,
    /// When something last got through, and the cycles since.
    progress_at: u64,
    fruitless: u32,
    feed: Feed,
    heard: Vec<Complex32>,
    pub sweeper: Sweeper,
    pub counts: Counts,
}

impl<S: Service> Station<S> {
    /// `session` has to differ from that of any earlier run which the UE may remember.
    pub fn new(
        settings: Settings,
        transmitter: Transmitter,
        receiver: Receiver,
        mut service: S,
        session: u32,
    ) -> Self {
        service.start_session(session);
        let sweeper = Sweeper::new(&settings);
        Self {
            contact: sweeper.taps().first().copied().unwrap_or(settings.taps / 2),
            settings,
            transmitter,
            receiver,
            service,
            session,
            stage: Stage::Joining,
            cycle: 0,
            data_cycle: 0,
            misses: 0,
            polled_at: VecDeque::new(),
            extra_wait: 0,
            progress_at: 0,
            fruitless: 0,
            feed: Feed::default(),
            heard: Vec::new(),
            sweeper,
            counts: Counts::default(),
        }
    }

    /// Starts from a sweep that has just been made, and the taps that were chosen from it.
    pub fn start_from(&mut self, levels: &[f64], taps: &[usize]) {
        self.sweeper.start_from(levels, taps);
        self.contact = self.sweeper.taps()[0];
    }

    pub fn start_session(&mut self, session: u32) {
        (self.session, self.stage) = (session, Stage::Joining);
        self.service.start_session(session);
    }

    /// Sets the counters of a station that has yet to send data.
    pub fn age(&mut self, cycles: u32) {
        (self.cycle, self.data_cycle) = (cycles, cycles);
    }

    /// Runs cycles until there is an outcome, or else until `cancel` is set or `go_on` says no after one.
    pub fn run<A: Air>(
        &mut self,
        air: &mut A,
        cancel: &Cancel,
        mut go_on: impl FnMut(&Self, &mut A) -> bool,
    ) -> Result<Option<Outcome>> {
        while !cancel.is_cancelled() {
            let outcome = match self.cycle(air) {
                // A radio cuts its waits short with an error.
                Err(Error::Unfinished(_)) if cancel.is_cancelled() => break,
                outcome => outcome?,
            };
            if !go_on(self, air) || outcome.is_some() {
                return Ok(outcome);
            }
        }
        Ok(None)
    }

    /// Runs one cycle: data, a poll, the answer, and a sweep if one is due.
    pub fn cycle(&mut self, air: &mut dyn Air) -> Result<Option<Outcome>> {
        let request = self.sweeper.request(air).filter(|_| self.misses < RETRIES);
        let urgent = request.is_some() && self.sweeper.is_urgent();
        let ready = self.stage == Stage::Sending && !self.sweeper.taps().is_empty();
        if ready && !urgent && !self.service.window().awaits_receipt() && self.misses == 0 {
            self.send_data(air)?;
            if !self.service.wants_poll(air, &self.settings, self.polled_at.front().copied())? {
                return Ok(None);
            }
        }

        let tap = self.tap_to_try();
        let granted = self.poll(air, tap, request.unwrap_or_default())?;
        self.counts.polls += 1;
        self.fruitless += 1;
        let answer = self.await_answer(air, tap, granted)?;
        if let Some((slots, _)) = request {
            // The UE may have heard the poll even if its answer was lost.
            let end = air.now() + u64::from(slots) * self.settings.sps as u64;
            if let Some(answer) = answer.as_ref().filter(|answer| answer.cycle == self.cycle) {
                if self.settings.wideband {
                    // The answer is read before the silence that ends it is over.
                    air.rest_until(air.now() + (SPAN * self.settings.sps) as u64)?;
                }
                self.sweeper.measure(air, answer.antennas.into())?;
            }
            self.sweeper.charge(slots);
            air.rest_until(end)?;
        }
        match answer {
            Some(answer) => {
                if self.misses >= RETRIES && tap != self.contact {
                    self.sweeper.found_through(tap);
                }
                self.contact = self.sweeper.take_new_first().unwrap_or(tap);
                (self.misses, self.counts.answers) = (0, self.counts.answers + 1);
                if let Some(outcome) = self.take_answer(&answer, air)? {
                    return Ok(Some(outcome));
                }
            }
            None => self.misses += 1,
        }
        self.back_off(air)
    }

    /// Whether the UE is in the session, and answers.
    pub fn is_connected(&self) -> bool {
        self.stage == Stage::Sending && self.misses < RETRIES
    }

    fn send_data(&mut self, air: &mut dyn Air) -> Result<()> {
        let length = self.service.begin_turn(air, &self.settings)?;
        let most = if self.fruitless >= FRUITLESS { PROBE_FRAMES } else { BURST_FRAMES };
        // A radio's time stands still while it sends.
        let (start, mut frames, mut samples) = (air.now(), 0, 0);
        while frames < most && samples < length {
            let Some(pdu) = self.service.next_frame(start + samples)? else { break };
            match pdu.repeats {
                0 => self.counts.bytes += pdu.payload.len() as u64,
                _ => self.counts.repeats += 1,
            }
            pdu.shape(&mut self.transmitter, self.settings.modulation, self.sweeper.taps(), &mut self.feed);
            air.send(&self.feed)?;
            (frames, samples) = (frames + 1, samples + self.feed.samples.len() as u64);
            self.data_cycle = self.cycle.wrapping_add(1);
        }
        self.counts.frames += frames;
        Ok(())
    }

    /// The tap that last worked; then, by turns, those in use and all the others.
    fn tap_to_try(&self) -> usize {
        /// Steps of the golden ratio spread the first tries along the waveguide.
        const STRIDE: f64 = 0.618_033_988_749_895;
        let Some(attempt) = self.misses.checked_sub(RETRIES) else { return self.contact };
        let (taps, held) = (self.sweeper.taps(), matches!(self.settings.policy, Policy::Hold(_)));
        if held {
            taps[(attempt + 1) % taps.len()]
        } else if attempt % 2 == 1 && !taps.is_empty() {
            taps[attempt / 2 % taps.len()]
        } else {
            ((attempt as f64 * STRIDE).fract() * self.settings.taps as f64) as usize
        }
    }

    /// The samples for which the UE holds its answer back, so that the base station is listening by then.
    fn pause(&self, timing: Timing) -> u64 {
        timing.switching << self.misses.min(2)
    }

    /// Gives the samples of data that the UE may send in return.
    fn poll(&mut self, air: &mut dyn Air, tap: usize, (beacon, antenna): (u32, u8)) -> Result<u64> {
        self.cycle = self.cycle.wrapping_add(1);
        let pause = self.pause(air.timing()).div_ceil(self.settings.sps as u64) as u32;
        let (body, granted) = self.service.poll(self.stage);
        let (session, cycle, stage) = (self.session, self.cycle, self.stage);
        let poll = Poll { session, cycle, stage, antenna, pause, beacon, body };
        poll.shape(&mut self.transmitter, tap, &mut self.feed);
        air.send(&self.feed).map(|()| granted * self.settings.sps as u64)
    }

    /// Listens for the answer to the latest poll. Failing that, a late one is still worth having.
    fn await_answer(&mut self, air: &mut dyn Air, tap: usize, granted: u64) -> Result<Option<BlockAck>> {
        air.turn(tap)?;
        let (timing, sps) = (air.timing(), self.settings.sps as u64);
        let usual = longest_ack_slots(self.settings.wideband) * sps
            + self.settings.lag(timing)
            + self.pause(timing)
            + timing.latency
            + granted;
        self.polled_at.truncate(REMEMBERED_POLLS - 1);
        self.polled_at.push_front(air.now());
        let deadline = air.now() + usual + self.extra_wait + self.rest(air.now());
        let (mut latest, mut delay, mut data) = (None::<BlockAck>, None, 0);
        let is_ours = |answer: &BlockAck| {
            answer.session == self.session && matches!(answer.body, AckBody::Packets(_)) == S::CARRIES_PACKETS
        };
        while air.now() < deadline && latest.as_ref().is_none_or(|answer| answer.cycle != self.cycle) {
            air.hear(&mut self.heard)?;
            self.receiver.push(&self.heard, |frame| {
                if frame.kind == Kind::Data {
                    data += frame.slots as u64 * sps;
                    self.service.accept(frame);
                } else if let Some(answer) = BlockAck::read(frame).filter(is_ours) {
                    let age = self.cycle.wrapping_sub(answer.cycle) as usize;
                    delay = delay.max(self.polled_at.get(age).map(|time| air.now() - time));
                    latest = Some(answer);
                }
            });
            self.service.take_input(air.now())?;
        }
        if let Some(delay) = delay {
            self.service.note_turnaround(delay.saturating_sub(data));
            // Twice what an answer has been seen to overrun by, and forgotten slowly.
            let overrun = (2 * delay.saturating_sub(usual)).min(self.settings.samples(LONGEST_EXTRA_WAIT));
            self.extra_wait = overrun.max(self.extra_wait - self.extra_wait / 16);
        }
        // One from before the latest data says nothing about it.
        Ok(latest.filter(|answer| answer.cycle.wrapping_sub(self.data_cycle) < u32::MAX / 2))
    }

    fn take_answer(&mut self, answer: &BlockAck, air: &mut dyn Air) -> Result<Option<Outcome>> {
        match self.service.take_answer(answer, self.stage, &mut self.counts)? {
            Verdict::Restart => self.start_session(self.session.wrapping_add(1)),
            Verdict::Waiting => {}
            Verdict::Joined => self.stage = Stage::Sending,
            Verdict::Settled { sent, lost, is_well } => {
                self.sweeper.note_losses(sent, lost);
                if lost == sent && (!is_well || self.sweeper.taps().is_empty()) {
                    return Ok(None);
                }
            }
            Verdict::Delivered => {
                self.stage = Stage::Closing;
                (0..CLOSINGS).try_for_each(|_| self.poll(air, self.contact, (0, 0)).map(drop))?;
                air.turn(self.contact)?;
                return Ok(Some(Outcome::Delivered));
            }
            Verdict::Failed(reason) => return Ok(Some(Outcome::Failed(reason))),
        }
        (self.progress_at, self.fruitless) = (air.now(), 0);
        Ok(None)
    }

    /// While nothing gets through, it keeps off the air for longer and longer: for these samples.
    fn rest(&self, now: u64) -> u64 {
        let longest = if self.fruitless < FRUITLESS { 0 } else { self.settings.samples(LONGEST_REST) };
        ((now - self.progress_at) / 32).min(longest)
    }

    /// Rests, unless it has just done so in waiting for an answer, and at last gives up.
    fn back_off(&mut self, air: &mut dyn Air) -> Result<Option<Outcome>> {
        if self.sweeper.unaligned >= sweeper::ALIGNMENTS && self.sweeper.taps().is_empty() {
            return Ok(Some(Outcome::Failed(UNALIGNED.into())));
        }
        let (stalled, settings) = (air.now() - self.progress_at, &self.settings);
        if self.fruitless < FRUITLESS {
            return Ok(None);
        }
        if stalled < settings.samples(settings.timeout) || (settings.waits_for_ue && self.counts.answers == 0)
        {
            air.rest_until(air.now() + if self.misses == 0 { self.rest(air.now()) } else { 0 })?;
            return Ok(None);
        }
        let time = si(settings.timeout, "s");
        Ok(Some(Outcome::Failed(if self.misses >= RETRIES {
            format!("gave up after {time} with no answer from the UE; raise the power, or --timeout")
        } else if self.sweeper.taps().is_empty() && self.sweeper.unaligned > 0 {
            format!("gave up after {time}: {UNALIGNED}")
        } else if self.sweeper.taps().is_empty() {
            format!("gave up after {time}: the UE answers, but no sweep found its beacon; give --taps")
        } else {
            format!(
                "gave up after {time} in which the UE answered but no data frame arrived; raise the power, \
                 or try --fec 1/2, a lower --psk or --select separation. A real switch may need padsm calibrate"
            )
        })))
    }
}
