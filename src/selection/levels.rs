//! Sweep files: CSV with the columns `tap` and `rssi_db`, as any program may have saved it.

use std::collections::BTreeMap;
use std::path::Path;

use crate::error::{Error, Result, require};
use crate::math::{from_db, to_db};
use crate::text::{self, Cells, Table, leading_number};
use crate::waveform::MAX_TAPS;

/// The version in the `format_version` column of the files that this release writes.
pub const SWEEP_FORMAT: u32 = 1;
pub const SWEEP_SIZE_LIMIT: u64 = 64 << 20;

/// The level of each tap in a file, in dB.
#[derive(Debug, PartialEq)]
pub struct Levels(BTreeMap<usize, f64>);

impl Levels {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&text::read(path, "sweep", SWEEP_SIZE_LIMIT)?)
            .map_err(|error| Error::Invalid(format!("{}, {error}", path.display())))
    }

    fn parse(text: &str) -> Result<Self> {
        let table = Table::find(text, ["tap", "rssi_db"])
            .map_err(|error| Error::Invalid(format!("{error}; add one")))?;
        let columns = Columns {
            tap: table.column("tap")?,
            level: table.column("rssi_db")?,
            unit: table.column("unit")?,
            version: table.column("format_version")?,
        };
        let (mut sums, mut unit) = (BTreeMap::<usize, (f64, f64)>::new(), None);
        table.for_each_row(|cells| {
            let (tap, level) = columns.entry(cells, &mut unit)?;
            let (power, count) = sums.entry(tap).or_default();
            (*power, *count) = (*power + from_db(level), *count + 1.0);
            Ok(())
        })?;
        require!(
            !sums.is_empty(),
            "line {}: there are no rows under this header; add one for each tap",
            table.line
        );
        // Rounding hides the order in which the rows were summed.
        Ok(Self(
            sums.into_iter()
                .map(|(tap, (power, count))| (tap, (to_db(power / count) * 1e9).round() / 1e9))
                .collect(),
        ))
    }

    /// Each tap in the file with its level, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = (usize, f64)> {
        self.0.iter().map(|(&tap, &level)| (tap, level))
    }

    /// The level of every tap up to the highest. Those that are not in the file have no power.
    pub fn by_tap(&self) -> Vec<f64> {
        let count = self.0.last_key_value().map_or(0, |(tap, _)| tap + 1);
        (0..count).map(|tap| self.0.get(&tap).copied().unwrap_or(f64::NEG_INFINITY)).collect()
    }

    /// The `nt` strongest taps, the strongest first.
    pub fn strongest(&self, nt: usize) -> Result<Vec<usize>> {
        let count = self.0.len();
        require!(
            nt <= count,
            "nt is {nt} but the sweep has only {count} taps; lower --nt, or sweep more taps"
        );
        Ok(super::strongest(&self.by_tap(), nt))
    }
}

struct Columns {
    tap: Option<usize>,
    level: Option<usize>,
    unit: Option<usize>,
    version: Option<usize>,
}

impl Columns {
    /// The tap and level of a row. `unit` is that of the rows so far.
    fn entry(&self, cells: Cells, unit: &mut Option<String>) -> std::result::Result<(usize, f64), String> {
        let cell = |column| cells.get(column);
        let shown = |text: &str| format!("{:?}", text.chars().take(40).collect::<String>());
        if let Some((version, _)) = number(cell(self.version))
            && version > f64::from(SWEEP_FORMAT)
        {
            return Err(format!(
                "the format version is {version}, and this padsm reads {SWEEP_FORMAT}; use a later padsm"
            ));
        }
        let tap = match number(cell(self.tap)) {
            Some((tap, rest))
                if rest.is_empty() && tap.fract() == 0.0 && (0.0..MAX_TAPS as f64).contains(&tap) =>
            {
                tap as usize
            }
            _ => {
                return Err(format!(
                    "the tap {} is not a whole number from 0 to {}; correct or remove the row",
                    shown(cell(self.tap)),
                    MAX_TAPS - 1
                ));
            }
        };
        let (level, suffix) = match number(cell(self.level)) {
            Some((level, rest))
                if level.abs() <= 400.0 && ["", "db", "dbm", "dbfs"].contains(&rest.as_str()) =>
            {
                (level, rest)
            }
            _ if cell(self.level).is_empty() => {
                return Err(format!("the level of tap {tap} is empty; fill it in or remove the row"));
            }
            _ => {
                return Err(format!(
                    "the level {} of tap {tap} is not a number of dB within ±400; correct or remove the row",
                    shown(cell(self.level))
                ));
            }
        };
        for stated in [suffix, cell(self.unit).to_lowercase()]
            .into_iter()
            .filter(|unit| ["dbm", "dbfs"].contains(&unit.as_str()))
        {
            if *unit.get_or_insert_with(|| stated.clone()) != stated {
                return Err("levels in dBm and in dBFS are mixed; convert them to one unit".into());
            }
        }
        Ok((tap, level))
    }
}

