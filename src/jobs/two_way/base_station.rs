//! `padsm bs` with a file or a duration.

use serde::Serialize;

use super::dashboard::Dashboard;
use super::report::{first_taps, first_user};
use super::{Scheduling, Security, TwoWay, Workload, radio};
use crate::flowgraph::Flowgraph;
use crate::jobs::{ChosenTaps, Control, Destination, Payload, RadioReport, Sent};
use padsm_common::error::Error;

/// A base station on a radio, as `padsm bs` runs it. It sweeps, and changes each user's taps as that user
/// moves.
///
/// A file is sent in full to the first [`Ue`](super::Ue) that joins. A [load](Payload::Load) goes to every
/// UE.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BaseStation {
    /// The modem, the radio, the switch and the rule that picks taps.
    pub flowgraph: Flowgraph,
    /// The SoapySDR device, such as `driver=uhd`.
    pub device: String,
    /// What to send. It cannot be the test pattern.
    pub payload: Payload,
    /// The seconds without progress after which the base station gives up, or 0 for never. With `None` it
    /// waits indefinitely for the first UE, and then gives up on a file after a minute without progress.
    pub timeout: Option<f64>,
    /// The key that the UEs have to hold.
    pub security: Security,
    /// How the users of a load share the air time.
    pub scheduling: Scheduling,
    /// The frame log and the sweep log. A base station uses none of its other fields.
    pub destination: Destination,
}

/// The result of a [`BaseStation`] run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BaseStationResult {
    /// The radio.
    #[serde(flatten)]
    pub radio: RadioReport,
    /// The first user's latest sweep, in dBFS by tap.
    pub rssi_db: Vec<f64>,
    /// The first user's taps at the end. There are none if no sweep found the UE.
    #[serde(flatten)]
    pub taps: ChosenTaps,
    /// What was sent.
    #[serde(flatten)]
    pub sent: Sent,
    /// The counts of the two-way link: polls, retransmissions, confirmed bytes and goodput.
    #[serde(flatten)]
    pub two_way: TwoWay,
}

impl BaseStation {
    /// A base station with the default timeout, key and scheduler.
    pub fn new(flowgraph: Flowgraph, device: impl Into<String>, payload: Payload) -> Self {
        let (security, scheduling, destination) = Default::default();
        Self { flowgraph, device: device.into(), payload, timeout: None, security, scheduling, destination }
    }

    /// Runs until the UE has the file, the load's duration or the timeout passes, or the job is cancelled.
    /// Progress is counted in bytes of a file, or milliseconds of a load.
    ///
    /// # Errors
    /// If the input or the key cannot be read, or the radio or the switch fails.
    pub fn run(&self, control: &mut Control) -> Result<BaseStationResult, Error> {
        let _guard = self.security.guard(&self.flowgraph)?;
        let workload = Workload::open(&self.payload, self.timeout, &self.scheduling)?;
        let mut board = Dashboard::new("padsm bs".into());
        let (run, radio) = radio::run_station(
            &self.flowgraph,
            (&self.device, &self.security, &self.destination),
            workload,
            &mut board,
            control,
        )?;
        let (sent, two_way) = run.summary();
        let rssi_db = first_user(&run.station).map(|user| user.sweeper.levels.clone()).unwrap_or_default();
        Ok(BaseStationResult { radio, rssi_db, taps: first_taps(&run.station), sent, two_way })
    }
}
