//! The jobs: one library entry point for each command.
//!
//! A job is a struct of settings. Its `run` takes a [`Control`], prints nothing, and returns a result
//! that serialises to the keys of the command's `--json`. Warnings go to the `log` crate. [`Link`],
//! [`Transmit`], [`Receive`] and [`Emulate`] share one result, a [`RunResult`].

pub(crate) mod beacon;
mod bench;
#[cfg(feature = "soapy")]
pub(crate) mod calibrate;
mod channel_file;
mod check;
mod conditions;
mod control;
pub(crate) mod curve;
mod emulate;
mod import;
mod link;

pub(crate) mod plot;
#[cfg(feature = "soapy")]
mod probe;
mod receive;

mod select;
pub(crate) mod signal_plots;
mod soak;
mod sound;
mod streams;
mod sweep;
mod transmit;
mod two_way;
mod view;

pub use beacon::{Beacon, BeaconResult};
pub use bench::{Bench, BenchResult, StageSpeed, UeSpeed};
pub use channel_file::MeasuredChannel;
pub use check::{Check, CheckResult, TapBudget};
pub use conditions::{ChosenTaps, Conditions, RadioReport, SchemeInUse};
pub use control::{Control, Progress};
pub use curve::{Curve, CurvePoint, CurveResult};
pub use emulate::Emulate;
pub use import::{Import, ImportResult};
pub use link::Link;

pub use plot::{Plot, PlotResult};
pub use receive::Receive;

pub use select::{Select, SelectResult};
pub use soak::{FaultCounts, Soak, SoakResult};
pub use sound::{Sound, SoundResult};
pub use streams::{ReceiveStream, TransmitStream};
pub use sweep::{Sweep, SweepFlags, SweepResult};
pub use transmit::Transmit;
pub(crate) use two_way::spell_speed;
pub use two_way::{
    BaseStation, BaseStationResult, Goodput, KeyFile, ModeReport, Moment, PacketLink, PacketLinkResult,
    Scheduling, Security, TapChange, Tracking, Traffic, TwoWay, Ue, UeResult, UserReport,
};
pub(crate) use view::View;

pub use crate::measurement::SweepFormat;
pub use crate::network::Interface;
pub use crate::results::Measure;
pub use crate::run::reception::{Destination, Limits, Received, Transfer};
pub use crate::run::{Dispersion, EmulatedLink, Following, Payload, RunResult, Sent};
pub use padsm_common::cancel::Cancel;
pub use padsm_plot::{Axes, Size};
#[cfg(feature = "soapy")]
pub use {
    calibrate::{Calibrate, CalibrateResult},
    padsm_hardware::radio::soapy::Capabilities,
    probe::{Probe, ProbeResult, SwitchSupport, Throughput},
};

/// What [`Link`] returns.
pub type LinkResult = RunResult;
/// What [`Transmit`] returns.
pub type TransmitResult = RunResult;
/// What [`Receive`] returns.
pub type ReceiveResult = RunResult;
/// What [`Emulate`] returns.
pub type EmulateResult = RunResult;
