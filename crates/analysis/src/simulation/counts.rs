//! Error counts, and confidence intervals for the error rate.
//!
//! One fade or one wrong permutation costs many bits, so bit errors are not independent. But *draws*
//! (independent channel realisations) are. The variance between draws gives an effective number of
//! independent error events, and the confidence interval is the Poisson interval for that number.

use serde::{Deserialize, Serialize};
use statrs::distribution::{ContinuousCDF, Gamma};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    pub draws: u64,
    pub trials: u64,
    pub bits: u64,
    pub bit_errors: u64,
    /// The sum over independent channel draws of each draw's squared bit error count, for the variance.
    pub squared_errors: f64,
    /// The number of draws whose chosen taps were compared with genie (ideal) selection, and the sum of their
    /// gain losses in dB.
    pub compared: u64,
    pub lost_db: f64,
    /// With FEC, the number of trials (frames) that had an error after decoding.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frames_lost: Option<u64>,
}

impl Counts {
    pub fn add(&mut self, other: &Self) {
        self.draws += other.draws;
        self.trials += other.trials;
        self.bits += other.bits;
        self.bit_errors += other.bit_errors;
        self.squared_errors += other.squared_errors;
        self.compared += other.compared;
        self.lost_db += other.lost_db;
        self.frames_lost = [self.frames_lost, other.frames_lost].into_iter().flatten().reduce(|a, b| a + b);
    }

    pub fn ber(&self) -> f64 {
        self.bit_errors as f64 / self.bits as f64
    }

    /// Returns the mean loss in gain, in dB, of the chosen taps against genie (ideal) selection, or `None` if
    /// no taps were selected.
    pub fn gain_loss_db(&self) -> Option<f64> {
        (self.compared > 0).then(|| self.lost_db / self.compared as f64)
    }

    /// Returns the BER's 95% confidence interval. With no errors, it runs from 0 to a 95% upper bound.
    pub fn interval(&self) -> [f64; 2] {
        self.interval_allowing(0.0)
    }

    /// Returns the BER's 95% confidence interval, widened to allow for one rare channel draw with `unseen`
    /// bit errors that has not occurred yet.
    pub fn interval_allowing(&self, unseen: f64) -> [f64; 2] {
        self.interval_at(0.05, unseen)
    }

    /// The BER's confidence interval at the confidence level `1 - risk`.
    fn interval_at(&self, risk: f64, unseen: f64) -> [f64; 2] {
        /// With fewer draws than this the sample variance is unreliable, so the larger, uncentred second
        /// moment is used instead.
        const ENOUGH_DRAWS: f64 = 30.0;
        let (draws, errors) = (self.draws as f64, self.bit_errors as f64);
        if self.bit_errors == 0 {
            // No errors were seen. Bound the probability that a draw fails, and assume that such a draw gets
            // every bit wrong.
            return [0.0, -(risk.ln() / draws).exp_m1()];
        }
        let explained = if draws < ENOUGH_DRAWS { 0.0 } else { errors * errors / draws };
        let variance = (self.squared_errors - explained).max(errors * (1.0 - self.ber())).max(1.0);
        // A quantile of the gamma distribution with this mean and variance, as an error rate.
        let limit = |mean: f64, variance: f64, share: f64| {
            // Cap the shape, because the quantile's cost grows with it. At this cap the interval is already
            // within 0.01% of the rate.
            let shape = (mean * mean / variance).min(1e9);
            let errors = Gamma::new(shape, shape / mean).map_or(mean, |gamma| gamma.inverse_cdf(share));
            (errors / self.bits as f64).clamp(0.0, 1.0)
        };
        // The upper limit adds one more error event, as in Fay and Feuer's gamma interval.
        let next = unseen.max(variance / errors);
        [limit(errors, variance, risk / 2.0), limit(errors + next, variance + next * next, 1.0 - risk / 2.0)]
    }

    /// The difference between two BERs, divided by the difference that chance exceeds with probability `risk`.
    /// Above 1, the BERs differ significantly.
    pub fn discrepancy(&self, other: &Self, risk: f64) -> f64 {
        let (lower, higher) = if self.ber() < other.ber() { (self, other) } else { (other, self) };
        let allowed = (higher.ber() - higher.interval_at(risk, 0.0)[0])
            .hypot(lower.interval_at(risk, 0.0)[1] - lower.ber());
        if allowed > 0.0 { (higher.ber() - lower.ber()) / allowed } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use padsm_common::math::{Random, random};

    /// Simulates 2000 draws of 1000 bits each. One draw in `rarity` has a burst of 1 to 99 errors.
    fn bursts(random: &mut Random, rarity: u32) -> Counts {
        let mut counts = Counts { draws: 2000, trials: 2000, bits: 2_000_000, ..Counts::default() };
        for _ in 0..counts.draws {
            let errors = if random.random_ratio(1, rarity) { random.random_range(1..100) } else { 0 };
            counts.bit_errors += errors;
            counts.squared_errors += (errors * errors) as f64;
        }
        counts
    }

    #[test]
    fn the_interval_covers_the_true_rate_of_bursty_errors() {
        let mut random = random(1, &[]);
        for rarity in [2, 20, 200, 1000] {
            let covers = |[low, high]: [f64; 2]| (low..=high).contains(&(0.05 / f64::from(rarity)));
            let covered = (0..1000).filter(|_| covers(bursts(&mut random, rarity).interval())).count();
            assert!((930..=990).contains(&covered), "{covered} at one in {rarity}");
        }
    }

    #[test]
    fn single_errors_give_the_poisson_interval() {
        let none = Counts { draws: 1_000_000, bits: 1_000_000, ..Counts::default() };
        assert!((none.interval()[1] - 2.996e-6).abs() < 1e-9);
        let [low, high] = Counts { bit_errors: 10, squared_errors: 10.0, ..none }.interval();
        assert!((low - 4.795e-6).abs() < 2e-8 && (high - 18.39e-6).abs() < 2e-8, "{low} to {high}");
    }

    #[test]
    fn equal_rates_seldom_differ_and_a_doubled_rate_nearly_always_does() {
        let mut random = random(2, &[]);
        let mut differing = |rarity| {
            let differ =
                |_: &u32| bursts(&mut random, 10).discrepancy(&bursts(&mut random, rarity), 0.01) > 1.0;
            (0..500).filter(differ).count()
        };
        assert!(differing(10) <= 10 && differing(5) >= 495);
    }
}
