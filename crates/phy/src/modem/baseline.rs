//! The paper's coherent baselines: spatial modulation (SM), and 16-QAM as its case of one tap.
//!
//! In each data slot, `log2(Nt)` bits pick the tap and the other bits pick the symbol. The word of a block of Nt slots
//! holds each slot's tap on top, and then each slot's label, as a PA-DSM word does.

use num_complex::Complex32;
use padsm_common::math::phasor;

use super::blocks::Slot;
use super::estimator::{CfoAlias, ChannelEstimate, Gains};
use super::pilots::pilot_symbol;
use super::{Estimator, Modulation, Pilots, ReceivedBody, Scheme, ungray};

/// The data slots that share one estimate of the noise variance. It is a multiple of every Nt.
const WINDOW_SLOTS: usize = 128;
/// The most expectation-maximisation (EM) steps for a noise variance estimate, and the relative change at
/// which they stop.
const EM_STEPS: usize = 8;
const EM_TOLERANCE: f32 = 0.02;
/// A hypothesis whose log-likelihood is this far under the best one's is ignored. LLRs saturate at that magnitude.
const MAX_LLR: f32 = 24.0;
/// The most data slots on which the aliases of the residual CFO are tested.
const ALIAS_SLOTS: usize = 4096;
/// The most bits in a slot, which is reached with four taps and 16-PSK.
const MAX_SLOT_BITS: usize = 6;
/// The equalised symbols that are kept for a picture of the constellation.
const SHOWN_SYMBOLS: usize = 256;

/// The 16-QAM symbol of a label, at a mean power of 1. The top two bits are the Gray code of I, and the others of Q.
#[inline]
pub fn qam16(label: u32) -> Complex32 {
    let level = |label: u32| (2.0 * ungray(label & 3) as f32 - 3.0) * 0.1f32.sqrt();
    Complex32::new(level(label >> 2), level(label))
}

/// The index bits in a block of a baseline.
pub(super) fn index_bits(modulation: Modulation) -> u32 {
    modulation.nt() as u32 * modulation.nt().ilog2()
}

/// The modulator and demodulator of both baselines, with their working space.
#[derive(Default)]
pub(super) struct Baseline {
    pilots: Pilots,
    estimator: Estimator,
    /// The symbols, by label.
    symbols: Vec<Complex32>,
    channel: ChannelEstimate,
    aliases: Vec<CfoAlias>,
    /// For each slot of a window and each *hypothesis*, which is a tap and then a label: `‖y − ĥ·s‖²` less the slot's
    /// least such distance, and the likelihood over the slot's greatest.
    distances: Vec<f32>,
    likelihoods: Vec<f32>,
    equalised: Vec<Complex32>,
}

impl Baseline {
    /// Configures the modem for a frame with these symbols, in the order of their labels.
    pub fn configure(
        &mut self,
        symbols: impl Iterator<Item = Complex32>,
        pilots: Pilots,
        estimator: Estimator,
    ) {
        (self.pilots, self.estimator) = (pilots, estimator);
        self.symbols.clear();
        self.symbols.extend(symbols);
    }

