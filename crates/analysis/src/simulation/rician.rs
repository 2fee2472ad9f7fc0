//! Normalised Rician fading: unit power and one K-factor on every link.

use rand::RngExt;

use super::channels::Link;
use padsm_common::math::{Random, phasor};
use padsm_common::text::choices;

choices! {
    /// Which links share the phase of their line of sight. The phases are drawn for each trial.
    pub enum LosPhase {
        /// One for all links, as in the paper's analysis
        Common = "common",
        /// A random one for each tap
        PerTap = "per-tap",
        /// A random one for each tap and antenna
        PerLink = "per-link",
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Rician {
    /// Linear, and infinite for a channel without fading.
    pub k_factor: f64,
    pub los_phase: LosPhase,
}

impl Rician {
    /// Fills the links of taps with `nr` antennas each, at the linear `snr`.
    pub(super) fn draw(&self, snr: f64, nr: usize, random: &mut Random, links: &mut [Link]) {
        let scattered = (self.k_factor + 1.0).recip();
        let [direct, scatter] = [1.0 - scattered, scattered].map(|share| (share * snr).sqrt() as f32);
        let together = match self.los_phase {
            LosPhase::Common => links.len(),
            LosPhase::PerTap => nr,
            LosPhase::PerLink => 1,
        };
        for group in links.chunks_mut(together) {
            group.fill(Link { mean: phasor(random.random()) * direct, scatter, power: snr as f32 });
        }
    }
}
