//! One simulated point of a BER curve, and its coordinates.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::results::{row, spell};
use padsm_analysis::simulation::Counts;

/// The coordinates of a simulated point: an SNR in Rician fading, or a power and a UE position in an
/// environment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Place {
    /// The SNR for each slot and antenna.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snr_db: Option<f64>,
    /// The power at the feed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub power_dbm: Option<f64>,
    /// The UE's position along the waveguide, in metres.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ue_x: Option<f64>,
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&spell(&row(self)))
    }
}

/// One point of a simulated curve.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Point {
    /// The point's SNR, or its power and position.
    #[serde(flatten)]
    pub place: Place,
    /// The bit error rate, after the decoder if there is a code.
    pub ber: f64,
    /// The lower end of the BER's 95% confidence interval, which allows for clustered errors.
    pub ber_low: f64,
    /// The upper end of the BER's 95% confidence interval.
    pub ber_high: f64,
    /// Whether the point had no bit errors, so that only the upper bound `ber_high` is known.
    pub upper_bound: bool,
    /// The number of bit errors.
    pub bit_errors: u64,
    /// The number of bits sent.
    pub bits: u64,
    /// The number of trials, each with its own small-scale fading.
    pub trials: u64,
    /// The number of independent draws of shadowing and tap selection. The trials within one draw share both.
    pub draws: u64,
    /// The sum over the draws of each draw's squared bit error count, from which the confidence interval
    /// follows.
    pub squared_errors: f64,
    /// With FEC, the fraction of frames that had an error after decoding.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fer: Option<f64>,
    /// With FEC, the number of frames that had an error after decoding.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frames_lost: Option<u64>,
    /// In an environment, the mean loss in gain of the chosen taps against ideal (genie) selection.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gain_loss_db: Option<f64>,
    #[serde(skip)]
    pub(crate) counts: Counts,
}

impl Point {
    pub(crate) fn new(place: Place, counts: Counts) -> Self {
        let (Counts { bit_errors, bits, trials, draws, squared_errors, .. }, [ber_low, ber_high]) =
            (counts, counts.interval());
        Self {
            place,
            ber: counts.ber(),
            ber_low,
            ber_high,
            upper_bound: bit_errors == 0,
            bit_errors,
            bits,
            trials,
            draws,
            squared_errors,
            fer: counts.frames_lost.map(|lost| lost as f64 / trials as f64),
            frames_lost: counts.frames_lost,
            gain_loss_db: counts.gain_loss_db(),
            counts,
        }
    }

    /// Formats the BER, or its upper bound if there was no error.
    pub(crate) fn rate(&self) -> String {
        if self.upper_bound { format!("< {:.2e}", self.ber_high) } else { format!("{:.3e}", self.ber) }
    }
}
