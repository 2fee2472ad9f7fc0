//! The coherent benchmarks: spatial modulation, and 16-QAM as its case of one tap.

use num_complex::Complex32;
use rand::Rng;

use super::channels::{get, put};
use super::{Chance, Channels, Experiment, Modem, qam};
use padsm_common::math::phasor;
use padsm_phy::modem::{MAX_NR, ungray};
use padsm_phy::simd::{PLANE, Plane};

/// The paper's model of an MMSE estimate that has aged.
#[derive(Clone, Copy, Debug)]
pub struct Pilots {
    pub count: usize,
    /// The correlation `ζ` between the channel at the pilots and at the data.
    pub ageing: f64,
}

pub struct Coherent {
    nr: usize,
    /// The symbols, by label. A word is the tap's number, then a label.
    symbols: Vec<Complex32>,
    pilots: Option<Pilots>,
    /// The gains as the detector knows them.
    known: Vec<[Plane; 2]>,
}

impl Coherent {
    pub fn psk(experiment: &Experiment, pilots: Option<Pilots>) -> Self {
        let order = experiment.modulation.psk() as u32;
        let symbols = (0..order).map(|label| phasor(f64::from(ungray(label)) / f64::from(order))).collect();
        Self { nr: experiment.nr, symbols, pilots, known: Vec::new() }
    }

    pub fn qam(experiment: &Experiment, pilots: Option<Pilots>) -> Self {
        let symbols = (0..1 << qam::BITS).map(qam::symbol).collect();
        Self { nr: experiment.nr, symbols, pilots, known: Vec::new() }
    }

    /// The word that minimises `‖y − ĥ·s‖²` in each lane.
    fn detect(&self, received: &[[Plane; 2]]) -> [u32; PLANE] {
        let (mut least, mut words, mut word) = ([f32::INFINITY; PLANE], [0; PLANE], 0);
        for gains in self.known.chunks(self.nr) {
            let (mut energy, mut matched) = ([0.0; PLANE], [Plane::default(); 2]);
            for (gain, sample) in gains.iter().zip(received) {
                for (lane, energy) in energy.iter_mut().enumerate() {
                    *energy += get(gain, lane).norm_sqr();
                    let sum = get(&matched, lane) + get(gain, lane).conj() * get(sample, lane);
                    put(&mut matched, lane, sum);
                }
            }
            for symbol in &self.symbols {
                for lane in 0..PLANE {
                    let cost =
                        symbol.norm_sqr() * energy[lane] - 2.0 * (symbol.conj() * get(&matched, lane)).re;
                    let better = cost < least[lane];
                    words[lane] = if better { word } else { words[lane] };
                    least[lane] = if better { cost } else { least[lane] };
                }
                word += 1;
            }
        }
        words
    }
}

impl Modem for Coherent {
    fn start(&mut self, channels: &Channels, chance: &mut Chance) {
        self.known.clone_from(&channels.gains);
        let Some(Pilots { count, ageing }) = self.pilots else { return };
        let (fresh, stale) = (chance.noise.take(self.known.len()), (1.0 - ageing * ageing) as f32);
        for ((known, power), fresh) in self.known.iter_mut().zip(&channels.power).zip(fresh) {
            for (lane, power) in power.0.into_iter().enumerate() {
                // This is 1 − ϱ², in a form that keeps its digits when it is small.
                let lost = stale + (1.0 - stale) / (1.0 + count as f32 * power);
                let kept = (1.0 - lost).max(0.0).sqrt().copysign(ageing as f32);
                put(known, lane, get(known, lane) * kept + get(fresh, lane) * (lost * power).sqrt());
            }
        }
    }

    fn block(&mut self, channels: &Channels, chance: &mut Chance, errors: &mut [u64; PLANE]) {
        let label_bits = self.symbols.len().ilog2();
        let mask = ((self.known.len() / self.nr) << label_bits) - 1;
        let sent: [usize; PLANE] = std::array::from_fn(|_| chance.random.next_u32() as usize & mask);
        let mut received = [[Plane::default(); 2]; MAX_NR];
        for (antenna, (received, noise)) in received.iter_mut().zip(chance.noise.take(self.nr)).enumerate() {
            for (lane, word) in sent.into_iter().enumerate() {
                let gain = get(&channels.gains[(word >> label_bits) * self.nr + antenna], lane);
                put(received, lane, gain * self.symbols[word & (self.symbols.len() - 1)] + get(noise, lane));
            }
        }
        for ((errors, sent), decided) in errors.iter_mut().zip(sent).zip(self.detect(&received)) {
            *errors += u64::from((sent as u32 ^ decided).count_ones());
        }
    }
}
