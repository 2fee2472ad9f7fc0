//! A baseband transceiver for pinching-antenna differential spatial modulation (PA-DSM).
//!
//! A [`Transmitter`] turns bytes into samples and tap codes, a [`Receiver`] turns samples into
//! [`Frame`]s, and a [`Flowgraph`] gives an [`Emulator`] to put between them. None of them starts
//! a thread, and each gives the same output however its input is cut.
//!
//! Bad settings give an [`Error`], and no input makes a function panic. Warnings go to the `log`
//! crate. [`jobs`] has a function for each command, and [`recording`] reads and writes samples.
//!
//! ```
#![doc = include_str!("../examples/loopback.rs")]
//! ```

// `print!` and `eprint!` panic if their stream is closed or full, so they are denied.
#![cfg_attr(not(test), deny(clippy::print_stdout, clippy::print_stderr))]
// Some library items, such as the text of reports, are used only by the command line.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod air;
#[cfg(feature = "cli")]
mod cli;
pub mod extend;
mod files;
mod flowgraph;
#[cfg(all(any(test, fuzzing), feature = "virtual-radio", feature = "cli"))]
pub mod fuzz;
pub mod jobs;
mod network;
pub mod paper;
mod results;
mod run;
mod settings;
mod store;
#[cfg(test)]
mod tests;
#[cfg(feature = "virtual-radio")]
mod virtual_radio;

/// The `padsm` command, to run whole or one subcommand at a time. Programs that do not need command-line
/// flags should use [`jobs`].
#[cfg(feature = "cli")]
pub mod command {
    pub use crate::cli::{Call, CallResult, FlagValue, main};
}

pub use flowgraph::{Channel, ChannelPath, Flowgraph};
pub use num_complex::Complex32;
pub use padsm_channel::Emulator;
pub use padsm_common::error::Error;
pub use padsm_hardware::radio::{ReadBack, StreamErrors};
#[cfg(feature = "soapy")]
pub use padsm_hardware::rig::{RadioSink, RadioSource};
pub use padsm_mac::{
    BayesianRate, Candidate, ChannelState, Mode, ProportionalFair, RateControl, RoundRobin, Scheduler,
    TurnOutcome,
};
pub use padsm_phy::chain::{Frame, FrameBlocks, FrameKind, Receiver, TapResponses, Transmitter};
pub use padsm_phy::fec::{Codec, LdpcRate};
pub use padsm_phy::frame::{Address, BitErrors, Fec};
pub use padsm_phy::modem::{Detector, Estimator, Modem, Modulation, Pilots, blocks};
pub use padsm_phy::selection::{OwnRule, Sweep};
pub use padsm_phy::sync::{AntennaFault, Symptom};
pub use padsm_phy::waveform::{Feed, Pulse, Waveform};
pub use store::recording;
use store::{measurement, text};
