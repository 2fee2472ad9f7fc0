//! The `ber` job: simulates bit error rates at symbol level by Monte Carlo.

mod figure;

use std::path::PathBuf;

use serde::Serialize;

use super::point::Point;
use super::{Csi, Detector, K_FACTOR, LosPhase, PILOT_INTERVAL, PowerConvention, Redraw, Scheme, Start};
use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use crate::jobs::Control;
use crate::results::{Results, Row, Saver, plain};
use padsm_analysis::simulation::{Counts, simulate};
use padsm_common::error::Error;
use padsm_phy::fec::Fec;

/// The resolution of the progress report: each point of the curve counts as this many units.
const STEPS: u64 = 1000;

/// The channel of a [`Simulation`], with the values that its curve runs over.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Channel {
    /// Normalised Rician fading, at these SNRs in dB for each slot and antenna.
    Rician(Vec<f64>),
    /// The flowgraph's environment, at these powers in dBm at the feed.
    Environment(Vec<f64>),
}

/// A curve of bit error rates, simulated at symbol level on all cores.
///
/// A *trial* is one channel realisation, a reference block if the scheme has one, and some data blocks. The
/// page `docs/internals/simulation.md` describes the models. Some fields apply only to one scheme or one kind
/// of channel, and the result saves only the fields that applied.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Simulation {
    /// The flowgraph that gives Nt, Nr, the PSK order, the seed, the environment and the tap selection. See
    /// [`flowgraph`](super::flowgraph).
    pub flowgraph: Flowgraph,
    /// The channel, and the points of the curve: 1 to 1000 in all.
    pub channel: Channel,
    /// The linear K-factor of Rician fading: 0 is Rayleigh fading, and infinity is noise alone. Default 12.
    pub k_factor: f64,
    /// In Rician fading, which links share their line-of-sight phase.
    pub los_phase: LosPhase,
    /// In an environment, the UE's positions in metres along the waveguide. An empty list means `geometry.ue`.
    pub ue_x: Vec<f64>,
    /// In an environment, whether to select the taps ideally by their true large-scale gains, instead of by
    /// the flowgraph's rule.
    pub genie: bool,
    /// In an environment, how often shadowing is drawn and the taps chosen. By default, in every trial.
    pub trials_per_draw: Redraw,
    /// The modulation scheme. [`with_scheme`](Self::with_scheme) also sets the scheme's Nt and PSK order.
    pub scheme: Scheme,
    /// PA-DSM's detector.
    pub detector: Detector,
    /// How the reference block of each PA-DSM trial is chosen.
    pub start: Start,
    /// The channel state information of a coherent receiver.
    pub csi: Csi,
    /// The number of pilots in an aged channel estimate. Default 4.
    pub pilots: usize,
    /// The time between pilots in seconds, for an aged channel estimate. Default 0.5 ms.
    pub pilot_interval: f64,
    /// Whether the space-time code has the same feed power or the same radiated power as the other schemes.
    pub power_convention: PowerConvention,
    /// The share of the guided power that a tap radiates, for the space-time code. Default 0.5.
    pub emitting_ratio: f64,
    /// The number of data blocks in a trial without FEC. Default 1.
    pub blocks: usize,
    /// With a code, a trial is one frame, and errors are counted after the decoder. See [`with_fec`](Self::with_fec).
    pub fec: Fec,
    /// With FEC, the bytes in each frame before coding. Default 1500.
    pub frame_bytes: usize,
    /// A point ends at this many bit errors, but with FEC only once 32 frames have been lost. Default 5000.
    pub max_errors: u64,
    /// A point also ends after this many trials. Default 10 million.
    pub max_trials: u64,
    /// The number of worker threads, by default one per core. The results do not depend on it.
    pub threads: Option<usize>,
    /// `.csv` or `.json` files to which each point is written as it finishes.
    pub outputs: Vec<PathBuf>,
    /// `.svg`, `.png` or `.pdf` files to plot the curve in. They need the crate's `plot` feature.
    pub plots: Vec<PathBuf>,
}

/// The result of a [`Simulation`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SimulationResult {
    #[serde(flatten)]
    pub(crate) settings: Row,
    /// The points that were finished, in the order given.
    pub points: Vec<Point>,
    /// Whether the run was cancelled before its last point.
    pub interrupted: bool,
    /// The files that were written. A cancelled run keeps any older files, and writes `.partial` files beside
    /// them.
    #[serde(skip)]
    pub saved: Vec<PathBuf>,
    /// The number of points that were asked for.
    #[serde(skip)]
    pub(crate) planned: usize,
}

impl Simulation {
    /// Creates a simulation of PA-DSM with the LC-ML detector, and the paper's values for all other settings.
    pub fn new(flowgraph: Flowgraph, channel: Channel) -> Self {
        Self {
            flowgraph,
            channel,
            k_factor: K_FACTOR,
            los_phase: LosPhase::Common,
            ue_x: Vec::new(),
            genie: false,
            trials_per_draw: Redraw::Every(1),
            scheme: Scheme::Dsm,
            detector: Detector::Lcml,
            start: Start::Random,
            csi: Csi::Perfect,
            pilots: 4,
            pilot_interval: PILOT_INTERVAL,
            power_convention: PowerConvention::Feed,
            emitting_ratio: 0.5,
            blocks: 1,
            fec: Fec::None,
            frame_bytes: 1500,
            max_errors: 5000,
            max_trials: 10_000_000,
            threads: None,
            outputs: Vec::new(),
            plots: Vec::new(),
        }
    }

