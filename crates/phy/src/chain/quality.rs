//! What the start of a body shows about the taps: their gains, and whether they can be told apart.

use num_complex::Complex32;

use crate::modem::{Batch, Encoder, MAX_NR, MAX_NT, Modulation, Separation, blocks, separation};
use crate::simd::PLANE;
use crate::sync::{Combining, Lock, Responses};

#[derive(Default)]
pub struct Quality {
    /// The received power of each tap in the tap set, averaged over the working antennas.
    pub gains: [f64; MAX_NT],
    /// The power of each tap in the tap set as the detector sees it: a weighted sum over the antennas.
    pub combined: [f64; MAX_NT],
    /// The linear SNR: the mean of `combined` divided by the noise power.
    pub snr: f64,
    pub taps_alike: bool,
    pub reference: Reference,
}

/// Tap statistics measured on the reference block, whose content is known, so that they do not depend on
/// decisions.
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
        let (mut encoder, mut members) = (Encoder::new(modulation), [[0; PLANE]; MAX_NT]);
        for block in 0..=words.len() {
            members
                .iter_mut()
                .zip(encoder.block())
                .for_each(|(members, slot)| members[block] = slot.member() as u8);
            if let Some(&word) = words.get(block) {
                encoder.encode(word);
            }
        }
        let mut powers = [[0.0; MAX_NR]; MAX_NT];
        for (t, members) in members[..modulation.nt()].iter().enumerate() {
            for (antenna, [re, im]) in batch.slot(t).iter().enumerate() {
                let slots: [f32; PLANE] =
                    std::array::from_fn(|block| re.0[block] * re.0[block] + im.0[block] * im.0[block]);
                for (&member, power) in members[..=words.len()].iter().zip(slots) {
                    powers[usize::from(member)][antenna] += power;
                }
            }
        }
        let reference = Reference::measure(modulation, batch);
        let taps_alike = reference.look_alike(lock.noise_variance().into());
        Self {
            taps_alike,
            reference,
            ..Self::of_energies(lock, nr, &powers, [[(words.len() + 1) as f32; 2]; MAX_NT])
        }
    }

    /// Measures tap gains and SNR over a whole body of a scheme other than PA-DSM. `slots` holds each slot's
    /// decided tap and symbol, and `values` the received values.
    pub fn of_slots(lock: &Lock, nr: usize, slots: &[blocks::Slot], values: &[Complex32]) -> Self {
        let (mut received, mut sent) = ([[0.0; MAX_NR]; MAX_NT], [[0.0; 2]; MAX_NT]);
        for (slot, values) in slots.iter().zip(values.chunks(nr)) {
            received[slot.member].iter_mut().zip(values).for_each(|(sum, value)| *sum += value.norm_sqr());
            let [count, energy] = &mut sent[slot.member];
            (*count, *energy) = (*count + 1.0, *energy + slot.symbol.norm_sqr());
        }
        Self::of_energies(lock, nr, &received, sent)
    }

    /// Computes tap gains and SNR. `received` is each tap's energy at each antenna, and `sent` each tap's
    /// slot count and transmitted symbol energy.
    fn of_energies(
        lock: &Lock,
        nr: usize,
        received: &[[f32; MAX_NR]; MAX_NT],
        sent: [[f32; 2]; MAX_NT],
    ) -> Self {
        let Combining { weights, is_sound, noise_shares, .. } = lock.combining;
        // Floor the noise at the rounding error, so that a noiseless input has a finite SNR.
        let noise = f64::from(lock.noise.max(1e-12 * lock.signal));
        let sound = || (0..nr).filter(|&antenna| is_sound[antenna]);
        let unit = sound().count() as f64 * f64::from(lock.scale).powi(2);
        let (mut quality, mut signal, mut slots) = (Self::default(), 0.0, 0.0);
        for member in 0..lock.header.modulation.nt() {
            let [count, energy] = sent[member].map(f64::from);
            // Ignore an energy that a burst has overflowed to infinity or NaN.
            let power = |antenna: usize| match f64::from(received[member][antenna]) {
                sum if sum.is_finite() => {
                    (sum - count * noise * f64::from(noise_shares[antenna])) / energy.max(1.0)
                }
                _ => 0.0,
            };
            let unweighted: f64 = sound().map(|antenna| power(antenna) / f64::from(weights[antenna])).sum();
            quality.gains[member] = unweighted.max(0.01 * noise) / unit;
            quality.combined[member] = (0..nr).map(power).sum::<f64>().max(0.01 * noise);
            (signal, slots) = (signal + energy * quality.combined[member], slots + count);
        }
        Self { snr: signal / slots / noise, ..quality }
    }

    /// Computes tap gains and SNR from a wideband frame's impulse responses.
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

    /// Whether two taps are so alike that index errors will occur at a much lower noise level than PSK
    /// errors. `noise` is the noise power per antenna.
    fn look_alike(&self, noise: f64) -> bool {
        /// Two taps are confused in most frames if their squared distance is less than this many times the
        /// noise power.
        const CONFUSABLE: f64 = 60.0;
        let Separation { symbol, swap } = self.separation;
        swap < symbol / 2.0 && swap < CONFUSABLE * noise
    }
}
