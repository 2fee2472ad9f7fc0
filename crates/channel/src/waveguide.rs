//! From the feed to the antennas: the switch, then each tap's delay, gains and echoes.

use std::ops::Range;

use num_complex::Complex32;

use super::block::{BLOCK, Block, Parts, RUN, Signal};
use super::convolver::Convolver;
use super::fir::Fir;
use super::switch::{Gate, SPAN};
use super::{Blockage, Fading, Setup, SwitchModel};
use padsm_common::history::History;
use padsm_phy::simd::{Backend, vectorized};
use padsm_phy::waveform::sinc::{self, REACH};
use padsm_phy::waveform::tap_code;

/// A moving UE's tap delays are recomputed once per this many blocks.
const DELAY_BLOCKS: i64 = 16;
/// Echoes are summed by FFT only if the gains are updated at most this many times per block, because each
/// update costs an FFT for every link.
const MOST_HOLDS: usize = 3;

struct Tap {
    gate: Gate,
    /// The tap's delay, in samples.
    delay: f64,
}

pub struct Waveguide {
    backend: Backend,
    fading: Fading,
    taps: Vec<Tap>,
    sps: usize,
    sample_rate: f64,
    switch: SwitchModel,
    upward: bool,
    /// Amplitude factors on a tap's gain: for the part that passes only while the tap is selected, and for
    /// the part that always leaks.
    selected_level: f32,
    leak_level: f32,
    /// Number of samples over which a fading gain is treated as constant.
    hold: i64,
    /// How many samples before (`history`) and after (`lookahead`) a block can affect that block's output.
    history: i64,
    lookahead: i64,

    samples: Signal,
    /// The tap code of each sample.
    codes: History<u8>,
    spread_codes: Vec<u8>,
    /// The time at sample 0, in seconds, and whether the taps' delays change with time.
    epoch: f64,
    delays_move: bool,
    /// The first sample of the next block.
    position: i64,
    /// For each antenna, one filter that sums the leakage of all taps. `leak_expires` is the sample at which
    /// these filters must be recomputed.
    leak: Vec<Fir>,
    leak_expires: i64,
    /// Each link's paths as a filter, and the time and the fractional delay that each filter was designed for.
    echoes: Vec<Fir>,
    designed_for: Vec<Option<[f64; 2]>>,
    /// The FFT convolver, used on a downlink with echoes. It has one output per antenna and per gain update
    /// within a block.
    convolver: Option<Convolver>,
    /// One block of the feed after a tap's switch, as the input to that tap's echo filters.
    gated: [Vec<f32>; 2],
    /// The tap's opening at each of those samples.
    echo_opening: Vec<f32>,
    delayed: Box<Block>,
    antennas: Vec<Block>,
}

fn hold(fading: &Fading, sample_rate: f64) -> i64 {
    (fading.hold_time() * sample_rate).round().clamp(1.0, 1e15) as i64
}

