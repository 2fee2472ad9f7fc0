//! Computes one point of a curve, with its confidence intervals, from the error counts of its seeds.

use serde::Serialize;

use super::emulated::model_of;
use super::{PointSetup, PointTotals};
use crate::jobs::SchemeInUse;
use padsm_analysis::simulation::Counts;
use padsm_common::math::to_db;

/// One point of a [`Curve`](super::Curve). Intervals are 95% confidence intervals that allow for clustered
/// errors. A frame whose header was lost counts with half of its bits wrong.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CurvePoint {
    /// The value of the varied key.
    pub value: f64,
    /// In a family of curves, the second key's value: a number, or a word.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub family_value: Option<serde_json::Value>,
    /// `dsm`, `sm`, `qam`, or the name of a program's own scheme.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheme: Option<String>,
    /// With `sm` or `qam`, the pilot slots in each burst, as they were sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pilots: Option<usize>,
    /// With `sm` or `qam`, the slots from the start of one pilot burst to the start of the next.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pilot_interval_slots: Option<usize>,
    /// The raw bit error rate.
    pub ber: f64,
    /// The lower end of the raw BER's 95% confidence interval.
    pub ber_low: f64,
    /// The upper end of the raw BER's 95% confidence interval. With no errors, this bound is the only
    /// information.
    pub ber_high: f64,
    /// The BER of the paper's symbol-level model with the same gains, taps and noise power.
    pub model_ber: Option<f64>,
    /// The name of the symbol-level model behind `model_ber`. Wideband frames have none, because their
    /// receiver equalises and detects coherently.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    /// The bit error rate after error correction. Without FEC it equals the raw BER.
    pub decoded_ber: f64,
    /// The lower end of the decoded BER's 95% confidence interval.
    pub decoded_ber_low: f64,
    /// The upper end of the decoded BER's 95% confidence interval.
    pub decoded_ber_high: f64,
    /// The frame error rate (FER).
    pub fer: f64,
    /// The lower end of the FER's 95% confidence interval.
    pub fer_low: f64,
    /// The upper end of the FER's 95% confidence interval.
    pub fer_high: f64,
    /// The goodput: payload bits of good frames per second of air time.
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
    /// The number of frames sent.
    pub frames: u64,
    /// The number of frames that were missed or failed their CRC.
    pub frames_lost: u64,
    /// The number of lost frames whose header was not found.
    pub frames_missing: u64,
    /// The number of raw (coded) bits sent.
    pub bits: u64,
    /// The number of raw bits that were wrong.
    pub bit_errors: u64,
    /// The number of bits compared after error correction.
    pub decoded_bits: u64,
    /// The number of bits that were wrong after error correction.
    pub decoded_errors: u64,
    /// The variance of `bit_errors` over repeats with new noise on the same channels. `verify` uses it.
    bit_errors_variance: f64,
    /// The variance of `decoded_errors` over repeats with new noise on the same channels.
    decoded_errors_variance: f64,
    /// The variance of `frames_lost` over repeats with new noise on the same channels.
    frames_lost_variance: f64,
    /// The scheme with its modulation, for the text report of the run that measured the point.
    #[serde(skip)]
    pub(crate) modem: Option<SchemeInUse>,
    #[serde(skip)]
    pub(crate) totals: PointTotals,
}

impl CurvePoint {
    /// Computes a point's rates and confidence intervals. If each seed draws a different channel, they
    /// estimate the mean over all such channels.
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
        // The mean BER is dominated by rare bad channels, so widen the interval for one unseen channel 3 dB
        // worse than the worst so far. With BER ≈ exp(-SNR)/2, halving the SNR takes a square root. That
        // channel would lose every frame.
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
            scheme: None,
            modem: None,
            pilots: None,
            pilot_interval_slots: None,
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

    /// Adds the value of the family's key, the scheme, and the name of the symbol-level model.
    pub(super) fn labelled(self, setup: &PointSetup) -> Self {
        let model = self.model_ber.and(model_of(&setup.flowgraph)).map(|(name, _)| name.into());
        let modem @ SchemeInUse { scheme, pilots, pilot_interval_slots, .. } =
            SchemeInUse::of(&setup.flowgraph);
        Self {
            family_value: setup.line.clone().map(|(_, value)| value),
            scheme: Some(scheme.into()),
            modem: Some(modem),
            pilots,
            pilot_interval_slots,
            model,
            ..self
        }
    }

    /// Returns `[rate, variance]` for the raw BER, the decoded BER and the FER. The variance is over new
    /// noise on the same channels.
    pub(super) fn rates(&self) -> [[f64; 2]; 3] {
        [
            (self.ber, self.bit_errors_variance, self.bits),
            (self.decoded_ber, self.decoded_errors_variance, self.decoded_bits),
            (self.fer, self.frames_lost_variance, self.frames),
        ]
        .map(|(rate, variance, total)| [rate, variance / (total as f64).powi(2)])
    }
}
