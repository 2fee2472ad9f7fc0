//! The `sweep` job: measures the RSSI of the UE's beacon through every tap, and saves the levels.

mod chart;
mod figure;
mod result;
mod table;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

pub use result::{SweepFlags, SweepResult};

use super::{Control, RadioReport, View};
use crate::files::{Guard, is_standard_output};
use crate::flowgraph::Flowgraph;
use figure::History;
pub(super) use figure::rssi_by_tap;
use padsm_common::error::{Error, Result, require};
use padsm_phy::selection::{Estimator, Instrument, Listener, Plan, Rule, Survey};
use table::Table;

/// The default dwell in slots for the narrowband estimator. With the default repeats it measures a tone 15 dB
/// below the noise to within 1 dB.
const NARROWBAND_DWELL: usize = 1024;

/// Measures the UE's beacon through every tap, on a radio or in the emulator.
///
/// ```no_run
#[doc = include_str!("../../examples/sweep.rs")]
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sweep {
    /// The flowgraph that gives the waveguide, the radio, the switch and the selection rule.
    pub flowgraph: Flowgraph,
    /// The arguments of a SoapySDR device, such as `driver=uhd`. Without them the channel is emulated.
    pub device: Option<String>,
    /// A CSV file for each tap's RSSI, or `-` for standard output.
    pub output: Option<PathBuf>,
    /// The dwell: slots averaged in each measurement of a tap, 4 to 8192. The default is the flowgraph's, and
    /// at least 1024 for a narrowband estimate.
    pub dwell: Option<usize>,
    /// The number of slots discarded after the switch moves, up to a million. The default is the flowgraph's.
    pub discard: Option<usize>,
    /// The number of measurements of each tap in one sweep, 1 to 10 000.
    pub repeats: usize,
    /// Whether to measure only the beacon tone's power, which works below the noise floor, instead of the
    /// power in the whole band.
    pub narrowband: bool,
    /// A calibration offset added to each level, to give dBm instead of dBFS.
    pub offset_db: Option<f64>,
    /// The number of sweeps, or `None` to go on until the job is cancelled.
    pub count: Option<u64>,
    /// The least time from the start of one sweep to the start of the next.
    pub interval: Duration,
    /// The UE's position in metres: along the waveguide, and optionally across it. The file's rows then
    /// include the position and the chosen taps. The emulator moves its UE there, and gives levels in dBm.
    pub position: Option<(f64, Option<f64>)>,
    /// Whether to append the rows to an existing file.
    pub append: bool,
    /// Whether to overwrite a file that holds a survey of several positions. Without `force` or `append`,
    /// such a file is refused.
    pub force: bool,
}

/// The measurement settings of a run of sweeps, which its tables and plots quote.
#[derive(Clone, Debug)]
struct Method {
    /// The radio or the emulated channel, in words.
    source: String,
    plan: Plan,
    estimator: Estimator,
    symbol_rate: f64,
    sps: usize,
    offset_db: Option<f64>,
    /// The flowgraph's transmit power and noise figure. They are saved so that a reader of the sweep file can
    /// convert the measured SNR into a channel gain.
    power_dbm: f64,
    noise_figure_db: Option<f64>,
    /// Whether the switch has an off state. Without one there is no noise floor, no SNR, and no detection of
    /// dead or stuck taps.
    has_floor: bool,
}

impl Method {
    fn unit(&self) -> &'static str {
        if self.offset_db.is_some() { "dBm" } else { "dBFS" }
    }

    fn estimator(&self) -> &'static str {
        if self.estimator == Estimator::Wideband { "wideband" } else { "narrowband" }
    }

    /// What the estimator measures, in words.
    fn quantity(&self) -> &'static str {
        if self.estimator == Estimator::Wideband { "the total power" } else { "the tone's power" }
    }

    /// Converts a level from dBFS to the displayed unit, by adding the calibration offset.
    fn level(&self, dbfs: f64) -> f64 {
        dbfs + self.offset_db.unwrap_or(0.0)
    }

    /// The noise floor in the unit that is shown, if it was measured.
    fn floor(&self, survey: &Survey) -> Option<f64> {
        (self.has_floor && !survey.taps.is_empty()).then(|| self.level(survey.floor_db))
    }

    fn beacon_offset_hz(&self, survey: &Survey) -> Option<f64> {
        survey.beacon_offset.map(|offset| offset * self.symbol_rate)
    }

    /// A sweep's start in seconds from the start of the run, by the sample clock.
    fn time(&self, survey: &Survey) -> f64 {
        survey.position as f64 / (self.symbol_rate * self.sps as f64)
    }
}

