//! The error analysis of one cycle in the permutation between two codewords, averaged over the encoder's
//! phase states.
//!
//! A cycle of length `L` whose phases sum to `ψ` has the modes `ω = (ψ + 2πk) / L`, with the eigenvalues
//! `2 − 2·cos ω`. Under a given encoder state, the cycle is `L` phase steps that sum to `ψ`. Their running
//! sum defines a sequence of unit phasors, and the line of sight's energy in a mode is that sequence's
//! spectral power at the frequency `ω`.

use std::f64::consts::TAU;

use num_complex::Complex64;

use super::Model;
use padsm_phy::modem::MAX_NT;

pub struct Cycle {
    /// The nonzero eigenvalues.
    pub eigenvalues: Vec<f64>,
    /// One row for each equivalence class of phase states: its fraction of all states, then the line-of-sight
    /// energy `|1ᵀ·Φ·u|²` for each eigenvector `u`.
    classes: Vec<f64>,
}

impl Cycle {
    /// Returns the permutation cycles of one `length`, one for each total phase from 0 to π in PSK steps.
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

    /// Returns this cycle's factor in the MGF of the squared distance `ξ`, evaluated at `−a` and averaged
    /// over the phase states.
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

    /// Returns this cycle's factor in the line-of-sight term of the paper's Theorem 1: the mean of `exp(−Γ)`
    /// over the phase states.
    pub fn los_term(&self, model: &Model) -> f64 {
        self.mean_decay(model, &[1.0; MAX_NT])
    }

    /// Returns the mean over the phase states of `exp(−Σ share·μ / σ²)`. The sum is over the eigenmodes, `μ`
    /// is a mode's line-of-sight energy, and `σ²` the scattered power.
    fn mean_decay(&self, model: &Model, shares: &[f64]) -> f64 {
        let decay = |class: &[f64]| {
            let energy: f64 = class[1..].iter().zip(shares).map(|(energy, share)| energy * share).sum();
            class[0] * (-model.k_factor * model.nr as f64 * energy).exp()
        };
        self.classes.chunks_exact(1 + self.eigenvalues.len()).map(decay).sum()
    }
}

/// Sequences of phase steps that are rotations or reversals of each other have equal energies, so only one
/// sequence of each such class is evaluated. Returns the size of the class if `steps` is its numerically
/// smallest sequence, and `None` otherwise. Each step is packed in `bits` bits.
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
