//! Reads a saved result, even after a spreadsheet or a script has rewritten it.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{Results, Row, VERSION, plain, row, spell};
use crate::files::PARTIAL;
use crate::text::{self, Table, leading_number, shown, simplified};
use padsm_common::error::{Error, Result, require};

const SIZE_LIMIT: u64 = 8 << 20;
/// The most points in a result file. It is far more than padsm writes, so that users can concatenate a few
/// results.
const MOST_POINTS: usize = 10_000;
const MOST_COLUMNS: usize = 256;
const LONGEST_NAME: usize = 64;
const LONGEST_VALUE: usize = 1 << 14;

/// A result file that has been read. Its keys are [`simplified`].
#[derive(Default)]
pub struct Saved {
    pub path: PathBuf,
    settings: Row,
    /// Each point, with its line number if the file is CSV.
    points: Vec<(Option<usize>, Row)>,
    /// The keys as the file spells them. `repeated` lists the keys that name more than one column.
    labels: Vec<String>,
    repeated: Vec<String>,
}

/// A point with its settings.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    file: &'a Saved,
    point: &'a Row,
}

impl From<&Results> for Saved {
    fn from(Results { settings, points }: &Results) -> Self {
        let simple =
            |row: &Row| Row::from_iter(row.iter().map(|(key, value)| (simplified(key), value.clone())));
        Self {
            settings: simple(settings),
            points: points.iter().map(|point| (None, simple(point))).collect(),
            labels: settings.keys().cloned().collect(),
            ..Self::default()
        }
    }
}

impl Saved {
    pub fn read(path: &Path) -> Result<Self> {
        let source = text::read(path, "result", SIZE_LIMIT)?;
        let read = if source.trim_start().starts_with('{') {
            Self::from_json(&source)
        } else {
            Self::from_csv(&source)
        };
        let saved = read.map_err(|error| Error::Invalid(format!("{path:?}, {error}")))?;
        Ok(Self { path: path.into(), ..saved })
    }

    fn from_json(source: &str) -> Result<Self> {
        let mut settings = row(serde_json::from_str::<Value>(source).map_err(|error| {
            Error::Invalid(format!("line {}: this is not JSON ({error}); correct it", error.line()))
        })?);
        // Check the version first, because a later format may not have a `points` key at all.
        settings.get("version").map_or(Ok(()), |version| check_version(&plain(version)))?;
        let points = settings.shift_remove("points").unwrap_or_default();
        let points = Vec::from_iter(points.as_array().into_iter().flatten().map(row));
        require!(points.len() <= MOST_POINTS, "line 1: there are over {MOST_POINTS} points; split the file");
        Ok(Self::from(&Results { settings, points }))
    }

    fn from_csv(source: &str) -> Result<Self> {
        let key =
            |names: &[String]| names.iter().position(|name| ["biterrors", "unionbound"].contains(&&**name));
        let Some(table) = Table::find_by(source, key) else { return Ok(Self::default()) };
        let (names, line, mut points) = (&table.names, table.line, Vec::new());
        require!(
            names.len() <= MOST_COLUMNS,
            "line {line}: there are over {MOST_COLUMNS} columns; delete some"
        );
        table.for_each_row(|cells| {
            if points.len() == MOST_POINTS {
                return Err(format!("there are over {MOST_POINTS} points; split the file"));
            }
            let entries = names.iter().enumerate().map(|(column, name)| (name, cells.get(Some(column))));
            let kept = entries.filter(|(name, cell)| name.len() <= LONGEST_NAME && !cell.is_empty());
            points.push((Some(cells.line), kept.map(|(name, cell)| (name.clone(), cell.into())).collect()));
            Ok(())
        })?;
        let repeated = names.iter().enumerate().filter(|(column, name)| names[..*column].contains(name));
        let repeated = repeated.map(|(_, name)| name.clone()).collect();
        Ok(Self { points, repeated, labels: table.labels.clone(), ..Self::default() })
    }

    /// Whether any point has this key.
    pub fn has(&self, key: &str) -> bool {
        let key = simplified(key);
        self.points.iter().any(|(_, point)| point.contains_key(&key) || self.settings.contains_key(&key))
    }

    /// Whether the run that saved this file stopped before its last point.
    pub fn is_unfinished(&self) -> Result<bool> {
        let is_true = |text: String| !text.eq_ignore_ascii_case("false") && text != "0";
        let marks = self.map(|record| Ok(record.text("interrupted")?.is_some_and(is_true)))?;
        // Release 0.1 marked an unfinished file only by its name.
        Ok(marks.contains(&true) || self.path.to_string_lossy().ends_with(PARTIAL))
    }

