//! The emulated channel between a base station and its UEs in one process. One thread runs every end, so a
//! seed gives a reproducible run.
//!
//! Only the direction in use is emulated, and only to the UEs that a frame is addressed to. Nothing is
//! emulated while all ends are idle.

use num_complex::Complex32;
use rand::RngExt;

use super::{EmulatedListener, Faults, Pacer};
use padsm_channel::{Emulator, Setup};
use padsm_common::error::Result;
use padsm_common::math::{Random, from_db, random};
use padsm_mac::{Air, PayloadSink, Reply, Terminal, Timing};
use padsm_phy::selection::Listener;
use padsm_phy::waveform::{Feed, tap_code};

/// The share of the air time for one user's periodic sweeps.
pub const SWEEP_SHARE: f64 = 0.005;
/// The slots of uplink that are emulated at a time.
const STEP: usize = 64;
/// The silence after a poll, in which the emulator's delay lines drain and the UE decodes. It is the sum of
/// this many slots and this many samples.
const TURNAROUND: [usize; 2] = [256, 1536];
/// The slots of uplink that are emulated after a poll, and after the start of an answer. Longer silences are skipped.
const LISTENED: u64 = 4096;
/// The id of the random number stream for lost frames and host latency.
const MISHAPS: u64 = 100;

/// The emulators of one UE's channel: downlink, uplink and beacon.
pub struct Channels {
    pub setup: Setup,
    pub downlink: Emulator,
    pub uplink: Emulator,
    /// The beacon from each of the UE's antennas.
    pub beacons: EmulatedListener,
    /// The probability that a frame, in either direction, is erased.
    pub frame_loss: f64,
    /// The UE's host latency: each reply is delayed by up to this many seconds.
    pub latency: f64,
}

/// A UE's [`Reply`] that is being transmitted. Times are in samples.
struct Uplink {
    /// The reply's frames, one after the other.
    samples: Vec<Complex32>,
    start: u64,
    /// When the answer starts, and when the beacon ends.
    answer_at: u64,
    end: u64,
    antenna: usize,
}

pub struct EmulatedUe {
    pub terminal: Terminal,
    channels: Channels,
    reply: Option<Uplink>,
    /// The sample that the uplink's emulator has reached, and the part of its output that the base station
    /// has not read yet.
    uplink_at: Option<u64>,
    arriving: Vec<Complex32>,
}

impl EmulatedUe {
    pub fn new(terminal: Terminal, channels: Channels) -> Self {
        Self { terminal, channels, reply: None, uplink_at: None, arriving: Vec::new() }
    }

    /// Whether the UE accepts frames with this address.
    fn takes(&self, address: u8) -> bool {
        address == 0 || self.terminal.id().is_none_or(|id| id == address)
    }

    /// Emulates the uplink from the sample `now`. `feed` starts out silent, and is filled with the part of
    /// the UE's reply that falls in its span.
    fn ascend(&mut self, feed: &mut Feed, now: u64) {
        if self.uplink_at.replace(now + feed.samples.len() as u64) != Some(now) {
            self.channels.uplink.set_time(now as f64 / self.channels.setup.sample_rate());
        }
        if let Some(Uplink { samples, start, .. }) = &self.reply {
            let (early, late) = (start.saturating_sub(now) as usize, now.saturating_sub(*start) as usize);
            let (room, sent) =
                (feed.samples.get_mut(early..).unwrap_or_default(), samples.get(late..).unwrap_or_default());
            let count = room.len().min(sent.len());
            room[..count].copy_from_slice(&sent[..count]);
        }
        self.channels.uplink.process(feed, &mut self.arriving);
    }
}

pub struct EmulatedAir<I> {
    /// The UEs, starting with user 1.
    pub ues: Vec<EmulatedUe>,
    /// The sink for the frames and payload that all UEs receive.
    pub sink: I,
    pub faults: Option<Faults>,
    /// Paces the emulator to the wall clock. With `None`, it runs as fast as it can.
    pub pacer: Option<Pacer>,
    setup: Setup,
    now: u64,
    is_sending: bool,
    /// The address of the latest frames, and the tap that the base station listens through.
    address: u8,
    tap: usize,
    /// The sample up to which the uplink is emulated even if every UE is silent.
    busy_until: u64,
    random: Random,
    feed: Feed,
    received: Vec<Complex32>,
}

