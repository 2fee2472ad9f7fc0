//! From the feed to the antennas: the switch, then each tap's delay and gains.

use num_complex::Complex32;

use super::block::{BLOCK, Block, Parts, RUN, Signal};
use super::switch::{Gate, SPAN};
use super::{Blockage, Fading, Setup, SwitchModel};
use crate::history::History;
use crate::simd::{Backend, vectorized};
use crate::waveform::sinc::{self, REACH};
use crate::waveform::tap_code;

/// The blocks for which a moving UE's delays are held.
const DELAY_BLOCKS: i64 = 16;

struct Tap {
    gate: Gate,
    /// In samples.
    delay: f64,
}

pub struct Waveguide {
    backend: Backend,
    fading: Fading,
    taps: Vec<Tap>,
    sps: usize,
    sample_rate: f64,
    switch: SwitchModel,
    /// What scales a gain for a selected tap, on top of its leak, and for the leak.
    selected_level: f32,
    leak_level: f32,
    /// The samples for which a gain is held.
    hold: i64,
    /// The samples before and after a block that it may draw on, or whose tap codes it may.
    history: i64,
    lookahead: i64,

    samples: Signal,
    /// One for each sample.
    codes: History<u8>,
    spread_codes: Vec<u8>,
    /// The time at sample 0, in seconds, and whether the delays follow it.
    epoch: f64,
    delays_move: bool,
    /// The first sample of the next block.
    position: i64,
    /// For each antenna, the sum of all the taps' leaks at each whole delay, and when it is stale.
    leak: Vec<Vec<Complex32>>,
    leak_expires: i64,
    delayed: Box<Block>,
    antennas: Vec<Block>,
}

fn hold(fading: &Fading, sample_rate: f64) -> i64 {
    (fading.hold_time() * sample_rate).round().clamp(1.0, 1e15) as i64
}

impl Waveguide {
    /// `level` scales the output.
    pub fn new(backend: Backend, setup: &Setup, fading: Fading, level: f64) -> Self {
        let matched = Gate::new(setup, setup.switch.skew);
        let tap = |tap| {
            let delay = fading.delay(tap);
            let early = || Gate::new(setup, setup.switch.skew - delay.guide * setup.symbol_rate);
            Tap {
                gate: if setup.switch.unmatched_lines { early() } else { matched.clone() },
                delay: if setup.tap_delays { delay.total() * setup.sample_rate() } else { 0.0 },
            }
        };
        let taps: Vec<_> = (0..fading.taps()).map(tap).collect();
        let sps = setup.waveform.sps();
        let longest = (0..fading.taps()).map(|tap| fading.longest_delay(tap)).fold(0.0, f64::max);
        let longest = if setup.tap_delays { (longest * setup.sample_rate()).ceil() as usize } else { 0 };
        let reach =
            |side: usize| taps.iter().map(|tap| tap.gate.reach()[side]).fold(0, i64::max) + REACH as i64 + 1;
        let history = reach(0) + longest as i64;
        let leak = setup.switch.leak();
        Self {
            backend,
            sps,
            sample_rate: setup.sample_rate(),
            switch: setup.switch,
            selected_level: (level * (1.0 - leak)) as f32,
            leak_level: (level * leak) as f32,
            hold: hold(&fading, setup.sample_rate()),
            history,
            lookahead: reach(1),
            samples: Signal::new(history as usize),
            codes: History::new(history as usize),
            spread_codes: Vec::new(),
            epoch: 0.0,
            delays_move: setup.tap_delays && fading.is_moving(),
            position: 0,
            leak: vec![vec![Complex32::ZERO; longest + 2]; fading.nr()],
            leak_expires: 0,
            delayed: Box::new(Block::ZERO),
            antennas: vec![Block::ZERO; fading.nr()],
            taps,
            fading,
        }
    }

    /// The longest delay, in samples.
    pub fn longest_delay(&self) -> usize {
        self.leak[0].len() - 2
    }

    /// Makes the next sample to be pushed the one at this time.
    pub fn set_time(&mut self, time: f64) {
        self.epoch = time - self.samples.end() as f64 / self.sample_rate;
        if self.fading.hold_time().is_finite() {
            self.leak_expires = self.position;
        }
    }

    pub fn set_obstacles(&mut self, obstacles: &[Blockage]) {
        self.fading.obstacles = obstacles.to_vec();
        (self.hold, self.leak_expires) = (hold(&self.fading, self.sample_rate), self.position);
    }

    pub fn push_samples(&mut self, samples: Parts) {
        self.samples.extend(samples);
    }

