//! Merges results of `ber` or `curve` on separate seeds, and reads what Python pickled.

use padsm_analysis::simulation::Counts;
use padsm_common::error::{Error, Result, require};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Results, Row, Saved, plain, row};
use crate::jobs::curve::{Family, PointTotals};
use crate::jobs::{CurvePoint, CurveResult};
use crate::paper::{Point, SimulationResult};
use crate::settings::{Variable, keys, spell_saved, units};

/// The version of a pickled flowgraph or result.
pub const PICKLE_VERSION: u32 = 1;

/// The setting of a merged result that lists each run's first seed and number of seeds.
const SEED_RANGES: &str = "seed_ranges";
/// The settings that may differ between runs that are merged: the seeds and the run lengths.
const EFFORT: [&str; 9] = [
    "seed",
    "channel.seed",
    "seeds",
    SEED_RANGES,
    "max_errors",
    "max_trials",
    "max_frames",
    "flowgraph_file",
    "overridden",
];

type SeedRange = (u64, u64);

/// Reads the JSON of a pickled flowgraph or result. `kind` names it in messages.
pub fn parse_pickled<T: DeserializeOwned>(text: &str, kind: &str) -> Result<T> {
    let object: Value = serde_json::from_str(text).map_err(damaged(kind))?;
    let version = &object["version"];
    require!(
        *version == PICKLE_VERSION,
        "this {kind} has the version {version}, and this padsm reads {PICKLE_VERSION}; use a later padsm"
    );
    serde_json::from_value(object).map_err(damaged(kind))
}

fn damaged(kind: &str) -> impl Fn(serde_json::Error) -> Error {
    move |error| Error::Invalid(format!("this stored {kind} is damaged ({error}); make it again"))
}

/// Splits a command's JSON into its settings and its points, and pairs each point with its raw totals from
/// `sums`.
fn restore<P: DeserializeOwned, S: DeserializeOwned>(
    json: &Row,
    seeds: &[SeedRange],
    sums: &[Value],
) -> Result<(Row, Vec<(P, S)>)> {
    let mut settings = json.clone();
    let points = settings.shift_remove("points").unwrap_or_default();
    settings.retain(|key, _| !["version", "interrupted"].contains(&&**key));
    settings.insert(SEED_RANGES.into(), json!(seeds));
    let (points, sums): (Vec<P>, Vec<S>) =
        serde_json::from_value(json!([points, sums])).map_err(damaged("result"))?;
    Ok((settings, points.into_iter().zip(sums).collect()))
}

impl SimulationResult {
    /// Adds up runs of one simulation that differ only in their seeds and their length.
    ///
    /// ```
    /// # use padsm::{jobs::Control, paper::{self, Channel, Simulation, SimulationResult}};
    /// let run = |seed| {
    ///     let flowgraph = paper::flowgraph(&[&format!("channel.seed={seed}")])?;
    ///     Simulation::new(flowgraph, Channel::Rician(vec![10.0])).run(&mut Control::new())
    /// };
    /// let runs = [run(1)?, run(2)?];
    /// assert_eq!(SimulationResult::merge(&runs)?.points[0].bits, runs[0].points[0].bits + runs[1].points[0].bits);
    /// # Ok::<(), padsm::Error>(())
    /// ```
    ///
    /// # Errors
    /// If there are no runs, they differ in another setting or in their points, or two share a seed.
    pub fn merge(runs: &[Self]) -> Result<Self, Error> {
        let places = |run: &Self| json!(Vec::from_iter(run.points.iter().map(|point| point.place)));
        let settings = merge_settings(runs.iter().map(|run| (&run.settings, places(run))))?;
        require!(
            runs.len() == 1 || settings.get("trials_per_draw").is_none_or(|trials| trials != "all"),
            "with trials_per_draw=all each seed simulates a different fixed channel, so the runs have no \
             common error rate to merge; set trials_per_draw to a number"
        );
        let sum = |(index, first): (usize, &Point)| {
            let mut counts = first.counts;
            runs[1..].iter().for_each(|run| counts.add(&run.points[index].counts));
            Point::new(first.place, counts)
        };
        let points = runs[0].points.iter().enumerate().map(sum).collect();
        Ok(Self { settings, points, saved: Vec::new(), ..runs[0].clone() })
    }

