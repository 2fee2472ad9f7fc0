//! What the Python package in `python/` needs beyond the public items. None of it is part of the library's
//! interface.

#![allow(clippy::exhaustive_enums, clippy::exhaustive_structs, clippy::missing_errors_doc)]

mod arrays;
mod channel;
mod commands;
mod files;
mod link;
mod merge;
mod radios;
mod settings;
mod value;

pub use arrays::{detect, llr};
pub use channel::{Channel, Path, draw_gains, sounded, sweep_of};
pub use commands::{Outcome, flags_help, run};
pub use files::{read_channel, read_sweep};
pub use link::{check_emulation, check_feed, record_feed, replay, reserve, transmit, write_cs16};
pub use merge::merge;
pub use radios::{Sink, Source};
pub use settings::{choose_taps, dump, open, restore, settings, with};
pub use value::Value;

pub use crate::cli::run_arguments;
pub use padsm_phy::selection::{OwnRule, Sounded};
