//! Flowgraphs from a program's values, and as text that another process can restore.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::channel::{self, Channel};
use super::{OwnRule, Value};
use crate::flowgraph::{Attached, Builder, Flowgraph, shipped};
use crate::measurement::Measured;
use crate::results::Row;
use padsm_common::error::{Error, Result, require};
use padsm_phy::selection::Sweep;

const MEASURED: &str = "channel.measured";
/// The version of what a pickle holds.
pub(super) const VERSION: u32 = 1;

/// As [`Flowgraph::for_radio`].
pub fn open(source: &Path, settings: &[(String, Value)]) -> Result<Flowgraph> {
    let is_name = source.components().count() == 1 && source.extension().is_none() && !source.exists();
    let builder = shipped::named_or_file(source).map_err(|error| {
        let names =
            shipped::FILES.iter().filter(|file| file.file.ends_with(".toml")).map(shipped::Shipped::name);
        let unknown =
            format!("there is no flowgraph {source:?}; give a file, or one of {}", crate::text::list(names));
        if is_name { Error::Invalid(unknown) } else { error }
    });
    add(builder?, settings)?.build_for_radio()
}

/// As [`Flowgraph::with`].
pub fn with(flowgraph: &Flowgraph, settings: &[(String, Value)]) -> Result<Flowgraph> {
    add(flowgraph.builder.clone(), settings)?.build_for_radio()
}

pub(super) fn add(mut builder: Builder, settings: &[(String, Value)]) -> Result<Builder> {
    for (key, value) in settings {
        match value.attached(key)? {
            Some((key, name, value)) => builder.attach(key, &name, value)?,
            None => builder.add_settings(&[format!("{key}={}", value.spell())])?,
        }
    }
    Ok(builder)
}

/// The text of each key that its files set, and of each that was set on top of them.
pub fn settings(flowgraph: &Flowgraph) -> [Vec<(String, String)>; 2] {
    let spell =
        |(key, value)| (key, if value == false { "off".into() } else { crate::results::plain(&value) });
    flowgraph.record().map(|keys| keys.into_iter().map(spell).collect())
}

/// [`Flowgraph::choose_taps`] on a sweep from anywhere, and by `rule` if there is one.
pub fn choose_taps(flowgraph: &Flowgraph, sweep: &Sweep, rule: Option<OwnRule>) -> Result<Vec<usize>> {
    let (nt, swept) = (flowgraph.modulation.nt(), sweep.rssi_db.len());
    require!(
        nt <= swept,
        "nt is {nt} but the sweep has only {swept} taps; lower modem.nt, or sweep more taps"
    );
    let Some(rule) = rule else {
        return flowgraph.available_taps().map(|_| flowgraph.choose_taps(sweep));
    };
    let mut ruled = flowgraph.clone();
    ruled.listed_taps = Some(rule.choose(&sweep.rssi_db, nt));
    rule.check().map(|()| ruled.choose_taps(sweep))
}

/// It holds any measured channel, so that it needs no file.
#[derive(Serialize, Deserialize)]
struct Dump {
    version: u32,
    record: [Row; 2],
    #[serde(default)]
    defaults: Row,
    /// Of a sweep file, with none for a tap that has no reading.
    levels: Option<Vec<Option<f64>>>,
    channel: Option<([usize; 2], Vec<channel::Path>)>,
}

/// All that decides a flowgraph.
pub fn dump(flowgraph: &Flowgraph) -> String {
    let mut dump = Dump {
        version: VERSION,
        record: flowgraph.record(),
        defaults: flowgraph.builder.defaults(!0),
        levels: None,
        channel: None,
    };
    match flowgraph.measured.clone() {
        Some(Measured::Sweep(levels)) => dump.levels = Some(levels.by_tap().into_iter().map(Some).collect()),
        Some(Measured::Channel(paths)) => {
            let channel = Channel(paths);
            dump.channel = Some((channel.shape(), channel.paths()));
        }
        None => {}
    }
    serde_json::json!(dump).to_string()
}

/// The flowgraph of a [`dump`].
pub fn restore(text: &str) -> Result<Flowgraph> {
    let Dump { record, defaults, levels, channel, .. } = parse_stored(text, "flowgraph")?;
    let levels = levels.map(|levels| {
        let levels = Vec::from_iter(levels.iter().map(|level| level.unwrap_or(f64::NEG_INFINITY)));
        channel::sweep_of(&levels)
            .map(|sweep| Measured::Sweep(sweep.rssi_db.into_iter().enumerate().collect()))
    });
    let channel = channel.map(|(shape, paths)| Ok(Measured::Channel(Channel::new(shape, paths)?.0)));
    let (measured, mut builder) = (levels.or(channel).transpose()?, Builder::with_saved_defaults(&defaults)?);
    for (keys, given) in record.iter().zip([false, true]) {
        builder.add_record(keys, given, str::to_owned)?;
        if let Some((name, measured)) =
            keys.get(MEASURED).and_then(|name| name.as_str()).zip(measured.clone())
        {
            builder.attach(MEASURED, name, Attached::Measured(measured))?;
        }
        if !given {
            builder.end_file();
        }
    }
    builder.build_for_radio()
}

/// Reads JSON that has [`VERSION`] as its `version`.
pub(super) fn parse_stored<T: for<'a> Deserialize<'a>>(text: &str, kind: &str) -> Result<T> {
    let damaged = |error| Error::Invalid(format!("this stored {kind} is damaged ({error}); make it again"));
    let object: serde_json::Value = serde_json::from_str(text).map_err(damaged)?;
    let version = &object["version"];
    require!(
        *version == VERSION,
        "this {kind} has the version {version}, and this padsm reads {VERSION}; use a later padsm"
    );
    serde_json::from_value(object).map_err(damaged)
}
