//! The UE of the two-way link, on a radio.

use serde::Serialize;

use super::reception::{Ending, Reception};
use super::{Control, Destination, RadioReport, Received, View};
use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use crate::text::si;
use padsm_common::error::Error;
use padsm_mac::Air;

/// The share of the default timeout for which a UE with a checked file stays, in case its last block
/// ACK was lost.
const LINGER: f64 = 0.1;
const FOREIGN: &str = "what arrived fails the whole-file check, so it holds frames of another transfer; \
    make sure that only one base station runs, and start both ends again";
const UNCHECKED: &str = "every frame arrived, but the base station went silent before the whole-file check";

/// Receives a payload from a [`BaseStation`](super::BaseStation) whole, as `padsm ue` does.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Ue {
    /// The waveform and the radio.
    pub flowgraph: Flowgraph,
    /// The SoapySDR device, such as `driver=plutosdr`.
    pub device: String,
    /// Where the payload goes.
    pub destination: Destination,
    /// The seconds without a poll after which it gives up, or 0 for never. With `None` it waits for the
    /// base station for ever, and then allows a minute.
    pub timeout: Option<f64>,
}

/// What [`Ue`] received. [`Received::whole`] is only set once the whole-file check has held.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct UeResult {
    /// The radio.
    #[serde(flatten)]
    pub radio: RadioReport,
    /// What arrived.
    #[serde(flatten)]
    pub received: Received,
    /// Whether the job was cancelled before the end.
    pub interrupted: bool,
    /// Why the transfer failed, and what to do about it.
    pub error: Option<String>,
}

/// Why a UE gave up after these seconds.
pub(super) fn no_poll(timeout: f64) -> String {
    let advice = "check that `padsm bs` runs with the same flowgraph, and its --gain";
    format!("gave up after {} with no poll; {advice}", si(timeout, "s"))
}

impl Ue {
    /// One with the default timeout.
    pub fn new(flowgraph: Flowgraph, device: impl Into<String>, destination: Destination) -> Self {
        Self { flowgraph, device: device.into(), destination, timeout: None }
    }

    /// Runs until the transfer is over, the timeout passes or the job is cancelled. Its steps are frames.
    ///
    /// # Errors
    /// If an output cannot be written, or the radio fails. What had arrived by then is set aside.
    pub fn run(&self, control: &mut Control) -> Result<UeResult, Error> {
        let (_guard, flowgraph) = (Guard::enter(self.flowgraph.files())?, &self.flowgraph);
        let mut reception = Reception::open(&self.destination, Some(flowgraph.symbol_rate()))?;
        let mut radio = flowgraph.open_transceiver(&self.device, &[], &control.cancel)?;
        let mut terminal = flowgraph.terminal(radio.antennas(), true, self.destination.constellation)?;
        let show = |reception: &Reception, view: &mut View| {
            view.title = "padsm ue".into();
            reception.show(view);
        };

        let (timeout, rate) = (flowgraph.timeout(self.timeout, true), flowgraph.setup.sample_rate());
        let linger = LINGER * flowgraph.timeout(None, true);
        let (mut polled_at, mut expired, mut failure) = (self.timeout.map(|_| 0), false, None);
        while !(terminal.client.is_closed() || expired || failure.is_some() || control.is_cancelled()) {
            match terminal.serve(&mut radio, &mut reception) {
                Ok(polled) => polled_at = polled.then(|| radio.now()).or(polled_at),
                Err(Error::Unfinished(_)) if control.is_cancelled() => {}
                Err(error @ Error::Device(_)) => failure = Some(error),
                Err(error) => return Err(error),
            }
            let limit = if terminal.client.verified().is_some() { linger } else { timeout };
            expired = polled_at.is_some_and(|since| (radio.now() - since) as f64 > limit * rate);
            control.show(reception.statistics.frames_ok, None, |view| show(&reception, view));
        }
        control.finish(reception.statistics.frames_ok, |view| show(&reception, view));

        let (ending, error) = match terminal.client.verified() {
            Some(true) => (Ending::Whole, None),
            Some(false) => (Ending::Failed, Some(FOREIGN.into())),
            None if !expired && failure.is_none() => (Ending::Interrupted, None),
            None if terminal.client.is_whole() => (Ending::Failed, Some(UNCHECKED.into())),
            None => (Ending::Failed, Some(no_poll(timeout))),
        };
        let ((received, _), device) = (reception.finish_in_order(None, ending)?, radio.read_back().clone());
        let errors = failure.map_or_else(|| radio.close(), Err)?;
        let interrupted = ending == Ending::Interrupted;
        Ok(UeResult { radio: RadioReport::new(&device, None, errors), received, interrupted, error })
    }
}
