//! Frame loss predicted from the mutual information of a frame's LLRs.
//!
//! The link is modelled as BPSK in AWGN with equal mutual information, for which each code's FER has a
//! closed-form approximation.

use padsm_common::math::{from_db, q_function};

use super::{Fec, LdpcRate};

/// How much more SNR the LDPC decoder needs than the best possible code of equal length and rate. With BPSK in
/// Gaussian noise it measures 0.6 to 0.9 dB, for rates from 1/3 to 3/4 and messages of 64 to 754 bytes.
const LDPC_GAP_DB: f64 = 0.75;
/// The first terms of the convolutional code's distance spectrum, as (Hamming distance, error events per
/// message bit).
const SPECTRUM_HALF: [(f64, f64); 4] = [(10.0, 11.0), (12.0, 38.0), (14.0, 193.0), (16.0, 1331.0)];
const SPECTRUM_THREE_QUARTERS: [(f64, f64); 4] =
    [(5.0, 8.0 / 3.0), (6.0, 31.0 / 3.0), (7.0, 160.0 / 3.0), (8.0, 892.0 / 3.0)];
/// Brännström's fit to the capacity of BPSK: `(1 − 2^(−H1·(8·Es/N0)^H2))^H3`.
const H1: f64 = 0.3073;
const H2: f64 = 0.8935;
const H3: f64 = 1.1064;

impl Fec {
    /// Predicts the FER for a message of `message_bytes` bytes whose LLRs carry `gmi` bits of mutual
    /// information per coded bit, as in [`Frame::gmi`](crate::chain::Frame::gmi). Returns `None` for no FEC
    /// and for a custom code.
    pub fn predicted_loss(self, gmi: f64, message_bytes: usize) -> Option<f64> {
        let snr = bpsk_snr(gmi.clamp(0.0, 1.0));
        match self {
            Self::None | Self::Custom(_) => None,
            Self::Half => Some(union_bound(&SPECTRUM_HALF, snr, message_bytes)),
            Self::ThreeQuarters => Some(union_bound(&SPECTRUM_THREE_QUARTERS, snr, message_bytes)),
            Self::Ldpc(rate) => Some(normal_approximation(rate, snr, message_bytes)),
        }
    }
}

/// The capacity of BPSK in bits, at a linear Es/N0.
fn bpsk_capacity(snr: f64) -> f64 {
    (1.0 - (-H1 * (8.0 * snr).powf(H2)).exp2()).powf(H3)
}

/// The inverse of [`bpsk_capacity`].
fn bpsk_snr(capacity: f64) -> f64 {
    (-(1.0 - capacity.powf(1.0 / H3)).log2() / H1).powf(1.0 / H2) / 8.0
}

fn union_bound(spectrum: &[(f64, f64)], snr: f64, message_bytes: usize) -> f64 {
    let per_bit: f64 =
        spectrum.iter().map(|(distance, events)| events * q_function((2.0 * distance * snr).sqrt())).sum();
    -(-per_bit * 8.0 * message_bytes as f64).exp_m1()
}

/// Returns the FER from the finite-blocklength normal approximation, applied to each code block with
/// [`LDPC_GAP_DB`] of implementation loss.
fn normal_approximation(rate: LdpcRate, snr: f64, message_bytes: usize) -> f64 {
    let capacity = bpsk_capacity(snr / from_db(LDPC_GAP_DB));
    // A fit to the variance of BPSK's information density.
    let dispersion = 0.66 * (4.0 * capacity * (1.0 - capacity)).powf(0.8);
    let survivals = rate.code_blocks(message_bytes).map(|(_, block)| {
        let length = block.coded_bits as f64;
        let spare_bits = length * capacity + length.log2() / 2.0 - block.message_bits as f64;
        q_function(-spare_bits / (length * dispersion).sqrt())
    });
    1.0 - survivals.product::<f64>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_loss_falls_from_1_to_0_as_the_information_grows() {
        for (name, fec) in &Fec::NAMES[1..] {
            let losses = Vec::from_iter(
                (0..=50).map(|step| fec.predicted_loss(f64::from(step) / 50.0, 1500).unwrap()),
            );
            assert!(
                losses.is_sorted_by(|a, b| a >= b) && (losses[0], losses[50]) == (1.0, 0.0),
                "{name}: {losses:?}"
            );
        }
    }
}
