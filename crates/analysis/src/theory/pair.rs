//! The pairwise error probability (PEP): the probability that one given codeword is mistaken for another.

use std::fmt;

use super::{Cycle, Model, Theory, craig};
use padsm_common::math::q_function;

/// One block's data, `X = A·D`: a permutation matrix `A` times a diagonal `D` of PSK symbols.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Codeword {
    /// For each slot, the row of the 1 in that column of `A`.
    pub rows: Vec<usize>,
    /// For each slot, its phase in PSK steps.
    pub phases: Vec<usize>,
}

impl Codeword {
    /// The codeword with these rows and phases.
    pub fn new(rows: impl Into<Vec<usize>>, phases: impl Into<Vec<usize>>) -> Self {
        Self { rows: rows.into(), phases: phases.into() }
    }
}

/// Formats a codeword as its rows, a colon and its phases, with one hexadecimal digit per slot.
impl fmt::Display for Codeword {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let hex = |digits: &[usize]| digits.iter().map(|digit| format!("{digit:x}")).collect::<String>();
        write!(formatter, "{}:{}", hex(&self.rows), hex(&self.phases))
    }
}

/// The probability of a pairwise error on a known channel, where `distance` is `ξ = ‖H·S·Δ‖²`.
pub fn conditional_pep(snr: f64, distance: f64) -> f64 {
    q_function((snr * distance / 4.0).sqrt())
}

/// The terms of the paper's Theorem 1, which gives a pairwise error probability at a high linear SNR `ρ`
/// as `los_term / 2 · (coding_gain · ρ)^−diversity_order`.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Asymptote {
    /// The rank of the codewords' difference, times the antennas.
    pub diversity_order: usize,
    /// The coding gain, as a linear ratio.
    pub coding_gain: f64,
    /// The line-of-sight factor of Theorem 1: the mean of `exp(−Γ)` over the encoder's phase states.
    pub los_term: f64,
}

impl Asymptote {
    pub(super) fn new(model: &Model, cycles: &[&Cycle]) -> Self {
        let eigenvalues = || cycles.iter().flat_map(|cycle| &cycle.eigenvalues);
        let rank = eigenvalues().count();
        Self {
            diversity_order: rank * model.nr,
            coding_gain: eigenvalues().product::<f64>().powf(1.0 / rank as f64)
                / (8.0 * (model.k_factor + 1.0)),
            los_term: cycles.iter().map(|cycle| cycle.los_term(model)).product(),
        }
    }

    #[doc(hidden)]
    pub fn at(&self, snr: f64) -> f64 {
        0.5 * (self.los_term.ln() - self.diversity_order as f64 * (self.coding_gain * snr).ln()).exp()
    }
}

pub struct Pair<'a> {
    model: &'a Model,
    cycles: Vec<&'a Cycle>,
}

impl<'a> Pair<'a> {
    /// Creates the error event of deciding `decided` when `sent` was sent. The codewords must differ, and
    /// have the Nt and PSK order of `theory`.
    pub fn new(theory: &'a Theory, sent: &Codeword, decided: &Codeword) -> Self {
        let psk = theory.model.modulation.psk();
        let factor = |slots: &Vec<usize>| {
            let phase: usize = slots.iter().map(|&t| psk + decided.phases[t] - sent.phases[t]).sum();
            theory.cycle(slots.len(), phase % psk)
        };
        let cycles = cycles(sent.rows.len(), |t| sent.rows[t], |t| decided.rows[t]);
        Self { model: &theory.model, cycles: cycles.iter().map(factor).collect() }
    }

    /// Returns the nonzero eigenvalues of `Δ·Δᴴ`, where `Δ` is the codewords' difference. They sum to `‖Δ‖²`.
    pub fn eigenvalues(&self) -> Vec<f64> {
        self.cycles.iter().flat_map(|cycle| cycle.eigenvalues.clone()).collect()
    }

    /// The error probability, averaged over the channel and the phase states.
    pub fn pep(&self, snr: f64) -> f64 {
        craig(snr, |a| [self.mgf(a)])[0]
    }

    pub(super) fn mgf(&self, a: f64) -> f64 {
        self.cycles.iter().map(|cycle| cycle.mgf(self.model, a)).product()
    }

    pub fn asymptote(&self) -> Asymptote {
        Asymptote::new(self.model, &self.cycles)
    }
}

/// Decomposes the permutation from the `sent` order of rows to the `decided` order into cycles. Returns the
/// slots of each cycle.
pub(super) fn cycles(
    nt: usize,
    sent: impl Fn(usize) -> usize,
    decided: impl Fn(usize) -> usize,
) -> Vec<Vec<usize>> {
    let mut cycles: Vec<Vec<usize>> = Vec::new();
    for first in 0..nt {
        if !cycles.iter().any(|cycle| cycle.contains(&first)) {
            let next = |&slot: &usize| (0..nt).find(|&t| sent(t) == decided(slot)).filter(|&t| t != first);
            cycles.push(std::iter::successors(Some(first), next).collect());
        }
    }
    cycles
}
