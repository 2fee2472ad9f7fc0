//! The paper at symbol level: Monte Carlo simulation, the error analysis, and the closed forms.

pub mod formulas;
pub mod simulation;
pub mod theory;
