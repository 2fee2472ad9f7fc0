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

/// The assumed crest factor of overlapping pulses: their peak amplitude over the square root of their summed
/// power. Thirteen Rayleigh paths in phase reach about twice this, which the ADC's 6 dB of headroom covers.
const OVERLAP_CREST: f64 = 1.6;
/// Pulses from two taps count as overlapping if their delays differ by at least this many slots. At half a
/// slot their peak rises by 3 dB.
const OVERLAP_SLOTS: f64 = 0.5;

/// Returns the peak amplitude gain from the feed to any antenna, which sets the ADC's full scale. It depends
/// only on the channel, so that every frame format sees the same receiver gain.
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
/// Get one from [`Flowgraph::emulator`](crate::Flowgraph::emulator). Its output does not depend on how its
/// input is split into calls. A tap code beyond the waveguide's last tap selects no tap.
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
        // Amplitudes are in √mW until they are divided by the ADC's full scale.
        let (sps, nr) = (setup.waveform.sps(), fading.nr());
        let peaks = || (0..fading.taps()).map(|tap| fading.peak(tap));
        let feed = from_db(setup.power_dbm).sqrt();
        let strongest = feed * peaks().fold(0.0, f64::max);
        let noise = setup.noise_dbm().map_or(0.0, |dbm| (from_db(dbm) * sps as f64).sqrt());
        let dc = setup.impairments.dc_db.map_or(0.0, |db| strongest * from_db(db).sqrt());
        let crest = setup.waveform.mean_power().sqrt().recip();
        // Set the ADC's full scale as an operator would: 6 dB above the signal's peak, plus room for carrier
        // leak, DC and interference.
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

    /// Makes the emulator output samples at the receiving radio's own rate, as in a recording, instead of
    /// resampling them back.
    #[doc(hidden)]
    pub fn at_radio_rate(mut self) -> Self {
        self.resamplers.truncate(1);
        self
    }

    /// Returns the received power in dBm that corresponds to a sample of magnitude 1.
    pub fn full_scale_dbm(&self) -> f64 {
        self.full_scale_dbm
    }

    /// Sets the channel's time, in seconds from its start, at which the next input sample is sent.
    #[doc(hidden)]
    pub fn set_time(&mut self, time: f64) {
        self.waveguide.set_time(time);
    }

    /// Replaces the extra blockages, which apply in addition to those in the flowgraph.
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

    /// Takes the transmit samples and tap codes in `feed`, and appends the antennas' samples to `received`,
    /// interleaved. The last few hundred samples come with a later call, or with [`finish`](Self::finish).
    pub fn process(&mut self, feed: &Feed, received: &mut Vec<Complex32>) {
        let start = received.len();
        self.samples_in += feed.samples.len() as u64;
        // Process one block at a time, so that the data stays in the CPU cache.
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

    /// Flushes the emulator: appends the remaining received samples, up to the last echo of the most delayed
    /// tap.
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

    /// Resamples `received[start..]` in place. `last` flushes the resamplers at the end of the stream.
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
