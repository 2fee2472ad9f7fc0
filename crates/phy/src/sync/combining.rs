//! Antenna combining weights for plain frames, chosen so that a bad antenna never makes reception worse than
//! with the best antenna alone.
//!
//! The detector sums each antenna's product of two noisy slots. For an antenna with noise power `σ²` and SNR `γ`, the
//! maximum-likelihood weight of that product is `2γ / (1 + 2γ) / σ²`.

use std::fmt;

use padsm_common::math::to_db;

use crate::modem::MAX_NR;

/// Floor on the noise-to-signal ratio (-35 dB), set by the matched filter's own error. Noise differences
/// below it do not affect the weights.
const NOISE_FLOOR: f32 = 3e-4;
/// Lower clamp on an antenna's estimated linear SNR.
const LEAST_SNR: f32 = 0.005;
/// Antenna weights are treated as equal if they differ by fewer than this many standard deviations of their
/// estimates.
const SIGNIFICANT: f32 = 5.0;
/// Antennas whose timings differ by at most this many slots share one averaged timing.
const SHARED_TIMING: f32 = 0.1;
/// An antenna is reported as faulty only if its SNR is at least this factor (10 dB) below the best antenna's.
const FAULTY: f32 = 10.0;
/// An antenna is reported as early or late if its timing differs from the best antenna's by at least this
/// many slots.
const FAULTY_TIMING: f32 = 0.15;

/// One antenna's signal power, noise power and timing, estimated from the preamble and header.
#[derive(Clone, Copy, Default)]
pub struct AntennaFit {
    /// The signal power and the noise power of a slot sent through the first tap.
    pub signal: f32,
    pub noise: f32,
    /// The signal-plus-noise power of the body's first slots, which use every tap. It is 0 until measured.
    pub body_power: f32,
    /// The timing error in slots (positive if the signal is late), and the standard deviation of that
    /// estimate.
    pub delay: f32,
    pub delay_error: f32,
}

impl AntennaFit {
    /// Returns the larger of the signal powers in the header and in the body, because the header's one tap
    /// may be in a fade at this antenna. The body's estimate uses few slots, so twice the noise is subtracted
    /// as a margin.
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
    /// The antenna with the highest SNR, against which the faulty one was compared.
    pub best: usize,
    /// How the faulty antenna differs from the best one.
    pub symptom: Symptom,
}

/// How a faulty antenna differs from the best one.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Symptom {
    /// The antenna has no signal that is time-aligned with the best antenna's.
    NoSignal,
    /// The antenna's noise is higher than the best antenna's by this many dB.
    Noise(f32),
    /// The antenna's signal is a fraction of a slot later than the best antenna's.
    Late,
    /// The antenna's signal is a fraction of a slot earlier than the best antenna's.
    Early,
}

impl fmt::Display for AntennaFault {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { antenna, best, symptom } = *self;
        match symptom {
            Symptom::NoSignal => write!(
                formatter,
                "antenna {antenna} has no signal that is time-aligned with antenna {best}, so the receiver \
                 leaves it out; check its cable, and that both channels start at the same sample"
            ),
            Symptom::Noise(db) => write!(
                formatter,
                "antenna {antenna} has {db:.0} dB more noise or distortion than antenna {best}, so the \
                 receiver gives it less weight; check its gain, its cable and its timing"
            ),
            Symptom::Late | Symptom::Early => write!(
                formatter,
                "antenna {antenna}'s signal is {} than antenna {best}'s, so the receiver gives it less \
                 weight; check that both channels start at the same sample",
                if symptom == Symptom::Late { "later" } else { "earlier" }
            ),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Combining {
    /// The combining weight on each antenna's power, normalised so that the best antenna's is 1.
    pub weights: [f32; MAX_NR],
    /// The effective number of diversity branches: the sum over the antennas of `2γ / (1 + 2γ)`, where `γ` is
    /// the SNR, relative to the best antenna's term.
    pub branches: f32,
    /// Each antenna's share of the weighted noise.
    pub noise_shares: [f32; MAX_NR],
    /// The antenna with the highest SNR.
    pub best: usize,
    /// Whether the antennas' timings differ, so that timing recovery follows the best antenna alone.
    pub is_skewed: bool,
    /// Whether some antenna has clearly more noise than the best one, or almost no signal. A timing skew
    /// between the antennas could cause either.
    pub may_be_skewed: bool,
    /// For each antenna, whether it has a real signal, so that its level can go into the reported gains and
    /// SNR.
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

    /// Computes the weights from each antenna's fit. `freedom` is the number of degrees of freedom of the
    /// noise estimates.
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

    /// Returns the weight on each antenna's samples: the square root of its power weight.
    pub fn amplitudes(&self) -> [f32; MAX_NR] {
        self.weights.map(f32::sqrt)
    }

    /// Whether an antenna takes part in timing recovery.
    pub fn times(&self, antenna: usize) -> bool {
        !self.is_skewed || antenna == self.best
    }
}
