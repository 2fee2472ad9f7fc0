//! The paper at symbol level: simulated error rates, the error analysis, and a check of its claims.
//!
//! [`Simulation`], [`Theory`] and [`Verify`] are [jobs](crate::jobs). They leave out pulses,
//! synchronisation and the radios' faults, which the [`Emulator`](crate::Emulator) has.
//!
//! ```
#![doc = include_str!("../../examples/ber_curve.rs")]
//! ```

mod blocks;
mod figures;
mod point;
#[cfg(feature = "plot")]
mod reproduce;
pub(crate) mod saved;
mod scheme;
mod simulation;
mod study;
mod theory;
mod verify;

pub use blocks::ReceivedBlocks;
pub use point::{Place, Point};
#[cfg(feature = "plot")]
pub use reproduce::{CheckedClaim, Reproduce, ReproduceResult, Verdict};
pub use scheme::{Csi, PowerConvention, Scheme};
pub use simulation::{Channel, Simulation, SimulationResult};
pub use theory::{ClosedForms, PairTerms, Theory, TheoryPoint, TheoryResult};
pub use verify::{VerifiedPoint, Verify, VerifyResult};

pub use crate::jobs::curve::saved::{KeySource, TestedKeys, VerifiedCurvePoint};

use crate::flowgraph::{Builder, Flowgraph, units};
use crate::results::MOST_POINTS;
pub use padsm_analysis::formulas::Operations;
pub use padsm_analysis::simulation::{Detector, LosPhase, Redraw, Start};
pub use padsm_analysis::theory::{Asymptote, Codeword, Event};
use padsm_common::error::{Error, Result};

/// The paper's time between pilots, in seconds.
pub(crate) const PILOT_INTERVAL: f64 = 0.5e-3;
/// The paper's Rician K-factor, taken as linear.
const K_FACTOR: f64 = 12.0;

/// Returns a flowgraph with the paper's table of parameters in the office environment, and `settings` applied
/// as in [`Flowgraph::with`].
///
/// # Errors
/// If a key or a value is wrong.
pub fn flowgraph(settings: &[&str]) -> std::result::Result<Flowgraph, Error> {
    let mut builder = builder()?;
    builder.add_settings(settings)?;
    builder.build()
}

/// The paper's table of parameters.
pub(crate) fn builder() -> Result<Builder> {
    let mut builder = Builder::default();
    builder.add_shipped("ideal")?;
    builder.add("channel.speed", "1", "the paper".into())?;
    Ok(builder)
}

/// Returns the default keys for `ber`: the paper's parameters, or for a measured channel the link's defaults,
/// so that `ber` and `link` have the same noise.
pub(crate) fn builder_for(is_measured: bool) -> Result<Builder> {
    if is_measured { Ok(Builder::default()) } else { builder() }
}

/// Refuses a setting outside `range`, or one that is not a number.
fn check_range(name: &str, value: f64, range: [f64; 2]) -> Result<()> {
    let checked = units::PLAIN.parse(&format!("{value:e}"), range);
    checked.map(drop).map_err(|problem| Error::Invalid(format!("{name} = {value} {problem}")))
}

/// Refuses a list that is empty, is longer than [`MOST_POINTS`], or has a value outside `range`.
fn check_list(name: &str, values: &[f64], range: [f64; 2]) -> Result<()> {
    padsm_common::error::require!(
        (1..=MOST_POINTS).contains(&values.len()),
        "{name} has {} values; use at least one and at most {MOST_POINTS}",
        values.len()
    );
    values.iter().try_for_each(|&value| check_range(name, value, range))
}
