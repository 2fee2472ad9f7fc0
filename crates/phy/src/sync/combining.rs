//! How the plain receiver weighs its antennas, so that a bad antenna never makes it worse than its best one alone.
//!
//! The detector sums each antenna's product of two noisy slots. For an antenna with noise power `σ²` and SNR `γ`, the
//! maximum-likelihood weight of that product is `2γ / (1 + 2γ) / σ²`.

use std::fmt;

use padsm_common::math::to_db;

use crate::modem::MAX_NR;

/// The matched filter's own error, 35 dB under the signal. Differences in noise below it are not weighed.
const NOISE_FLOOR: f32 = 3e-4;
/// The least SNR that an antenna is credited with.
const LEAST_SNR: f32 = 0.005;
/// Weights that differ by fewer standard deviations of their estimates are taken to be equal.
const SIGNIFICANT: f32 = 5.0;
/// The difference in timing, in slots, up to which two antennas share a compromise.
const SHARED_TIMING: f32 = 0.1;
/// A faulty antenna's SNR is at least this factor, 10 dB, under the best antenna's.
const FAULTY: f32 = 10.0;
/// The difference in timing, in slots, from which an antenna is named as faulty.
const FAULTY_TIMING: f32 = 0.15;

/// What the known symbols show at one antenna.
#[derive(Clone, Copy, Default)]
pub struct AntennaFit {
    /// The power of a slot through the first tap, and of its noise.
    pub signal: f32,
    pub noise: f32,
    /// The power of the body's first slots, which go through every tap, with their noise. 0 if not yet measured.
    pub body_power: f32,
    /// The slots by which the signal is later than it was taken to be, and the standard deviation of that figure.
    pub delay: f32,
    pub delay_error: f32,
}

impl AntennaFit {
    /// The first tap may be in a fade at this antenna while the other taps are not. The body's power rests on so
    /// few slots that twice the noise is taken off it.
    fn strongest_signal(&self) -> f32 {
        self.signal.max(self.body_power - 2.0 * self.noise).max(0.0)
    }
}

/// An antenna that is far worse than the best one. The receiver weighs it down, or leaves it out.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct AntennaFault {
    /// The faulty antenna, from 0.
    pub antenna: usize,
    /// The antenna with the highest SNR, which it is compared with.
    pub best: usize,
    /// What is wrong.
    pub symptom: Symptom,
}

/// How a faulty antenna differs from the best one.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Symptom {
    /// It has no signal in step with the best antenna's.
    NoSignal,
    /// It has more noise, by this many dB.
    Noise(f32),
    /// Its signal is a part of a slot later than the best antenna's.
    Late,
    /// Its signal is a part of a slot earlier than the best antenna's.
    Early,
}