    /// A first guess at the residual CFO, in radians per slot. It is 0 unless the pilot bursts are so far
    /// apart that the phase may rotate by whole cycles between them. A sequential likelihood test on the data
    /// in the first gap then resolves that ambiguity.
    fn guess_drift(&mut self, body: &ReceivedBody, data_blocks: usize) -> f64 {
        let Some((gains, origin)) = self.channel.cfo_aliases(body, &mut self.aliases) else { return 0.0 };
        let (nt, burst) = (body.modulation.nt(), self.pilots.burst());
        let (first, slots) = (burst * nt, data_blocks.min(self.pilots.gap()) * nt);
        let scale = (body.noise_variance * (1.0 + 0.5 / burst as f32)).recip();
        let mut aliases = std::mem::take(&mut self.aliases);
        let least_cost =
            |aliases: &[CfoAlias]| aliases.iter().map(|alias| alias.cost).fold(f32::INFINITY, f32::min);
        for index in 0..slots.min(ALIAS_SLOTS) {
            // Visit the slots in golden-ratio steps, so that they cover the gap evenly wherever the test
            // stops.
            let slot = first + ((index as f64 * 0.618_033_988_749_895).fract() * slots as f64) as usize;
            for alias in &mut aliases {
                self.distances.clear();
                let least = self.measure(body, slot, &gains, (alias.drift * (slot as f64 - origin)) as f32);
                let sum: f32 = self.distances.iter().map(|distance| likelihood(distance * scale)).sum();
                alias.cost += least * scale - sum.ln();
            }
            if index % WINDOW_SLOTS == WINDOW_SLOTS - 1 {
                let limit = least_cost(&aliases) + MAX_LLR;
                aliases.retain(|alias| alias.cost <= limit);
            }
            if aliases.len() < 2 {
                break;
            }
        }
        self.aliases = aliases;
        self.aliases.iter().min_by(|a, b| a.cost.total_cmp(&b.cost)).map_or(0.0, |alias| alias.drift)
    }

    /// Appends the distances of one slot's hypotheses, and returns the least distance.
    fn measure(&mut self, body: &ReceivedBody, slot: usize, gains: &Gains, phase: f32) -> f32 {
        let (received, first) = (&body.values[slot * body.nr..][..body.nr], self.distances.len());
        let (rotation, mut least, mut equalised) = (Complex32::cis(-phase), f32::INFINITY, Complex32::ZERO);
        for gains in gains.chunks(body.nr).take(body.modulation.nt()) {
            let energy: f32 = gains.iter().map(Complex32::norm_sqr).sum();
            let matched = rotation * gains.iter().zip(received).map(|(h, y)| h.conj() * y).sum::<Complex32>();
            let (start, distance) =
                (self.distances.len(), |s: &Complex32| s.norm_sqr() * energy - 2.0 * (s.conj() * matched).re);
            self.distances.extend(self.symbols.iter().map(distance));
            let nearest = self.distances[start..].iter().copied().fold(f32::INFINITY, f32::min);
            if nearest < least {
                (least, equalised) = (nearest, matched / energy);
            }
        }
        self.distances[first..].iter_mut().for_each(|distance| *distance -= least);
        if self.equalised.len() < SHOWN_SYMBOLS && equalised.is_finite() {
            self.equalised.push(equalised);
        }
        least + received.iter().map(Complex32::norm_sqr).sum::<f32>()
    }

    /// Fills in `likelihoods` for a window whose slots' least distances add up to `residual`.
    ///
    /// The header's noise variance leaves out the error of the channel estimate, which grows with Doppler and phase
    /// noise and changes along the frame. So the variance is fitted to the window by EM, from `floor` up.
    fn weigh(&mut self, body: &ReceivedBody, residual: f32, floor: f32) {
        let hypotheses = body.modulation.nt() * self.symbols.len();
        let values = (self.distances.len() / hypotheses * body.nr) as f32;
        let mut variance = floor.max(residual / values);
        for _ in 0..EM_STEPS {
            let (scale, mut expected) = (variance.recip(), residual);
            self.likelihoods.clear();
            self.likelihoods.extend(self.distances.iter().map(|distance| likelihood(distance * scale)));
            for (distances, likelihoods) in
                self.distances.chunks(hypotheses).zip(self.likelihoods.chunks(hypotheses))
            {
                let weighted =
                    distances.iter().zip(likelihoods).map(|(distance, likelihood)| distance * likelihood);
                expected += weighted.sum::<f32>() / likelihoods.iter().sum::<f32>();
            }
            let before = std::mem::replace(&mut variance, floor.max(expected / values));
            if variance < before * (1.0 + EM_TOLERANCE) {
                break;
            }
        }
    }

