//! The air between a base station and a UE in one process. One thread runs both, so a seed repeats.
//!
//! Only the direction in use is emulated, and neither while both ends rest.

use num_complex::Complex32;
use rand::RngExt;

use super::{EmulatedListener, Faults, Pacer};
use padsm_channel::{Emulator, Setup};
use padsm_common::error::Result;
use padsm_common::math::{Random, random};
use padsm_mac::{Air, Client, FileReceiver, PayloadSink, Reply, Terminal, Timing};
use padsm_phy::selection::Listener;
use padsm_phy::waveform::{Feed, tap_code};

/// The slots of uplink that are emulated at a time.
const STEP: usize = 64;
/// The silence after a poll, in which the emulator empties and the UE decodes: slots, and samples.
const TURNAROUND: [usize; 2] = [256, 1536];
/// The slots of uplink that are emulated after a poll, and after the UE's data. Longer silences are skipped.
const LISTENED: u64 = 4096;
/// The stream of random numbers for lost frames and host latency.
const MISHAPS: u64 = 100;

/// One channel, in each of its uses.
pub struct Channels {
    pub setup: Setup,
    pub downlink: Emulator,
    pub uplink: Emulator,
    /// From each of the UE's antennas.
    pub beacons: EmulatedListener,
    /// The chance that a frame, in either direction, is wiped out.
    pub frame_loss: f64,
    /// The UE's host holds each answer back for up to this many seconds.
    pub latency: f64,
}

impl Channels {
    /// Sends `feed` from the sample `now`, and replaces `received` with what the other end gets.
    fn carry(
        &mut self,
        down: bool,
        now: u64,
        feed: &Feed,
        faults: &mut Option<Faults>,
        received: &mut Vec<Complex32>,
    ) {
        let span = now..now + feed.samples.len() as u64;
        if let Some(obstacles) = faults.as_mut().and_then(|faults| faults.begin(span, &feed.codes)) {
            self.downlink.set_obstacles(&obstacles);
            self.uplink.set_obstacles(&obstacles);
            self.beacons.set_obstacles(&obstacles);
        }
        let emulator = if down { &mut self.downlink } else { &mut self.uplink };
        received.clear();
        emulator.process(feed, received);
        if let Some(faults) = faults {
            faults.interfere(now, emulator.nr(), received);
            received.drain(faults.dropped(now, emulator.nr(), received.len()));
        }
    }
}

/// A [`Reply`] on its way. Times are in samples.
struct Uplink {
    /// Its frames, one after the other.
    samples: Vec<Complex32>,
    start: u64,
    /// When its answer starts, and when its beacon ends.
    answer_at: u64,
    end: u64,
    antenna: usize,
}

pub struct EmulatedAir<I, C = FileReceiver> {
    channels: Channels,
    pub terminal: Terminal<C>,
    pub sink: I,
    pub faults: Option<Faults>,
    /// Without one, time passes as fast as it can be computed.
    pub pacer: Option<Pacer>,
    now: u64,
    sending: bool,
    tap: usize,
    /// The sample up to which the uplink is emulated, though the UE may be silent.
    busy_until: u64,
    reply: Option<Uplink>,
    random: Random,
    feed: Feed,
    received: Vec<Complex32>,
}

impl<I: PayloadSink, C: Client> EmulatedAir<I, C> {
    pub fn new(channels: Channels, terminal: Terminal<C>, sink: I) -> Self {
        Self {
            random: random(channels.setup.seed, &[MISHAPS]),
            channels,
            terminal,
            sink,
            faults: None,
            pacer: None,
            now: 0,
            sending: false,
            tap: 0,
            busy_until: 0,
            reply: None,
            feed: Feed::default(),
            received: Vec::new(),
        }
    }

    /// The air time so far, in seconds.
    pub fn time(&self) -> f64 {
        self.now as f64 / self.channels.setup.sample_rate()
    }

    fn sps(&self) -> usize {
        self.channels.setup.waveform.sps()
    }

    fn loses_frame(&mut self) -> bool {
        self.random.random::<f64>() < self.channels.frame_loss
    }

    fn silence(&mut self, slots: usize, code: u8) {
        let samples = slots * self.sps();
        self.feed.samples.clear();
        self.feed.samples.resize(samples, Complex32::ZERO);
        self.feed.codes.clear();
        self.feed.codes.resize(slots, code);
    }

    /// Sends a frame down to the UE, or else the feed that is held here.
    fn descend(&mut self, frame: Option<&Feed>) -> Result<()> {
        if !std::mem::replace(&mut self.sending, true) {
            self.channels.downlink.set_time(self.time());
        }
        let feed = frame.unwrap_or(&self.feed);
        self.channels.carry(true, self.now, feed, &mut self.faults, &mut self.received);
        self.pass(feed.samples.len() as u64)?;
        self.terminal.push(&self.received, &mut self.sink)
    }