    /// Selects a scheme with the paper's settings for it: SM with QPSK, 16-QAM on the nearest tap, or the
    /// space-time code on two taps.
    ///
    /// # Errors
    /// If the scheme conflicts with the flowgraph, for example if the flowgraph lists a different number of
    /// taps.
    pub fn with_scheme(self, scheme: Scheme) -> Result<Self, Error> {
        Self { scheme, ..self }.with(scheme.settings())
    }

    /// Makes each trial one coded frame. A frame is thousands of blocks, so this also limits a point to 10
    /// 000 trials.
    pub fn with_fec(self, fec: Fec) -> Self {
        let max_trials = if fec == Fec::None { self.max_trials } else { self.max_trials.min(10_000) };
        Self { fec, max_trials, ..self }
    }

    /// Changes keys of the flowgraph.
    pub(super) fn with(self, settings: &[&str]) -> Result<Self, Error> {
        Ok(Self { flowgraph: self.flowgraph.with(settings)?, ..self })
    }

    /// Every setting that the points depend on, by its name in a saved result.
    pub(crate) fn settings(&self) -> Result<Row, Error> {
        Ok(self.study()?.settings)
    }

    /// Simulates each point in turn.
    ///
    /// # Errors
    /// If a setting is out of range or does not fit the scheme, or a file cannot be written.
    pub fn run(&self, control: &mut Control) -> Result<SimulationResult, Error> {
        let (study, _guard) = (self.study()?, Guard::enter(self.flowgraph.files())?);
        let mut saver = Saver::open(&self.outputs, &self.plots)?;
        let mut results = Results { settings: study.settings.clone(), points: Vec::new() };
        let (mut points, planned, cancel) = (Vec::new(), study.points.len(), control.cancel.clone());
        for (index, (place, experiment)) in study.points.iter().enumerate() {
            let show = |counts: &Counts| {
                let done = STEPS as f64 * (index as f64 + study.stop_rule.progress(counts));
                control.status(done as u64, Some(STEPS * planned as u64), || {
                    format!("{place}: {} errors in {} trials", counts.bit_errors, counts.trials)
                });
            };
            let Some(counts) = simulate(experiment, study.stop_rule, cancel.flag(), show) else { break };
            let point = Point::new(*place, counts);
            log::info!("{place}: {}", point.rate());
            results.add(&point);
            saver.update(&results)?;
            points.push(point);
        }
        let interrupted = points.len() < planned;
        let mut result =
            SimulationResult { settings: study.settings, points, interrupted, saved: Vec::new(), planned };
        result.saved = saver.finish(&results, &figure::figure(self, &result), !interrupted)?;
        Ok(result)
    }
}

impl SimulationResult {
    /// For a simulation in an environment, returns a sentence that says what the error rates are averaged
    /// over, and at which symbol rate.
    pub(crate) fn describe_mean(&self) -> Option<String> {
        let rate = crate::text::si(self.settings.get("waveform.symbol_rate")?.as_f64()?, "sym/s");
        Some(match self.settings.get("averaged_over")?.as_str()? {
            "channels" => format!("Each rate is an average over random channels at {rate}."),
            "scatter" => format!("Each rate is an average over the scatter of one channel at {rate}."),
            _ => format!("Each rate is that of one fixed channel at {rate}."),
        })
    }

    /// The scheme and the channel, in words.
    pub(crate) fn describe(&self) -> [String; 2] {
        let settings = &self.settings;
        let phrases = |phrases: &[(&str, &str)]| {
            let fill = |(key, phrase): &(&str, &str)| Some(phrase.replace('#', &plain(settings.get(*key)?)));
            phrases.iter().filter_map(fill).collect::<String>()
        };
        let name = match settings["scheme"].as_str() {
            Some("sm") => "Coherent SM",
            Some("qam") => "Coherent 16-QAM",
            Some("dstbc") => "16-QAM DSTBC",
            _ => "PA-DSM",
        };
        let scheme = phrases(&[
            ("nt", ", Nt=#"),
            ("psk", ", #-PSK"),
            ("codebook", ", own codebook"),
            ("nr", ", Nr=#"),
            ("fec", ", code #"),
            ("frame_bytes", " on #-byte frames"),
            ("detector", ", # detector"),
            ("start", ", # start"),
            ("csi", ", # CSI"),
            ("channel.speed", " at # m/s"),
            ("power_convention", ", equal # power"),
        ]);
        let blocks = if settings.get("blocks").is_some_and(|blocks| blocks == 1) {
            String::new()
        } else {
            phrases(&[("blocks", ", # blocks")])
        };
        let noise = settings.get("noise_dbm").and_then(|noise| noise.as_f64());
        let channel = phrases(&[
            ("k_factor", "normalised Rician, K=#"),
            ("los_phase", ", # phase of the line of sight"),
            ("environment", "#"),
            ("channel.measured", " #"),
            ("geometry.taps", " with # taps"),
            ("select", ", # selection"),
            ("selection.taps", ", using #"),
            ("shadowing", "\n# shadowing"),
            ("beacon_fading", ", # beacon fading"),
        ]);
        [
            format!("{name}{scheme}{blocks}"),
            channel + &noise.map(|dbm| format!(", noise {dbm:.1} dBm")).unwrap_or_default(),
        ]
    }
}
