//! A claim of the paper, our estimate of the same quantity, and the verdict that follows.

use std::ops::{Add, Sub};

use serde::Serialize;

use crate::paper::point::Point;
use crate::results::VERSION;
use crate::text::{choices, list};

/// A value with its 95% interval. NaN means that the run could not measure the value.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

impl Estimate {
    pub fn exact(value: f64) -> Self {
        Self { value, low: value, high: value }
    }

    pub fn ber(point: &Point) -> Self {
        Self { value: point.ber, low: point.ber_low, high: point.ber_high }
    }

    /// Maps the value and its interval through a monotonic function.
    pub fn map(self, f: impl Fn(f64) -> f64) -> Self {
        let (a, b) = (f(self.low), f(self.high));
        let (low, high) = if a > b { (b, a) } else { (a, b) };
        Self { value: f(self.value), low, high }
    }

    pub fn over(self, other: Self) -> Self {
        (self.map(f64::ln) - other.map(f64::ln)).map(f64::exp)
    }

    pub fn min(self, other: Self) -> Self {
        let least = |a: f64, b: f64| if a < b || a.is_nan() { a } else { b };
        Self {
            value: least(self.value, other.value),
            low: least(self.low, other.low),
            high: least(self.high, other.high),
        }
    }

    pub fn max(self, other: Self) -> Self {
        self.map(|x| -x).min(other.map(|x| -x)).map(|x| -x)
    }
}

/// Adds two independent estimates, and combines their confidence intervals.
impl Add for Estimate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let value = self.value + other.value;
        let below = (self.value - self.low).hypot(other.value - other.low);
        Self {
            value,
            low: value - below,
            high: value + (self.high - self.value).hypot(other.high - other.value),
        }
    }
}

impl Sub for Estimate {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.add(other.map(|x| -x))
    }
}

choices! {
    /// How our 95% confidence interval compares with the range of values that would agree with the paper's
    /// claim.
    pub enum Verdict {
        /// The whole confidence interval lies in the range that agrees with the paper.
        Agrees = "agrees",
        /// The whole confidence interval lies outside the range that agrees with the paper.
        Differs = "differs",
        /// The confidence interval lies only partly in that range, or the run could not measure the value.
        Unclear = "unclear",
    }
}

/// A claim of the paper beside our estimate of the same quantity.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CheckedClaim {
    /// The name, without its extension, of the plot that supports the claim.
    pub figure: &'static str,
    /// The claim, and the quantity that tests it.
    pub claim: String,
    /// The alternative interpretation of the paper that this row tests, or `None` for the one used in the
    /// figure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reading: Option<String>,
    /// What the paper says.
    pub paper: String,
    /// Our value. NaN means that the run could not measure the value.
    pub ours: f64,
    /// The lower end of our value's 95% confidence interval.
    pub ours_low: f64,
    /// The upper end of our value's 95% confidence interval.
    pub ours_high: f64,
    /// The unit of the values, which may be empty.
    pub unit: &'static str,
    /// The least value that counts as agreement.
    pub accepted_low: f64,
    /// The greatest value that counts as agreement.
    pub accepted_high: f64,
    /// Whether our interval lies within the values that count as agreement.
    pub verdict: Verdict,
    /// The version of the saved results.
    version: u32,
    /// Our value and interval, as text.
    #[serde(skip)]
    pub(crate) shown: String,
}

impl Verdict {
    pub(super) fn tally<'a>(claims: impl Iterator<Item = &'a Claim> + Clone) -> String {
        let count = |verdict| claims.clone().filter(|claim| claim.verdict() == verdict).count();
        list(
            [(Self::Agrees, "agree"), (Self::Differs, "differ"), (Self::Unclear, "unclear")]
                .map(|(verdict, word)| format!("{} {word}", count(verdict))),
        )
    }
}

/// How a claim's numbers are written.
#[derive(Clone, Copy)]
pub enum Unit {
    Decibels,
    Rate,
    /// Fixed-point, with this many decimals and this suffix.
    Plain(usize, &'static str),
}

/// The accepted range for a claim that only says that one thing is better than another: any positive value.
pub const POSITIVE: [f64; 2] = [0.0, f64::INFINITY];

pub fn within(tolerance: f64, of: f64) -> [f64; 2] {
    [of - tolerance, of + tolerance]
}

#[derive(Clone)]
pub struct Claim {
    pub statement: String,
    pub paper: String,
    pub accepted: [f64; 2],
    pub unit: Unit,
    pub ours: Estimate,
}

impl Claim {
    pub fn new(
        statement: impl Into<String>,
        paper: impl Into<String>,
        accepted: [f64; 2],
        unit: Unit,
        ours: Estimate,
    ) -> Self {
        Self { statement: statement.into(), paper: paper.into(), accepted, unit, ours }
    }

