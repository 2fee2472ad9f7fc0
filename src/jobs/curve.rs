//! The `curve` job: measures the sample-level link's error rates and goodput against any numeric key.

mod emulated;
mod family;
mod point;
mod radios;
pub(crate) mod saved;
mod tally;
mod totals;

use std::path::PathBuf;

use serde::Serialize;
use serde_json::json;

pub(crate) use family::Family;
use family::PointSetup;
pub use point::CurvePoint;
pub(crate) use totals::PointTotals;

use super::Control;
use crate::files::Guard;
use crate::flowgraph::{Flowgraph, Variable, keys};
use crate::results::{self, MOST_POINTS, Measure, Results, Row, Saved, Saver, row};
use crate::run::taps::{RadioBench, check_listen};
use padsm_common::error::{Error, Result, require};
use padsm_common::parallel::threads;
use tally::PointLimits;

const MOST_SEEDS: u64 = 100_000;
const MOST_FRAMES: u64 = 1_000_000_000;
/// The resolution of the progress report: each point of the curve counts as this many units.
const STEPS: u64 = 1000;

/// Runs the link at each value of one key, as `padsm curve` does. `docs/internals/curves.md` gives the method.
///
/// ```
/// # use padsm::Flowgraph;
/// # use padsm::jobs::{Control, Curve};
/// let curve = Curve::new(Flowgraph::shipped("office")?, "radio.power=-30,-25");
/// let points = curve.run(&mut Control::new())?.points;
/// assert!(points[1].ber_high < points[0].ber_low);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Curve {
    /// The flowgraph that describes the link.
    pub flowgraph: Flowgraph,
    /// A key and 1 to 1000 values, as `KEY=A,B,C` or `KEY=START:STEP:STOP`. The key `snr` is the true Es/N0 in dB.
    pub vary: String,
    /// A second key and its values, for a family of curves with one line per value. This key may also be
    /// non-numeric, as in `fec=none,1/2`.
    pub family: Option<String>,
    /// The number of seeds to average over, counting up from the flowgraph's seed: 1 to 100 000. Default 1.
    pub seeds: u64,
    /// A point ends at this many bit errors after error correction. Default 5000.
    pub max_errors: u64,
    /// A point also ends after this many frames, summed over its seeds. Default 10 000.
    pub max_frames: u64,
    /// The number of threads, by default one per core. The results do not depend on it.
    pub threads: Option<usize>,
    /// A SoapySDR device to send with, in place of the emulator.
    pub device: Option<String>,
    /// A second SoapySDR device to receive with. Without one, `device` must receive its own transmission.
    pub listen: Option<String>,
    /// `.csv` or `.json` files to which each point is written as it finishes.
    pub outputs: Vec<PathBuf>,
    /// `.svg`, `.png` or `.pdf` files to plot the curve in. They need the crate's `plot` feature.
    pub plots: Vec<PathBuf>,
}

/// The result of a [`Curve`] job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CurveResult {
    #[serde(flatten)]
    pub(crate) settings: Row,
    /// The points that were finished, in the order given.
    pub points: Vec<CurvePoint>,
    /// Whether the run was cancelled before its last point.
    pub interrupted: bool,
    /// The files that were written. A run that ends early keeps any older files, and writes `.partial` files
    /// beside them.
    #[serde(skip)]
    pub saved: Vec<PathBuf>,
    /// The number of points that were requested.
    #[serde(skip)]
    pub(crate) planned: usize,
    #[serde(skip)]
    pub(crate) variable: Variable,
    #[serde(skip)]
    pub(crate) family: Option<Family>,
}

impl Curve {
    /// Creates a curve job that uses the emulator and the flowgraph's one seed.
    pub fn new(flowgraph: Flowgraph, vary: impl Into<String>) -> Self {
        Self {
            flowgraph,
            vary: vary.into(),
            family: None,
            seeds: 1,
            max_errors: 5000,
            max_frames: 10_000,
            threads: None,
            device: None,
            listen: None,
            outputs: Vec::new(),
            plots: Vec::new(),
        }
    }

