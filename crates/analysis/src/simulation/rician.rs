//! Normalised Rician fading: unit power and one K-factor on every link.

use rand::RngExt;

use super::channels::Link;
use padsm_common::math::{Random, phasor};
use padsm_common::text::choices;

choices! {
    /// Which tap-to-antenna links share the same line-of-sight phase. The phases are drawn anew for each
    /// trial.
    pub enum LosPhase {
        /// One phase for all links, as in the paper's analysis
        Common = "common",
        /// A random phase for each tap
        PerTap = "per-tap",
        /// A random phase for each tap and antenna
        PerLink = "per-link",
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Rician {
    /// The linear Rician K-factor. It is infinite for a channel without fading.
    pub k_factor: f64,
    pub los_phase: LosPhase,
}

impl Rician {
    /// Fills `links` (ordered by tap, with `nr` antennas each) with Rician statistics at the linear `snr`,
    /// drawing new line-of-sight phases.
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
