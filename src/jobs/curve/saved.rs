//! A saved curve, run again on the same channels with other noise.

use std::path::Path;

use serde::Serialize;

use super::tally::Budget;
use super::{CurvePoint, MOST_FRAMES, MOST_SEEDS, emulated};
use crate::flowgraph::{Builder, Flowgraph, Variable, keys};
use crate::results::{Record, Row, Saved};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result, require};
use padsm_common::math::deviations;
use padsm_phy::simd::Backend;

/// The keys of the raw, decoded and frame error rates, of their errors and of their totals.
const KINDS: [[&str; 3]; 3] = [
    ["ber", "bit_errors", "bits"],
    ["decoded_ber", "decoded_errors", "decoded_bits"],
    ["fer", "frames_lost", "frames"],
];

/// A saved point of a curve beside its repeat.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VerifiedCurvePoint {
    /// The repeat.
    #[serde(flatten)]
    pub point: CurvePoint,
    /// The file that it came from.
    pub file: String,
    /// The raw bit error rate in that file.
    pub saved_ber: f64,
    /// The one after error correction.
    pub saved_decoded_ber: f64,
    /// The frame error rate.
    pub saved_fer: f64,
    /// Whether none of the three has risen by more than chance allows.
    pub agrees: bool,
    /// The key and its value.
    #[serde(skip)]
    pub(crate) place: String,
    /// The standard deviations by which each of the three has risen.
    #[serde(skip)]
    pub(crate) rises: [f64; 3],
}

/// What a saved curve is run with in place of its own settings.
pub struct Changes<'a> {
    pub flowgraph: Option<&'a Path>,
    pub settings: &'a [String],
    pub backend: Backend,
}

pub struct SavedPoint {
    flowgraph: Flowgraph,
    place: String,
    value: f64,
    seeds: u64,
    pub frames: u64,
    /// As from [`CurvePoint::rates`].
    rates: [[f64; 2]; 3],
}

/// The settings under a key: JSON, which is text in a CSV file.
fn object(record: Record, key: &str) -> Result<Row> {
    serde_json::from_str(&record.required_text(key)?)
        .map_err(|error| Error::Invalid(format!("{key} is not a JSON object ({error}); restore it")))
}

fn flowgraph(saved: &Saved, record: Record, file: Option<&Path>, settings: &[String]) -> Result<Flowgraph> {
    let (mut builder, resolve) =
        (Builder::default(), |path: &str| saved.resolve(path).to_string_lossy().into_owned());
    match file {
        Some(path) => builder.add_file(path)?,
        None => builder.add_record(&object(record, "flowgraph")?, false, resolve)?,
    }
    builder.add_record(&object(record, "set")?, true, resolve)?;
    settings.iter().try_for_each(|setting| builder.add_setting(setting, "--set".into()))?;
    builder.build_for_radio()
}

/// The points of a file that a curve saved.
pub fn points(saved: &Saved, changes: &Changes) -> Result<Vec<SavedPoint>> {
    let mut is_first = true;
    saved.map(|record| {
        record.required_text("version")?;
        require!(
            record.required_text("medium")?.eq_ignore_ascii_case("emulator"),
            "this curve was measured on radios, so it cannot be repeated; gate them with `padsm link --max-ber`"
        );
        let variable = Variable::named(&record.required_text("vary")?, record.text("unit")?.as_deref())?;
        let (value, seeds) = (record.required("value", [-1e15, 1e15])?, record.count("seeds", [1, MOST_SEEDS])?);
        let base = flowgraph(saved, record, changes.flowgraph, changes.settings)?;
        let mut flowgraph = base.at(variable, value)?;
        flowgraph.backend = changes.backend;
        emulated::check(&flowgraph)?;
        if std::mem::take(&mut is_first) {
            warn(saved, record, (&base, variable), changes)?;
        }
        let rate = |keys @ [_, errors, total]: [&str; 3]| {
            let total = record.count(total, [1, 1 << 53])?;
            let rate = record.count(errors, [0, total])? as f64 / total as f64;
            record.check_rate(keys, rate)?;
            Ok::<_, Error>([rate, record.required(&format!("{errors}_variance"), [0.0, 1e38])? / (total as f64).powi(2)])
        };
        let (rates, frames) = ([rate(KINDS[0])?, rate(KINDS[1])?, rate(KINDS[2])?], record.count("frames", [seeds, MOST_FRAMES])?);
        Ok(SavedPoint { flowgraph, place: variable.spell(value), value, seeds, frames, rates })
    })
}

