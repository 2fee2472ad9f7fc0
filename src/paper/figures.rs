//! What the plots of error rates have in common.

use super::results::{Place, Point};
use crate::plot::{Axis, Mark, Series};

/// The coordinate that a curve runs over.
#[derive(Clone, Copy, PartialEq)]
pub enum Along {
    Snr,
    Power,
    Position,
}

impl Along {
    pub fn axis(self) -> Axis {
        Axis::linear(match self {
            Self::Snr => "SNR (dB)",
            Self::Power => "Power at the feed (dBm)",
            Self::Position => "UE position (m)",
        })
    }

    pub fn of(self, place: &Place) -> f64 {
        let value = match self {
            Self::Snr => place.snr_db,
            Self::Power => place.power_dbm,
            Self::Position => place.ue_x,
        };
        value.unwrap_or(f64::NAN)
    }
}

/// A rate with its error bars, and the upper bounds of its points without errors.
pub fn ber_series(name: &str, mark: Mark, style: usize, along: Along, points: &[Point]) -> [Series; 2] {
    let mut points = points.to_vec();
    points.sort_by(|a, b| along.of(&a.place).total_cmp(&along.of(&b.place)));
    let (none, some): (Vec<&Point>, Vec<_>) = points.iter().partition(|point| point.upper_bound);
    let rates = Series::new(name, mark, some.iter().map(|point| (along.of(&point.place), point.ber)));
    let bounds =
        Series::new("", Mark::UpperBounds, none.iter().map(|point| (along.of(&point.place), point.ber_high)));
    [rates.with_intervals(some.iter().map(|point| [point.ber_low, point.ber_high])), bounds]
        .map(|series| series.with_style(style))
}
