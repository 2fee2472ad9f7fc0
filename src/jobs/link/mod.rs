//! The whole link in one process: sweep, select, send, receive.

pub(super) mod downlink_sweep;
mod emulated;
pub(super) mod loopback;
mod pipeline;
mod radios;
mod ring;

use serde::Serialize;

pub use emulated::EmulatedLink;
pub(super) use loopback::Loopback;
pub use radios::RadioLink;

use super::{ChosenTaps, Control, Destination, Payload, Received, Scheduling, Sent, Tracking, TwoWay};
use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use padsm_common::error::{Error, require};
use padsm_phy::selection::Rule;

/// Sweeps a waveguide, picks its taps and sends a payload through it, as `padsm link` does.
///
/// ```
/// use padsm::Flowgraph;
/// use padsm::jobs::{Control, Destination, Link, Payload};
///
/// let mut link = Link::new(Flowgraph::shipped("office")?, Payload::Bytes(b"hello"[..].into()));
/// link.destination = Destination::memory();
/// let result = link.run(&mut Control::new())?;
/// assert_eq!(result.received.payload.as_deref(), Some(&b"hello"[..]));
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Link {
    /// The whole set-up.
    pub flowgraph: Flowgraph,
    /// What to send.
    pub payload: Payload,
    /// Where it goes.
    pub destination: Destination,
    /// Whether lost frames are sent again, which is the default. The test pattern always goes one way.
    pub arq: bool,
    /// With ARQ, the seconds on the air without progress after which it gives up, or 0 for never.
    pub timeout: Option<f64>,
    /// With ARQ in the emulator, whether to go the same way again with fixed taps, for [`LinkResult::tracking`].
    pub track: bool,
    /// How the users of a load share the air time.
    pub scheduling: Scheduling,
    /// A SoapySDR device to send with, in place of the emulator.
    pub device: Option<String>,
    /// A second device to receive with. Without one, `device` has to hear itself.
    pub listen: Option<String>,
}

/// What [`Link`] found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LinkResult {
    /// The emulated channel, unless radios were used.
    #[serde(flatten)]
    pub emulated: Option<EmulatedLink>,
    /// The radios, if any were used.
    #[serde(flatten)]
    pub radios: Option<RadioLink>,
    /// The taps in use at the end.
    #[serde(flatten)]
    pub taps: ChosenTaps,
    /// What arrived.
    #[serde(flatten)]
    pub received: Received,
    /// The bits of good frames for each second on the air.
    pub throughput_bps: f64,
    /// What was sent.
    #[serde(flatten)]
    pub sent: Sent,
    /// The base station's report, with ARQ.
    #[serde(flatten)]
    pub two_way: Option<TwoWay>,
    /// The comparison with fixed taps, if it was asked for.
    #[serde(flatten)]
    pub tracking: Option<Tracking>,
    /// The taps that the opening sweep gave.
    #[serde(skip)]
    pub(crate) first_taps: ChosenTaps,
    /// The seconds by the clock. They are left out of the JSON, so that a seed repeats that exactly.
    #[serde(skip)]
    pub(crate) elapsed: f64,
}

impl LinkResult {
    pub(super) fn new(first_taps: ChosenTaps, received: Received, sent: Sent, elapsed: f64) -> Self {
        let bits = 8.0 * received.bytes_ok as f64;
        Self {
            emulated: None,
            radios: None,
            taps: first_taps.clone(),
            received,
            throughput_bps: if sent.air_time_s > 0.0 { bits / sent.air_time_s } else { 0.0 },
            sent,
            two_way: None,
            tracking: None,
            first_taps,
            elapsed,
        }
    }
}

/// Refuses a radio that listens where none sends.
pub(super) fn check_listen(device: Option<&str>, listen: Option<&str>) -> Result<(), Error> {
    require!(device.is_some() || listen.is_none(), "--listen needs a radio that sends; add --device");
    Ok(())
}

impl Link {
    /// Through the emulator, with ARQ unless the payload is the test pattern. What arrives is only counted.
    pub fn new(flowgraph: Flowgraph, payload: Payload) -> Self {
        let destination = Destination::default();
        Self {
            flowgraph,
            payload,
            destination,
            arq: true,
            timeout: None,
            track: false,
            scheduling: Scheduling::default(),
            device: None,
            listen: None,
        }
    }

    /// Runs until the payload has been sent or the job is cancelled. Its steps are frames one way, and
    /// bytes with ARQ.
    ///
    /// # Errors
    /// If a setting cannot be used, a file cannot be read or written, a radio fails, or a sweep through
    /// radios does not show which taps are the strongest.
    pub fn run(&self, control: &mut Control) -> Result<LinkResult, Error> {
        let _guard = Guard::enter(self.flowgraph.files())?;
        require!(
            !(matches!(self.payload, Payload::TestPattern(_) | Payload::Load(_))
                && self.destination.wants_payload()),
            "--output needs something to carry; add --input FILE, or --input - for a pipe"
        );
        check_listen(self.device.as_deref(), self.listen.as_deref())?;
        if self.track && self.device.is_some() && self.is_two_way() {
            log::warn!("--track has no effect: it sends the UE the same way twice, which needs the emulator");
        }
        match &self.device {
            Some(device) => self.run_on_radios(device, control),
            None => self.run_emulated(control),
        }
    }

    fn is_two_way(&self) -> bool {
        self.arq && !self.payload.is_test_pattern()
    }

    /// Whether the taps depend on the levels of a sweep.
    fn picks_by_level(&self) -> bool {
        self.flowgraph.listed_taps.is_none()
            && matches!(self.flowgraph.rule, Rule::Rssi | Rule::Separation | Rule::Own)
    }

    /// Why the flowgraph picks the taps that it does from a sweep.
    fn reason(&self) -> &'static str {
        match self.flowgraph.rule {
            _ if self.flowgraph.listed_taps.is_some() => "as listed",
            Rule::Rssi => "the strongest",
            Rule::Nearest => "the nearest",
            Rule::Separation => "the easiest to tell apart",
            Rule::Fixed => "evenly spaced",
            Rule::Own => "by your own rule",
        }
    }
}