    /// Validates every value of the varied key, and then measures each point in turn.
    ///
    /// # Errors
    /// If a setting or a value cannot be used, the key has no effect, a radio fails, or a file cannot be
    /// written. The points before a failure are saved.
    pub fn run(&self, control: &mut Control) -> Result<CurveResult, Error> {
        let _guard = Guard::enter(self.flowgraph.files())?;
        let in_vary = |error| Error::Invalid(format!("--vary: {error}"));
        let (variable, values) = Variable::parse(&self.vary).map_err(in_vary)?;
        let (family, lines) = self.family.as_deref().map(Family::parse).transpose().map_err(in_vary)?.unzip();
        let lines =
            lines.map_or(vec![None], |lines| lines.into_iter().map(|word| family.zip(Some(word))).collect());
        let planned = values.len() * lines.len();
        require!(planned <= MOST_POINTS, "--vary has {planned} values; use at most {MOST_POINTS}");
        let setup = |index: usize| {
            PointSetup::new(
                &self.flowgraph,
                variable,
                values[index % values.len()],
                lines[index / values.len()].clone(),
            )
        };
        let limits = self.check(variable, family, (0..planned).map(setup))?;
        let mut saver = Saver::open(&self.outputs, &self.plots)?;
        let mut results = Results { settings: self.settings(variable, family), points: Vec::new() };
        let mut bench = self.device.as_deref().map(|device| RadioBench::new(device, self.listen.as_deref()));
        if let Some(bench) = &mut bench {
            // If the curve varies the transmit gain, sound the channel at the highest gain, where the SNR is
            // best.
            let highest = values.iter().copied().fold(f64::MIN, f64::max);
            let value = if variable.key == "device.tx_gain" { highest } else { values[0] };
            radios::prepare(bench, &self.flowgraph.at(variable, value)?, control)?;
        }
        let (mut points, mut failure) = (Vec::new(), Ok(()));
        for index in 0..planned {
            let (setup, cancel) = (setup(index)?, control.cancel.clone());
            let show = |control: &mut Control, spent: f64, status: &dyn Fn() -> String| {
                let (done, total) = (STEPS as f64 * (index as f64 + spent), STEPS * planned as u64);
                control.status(done as u64, Some(total), || format!("{}: {}", setup.name, status()));
            };
            let point = match &mut bench {
                Some(bench) => radios::point(bench, &setup.flowgraph, (setup.value, limits), control, show),
                None => {
                    Ok(emulated::point(&setup, limits, &cancel, |spent, status| show(control, spent, status)))
                }
            };
            let Some(point) = point.unwrap_or_else(|error| {
                failure = Err(error);
                None
            }) else {
                break;
            };
            let point = point.labelled(&setup);
            results.add(&point);
            saver.update(&results)?;
            points.push(point);
        }
        control.finish(STEPS * points.len() as u64, |_| {});

        let interrupted = points.len() < planned;
        let mut figure =
            results::figure(&[(&Saved::from(&results), "")][..points.len().min(1)], Measure::Ber, true)?;
        figure.note = results::intervals_note(&figure.panels);
        let saved = saver.finish(&results, &figure, !interrupted)?;
        failure?;
        Ok(CurveResult { settings: results.settings, points, interrupted, saved, planned, family, variable })
    }

    /// The flowgraph of each line of the family. [`run`](Self::run) reports the lines that cannot be built.
    #[cfg(feature = "cli")]
    pub(crate) fn lines(&self) -> Vec<Flowgraph> {
        let Some(Ok((family, values))) = self.family.as_deref().map(Family::parse) else { return Vec::new() };
        values.iter().filter_map(|value| family.apply(&self.flowgraph, value).ok()).collect()
    }

