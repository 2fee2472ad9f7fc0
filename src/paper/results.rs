//! Simulated points, and results as rows of named values with their JSON and CSV forms.

use std::fmt;

use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::analysis::simulation::Counts;

/// The version of the saved results, in both formats.
pub const VERSION: u32 = 1;

pub type Row = Map<String, Value>;

/// The entries of a struct, or of a JSON object.
pub fn row(object: impl Serialize) -> Row {
    if let Ok(Value::Object(entries)) = serde_json::to_value(object) { entries } else { Row::new() }
}

/// A value without quotes.
pub fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string().trim_end_matches(".0").to_owned(),
    }
}

/// Settings as `key=value`, for small print.
pub fn spell(settings: &Row) -> String {
    let pairs = settings.iter().map(|(key, value)| format!("{key}={}", plain(value).replace(' ', "")));
    pairs.collect::<Vec<_>>().join("; ")
}

/// Where a simulated point lies: at an SNR in Rician fading, or at a power and a position in an environment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Place {
    /// The SNR for each slot and antenna.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snr_db: Option<f64>,
    /// The power at the feed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub power_dbm: Option<f64>,
    /// The UE's position along the waveguide, in metres.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ue_x: Option<f64>,
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&spell(&row(self)))
    }
}

/// One point of a simulated curve.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Point {
    /// Where it lies.
    #[serde(flatten)]
    pub place: Place,
    /// The bit error rate.
    pub ber: f64,
    /// The lower end of its 95% interval, which allows for errors that come in clusters.
    pub ber_low: f64,
    /// The upper end.
    pub ber_high: f64,
    /// Whether there was no error, so that `ber_high` is all that is known.
    pub upper_bound: bool,
    /// The wrong bits.
    pub bit_errors: u64,
    /// The bits sent.
    pub bits: u64,
    /// The channels that they were sent through.
    pub trials: u64,
    /// The independent groups of trials. Those of one draw share their shadowing and their taps.
    pub draws: u64,
    /// The sum over the draws of the square of each one's bit errors.
    pub squared_errors: f64,
    /// In an environment, the mean gain that the chosen taps lose to the genie's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gain_loss_db: Option<f64>,
    #[serde(skip)]
    pub(crate) counts: Counts,
}

impl Point {
    pub(super) fn new(place: Place, counts: Counts) -> Self {
        let (Counts { bit_errors, bits, trials, draws, squared_errors, .. }, [ber_low, ber_high]) =
            (counts, counts.interval());
        Self {
            place,
            ber: counts.ber(),
            ber_low,
            ber_high,
            upper_bound: bit_errors == 0,
            bit_errors,
            bits,
            trials,
            draws,
            squared_errors,
            gain_loss_db: counts.gain_loss_db(),
            counts,
        }
    }

    /// The rate, or its upper bound if there was no error.
    pub(crate) fn rate(&self) -> String {
        if self.upper_bound { format!("< {:.2e}", self.ber_high) } else { format!("{:.3e}", self.ber) }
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

    /// The `points` of a job's result, with the keys before them as their settings.
    pub fn leading(result: &impl Serialize) -> Self {
        let entries = row(result);
        let points = entries.get("points").and_then(Value::as_array).into_iter().flatten().map(row).collect();
        Self { settings: entries.into_iter().take_while(|(key, _)| key != "points").collect(), points }
    }

    pub fn add(&mut self, point: &Point) {
        self.points.push(row(point));
    }

    pub fn json(&self) -> String {
        format!("{:#}\n", Value::Object(self.object()))
    }

    /// Each point with all the settings after it, so that a row stands on its own.
    pub fn rows(&self) -> impl Iterator<Item = Row> {
        let version = ("version".to_owned(), VERSION.into());
        self.points.iter().map(move |point| {
            point.clone().into_iter().chain(self.settings.clone()).chain([version.clone()]).collect()
        })
    }
}

/// A column for each key of any row.
pub fn csv(rows: &[Row]) -> Vec<u8> {
    let columns: Row = rows.iter().flat_map(Row::keys).map(|key| (key.clone(), Value::Null)).collect();
    let cells = |row: &Row| columns.keys().map(|key| row.get(key).map(plain).unwrap_or_default()).collect();
    let mut writer = csv::Writer::from_writer(Vec::new());
    for record in [columns.keys().cloned().collect::<Vec<_>>()].into_iter().chain(rows.iter().map(cells)) {
        writer.write_record(record).expect("every record is as long as the header");
    }
    writer.into_inner().expect("memory takes any write")
}
