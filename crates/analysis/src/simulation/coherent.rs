//! The coherent baselines: spatial modulation (SM), and 16-QAM as the one-tap case of SM.

use num_complex::Complex32;
use rand::Rng;

use super::channels::{get, put};
use super::{Channels, Experiment, Modem, Noise, Randomness, qam};
use padsm_common::math::{Random, phasor};
use padsm_phy::modem::{MAX_NR, ungray};
use padsm_phy::simd::{PLANE, Plane};

/// The paper's model of imperfect CSI: an MMSE channel estimate from pilots, which has aged by the time of
/// the data.
#[derive(Clone, Copy, Debug)]
pub struct Pilots {
    pub count: usize,
    /// The correlation `ζ` between the channel at the pilots and at the data.
    pub ageing: f64,
}

#[derive(Default)]
pub struct Coherent {
    nr: usize,
    /// The constellation, indexed by bit label. A data word is the tap's index followed by such a label.
    symbols: Vec<Complex32>,
    pilots: Option<Pilots>,
    /// The detector's channel estimate.
    known: Vec<[Plane; 2]>,
    /// The mean power of the estimate's error, which adds to the noise.
    estimation_error: Plane,
    /// The received values of the latest slot, at each antenna.
    received: [[Plane; 2]; MAX_NR],
}

impl Coherent {
    pub fn psk(experiment: &Experiment, pilots: Option<Pilots>) -> Self {
        let order = experiment.modulation.psk() as u32;
        let symbols = (0..order).map(|label| phasor(f64::from(ungray(label)) / f64::from(order))).collect();
        Self { nr: experiment.nr, symbols, pilots, ..Self::default() }
    }

    pub fn qam(experiment: &Experiment, pilots: Option<Pilots>) -> Self {
        let symbols = (0..1 << qam::BITS).map(qam::symbol).collect();
        Self { nr: experiment.nr, symbols, pilots, ..Self::default() }
    }

    fn word_bits(&self) -> usize {
        (self.known.len() / self.nr * self.symbols.len()).ilog2() as usize
    }

    /// Calls `visit` with each candidate word and its ML metric `‖y − ĥ·s‖² − ‖y‖²` in each SIMD lane.
    #[inline(always)]
    fn for_each_cost(&self, mut visit: impl FnMut(u32, &[f32; PLANE])) {
        let mut word = 0;
        for gains in self.known.chunks(self.nr) {
            let (mut energy, mut matched) = ([0.0; PLANE], [Plane::default(); 2]);
            for (gain, sample) in gains.iter().zip(&self.received) {
                for (lane, energy) in energy.iter_mut().enumerate() {
                    *energy += get(gain, lane).norm_sqr();
                    let sum = get(&matched, lane) + get(gain, lane).conj() * get(sample, lane);
                    put(&mut matched, lane, sum);
                }
            }
            for symbol in &self.symbols {
                let cost =
                    |lane| symbol.norm_sqr() * energy[lane] - 2.0 * (symbol.conj() * get(&matched, lane)).re;
                visit(word, &std::array::from_fn(cost));
                word += 1;
            }
        }
    }

    /// Returns the ML decision in each SIMD lane: the word with the smallest metric.
    fn detect(&self) -> [u64; PLANE] {
        let (mut least, mut words) = ([f32::INFINITY; PLANE], [0; PLANE]);
        self.for_each_cost(|word, costs| {
            for (lane, &cost) in costs.iter().enumerate() {
                let better = cost < least[lane];
                words[lane] = if better { word } else { words[lane] };
                least[lane] = if better { cost } else { least[lane] };
            }
        });
        words.map(u64::from)
    }
}

impl Modem for Coherent {
    fn start(&mut self, channels: &Channels, randomness: &mut Randomness) {
        self.known.clone_from(&channels.gains);
        let Some(Pilots { count, ageing }) = self.pilots else { return };
        let (fresh, stale) = (randomness.noise.take(self.known.len()), (1.0 - ageing * ageing) as f32);
        let links = self.known.len() as f32;
        self.estimation_error = Plane::default();
        for ((known, power), fresh) in self.known.iter_mut().zip(&channels.power).zip(fresh) {
            for (lane, power) in power.0.into_iter().enumerate() {
                // `lost` is 1 − ϱ², where ϱ is the correlation between the estimate and the true channel.
                // This form keeps its precision near zero.
                let lost = stale + (1.0 - stale) / (1.0 + count as f32 * power);
                let kept = (1.0 - lost).max(0.0).sqrt().copysign(ageing as f32);
                put(known, lane, get(known, lane) * kept + get(fresh, lane) * (lost * power).sqrt());
                self.estimation_error.0[lane] += lost * power / links;
            }
        }
    }

    fn random_words(&self, random: &mut Random) -> [u64; PLANE] {
        let mask = (1 << self.word_bits()) - 1;
        std::array::from_fn(|_| u64::from(random.next_u32()) & mask)
    }

    fn send(&mut self, words: &[u64; PLANE], channels: &Channels, noise: &mut Noise) -> [u64; PLANE] {
        let label_bits = self.symbols.len().ilog2();
        for (antenna, (received, noise)) in self.received.iter_mut().zip(noise.take(self.nr)).enumerate() {
            for (lane, word) in words.iter().map(|&word| word as usize).enumerate() {
                let gain = get(&channels.gains[(word >> label_bits) * self.nr + antenna], lane);
                put(received, lane, gain * self.symbols[word & (self.symbols.len() - 1)] + get(noise, lane));
            }
        }
        self.detect()
    }

    fn append_llrs(&self, _: &Channels, llrs: &mut Vec<f32>) {
        /// The longest word: 2 index bits for four taps, plus 4 bits for 16-PSK.
        const MAX_WORD_BITS: usize = 6;
        let mut least = [[[f32::INFINITY; PLANE]; 2]; MAX_WORD_BITS];
        let least = &mut least[..self.word_bits()];
        self.for_each_cost(|word, costs| {
            for (bit, least) in least.iter_mut().enumerate() {
                let least = &mut least[word as usize >> bit & 1];
                *least = std::array::from_fn(|lane| least[lane].min(costs[lane]));
            }
        });
        for (lane, error) in self.estimation_error.0.into_iter().enumerate() {
            llrs.extend(least.iter().rev().map(|[zero, one]| (one[lane] - zero[lane]) / (1.0 + error)));
        }
    }
}
