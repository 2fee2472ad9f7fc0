//! Repeats a saved curve on the same channels with new noise, for `verify`.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::Value;

use super::tally::PointLimits;
use super::{CurvePoint, Family, MOST_FRAMES, MOST_SEEDS, PointSetup, emulated};
use crate::flowgraph::{Builder, Flowgraph, Variable, keys};
use crate::results::{Record, Row, Saved};
use crate::text::list;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result, require};
use padsm_common::math::deviations;
use padsm_phy::simd::Backend;

const MEASURED: &str = "channel.measured";
/// For the raw BER, the decoded BER and the FER: the JSON keys of the rate, the error count and the total.
const KINDS: [[&str; 3]; 3] = [
    ["ber", "bit_errors", "bits"],
    ["decoded_ber", "decoded_errors", "decoded_bits"],
    ["fer", "frames_lost", "frames"],
];

/// A saved point of a curve, together with the result of repeating it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VerifiedCurvePoint {
    /// The repeated measurement.
    #[serde(flatten)]
    pub point: CurvePoint,
    /// The saved curve's file.
    pub file: String,
    /// The raw BER in the saved curve.
    pub saved_ber: f64,
    /// The BER after error correction in the saved curve.
    pub saved_decoded_ber: f64,
    /// The FER in the saved curve.
    pub saved_fer: f64,
    /// Whether the raw BER, decoded BER and FER all stayed within statistical error of the saved values, or
    /// fell.
    pub agrees: bool,
    /// The varied key and its value, as text.
    #[serde(skip)]
    pub(crate) place: String,
    /// The rise of the raw BER, the decoded BER and the FER over the saved values, in standard deviations.
    #[serde(skip)]
    pub(crate) rises: [f64; 3],
}

/// The source of the settings with which a saved curve was repeated.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TestedKeys {
    /// The saved curve's file.
    pub file: String,
    /// Whether the settings came from a flowgraph file or from the saved curve.
    pub source: KeySource,
    /// The flowgraph file that the curve or the caller names.
    #[serde(serialize_with = "crate::files::lossy_option")]
    pub flowgraph: Option<PathBuf>,
    /// The keys that were changed or added in the curve's flowgraph file since the curve was saved.
    pub changed: Vec<String>,
}

/// Whether a curve was repeated with a flowgraph file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum KeySource {
    /// The flowgraph file was read in its current state.
    File,
    /// The keys saved in the curve's file were used, because the curve names no flowgraph file or the caller
    /// asked for them.
    Saved,
    /// The saved keys were used, because the file no longer exists.
    FileMissing,
}

impl fmt::Display for TestedKeys {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match (self.source, &self.flowgraph) {
            (KeySource::File, Some(path)) if self.changed.is_empty() => write!(out, "{path:?} as it is now"),
            (KeySource::File, Some(path)) => {
                write!(out, "{path:?} as it is now, with new values of {}", list(&self.changed))
            }
            (KeySource::FileMissing, Some(path)) => write!(out, "the saved keys, because {path:?} is gone"),
            _ => write!(out, "the saved keys"),
        }
    }
}

/// The caller's overrides of a saved curve's settings when it is repeated.
pub struct Changes<'a> {
    pub flowgraph: Option<&'a Path>,
    /// Whether to ignore the flowgraph file that the curve names.
    pub as_saved: bool,
    pub settings: &'a [String],
    pub backend: Backend,
}

pub struct SavedPoint {
    setup: PointSetup,
    seeds: u64,
    pub frames: u64,
    /// The saved raw BER, decoded BER and FER, each with its variance. See [`CurvePoint::rates`].
    rates: [[f64; 2]; 3],
}

/// Parses the JSON object of settings that a saved point holds under `key`. In a CSV file that object is
/// stored as text.
fn object(record: Record, key: &str) -> Result<Row> {
    serde_json::from_str(&record.required_text(key)?).map_err(|error| {
        Error::Invalid(format!(
            "{key} is not a JSON object ({error}); restore the saved file, or run the curve again"
        ))
    })
}

