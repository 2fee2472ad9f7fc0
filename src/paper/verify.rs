//! Simulates saved results again, and compares the two statistically.

use std::path::PathBuf;

use serde::Serialize;

use super::results::Point;
use super::saved::saved_points;
use super::study::threads;
use crate::analysis::simulation::{Budget, Counts, simulate};
use crate::error::Error;
use crate::jobs::Control;
use crate::simd::Backend;

/// The chance of calling a sound set of files different, however many points they have.
const RISK: f64 = 0.001;

/// Repeats each point that a [`Simulation`](super::Simulation) saved, with as many trials and fresh
/// random numbers. Sound files fail about once in a thousand runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verify {
    /// The saved results, as CSV or JSON.
    pub files: Vec<PathBuf>,
    /// Draws the fresh random numbers. They are never those of the saved run. Default 1.
    pub seed: u64,
    /// The default is one for each core.
    pub threads: Option<usize>,
    pub(crate) backend: Backend,
}

/// What [`Verify`] found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VerifyResult {
    /// Whether every point was simulated, and agrees.
    pub agrees: bool,
    /// The points that were simulated.
    pub points: Vec<VerifiedPoint>,
    /// The points in the files.
    #[serde(skip)]
    pub(crate) planned: usize,
}

/// A saved point beside its repeat.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VerifiedPoint {
    /// The repeat.
    #[serde(flatten)]
    pub point: Point,
    /// The file that it came from.
    pub file: String,
    /// The rate in that file.
    pub saved_ber: f64,
    /// Whether the two differ by no more than chance allows.
    pub agrees: bool,
    #[serde(skip)]
    pub(crate) saved: Point,
}

impl Verify {
    /// A check of these files.
    pub fn new(files: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self {
            files: files.into_iter().map(Into::into).collect(),
            seed: 1,
            threads: None,
            backend: Backend::default(),
        }
    }

    /// Reads all the files, and then simulates their points.
    ///
    /// # Errors
    /// If a file cannot be read, has no simulated points, or lacks one of their settings.
    pub fn run(&self, control: &mut Control) -> Result<VerifyResult, Error> {
        let (mut saved, threads, cancel) = (Vec::new(), threads(self.threads)?, control.cancel.clone());
        for path in &self.files {
            saved.extend(saved_points(path, self.backend)?.into_iter().map(|point| (path, point)));
        }
        let (planned, total) = (saved.len(), saved.iter().map(|(_, (_, before))| before.counts.trials).sum());
        let (mut points, mut trials) = (Vec::new(), 0);
        for (path, (mut experiment, before)) in saved {
            experiment.repeat = self.seed.wrapping_add(1).max(1);
            let show = |counts: &Counts| {
                control.status(trials + counts.trials, Some(total), || before.place.to_string())
            };
            let budget = Budget { errors: u64::MAX, trials: before.trials, threads };
            let Some(now) = simulate(&experiment, budget, cancel.flag(), show) else { break };
            trials += now.trials;
            points.push(VerifiedPoint {
                point: Point::new(before.place, now),
                file: path.to_string_lossy().into(),
                saved_ber: before.ber,
                agrees: before.counts.discrepancy(&now, RISK / planned as f64) <= 1.0,
                saved: before,
            });
        }
        let agrees = points.len() == planned && points.iter().all(|point| point.agrees);
        Ok(VerifyResult { agrees, points, planned })
    }
}