    /// Returns this claim with our estimate under an alternative interpretation of the paper, described by
    /// `reading`.
    pub fn reading(&self, reading: impl Into<String>, ours: Estimate) -> Self {
        Self { statement: reading.into(), ours, ..self.clone() }
    }

    /// Whether all, none or part of our interval counts as agreement.
    pub fn verdict(&self) -> Verdict {
        let [least, most] = self.accepted;
        match self.ours {
            Estimate { value, .. } if !value.is_finite() => Verdict::Unclear,
            Estimate { low, high, .. } if least <= low && high <= most => Verdict::Agrees,
            Estimate { low, high, .. } if high < least || low > most => Verdict::Differs,
            _ => Verdict::Unclear,
        }
    }

    fn number(&self, value: f64) -> String {
        match self.unit {
            Unit::Decibels => format!("{value:.2}"),
            Unit::Rate => format!("{value:.2e}"),
            Unit::Plain(decimals, _) => format!("{value:.decimals$}"),
        }
    }

    fn suffix(&self) -> &'static str {
        match self.unit {
            Unit::Decibels => " dB",
            Unit::Rate => "",
            Unit::Plain(_, suffix) => suffix,
        }
    }

    /// Formats our value, with its confidence interval if it has one.
    pub fn shown(&self) -> String {
        let [value, low, high] =
            [self.ours.value, self.ours.low, self.ours.high].map(|value| self.number(value));
        match self.ours.value.is_finite() {
            false => "beyond this run's reach".into(),
            true if low == high => value + self.suffix(),
            true => format!("{value}{} ({low} to {high})", self.suffix()),
        }
    }

    pub fn criterion(&self) -> String {
        let [least, most] = self.accepted.map(|value| self.number(value));
        let range = match self.accepted.map(f64::is_finite) {
            [true, false] => format!("over {least}"),
            [false, true] => format!("under {most}"),
            _ if least == most => least,
            _ => format!("{least} to {most}"),
        };
        range + self.suffix()
    }

    /// Returns the claim's row in the results. For an alternative interpretation, `reading_of` is the
    /// statement of the main claim.
    pub fn checked(&self, figure: &'static str, reading_of: Option<&str>) -> CheckedClaim {
        CheckedClaim {
            figure,
            claim: reading_of.unwrap_or(&self.statement).into(),
            reading: reading_of.map(|_| self.statement.clone()),
            paper: self.paper.clone(),
            ours: self.ours.value,
            ours_low: self.ours.low,
            ours_high: self.ours.high,
            unit: self.suffix().trim(),
            accepted_low: self.accepted[0],
            accepted_high: self.accepted[1],
            verdict: self.verdict(),
            version: VERSION,
            shown: self.shown(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verdict_follows_from_the_two_values() {
        let verdict = |value, margin: f64| {
            let ours = Estimate { value, low: value - margin, high: value + margin };
            Claim::new("", "", within(0.5, 3.0), Unit::Decibels, ours).verdict()
        };
        assert_eq!([verdict(2.7, 0.1), verdict(3.5, 0.0)], [Verdict::Agrees; 2]);
        assert_eq!([verdict(1.4, 0.1), verdict(4.0, 0.4)], [Verdict::Differs; 2]);
        assert_eq!([verdict(2.4, 0.2), verdict(3.4, 0.3), verdict(f64::NAN, 0.0)], [Verdict::Unclear; 3]);
    }

    #[test]
    fn errors_add_in_quadrature_and_a_missing_value_stays_missing() {
        let (a, b) =
            (Estimate { value: 10.0, low: 7.0, high: 10.0 }, Estimate { value: 4.0, low: 3.0, high: 8.0 });
        let Estimate { value, low, high } = a - b;
        assert_eq!([value, low, high], [6.0, 1.0, 7.0]);
        let missing = Estimate::exact(f64::NAN);
        assert!([a.min(missing), missing.min(a), a.max(missing)].iter().all(|result| result.value.is_nan()));
    }
}