    /// Rebuilds a simulation's result from the contents of a Python pickle.
    pub(crate) fn restore(json: &Row, seeds: &[SeedRange], sums: &[Value]) -> Result<Self> {
        let (settings, points) = restore::<_, Counts>(json, seeds, sums)?;
        let points = Vec::from_iter(points.into_iter().map(|(place, counts)| Point::new(place, counts)));
        let interrupted = json.get("interrupted").is_some_and(|flag| flag == true);
        Ok(Self { settings, planned: points.len(), points, interrupted, saved: Vec::new() })
    }
}

impl CurveResult {
    /// Adds up runs of one emulated curve that differ only in their seeds and their length. Each seed's channel
    /// gets the same weight, however long it ran.
    ///
    /// # Errors
    /// If there are no runs, one was on radios, they differ in another setting or in their points, or two share a seed.
    pub fn merge(runs: &[Self]) -> Result<Self, Error> {
        let is_emulated = |run: &Self| run.settings.get("medium").is_some_and(|medium| medium == "emulator");
        require!(
            runs.iter().all(is_emulated),
            "radios have no seeds, so curves measured on them cannot be merged; merge curves of the \
             emulator"
        );
        let values = |run: &Self| {
            json!(Vec::from_iter(run.points.iter().map(|point| (point.value, &point.family_value))))
        };
        let settings = merge_settings(runs.iter().map(|run| (&run.settings, values(run))))?;
        let sum = |(index, first): (usize, &CurvePoint)| {
            let mut totals = first.totals;
            runs[1..].iter().for_each(|run| totals.add(&run.points[index].totals));
            PointLabels::of(first).with(totals)
        };
        let points = runs[0].points.iter().enumerate().map(sum).collect();
        Ok(Self { settings, points, saved: Vec::new(), ..runs[0].clone() })
    }

    /// Rebuilds a curve's result from the contents of a Python pickle.
    pub(crate) fn restore(json: &Row, seeds: &[SeedRange], sums: &[Value]) -> Result<Self> {
        let (settings, points) = restore::<PointLabels, _>(json, seeds, sums)?;
        let points = Vec::from_iter(points.into_iter().map(|(labels, totals)| labels.with(totals)));
        let families = Saved::from(&Results::leading(json)).map(Family::of_point)?;
        let family = families.into_iter().flatten().next().map(|(family, _)| family);
        let [key, unit] = ["vary", "unit"].map(|key| json.get(key).map(plain).unwrap_or_default());
        let (variable, interrupted) =
            (Variable::named(&key, Some(&unit))?, json.get("interrupted").is_some_and(|flag| flag == true));
        Ok(Self { settings, planned: points.len(), points, interrupted, saved: Vec::new(), variable, family })
    }
}

/// The fields of a curve's point that do not follow from its error counts.
#[derive(serde::Deserialize)]
struct PointLabels {
    value: f64,
    family_value: Option<Value>,
    scheme: Option<String>,
    pilots: Option<usize>,
    pilot_interval_slots: Option<usize>,
    model: Option<String>,
}

impl PointLabels {
    fn of(point: &CurvePoint) -> Self {
        let CurvePoint { value, family_value, scheme, pilots, pilot_interval_slots, model, .. } =
            point.clone();
        Self { value, family_value, scheme, pilots, pilot_interval_slots, model }
    }

    fn with(self, totals: PointTotals) -> CurvePoint {
        let mut point = CurvePoint::new(self.value, totals);
        (point.family_value, point.scheme, point.model) = (self.family_value, self.scheme, self.model);
        (point.pilots, point.pilot_interval_slots) = (self.pilots, self.pilot_interval_slots);
        point
    }
}

/// Returns a result's settings as one flat map, with a curve's `defaults`, `flowgraph` and `set` objects
/// merged in.
fn flattened(settings: &Row) -> Row {
    let mut flat = settings.clone();
    for layer in ["defaults", "flowgraph", "set"] {
        let layer = flat.remove(layer).map(row).unwrap_or_default();
        flat.extend(layer);
    }
    flat
}

