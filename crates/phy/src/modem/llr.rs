//! Log-likelihood ratios: their scale, and the mutual information that they carry.
//!
//! An LLR is `ln(P(0) / P(1))`. A bit with the LLR `L` is wrong with probability `1 / (1 + exp |L|)`.

use std::f64::consts::LN_2;

use crate::samples::nearest;
use crate::simd::{Backend, vectorized};

/// The scale of the [soft values](super::soft_bits) of differential detection, for [`scale_to_llrs`], given the signal
/// power and the noise power at one antenna.
///
/// The scale `1 / noise` would be exact if the noise-times-noise term of differential detection were
/// negligible. At low SNR that term lowers the scale.
pub fn differential_llr_scale(signal: f32, noise: f32) -> f32 {
    /// The noise of a block's correlation is not Gaussian, and its tail towards a wrong decision is the shorter one.
    /// This factor is fitted to simulations of 2-PSK to 16-PSK on 1 to 4 antennas.
    const SKEW: f32 = 1.22;
    SKEW * 2.0 * signal / (2.0 * signal + noise) / noise
}

/// Turns a body's max-log soft values into LLRs. They are multiplied by `scale`, and by less if they are weak: max-log
/// keeps only the best hypothesis on each side, and in heavy noise many orders of the `nt` taps are nearly as good.
pub fn scale_to_llrs(backend: Backend, soft: &mut [f32], scale: f32, nt: usize) {
    /// The number of soft values that the mean magnitude is taken from, and the magnitude at which each is clipped.
    const SAMPLED: usize = 1024;
    const CERTAIN: f32 = 30.0;
    /// The mean LLR magnitude at which the scale is halved, in the limit of very many taps. It is fitted to
    /// simulations of the plain and the wideband receiver.
    const HALVED_AT: f32 = 0.7;
    let sample = &soft[..soft.len().min(SAMPLED)];
    let mean = sample.iter().map(|soft| (soft * scale).abs().min(CERTAIN)).sum::<f32>() / sample.len() as f32;
    let scale = scale * mean / (mean + HALVED_AT * (1.0 - 1.0 / nt as f32));
    let scale = if scale.is_finite() { scale } else { 0.0 };
    vectorized!(backend, _ => for soft in soft {
        *soft *= scale;
    });
}

/// The histogram's bins for each unit of LLR, and its bins on each side of 0. An LLR beyond the last bin is as good as certain.
const BINS_PER_UNIT: f32 = 4.0;
const SIDE_BINS: usize = 64;

/// The distribution of the LLRs of some bits, from which their mutual information follows.
#[derive(Clone, Debug)]
pub struct LlrHistogram {
    counts: [u32; 2 * SIDE_BINS + 1],
}

impl Default for LlrHistogram {
    fn default() -> Self {
        Self { counts: [0; _] }
    }
}

impl LlrHistogram {
    /// Counts the LLRs of the bits of `words`, which have `word_bits` each, the most significant first. An LLR counts
    /// as positive if it favours the bit that was sent.
    pub fn add(&mut self, llrs: &[f32], words: &[u64], word_bits: usize) {
        let limit = SIDE_BINS as f32;
        let mut bins = [0; u64::BITS as usize];
        for (llrs, word) in llrs.chunks_exact(word_bits).zip(words) {
            // This loop vectorises, and the loop that increments the bins cannot.
            for (bin, llr) in bins.iter_mut().zip(llrs) {
                *bin = nearest(if llr.is_nan() { 0.0 } else { (llr * BINS_PER_UNIT).clamp(-limit, limit) });
            }
            for (bit, &bin) in bins[..word_bits].iter().rev().enumerate() {
                let flip = -((word >> bit & 1) as i32);
                self.counts[((bin ^ flip) - flip + SIDE_BINS as i32) as usize] += 1;
            }
        }
    }

    /// The mean of a function of the LLR.
    fn mean(&self, function: impl Fn(f64) -> f64) -> f64 {
        let bins = self.counts.iter().zip(-(SIDE_BINS as i32)..).filter(|(count, _)| **count > 0);
        let sum: f64 = bins
            .map(|(&count, bin)| f64::from(count) * function(f64::from(bin) / f64::from(BINS_PER_UNIT)))
            .sum();
        sum / f64::from(self.counts.iter().sum::<u32>().max(1))
    }

    /// The generalised mutual information (GMI) for each bit, from 0 to 1: the highest code rate that a decoder of
    /// these LLRs can reach. It is the largest `1 − E log2(1 + exp(−s·L))` over all scales `s`, so LLRs that claim too
    /// much do not raise it.
    pub fn gmi(&self) -> f64 {
        // The loss is convex in the scale, so bisection on its slope finds the minimum.
        let (mut scale, mut step) = (2.0, 1.0);
        for _ in 0..8 {
            scale += f64::copysign(step, self.mean(|llr| llr / (1.0 + (scale * llr).exp())));
            step /= 2.0;
        }
        self.mean(|llr| 1.0 - (-scale * llr).exp().ln_1p() / LN_2).max(0.0)
    }

    /// The mutual information per bit that the LLRs' magnitudes imply if they are well calibrated. It needs
    /// no knowledge of the bits sent.
    pub fn claimed_information(&self) -> f64 {
        self.mean(|llr| 1.0 - ((-llr.abs()).exp().ln_1p() + llr.abs() / (1.0 + llr.abs().exp())) / LN_2)
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use padsm_common::math::{from_db, gaussian, random};

    /// BPSK in Gaussian noise carries half a bit at an Es/N0 of −2.82 dB, and 3/4 of a bit at 0.38 dB.
    #[test]
    fn the_information_of_bpsk_is_its_capacity_and_only_the_claim_depends_on_the_scale() {
        let mut random = random(1, &[]);
        for (snr_db, capacity) in [(-2.82, 0.5), (0.38, 0.75)] {
            let (words, mean) =
                (Vec::from_iter((0..10_000).map(|_| random.next_u64() >> 48)), 4.0 * from_db(snr_db));
            let bits = words.iter().flat_map(|word| (0..16).rev().map(move |bit| (word >> bit & 1) as f64));
            let llrs = Vec::from_iter(
                bits.map(|bit| mean * (1.0 - 2.0 * bit) + (2.0 * mean).sqrt() * gaussian(&mut random)),
            );
            let [true_scale, doubled] = [1.0, 2.0].map(|scale| {
                let mut histogram = LlrHistogram::default();
                histogram.add(&Vec::from_iter(llrs.iter().map(|llr| (llr * scale) as f32)), &words, 16);
                assert!((histogram.gmi() - capacity).abs() < 0.006, "{} for {capacity}", histogram.gmi());
                histogram.claimed_information()
            });
            assert!((true_scale - capacity).abs() < 0.006 && doubled > capacity + 0.1);
        }
        assert_eq!(LlrHistogram::default().gmi(), 0.0);
    }
}
