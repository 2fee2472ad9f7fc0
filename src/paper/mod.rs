//! The paper at symbol level: simulated error rates, the error analysis, and a check of its claims.
//!
//! [`Simulation`], [`Theory`] and [`Verify`] are [jobs](crate::jobs). They leave out pulses,
//! synchronisation and the radios' faults, which the [`Emulator`](crate::Emulator) has.
//!
//! ```
#![doc = include_str!("../../examples/ber_curve.rs")]
//! ```

mod figures;
#[cfg(feature = "plot")]
mod reproduce;
mod results;
pub(crate) mod saved;
mod saving;
mod scheme;
mod simulation;
mod study;
mod theory;
mod verify;

#[cfg(feature = "plot")]
pub use reproduce::{CheckedClaim, Reproduce, ReproduceResult, Verdict};
pub use results::{Place, Point};
pub use scheme::{Csi, PowerConvention, Scheme};
pub use simulation::{Channel, Simulation, SimulationResult};
pub use theory::{ClosedForms, PairTerms, Theory, TheoryPoint, TheoryResult};
pub use verify::{VerifiedPoint, Verify, VerifyResult};

pub use crate::analysis::formulas::Operations;
pub use crate::analysis::simulation::{Detector, LosPhase, Redraw, Start};
pub use crate::analysis::theory::{Asymptote, Codeword, Event};
use crate::error::{Error, Result};
use crate::flowgraph::{Builder, Flowgraph, units};

/// The most points in one run. Its file is written anew after each.
const MOST_POINTS: usize = 1000;
/// The paper's time between pilots, in seconds.
const PILOT_INTERVAL: f64 = 0.5e-3;
/// The paper's Rician K-factor, taken as linear.
const K_FACTOR: f64 = 12.0;

/// The paper's table of parameters in its office, with `settings` on top as in [`Flowgraph::with`].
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

/// Refuses a setting outside `range`, or one that is not a number.
fn check_range(name: &str, value: f64, range: [f64; 2]) -> Result<()> {
    let checked = units::PLAIN.parse(&format!("{value:e}"), range);
    checked.map(drop).map_err(|problem| Error::Invalid(format!("{name} = {value} {problem}")))
}

/// The same for each value of a list, which has 1 to [`MOST_POINTS`] of them.
fn check_list(name: &str, values: &[f64], range: [f64; 2]) -> Result<()> {
    crate::error::require!(
        (1..=MOST_POINTS).contains(&values.len()),
        "{name} has {} values; use at least one and at most {MOST_POINTS}",
        values.len()
    );
    values.iter().try_for_each(|&value| check_range(name, value, range))
}
