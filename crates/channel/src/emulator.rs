//! The whole path from the transmitter's samples to the receiver's.

use num_complex::Complex32;

use super::block::{BLOCK, Block, interleave};
use super::clock::SampleClock;
use super::frontend::{Converter, Frontend};
use super::interference::Interferers;
use super::waveguide::Waveguide;
use super::{Blockage, Fading, Setup};
use padsm_common::math::{from_db, to_db};
use padsm_phy::modem::MAX_NT;
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Feed, Resampler};

/// The peak amplitude of overlapping pulses, over the root of their summed power. Thirteen Rayleigh paths in phase
/// reach about twice this, which the 6 dB of headroom covers.
const OVERLAP_CREST: f64 = 1.6;
/// The difference in delay, in slots, from which the pulses of two taps pile up. At half a slot they gain 3 dB.
const OVERLAP_SLOTS: f64 = 0.5;

/// The peak gain from the feed to an antenna, to which the ADC's full scale is fitted. It depends on the channel
/// alone, so that every frame format meets the same front end.
fn peak_gain(setup: &Setup, fading: &Fading) -> f64 {
    let mut strongest = Vec::from_iter((0..fading.taps()).map(|tap| (fading.peak(tap), tap)));
    strongest.sort_by(|a, b| b.0.total_cmp(&a.0));
    strongest.truncate(MAX_NT);
    let delays = || strongest.iter().map(|&(_, tap)| fading.delay(tap).total() * setup.symbol_rate);
    let spread = delays().fold(0.0, f64::max) - delays().fold(f64::INFINITY, f64::min);
    if fading.has_echoes() || setup.tap_delays && spread > OVERLAP_SLOTS {
        OVERLAP_CREST * strongest.iter().map(|(peak, _)| peak * peak).sum::<f64>().sqrt()
    } else {
        strongest.first().map_or(0.0, |&(peak, _)| peak)
    }
}

/// A waveguide, its switch, the air and two radios, at sample level.
///
/// Get one from [`Flowgraph::emulator`](crate::Flowgraph::emulator). Its output does not depend
/// on how its input is cut. A code for a tap that the waveguide lacks selects none.
///
/// ```
/// # use padsm::{Complex32, Feed, Flowgraph};
/// // A carrier through tap 7 for 1000 slots.
/// let flowgraph = Flowgraph::shipped("ideal")?;
/// let mut feed = Feed::default();
/// feed.codes.resize(1000, 7 + 1);
/// feed.samples.resize(1000 * flowgraph.waveform().sps(), Complex32::new(0.5, 0.0));
///
/// let (mut emulator, mut received) = (flowgraph.emulator(), Vec::new());
/// emulator.process(&feed, &mut received);
/// emulator.finish(&mut received);
/// assert_eq!(received.len(), feed.samples.len() * flowgraph.nr());
/// # Ok::<(), padsm::Error>(())
/// ```
pub struct Emulator {
    backend: Backend,
    sps: usize,
    nr: usize,
    full_scale_dbm: f64,
    dac: Option<Converter>,
    converted: Box<Block>,
    waveguide: Waveguide,
    clock: SampleClock,
    interferers: Interferers,
    frontend: Frontend,
    carrier_leak: Option<f32>,
    /// The resamplers to the receiving radio's own sample rate and back, each with a buffer for its input.
    resamplers: Vec<(Resampler, Vec<Complex32>)>,
    samples_in: u64,
    samples_out: u64,
}

impl Emulator {
    #[doc(hidden)]
    pub fn new(backend: Backend, setup: &Setup, fading: Fading) -> Self {
        // Amplitudes are in the square root of a milliwatt until they are divided by full scale.
        let (sps, nr) = (setup.waveform.sps(), fading.nr());
        let peaks = || (0..fading.taps()).map(|tap| fading.peak(tap));
        let feed = from_db(setup.power_dbm).sqrt();
        let strongest = feed * peaks().fold(0.0, f64::max);
        let noise = setup.noise_dbm().map_or(0.0, |dbm| (from_db(dbm) * sps as f64).sqrt());
        let dc = setup.impairments.dc_db.map_or(0.0, |db| strongest * from_db(db).sqrt());
        let crest = setup.waveform.mean_power().sqrt().recip();
        // As an operator would set the gain: 6 dB above the signal's peak, with room for the rest.
        let leak = setup.impairments.carrier_leak_db.map(|db| from_db(db / 2.0));
        let others = strongest * (setup.impairments.interference.peak() + leak.unwrap_or(0.0));
        let signal = feed * peak_gain(setup, &fading);
        let fitted = 2.0 * crest * (signal + feed * setup.switch.leak() * peaks().sum::<f64>())
            + dc
            + 4.0 * noise
            + others;
        let ratios = setup.impairments.receiver_sps.map(|own| [sps as f64 / own, own / sps as f64]);
        let resampler = |ratio| (Resampler::new(backend, nr, ratio), Vec::new());
        let full_scale = setup.impairments.full_scale_dbm.map_or(fitted, |dbm| from_db(dbm).sqrt());
        Self {
            backend,
            sps,
            nr,
            full_scale_dbm: 2.0 * to_db(full_scale),
            dac: Converter::new(setup),
            converted: Box::new(Block::ZERO),
            waveguide: Waveguide::new(backend, setup, fading, feed * crest / full_scale),
            clock: SampleClock::new(backend, setup, nr),
            frontend: Frontend::new(backend, setup, noise / full_scale, dc / full_scale),
            interferers: Interferers::new(backend, setup, strongest / full_scale),
            carrier_leak: leak.map(|leak| (leak / crest) as f32),
            resamplers: ratios.into_iter().flatten().map(resampler).collect(),
            samples_in: 0,
            samples_out: 0,
        }
    }

