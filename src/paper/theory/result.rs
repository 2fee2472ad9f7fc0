//! The results of the error analysis.

use std::path::PathBuf;

use serde::Serialize;

use crate::paper::{Asymptote, Event, Operations};
use padsm_phy::modem::Modulation;

/// The result of a [`Theory`](super::Theory) job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TheoryResult {
    /// The number of taps in use.
    pub nt: usize,
    /// The PSK order.
    pub psk: usize,
    /// The rows of the codebook, such as `012 120`, unless it is the paper's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub codebook: Option<String>,
    /// The number of receive antennas.
    pub nr: usize,
    /// The linear K-factor.
    pub k_factor: f64,
    /// The pair of codewords that was analysed, as text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pair: Option<String>,
    /// The received squared distance at which the pair's conditional error probability was evaluated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub distance: Option<f64>,
    /// The error probabilities at each SNR.
    pub points: Vec<TheoryPoint>,
    /// The least diversity order among the `events`.
    pub diversity_order: Option<usize>,
    /// The error events whose codeword difference has rank one. They dominate the BER at high SNR.
    pub events: Vec<Event>,
    /// The terms of the high-SNR asymptote for the analysed pair of codewords.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pair_terms: Option<PairTerms>,
    /// Complexity, overhead and ageing.
    #[serde(flatten)]
    pub closed_forms: ClosedForms,
    /// Whether the run was cancelled before its last point.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub interrupted: bool,
    /// The files that were written.
    #[serde(skip)]
    pub saved: Vec<PathBuf>,
    #[serde(skip)]
    pub(super) modulation: Modulation,
}

/// The error probabilities at one SNR. The last three fields are for the analysed pair of codewords, if there
/// is one.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct TheoryPoint {
    /// The SNR per slot and antenna.
    pub snr_db: f64,
    /// The paper's bound on the bit error probability, which sums over the errors from one transmitted
    /// codeword, the identity.
    pub reference_sum: f64,
    /// The full union bound on the bit error probability, averaged over every transmitted codeword.
    pub union_bound: f64,
    /// The paper's Theorem 1, summed over the errors of rank one.
    pub asymptote: f64,
    /// The pairwise error probability at the given distance.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub conditional_pep: Option<f64>,
    /// The pairwise error probability, averaged over the channel and the phase states.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pep: Option<f64>,
    /// The high-SNR asymptote of the pairwise error probability, from the paper's Theorem 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pep_asymptote: Option<f64>,
}

/// The terms of one pair's error probability at high SNR.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PairTerms {
    /// The diversity order, coding gain and LoS term of Theorem 1.
    #[serde(flatten)]
    pub asymptote: Asymptote,
    /// The eigenvalues of `Δ·Δᴴ` that are not zero, where `Δ` is the difference of the codewords.
    pub eigenvalues: Vec<f64>,
}

/// The paper's closed forms, and the values that went into them.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ClosedForms {
    /// Bits per slot.
    pub spectral_efficiency: f64,
    /// The operations per block of the LC-ML detector.
    pub lcml: Operations,
    /// The operations per block of the exhaustive detector.
    pub exhaustive: Operations,
    /// Slots per second.
    pub symbol_rate: f64,
    /// The number of taps that a sweep measures.
    pub candidate_taps: usize,
    /// The slots that a sweep spends on each tap.
    pub beacon_samples: usize,
    /// The time between a coherent link's pilots.
    pub pilot_interval_s: f64,
    /// The UE's speed.
    pub speed_m_per_s: f64,
    /// The largest Doppler shift.
    pub doppler_hz: f64,
    /// The distance that the UE moves between sweeps.
    pub decorrelation_m: f64,
    /// The share of the slots that a coherent link gives to pilots.
    pub pilot_overhead: f64,
    /// The share of the slots that go to sweeps.
    pub sweep_overhead: f64,
    /// The highest SINR that an aged channel estimate allows, at any power. A UE at rest has no such cap.
    pub ageing_cap_db: Option<f64>,
    /// The channel's decorrelation between the two most distant slots that differential detection compares.
    pub block_correlation_loss: f64,
}

impl TheoryResult {
    /// Describes the modulation and the fading model in words.
    pub(crate) fn describe(&self) -> String {
        format!("{}, Nr={}, normalised Rician, K={}", self.modulation, self.nr, self.k_factor)
    }
}

impl TheoryPoint {
    /// The names of the [`columns`](Self::columns).
    pub(crate) const HEADINGS: [&str; 6] =
        ["reference sum", "union bound", "asymptote", "pair given ξ", "pair averaged", "its asymptote"];

    pub(crate) fn columns(&self) -> [Option<f64>; 6] {
        let [reference, union, asymptote] = [self.reference_sum, self.union_bound, self.asymptote].map(Some);
        [reference, union, asymptote, self.conditional_pep, self.pep, self.pep_asymptote]
    }
}
