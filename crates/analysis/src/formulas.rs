//! The paper's closed-form expressions for detector complexity, pilot and sweep overhead, and channel ageing.

use std::f64::consts::{PI, TAU};

use padsm_common::math::to_db;
use padsm_phy::modem::Modulation;

/// The number of arithmetic operations that a detector needs for one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Operations {
    /// Real multiplications, spent on the distances between each slot and each slot of the previous block.
    pub multiplications: u64,
    /// Additions of those slot-to-slot distances into the metrics of the hypotheses.
    pub accumulations: u64,
}

impl Operations {
    #[doc(hidden)]
    pub fn lcml(modulation: Modulation, nr: usize) -> Self {
        let (nt, nr) = (modulation.nt() as u64, nr as u64);
        Self { multiplications: 4 * nt * (nr * nt + nr + nt), accumulations: nt << modulation.index_bits() }
    }

    /// Returns the operation counts of exhaustive ML detection. The paper gives no formula for the
    /// multiplications; here each of the `M·Nt²` distances takes a complex product and a squared magnitude
    /// per antenna.
    #[doc(hidden)]
    pub fn exhaustive(modulation: Modulation, nr: usize) -> Self {
        let nt = modulation.nt() as u64;
        Self {
            multiplications: 6 * (nr * modulation.psk()) as u64 * nt * nt,
            accumulations: nt << modulation.block_bits(),
        }
    }
}

/// The time scales that set the cost of sweeps and of pilots. Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub nt: usize,
    /// The number of taps that a sweep measures.
    pub candidates: usize,
    pub beacon_samples: usize,
    pub symbol_rate: f64,
    pub pilot_interval: f64,
    /// The largest Doppler shift, in Hz.
    pub doppler: f64,
    /// The rate of RSSI sweeps: the UE's speed divided by the decorrelation distance of the shadowing.
    pub sweeps_per_second: f64,
}

impl Timing {
    /// Returns the fraction of slots that a coherent link spends on pilots, at one pilot per tap per
    /// interval.
    pub fn pilot_overhead(&self) -> f64 {
        self.nt as f64 / (self.pilot_interval * self.symbol_rate)
    }

    /// Returns the fraction of slots spent on sweeps, including the new reference block after each.
    pub fn sweep_overhead(&self) -> f64 {
        (self.candidates * self.beacon_samples + self.nt) as f64 * self.sweeps_per_second / self.symbol_rate
    }

    /// `ζ² / (1 − ζ²)` in dB: the highest SINR that an aged channel estimate allows, at any power.
    pub fn ageing_cap_db(&self) -> f64 {
        let kept = ageing(self.doppler, self.pilot_interval).powi(2);
        to_db(kept / (1.0 - kept))
    }

    /// Returns the channel decorrelation `1 − J0²` across `2·Nt − 1` slots, the largest spacing of two slots
    /// that differential detection compares.
    pub fn block_correlation_loss(&self) -> f64 {
        1.0 - libm::j0(TAU * self.doppler * (2 * self.nt - 1) as f64 / self.symbol_rate).powi(2)
    }
}

/// Returns the paper's `ζ`: the channel's correlation across half a pilot interval, in Clarke's fading model.
pub fn ageing(doppler: f64, pilot_interval: f64) -> f64 {
    libm::j0(PI * doppler * pilot_interval)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operation_counts_are_the_papers() {
        let size = Modulation::default();
        assert_eq!(Operations::lcml(size, 2), Operations { multiplications: 224, accumulations: 64 });
        assert_eq!(Operations::exhaustive(size, 2).accumulations, 262_144);
    }

    #[test]
    fn overheads_and_the_ageing_cap_are_the_papers() {
        let canyon = Timing {
            nt: 4,
            candidates: 100,
            beacon_samples: 4,
            symbol_rate: 50e6,
            pilot_interval: 0.5e-3,
            doppler: 56.54,
            sweeps_per_second: 0.1,
        };
        assert!((canyon.pilot_overhead() - 1.6e-4).abs() < 1e-12);
        assert!((canyon.sweep_overhead() / canyon.pilot_overhead() - 0.00505).abs() < 1e-9);
        assert!((canyon.ageing_cap_db() - 24.0).abs() < 0.05);
        assert!((canyon.block_correlation_loss() / 1.237e-9 - 1.0).abs() < 1e-3);
    }
}