    /// Leaves the output at the receiving radio's own sample rate, as a recording has it.
    #[doc(hidden)]
    pub fn at_radio_rate(mut self) -> Self {
        self.resamplers.truncate(1);
        self
    }

    /// The received power that a sample of magnitude 1 stands for.
    pub fn full_scale_dbm(&self) -> f64 {
        self.full_scale_dbm
    }

    /// Puts the channel at this many seconds from its start, for the next sample that goes in.
    #[doc(hidden)]
    pub fn set_time(&mut self, time: f64) {
        self.waveguide.set_time(time);
    }

    /// Replaces the blockages that come on top of the flowgraph's own.
    #[doc(hidden)]
    pub fn set_obstacles(&mut self, obstacles: &[Blockage]) {
        self.waveguide.set_obstacles(obstacles);
    }

    #[doc(hidden)]
    pub fn nr(&self) -> usize {
        self.nr
    }

    /// The delay of the slowest tap and its last echo, in samples.
    #[doc(hidden)]
    pub fn longest_delay(&self) -> usize {
        self.waveguide.longest_delay()
    }

    /// Takes in `feed`, and appends what the antennas hear to `received`, interleaved. The last few
    /// hundred samples come with a later call, or with [`finish`](Self::finish).
    pub fn process(&mut self, feed: &Feed, received: &mut Vec<Complex32>) {
        let start = received.len();
        self.samples_in += feed.samples.len() as u64;
        // A little at a time stays in the cache.
        let mut codes = feed.codes.as_slice();
        for samples in feed.samples.chunks(BLOCK) {
            self.converted.load(self.backend, samples);
            if let Some(dac) = self.dac {
                dac.convert(self.backend, &mut self.converted);
            }
            if let Some(leak) = self.carrier_leak {
                self.converted.re.iter_mut().for_each(|part| *part += leak);
            }
            self.waveguide.push_samples(self.converted.from(0).map(|part| &part[..samples.len()]));
            let (now, later) = codes.split_at(codes.len().min(BLOCK.div_ceil(self.sps)));
            self.waveguide.push_codes(now);
            codes = later;
            self.drain(received);
        }
        self.waveguide.push_codes(codes);
        self.drain(received);
        self.resample(received, start, false);
    }

    /// Appends the samples that are still on their way, up to the last sample of the slowest tap and its echoes.
    pub fn finish(mut self, received: &mut Vec<Complex32>) {
        let total = self.clock.output_length(self.samples_in + self.waveguide.longest_delay() as u64);
        let start = received.len();
        let length = start + total.saturating_sub(self.samples_out) as usize * self.nr;
        while received.len() < length {
            self.waveguide.push_samples(Block::ZERO.from(0));
            self.waveguide.push_codes(&[0; BLOCK][..BLOCK.div_ceil(self.sps)]);
            self.drain(received);
        }
        received.truncate(length);
        self.resample(received, start, true);
    }

    /// Replaces the values from `start` on with what the resamplers make of them.
    fn resample(&mut self, received: &mut Vec<Complex32>, start: usize, last: bool) {
        for (resampler, input) in &mut self.resamplers {
            input.clear();
            input.extend(received.drain(start..));
            resampler.process(input, received);
            if last {
                resampler.finish(received);
            }
        }
    }

    fn drain(&mut self, received: &mut Vec<Complex32>) {
        while let Some(antennas) = self.waveguide.next_block() {
            self.clock.push(antennas);
            while let Some(antennas) = self.clock.next_block() {
                self.interferers.add(antennas);
                self.frontend.apply(antennas);
                interleave(self.backend, antennas, received);
                self.samples_out += BLOCK as u64;
            }
        }
    }
}

#[cfg(test)]
mod tests;
