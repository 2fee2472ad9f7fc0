//! The result of a sweep, and the warnings about the faults that it found.

use std::path::PathBuf;

use serde::Serialize;

use super::figure::History;
use super::{Method, chart};
use crate::flowgraph::Flowgraph;
use crate::jobs::{ChosenTaps, RadioReport};
use crate::text::list;
use padsm_phy::selection::{Finding, Survey};
use padsm_plot::Figure;

/// The last sweep of a [`Sweep`](super::Sweep) job. Each list has one entry per tap, and levels are in
/// `unit`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SweepResult {
    /// The taps that the flowgraph's rule picks. After an interrupted sweep it picks among the taps that were
    /// measured.
    #[serde(flatten)]
    pub chosen: ChosenTaps,
    /// Each tap's level from the chosen estimator.
    pub rssi_db: Vec<f64>,
    /// The standard deviation of each tap's repeated measurements, if there were several.
    pub spread_db: Vec<Option<f64>>,
    /// Each tap's beacon power over the noise floor of the whole sampled band, if the floor was measured.
    pub snr_db: Vec<Option<f64>>,
    /// Each tap's mean power in the whole band, noise included.
    pub wideband_db: Vec<f64>,
    /// `dBFS`, or `dBm` if an offset was given.
    pub unit: &'static str,
    /// The RSSI estimator: `wideband` or `narrowband`.
    pub estimator: &'static str,
    /// The wideband level with no tap selected. A switch with no off state gives none.
    pub floor_db: Option<f64>,
    /// The beacon's offset from its nominal frequency, if it was found.
    pub beacon_offset_hz: Option<f64>,
    /// Whether the beacon was found mirrored, as when I and Q are swapped.
    pub inverted: bool,
    /// The taps that seem faulty, by kind of fault.
    pub flags: SweepFlags,
    /// The number of complete sweeps.
    pub sweeps: u64,
    /// Whether the job was cancelled before it had made the sweeps that were asked for.
    pub interrupted: bool,
    /// Whether the run made all its sweeps, and at least one of them found the beacon.
    #[serde(skip)]
    pub whole: bool,
    /// The CSV file. It ends in `.partial` unless the run is `whole`.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "crate::files::lossy_option")]
    pub output: Option<PathBuf>,
    /// The radio's settings and stream errors, unless the channel was emulated.
    #[serde(flatten)]
    pub radio: Option<RadioReport>,
    /// The number of rows in the CSV file.
    #[serde(skip)]
    pub(crate) rows: u64,
    /// The human-readable report, as (label, text) lines.
    #[serde(skip)]
    pub(crate) lines: Vec<(&'static str, String)>,
    #[serde(skip)]
    pub(crate) figure: Option<Figure>,
}

/// For each kind of fault, the taps on which a sweep found it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SweepFlags {
    /// Taps on which a sample reached 99% of full scale, so that the level reads low.
    pub clipping: Vec<usize>,
    /// All taps if no beacon tone was found, and otherwise none.
    pub no_beacon: Vec<usize>,
    /// Taps whose selection does not raise the level above the noise floor.
    pub dead: Vec<usize>,
    /// Taps that seem stuck on: the beacon is received with no tap selected, and selecting them changes
    /// nothing.
    pub stuck_on: Vec<usize>,
}

impl SweepResult {
    /// Builds the result from the last sweep, and logs a warning for each kind of fault found.
    pub(super) fn of(flowgraph: &Flowgraph, method: Method, survey: &Survey, history: &History) -> Self {
        let (taps, chosen) = (survey.taps.iter(), chart::chosen(flowgraph, survey));
        Self {
            rssi_db: taps.clone().map(|tap| method.level(tap.rssi_db)).collect(),
            spread_db: taps.clone().map(|tap| tap.spread_db).collect(),
            snr_db: taps.clone().map(|tap| method.has_floor.then_some(tap.snr_db)).collect(),
            wideband_db: taps.map(|tap| method.level(tap.wideband_db)).collect(),
            unit: method.unit(),
            estimator: method.estimator(),
            floor_db: method.floor(survey),
            beacon_offset_hz: method.beacon_offset_hz(survey),
            inverted: survey.inverted,
            flags: SweepFlags {
                clipping: flagged(survey, Finding::Clipping),
                no_beacon: flagged(survey, Finding::NoBeacon),
                dead: flagged(survey, Finding::Dead),
                stuck_on: flagged(survey, Finding::StuckOn),
            },
            sweeps: 0,
            interrupted: false,
            whole: false,
            output: None,
            radio: None,
            rows: 0,
            lines: chart::lines(&method, survey, &chosen),
            figure: (!survey.taps.is_empty()).then(|| history.figure(&method, survey, &chosen)),
            chosen: ChosenTaps::new(&chosen, "marked *"),
        }
    }
}

/// Returns the taps that have `finding`, and logs a warning if there are any.
fn flagged(survey: &Survey, finding: Finding) -> Vec<usize> {
    let taps =
        Vec::from_iter((0..survey.taps.len()).filter(|&tap| survey.taps[tap].findings.contains(&finding)));
    let which =
        if taps.len() == survey.taps.len() { "every tap".into() } else { format!("tap {}", list(&taps)) };
    match finding {
        _ if taps.is_empty() => {}
        Finding::Clipping => {
            log::warn!("clipping on {which}, so the level reads low; lower the gain or the beacon's power")
        }
        Finding::NoBeacon => {
            log::warn!("no beacon was found; check that it is on and tuned, or try --narrowband")
        }
        Finding::Dead => log::warn!(
            "{which} adds nothing to the floor (the level with no tap selected), so it is dead or too weak \
             to see; check its control line"
        ),
        Finding::StuckOn => log::warn!(
            "the beacon comes through with no tap selected, and {which} seems stuck on; check the switch"
        ),
    }
    taps
}