/// A number with a decimal point or comma, and what follows it in lower case.
fn number(cell: &str) -> Option<(f64, String)> {
    leading_number(&cell.replacen(',', ".", 1)).map(|(number, rest)| (number, rest.to_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::random;

    const CLEAN: &str = "tap,rssi_db\n0,-61.5\n1,-50.25\n3,-70\n";

    #[test]
    fn files_as_people_save_them_give_the_clean_result() {
        for text in [
            "Tap;RSSI_dB\n0;-61,5\n1;-50,25\n3;-70\n;\n",
            "sep=,\nBench 2: \"tap and rssi_db, Monday\n\n TAP , Rssi (dB) \n3, -70\n\n1, \u{2212}50.25\n0,-61.5",
            "Levels as tap and rssi_db\nnote\trssi_db\ttap\n\"a\tb\nc\"\t-61,5\t0\n\t-50.25 dB\t1.0\n\t-7E+01\t3\t\t\n",
            "# tap rssi_db\n0.0e+00  -61.5\n# moved the horn\n1   -50.25\n3 -70\n",
            "Levels as tap and rssi_db\ntap rssi_db\n0 -61.5\ntap rssi_db\n1 -50.25\n3 -70\n",
            ",\"tap\",\"rssi_db\"\n7,\"0\",\"-61,5\"\n,tap,rssi_db\n8,1,-50.25\n9,3,-70\n",
        ] {
            assert_eq!(Levels::parse(text).unwrap(), Levels::parse(CLEAN).unwrap(), "{text}");
        }
        assert_eq!(Levels::parse(CLEAN).unwrap().by_tap(), [-61.5, -50.25, f64::NEG_INFINITY, -70.0]);
    }

    #[test]
    fn repeated_taps_are_averaged_in_linear_power() {
        let levels = Levels::parse("tap,rssi_db\n0,-40\n1,-45\n0,-80\n").unwrap();
        assert!((levels.by_tap()[0] + 43.0099).abs() < 1e-4);
        assert_eq!(levels.strongest(1).unwrap(), [0]);
        assert!(levels.strongest(3).unwrap_err().to_string().contains("only 2 taps"));
    }

    #[test]
    fn a_bad_row_is_named_with_its_line() {
        for (text, expected) in [
            ("title\n\ntap,rssi_db\n0,-3\n\n\n1,\n", "line 7: the level of tap 1 is empty"),
            ("tap,rssi_db,note\n0,-3,\"a\nb\"\n1\n", "line 4: the level of tap 1 is empty"),
            ("tap,rssi_db\n0,n/a\n", "line 2: the level \"n/a\""),
            ("rssi_db,tap\n#N/A,0\n", "line 2: the level \"#N/A\""),
            ("tap,rssi_db\n0,NaN\n", "line 2: the level \"NaN\""),
            ("tap;rssi_db\n0;-1.234,5\n", "line 2: the level"),
            ("tap,rssi_db\n0,-61,5\n", "line 2: the row has more cells"),
            ("tap,rssi_db\n255,-3\n", "line 2: the tap \"255\""),
            ("tap,rssi_db,unit\n0,-3,dBm\n1,-3,dBFS\n", "line 3: levels in dBm and in dBFS"),
            ("tap,rssi_db,format_version\n0,-3,2\n", "line 2: the format version is 2"),
            ("tap,rssi_db,rssi_db\n", "line 1: two columns"),
            ("tap,rssi_db\n", "line 1: there are no rows"),
            ("0,-3\n", "line 1: there is no header"),
        ] {
            let error = Levels::parse(text).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }

    #[test]
    fn damaged_files_give_usable_levels_or_an_error() {
        let mut random = random(1, &[]);
        let outcomes = (0..3000)
            .map(|_| Levels::parse(&String::from_utf8_lossy(&text::damage(CLEAN.as_bytes(), &mut random))));
        let read: Vec<_> = outcomes.flatten().collect();
        assert!((100..2900).contains(&read.len()));
        assert!(read.iter().flat_map(Levels::iter).all(|(tap, level)| tap < MAX_TAPS && level.is_finite()));
    }
}
