//! The differential Alamouti code with 16-QAM, on two taps of one series-fed waveguide.
//!
//! `S_k = S_(k-1)·X_k / a_(k-1)`, where `X_k·X_kᴴ = a_k²·I` and `a_k²` is 1 on average. The detector
//! minimises `‖Y_k − Y_(k-1)·X / â_(k-1)‖²`, which splits into one slicer for each symbol. It takes
//! `â` from its own last decision, and knows nothing of the channel.

use std::f32::consts::SQRT_2;

use num_complex::Complex32;
use rand::Rng;

use super::channels::get;
use super::{Chance, Channels, Experiment, Modem, qam};
use padsm_phy::modem::MAX_NR;
use padsm_phy::simd::{PLANE, Plane};

/// How the two taps share the power at the feed.
#[derive(Clone, Copy, Debug)]
pub struct Depletion {
    /// The share of what reaches a tap that it radiates.
    pub emitting_ratio: f64,
    /// Raises the feed until the taps radiate as much together as a single tap would.
    pub equal_radiated: bool,
}

impl Depletion {
    /// The mean power of each tap over that of the feed.
    fn shares(self) -> [f64; 2] {
        let shares = [self.emitting_ratio, self.emitting_ratio * (1.0 - self.emitting_ratio)];
        shares.map(|share| if self.equal_radiated { share / (shares[0] + shares[1]) } else { share })
    }
}

/// The matrix with the columns `(a, b)` and `(−b*, a*)`.
#[derive(Clone, Copy, Default)]
struct Alamouti(Complex32, Complex32);

impl Alamouti {
    fn of(word: u32) -> Self {
        Self(qam::symbol(word >> qam::BITS) / SQRT_2, qam::symbol(word) / SQRT_2)
    }

    fn amplitude(self) -> f32 {
        (self.0.norm_sqr() + self.1.norm_sqr()).sqrt()
    }

    /// A row times this matrix.
    fn after(self, [left, right]: [Complex32; 2]) -> [Complex32; 2] {
        [left * self.0 + right * self.1, right * self.0.conj() - left * self.1.conj()]
    }
}

/// The two slots of a block, at each antenna.
type Block = [[Complex32; 2]; MAX_NR];

#[derive(Clone, Copy, Default)]
struct Lane {
    state: Alamouti,
    /// The receiver's last block, and the amplitude that it decided for it.
    received: Block,
    amplitude: f32,
}

pub struct Dstbc {
    nr: usize,
    weights: [f32; 2],
    lanes: [Lane; PLANE],
}

impl Dstbc {
    pub fn new(experiment: &Experiment, depletion: Depletion) -> Self {
        // An entry of S has half of unit power on average.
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
    fn start(&mut self, channels: &Channels, chance: &mut Chance) {
        let noise = chance.noise.take(2 * self.nr);
        for lane in 0..PLANE {
            self.lanes[lane].state = Alamouti(Complex32::ONE, Complex32::ZERO);
            self.lanes[lane].received = self.receive(lane, channels, noise);
            self.lanes[lane].amplitude = 1.0;
        }
    }

    fn block(&mut self, channels: &Channels, chance: &mut Chance, errors: &mut [u64; PLANE]) {
        let noise = chance.noise.take(2 * self.nr);
        for (lane, errors) in errors.iter_mut().enumerate() {
            let sent = chance.random.next_u32() >> (u32::BITS - 2 * qam::BITS);
            let Lane { state, received: before, amplitude } = self.lanes[lane];
            let top =
                Alamouti::of(sent).after([state.0, -state.1.conj()]).map(|entry| entry / state.amplitude());
            self.lanes[lane].state = Alamouti(top[0], -top[1].conj());
            let now = self.receive(lane, channels, noise);

            let (mut first, mut second, mut energy) = (Complex32::ZERO, Complex32::ZERO, 0.0);
            for (before, now) in before.iter().zip(&now[..self.nr]) {
                first += before[0].conj() * now[0] + now[1].conj() * before[1];
                second += before[1].conj() * now[0] - now[1].conj() * before[0];
                energy += before[0].norm_sqr() + before[1].norm_sqr();
            }
            let scale = SQRT_2 * amplitude / energy;
            let decided = qam::slice(first * scale) << qam::BITS | qam::slice(second * scale);
            self.lanes[lane].received = now;
            self.lanes[lane].amplitude = Alamouti::of(decided).amplitude();
            *errors += u64::from((sent ^ decided).count_ones());
        }
    }
}
