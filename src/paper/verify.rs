//! Simulates saved results again, and compares the two statistically.

use std::path::PathBuf;

use serde::Serialize;

use super::point::Point;
use super::saved::saved_points;
use crate::jobs::Control;
use crate::jobs::curve::saved::{self as curve, Changes, TestedKeys, VerifiedCurvePoint};
use crate::results::Saved;
use padsm_analysis::simulation::{Counts, StopRule, simulate};
use padsm_common::error::{Error, require};
use padsm_common::parallel::threads;
use padsm_phy::simd::Backend;

/// The probability that `verify` wrongly fails a set of unchanged `ber` results, however many points they
/// have.
const RISK: f64 = 0.001;
/// The probability that `verify` wrongly fails unchanged curves. It is lower than [`RISK`], because curves
/// are checked on every change to a project.
const CURVE_RISK: f64 = 0.0001;

/// Repeats each point that a [`Simulation`](super::Simulation) saved, with as many trials and fresh random
/// numbers. Unchanged results fail by chance about once in a thousand runs.
///
/// A [`Curve`](crate::jobs::Curve) is repeated on the same channels, and fails only if it has become worse.
/// An unchanged curve fails by chance about once in ten thousand runs. If the curve names a flowgraph file,
/// that file's current keys replace the saved ones.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verify {
    /// The saved results, as CSV or JSON.
    pub files: Vec<PathBuf>,
    /// The seed of the fresh random numbers, which always differ from those of the saved run. Default 1.
    pub seed: u64,
    /// The number of worker threads. The default is one for each core.
    pub threads: Option<usize>,
    /// For curves, a flowgraph file to use instead of the one that they were made with.
    pub flowgraph: Option<PathBuf>,
    /// For curves, whether to test the keys as they were saved, and ignore the flowgraph file.
    pub saved: bool,
    /// For curves, keys to change, as for [`Flowgraph::with`](crate::Flowgraph::with).
    pub settings: Vec<String>,
    pub(crate) backend: Backend,
}

/// The result of a [`Verify`] job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VerifyResult {
    /// Whether every point was repeated, and agrees with its saved value.
    pub agrees: bool,
    /// The repeated points of `ber` results.
    pub points: Vec<VerifiedPoint>,
    /// The repeated points of curves.
    pub curve_points: Vec<VerifiedCurvePoint>,
    /// For each curve, the source of the settings with which it was repeated.
    pub curves: Vec<TestedKeys>,
    /// The total number of points in the files.
    #[serde(skip)]
    pub(crate) planned: usize,
}

/// A saved point of a `ber` result, together with the result of repeating it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VerifiedPoint {
    /// The repeated simulation of the point.
    #[serde(flatten)]
    pub point: Point,
    /// The file that holds the saved point.
    pub file: String,
    /// The BER in the saved file.
    pub saved_ber: f64,
    /// Whether the saved and the repeated BER agree within statistical error.
    pub agrees: bool,
    #[serde(skip)]
    pub(crate) saved: Point,
}

impl Verify {
    /// Creates a job that verifies `files`.
    pub fn new(files: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self {
            files: files.into_iter().map(Into::into).collect(),
            seed: 1,
            threads: None,
            flowgraph: None,
            saved: false,
            settings: Vec::new(),
            backend: Backend::default(),
        }
    }

    /// Reads all the files, and then simulates their points.
    ///
    /// # Errors
    /// If a file cannot be read, is unfinished, has no simulated points, or lacks one of their settings.
    pub fn run(&self, control: &mut Control) -> Result<VerifyResult, Error> {
        let (mut saved, threads, cancel) = (Vec::new(), threads(self.threads)?, control.cancel.clone());
        require!(
            !(self.saved && self.flowgraph.is_some()),
            "--saved ignores every flowgraph file, and --flowgraph names one; give one of the two"
        );
        let (flowgraph, settings) = (self.flowgraph.as_deref(), &self.settings);
        let changes = Changes { flowgraph, as_saved: self.saved, settings, backend: self.backend };
        let (mut curves, mut tested, repeat) = (Vec::new(), Vec::new(), self.seed.wrapping_add(1).max(1));
        for path in &self.files {
            let file = Saved::read(path)?;
            require!(
                !file.is_unfinished()?,
                "{path:?} is unfinished, so only some of its points could be checked; run its command \
                 again to the end"
            );
            if file.has("vary") {
                let (points, keys) = curve::points(&file, &changes)?;
                curves.push((path, points));
                tested.push(keys);
            } else {
                saved.extend(saved_points(&file, self.backend)?.into_iter().map(|point| (path, point)));
            }
        }
        if !saved.is_empty() && (self.flowgraph.is_some() || !self.settings.is_empty()) {
            log::warn!("--flowgraph and --set have no effect on results of ber: they are for curves");
        }
        let (planned, total) = (saved.len(), saved.iter().map(|(_, (_, before))| before.counts.trials).sum());
        let (mut points, mut trials) = (Vec::new(), 0);
        for (path, (mut experiment, before)) in saved {
            experiment.repeat = repeat;
            let show = |counts: &Counts| {
                control.status(trials + counts.trials, Some(total), || before.place.to_string())
            };
            let stop_rule = StopRule { errors: u64::MAX, trials: before.trials, threads };
            let Some(now) = simulate(&experiment, stop_rule, cancel.flag(), show) else { break };
            trials += now.trials;
            points.push(VerifiedPoint {
                point: Point::new(before.place, now),
                file: path.to_string_lossy().into(),
                saved_ber: before.ber,
                agrees: before.counts.discrepancy(&now, RISK / planned as f64) <= 1.0,
                saved: before,
            });
        }

        control.finish(trials, |_| {});

        let saved = || curves.iter().flat_map(|(_, points)| points);
        let (mut curve_points, mut frames, total) = (Vec::new(), 0, saved().map(|point| point.frames).sum());
        for (path, saved) in &curves {
            let first = curve_points.len();
            curve_points.extend(saved.iter().map_while(|saved| {
                let show = |done, place: &str| control.status(frames + done, Some(total), || place.into());
                saved.repeat(path, (repeat, threads), &cancel, show).inspect(|_| frames += saved.frames)
            }));
            curve::judge(&mut curve_points[first..], CURVE_RISK / curves.len() as f64);
        }
        let verdicts =
            points.iter().map(|point| point.agrees).chain(curve_points.iter().map(|point| point.agrees));
        let planned = planned + saved().count();
        Ok(VerifyResult {
            agrees: verdicts.filter(|&agrees| agrees).count() == planned,
            points,
            curve_points,
            curves: tested,
            planned,
        })
    }
}
