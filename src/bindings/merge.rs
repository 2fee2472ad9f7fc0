//! Results of `ber` or `curve` on separate seeds, as one result.

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Outcome;
use super::settings::parse_stored;
use crate::cli::{Report, ber_table, curve_table};
use crate::flowgraph::Variable;
use crate::jobs::CurvePoint;
use crate::jobs::curve::Pool;
use crate::paper::{Place, Point};
use crate::results::{Row, plain, row};
use padsm_analysis::simulation::Counts;
use padsm_common::error::{Error, Result, require};

/// The keys in which the runs of one experiment may differ.
const EFFORT: [&str; 9] = [
    "seed",
    "channel.seed",
    "seeds",
    "max_errors",
    "max_trials",
    "max_frames",
    "flowgraph_file",
    "overridden",
    "points",
];
/// The keys that say where a point lies.
const PLACE: [&str; 3] = ["snr_db", "power_dbm", "ue_x"];

/// Adds up the counts behind each point. Each result is an [`Outcome`] as JSON.
pub fn merge(results: &[String]) -> Result<Outcome> {
    let results: Vec<Outcome> =
        results.iter().map(|text| parse_stored(text, "result")).collect::<Result<_>>()?;
    let seeds = check(&results)?;
    let (first, mut report) = (&results[0], Report::new());
    let mut json = first.json.clone();
    json.retain(|key, _| !EFFORT.contains(&&**key));
    let count = seeds.iter().fold(0u64, |sum, (_, count)| sum.saturating_add(*count));
    json.insert("seeds".into(), count.into());
    report.line("Merged", format!("{} over {count} seeds", first.command));
    let places = places(first);
    let number = |place: &Row, key: &str| place.get(key).and_then(Value::as_f64);
    let (points, sums) = if first.command == "ber" {
        let point = |(place, counts)| {
            let [snr_db, power_dbm, ue_x] = PLACE.map(|key| number(place, key));
            Point::new(Place { snr_db, power_dbm, ue_x }, counts)
        };
        let points = Vec::from_iter(places.iter().zip(add_up(&results, Counts::add)?).map(point));
        report.line("Points", ber_table(&points));
        (json!(points), points.iter().map(|point| json!(point.counts)).collect())
    } else {
        let point = |(place, pool)| CurvePoint::new(number(place, "value").unwrap_or(0.0), pool);
        let points = Vec::from_iter(places.iter().zip(add_up(&results, Pool::add)?).map(point));
        let [key, unit] = ["vary", "unit"].map(|key| json.get(key).map(plain).unwrap_or_default());
        report.line("Curve", format!("against {key}"));
        report.table(curve_table(&points, Variable::named(&key, Some(&unit))?));
        (json!(points), points.iter().map(|point| json!(point.pool)).collect())
    };
    json.insert("points".into(), points);
    Ok(Outcome { json, text: report.text, seeds, sums, command: first.command.clone(), ..*first })
}

/// The sums of each point, over all the results.
fn add_up<T: DeserializeOwned>(results: &[Outcome], add: fn(&mut T, &T)) -> Result<Vec<T>> {
    let read = |sums| {
        T::deserialize(sums)
            .map_err(|error| Error::Invalid(format!("a result is damaged ({error}); make it again")))
    };
    let mut totals: Vec<T> = results[0].sums.iter().map(read).collect::<Result<_>>()?;
    for result in &results[1..] {
        for (total, sums) in totals.iter_mut().zip(&result.sums) {
            add(total, &read(sums)?);
        }
    }
    Ok(totals)
}

fn places(result: &Outcome) -> Vec<Row> {
    let keys: &[&str] = if result.command == "ber" { &PLACE } else { &["value"] };
    let place = |point: &Value| row(point).into_iter().filter(|(key, _)| keys.contains(&&**key)).collect();
    result.json.get("points").and_then(Value::as_array).into_iter().flatten().map(place).collect()
}

/// All that decides a result's points but for its seeds and its effort.
fn experiment(result: &Outcome) -> Row {
    let mut keys = result.json.clone();
    for layer in ["defaults", "flowgraph", "set"] {
        let layer = keys.remove(layer).map(row).unwrap_or_default();
        keys.extend(layer);
    }
    keys.retain(|key, _| !EFFORT.contains(&&**key));
    keys.extend([("the points".into(), json!(places(result)))]);
    keys
}

/// Refuses results that are not independent runs of one experiment, and gives their seeds in order.
fn check(results: &[Outcome]) -> Result<Vec<(u64, u64)>> {
    require!(!results.is_empty(), "there are no results to merge; give at least one");
    let first = experiment(&results[0]);
    for (index, result) in results.iter().enumerate() {
        require!(
            !result.seeds.is_empty() && result.command == results[0].command,
            "result {index} is of {}; merge results of ber, or of curve in the emulator",
            result.command
        );
        let own = experiment(result);
        if let Some(key) = first.keys().chain(own.keys()).find(|key| first.get(*key) != own.get(*key)) {
            let [ours, theirs] = [&first, &own].map(|keys| keys.get(key).map_or("not set".into(), plain));
            return Err(Error::Invalid(format!(
                "results 0 and {index} differ in {key}: {ours:.80} and {theirs:.80}; merge runs that differ only in their seeds"
            )));
        }
    }
    require!(
        results.len() == 1 || first.get("trials_per_draw").is_none_or(|trials| trials != "all"),
        "with trials_per_draw=all each seed is one channel of its own, so there is no common rate; give a number"
    );
    let mut seeds = Vec::from_iter(results.iter().flat_map(|result| result.seeds.iter().copied()));
    seeds.sort_unstable();
    let later = seeds.iter().cycle().skip(1);
    let shared =
        seeds.iter().zip(later).find(|((first, count), (next, _))| next.wrapping_sub(*first) < *count);
    match shared.filter(|_| seeds.len() > 1) {
        Some((_, (seed, _))) => Err(Error::Invalid(format!(
            "two results have the seed {seed}, so they hold the same trials; give each run seeds of its own"
        ))),
        None => Ok(seeds),
    }
}