/// The keys that a flowgraph file sets, in the form in which a curve saves them.
pub(super) fn file_keys(path: &Path) -> Result<Row> {
    let mut builder = Builder::default();
    builder.add_file(path)?;
    let [keys, _] = builder.record();
    Ok(keys)
}

/// The keys that the curve's flowgraph file sets to other values than it did when the curve was saved.
fn changed_keys(saved: &Saved, record: Record, path: &Path) -> Result<Row> {
    let (mut before, flags, mut keys) =
        (object(record, "flowgraph")?, object(record, "set")?, file_keys(path)?);
    if record.text("overridden")?.is_some() {
        before.extend(object(record, "overridden")?);
    } else {
        // Release 0.1 did not save the file's value of a key that a flag overrode. An edit to such a key
        // cannot be detected, so the flag keeps priority.
        let moved = flags.contains_key("channel.environment");
        keys.retain(|key, _| !(flags.contains_key(key) || moved && key.starts_with("geometry.")));
    }
    keys.retain(|key, now| match (&**key, before.get(key), &*now) {
        (MEASURED, Some(Value::String(before)), Value::String(now)) => {
            saved.resolve(before).canonicalize().ok() != Path::new(now).canonicalize().ok()
        }
        (_, before, now) => before != Some(now),
    });
    Ok(keys)
}

/// The flowgraph that a saved point is repeated with.
fn flowgraph(saved: &Saved, record: Record, changes: &Changes) -> Result<(Flowgraph, TestedKeys)> {
    let named = record.text("flowgraph_file")?.map(|path| saved.resolve(&path));
    let path = changes.flowgraph.map(PathBuf::from).or(named);
    let source = match &path {
        Some(_) if changes.flowgraph.is_some() => KeySource::File,
        Some(_) if changes.as_saved => KeySource::Saved,
        Some(path) if path.is_file() => KeySource::File,
        Some(_) => KeySource::FileMissing,
        None => KeySource::Saved,
    };
    let resolve = |path: &str| saved.resolve(path).to_string_lossy().into_owned();
    let defaults = record.text("defaults")?.map(|_| object(record, "defaults")).transpose()?;
    let mut builder = Builder::with_saved_defaults(&defaults.unwrap_or_default())?;
    let (mut flags, mut changed) = (object(record, "set")?, Row::new());
    if let Some(path) = changes.flowgraph {
        builder.add_file(path)?;
    } else {
        builder.add_record(&object(record, "flowgraph")?, false, resolve)?;
        if let (KeySource::File, Some(path)) = (source, &path) {
            changed = changed_keys(saved, record, path)?;
            builder.add_record(&changed, false, str::to_owned)?;
            flags.retain(|key, _| !changed.contains_key(key));
        }
    }
    builder.add_record(&flags, true, resolve)?;
    changes.settings.iter().try_for_each(|setting| builder.add_setting(setting, "--set".into()))?;
    let (file, changed) = (saved.path.to_string_lossy().into(), changed.keys().cloned().collect());
    Ok((builder.build_for_radio()?, TestedKeys { file, source, flowgraph: path, changed }))
}

