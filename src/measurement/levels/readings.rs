//! Averages each tap's readings, without the values that instruments write when they have no reading.

use std::collections::BTreeMap;

use padsm_common::math::{from_db, to_db};

/// What instruments and scripts write for no reading, and could also be a level.
const MARKERS: [f64; 4] = [0.0, 99.0, 127.0, 255.0];
/// Those that no level could be. 9.91e37 is SCPI's not-a-number.
pub const IMPOSSIBLE_MARKERS: [f64; 9] =
    [999.0, -999.0, 9999.0, -9999.0, 32767.0, -32768.0, 65535.0, 9.9e37, 9.91e37];
/// The dB by which a suspect value has to lie outside its tap's other readings to be no reading, if there are
/// [`SEVERAL`]; and else outside the whole file's.
const FROM_TAP_DB: f64 = 6.0;
const FROM_FILE_DB: f64 = 30.0;
const SEVERAL: u64 = 3;
/// One that lies this many dB outside the file's other readings is kept, with a warning. A file that is
/// normalised to its strongest tap has a true 0.
const DOUBTFUL_DB: f64 = 10.0;

/// Readings are kept apart by how they were written, so that memory does not grow with the file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Negative,
    Positive,
    /// The index in [`MARKERS`].
    Marker(usize),
}

#[derive(Clone, Copy)]
struct Sum {
    power: f64,
    count: u64,
    /// The range of the finite values as they were written, and the line of the first.
    low: f64,
    high: f64,
    line: usize,
}

impl Sum {
    const EMPTY: Self =
        Self { power: 0.0, count: 0, low: f64::INFINITY, high: f64::NEG_INFINITY, line: usize::MAX };

    fn join(self, other: Self) -> Self {
        Self {
            power: self.power + other.power,
            count: self.count + other.count,
            low: self.low.min(other.low),
            high: self.high.max(other.high),
            line: self.line.min(other.line),
        }
    }

    /// The dB between its range and that of `others`, if those have one.
    fn distance(self, others: Self) -> Option<f64> {
        others.low.is_finite().then(|| (self.low - others.high).max(others.low - self.high))
    }
}

#[derive(Default)]
pub struct Readings(BTreeMap<(usize, Class), Sum>);

impl Readings {
    /// `written` is the value in the file, and `level` what it stands for.
    pub fn add(&mut self, tap: usize, written: f64, level: f64, line: usize) {
        let sign = if written < 0.0 { Class::Negative } else { Class::Positive };
        let class = MARKERS.iter().position(|&marker| marker == written).map_or(sign, Class::Marker);
        let range =
            if written.is_finite() { Sum { low: written, high: written, ..Sum::EMPTY } } else { Sum::EMPTY };
        let sum = self.0.entry((tap, class)).or_insert(Sum::EMPTY);
        *sum = sum.join(Sum { power: from_db(level), count: 1, line, ..range });
    }

    /// Lists a tap, whether or not it has any reading.
    pub fn mention(&mut self, tap: usize) {
        self.0.entry((tap, Class::Negative)).or_insert(Sum::EMPTY);
    }

    fn total(&self, wanted: impl Fn(usize, Class) -> bool) -> Sum {
        let sums = self.0.iter().filter(|((tap, class), _)| wanted(*tap, *class));
        sums.fold(Sum::EMPTY, |total, (_, sum)| total.join(*sum))
    }

    /// Whether there are levels above zero, and none below it.
    pub fn are_unsigned(&self) -> bool {
        let total = self.total(|_, _| true);
        total.low >= 0.0 && total.high > 0.0
    }

    /// Leaves out the markers, and the positive values in a negative file, that lie far from the other
    /// readings. Gives a warning for each tap that has any, in the order of their lines.
    pub fn drop_outliers(&mut self, first_tap: usize) -> Vec<String> {
        let count = |wanted| self.total(|_, class| class == wanted).count;
        let is_negative = count(Class::Negative) >= SEVERAL * count(Class::Positive);
        let is_ordinary = |class| class == Class::Negative || class == Class::Positive && !is_negative;
        let (file, mut found) = (self.total(|_, class| is_ordinary(class)), Vec::new());
        for (&(tap, class), &sum) in self.0.iter().filter(|((_, class), _)| !is_ordinary(*class)) {
            let own = self.total(|other, class| other == tap && is_ordinary(class));
            let Some(from_file) = sum.distance(file) else { continue };
            let apart_from_tap = own.count >= SEVERAL && sum.distance(own).is_some_and(|db| db > FROM_TAP_DB);
            let dropped = from_file > FROM_FILE_DB || from_file > 0.0 && apart_from_tap;
            found.extend((dropped || from_file > DOUBTFUL_DB).then_some((tap, class, sum, dropped)));
        }
        found.sort_by_key(|(_, _, sum, _)| sum.line);
        let warn = |(tap, class, Sum { line, high, count, .. }, dropped): (usize, Class, Sum, bool)| {
            let more = if count > 1 { format!(", with {} more like it", count - 1) } else { String::new() };
            let start =
                format!("line {line}: the level {high} of tap {} is far from the others", tap + first_tap);
            if !dropped {
                return format!(
                    "{start}, but was kept; if it stands for no reading, give --no-reading {high}"
                );
            }
            self.0.remove(&(tap, class));
            self.mention(tap);
            format!(
                "{start}, so it was left out as no reading{more}; give --no-reading {high} if that is \
                 right, or --no-reading none to keep it"
            )
        };
        found.into_iter().map(warn).collect()
    }

    /// Each tap's mean in linear power, in dB. A tap with no reading has no power.
    pub fn levels(&self) -> BTreeMap<usize, f64> {
        let level = |tap| {
            let Sum { power, count, .. } = self.total(|other, _| other == tap);
            // Rounding hides the order in which the rows were summed.
            if power > 0.0 { (to_db(power / count as f64) * 1e9).round() / 1e9 } else { f64::NEG_INFINITY }
        };
        self.0.keys().map(|&(tap, _)| (tap, level(tap))).collect()
    }
}
