//! The base station of the two-way link, on a radio, and its report of any two-way transfer.

use serde::Serialize;

use super::{ChosenTaps, Control, Payload, RadioReport, Sent, View};
use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use crate::text::{counted, list};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};
use padsm_hardware::rig::Transceiver;
use padsm_mac::{Air, Outcome, Policy, Settings, Station, Sweeper};

/// Sends a payload to a [`Ue`](super::Ue) whole, and follows it with the taps, as `padsm bs` does.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BaseStation {
    /// The modem, the radio, the switch and the rule that picks taps.
    pub flowgraph: Flowgraph,
    /// The SoapySDR device, such as `driver=uhd`.
    pub device: String,
    /// What to send. It cannot be the test pattern.
    pub payload: Payload,
    /// The seconds without progress after which it gives up, or 0 for never. With `None` it waits for
    /// the UE for ever, and then allows a minute.
    pub timeout: Option<f64>,
}

/// What [`BaseStation`] did.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BaseStationResult {
    /// The radio.
    #[serde(flatten)]
    pub radio: RadioReport,
    /// The latest sweep, in dBFS by tap.
    pub rssi_db: Vec<f64>,
    /// The taps in use at the end. There are none if no sweep found the UE.
    #[serde(flatten)]
    pub taps: ChosenTaps,
    /// What was sent.
    #[serde(flatten)]
    pub sent: Sent,
    /// What became of it.
    #[serde(flatten)]
    pub two_way: TwoWay,
}

/// A base station's report of a two-way transfer. It is whole unless there is an `error`, or
/// [`Sent::interrupted`] is set.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TwoWay {
    /// The first 10 000 changes of the set of taps.
    pub tap_changes: Vec<TapChange>,
    /// The sweeps after the opening one.
    pub sweeps: u64,
    /// The share of the air time that they took.
    pub sweep_share: f64,
    /// The frames that were sent again.
    pub frames_repeated: u64,
    /// The polls that were sent.
    pub polls: u64,
    /// The block ACKs that came back.
    pub answers: u64,
    /// The bytes that the UE has confirmed.
    pub bytes_confirmed: u64,
    /// The bytes that the UE already held when it last joined.
    pub resumed_at: u64,
    /// Why the transfer failed, and what to do about it.
    pub error: Option<String>,
    #[serde(skip)]
    pub(crate) change_count: u64,
}

/// A change of the set of taps.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TapChange {
    /// The seconds on the air before it.
    pub time_s: f64,
    /// The new taps, in ascending order.
    pub taps: Vec<usize>,
}

pub(super) fn tap_changes(sweeper: &Sweeper) -> Vec<TapChange> {
    sweeper.changes.iter().map(|(time_s, taps)| TapChange { time_s: *time_s, taps: taps.clone() }).collect()
}

/// Opens a base station's radio and switch. Without a switch, it has `settings` hold one tap.
pub(super) fn open_radio(
    flowgraph: &Flowgraph,
    device: &str,
    settings: &mut Settings,
    cancel: &Cancel,
) -> Result<Transceiver> {
    let available = flowgraph.available_taps()?;
    let taps =
        if let Policy::Hold(taps) = &settings.policy { taps.clone() } else { (0..available).collect() };
    if !flowgraph.has_switch() {
        settings.policy = Policy::Hold(vec![taps[0]]);
    }
    flowgraph.open_transceiver(device, &taps, cancel)
}

/// The report of a station that ran for this many samples. No `outcome` stands for a cancelled run.
pub(super) fn summarise(
    station: &Station,
    outcome: Option<Outcome>,
    samples: u64,
    rate: f64,
) -> (Sent, TwoWay) {
    let (counts, sweeper) = (station.counts, &station.sweeper);
    let (air_time_s, interrupted) = (samples as f64 / rate, outcome.is_none());
    let two_way = TwoWay {
        tap_changes: tap_changes(sweeper),
        sweeps: sweeper.sweeps,
        sweep_share: sweeper.samples as f64 / rate / air_time_s.max(f64::MIN_POSITIVE),
        frames_repeated: counts.repeats,
        polls: counts.polls,
        answers: counts.answers,
        bytes_confirmed: counts.confirmed,
        resumed_at: counts.resumed_at,
        error: if let Some(Outcome::Failed(reason)) = outcome { Some(reason) } else { None },
        change_count: sweeper.change_count,
    };
    (Sent { frames_sent: counts.frames, bytes_sent: counts.bytes, air_time_s, interrupted }, two_way)
}

fn show(station: &Station, view: &mut View) {
    let (counts, sweeper) = (station.counts, &station.sweeper);
    view.title = "padsm bs".into();
    view.set_levels("RSSI by tap", "dBFS", sweeper.levels.clone(), sweeper.taps());
    view.status = match counts.answers {
        0 => "waiting for the UE".into(),
        _ => format!("{} bytes confirmed, taps {}", counts.confirmed, list(sweeper.taps())),
    };
    view.readings = vec![("Transfer", view.status.clone()), two_way_reading(station)];
}

/// The live view's line on repeats and tracking.
pub(super) fn two_way_reading(station: &Station) -> (&'static str, String) {
    let (repeats, changes) = (station.counts.repeats, station.sweeper.change_count);
    ("Two-way", format!("{}, {} of taps", counted(repeats, "repeat"), counted(changes, "change")))
}

impl BaseStation {
    /// One with the default timeout.
    pub fn new(flowgraph: Flowgraph, device: impl Into<String>, payload: Payload) -> Self {
        Self { flowgraph, device: device.into(), payload, timeout: None }
    }

    /// Runs until the UE has everything, the timeout passes or the job is cancelled. Its steps are bytes.
    ///
    /// # Errors
    /// If the input cannot be read, or the radio or the switch fails.
    pub fn run(&self, control: &mut Control) -> Result<BaseStationResult, Error> {
        let (_guard, flowgraph) = (Guard::enter(self.flowgraph.files())?, &self.flowgraph);
        let (mut settings, (source, size)) =
            (flowgraph.station_settings(self.timeout, true)?, self.payload.bytes()?);
        let (cancel, rate) = (control.cancel.clone(), flowgraph.setup.sample_rate());
        let mut radio = open_radio(flowgraph, &self.device, &mut settings, &cancel)?;

        let mut station = flowgraph.station(settings, source, true)?;
        let outcome = station.run(&mut radio, &cancel, |station, _| {
            control.show(station.counts.confirmed, size, |view| show(station, view));
            true
        })?;
        control.finish(station.counts.confirmed, |view| show(&station, view));
        let ((sent, two_way), device) =
            (summarise(&station, outcome, radio.now(), rate), radio.read_back().clone());
        Ok(BaseStationResult {
            radio: RadioReport::new(&device, Some(flowgraph.switch_name()), radio.close()?),
            rssi_db: station.sweeper.levels.clone(),
            taps: ChosenTaps::new(station.sweeper.taps(), ""),
            sent,
            two_way,
        })
    }
}
