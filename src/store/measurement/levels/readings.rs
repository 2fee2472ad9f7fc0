//! Averages each tap's readings, and finds the outliers that may be a logger's mark for "no reading".

use std::collections::BTreeMap;

use padsm_common::math::{from_db, to_db};

use super::Levels;

/// Values that loggers often write for "no reading", but that could also be real levels.
const COMMON_MARKS: [f64; 10] = [0.0, -1.0, 99.0, -99.0, 100.0, 127.0, -127.0, -128.0, 255.0, -255.0];
/// "No reading" markers that cannot be real levels. 9.91e37 is SCPI's not-a-number.
pub const IMPOSSIBLE_MARKS: [f64; 9] =
    [999.0, -999.0, 9999.0, -9999.0, 32767.0, -32768.0, 65535.0, 9.9e37, 9.91e37];
/// A tap needs at least this many readings before one of them can count as an outlier among them.
const SEVERAL: u64 = 3;
/// Readings count as outliers only if at least this many dB separate them from all other readings in the
/// file.
const LEAST_GAP: f64 = 3.0;

/// The count, summed linear power and range of a group of readings.
#[derive(Clone, Copy)]
struct Sum {
    power: f64,
    count: u64,
    /// The lowest and the highest reading in the group, in dB.
    low: f64,
    high: f64,
    /// The group's first reading: its line number, its tap, and its value as written in the file.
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

    /// Returns the gap in dB between this group's range of levels and that of `others`. It is negative if
    /// they overlap.
    fn gap(self, others: Self) -> f64 {
        (self.low - others.high).max(others.low - self.high)
    }
}

/// A level reading that lies far from all other readings in the sweep file.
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
    /// Adds one reading. `written` is the value as it appears in the file, and `level` is that value
    /// converted to dB.
    pub fn add(&mut self, tap: usize, written: f64, level: f64, line: usize) {
        let reading =
            Sum { power: from_db(level), count: 1, low: level, high: level, first: (line, tap, written) };
        let bin = self.0.entry(tap).or_default().entry(level.floor() as i16).or_insert(Sum::EMPTY);
        *bin = bin.join(reading);
    }

    /// Records that the file mentions `tap`, even if it has no valid reading.
    pub fn mention(&mut self, tap: usize) {
        self.0.entry(tap).or_default();
    }

    /// The lowest and the highest finite level, if there is any.
    pub fn range(&self) -> Option<[f64; 2]> {
        let all = self.0.values().flat_map(finite).fold(Sum::EMPTY, Sum::join);
        (all.count > 0).then_some([all.low, all.high])
    }

    /// Finds a reading that may be a "no reading" marker, by testing both sides of each gap in the whole
    /// file's histogram.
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

    /// Tests whether the readings on one side of `cut` dB (above it if `is_above`) are outliers relative to
    /// all the others.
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
            // Be strict with high outliers, because one strong reading dominates a mean in linear power. A
            // file normalised to its strongest tap has a real 0, but not far above the next tap.
            true if is_common_mark => gap > 15.0 || gap_in_tap > 6.0,
            true => {
                let is_implausible = suspects.low >= -10.0 && rest.high < 0.0 && gap > 30.0;
                (is_one_value || suspects.count < rest.count) && (gap_in_tap > 20.0 || is_implausible)
            }
            // Be lenient with low outliers: deep fades are real, and a tap with only low readings is weak
            // whether or not they are markers.
            false if is_common_mark => gap_in_tap > 20.0 || rest.low > 0.0 && written <= 0.0 && gap > 15.0,
            false => is_one_value && written.fract() == 0.0 && gap_in_tap > 30.0,
        };
        is_outlier.then_some(Outlier { line, tap, written, gap_db: gap.max(gap_in_tap) })
    }

    /// Returns each tap's level in dB, averaged in linear power. A tap with no reading gets minus infinity.
    pub fn levels(&self) -> Levels {
        let level = |bins: &BTreeMap<i16, Sum>| {
            let Sum { power, count, .. } = bins.values().copied().fold(Sum::EMPTY, Sum::join);
            // Round to 1e-9 dB, so that the result does not depend on the order in which the rows were
            // summed.
            if power > 0.0 { (to_db(power / count as f64) * 1e9).round() / 1e9 } else { f64::NEG_INFINITY }
        };
        self.0.iter().map(|(&tap, bins)| (tap, level(bins))).collect()
    }
}

fn finite(bins: &BTreeMap<i16, Sum>) -> impl Iterator<Item = Sum> {
    bins.values().copied().filter(|bin| bin.low.is_finite())
}
