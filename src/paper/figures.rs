//! Helpers shared by the error-rate plots.

use super::point::{Place, Point};
pub use crate::results::Along;
use crate::results::rate_series;
use padsm_plot::{Mark, Series};

impl Place {
    /// The point's SNR, power or position, or NaN if the point has no such coordinate.
    pub(super) fn along(&self, along: Along) -> f64 {
        let value = match along {
            Along::Snr => self.snr_db,
            Along::Power => self.power_dbm,
            Along::Position => self.ue_x,
        };
        value.unwrap_or(f64::NAN)
    }
}

/// Returns two plot series: the BER with its error bars, and upper-bound arrows for the points that had no
/// errors.
pub fn ber_series(name: &str, mark: Mark, style: usize, along: Along, points: &[Point]) -> [Series; 2] {
    let rate = |point: &Point| (point.place.along(along), [point.ber, point.ber_low, point.ber_high]);
    rate_series(name, mark, style, points.iter().map(rate).collect())
}
