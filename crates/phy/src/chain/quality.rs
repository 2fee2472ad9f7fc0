//! What the start of a body shows about the taps: their gains, and whether they can be told apart.

use num_complex::Complex32;

use crate::modem::{Batch, Encoder, MAX_NR, MAX_NT, Modulation, Separation, blocks, separation};
use crate::simd::PLANE;
use crate::sync::{Lock, Responses};

#[derive(Default)]
pub struct Quality {
    /// The received power of each member of the tap set, as a mean over the antennas.
    pub gains: [f64; MAX_NT],
    /// Their mean, over the noise.
    pub snr: f64,
    pub taps_alike: bool,
    pub reference: Reference,
}

/// What the reference block, which needs no decisions, shows of the taps.
#[derive(Default)]
pub struct Reference {
    pub separation: Separation,
    /// The power of the weakest tap, summed over the antennas.
    pub weakest: f64,
    /// The variance of the gain from tap to tap, at one antenna.
    pub spread: f64,
}

impl Quality {
    /// Measures a frame's first batch, given the decisions for the blocks after its reference.
    pub fn measure(lock: &Lock, batch: &Batch, words: &[u64]) -> Self {
        let (modulation, nr) = (lock.header.modulation, batch.nr());
        let mut energy = [0.0; MAX_NT];
        let mut powers = [[0.0; PLANE]; MAX_NT];
        for (t, powers) in powers[..modulation.nt()].iter_mut().enumerate() {
            for plane in batch.slot(t).as_flattened() {
                *powers = std::array::from_fn(|block| powers[block] + plane.0[block] * plane.0[block]);
            }
        }
        let mut encoder = Encoder::new(modulation);
        for block in 0..=words.len() {
            for (slot, powers) in encoder.block().iter().zip(&powers) {
                energy[slot.member()] += powers[block];
            }
            if let Some(&word) = words.get(block) {
                encoder.encode(word);
            }
        }
        // A burst beyond the range of floats measures nothing.
        let energy = energy.map(|energy| if energy.is_finite() { energy } else { 0.0 });
        // Rounding sets the floor when there is no noise at all.
        let noise = f64::from(lock.noise.max(1e-12 * lock.signal));
        let powers =
            energy.map(|energy| (f64::from(energy) / (words.len() + 1) as f64 - noise).max(0.01 * noise));
        let mean = powers[..modulation.nt()].iter().sum::<f64>() / modulation.nt() as f64;
        let reference = Reference::measure(modulation, batch);
        Self {
            gains: powers.map(|power| power / nr as f64 / f64::from(lock.scale).powi(2)),
            snr: mean / noise,
            taps_alike: reference.look_alike(noise / nr as f64),
            reference,
        }
    }

    /// The levels of a whole body in another scheme than PA-DSM, given the slots that its decisions stand for.
    pub fn of_slots(lock: &Lock, nr: usize, slots: &[blocks::Slot], values: &[Complex32]) -> Self {
        let noise = f64::from(lock.noise.max(1e-12 * lock.signal));
        let (mut received, mut sent) = ([0.0; MAX_NT], [0.0; MAX_NT]);
        for (slot, values) in slots.iter().zip(values.chunks(nr)) {
            let energy: f32 = values.iter().map(Complex32::norm_sqr).sum();
            received[slot.member] += if energy.is_finite() { f64::from(energy) - noise } else { 0.0 };
            sent[slot.member] += f64::from(slot.symbol.norm_sqr());
        }
        let unit = nr as f64 * f64::from(lock.scale).powi(2);
        Self {
            gains: std::array::from_fn(|member| {
                (received[member] / sent[member].max(1.0)).max(0.01 * noise) / unit
            }),
            snr: (received.iter().sum::<f64>() / slots.len() as f64 / noise).max(0.01),
            ..Self::default()
        }
    }

    /// The levels of a wideband frame.
    pub fn of_responses(lock: &Lock, responses: &Responses) -> Self {
        let gain = |member| f64::from(responses.power(member)) / f64::from(lock.scale).powi(2);
        let gains = std::array::from_fn(|member| if member < responses.nt { gain(member) } else { 0.0 });
        Self { gains, snr: f64::from(lock.signal / lock.noise), ..Self::default() }
    }
}

impl Reference {
    fn measure(modulation: Modulation, batch: &Batch) -> Self {
        let (nt, nr) = (modulation.nt(), batch.nr());
        let (mut taps, mut powers, mut deviations) =
            ([[Complex32::ZERO; MAX_NR]; MAX_NT], [0.0; MAX_NT], 0.0);
        for antenna in 0..nr {
            let mean = (0..nt).map(|t| batch.get(0, t, antenna)).sum::<Complex32>() / nt as f32;
            for (t, (tap, power)) in taps.iter_mut().zip(&mut powers).take(nt).enumerate() {
                tap[antenna] = batch.get(0, t, antenna);
                *power += tap[antenna].norm_sqr();
                deviations += (tap[antenna] - mean).norm_sqr();
            }
        }
        Self {
            separation: separation(modulation, &taps[..nt]),
            weakest: powers[..nt].iter().copied().fold(f32::INFINITY, f32::min).into(),
            spread: f64::from(deviations) / ((nt - 1) * nr).max(1) as f64,
        }
    }

    /// Whether `noise`, the power at one antenna, will swap two taps long before it spoils a PSK symbol.
    fn look_alike(&self, noise: f64) -> bool {
        /// The squared distance of two taps, over the noise, under which they are swapped in most frames.
        const CONFUSABLE: f64 = 60.0;
        let Separation { symbol, swap } = self.separation;
        swap < symbol / 2.0 && swap < CONFUSABLE * noise
    }
}
