//! Reads the results that `ber` saved, also after a spreadsheet or a script has saved them again.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::model::Parsed;
use super::results::{VERSION, plain, row};
use super::study::Study;
use crate::analysis::simulation::Counts;
use crate::error::{Error, Result, require};
use crate::flowgraph::{keys, units};
use crate::simd::Backend;
use crate::text::{self, Table};

const SIZE_LIMIT: u64 = 8 << 20;
/// The keys of a result that are flags of `ber`.
const FLAGS: &str = "scheme nt psk nr detector start csi pilots pilot_interval power_convention emitting_ratio \
                     blocks seed k_factor los_phase snr_db select shadowing beacon_fading \
                     trials_per_draw power_dbm ue_x trials";
/// Those that are keys of a flowgraph, besides the geometry.
const KEYS: &str = "waveform.symbol_rate radio.noise_figure selection.dwell selection.taps channel.speed \
                    channel.air_frequency channel.path_loss channel.blockage channel.scatter";
/// Those that say what was counted.
const COUNTS: &str = "version ber bit_errors bits draws squared_errors";
/// No value of ours comes near this length.
const LONGEST_VALUE: usize = 200;

/// A point with its settings, as text.
type Record = BTreeMap<&'static str, String>;

/// The study of each point in a file, and what was counted in it.
pub fn saved_points(path: &Path, backend: Backend) -> Result<Vec<(Study, Counts)>> {
    let (source, mut points) = (text::read(path, "result", SIZE_LIMIT)?, Vec::new());
    let take = |record: Result<Record>| {
        let point = record.and_then(|record| restore(&record, backend));
        points.push(point.map_err(|error| format!("point {}: {error}", points.len() + 1))?);
        Ok(())
    };
    let read =
        if source.trim_start().starts_with('{') { from_json(&source, take) } else { from_csv(&source, take) };
    read.map_err(|error| Error::Invalid(format!("{path:?}, {error}")))?;
    require!(
        !points.is_empty(),
        "{path:?} has no simulated points; name a file that `padsm ber --output` saved"
    );
    Ok(points)
}

fn from_json(source: &str, take: impl FnMut(Result<Record>) -> Parsed<()>) -> Result<()> {
    let object = row(serde_json::from_str(source).map_err(|error| {
        Error::Invalid(format!("line {}: this is not JSON ({error}); correct it", error.line()))
    })?);
    // The version goes first: a later format may have no points by this name.
    object.get("version").map_or(Ok(()), |version| check_version(&plain(version)))?;
    let points = object.get("points").and_then(Value::as_array);
    let simulated = points.filter(|points| points.iter().any(|point| point.get("bit_errors").is_some()));
    let mut records = simulated.into_iter().flatten().map(|point| {
        record(known_keys().filter_map(|key| Some((key, plain(point.get(key).or(object.get(key))?)))))
    });
    records.try_for_each(take).map_err(Error::Invalid)
}

fn from_csv(source: &str, mut take: impl FnMut(Result<Record>) -> Parsed<()>) -> Result<()> {
    let Ok(table) = Table::find(source, ["bit_errors", "bits"]) else { return Ok(()) };
    let columns: Vec<_> = known_keys().map(|key| Ok((key, table.column(key)?))).collect::<Result<_>>()?;
    table.for_each_row(|cells| {
        take(record(columns.iter().map(|&(key, column)| (key, cells.get(column).into()))))
    })
}

/// The values without the case, the decimal comma and the trailing zeros that other programs give them.
fn record(values: impl Iterator<Item = (&'static str, String)>) -> Result<Record> {
    let entry = |(key, value): (&'static str, String)| {
        require!(value.len() <= LONGEST_VALUE, "{key} is over {LONGEST_VALUE} bytes long; restore its value");
        let is_list = ["geometry.ue", "selection.taps"].contains(&key);
        let value = value.trim().to_lowercase().replace(',', if is_list { "," } else { "." });
        let whole = value.split_once('.').filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'));
        Ok((key, whole.map_or(&*value, |(whole, _)| whole).into()))
    };
    values.filter(|(_, value)| !value.trim().is_empty()).map(entry).collect()
}

fn known_keys() -> impl Iterator<Item = &'static str> {
    let geometry = keys::KEYS.iter().map(|(key, ..)| *key).filter(|key| key.starts_with("geometry."));
    [FLAGS, KEYS, COUNTS, "environment"].into_iter().flat_map(str::split_whitespace).chain(geometry)
}

/// What goes before a key's value on the command line of `ber`.
fn argument(key: &str) -> Option<String> {
    match key {
        "environment" => Some("--set=channel.environment=".into()),
        _ if FLAGS.split_whitespace().any(|flag| flag == key) => {
            Some(format!("--{}=", key.replace('_', "-")))
        }
        _ if key.starts_with("geometry.") || KEYS.split_whitespace().any(|known| known == key) => {
            Some(format!("--set={key}="))
        }
        _ => None,
    }
}

fn check_version(version: &str) -> Result<()> {
    require!(
        version.trim().parse() == Ok(f64::from(VERSION)),
        "the format version is {version:?}, and this padsm reads {VERSION}; use a later padsm"
    );
    Ok(())
}

/// The study of one saved point, and what was counted in it.
fn restore(record: &Record, backend: Backend) -> Result<(Study, Counts)> {
    let value = |key: &str| {
        record
            .get(key)
            .ok_or_else(|| Error::Invalid(format!("{key} is missing; keep all that `padsm ber` saved")))
    };
    check_version(value("version")?)?;
    let study = Study::parse(record.iter().filter_map(|(key, value)| Some(argument(key)? + value)), backend)?;
    for key in study.settings.keys().chain(study.points[0].place.keys()).filter(|key| argument(key).is_some())
    {
        value(key)?;
    }
    require!(study.points.len() == 1, "it has a list in place of a number; give each point a row of its own");
    let number = |key, range| {
        let text = value(key)?;
        units::PLAIN
            .parse(text, range)
            .map_err(|problem| Error::Invalid(format!("{key} = {text:?} {problem}")))
    };
    let whole = |key, range| {
        let count = number(key, range)?;
        require!(count.fract() == 0.0, "{key} is {count}; write a whole number, with no separators");
        Ok(count as u64)
    };
    let (trials, bits) = (whole("trials", [1.0, 1e12])?, whole("bits", [1.0, 1e19])?);
    let counts = Counts {
        trials,
        bits,
        draws: whole("draws", [1.0, trials as f64])?,
        bit_errors: whole("bit_errors", [0.0, bits as f64])?,
        squared_errors: number("squared_errors", [0.0, 1e38])?,
        ..Counts::default()
    };
    // The counts decide. A rate that was rounded still fits them, and one that was edited does not.
    if record.contains_key("ber") {
        let ber = number("ber", [0.0, 1.0])?;
        require!(
            (ber - counts.ber()).abs() <= 0.01 * counts.ber(),
            "ber is {ber:e}, but bit_errors over bits is {:.3e}; restore the one that was changed",
            counts.ber()
        );
    }
    Ok((study, counts))
}