    /// Takes one code for each slot.
    pub fn push_codes(&mut self, codes: &[u8]) {
        const WORD: usize = 8;
        let (sps, length) = (self.sps, codes.len() * self.sps);
        self.spread_codes.resize(length + WORD, 0);
        let (spread, stuck) = (self.spread_codes.as_mut_slice(), self.switch.stuck_at.map(tap_code));
        for (slot, &code) in codes.iter().enumerate() {
            // One store fills a short slot, and the next slot overwrites what is too much.
            match stuck.unwrap_or(code) {
                code if sps <= WORD => spread[slot * sps..][..WORD].fill(code),
                code => spread[slot * sps..][..sps].fill(code),
            }
        }
        self.codes.extend(spread[..length].iter().copied());
    }

    /// The next block at each antenna, if enough has been pushed.
    pub fn next_block(&mut self) -> Option<&[Block]> {
        let available = self.samples.end().min(self.codes.end());
        if self.position + BLOCK as i64 + self.lookahead > available {
            return None;
        }
        if self.delays_move && self.position % (DELAY_BLOCKS * BLOCK as i64) == 0 {
            let time = self.epoch + self.position as f64 / self.sample_rate;
            for (index, tap) in self.taps.iter_mut().enumerate() {
                tap.delay = self.fading.delay_at(index, time) * self.sample_rate;
            }
        }
        self.antennas.fill(Block::ZERO);
        let selected = self.selected();
        for tap in (0..self.taps.len()).filter(|&tap| selected[usize::from(tap_code(tap))]) {
            self.radiate(tap);
        }
        if self.leak_level > 0.0 {
            self.add_leak();
        }
        self.position += BLOCK as i64;
        self.samples.forget(self.position - self.history);
        self.codes.forget(self.position - self.history);
        Some(&self.antennas)
    }

    /// For each tap code, whether that tap may be open during the next block.
    fn selected(&self) -> [bool; 256] {
        let codes = &self.codes.from(self.position - self.history)
            [..(self.history + self.lookahead) as usize + BLOCK];
        let mut selected = [false; 256];
        for &code in codes.iter().step_by(self.sps).chain(codes.last()) {
            selected[usize::from(code)] = true;
        }
        for (tap, open) in [(self.switch.dead, false), (self.switch.stuck_on, true)] {
            tap.into_iter().for_each(|tap| selected[usize::from(tap_code(tap))] = open);
        }
        selected
    }

    /// Adds what leaves through one tap while it is selected.
    fn radiate(&mut self, tap: usize) {
        let Tap { gate, delay } = &self.taps[tap];
        let (offset, weights) = sinc::weights(-delay);
        let first = self.position + offset;
        let opening = match self.switch.stuck_on == Some(tap) {
            true => [1.0; SPAN],
            false => gate.opening(self.backend, &self.codes, tap_code(tap), first),
        };
        let (samples, delayed, weights) = (self.samples.from(first), &mut *self.delayed, *weights);
        vectorized!(self.backend, simd => {
            let mut gated = [opening; 2];
            for (gated, samples) in gated.iter_mut().zip(samples) {
                for (gated, sample) in gated.iter_mut().zip(&samples[..SPAN]) {
                    *gated *= sample;
                }
            }
            for at in (0..BLOCK).step_by(RUN) {
                delayed.interpolate(simd, at, &weights, [&gated[0][at..], &gated[1][at..]]);
            }
        });

        let mut from = 0;
        while from < BLOCK {
            let period = (self.position + from as i64) / self.hold;
            let to = ((period + 1) * self.hold - self.position).min(BLOCK as i64) as usize;
            let time = self.epoch + (period as f64 + 0.5) * self.hold as f64 / self.sample_rate;
            for (antenna, sum) in self.antennas.iter_mut().enumerate() {
                let gain = self.fading.gain(tap, antenna, time) * self.selected_level;
                sum.add(self.backend, from..to, gain, self.delayed.from(from));
            }
            from = to;
        }
    }

    /// Adds what leaves through every tap all the time. It is weak, so it is modelled more coarsely:
    /// delays are interpolated linearly, and gains are held ten times as long.
    fn add_leak(&mut self) {
        if self.position >= self.leak_expires {
            self.leak_expires = self.position + 10 * self.hold;
            for (antenna, leak) in self.leak.iter_mut().enumerate() {
                leak.fill(Complex32::ZERO);
                for (tap, Tap { delay, .. }) in self.taps.iter().enumerate() {
                    let gain =
                        self.fading.gain(tap, antenna, self.epoch + self.position as f64 / self.sample_rate)
                            * self.leak_level;
                    leak[*delay as usize] += gain * (1.0 - delay.fract()) as f32;
                    leak[*delay as usize + 1] += gain * delay.fract() as f32;
                }
            }
        }
        for (leak, sum) in self.leak.iter().zip(&mut self.antennas) {
            for (delay, &gain) in leak.iter().enumerate().filter(|(_, gain)| **gain != Complex32::ZERO) {
                sum.add(self.backend, 0..BLOCK, gain, self.samples.from(self.position - delay as i64));
            }
        }
    }
}
