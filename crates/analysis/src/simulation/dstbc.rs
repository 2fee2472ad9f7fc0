//! The differential Alamouti code with 16-QAM, on two taps of one series-fed waveguide.
//!
//! `S_k = S_(k-1)·X_k / a_(k-1)`, where `X_k·X_kᴴ = a_k²·I` and `a_k²` is 1 on average. The detector
//! minimises `‖Y_k − Y_(k-1)·X / â_(k-1)‖²`, which splits into one slicer for each symbol. The detector takes
//! `â` from its last decision, and has no channel estimate.

use std::f32::consts::SQRT_2;

use num_complex::Complex32;
use rand::Rng;

use super::channels::get;
use super::{Channels, Experiment, Modem, Noise, Randomness, qam};
use padsm_common::math::Random;
use padsm_phy::modem::MAX_NR;
use padsm_phy::simd::{PLANE, Plane};

/// How the two taps share the power at the feed.
#[derive(Clone, Copy, Debug)]
pub struct Depletion {
    /// The power that a tap radiates, as a share of the power that reaches it.
    pub emitting_ratio: f64,
    /// Whether to raise the feed power until the two taps together radiate as much as a single tap would.
    pub equal_radiated: bool,
}

impl Depletion {
    /// Each tap's mean radiated power, as a share of the feed's power.
    fn shares(self) -> [f64; 2] {
        let shares = [self.emitting_ratio, self.emitting_ratio * (1.0 - self.emitting_ratio)];
        shares.map(|share| if self.equal_radiated { share / (shares[0] + shares[1]) } else { share })
    }
}

/// An Alamouti codeword: the 2 × 2 matrix with the columns `(a, b)` and `(−b*, a*)`.
#[derive(Clone, Copy, Default)]
struct Alamouti(Complex32, Complex32);

impl Alamouti {
    fn of(word: u32) -> Self {
        Self(qam::symbol(word >> qam::BITS) / SQRT_2, qam::symbol(word) / SQRT_2)
    }

    fn amplitude(self) -> f32 {
        (self.0.norm_sqr() + self.1.norm_sqr()).sqrt()
    }

    /// Returns the row vector `[left, right]` multiplied by this matrix.
    fn after(self, [left, right]: [Complex32; 2]) -> [Complex32; 2] {
        [left * self.0 + right * self.1, right * self.0.conj() - left * self.1.conj()]
    }
}

/// The two slots of a block, at each antenna.
type Block = [[Complex32; 2]; MAX_NR];

#[derive(Clone, Copy, Default)]
struct Lane {
    state: Alamouti,
    /// The receiver's last block, and the amplitude of its last decision.
    received: Block,
    amplitude: f32,
    /// The estimates of the last block's two symbols, and the noise power in each.
    estimates: [Complex32; 2],
    noise: f32,
}

pub struct Dstbc {
    nr: usize,
    weights: [f32; 2],
    lanes: [Lane; PLANE],
}

impl Dstbc {
    pub fn new(experiment: &Experiment, depletion: Depletion) -> Self {
        // Scale by 2, because each entry of the transmitted matrix `S` has a mean power of 1/2.
        let weights = depletion.shares().map(|share| (2.0 * share).sqrt() as f32);
        Self { nr: experiment.nr, weights, lanes: [Lane::default(); PLANE] }
    }

    fn receive(&self, lane: usize, channels: &Channels, noise: &[[Plane; 2]]) -> Block {
        let mut block = Block::default();
        for (antenna, slots) in block[..self.nr].iter_mut().enumerate() {
            let gain = |tap: usize| get(&channels.gains[tap * self.nr + antenna], lane) * self.weights[tap];
            let [first, second] = self.lanes[lane].state.after([gain(0), gain(1)]);
            *slots = [first + get(&noise[2 * antenna], lane), second + get(&noise[2 * antenna + 1], lane)];
        }
        block
    }
}

impl Modem for Dstbc {
    fn start(&mut self, channels: &Channels, randomness: &mut Randomness) {
        let noise = randomness.noise.take(2 * self.nr);
        for lane in 0..PLANE {
            self.lanes[lane].state = Alamouti(Complex32::ONE, Complex32::ZERO);
            self.lanes[lane].received = self.receive(lane, channels, noise);
            self.lanes[lane].amplitude = 1.0;
        }
    }

    fn random_words(&self, random: &mut Random) -> [u64; PLANE] {
        std::array::from_fn(|_| (random.next_u32() >> (u32::BITS - 2 * qam::BITS)).into())
    }

    fn send(&mut self, words: &[u64; PLANE], channels: &Channels, noise: &mut Noise) -> [u64; PLANE] {
        let noise = noise.take(2 * self.nr);
        std::array::from_fn(|lane| {
            let Lane { state, received: before, amplitude, .. } = self.lanes[lane];
            let top = Alamouti::of(words[lane] as u32)
                .after([state.0, -state.1.conj()])
                .map(|entry| entry / state.amplitude());
            self.lanes[lane].state = Alamouti(top[0], -top[1].conj());
            let now = self.receive(lane, channels, noise);

            let (mut first, mut second, mut energy) = (Complex32::ZERO, Complex32::ZERO, 0.0);
            for (before, now) in before.iter().zip(&now[..self.nr]) {
                first += before[0].conj() * now[0] + now[1].conj() * before[1];
                second += before[1].conj() * now[0] - now[1].conj() * before[0];
                energy += before[0].norm_sqr() + before[1].norm_sqr();
            }
            let scale = SQRT_2 * amplitude / energy;
            let estimates = [first * scale, second * scale];
            let decided = qam::slice(estimates[0]) << qam::BITS | qam::slice(estimates[1]);
            // The noise power doubles, because differential detection sees the noise of both blocks.
            let (amplitude, noise) = (Alamouti::of(decided).amplitude(), 2.0 * energy * scale * scale);
            self.lanes[lane] = Lane { received: now, amplitude, estimates, noise, ..self.lanes[lane] };
            decided.into()
        })
    }

    fn append_llrs(&self, _: &Channels, llrs: &mut Vec<f32>) {
        for lane in &self.lanes {
            llrs.extend(lane.estimates.into_iter().flat_map(|estimate| qam::llrs(estimate, lane.noise)));
        }
    }
}