    /// Lets these samples pass. Nothing that they carry may reach an end before then.
    fn pass(&mut self, samples: u64) -> Result<()> {
        self.now += samples;
        let time = self.time();
        self.pacer.iter_mut().for_each(|pacer| pacer.wait_for(time));
        self.terminal.client.take_input(self.now)
    }

    /// Puts a reply on its way, from a UE that heard the poll at the sample `heard_at`.
    fn launch(&mut self, reply: Reply, heard_at: u64) -> Uplink {
        let (mut samples, mut data, sps) = (Vec::new(), 0, self.sps());
        for frame in &reply.frames {
            data = samples.len();
            samples.extend(&frame.samples);
            if self.loses_frame() {
                samples[data..].fill(Complex32::ZERO);
            }
        }
        let latency = self.random.random::<f64>() * self.channels.latency * self.channels.setup.sample_rate();
        let start = heard_at + (reply.pause * sps) as u64 + latency as u64;
        let end = start + (samples.len() + reply.beacon * sps) as u64;
        Uplink { samples, start, answer_at: start + data as u64, end, antenna: reply.antenna }
    }
}

impl<I: PayloadSink, C: Client> Air for EmulatedAir<I, C> {
    fn timing(&self) -> Timing {
        Timing { switching: 0, latency: 0, sweep_share: 0.005, real_time: false }
    }

    fn now(&self) -> u64 {
        self.now
    }

    fn send(&mut self, frame: &Feed) -> Result<()> {
        if self.loses_frame() {
            self.silence(frame.codes.len(), 0);
            return self.descend(None);
        }
        self.descend(Some(frame))
    }

    fn turn(&mut self, tap: usize) -> Result<()> {
        let (sps, setup) = (self.sps(), &self.channels.setup);
        let delay = (setup.impairments.delay + setup.switch.skew.abs()) as usize;
        let (travel, turnaround) =
            (self.channels.downlink.longest_delay(), TURNAROUND[0] + TURNAROUND[1] / sps);
        let listens_at = self.now + (turnaround * sps) as u64;
        self.silence(turnaround + delay + travel.div_ceil(sps), 0);
        self.descend(None)?;
        // The time that the poll spent on its way is the UE's. The base station knows nothing of it.
        let heard_at = std::mem::replace(&mut self.now, listens_at);
        (self.sending, self.tap, self.busy_until) = (false, tap, self.now + LISTENED * sps as u64);
        self.channels.uplink.set_time(self.time());
        // A UE that still holds an earlier answer back is deaf to this poll.
        if self.reply.as_ref().is_some_and(|reply| reply.start > self.now) {
            self.terminal.miss_poll();
        } else {
            self.reply = self.terminal.reply(self.now)?.map(|reply| self.launch(reply, heard_at));
        }
        Ok(())
    }

    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        let (step, listened) = ((STEP * self.sps()) as u64, LISTENED * self.sps() as u64);
        let near = |reply: &Uplink| {
            (reply.start.saturating_sub(8 * step)..reply.answer_at + listened).contains(&self.now)
        };
        if self.now >= self.busy_until && !self.reply.as_ref().is_some_and(near) {
            self.pass(4 * step)?;
            self.channels.uplink.set_time(self.time());
            samples.clear();
            return Ok(());
        }
        self.silence(STEP, tap_code(self.tap));
        if let Some(Uplink { samples, start, .. }) = &self.reply {
            let (early, late) = (start.saturating_sub(self.now), self.now.saturating_sub(*start));
            let sent = samples.iter().skip(late as usize);
            self.feed.samples.iter_mut().skip(early as usize).zip(sent).for_each(|(out, sent)| *out = *sent);
        }
        self.channels.carry(false, self.now, &self.feed, &mut self.faults, samples);
        self.pass(step)
    }

    fn rest_until(&mut self, time: u64) -> Result<()> {
        self.pass(time.saturating_sub(self.now))
    }
}

impl<I: PayloadSink, C: Client> Listener for EmulatedAir<I, C> {
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()> {
        let (time, sps) = (self.time(), self.sps());
        self.now += (discard + samples.len()) as u64;
        let delay =
            self.channels.setup.impairments.delay as usize * sps + self.channels.uplink.longest_delay();
        let Some(reply) = self.reply.as_ref().filter(|reply| self.now <= reply.end + delay as u64) else {
            samples.fill(Complex32::ZERO);
            return Ok(());
        };
        let beacon = &mut self.channels.beacons;
        beacon.beacon_from(reply.antenna);
        beacon.set_time(time);
        beacon.listen(tap, discard, samples)?;
        if let Some(faults) = &mut self.faults {
            faults.interfere(self.now - samples.len() as u64, 1, samples);
        }
        Ok(())
    }

    /// The count that the beacon's phase follows.
    fn position(&self) -> u64 {
        self.channels.beacons.position()
    }
}