/// Reads the points of a saved curve. Also returns the source of the settings with which they will be
/// repeated.
pub fn points(saved: &Saved, changes: &Changes) -> Result<(Vec<SavedPoint>, TestedKeys)> {
    let mut tested = None;
    let points = saved.map(|record| {
        record.required_text("version")?;
        require!(
            record.required_text("medium")?.eq_ignore_ascii_case("emulator"),
            "this curve was measured on radios, so it cannot be repeated; to test radios against a limit, \
             use `padsm link --max-ber`"
        );
        let variable = Variable::named(&record.required_text("vary")?, record.text("unit")?.as_deref())?;
        let (value, seeds) =
            (record.required("value", [-1e15, 1e15])?, record.count("seeds", [1, MOST_SEEDS])?);
        let (base, keys) = flowgraph(saved, record, changes)?;
        let mut setup = PointSetup::new(&base, variable, value, Family::of_point(record)?)?;
        setup.flowgraph.backend = changes.backend;
        emulated::check(&setup.flowgraph)?;
        if tested.is_none() {
            warn(&base, variable, changes);
            tested = Some(keys);
        }
        let rate = |keys @ [_, errors, total]: [&str; 3]| {
            let total = record.count(total, [1, 1 << 53])?;
            let rate = record.count(errors, [0, total])? as f64 / total as f64;
            record.check_rate(keys, rate)?;
            Ok::<_, Error>([
                rate,
                record.required(&format!("{errors}_variance"), [0.0, 1e38])? / (total as f64).powi(2),
            ])
        };
        let (rates, frames) = (
            [rate(KINDS[0])?, rate(KINDS[1])?, rate(KINDS[2])?],
            record.count("frames", [seeds, MOST_FRAMES])?,
        );
        Ok(SavedPoint { setup, seeds, frames, rates })
    })?;
    let empty =
        || Error::Invalid(format!("{:?} has no points; name a file that `padsm curve` saved", saved.path));
    Ok((points, tested.ok_or_else(empty)?))
}

/// Warns of `--set` keys that the repeat does not use.
fn warn(flowgraph: &Flowgraph, variable: Variable, changes: &Changes) {
    flowgraph.unused(keys::EMULATED_LINK).iter().for_each(|warning| log::warn!("{warning}"));
    let mut keys = changes.settings.iter().filter_map(|setting| setting.split('=').next());
    if keys.any(|key| key.trim().eq_ignore_ascii_case(variable.key)) {
        log::warn!(
            "--set {} has no effect: the curve runs over it, setting that key at each point",
            variable.key
        );
    }
}

impl SavedPoint {
    /// Repeats this point with the same number of frames and new noise. Returns `None` if cancelled. The
    /// caller judges the result.
    pub fn repeat(
        &self,
        file: &Path,
        (repeat, threads): (u64, usize),
        cancel: &Cancel,
        mut show: impl FnMut(u64, &str),
    ) -> Option<VerifiedCurvePoint> {
        let limits =
            PointLimits { errors: u64::MAX, frames: self.frames, seeds: self.seeds, threads, repeat };
        let show =
            |spent: f64, _: &dyn Fn() -> String| show((spent * self.frames as f64) as u64, &self.setup.name);
        let point = emulated::point(&self.setup, limits, cancel, show)?.labelled(&self.setup);
        let rise = |kind: usize| match (point.rates()[kind], self.rates[kind]) {
            ([now, _], [before, _]) if now == before => 0.0,
            ([now, variance], [before, saved_variance]) => {
                (now - before) / (variance + saved_variance).sqrt()
            }
        };
        let [saved_ber, saved_decoded_ber, saved_fer] = self.rates.map(|[rate, _]| rate);
        let (file, place, rises) =
            (file.to_string_lossy().into(), self.setup.name.clone(), [0, 1, 2].map(rise));
        Some(VerifiedCurvePoint {
            point,
            file,
            saved_ber,
            saved_decoded_ber,
            saved_fer,
            agrees: true,
            place,
            rises,
        })
    }
}

/// Flags the points of one curve whose error rates have risen significantly. It tests each point alone, and
/// all points pooled, which detects a smaller loss. `risk` bounds the probability of flagging an unchanged
/// curve.
pub fn judge(points: &mut [VerifiedCurvePoint], risk: f64) {
    let count = points.len() as f64;
    let limit = deviations(risk / (KINDS.len() as f64 * (count + 1.0)));
    for kind in 0..KINDS.len() {
        let telling = || points.iter().map(|point| point.rises[kind]).filter(|&rise| rise != 0.0);
        let together = telling().sum::<f64>() / (telling().count() as f64).sqrt();
        // If only the pooled test fails, flag every point that rose at all. If some point fails by itself,
        // keep judging each point alone.
        let limit = if together > limit && telling().all(|rise| rise <= limit) { 0.0 } else { limit };
        points.iter_mut().for_each(|point| point.agrees &= point.rises[kind] <= limit);
    }
}
