//! What a sweep found, and the warnings that follow from it.

use std::path::PathBuf;

use serde::Serialize;

use super::figure::History;
use super::{Method, chart};
use crate::flowgraph::Flowgraph;
use crate::jobs::{ChosenTaps, RadioReport};
use crate::text::list;
use padsm_phy::selection::{Finding, Survey};
use padsm_plot::Figure;

/// The latest sweep of a [`Sweep`](super::Sweep). Lists are by tap, and levels are in its `unit`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SweepResult {
    /// The taps that the flowgraph's rule picks. An interrupted sweep picks among those that it reached.
    #[serde(flatten)]
    pub chosen: ChosenTaps,
    /// The level by the chosen estimate.
    pub rssi_db: Vec<f64>,
    /// The standard deviation of the visits, if there were several.
    pub spread_db: Vec<Option<f64>>,
    /// The beacon over the floor, in the whole sampled band, if there is a floor.
    pub snr_db: Vec<Option<f64>>,
    /// The mean power, noise included.
    pub wideband_db: Vec<f64>,
    /// `dBFS`, or `dBm` if an offset was given.
    pub unit: &'static str,
    /// `wideband` or `narrowband`.
    pub estimator: &'static str,
    /// The wideband level with no tap selected. A switch with no off state gives none.
    pub floor_db: Option<f64>,
    /// The beacon's offset from where it should be, if it was found.
    pub beacon_offset_hz: Option<f64>,
    /// Whether the beacon was found mirrored, as when I and Q are swapped.
    pub inverted: bool,
    /// The taps that look wrong.
    pub flags: SweepFlags,
    /// The complete sweeps.
    pub sweeps: u64,
    /// Whether the job was cancelled before it had made the sweeps that were asked for.
    pub interrupted: bool,
    /// Whether the run made its sweeps, and at least one of them found the beacon.
    #[serde(skip)]
    pub whole: bool,
    /// The CSV file. It ends in `.partial` unless the run is `whole`.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "crate::files::lossy_option")]
    pub output: Option<PathBuf>,
    /// The radio, unless the channel was emulated.
    #[serde(flatten)]
    pub radio: Option<RadioReport>,
    /// The rows in the CSV file.
    #[serde(skip)]
    pub(crate) rows: u64,
    /// The report for people, as lines with their labels.
    #[serde(skip)]
    pub(crate) lines: Vec<(&'static str, String)>,
    #[serde(skip)]
    pub(crate) figure: Option<Figure>,
}

/// The taps under each of a sweep's flags.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SweepFlags {
    /// A sample reached 99% of full scale, so the level reads low.
    pub clipping: Vec<usize>,
    /// Every tap, if no tone stood out.
    pub no_beacon: Vec<usize>,
    /// Selecting the tap adds nothing to the floor.
    pub dead: Vec<usize>,
    /// The beacon comes through with no tap selected, and selecting this one changes nothing.
    pub stuck_on: Vec<usize>,
}

impl SweepResult {
    /// Warns of each flag that a tap has.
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

/// The taps with a finding, and a warning if there are any.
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
            "{which} adds nothing to the floor, so it is dead or too weak to see; check its control line"
        ),
        Finding::StuckOn => log::warn!(
            "the beacon comes through with no tap selected, and {which} seems stuck on; check the switch"
        ),
    }
    taps
}
