//! One job for each thing that a user does.
//!
//! A job is a struct of settings. Its `run` takes a [`Control`], prints nothing, and returns a result
//! that serialises to the keys of the command's `--json`. Warnings go to the `log` crate.

mod base_station;
pub(crate) mod beacon;
mod bench;
#[cfg(feature = "soapy")]
mod calibrate;
mod check;
mod conditions;
mod control;
mod emulate;
mod link;
mod payload;
#[cfg(feature = "soapy")]
mod probe;
mod receive;
pub(crate) mod reception;
mod select;
pub(crate) mod signal_plots;
mod soak;
mod sweep;
mod transmit;
mod ue;
mod view;

pub use base_station::{BaseStation, BaseStationResult, TapChange, TwoWay};
pub use beacon::{Beacon, BeaconResult};
pub use bench::{Bench, BenchResult, StageSpeed};
pub use check::{Check, CheckResult, TapBudget};
pub use conditions::{ChosenTaps, Conditions, RadioReport};
pub use control::{Control, Progress};
pub use emulate::{Emulate, EmulateResult};
pub use link::{EmulatedLink, Link, LinkResult, RadioLink, Tracking};
pub use payload::{Payload, Sent};
pub use receive::{Receive, ReceiveResult, Transfer};
pub use reception::{Destination, Received};
pub use select::{Select, SelectResult};
pub use soak::{FaultCounts, Soak, SoakResult};
pub use sweep::{Sweep, SweepFlags, SweepResult};
pub use transmit::{Transmit, TransmitResult};
pub use ue::{Ue, UeResult};
pub(crate) use view::View;

pub use crate::cancel::Cancel;
pub use crate::measurement::SweepFormat;
#[cfg(feature = "soapy")]
pub use {
    crate::radio::soapy::Capabilities,
    calibrate::{Calibrate, CalibrateResult},
    probe::{Probe, ProbeResult, SwitchSupport},
};