impl Waveguide {
    /// Creates the waveguide and air stage. `level` is an amplitude factor on its output.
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
        // Allow one extra sample, because the rays' delays are rounded.
        let echo =
            (fading.longest_echo() * setup.sample_rate()).ceil() as usize + usize::from(fading.has_echoes());
        let (longest, echoes) = (longest + echo, Fir::new(echo + 2 * REACH));
        let reach =
            |side: usize| taps.iter().map(|tap| tap.gate.reach()[side]).fold(0, i64::max) + REACH as i64 + 1;
        let history = reach(0) + longest as i64;
        let (leak, links) =
            (setup.switch.leak(), if fading.has_echoes() { taps.len() * fading.nr() } else { 0 });
        Self {
            backend,
            sps,
            sample_rate: setup.sample_rate(),
            switch: setup.switch,
            upward: setup.upward,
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
            leak: vec![Fir::new(longest + 1); fading.nr()],
            leak_expires: 0,
            gated: [0; 2].map(|_| vec![0.0; BLOCK + echoes.longest()]),
            echo_opening: vec![0.0; BLOCK + echoes.longest()],
            convolver: (fading.has_echoes() && !setup.upward).then(|| {
                Convolver::new(backend, echoes.longest().max(longest + 1), MOST_HOLDS * fading.nr())
            }),
            echoes: vec![echoes; links],
            designed_for: vec![None; links],
            delayed: Box::new(Block::ZERO),
            antennas: vec![Block::ZERO; fading.nr()],
            taps,
            fading,
        }
    }

    /// The longest delay, echoes included, in samples.
    pub fn longest_delay(&self) -> usize {
        self.leak[0].longest() - 1
    }

    /// Sets the channel's time so that the next pushed sample is sent at `time` seconds.
    pub fn set_time(&mut self, time: f64) {
        self.epoch = time - self.samples.end() as f64 / self.sample_rate;
        if self.fading.hold_time().is_finite() {
            self.leak_expires = self.position;
        }
    }

    pub fn set_obstacles(&mut self, obstacles: &[Blockage]) {
        self.fading.obstacles = obstacles.to_vec();
        self.designed_for.fill(None);
        (self.hold, self.leak_expires) = (hold(&self.fading, self.sample_rate), self.position);
    }

    pub fn push_samples(&mut self, samples: Parts) {
        self.samples.extend(samples);
    }

    /// Appends tap codes, one per slot, and expands them to one per sample.
    pub fn push_codes(&mut self, codes: &[u8]) {
        const WORD: usize = 8;
        let (sps, length) = (self.sps, codes.len() * self.sps);
        self.spread_codes.resize(length + WORD, 0);
        let (spread, stuck) = (self.spread_codes.as_mut_slice(), self.switch.stuck_at.map(tap_code));
        for (slot, &code) in codes.iter().enumerate() {
            // For a short slot, write a whole 8-byte word at once. The next slot overwrites the excess.
            match stuck.unwrap_or(code) {
                code if sps <= WORD => spread[slot * sps..][..WORD].fill(code),
                code => spread[slot * sps..][..sps].fill(code),
            }
        }
        self.codes.extend(spread[..length].iter().copied());
    }

    /// Returns the next output block of each antenna, or `None` if not enough input has been pushed.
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
        if self.leak_level > 0.0 && self.position >= self.leak_expires {
            self.design_leak();
        }
        if self.is_silent() {
            self.clear_antennas();
        } else {
            self.add_taps();
        }
        self.position += BLOCK as i64;
        self.samples.forget(self.position - self.history);
        self.codes.forget(self.position - self.history);
        Some(&self.antennas)
    }

    fn clear_antennas(&mut self) {
        self.antennas
            .iter_mut()
            .flat_map(|block| [&mut block.re, &mut block.im])
            .for_each(|part| part.fill(0.0));
    }

    fn add_taps(&mut self) {
        let selected = self.selected();
        let taps = (0..self.taps.len()).filter(|&tap| selected[usize::from(tap_code(tap))]);
        if let Some(mut convolver) =
            self.convolver.take_if(|_| self.hold >= (BLOCK / (MOST_HOLDS - 1)) as i64)
        {
            self.convolve(&mut convolver, taps);
            return self.convolver = Some(convolver);
        }
        self.clear_antennas();
        for tap in taps {
            match (self.fading.has_echoes(), self.upward) {
                (false, _) => self.radiate(tap),
                (true, false) => self.radiate_echoes(tap),
                (true, true) => self.collect_echoes(tap),
            }
        }
        for (leak, sum) in self.leak.iter().zip(&mut self.antennas).filter(|_| self.leak_level > 0.0) {
            leak.add_to(
                self.backend,
                sum,
                0..BLOCK,
                self.samples.from(self.position - leak.longest() as i64),
            );
        }
    }

    /// Computes the output of [`radiate_echoes`](Self::radiate_echoes) and of the leakage filters by FFT
    /// convolution.
    fn convolve(&mut self, convolver: &mut Convolver, taps: impl Iterator<Item = usize>) {
        let nr = self.antennas.len();
        for tap in taps {
            let first = self.open_for_echoes(tap);
            let parts = self.samples.from(first).map(|part| &part[..self.echo_opening.len()]);
            convolver.load(parts, Some(&self.echo_opening));
            for (hold, (_, time)) in self.holds().enumerate() {
                for antenna in 0..nr {
                    let link = self.design_echoes(tap, antenna, time);
                    convolver.add(&mut self.echoes[link], hold * nr + antenna);
                }
            }
        }
        if self.leak_level > 0.0 {
            let longest = self.leak[0].longest();
            convolver.load(
                self.samples.from(self.position - longest as i64).map(|part| &part[..longest + BLOCK]),
                None,
            );
            for output in 0..self.holds().count() * nr {
                convolver.add(&mut self.leak[output % nr], output);
            }
        }
        for (hold, (range, _)) in self.holds().enumerate() {
            for (antenna, block) in self.antennas.iter_mut().enumerate() {
                convolver.finish(hold * nr + antenna, range.clone(), block);
            }
        }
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

    /// Whether all input samples that affect the next block are zero.
    fn is_silent(&self) -> bool {
        let length = (self.history + self.lookahead) as usize + BLOCK;
        let parts = self.samples.from(self.position - self.history);
        parts.iter().all(|part| part[..length].iter().all(|&value| value == 0.0))
    }

    /// Returns the switch's amplitude response (0 to 1) for `tap` at `length` samples from `first`. `length`
    /// is at most [`SPAN`].
    fn opening(&self, tap: usize, first: i64, length: usize) -> [f32; SPAN] {
        let mut opening = [1.0; SPAN];
        if self.switch.stuck_on != Some(tap) {
            self.taps[tap].gate.opening(
                self.backend,
                &self.codes,
                tap_code(tap),
                first,
                &mut opening[..length],
            );
        }
        opening
    }

    /// Splits the next block into ranges of samples over which the fading gains are constant. Yields each
    /// range with its time in seconds.
    fn holds(&self) -> impl Iterator<Item = (Range<usize>, f64)> + use<> {
        let Self { position, hold, epoch, sample_rate, .. } = *self;
        let within = move |period: i64| (period * hold - position).clamp(0, BLOCK as i64) as usize;
        (position / hold..=(position + BLOCK as i64 - 1) / hold).map(move |period| {
            (within(period)..within(period + 1), epoch + (period as f64 + 0.5) * hold as f64 / sample_rate)
        })
    }

    /// Adds the signal that `tap` radiates while selected to each antenna's block, in a channel without
    /// echoes.
    fn radiate(&mut self, tap: usize) {
        let (offset, weights) = sinc::weights(-self.taps[tap].delay);
        let first = self.position + offset;
        let opening = self.opening(tap, first, SPAN);
        let (samples, delayed, weights) = (self.samples.from(first), &mut *self.delayed, *weights);
        vectorized!(self.backend, simd => {
            let mut gated = [opening; 2];
            for (gated, samples) in gated.iter_mut().zip(samples) {
                multiply(gated, samples);
            }
            for at in (0..BLOCK).step_by(RUN) {
                delayed.interpolate(simd, at, &weights, [&gated[0][at..], &gated[1][at..]]);
            }
        });

        for (range, time) in self.holds() {
            for (antenna, sum) in self.antennas.iter_mut().enumerate() {
                let gain = self.fading.gain(tap, antenna, time) * self.selected_level;
                sum.add(self.backend, range.clone(), gain, self.delayed.from(range.start));
            }
        }
    }

    /// Returns the first input sample that a tap's echo filter reads for the next block.
    fn echo_start(&self, tap: usize) -> i64 {
        self.position - self.taps[tap].delay as i64 + REACH as i64 - self.echoes[0].longest() as i64
    }

    /// Builds the FIR filter of one link's paths at `time`, unless it is already current, and returns its
    /// index. The filter's delay 0 lies [`REACH`] samples before the integer part of the tap's delay.
    fn design_echoes(&mut self, tap: usize, antenna: usize, time: f64) -> usize {
        let (link, fraction) = (tap * self.antennas.len() + antenna, self.taps[tap].delay.fract());
        if self.designed_for[link].replace([time, fraction]) == Some([time, fraction]) {
            return link;
        }
        self.echoes[link].design(|sums| {
            self.fading.paths(tap, antenna, time, |gain, delay| {
                let (offset, weights) = sinc::weights(-fraction - delay * self.sample_rate);
                let (sums, gain) =
                    (&mut sums[..=(REACH as i64 - offset) as usize], gain * self.selected_level);
                sums.iter_mut().rev().zip(weights).for_each(|(sum, weight)| *sum += gain * weight);
            });
        });
        link
    }

    /// Fills `gated` with the input of a tap's echo filters.
    fn gate(&mut self, tap: usize) {
        let first = self.open_for_echoes(tap);
        let parts = self.gated.iter_mut().zip(self.samples.from(first));
        vectorized!(self.backend, _ => for (gated, samples) in parts {
            let products = gated.iter_mut().zip(samples).zip(&self.echo_opening);
            products.for_each(|((gated, sample), opening)| *gated = sample * opening);
        });
    }

    /// Fills `echo_opening` for the input of a tap's echo filters. Returns the first sample of that input.
    fn open_for_echoes(&mut self, tap: usize) -> i64 {
        let (first, gate) = (self.echo_start(tap), &self.taps[tap].gate);
        if self.switch.stuck_on == Some(tap) {
            self.echo_opening.fill(1.0);
            return first;
        }
        for (start, opening) in (first..).step_by(SPAN).zip(self.echo_opening.chunks_mut(SPAN)) {
            gate.opening(self.backend, &self.codes, tap_code(tap), start, opening);
        }
        first
    }

    /// Like [`radiate`](Self::radiate), for a channel with echoes. The echoes keep arriving after the tap has
    /// switched off.
    fn radiate_echoes(&mut self, tap: usize) {
        self.gate(tap);
        for (range, time) in self.holds() {
            for antenna in 0..self.antennas.len() {
                let link = self.design_echoes(tap, antenna, time);
                let gated = self.gated.each_ref().map(Vec::as_slice);
                self.echoes[link].add_to(self.backend, &mut self.antennas[antenna], range.clone(), gated);
            }
        }
    }

    /// The uplink's version of `radiate_echoes`: adds the signal that enters through `tap` while it is
    /// selected. Echoes that arrive after it switches off are blocked.
    fn collect_echoes(&mut self, tap: usize) {
        let first = self.echo_start(tap);
        let opening =
            self.opening(tap, self.position - self.taps[tap].delay.round() as i64 - REACH as i64, SPAN);
        for antenna in 0..self.antennas.len() {
            *self.delayed = Block::ZERO;
            for (range, time) in self.holds() {
                let link = self.design_echoes(tap, antenna, time);
                self.echoes[link].add_to(self.backend, &mut self.delayed, range, self.samples.from(first));
            }
            multiply(&mut self.delayed.re, &opening[REACH..]);
            multiply(&mut self.delayed.im, &opening[REACH..]);
            self.antennas[antenna].add(self.backend, 0..BLOCK, Complex32::ONE, self.delayed.from(0));
        }
    }

    /// Builds the filters for the leakage through all taps, selected or not. Leakage is weak, so its model is
    /// coarser: delays are interpolated linearly, and gains are updated ten times less often.
    fn design_leak(&mut self) {
        self.leak_expires = self.position + 10 * self.hold;
        let time = self.epoch + self.position as f64 / self.sample_rate;
        for (antenna, leak) in self.leak.iter_mut().enumerate() {
            leak.design(|sums| {
                for (tap, Tap { delay, .. }) in self.taps.iter().enumerate() {
                    self.fading.paths(tap, antenna, time, |gain, excess| {
                        let (gain, delay) = (gain * self.leak_level, delay + excess * self.sample_rate);
                        sums[delay as usize] += gain * (1.0 - delay.fract()) as f32;
                        sums[delay as usize + 1] += gain * delay.fract() as f32;
                    });
                }
            });
        }
    }
}

#[inline(always)]
fn multiply(values: &mut [f32], factors: &[f32]) {
    let factors = &factors[..values.len()];
    values.iter_mut().zip(factors).for_each(|(value, factor)| *value *= factor);
}
