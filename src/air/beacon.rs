//! A base station that listens to the beacon through the emulator.

use num_complex::Complex32;

use padsm_channel::{Blockage, Emulator};
use padsm_common::error::Result;
use padsm_phy::selection::{Listener, beacon};
use padsm_phy::waveform::{Feed, Waveform, tap_code};

/// The slots of beacon that go into the emulator at a time.
const STEP: usize = 32;

/// The emulated uplink from one of the UE's antennas.
struct Path {
    uplink: Emulator,
    samples_in: u64,
    samples_out: u64,
}

pub struct EmulatedListener {
    paths: Vec<Path>,
    antenna: usize,
    /// [`STEP`] slots of beacon. They hold a whole number of the tone's periods, so the same samples are sent
    /// again and again.
    feed: Feed,
    position: u64,
    received: Vec<Complex32>,
}

impl EmulatedListener {
    /// `uplinks` has one emulator for each antenna that can send the beacon.
    pub fn new(uplinks: impl IntoIterator<Item = Emulator>, waveform: Waveform) -> Self {
        let paths =
            uplinks.into_iter().map(|uplink| Path { uplink, samples_in: 0, samples_out: 0 }).collect();
        let feed = beacon(waveform, STEP);
        Self { paths, antenna: 0, feed, position: 0, received: Vec::new() }
    }

    /// Sets the channel's time, in seconds from its start.
    pub fn set_time(&mut self, time: f64) {
        self.paths.iter_mut().for_each(|path| path.uplink.set_time(time));
    }

    /// See [`Emulator::set_obstacles`].
    pub fn set_obstacles(&mut self, obstacles: &[Blockage]) {
        self.paths.iter_mut().for_each(|path| path.uplink.set_obstacles(obstacles));
    }
}

impl Listener for EmulatedListener {
    fn listen(&mut self, tap: Option<usize>, discard: usize, samples: &mut [Complex32]) -> Result<()> {
        self.feed.codes.fill(tap.map_or(0, tap_code));
        let path = &mut self.paths[self.antenna];
        // Start late enough that all the beacon's echoes have arrived, as if it had long been on.
        let steady = path.uplink.longest_delay() as u64;
        let start = path.samples_in.max(self.position).max(steady) + discard as u64;
        let mut filled = 0;
        while filled < samples.len() {
            self.received.clear();
            path.uplink.process(&self.feed, &mut self.received);
            path.samples_in += self.feed.samples.len() as u64;
            let early = start.saturating_sub(path.samples_out).min(self.received.len() as u64) as usize;
            let count = (self.received.len() - early).min(samples.len() - filled);
            samples[filled..][..count].copy_from_slice(&self.received[early..][..count]);
            filled += count;
            path.samples_out += self.received.len() as u64;
        }
        self.position = start + samples.len() as u64;
        Ok(())
    }

    fn position(&self) -> u64 {
        self.position
    }

    fn beacon_from(&mut self, antenna: usize) -> bool {
        self.antenna = if antenna < self.paths.len() { antenna } else { self.antenna };
        self.antenna == antenna
    }
}
