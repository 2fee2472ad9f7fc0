//! Reads the results that `ber` saved, also after a spreadsheet or a script has saved them again.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::results::{Point, VERSION, plain, row};
use super::{Channel, Redraw, Scheme, Simulation};
use crate::analysis::simulation::{Counts, Experiment};
use crate::error::{Error, Result, require};
use crate::flowgraph::units::{self, Units};
use crate::flowgraph::{Flowgraph, keys};
use crate::simd::Backend;
use crate::text::{self, Choice, Table};

type Parsed<T> = std::result::Result<T, String>;

const SIZE_LIMIT: u64 = 8 << 20;
/// The keys of a result that are fields of a [`Simulation`].
const FIELDS: &str = "scheme detector start csi pilots pilot_interval power_convention emitting_ratio blocks \
                      k_factor los_phase snr_db trials_per_draw power_dbm ue_x trials";
/// Those that stand for a key of the flowgraph.
pub const ALIASES: [(&str, &str); 8] = [
    ("nt", "modem.nt"),
    ("psk", "modem.psk"),
    ("nr", "modem.nr"),
    ("seed", "channel.seed"),
    ("environment", "channel.environment"),
    ("select", "selection.rule"),
    ("shadowing", "channel.shadowing"),
    ("beacon_fading", "channel.beacon_fading"),
];
/// Those that are keys of a flowgraph, besides the geometry.
const KEYS: &str = "waveform.symbol_rate radio.noise_figure selection.dwell selection.taps channel.speed \
                    channel.air_frequency channel.path_loss channel.blockage channel.scatter";
/// Those that say what was counted.
const COUNTS: &str = "version ber bit_errors bits draws squared_errors";
/// The longest value that is read: far longer than any that padsm writes.
const LONGEST_VALUE: usize = 200;

/// A point with its settings, as text.
type Record = BTreeMap<&'static str, String>;

/// The experiment of each point in a file, and what was counted in it.
pub fn saved_points(path: &Path, backend: Backend) -> Result<Vec<(Experiment, Point)>> {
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
    let object = row(serde_json::from_str::<Value>(source).map_err(|error| {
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
    let named = [FIELDS, KEYS, COUNTS].into_iter().flat_map(str::split_whitespace);
    named.chain(ALIASES.map(|(name, _)| name)).chain(geometry)
}

/// A value of the record, if it has the key.
fn field<T>(record: &Record, key: &str, parse: impl FnOnce(&str) -> Parsed<T>) -> Result<Option<T>> {
    let read =
        |text: &String| parse(text).map_err(|problem| Error::Invalid(format!("{key} = {text:?} {problem}")));
    record.get(key).map(read).transpose()
}

fn flowgraph(record: &Record, scheme: Scheme) -> Result<Flowgraph> {
    let mut builder = super::builder()?;
    builder.add_settings(scheme.settings())?;
    for (&name, value) in record {
        let alias = ALIASES.iter().find(|(alias, _)| *alias == name).map(|(_, key)| *key);
        let is_no_key =
            (name, &**value) == ("select", "genie") || !scheme.has_psk() && ["nt", "psk"].contains(&name);
        if let Some(key) = alias.or(name.contains('.').then_some(name)).filter(|_| !is_no_key) {
            builder.add_setting(&format!("{key}={value}"), name.into())?;
        }
    }
    builder.build()
}

/// The simulation of one saved point. What the record lacks has its default.
fn simulation(record: &Record) -> Result<Simulation> {
    let quantity = |key, units: Units| field(record, key, |text| units.parse(text, [f64::MIN, f64::MAX]));
    let count = |key| field(record, key, |text| units::PLAIN.parse_count(text, [0, u32::MAX as usize]));
    let scheme = field(record, "scheme", Scheme::parse)?.unwrap_or(Scheme::Dsm);
    let channel = match (quantity("snr_db", units::DB)?, quantity("power_dbm", units::DBM)?) {
        (Some(snr_db), None) => Channel::Rician(vec![snr_db]),
        (None, Some(power_dbm)) => Channel::Environment(vec![power_dbm]),
        (both, _) => {
            let problem = if both.is_some() { "both are there" } else { "it is missing" };
            return Err(Error::Invalid(format!(
                "a point needs snr_db or power_dbm, and {problem}; keep what `padsm ber` saved"
            )));
        }
    };
    let base = Simulation::new(flowgraph(record, scheme)?, channel);
    Ok(Simulation {
        scheme,
        k_factor: field(record, "k_factor", parse_k_factor)?.unwrap_or(base.k_factor),
        los_phase: field(record, "los_phase", Choice::parse)?.unwrap_or(base.los_phase),
        ue_x: Vec::from_iter(quantity("ue_x", units::METRES)?),
        genie: record.get("select").is_some_and(|rule| rule == "genie"),
        trials_per_draw: field(record, "trials_per_draw", parse_redraw)?.unwrap_or(base.trials_per_draw),
        detector: field(record, "detector", Choice::parse)?.unwrap_or(base.detector),
        start: field(record, "start", Choice::parse)?.unwrap_or(base.start),
        csi: field(record, "csi", Choice::parse)?.unwrap_or(base.csi),
        pilots: count("pilots")?.unwrap_or(base.pilots),
        pilot_interval: quantity("pilot_interval", units::SECONDS)?.unwrap_or(base.pilot_interval),
        power_convention: field(record, "power_convention", Choice::parse)?.unwrap_or(base.power_convention),
        emitting_ratio: quantity("emitting_ratio", units::PLAIN)?.unwrap_or(base.emitting_ratio),
        blocks: count("blocks")?.unwrap_or(base.blocks),
        ..base
    })
}

pub fn parse_k_factor(text: &str) -> Parsed<f64> {
    match text.eq_ignore_ascii_case("inf") {
        true => Ok(f64::INFINITY),
        false => units::PLAIN.parse(text, [0.0, 1e9]).map_err(|problem| problem + ", or inf"),
    }
}

pub fn parse_redraw(text: &str) -> Parsed<Redraw> {
    match text.eq_ignore_ascii_case("all") {
        true => Ok(Redraw::Never),
        false => {
            units::COUNT.parse_u64(text, [1, 4096]).map(Redraw::Every).map_err(|problem| problem + ", or all")
        }
    }
}

fn check_version(version: &str) -> Result<()> {
    require!(
        version.trim().parse() == Ok(f64::from(VERSION)),
        "the format version is {version:?}, and this padsm reads {VERSION}; use a later padsm"
    );
    Ok(())
}

/// The experiment of one saved point, and what was counted in it.
fn restore(record: &Record, backend: Backend) -> Result<(Experiment, Point)> {
    let missing = |key: &str| Error::Invalid(format!("{key} is missing; keep all that `padsm ber` saved"));
    let value = |key: &str| record.get(key).ok_or_else(|| missing(key));
    check_version(value("version")?)?;
    let mut study = simulation(record)?.study()?;
    let (place, experiment) = study.points.remove(0);
    let experiment = Experiment { backend, ..experiment };
    // A default must not stand in for a setting that decides the point.
    for key in
        study.settings.keys().chain(row(place).keys()).filter(|key| known_keys().any(|known| known == *key))
    {
        value(key)?;
    }
    let number =
        |key, range| field(record, key, |text| units::PLAIN.parse(text, range))?.ok_or_else(|| missing(key));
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
    Ok((experiment, Point::new(place, counts)))
}
