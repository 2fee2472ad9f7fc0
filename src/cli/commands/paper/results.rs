//! Results as rows of named values, and their JSON, CSV and plotted forms.

use serde_json::{Map, Value, json};

use crate::analysis::simulation::Counts;
use crate::cli::Report;
use crate::plot::{Mark, Series};

/// The version of the saved results, in both formats.
pub const VERSION: u32 = 1;

pub type Row = Map<String, Value>;

/// The entries of a JSON object.
pub fn row(object: Value) -> Row {
    if let Value::Object(entries) = object { entries } else { Row::new() }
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

/// A simulated point: where it lies, then what was counted.
pub fn measured(place: &Row, counts: &Counts) -> Row {
    let ([low, high], mut point) = (counts.interval(), place.clone());
    point.extend(row(json!({
        "ber": counts.ber(),
        "ber_low": low,
        "ber_high": high,
        "upper_bound": counts.bit_errors == 0,
        "bit_errors": counts.bit_errors,
        "bits": counts.bits,
        "trials": counts.trials,
        "draws": counts.draws,
        "squared_errors": counts.squared_errors,
    })));
    point.extend(counts.gain_loss_db().map(|loss| ("gain_loss_db".into(), loss.into())));
    point
}

/// A rate with its error bars, and the upper bounds of its points without errors.
pub fn ber_series(name: &str, mark: Mark, style: usize, points: &[(f64, Counts)]) -> [Series; 2] {
    let (none, some): (Vec<_>, Vec<_>) = points.iter().partition(|(_, counts)| counts.bit_errors == 0);
    let rates = Series::new(name, mark, some.iter().map(|(x, counts)| (*x, counts.ber())));
    let bounds =
        Series::new("", Mark::UpperBounds, none.iter().map(|(x, counts)| (*x, counts.interval()[1])));
    [rates.with_intervals(some.iter().map(|(_, counts)| counts.interval())), bounds]
        .map(|series| series.with_style(style))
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

    pub fn add_to(&self, report: &mut Report) {
        self.object().into_iter().for_each(|(key, value)| report.key(&key, value));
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