impl<I: PayloadSink> EmulatedAir<I> {
    pub fn new(ues: Vec<EmulatedUe>, sink: I) -> Self {
        let setup = ues[0].channels.setup;
        Self {
            ues,
            sink,
            faults: None,
            pacer: None,
            setup,
            now: 0,
            is_sending: false,
            address: 0,
            tap: 0,
            busy_until: 0,
            random: random(setup.seed, &[MISHAPS]),
            feed: Feed::default(),
            received: Vec::new(),
        }
    }

    /// The air time so far, in seconds.
    pub fn time(&self) -> f64 {
        self.now as f64 / self.setup.sample_rate()
    }

    fn sps(&self) -> usize {
        self.setup.waveform.sps()
    }

    /// The index of the UE that the base station is addressing, or 0 if no UE has that address.
    fn addressed(&self) -> usize {
        self.ues.iter().position(|ue| ue.takes(self.address)).unwrap_or(0)
    }

    fn loses_frame(&mut self) -> bool {
        self.random.random::<f64>() < self.ues[0].channels.frame_loss
    }

    fn silence(&mut self, slots: usize, code: u8) {
        let samples = slots * self.sps();
        self.feed.samples.clear();
        self.feed.samples.resize(samples, Complex32::ZERO);
        self.feed.codes.clear();
        self.feed.codes.resize(slots, code);
    }

    /// Starts the faults that are due during `frame`, or during `self.feed` if there is no frame.
    fn begin_faults(&mut self, frame: Option<&Feed>) {
        let feed = frame.unwrap_or(&self.feed);
        let span = self.now..self.now + feed.samples.len() as u64;
        let Some(obstacles) = self.faults.as_mut().and_then(|faults| faults.begin(span, &feed.codes)) else {
            return;
        };
        for EmulatedUe { channels, .. } in &mut self.ues {
            channels.downlink.set_obstacles(&obstacles);
            channels.uplink.set_obstacles(&obstacles);
            channels.beacons.set_obstacles(&obstacles);
        }
    }

    /// Emulates the downlink to the addressed UEs: with `frame`, or with `self.feed` if there is no frame.
    fn descend(&mut self, frame: Option<&Feed>) -> Result<()> {
        let (start, time, was_sending) =
            (self.now, self.time(), std::mem::replace(&mut self.is_sending, true));
        self.begin_faults(frame);
        self.pass(frame.unwrap_or(&self.feed).samples.len() as u64)?;
        for ue in self.ues.iter_mut().filter(|ue| ue.takes(self.address)) {
            let downlink = &mut ue.channels.downlink;
            if !was_sending {
                downlink.set_time(time);
            }
            self.received.clear();
            downlink.process(frame.unwrap_or(&self.feed), &mut self.received);
            self.faults.iter_mut().for_each(|faults| faults.damage(start, downlink.nr(), &mut self.received));
            ue.terminal.push(&self.received, &mut self.sink)?;
        }
        Ok(())
    }

    /// Advances the air time by `samples`. Call it before those samples reach an end, so that the pacer can delay them.
    fn pass(&mut self, samples: u64) -> Result<()> {
        self.now += samples;
        let time = self.time();
        self.pacer.iter_mut().for_each(|pacer| pacer.wait_for(time));
        self.ues.iter_mut().try_for_each(|ue| ue.terminal.take_input(self.now))
    }

    /// Schedules the transmission of a UE's reply to a poll that it heard at the sample `heard_at`.
    fn launch(&mut self, reply: Reply, heard_at: u64) -> Uplink {
        let (mut samples, mut data, sps) = (Vec::new(), 0, self.sps());
        for frame in &reply.frames {
            data = samples.len();
            samples.extend_from_slice(&frame.samples);
            if self.loses_frame() {
                samples[data..].fill(Complex32::ZERO);
            }
        }
        let latency = self.random.random::<f64>() * self.ues[0].channels.latency * self.setup.sample_rate();
        let start = heard_at + (reply.pause * sps) as u64 + latency as u64;
        let end = start + (samples.len() + reply.beacon * sps) as u64;
        Uplink { samples, start, answer_at: start + data as u64, end, antenna: reply.antenna }
    }

    /// Replaces `samples` with the sum of the uplinks from the UEs whose indices are in `senders`. Each
    /// uplink has its own gain and noise, so colliding replies are scaled to a common gain, and their noise
    /// adds up.
    fn mix(&mut self, senders: &[usize], samples: &mut Vec<Complex32>) {
        if let [sender] = *senders {
            return samples.append(&mut self.ues[sender].arriving);
        }
        let full_scale = |index: usize| self.ues[index].channels.uplink.full_scale_dbm();
        let loudest = senders.iter().map(|&index| full_scale(index)).fold(f64::MIN, f64::max);
        let gains =
            Vec::from_iter(senders.iter().map(|&index| from_db((full_scale(index) - loudest) / 2.0) as f32));
        let count = senders.iter().map(|&index| self.ues[index].arriving.len()).min().unwrap_or(0);
        samples.resize(count, Complex32::ZERO);
        for (&index, gain) in senders.iter().zip(gains) {
            samples
                .iter_mut()
                .zip(self.ues[index].arriving.drain(..count))
                .for_each(|(sum, sample)| *sum += sample * gain);
        }
    }
}

