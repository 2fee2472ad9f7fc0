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

// They panic when the stream is full or closed.
#![cfg_attr(not(test), deny(clippy::print_stdout, clippy::print_stderr))]
// The library holds what only the command line asks for, such as the lines of its reports.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod air;
mod analysis;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod bindings;
mod cancel;
mod chain;
mod channel;
#[cfg(feature = "cli")]
mod cli;
mod error;
mod files;
mod flowgraph;
mod frame;
#[cfg(all(any(test, fuzzing), feature = "virtual-radio", feature = "cli"))]
pub mod fuzz;
mod history;
pub mod jobs;
mod mac;
mod math;
mod measurement;
mod modem;
mod network;
pub mod paper;
mod parallel;
mod plot;
mod radio;
pub mod recording;
mod results;
mod rig;
mod samples;
mod selection;
mod simd;
mod sounding;
#[cfg(feature = "soapy")]
mod switch;
mod sync;
mod text;
#[cfg(feature = "virtual-radio")]
mod virtual_radio;
mod waveform;

pub use chain::{Frame, FrameBlocks, FrameKind, Receiver, TapResponses, Transmitter};
pub use channel::Emulator;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run_command_line;
pub use error::Error;
pub use flowgraph::Flowgraph;
pub use frame::{BitErrors, Fec};
pub use modem::{Detector, Modulation, blocks};
pub use num_complex::Complex32;
pub use radio::{ReadBack, StreamErrors};
#[cfg(feature = "soapy")]
pub use rig::{RadioSink, RadioSource};
pub use selection::Sweep;
pub use waveform::{Feed, Pulse, Waveform};