impl fmt::Display for AntennaFault {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { antenna, best, symptom } = *self;
        match symptom {
            Symptom::NoSignal => write!(
                formatter,
                "antenna {antenna} has no signal in step with antenna {best}, so the receiver leaves it out; \
                 check its cable, and that both channels start at the same sample"
            ),
            Symptom::Noise(db) => write!(
                formatter,
                "antenna {antenna} has {db:.0} dB more noise or distortion than antenna {best}, so the receiver weighs \
                 it down; check its gain, its cable and its timing"
            ),
            Symptom::Late | Symptom::Early => write!(
                formatter,
                "antenna {antenna}'s signal is {} than antenna {best}'s, so the receiver weighs it down; check that \
                 both channels start at the same sample",
                if symptom == Symptom::Late { "later" } else { "earlier" }
            ),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Combining {
    /// The factor on each antenna's power. The best antenna's is 1.
    pub weights: [f32; MAX_NR],
    /// The number of antennas, with each counted by its `2γ / (1 + 2γ)` against the best one's.
    pub branches: f32,
    /// Each antenna's share of the weighted noise.
    pub noise_shares: [f32; MAX_NR],
    /// The antenna with the highest SNR.
    pub best: usize,
    /// Whether the antennas' timings differ, so that timing recovery follows the best antenna alone.
    pub is_skewed: bool,
    /// Whether an antenna has clearly more noise than the best one, or hardly any signal. Skew could explain either.
    pub may_be_skewed: bool,
    /// Whether each antenna's level can be believed.
    pub is_sound: [bool; MAX_NR],
    pub fault: Option<AntennaFault>,
}

impl Combining {
    /// Equal weights for `nr` antennas.
    pub fn equal(nr: usize) -> Self {
        Self {
            weights: [1.0; MAX_NR],
            branches: nr as f32,
            noise_shares: [1.0 / nr as f32; MAX_NR],
            best: 0,
            is_skewed: false,
            may_be_skewed: false,
            is_sound: std::array::from_fn(|antenna| antenna < nr),
            fault: None,
        }
    }

    /// From fits whose noise estimates have this many degrees of freedom.
    pub fn new(fits: &[AntennaFit], freedom: usize) -> Self {
        let mut combining = Self::equal(fits.len());
        let total: f32 = fits.iter().map(|fit| fit.signal.abs() + fit.noise).sum();
        if fits.len() == 1 || !total.is_normal() {
            return combining;
        }
        let raw_snr =
            |fit: &AntennaFit| fit.signal / (fit.noise + NOISE_FLOOR * fit.signal.abs() + 1e-20 * total);
        let by_snr = |&a: &usize, &b: &usize| raw_snr(&fits[a]).total_cmp(&raw_snr(&fits[b]));
        let best = (0..fits.len()).rev().max_by(by_snr).unwrap_or(0);
        let noise = |fit: &AntennaFit| fit.noise + NOISE_FLOOR * fits[best].signal.abs() + 1e-20 * total;
        let snr = |fit: &AntennaFit| (fit.strongest_signal() / noise(fit)).max(LEAST_SNR);
        let trust = |fit: &AntennaFit| snr(fit) / (0.5 + snr(fit));
        let (lead, mut weights, mut branches) = (&fits[best], [1.0; MAX_NR], 0.0);
        for (antenna, fit) in fits.iter().enumerate() {
            weights[antenna] = trust(fit) / trust(lead) * (noise(lead) / noise(fit));
            branches += trust(fit) / trust(lead);
            let (skew, doubt) = (fit.delay - lead.delay, 4.0 * fit.delay_error.hypot(lead.delay_error));
            combining.is_skewed |= skew.abs() > SHARED_TIMING + doubt;
            combining.may_be_skewed |=
                noise(fit) > 2.0 * noise(lead) || snr(fit) < (snr(lead) / 3.0).min(0.5);
            let symptom = if skew.abs() > FAULTY_TIMING + doubt && snr(fit) > 0.3 {
                Some(if skew > 0.0 { Symptom::Late } else { Symptom::Early })
            } else if snr(lead) < FAULTY * snr(fit).max(0.3) {
                None
            } else if snr(fit) < 0.1 {
                Some(Symptom::NoSignal)
            } else {
                let excess = noise(fit) / noise(lead);
                (excess > FAULTY).then(|| {
                    Symptom::Noise(to_db((fit.noise / lead.noise.max(1e-9 * fit.noise)).into()) as f32)
                })
            };
            combining.is_sound[antenna] = snr(fit) > 1.0 || snr(lead) < FAULTY * snr(fit).max(0.3);
            combining.fault =
                combining.fault.or(symptom.map(|symptom| AntennaFault { antenna, best, symptom }));
        }
        let alike = 1.0 + SIGNIFICANT / (freedom as f32).sqrt();
        if weights.iter().any(|&weight| weight > alike || weight * alike < 1.0) && branches.is_finite() {
            (combining.weights, combining.branches) = (weights, branches);
            let weighted = |antenna: usize| fits.get(antenna).map_or(0.0, |fit| weights[antenna] * fit.noise);
            let sum = (0..MAX_NR).map(weighted).sum::<f32>().max(f32::MIN_POSITIVE);
            combining.noise_shares = std::array::from_fn(|antenna| weighted(antenna) / sum);
        }
        Self { best, ..combining }
    }

    pub fn is_equal(&self) -> bool {
        self.weights == [1.0; MAX_NR]
    }

    /// The factor on each antenna's values.
    pub fn amplitudes(&self) -> [f32; MAX_NR] {
        self.weights.map(f32::sqrt)
    }

    /// Whether an antenna takes part in timing recovery.
    pub fn times(&self, antenna: usize) -> bool {
        !self.is_skewed || antenna == self.best
    }
}