impl Sweep {
    /// Creates a job that makes one emulated sweep with the wideband estimator, measuring each tap 8 times.
    pub fn new(flowgraph: Flowgraph) -> Self {
        Self {
            flowgraph,
            device: None,
            output: None,
            dwell: None,
            discard: None,
            repeats: 8,
            narrowband: false,
            offset_db: None,
            count: Some(1),
            interval: Duration::ZERO,
            position: None,
            append: false,
            force: false,
        }
    }

    /// A sweep on a SoapySDR device, through the flowgraph's switch. It needs the feature `soapy`.
    pub fn on_radio(flowgraph: Flowgraph, device: impl Into<String>) -> Self {
        Self { device: Some(device.into()), ..Self::new(flowgraph) }
    }

    /// Makes `count` sweeps, and returns the last one. Progress is counted in passes over the taps.
    ///
    /// # Errors
    /// If a setting is out of range, the radio or its switch fails, or the output is also an input or
    /// cannot be written.
    pub fn run(&self, control: &mut Control) -> std::result::Result<SweepResult, Error> {
        let _guard = Guard::enter(self.flowgraph.files())?;
        self.check()?;
        match (&self.device, self.position) {
            (Some(args), _) => self.measure_on_radio(args, control),
            (None, None) => self.emulate(control),
            (None, Some((x, y))) => {
                if self.flowgraph.measured.is_some() {
                    log::warn!(
                        "a measured channel is the same everywhere, so --position only labels the rows"
                    );
                }
                let [_, own_y, z] = self.flowgraph.propagation.environment.ue;
                let moved = self.flowgraph.with(&[&format!("geometry.ue={x},{},{z}", y.unwrap_or(own_y))])?;
                let flowgraph = if moved.measured.is_some() { self.flowgraph.clone() } else { moved };
                Self { flowgraph, ..self.clone() }.emulate(control)
            }
        }
    }

    fn emulate(&self, control: &mut Control) -> Result<SweepResult> {
        let flowgraph = &self.flowgraph;
        flowgraph.check_emulation()?;
        let uplink = flowgraph.uplink_at_fixed_gain();
        let source = format!(
            "emulated {}, seed {}, {} dBm, full scale {} dBm",
            flowgraph.environment_name,
            flowgraph.setup.seed,
            flowgraph.setup.power_dbm,
            (uplink.full_scale_dbm() * 100.0).round() / 100.0
        );
        // Report dBm in a survey, because the emulator's full scale may differ between positions, so dBFS
        // would not be comparable.
        let offset_db = self.offset_db.or(self.position.map(|_| uplink.full_scale_dbm()));
        self.measure(&mut flowgraph.listener(uplink), Method { offset_db, ..self.method(source) }, control)
    }

    fn measure_on_radio(&self, args: &str, control: &mut Control) -> Result<SweepResult> {
        let mut scanner = self.flowgraph.open_scanner(args, &control.cancel)?;
        let source = format!("{}, switch {}", scanner.read_back(), self.flowgraph.switch_name());
        let has_floor = scanner.has_off_state();
        if !has_floor {
            log::warn!(
                "this switch has no off state, so the sweep has no floor (the noise level with no tap \
                 selected): it gives no SNR, and cannot tell a dead or stuck tap"
            );
        }
        let method = Method { has_floor, ..self.method(source) };
        let (power_dbm, noise_figure_db) = (method.power_dbm, method.noise_figure_db);
        let mut result = self.measure(&mut scanner, method, control)?;
        if has_floor && result.output.is_some() {
            // The radios' true power and noise figure are unknown, so the file holds the flowgraph's.
            let noise = noise_figure_db.map_or(String::new(), |db| format!(" and a noise figure of {db} dB"));
            let text = format!("to emulate this link with --measured, use --power-dbm {power_dbm}{noise}");
            result.lines.push(("Emulation", text));
        }
        Ok(SweepResult {
            radio: Some(RadioReport::new(scanner.read_back(), None, scanner.errors())),
            ..result
        })
    }

