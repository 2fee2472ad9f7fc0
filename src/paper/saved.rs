//! Reads the results that `ber` saved, even after a spreadsheet or a script has rewritten them.

use std::collections::BTreeMap;

use super::point::Point;
use super::{Channel, Redraw, Scheme, Simulation};
use crate::flowgraph::units::{self, Units};
use crate::flowgraph::{Builder, Flowgraph, keys};
use crate::results::{self, Saved, row};
use crate::text::{Choice, list};
use padsm_analysis::simulation::{Counts, Experiment};
use padsm_common::error::{Error, Result, require};
use padsm_phy::fec::Fec;
use padsm_phy::simd::Backend;

type Parsed<T> = std::result::Result<T, String>;

/// The keys of a result that are fields of a [`Simulation`].
const FIELDS: &str = "scheme detector start csi pilots pilot_interval power_convention emitting_ratio blocks \
                      k_factor los_phase snr_db trials_per_draw power_dbm ue_x trials fec frame_bytes";

/// A point with its settings, as text.
type Record = BTreeMap<&'static str, String>;

/// Reads each saved point of a file, as its experiment (to repeat it) and its saved counts.
pub fn saved_points(saved: &Saved, backend: Backend) -> Result<Vec<(Experiment, Point)>> {
    require!(
        saved.has("bit_errors"),
        "{:?} has no simulated points; name a file that `padsm ber` or `padsm curve` saved",
        saved.path
    );
    saved.map(|point| restore(point, &record(saved, point)?, backend))
}

/// A point's settings, after undoing a spreadsheet's changes: upper case, decimal commas and trailing zeros.
fn record(saved: &Saved, point: results::Record) -> Result<Record> {
    let clean = |key: &str, value: String| {
        if key == "channel.measured" {
            return saved.resolve(&value).to_string_lossy().into();
        }
        let is_list = ["geometry.ue", "geometry.positions", "selection.taps"].contains(&key)
            || key.starts_with("sweep_file.");
        let value = value.to_lowercase().replace(',', if is_list { "," } else { "." });
        let whole = value.split_once('.').filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'));
        whole.map_or(&*value, |(whole, _)| whole).to_owned()
    };
    known_keys()
        .filter_map(|key| point.text(key).map(|text| Some((key, clean(key, text?)))).transpose())
        .collect()
}

fn known_keys() -> impl Iterator<Item = &'static str> {
    FIELDS.split_whitespace().chain(keys::all().map(|key| key.column))
}

/// Parses the value of `key` in `record`, or returns `None` if the record lacks that key.
fn field<T>(record: &Record, key: &str, parse: impl FnOnce(&str) -> Parsed<T>) -> Result<Option<T>> {
    let read =
        |text: &String| parse(text).map_err(|problem| Error::Invalid(format!("{key} = {text:?} {problem}")));
    record.get(key).map(read).transpose()
}

fn flowgraph(record: &Record, scheme: Scheme) -> Result<Flowgraph> {
    let is_measured = record.contains_key("channel.measured");
    let mut builder = Builder::with_saved_defaults(&Default::default())?;
    builder.add_settings(scheme.settings())?;
    for (key, value) in keys::all().filter_map(|key| Some((key, record.get(key.column)?))) {
        let is_no_key = match key.column {
            "select" => value == "genie",
            "environment" => is_measured,
            "nt" | "psk" => !scheme.has_psk(),
            _ => false,
        };
        if !is_no_key {
            builder.add(key.name, value, key.column.into())?;
        }
    }
    builder.build()
}

/// The simulation of one saved point. Settings that the record lacks get their defaults.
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
                "a point needs snr_db or power_dbm, and {problem}; use the file as `padsm ber` saved it"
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
        fec: field(record, "fec", parse_fec)?.unwrap_or(base.fec),
        frame_bytes: count("frame_bytes")?.unwrap_or(base.frame_bytes),
        ..base
    })
}

pub fn parse_fec(text: &str) -> Parsed<Fec> {
    let named = Fec::NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    named
        .map(|&(_, fec)| fec)
        .ok_or_else(|| format!("is no code that padsm has; use {}", list(Fec::NAMES.map(|(name, _)| name))))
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

/// Rebuilds one saved point's experiment, and reads its saved counts.
fn restore(point: results::Record, record: &Record, backend: Backend) -> Result<(Experiment, Point)> {
    point.required_text("version")?;
    // A point with `frames_lost` was coded, so require its `fec`. Otherwise it would be repeated as an
    // uncoded one.
    if point.text("frames_lost")?.is_some() {
        point.required_text("fec")?;
    }
    let mut study = simulation(record)?.study()?;
    let (place, experiment) = study.points.remove(0);
    let experiment = Experiment { backend, ..experiment };
    // Require every setting that affects the point, so that no default silently replaces it. The exception is
    // a measured channel, for which release 0.1 saved only the keys that were set, and no Doppler keys.
    let is_measured = record.contains_key("channel.measured");
    let is_optional =
        |key: &str| is_measured && ["channel.", "sweep_file."].iter().any(|start| key.starts_with(start));
    for key in study
        .settings
        .keys()
        .chain(row(place).keys())
        .filter(|key| known_keys().any(|known| known == *key) && !is_optional(key))
    {
        record.get(&**key).ok_or_else(|| results::Record::missing(key))?;
    }

    let (trials, bits) =
        (point.count("trials", [1, 10u64.pow(12)])?, point.count("bits", [1, 10u64.pow(19)])?);
    let counts = Counts {
        trials,
        bits,
        draws: point.count("draws", [1, trials])?,
        bit_errors: point.count("bit_errors", [0, bits])?,
        squared_errors: point.required("squared_errors", [0.0, 1e38])?,
        frames_lost: experiment.coding.map(|_| point.count("frames_lost", [0, trials])).transpose()?,
        ..Counts::default()
    };
    point.check_rate(["ber", "bit_errors", "bits"], counts.ber())?;
    Ok((experiment, Point::new(place, counts)))
}