/// The first seed and the number of seeds of each run in a result.
pub fn seed_ranges(settings: &Row) -> Vec<SeedRange> {
    let flat = flattened(settings);
    let number =
        |key: &str| flat.get(key).and_then(|value| units::COUNT.parse_u64(&plain(value), [0, u64::MAX]).ok());
    let own = || vec![(number("seed").or(number("channel.seed")).unwrap_or(1), number("seeds").unwrap_or(1))];
    flat.get(SEED_RANGES).and_then(|ranges| serde_json::from_value(ranges.clone()).ok()).unwrap_or_else(own)
}

/// The first setting in which two experiments differ, with its two values.
fn difference(ours: &Row, theirs: &Row) -> Option<(String, [String; 2])> {
    // Release 0.1 saved no defaults, so it saved only the geometry keys that were set. Treat the missing ones
    // as implied by the environment's name.
    let is_old = |settings: &Row| !settings.contains_key("defaults");
    let is_implied = |key: &str| {
        let is_unset = |settings: &Row| {
            ["flowgraph", "set"]
                .iter()
                .all(|layer| settings.get(*layer).is_some_and(|keys| keys.get(key).is_none()))
        };
        key.starts_with("geometry.") && is_old(ours) != is_old(theirs) && is_unset(ours) && is_unset(theirs)
    };
    let both = [ours, theirs].map(flattened);
    let text = |settings: &Row, key: &str| match (settings.get(key), keys::find(key)) {
        (Some(value), Some(entry)) => entry.in_measurement(&spell_saved(key, value)).into(),
        (Some(value), None) => spell_saved(key, value),
        (None, entry) => entry.map_or("not set", |entry| entry.first_default).into(),
    };
    // Also ignore `averaged_over`, which follows from the other settings, and the keys for a measured channel
    // if there is none.
    let is_measured = text(&both[0], "channel.measured") != "off";
    let is_implied = |key: &str| is_implied(key) || !is_measured && key == "channel.measured_offset";
    let compared = both
        .iter()
        .flat_map(Row::keys)
        .filter(|key| !EFFORT.contains(&key.as_str()) && *key != "averaged_over");
    compared
        .filter(|key| !is_implied(key))
        .map(|key| (key.clone(), both.each_ref().map(|settings| text(settings, key))))
        .find(|(_, [ours, theirs])| ours != theirs)
}

/// Returns the settings of the merged result. Each run is given as its settings and its points' coordinates.
/// Fails unless the runs are independent runs of one experiment.
fn merge_settings<'a>(runs: impl Iterator<Item = (&'a Row, Value)>) -> Result<Row> {
    let runs = Vec::from_iter(runs);
    require!(!runs.is_empty(), "there are no results to merge; give at least one");
    let (first, first_places) = &runs[0];
    for (index, (settings, places)) in runs.iter().enumerate() {
        let in_points =
            || (places != first_places).then(|| ("the points".into(), [first_places, places].map(plain)));
        if let Some((key, [ours, theirs])) = difference(first, settings).or_else(in_points) {
            return Err(Error::Invalid(format!(
                "results 0 and {index} differ in {key}: {ours:.80} and {theirs:.80}; merge runs that differ only in their seeds"
            )));
        }
    }
    let mut seeds = Vec::from_iter(runs.iter().flat_map(|(settings, _)| seed_ranges(settings)));
    seeds.sort_unstable();
    // Check each seed range against the next for overlap, including the last against the first, because seeds
    // wrap around.
    let mut neighbours = seeds.iter().zip(seeds.iter().cycle().skip(1)).filter(|_| seeds.len() > 1);
    if let Some((_, (seed, _))) =
        neighbours.find(|((first, count), (next, _))| next.wrapping_sub(*first) < *count)
    {
        return Err(Error::Invalid(format!(
            "two results have the seed {seed}, so they hold the same trials; give each run seeds of its own"
        )));
    }
    let mut settings = (*first).clone();
    settings.retain(|key, _| !EFFORT.contains(&&**key));
    settings
        .insert("seeds".into(), seeds.iter().fold(0u64, |sum, (_, count)| sum.saturating_add(*count)).into());
    settings.insert(SEED_RANGES.into(), json!(seeds));
    Ok(settings)
}
