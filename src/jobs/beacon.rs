//! The `beacon` job: sends the tone from the UE that a base station's RSSI sweep measures.

use serde::Serialize;

use super::{Conditions, Control, RadioReport};
use crate::flowgraph::Flowgraph;
use padsm_common::error::Error;
use padsm_phy::selection::{beacon, strongest};

/// The tone goes to the radio in pieces of about `PIECE_TIME` seconds, and at most `LONGEST_PIECE` samples.
const PIECE_TIME: f64 = 0.02;
const LONGEST_PIECE: usize = 1 << 18;

/// Sends the beacon from a radio, as `padsm beacon --device` does.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Beacon {
    /// The flowgraph that gives the waveform and the radio's settings.
    pub flowgraph: Flowgraph,
    /// The SoapySDR device, such as `driver=uhd`.
    pub device: String,
    /// How long to send, in seconds. With `None`, the tone goes on until the job is cancelled.
    pub duration: Option<f64>,
}

/// The result of a [`Beacon`] job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BeaconResult {
    /// The radio's actual settings and stream errors.
    #[serde(flatten)]
    pub radio: RadioReport,
    /// The seconds for which the tone was on.
    pub air_time_s: f64,
}

impl Beacon {
    /// Creates a beacon job that runs until it is cancelled.
    pub fn new(flowgraph: Flowgraph, device: impl Into<String>) -> Self {
        Self { flowgraph, device: device.into(), duration: None }
    }

    /// Sends the tone.
    ///
    /// # Errors
    /// If the radio cannot be opened, or fails.
    pub fn run(&self, control: &mut Control) -> Result<BeaconResult, Error> {
        let (rate, waveform) = (self.flowgraph.symbol_rate(), self.flowgraph.waveform());
        let mut radio = self.flowgraph.open_sink(&self.device, &[], &control.cancel)?;
        let slots =
            ((PIECE_TIME * rate) as usize).clamp(1, LONGEST_PIECE / waveform.sps()).next_multiple_of(2);
        let (feed, period) = (beacon(waveform, slots), slots as f64 / rate);
        let (pieces, mut sent) = (self.duration.map(|seconds| (seconds / period).ceil() as u64), 0);
        while pieces.is_none_or(|pieces| sent < pieces) && !control.is_cancelled() {
            radio.send_whole(feed.clone())?;
            sent += 1;
            control.status(sent, pieces, || format!("beacon on for {:.0} s", sent as f64 * period));
        }
        control.finish(sent, |_| {});
        radio.close()?;
        let air_time_s = radio.frames() as f64 * period;
        Ok(BeaconResult { radio: RadioReport::new(radio.read_back(), None, radio.errors()), air_time_s })
    }
}

/// The result of an emulated beacon: what a base station's sweep receives.
#[derive(Serialize)]
pub(crate) struct HeardBeacon {
    #[serde(flatten)]
    pub conditions: Conditions,
    /// Whether a sweep found the beacon.
    pub heard: bool,
    /// The tap that heard the beacon best.
    pub strongest_tap: Option<usize>,
    /// The power received through that tap.
    pub received_dbm: Option<f64>,
    /// Whether the beacon was found mirrored, as with an inverted spectrum.
    pub inverted: bool,
}

impl HeardBeacon {
    pub fn of(flowgraph: &Flowgraph) -> Self {
        let sweep = flowgraph.sweep();
        let strongest_tap = sweep.beacon_offset.map(|_| strongest(&sweep.rssi_db, 1)[0]);
        Self {
            conditions: Conditions::of(flowgraph),
            heard: strongest_tap.is_some(),
            strongest_tap,
            received_dbm: strongest_tap.map(|tap| sweep.rssi_db[tap] + flowgraph.uplink().full_scale_dbm()),
            inverted: sweep.inverted,
        }
    }
}
