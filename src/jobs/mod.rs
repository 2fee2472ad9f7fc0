//! One job for each thing that a user does.
//!
//! A job is a struct of settings. Its `run` takes a [`Control`], prints nothing, and returns a result
//! that serialises to the keys of the command's `--json`. Warnings go to the `log` crate.

mod bench;
mod check;
mod conditions;
mod control;
pub(crate) mod link;
pub(crate) mod reception;
pub(crate) mod signal_plots;
mod soak;
pub(crate) mod source;
mod view;

pub use bench::{Bench, BenchResult, StageSpeed};
pub use check::{Check, CheckResult, TapBudget};
pub use conditions::{ChosenTaps, Conditions};
pub use control::{Control, Progress};
pub use reception::{Destination, Received};
pub use soak::{FaultCounts, Soak, SoakResult};
pub(crate) use view::View;

pub use crate::cancel::Cancel;