    fn check(&self) -> Result<()> {
        let dwell = self.dwell.is_none_or(|slots| (4..=8192).contains(&slots));
        require!(dwell, "the dwell is out of range; use 4 to 8192 slots");
        require!(
            self.discard.is_none_or(|slots| slots <= 1_000_000),
            "--discard is too large; discard at most a million slots"
        );
        require!(
            (1..=10_000).contains(&self.repeats),
            "the repeats are out of range; use 1 to 10000 visits to each tap"
        );
        require!(
            self.offset_db.is_none_or(|db| db.abs() <= 300.0),
            "the offset has to be within ±300 dB; correct --offset-db"
        );
        let mut coordinates = self.position.into_iter().flat_map(|(x, y)| [x, y.unwrap_or(0.0)]);
        require!(
            coordinates.all(|metres| metres.abs() <= 1e6),
            "the position has to be within ±1000 km; give --position in metres"
        );
        let has_file = self.output.as_deref().is_some_and(|path| !is_standard_output(path));
        require!(has_file || !self.append, "--append needs a file to add to; give it with --output");
        require!(
            !(self.append && self.force),
            "--append adds to the file and --force replaces it; give only one of them"
        );
        require!(self.count != Some(0), "the number of sweeps is 0; ask for at least one sweep");
        Ok(())
    }

    fn method(&self, source: String) -> Method {
        let Plan { dwell, discard } = self.flowgraph.plan;
        let is_default = self.narrowband && !self.flowgraph.is_given("selection.dwell");
        let dwell = if is_default { dwell.max(NARROWBAND_DWELL) } else { dwell };
        for (flag, value) in [("dwell", self.dwell), ("discard", self.discard)] {
            if value.is_some() && self.flowgraph.is_given(&format!("selection.{flag}")) {
                log::warn!("--set selection.{flag} has no effect: --{flag} overrides it");
            }
        }
        Method {
            source,
            plan: Plan { dwell: self.dwell.unwrap_or(dwell), discard: self.discard.unwrap_or(discard) },
            estimator: if self.narrowband { Estimator::Narrowband } else { Estimator::Wideband },
            symbol_rate: self.flowgraph.symbol_rate(),
            sps: self.flowgraph.waveform().sps(),
            offset_db: self.offset_db,
            power_dbm: self.flowgraph.setup.power_dbm,
            noise_figure_db: self.flowgraph.setup.impairments.noise_figure_db,
            has_floor: true,
        }
    }

    fn measure(
        &self,
        listener: &mut dyn Listener,
        method: Method,
        control: &mut Control,
    ) -> Result<SweepResult> {
        let Self { flowgraph, count, .. } = self;
        let mut table = self.output.as_deref().map(|path| Table::open(path, self, &method)).transpose()?;
        let taps = flowgraph.propagation.environment.taps;
        let mut instrument = Instrument::new(listener, method.plan, method.sps, taps, method.estimator);
        let repeats = self.repeats as u64;
        let total = count.map(|count| count.saturating_mul(repeats));
        let show =
            |survey: &Survey, sweeps, view: &mut View| chart::show(flowgraph, &method, survey, sweeps, view);

        let (mut latest, mut sweeps, mut history) = (Survey::default(), 0, History::default());
        let mut heard_beacon = false;
        while count.is_none_or(|count| sweeps < count) && !control.is_cancelled() {
            let mut go_on = |round: usize| {
                control.show(sweeps * repeats + round as u64, total, |view| show(&latest, sweeps, view));
                !control.is_cancelled()
            };
            let interval = self.interval.as_secs_f64() * flowgraph.setup.sample_rate();
            let due = if sweeps > 0 { latest.position.saturating_add(interval as u64) } else { 0 };
            let waited = instrument.wait_until(due, || !go_on(0));
            let began = SystemTime::now();
            let mut survey = match waited.and_then(|()| instrument.sweep(self.repeats, go_on)) {
                // Cancellation makes a radio's read return an error, so treat that error as a normal stop.
                Err(_) if control.is_cancelled() => break,
                survey => survey?,
            };
            if flowgraph.rule == Rule::Separation {
                instrument.sound(&mut survey)?;
            }
            if let Some(table) = &mut table {
                let began = (*count != Some(1)).then_some(began);
                table.add(&method, &survey, &chart::chosen(flowgraph, &survey), (sweeps, began))?;
            }
            sweeps += u64::from(survey.complete);
            heard_beacon |= survey.complete && survey.beacon_offset.is_some();
            if survey.complete || sweeps == 0 {
                history.add(&method, &survey);
                latest = survey;
            }
        }
        control.finish(sweeps * repeats, |view| show(&latest, sweeps, view));

        let mut result = SweepResult::of(flowgraph, method, &latest, &history);
        (result.sweeps, result.interrupted) = (sweeps, sweeps < count.unwrap_or(1));
        result.whole = heard_beacon && !result.interrupted;
        (result.output, result.rows) = table.map_or(Ok((None, 0)), |table| table.finish(result.whole))?;
        Ok(result)
    }
}