/// Warns of changes that the repeat will not see.
fn warn(
    saved: &Saved,
    record: Record,
    (base, variable): (&Flowgraph, Variable),
    changes: &Changes,
) -> Result<()> {
    base.unused(keys::EMULATED_LINK).iter().for_each(|warning| log::warn!("{warning}"));
    if changes.settings.iter().any(|setting| {
        setting.split('=').next().is_some_and(|key| key.trim().eq_ignore_ascii_case(variable.key))
    }) {
        log::warn!("--set {} has no effect: the curve runs over it", variable.key);
    }
    let file = record.text("flowgraph_file")?.map(|path| saved.resolve(&path));
    if let Some(path) = file.filter(|path| changes.flowgraph.is_none() && path.is_file()) {
        let keys = |flowgraph: &Flowgraph| {
            // Two paths may lead to the same channel file.
            let [mut keys, _] = flowgraph.record();
            keys.remove("channel.measured");
            (keys, flowgraph.measured.clone())
        };
        if !flowgraph(saved, record, Some(&path), changes.settings).is_ok_and(|now| keys(&now) == keys(base))
        {
            log::warn!(
                "{path:?} differs from the settings that {:?} was saved with, and those are used; to test the file \
                 as it is now, add --flowgraph",
                saved.path
            );
        }
    }
    Ok(())
}

impl SavedPoint {
    /// Sends as many frames again, unless it is cancelled. The verdict is left to the caller.
    pub fn repeat(
        &self,
        file: &Path,
        (repeat, threads): (u64, usize),
        cancel: &Cancel,
        mut show: impl FnMut(u64, &str),
    ) -> Option<VerifiedCurvePoint> {
        let budget = Budget { errors: u64::MAX, frames: self.frames, seeds: self.seeds, threads, repeat };
        let show =
            |spent: f64, _: &dyn Fn() -> String| show((spent * self.frames as f64) as u64, &self.place);
        let point = emulated::point(&self.flowgraph, self.value, budget, cancel, show)?;
        let rise = |kind: usize| match (point.rates()[kind], self.rates[kind]) {
            ([now, _], [before, _]) if now == before => 0.0,
            ([now, variance], [before, saved_variance]) => {
                (now - before) / (variance + saved_variance).sqrt()
            }
        };
        let [saved_ber, saved_decoded_ber, saved_fer] = self.rates.map(|[rate, _]| rate);
        let (file, place, rises) = (file.to_string_lossy().into(), self.place.clone(), [0, 1, 2].map(rise));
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

/// Marks the points of one curve that have become worse: each alone, or all together, which shows a smaller loss.
/// A sound curve gets a mark with no more than this chance.
pub fn judge(points: &mut [VerifiedCurvePoint], risk: f64) {
    let count = points.len() as f64;
    let limit = deviations(risk / (KINDS.len() as f64 * (count + 1.0)));
    for kind in 0..KINDS.len() {
        let telling = || points.iter().map(|point| point.rises[kind]).filter(|&rise| rise != 0.0);
        let together = telling().sum::<f64>() / (telling().count() as f64).sqrt();
        // Beside one point that is worse for certain, the others are judged alone.
        let limit = if together > limit && telling().all(|rise| rise <= limit) { 0.0 } else { limit };
        points.iter_mut().for_each(|point| point.agrees &= point.rises[kind] <= limit);
    }
}