impl<I: PayloadSink> Air for EmulatedAir<I> {
    fn timing(&self) -> Timing {
        Timing { switching: 0, latency: 0, sweep_share: SWEEP_SHARE, real_time: false }
    }

    fn now(&self) -> u64 {
        self.now
    }

    fn address(&mut self, user: u8) {
        self.address = user;
    }

    fn send(&mut self, frame: &Feed) -> Result<()> {
        if self.loses_frame() {
            self.silence(frame.codes.len(), 0);
            return self.descend(None);
        }
        self.descend(Some(frame))
    }

    fn turn(&mut self, tap: usize) -> Result<()> {
        let sps = self.sps();
        let delay = (self.setup.impairments.delay + self.setup.switch.skew.abs()) as usize;
        let travel = self.ues.iter().map(|ue| ue.channels.downlink.longest_delay()).max().unwrap_or(0);
        let turnaround = TURNAROUND[0] + TURNAROUND[1] / sps;
        let listens_at = self.now + (turnaround * sps) as u64;
        self.silence(turnaround + delay + travel.div_ceil(sps), 0);
        self.descend(None)?;
        // The base station does not know the propagation delay, so only the UE's reply is shifted by it.
        let heard_at = std::mem::replace(&mut self.now, listens_at);
        (self.is_sending, self.tap, self.busy_until) = (false, tap, self.now + LISTENED * sps as u64);
        for index in 0..self.ues.len() {
            let ue = &mut self.ues[index];
            ue.arriving.clear();
            // A UE whose earlier reply is still waiting to be sent misses this poll.
            if ue.reply.as_ref().is_some_and(|reply| reply.start > self.now) {
                ue.terminal.miss_question();
            } else {
                self.ues[index].reply =
                    ue.terminal.reply(self.now)?.map(|reply| self.launch(reply, heard_at));
            }
        }
        Ok(())
    }

    fn hear(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        let (step, listened) = ((STEP * self.sps()) as u64, LISTENED * self.sps() as u64);
        let is_near = |reply: &Uplink| {
            (reply.start.saturating_sub(8 * step)..reply.answer_at + listened).contains(&self.now)
        };
        let mut senders = Vec::from_iter(
            (0..self.ues.len()).filter(|&index| self.ues[index].reply.as_ref().is_some_and(is_near)),
        );
        samples.clear();
        if senders.is_empty() && self.now >= self.busy_until {
            return self.pass(4 * step);
        } else if senders.is_empty() {
            senders.push(self.addressed());
        }
        self.silence(STEP, tap_code(self.tap));
        self.begin_faults(None);
        for &index in &senders {
            self.ues[index].ascend(&mut self.feed, self.now);
            if senders.len() > 1 {
                self.feed.samples.fill(Complex32::ZERO);
            }
        }
        self.mix(&senders, samples);
        self.faults.iter_mut().for_each(|faults| faults.damage(self.now, 1, samples));
        self.pass(step)
    }

    fn rest_until(&mut self, time: u64) -> Result<()> {
        self.pass(time.saturating_sub(self.now))
    }
}

impl<I: PayloadSink> Listener for EmulatedAir<I> {
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()> {
        let (time, sps, index) = (self.time(), self.sps(), self.addressed());
        self.now += (discard + samples.len()) as u64;
        let EmulatedUe { channels, reply, .. } = &mut self.ues[index];
        let delay = self.setup.impairments.delay as usize * sps + channels.uplink.longest_delay();
        let Some(reply) = reply.as_ref().filter(|reply| self.now <= reply.end + delay as u64) else {
            samples.fill(Complex32::ZERO);
            return Ok(());
        };
        channels.beacons.beacon_from(reply.antenna);
        channels.beacons.set_time(time);
        channels.beacons.listen(tap, discard, samples)?;
        if let Some(faults) = &mut self.faults {
            faults.interfere(self.now - samples.len() as u64, 1, samples);
        }
        Ok(())
    }

    /// The sample count of the beacon's emulator, from which the beacon's phase follows.
    fn position(&self) -> u64 {
        self.ues[self.addressed()].channels.beacons.position()
    }
}
