//! One cycle of the relative permutation of two codewords, under every phase state.
//!
//! A cycle of length `L` whose phases sum to `ψ` has the modes `ω = (ψ + 2πk) / L`, with the
//! eigenvalues `2 − 2·cos ω`. Under a given state, the cycle is `L` phase steps that sum to `ψ`, and the
//! line of sight's energy in a mode is the power of the walk of those steps at the frequency `ω`.

use std::f64::consts::TAU;

use num_complex::Complex64;

use super::Model;
use padsm_phy::modem::MAX_NT;

pub struct Cycle {
    /// The nonzero eigenvalues.
    pub eigenvalues: Vec<f64>,
    /// For each class of states: its share of all states, then `|1ᵀ·Φ·u|²` for each eigenvector `u`.
    classes: Vec<f64>,
}

impl Cycle {
    /// The cycles of one length, with total phases from 0 to half a turn.
    pub fn all(length: usize, psk: usize) -> Vec<Self> {
        (0..=psk / 2).map(|phase| Self::new(length, psk, phase)).collect()
    }

    fn new(length: usize, psk: usize, phase: usize) -> Self {
        let modes =
            (usize::from(phase == 0)..length).map(|k| TAU * (phase + k * psk) as f64 / (psk * length) as f64);
        let waves: Vec<Vec<_>> = modes
            .clone()
            .map(|mode| (0..length).map(|n| Complex64::cis(-mode * n as f64)).collect())
            .collect();
        let symbols: Vec<_> = (0..psk).map(|step| Complex64::cis(TAU * step as f64 / psk as f64)).collect();
        let bits = psk.ilog2() as usize;
        let (states, mut classes) = (1 << (bits * (length - 1)), Vec::new());
        for free in 0..states {
            let (mut walk, mut position) = ([Complex64::ONE; MAX_NT], 0);
            for (n, place) in walk[1..length].iter_mut().enumerate() {
                position = (position + (free >> (bits * n))) & (psk - 1);
                *place = symbols[position];
            }
            let closing = (phase + psk - position) & (psk - 1);
            if let Some(size) = class_size(free | closing << (bits * (length - 1)), length, bits) {
                classes.push(size as f64 / states as f64);
                let spectrum = |wave: &Vec<_>| wave.iter().zip(walk).map(|(a, b)| a * b).sum::<Complex64>();
                classes.extend(waves.iter().map(|wave| spectrum(wave).norm_sqr() / length as f64));
            }
        }
        Self { eigenvalues: modes.map(|mode| 2.0 - 2.0 * mode.cos()).collect(), classes }
    }

    /// This cycle's factor of the MGF of `ξ` at `−a`, averaged over the states.
    pub fn mgf(&self, model: &Model, a: f64) -> f64 {
        let scatter = (model.k_factor + 1.0).recip();
        let spreads = self.eigenvalues.iter().map(|eigenvalue| 1.0 + a * eigenvalue * scatter);
        let shares: Vec<_> = spreads
            .clone()
            .zip(&self.eigenvalues)
            .map(|(spread, eigenvalue)| a * eigenvalue * scatter / spread)
            .collect();
        spreads.product::<f64>().powi(-(model.nr as i32)) * self.mean_decay(model, &shares)
    }

    /// This cycle's factor of the mean of `exp(−Γ)` over the states.
    pub fn los_term(&self, model: &Model) -> f64 {
        self.mean_decay(model, &[1.0; MAX_NT])
    }

    /// The mean over the states of `exp(−Σ share·μ / σ²)`, with a share for each mode.
    fn mean_decay(&self, model: &Model, shares: &[f64]) -> f64 {
        let decay = |class: &[f64]| {
            let energy: f64 = class[1..].iter().zip(shares).map(|(energy, share)| energy * share).sum();
            class[0] * (-model.k_factor * model.nr as f64 * energy).exp()
        };
        self.classes.chunks_exact(1 + self.eigenvalues.len()).map(decay).sum()
    }
}

/// Rotating or reversing the steps leaves the energies as they are. Returns the size of that
/// equivalence class if `steps` is its smallest member, and `None` otherwise. Each step takes `bits` bits.
fn class_size(steps: usize, length: usize, bits: usize) -> Option<usize> {
    let mask = (1 << bits) - 1;
    let reversed = (0..length).fold(0, |reversed, n| reversed << bits | (steps >> (bits * n)) & mask);
    let mut symmetries = 0;
    for mut other in [steps, reversed] {
        for _ in 0..length {
            if other < steps {
                return None;
            }
            symmetries += usize::from(other == steps);
            other = other >> bits | (other & mask) << (bits * (length - 1));
        }
    }
    Some(2 * length / symmetries)
}