    fn check(
        &self,
        variable: Variable,
        family: Option<Family>,
        setups: impl Iterator<Item = Result<PointSetup>>,
    ) -> Result<PointLimits> {
        let Self { seeds, max_errors, max_frames, .. } = *self;
        require!((1..=MOST_SEEDS).contains(&seeds), "there are {seeds} seeds; use 1 to {MOST_SEEDS}");
        require!(
            max_errors > 0,
            "the error count at which a point stops cannot be 0; raise --errors to at least 1"
        );
        require!(
            (seeds..=MOST_FRAMES).contains(&max_frames),
            "{max_frames} frames cannot be shared between {seeds} seeds; give --frames from {seeds} to \
             {MOST_FRAMES}"
        );
        check_listen(self.device.as_deref(), self.listen.as_deref())?;
        require!(
            self.device.is_none() || seeds == 1,
            "--seeds draws several emulated channels, and radios have one channel only; leave out --seeds"
        );

        let varied = [Family::Numeric(variable)].into_iter().chain(family);
        // Refuse a varied key only if it has no effect on any line of the family. Pilots, for example, affect
        // only some schemes.
        let mut reasons = Vec::from_iter(varied.clone().map(|_| Vec::new()));
        for setup in setups {
            let PointSetup { flowgraph, snr_db, .. } = setup?;
            require!(
                snr_db.is_none() || self.device.is_none(),
                "--vary: only the emulator knows the true SNR; on radios, use --vary gain, whose curve is drawn \
                 against the measured SNR"
            );
            for (key, reasons) in varied.clone().zip(&mut reasons) {
                reasons.push(flowgraph.why_unused(key.setting(), self.parts()));
            }
            if self.device.is_none() {
                emulated::check(&flowgraph)?;
            }
        }
        for (key, reasons) in varied.zip(reasons) {
            if let Some(reason) =
                reasons.into_iter().collect::<Option<Vec<_>>>().and_then(|mut all| all.pop())
            {
                return Err(Error::Invalid(format!("--vary: {} has no effect here: {reason}", key.key())));
            }
            if let Some(name) = self.flowgraph.given_as(key.key()) {
                log::warn!("{name} has no effect: --vary overrides it");
            }
        }
        Ok(PointLimits {
            errors: max_errors,
            frames: max_frames,
            seeds,
            threads: threads(self.threads)?,
            repeat: 0,
        })
    }

    /// The parts of a flowgraph that the run reads.
    fn parts(&self) -> keys::Parts {
        if self.device.is_some() { keys::RADIO_LINK } else { keys::EMULATED_LINK }
    }

    /// Returns all the settings that determine the curve's points, to be saved with them.
    fn settings(&self, variable: Variable, family: Option<Family>) -> Row {
        let (Self { seeds, max_errors, max_frames, .. }, [file, given]) = (self, self.flowgraph.record());
        let mut settings = row(json!({
                   "vary": variable.key,
                   "unit": variable.unit(),
                   "medium": if self.device.is_some() { "radio" } else { "emulator" },
                   "seeds": seeds,
                   "max_errors": max_errors,
                   "max_frames": max_frames,
                   "flowgraph": file,
                   "set": given,
        "defaults": self.flowgraph.builder.defaults(self.parts()),
               }));
        if let Some(family) = family {
            settings.extend(row(json!({"family": family.key(), "family_unit": family.unit()})));
        }
        if let Some(path) = self.flowgraph.file() {
            settings.insert("flowgraph_file".into(), json!(path.to_string_lossy()));
            // Also save the file's values for keys that flags override, so that `verify` can detect later
            // edits to those keys.
            if let Some(Ok(mut keys)) = path.is_file().then(|| saved::file_keys(path)) {
                keys.retain(|key, _| !file.contains_key(key));
                settings.insert("overridden".into(), keys.into());
            }
        }
        settings
    }
}

#[cfg(test)]
mod tests;
