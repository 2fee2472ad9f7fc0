//! The transmit and receive chains.

mod cause;
mod decider;
mod diagnosis;
mod quality;
mod receiver;
mod report;
mod statistics;
mod transmitter;

pub use decider::Decider;
pub use diagnosis::Diagnosis;
pub use receiver::Receiver;
pub use report::{Frame, FrameKind};
pub use statistics::Statistics;
pub use transmitter::Transmitter;

#[cfg(test)]
pub mod tests;