    /// Sums a window's likelihoods into the LLRs of its blocks' words.
    fn marginalise(&self, modulation: Modulation, llrs: &mut [f32]) {
        let (nt, label_bits) = (modulation.nt(), modulation.psk_bits() as usize);
        let (tap_bits, floor) = (nt.ilog2() as usize, (-MAX_LLR).exp());
        let slot_bits = tap_bits + label_bits;
        for (word, block) in llrs.chunks_mut(nt * slot_bits).zip(self.likelihoods.chunks(nt << slot_bits)) {
            let (taps, labels) = word.split_at_mut(nt * tap_bits);
            for (t, likelihoods) in block.chunks(1 << slot_bits).enumerate() {
                let mut sums = [[floor; 2]; MAX_SLOT_BITS];
                for (hypothesis, likelihood) in likelihoods.iter().enumerate().filter(|(_, p)| **p > 0.0) {
                    for (bit, sums) in sums[..slot_bits].iter_mut().rev().enumerate() {
                        sums[hypothesis >> bit & 1] += likelihood;
                    }
                }
                let own = taps[t * tap_bits..][..tap_bits]
                    .iter_mut()
                    .chain(&mut labels[t * label_bits..][..label_bits]);
                own.zip(sums).for_each(|(llr, [zero, one])| *llr = (zero / one).ln());
            }
        }
    }
}

impl Scheme for Baseline {
    fn block_bits(&self, modulation: Modulation) -> u32 {
        index_bits(modulation) + modulation.symbol_bits()
    }

    fn blocks(&self, _: Modulation, data_blocks: usize) -> usize {
        self.pilots.body_blocks(data_blocks)
    }

    fn modulate(&mut self, modulation: Modulation, words: &[u64], slots: &mut [Slot]) {
        let nt = modulation.nt();
        for block in self.pilots.bursts(words.len()).flatten() {
            for (member, slot) in slots[block * nt..][..nt].iter_mut().enumerate() {
                *slot = Slot { member, symbol: pilot_symbol(block).into() };
            }
        }
        for ((_, block), &word) in self.pilots.data_places(words.len()).zip(words) {
            let (mut taps, mut labels) = (word as usize >> modulation.symbol_bits(), word as usize);
            for slot in slots[block * nt..][..nt].iter_mut().rev() {
                *slot = Slot { member: taps % nt, symbol: self.symbols[labels % modulation.psk()] };
                (taps, labels) = (taps >> nt.ilog2(), labels >> modulation.psk_bits());
            }
        }
    }

    fn demodulate(&mut self, body: &ReceivedBody, llrs: &mut [f32]) {
        let (nt, block_bits) = (body.modulation.nt(), self.block_bits(body.modulation) as usize);
        let (data_blocks, window_blocks) = (llrs.len() / block_bits, WINDOW_SLOTS / nt);
        self.channel.measure(body, self.pilots, data_blocks);
        let drift = self.guess_drift(body, data_blocks);
        self.channel.fit(self.estimator, drift);
        self.equalised.clear();
        let (mut places, mut gains) = (self.pilots.data_places(data_blocks), Gains::default());
        for llrs in llrs.chunks_mut(window_blocks * block_bits) {
            self.distances.clear();
            let (mut residual, mut ageing) = (0.0, 0.0);
            for (burst, block) in places.by_ref().take(window_blocks) {
                ageing += self.channel.ageing(burst, block * nt);
                for slot in block * nt..(block + 1) * nt {
                    let phase = self.channel.at(burst, slot, &mut gains);
                    residual += self.measure(body, slot, &gains, phase);
                }
            }
            self.weigh(body, residual, body.noise_variance + ageing / (llrs.len() / block_bits) as f32);
            self.marginalise(body.modulation, llrs);
        }
    }

    fn constellation(&self) -> &[Complex32] {
        &self.equalised
    }
}

/// The likelihood of a hypothesis over the best one's, given the difference of their log-likelihoods.
fn likelihood(excess: f32) -> f32 {
    if excess < MAX_LLR { (-excess).exp() } else { 0.0 }
}

/// The Gray-labelled PSK symbol of a label.
pub(super) fn psk(label: u32, order: usize) -> Complex32 {
    phasor(f64::from(ungray(label)) / order as f64)
}
