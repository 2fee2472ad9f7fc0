//! Averages each tap's readings, and finds the outliers that may be a logger's mark for "no reading".

use std::collections::BTreeMap;

use padsm_common::math::{from_db, to_db};

use super::Levels;

/// Common marks for no reading that could also be levels.
const COMMON_MARKS: [f64; 10] = [0.0, -1.0, 99.0, -99.0, 100.0, 127.0, -127.0, -128.0, 255.0, -255.0];
/// Marks that no level could be. 9.91e37 is SCPI's not-a-number.
pub const IMPOSSIBLE_MARKS: [f64; 9] =
    [999.0, -999.0, 9999.0, -9999.0, 32767.0, -32768.0, 65535.0, 9.9e37, 9.91e37];
/// The readings that a tap needs before one can be called far from them.
const SEVERAL: u64 = 3;
/// The least gap in dB between the outliers and all other readings of the file.
const LEAST_GAP: f64 = 3.0;

/// A summary of some readings.
#[derive(Clone, Copy)]
struct Sum {
    power: f64,
    count: u64,
    /// The range of the levels in dB.
    low: f64,
    high: f64,
    /// The first of the readings: its line, its tap, and its value as the file has it.
    first: (usize, usize, f64),
}

impl Sum {
    const EMPTY: Self = Self {
        power: 0.0,
        count: 0,
        low: f64::INFINITY,
        high: f64::NEG_INFINITY,
        first: (usize::MAX, 0, 0.0),
    };

    fn join(self, other: Self) -> Self {
        Self {
            power: self.power + other.power,
            count: self.count + other.count,
            low: self.low.min(other.low),
            high: self.high.max(other.high),
            first: if self.first.0 <= other.first.0 { self.first } else { other.first },
        }
    }

    /// The dB between this range and the range of `others`.
    fn gap(self, others: Self) -> f64 {
        (self.low - others.high).max(others.low - self.high)
    }
}

/// A reading that lies far from the others.
pub struct Outlier {
    pub line: usize,
    pub tap: usize,
    pub written: f64,
    pub gap_db: f64,
}

/// By tap, a histogram of its readings with bins of 1 dB, so that memory does not grow with the file.
#[derive(Default)]
pub struct Readings(BTreeMap<usize, BTreeMap<i16, Sum>>);

impl Readings {
    /// `written` is the value in the file, and `level` the dB that it stands for.
    pub fn add(&mut self, tap: usize, written: f64, level: f64, line: usize) {
        let reading =
            Sum { power: from_db(level), count: 1, low: level, high: level, first: (line, tap, written) };
        let bin = self.0.entry(tap).or_default().entry(level.floor() as i16).or_insert(Sum::EMPTY);
        *bin = bin.join(reading);
    }

    /// Lists a tap, whether or not it has any reading.
    pub fn mention(&mut self, tap: usize) {
        self.0.entry(tap).or_default();
    }

    /// The lowest and the highest finite level, if there is any.
    pub fn range(&self) -> Option<[f64; 2]> {
        let all = self.0.values().flat_map(finite).fold(Sum::EMPTY, Sum::join);
        (all.count > 0).then_some([all.low, all.high])
    }

    /// Looks at each gap in the histogram of the whole file for outliers on either side of it.
    pub fn outlier(&self) -> Option<Outlier> {
        let mut bins = Vec::from_iter(self.0.values().flat_map(finite));
        bins.sort_by(|a, b| a.low.total_cmp(&b.low));
        let (mut highest, mut cuts) = (f64::INFINITY, Vec::new());
        for (index, bin) in bins.iter().enumerate() {
            cuts.extend((bin.low - highest > LEAST_GAP).then_some(bin.low));
            highest = if index == 0 { bin.high } else { highest.max(bin.high) };
        }
        let above = cuts.iter().rev().find_map(|&cut| self.outlier_beyond(cut, true));
        above.or_else(|| cuts.iter().find_map(|&cut| self.outlier_beyond(cut, false)))
    }

    /// Judges the readings from `cut` dB up, or those below it, against the rest.
    fn outlier_beyond(&self, cut: f64, is_above: bool) -> Option<Outlier> {
        let (mut suspects, mut rest, mut gap_in_tap) = (Sum::EMPTY, Sum::EMPTY, 0f64);
        for bins in self.0.values() {
            let side =
                |above| finite(bins).filter(|bin| (bin.low >= cut) == above).fold(Sum::EMPTY, Sum::join);
            let (own_suspects, own_rest) = (side(is_above), side(!is_above));
            if own_suspects.count > 0 && own_rest.count >= SEVERAL {
                gap_in_tap = gap_in_tap.max(own_suspects.gap(own_rest));
            }
            (suspects, rest) = (suspects.join(own_suspects), rest.join(own_rest));
        }
        let (gap, (line, tap, written)) = (suspects.gap(rest), suspects.first);
        let is_one_value = suspects.low == suspects.high;
        let is_common_mark = is_one_value && COMMON_MARKS.contains(&written);
        let is_outlier = match is_above {
            // One strong reading dominates a mean in linear power. A file that is normalised to its
            // strongest tap has a true 0, but not far above the next tap.
            true if is_common_mark => gap > 15.0 || gap_in_tap > 6.0,
            true => {
                let is_implausible = suspects.low >= -10.0 && rest.high < 0.0 && gap > 30.0;
                (is_one_value || suspects.count < rest.count) && (gap_in_tap > 20.0 || is_implausible)
            }
            // Deep fades are real, and a tap with only low readings is weak however they are read.
            false if is_common_mark => gap_in_tap > 20.0 || rest.low > 0.0 && written <= 0.0 && gap > 15.0,
            false => is_one_value && written.fract() == 0.0 && gap_in_tap > 30.0,
        };
        is_outlier.then_some(Outlier { line, tap, written, gap_db: gap.max(gap_in_tap) })
    }

    /// Each tap's mean in linear power, in dB. A tap with no reading has no power.
    pub fn levels(&self) -> Levels {
        let level = |bins: &BTreeMap<i16, Sum>| {
            let Sum { power, count, .. } = bins.values().copied().fold(Sum::EMPTY, Sum::join);
            // Rounding hides the order in which the rows were summed.
            if power > 0.0 { (to_db(power / count as f64) * 1e9).round() / 1e9 } else { f64::NEG_INFINITY }
        };
        self.0.iter().map(|(&tap, bins)| (tap, level(bins))).collect()
    }
}

fn finite(bins: &BTreeMap<i16, Sum>) -> impl Iterator<Item = Sum> {
    bins.values().copied().filter(|bin| bin.low.is_finite())
}