    /// Applies `read` to each point. Any error is prefixed with the point's line or number.
    pub fn map<T>(&self, mut read: impl FnMut(Record) -> Result<T>) -> Result<Vec<T>> {
        let each = |((line, point), number): (&(Option<usize>, Row), usize)| {
            let record = Record { file: self, point };
            let version = record
                .text("version")
                .and_then(|version| version.map_or(Ok(()), |text| check_version(&text)));
            version.and_then(|()| read(record)).map_err(|error| {
                let line = line.map_or(String::new(), |line| format!("line {line}: "));
                Error::Invalid(format!("{:?}, {line}point {number}: {error}", self.path))
            })
        };
        self.points.iter().zip(1..).map(each).collect()
    }

    /// Formats the settings that all points share as `key=value` text.
    pub fn spell(&self) -> String {
        let common = |label: &String| {
            let key = simplified(label);
            let first = self.points.first().and_then(|(_, point)| point.get(&key));
            let shared = || first.filter(|_| self.points.iter().all(|(_, point)| point.get(&key) == first));
            Some((label.clone(), self.settings.get(&key).or_else(shared)?.clone()))
        };
        spell(&self.labels.iter().take(MOST_COLUMNS).filter_map(common).collect())
    }

    /// Resolves a path that is stored in this result file: relative to the result file's folder, or else to
    /// the working directory.
    pub fn resolve(&self, path: &str) -> PathBuf {
        let beside: PathBuf = self.path.with_file_name(path).components().collect();
        if beside.exists() || !Path::new(path).exists() { beside } else { path.into() }
    }
}

impl Record<'_> {
    /// Returns the value of `key` as text, or `None` if it is absent or empty.
    pub fn text(self, key: &str) -> Result<Option<String>> {
        let name = simplified(key);
        require!(
            !self.file.repeated.contains(&name),
            "two columns are named {key}; rename the one that is not meant"
        );
        let text = self.point.get(&name).or(self.file.settings.get(&name)).map(plain).unwrap_or_default();
        require!(
            text.len() <= LONGEST_VALUE,
            "{key} is over {LONGEST_VALUE} bytes long; restore the value that padsm saved"
        );
        Ok(Some(text.trim().to_owned()).filter(|text| !text.is_empty()))
    }

    /// Returns the value of `key` as text, or an error if it is missing.
    pub fn required_text(self, key: &str) -> Result<String> {
        self.text(key)?.ok_or_else(|| Self::missing(key))
    }

    /// Like [`text`](Self::text) for a number, which may have a decimal comma.
    pub fn number(self, key: &str) -> Result<Option<f64>> {
        let parse = |text: String| match leading_number(&text.replacen(',', ".", 1)) {
            Some((number, "")) => Ok(number),
            _ => Err(Error::Invalid(format!(
                "{key} = {} is not a number; restore the value that padsm saved",
                shown(&text)
            ))),
        };
        self.text(key)?.map(parse).transpose()
    }

    /// Returns the number under `key`, or an error if it is missing or outside `[low, high]`.
    pub fn required(self, key: &str, [low, high]: [f64; 2]) -> Result<f64> {
        let number = self.number(key)?.ok_or_else(|| Self::missing(key))?;
        require!((low..=high).contains(&number), "{key} = {number} is out of range; use {low:e} to {high:e}");
        Ok(number)
    }

    /// Like [`required`](Self::required) for a whole number.
    pub fn count(self, key: &str, [low, high]: [u64; 2]) -> Result<u64> {
        let count = self.required(key, [low as f64, high as f64])?;
        require!(count.fract() == 0.0, "{key} is {count}; write a whole number, with no separators");
        Ok(count as u64)
    }

    /// Fails if the saved rate under `key` differs by over 1% from `counted`, the rate computed from its
    /// counts. That allows for rounding, and catches a manual edit.
    pub fn check_rate(self, [key, errors, total]: [&str; 3], counted: f64) -> Result<()> {
        let rate = self.number(key)?.unwrap_or(counted);
        require!(
            (rate - counted).abs() <= 0.01 * counted,
            "{key} is {rate:e}, but {errors} over {total} is {counted:.3e}; the saved file was edited, so restore it"
        );
        Ok(())
    }

    pub fn missing(key: &str) -> Error {
        Error::Invalid(format!(
            "{key} is missing; keep all that padsm saved in the file, or run the command again"
        ))
    }
}

fn check_version(version: &str) -> Result<()> {
    require!(
        version.trim().replace(',', ".").parse() == Ok(f64::from(VERSION)),
        "the format version is {version:?}, and this padsm reads {VERSION}; use a later padsm"
    );
    Ok(())
}
