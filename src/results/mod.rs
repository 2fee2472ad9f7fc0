//! The results that `ber`, `theory` and `curve` save: rows of named values, as JSON or CSV.

mod figure;
mod merge;
mod saved;
mod saving;

use serde::Serialize;
use serde_json::{Map, Value, json};

pub use figure::{Along, Measure, figure, intervals_note, rate_series};
pub use merge::{PICKLE_VERSION, parse_pickled, seed_ranges};
pub use saved::{Record, Saved};
pub use saving::Saver;

use crate::text::simplified;

/// The settings whose value is a path. In a saved result, it is relative to that result's folder.
const PATH_KEYS: [&str; 2] = ["channel.measured", "flowgraph_file"];
/// The most points in one run. The limit matters because the result file is rewritten after each point.
pub const MOST_POINTS: usize = 1000;

/// The version of the saved results, in both formats.
pub const VERSION: u32 = 1;

pub type Row = Map<String, Value>;

/// The entries of a struct, or of a JSON object.
pub fn row(object: impl Serialize) -> Row {
    if let Ok(Value::Object(entries)) = serde_json::to_value(object) { entries } else { Row::new() }
}

/// Formats a JSON value as plain text, without quotes or a trailing `.0`.
pub fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string().trim_end_matches(".0").to_owned(),
    }
}

/// Settings as `key=value`, for a picture's metadata. Pictures get published, so files are named without folders.
pub fn spell(settings: &Row) -> String {
    let pair = |(key, value): (&String, &Value)| {
        format!("{key}={}", plain(&without_folders(key, value)).replace(' ', ""))
    };
    Vec::from_iter(settings.iter().map(pair)).join("; ")
}

/// The value of a setting, with any path in it cut down to the file's name.
pub fn without_folders(key: &str, value: &Value) -> Value {
    match value {
        Value::Object(inner) => {
            Row::from_iter(inner.iter().map(|(key, value)| (key.clone(), without_folders(key, value)))).into()
        }
        Value::String(path) if PATH_KEYS.iter().any(|known| simplified(known) == simplified(key)) => {
            path.rsplit(['/', '\\']).next().into()
        }
        // A CSV file stores a nested object as JSON text, so parse that text and strip the folders inside it
        // too.
        Value::String(text) => serde_json::from_str(text)
            .map_or_else(|_| value.clone(), |inner: Row| without_folders(key, &inner.into())),
        _ => value.clone(),
    }
}

#[derive(Clone, Default)]
pub struct Results {
    pub settings: Row,
    pub points: Vec<Row>,
}

impl Results {
    fn object(&self) -> Row {
        let mut object = row(json!({"version": VERSION}));
        object.extend(self.settings.clone());
        object.insert("points".into(), self.points.clone().into());
        object
    }

    /// Splits a job's serialised result into its `points`, and the keys that precede them, which are its
    /// settings.
    pub fn leading(result: &impl Serialize) -> Self {
        let entries = row(result);
        let points = entries.get("points").and_then(Value::as_array).into_iter().flatten().map(row).collect();
        Self { settings: entries.into_iter().take_while(|(key, _)| key != "points").collect(), points }
    }

    pub fn add(&mut self, point: &impl Serialize) {
        self.points.push(row(point));
    }

    pub fn json(&self) -> String {
        format!("{:#}\n", Value::Object(self.object()))
    }

    /// Returns one row per point, with all the settings appended, so that each row is self-contained.
    pub fn rows(&self) -> impl Iterator<Item = Row> {
        let version = ("version".to_owned(), VERSION.into());
        self.points.iter().map(move |point| {
            point.clone().into_iter().chain(self.settings.clone()).chain([version.clone()]).collect()
        })
    }
}

/// Formats `rows` as CSV, with one column for each key that any row has.
pub fn csv(rows: &[Row]) -> Vec<u8> {
    let columns: Row = rows.iter().flat_map(Row::keys).map(|key| (key.clone(), Value::Null)).collect();
    let cells = |row: &Row| columns.keys().map(|key| row.get(key).map(plain).unwrap_or_default()).collect();
    let mut writer = csv::Writer::from_writer(Vec::new());
    for record in [columns.keys().cloned().collect::<Vec<_>>()].into_iter().chain(rows.iter().map(cells)) {
        writer.write_record(record).expect("every record is as long as the header");
    }
    writer.into_inner().expect("memory takes any write")
}
