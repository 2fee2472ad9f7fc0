//! What every layer of padsm shares: the error type, cancellation, decibels and seeded random numbers, and the
//! wording of numbers in messages. Nothing here is particular to radio.

pub mod cancel;
pub mod error;
pub mod history;
pub mod math;
pub mod parallel;
pub mod pipe;
pub mod text;
