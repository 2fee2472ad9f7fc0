//! One point of a curve, from the tallies of its seeds.

use serde::Serialize;

use super::emulated::model_of;
use super::{PointSetup, PointTotals};
use padsm_analysis::simulation::Counts;
use padsm_common::math::to_db;

/// One point of a [`Curve`](super::Curve). Intervals are 95% ones, and allow for errors that come in clusters.
/// A frame whose header was lost counts with half of its bits wrong.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CurvePoint {
    /// The key's value.
    pub value: f64,
    /// In a family of curves, the second key's value: a number, or a word.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub family_value: Option<serde_json::Value>,
    /// The raw bit error rate.
    pub ber: f64,
    /// The lower end of its interval.
    pub ber_low: f64,
    /// The upper end. With no error, it is all that is known.
    pub ber_high: f64,
    /// The rate of the paper's symbol-level model with the same gains, taps and noise power.
    pub model_ber: Option<f64>,
    /// Which model that is. Wideband frames have none, because their receiver equalises and detects coherently.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    /// The bit error rate after error correction. Without a code it is the raw one.
    pub decoded_ber: f64,
    /// The lower end of its interval.
    pub decoded_ber_low: f64,
    /// The upper end.
    pub decoded_ber_high: f64,
    /// The share of the frames that were lost.
    pub fer: f64,
    /// The lower end of its interval.
    pub fer_low: f64,
    /// The upper end.
    pub fer_high: f64,
    /// The bits of good frames for each second on the air.
    pub goodput_bps: f64,
    /// The generalised mutual information of the LLRs, in bits per slot. A frame whose header was lost counts as 0.
    pub gmi_bits: Option<f64>,
    /// `gmi_bits` times the symbol rate: the most goodput that any code could get from those LLRs, without overhead.
    pub gmi_bps: Option<f64>,
    /// The SNR for each slot and antenna that the receiver measured, as a mean over the frames that it found.
    pub snr_db: Option<f64>,
    /// The taps in ascending order, if every seed used the same ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub taps: Option<Vec<usize>>,
    /// The frames sent.
    pub frames: u64,
    /// The frames that did not arrive good.
    pub frames_lost: u64,
    /// The lost frames whose header was not found.
    pub frames_missing: u64,
    /// The raw bits sent.
    pub bits: u64,
    /// The raw bits that were wrong.
    pub bit_errors: u64,
    /// The bits after error correction.
    pub decoded_bits: u64,
    /// The bits that were wrong after error correction.
    pub decoded_errors: u64,
    /// The variance of `bit_errors` with other noise on these channels, for `verify`.
    bit_errors_variance: f64,
    /// That variance for `decoded_errors`.
    decoded_errors_variance: f64,
    /// That variance for `frames_lost`.
    frames_lost_variance: f64,
    #[serde(skip)]
    pub(crate) totals: PointTotals,
}

impl CurvePoint {
    /// If the seeds' channels differ, the rates and intervals are for the mean over all such channels.
    pub(crate) fn new(value: f64, totals: PointTotals) -> Self {
        let (PointTotals { sizes, seeds, total, variances, .. }, differ) =
            (totals, totals.is_drawn && totals.seeds > 1);
        let (rated, draws, squares) = if differ {
            (totals.even, seeds, totals.seed_squares)
        } else {
            (total, total.frames, total.squares)
        };
        let [raw, decoded, lost] = [0, 1, 2].map(|kind| Counts {
            draws,
            bits: rated.frames * sizes[kind],
            bit_errors: rated.errors[kind],
            squared_errors: squares[kind],
            ..Counts::default()
        });
        // The mean rests on rare bad channels, so there may be one that is 3 dB worse than the worst so far.
        // Since an error rate is about exp(-SNR)/2, that takes a square root. It would lose every frame.
        let unseen_ber = (totals.worst * seeds as f64 / raw.bits as f64 / 2.0).sqrt();
        let interval = |(counts, unseen): (Counts, f64)| {
            counts.interval_allowing(if differ { unseen * counts.bits as f64 / seeds as f64 } else { 0.0 })
        };
        let [[ber_low, ber_high], [decoded_ber_low, decoded_ber_high], [fer_low, fer_high]] =
            [(raw, unseen_ber), (decoded, unseen_ber), (lost, 1.0)].map(interval);
        let [model_errors, model_bits] = rated.model;
        let [gmi_bits, gmi_bps] =
            [0, 1].map(|part| (rated.gmi[2] > 0.0).then(|| rated.gmi[part] / rated.gmi[2]));
        Self {
            value,
            family_value: None,
            model: None,
            ber: raw.ber(),
            ber_low,
            ber_high,
            model_ber: (model_bits > 0).then(|| model_errors as f64 / model_bits as f64),
            decoded_ber: decoded.ber(),
            decoded_ber_low,
            decoded_ber_high,
            fer: lost.ber(),
            fer_low,
            fer_high,
            goodput_bps: (1.0 - lost.ber()) * totals.net_rate,
            gmi_bits,
            gmi_bps,
            snr_db: rated.mean_snr().map(to_db),
            taps: totals.taps.map(|taps| taps.into_iter().flatten().collect()),
            frames: total.frames,
            frames_lost: total.errors[2],
            frames_missing: total.missing,
            bits: total.frames * sizes[0],
            bit_errors: total.errors[0],
            decoded_bits: total.frames * sizes[1],
            decoded_errors: total.errors[1],
            bit_errors_variance: variances[0],
            decoded_errors_variance: variances[1],
            frames_lost_variance: variances[2],
            totals,
        }
    }

    /// Adds the names of the point's line and of its model.
    pub(super) fn labelled(self, setup: &PointSetup) -> Self {
        let model = self.model_ber.and(model_of(&setup.flowgraph)).map(|(name, _)| name.into());
        Self { family_value: setup.line.clone().map(|(_, value)| value), model, ..self }
    }

    /// The raw, decoded and frame error rates, each with its variance on these channels.
    pub(super) fn rates(&self) -> [[f64; 2]; 3] {
        [
            (self.ber, self.bit_errors_variance, self.bits),
            (self.decoded_ber, self.decoded_errors_variance, self.decoded_bits),
            (self.fer, self.frames_lost_variance, self.frames),
        ]
        .map(|(rate, variance, total)| [rate, variance / (total as f64).powi(2)])
    }
}
