//! `padsm ue` with a file or a load.

use serde::Serialize;

use super::Security;
use super::dashboard::Dashboard;
use super::radio::{UeRun, UeSetup, run_ue};
use crate::flowgraph::Flowgraph;
use crate::jobs::{Control, Destination, RadioReport, Received};
use crate::run::Ending;
use padsm_common::error::Error;
use padsm_mac::application::FileReceiver;

/// Receives a file whole, or a load, from a [`BaseStation`](super::BaseStation), as `padsm ue` does.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Ue {
    /// The waveform and the radio.
    pub flowgraph: Flowgraph,
    /// The SoapySDR device, such as `driver=plutosdr`.
    pub device: String,
    /// Where the file goes.
    pub destination: Destination,
    /// The seconds without a poll after which the UE gives up, or 0 for never. With `None` it waits
    /// indefinitely for its first poll, and after that gives up after a minute without one.
    pub timeout: Option<f64>,
    /// The key that the base station has to hold.
    pub security: Security,
    /// The user id to ask for, from 1 to 16. With `None` the base station picks one.
    pub id: Option<u8>,
    /// The threads that decode at a UE on a radio, 1 to 1024. The default is one for each core, up to 8.
    pub threads: Option<usize>,
}

/// The result of a [`Ue`] run. For a file, [`Received::whole`] is set only once the whole-file CRC check has
/// passed.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct UeResult {
    /// The radio.
    #[serde(flatten)]
    pub radio: RadioReport,
    /// The UE's user id, unless it asked for none and never joined.
    pub id: Option<u8>,
    /// What arrived.
    #[serde(flatten)]
    pub received: Received,
    /// The frames that were dropped because they were replayed, forged or from another session.
    pub frames_rejected: u64,
    /// The failed frames that got no second decoding pass, because the UE had fallen behind its radio.
    pub passes_skipped: u64,
    /// Whether the job was cancelled before the end.
    pub interrupted: bool,
    /// Why the transfer failed, and what to do about it.
    pub error: Option<String>,
}

impl Ue {
    /// A UE with the default timeout and key, which takes any id.
    pub fn new(flowgraph: Flowgraph, device: impl Into<String>, destination: Destination) -> Self {
        Self {
            flowgraph,
            device: device.into(),
            destination,
            timeout: None,
            security: Security::default(),
            id: None,
            threads: None,
        }
    }

    /// Runs until the transfer is over, the timeout passes or the job is cancelled. Progress is counted in
    /// frames.
    ///
    /// # Errors
    /// If the key cannot be read, an output cannot be written, or the radio fails. What had arrived by then is kept as
    /// `NAME.partial`.
    pub fn run(&self, control: &mut Control) -> Result<UeResult, Error> {
        let Self { flowgraph, device, destination, timeout, security, id, threads } = self;
        let _guard = security.guard(flowgraph)?;
        let setup = UeSetup {
            flowgraph,
            device,
            security,
            id: *id,
            threads: *threads,
            destination,
            timeout: *timeout,
        };
        let (client, mut board) = (Box::new(FileReceiver::default()), Dashboard::new("padsm ue".into()));
        let UeRun { terminal, radio, received, ending, error, .. } =
            run_ue(&setup, client, &mut board, control)?;
        let (id, frames_rejected) = (terminal.id(), terminal.rejected());
        Ok(UeResult {
            radio,
            id,
            received,
            frames_rejected,
            passes_skipped: terminal.passes_skipped,
            interrupted: ending == Ending::Interrupted,
            error,
        })
    }
}
