//! The jobs of the two-way link: `bs`, `ue`, and `link` with a file, packets or a duration.
//!
//! Every job opens an application, and hands it to one of four run functions, which work with any
//! application.
//!
//! | run | ends | air |
//! |---|---|---|
//! | [`radio::run_station`] | the base station | a radio |
//! | [`radio::run_ue`] | a UE | a radio |
//! | [`emulated::run`] | the base station and its UEs | the emulator |
//! | [`run_loopback`] | the base station and one UE | radios downward, and memory upward |

mod base_station;
mod dashboard;
mod emulated;
mod loopback;
mod packets;
mod radio;
mod report;
mod scheduling;
mod security;
mod track;
mod ue;

pub use base_station::{BaseStation, BaseStationResult};
pub(crate) use dashboard::spell_speed;
pub(super) use emulated::emulate_link;
pub(super) use loopback::run_loopback;
pub use packets::{PacketLink, PacketLinkResult};
pub use report::{Goodput, ModeReport, Moment, TapChange, Traffic, TwoWay, UserReport};
pub use scheduling::Scheduling;
pub use security::{KeyFile, Security};
pub(super) use track::Track;
pub use track::Tracking;
pub use ue::{Ue, UeResult};

use super::Payload;
use crate::flowgraph::Flowgraph;
use crate::run::Ending;
use padsm_common::error::{Result, require};
use padsm_mac::application::{FileSender, FileState, LoadGenerator, Service};
use padsm_mac::message::ServiceKind;
use padsm_mac::{Station, StationExit, StationSettings, Terminal};

/// The traffic that a base station is to carry, and for how long.
pub(super) struct Workload {
    service: Box<dyn Service>,
    /// The file's size, if that is known.
    size: Option<u64>,
    /// The seconds of air time after which the run is finished.
    duration: f64,
    /// The user's timeout: the seconds without progress after which the run fails.
    timeout: Option<f64>,
    scheduling: Scheduling,
}

impl Workload {
    /// Opens the file to send, or makes a generator of full-buffer load.
    pub(super) fn open(payload: &Payload, timeout: Option<f64>, scheduling: &Scheduling) -> Result<Self> {
        let scheduling = scheduling.clone();
        if let Payload::Load(duration) = *payload {
            require!(duration > 0.0, "the duration has to be above 0 seconds");
            return Ok(Self { service: Box::new(LoadGenerator), size: None, duration, timeout, scheduling });
        }
        let (source, size) = payload.bytes()?;
        Ok(Self {
            service: Box::new(FileSender::new(source)),
            size,
            duration: f64::INFINITY,
            timeout,
            scheduling,
        })
    }

    fn settings(&self, flowgraph: &Flowgraph, on_radio: bool) -> Result<StationSettings> {
        let mut settings = flowgraph.station_settings(self.timeout, on_radio)?;
        (settings.duration, settings.rate) = (self.duration, self.scheduling.rate.clone());
        // Only a file transfer must complete, so only a file has a timeout by default.
        if self.timeout.is_none() && self.service.kind() != ServiceKind::File {
            settings.timeout = f64::INFINITY;
        }
        Ok(settings)
    }
}

/// Decides the outcome of a run that has both ends in this process. If the UE has verified the whole file,
/// the run succeeded, even if its last answer never reached the base station.
fn conclude(
    station: &Station,
    exit: Option<StationExit>,
    terminal: &Terminal,
) -> (Option<StationExit>, Ending) {
    match exit {
        _ if terminal.file() == FileState::Verified => (Some(StationExit::Finished), Ending::Whole),
        Some(StationExit::Failed(_)) => (exit, Ending::Failed),
        // A packet link has no natural end, so Ctrl-C counts as finishing it. Other runs count as
        // interrupted.
        None if station.service.kind() != ServiceKind::Packets => (None, Ending::Interrupted),
        _ => (exit, Ending::Whole),
    }
}
