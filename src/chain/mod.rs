//! The transmit and receive chains.

mod cause;
mod demapper;
mod diagnosis;
mod distortion;
mod margins;
mod quality;
mod receiver;
mod report;
mod responses;
mod statistics;
mod transmitter;

pub use demapper::Demapper;
pub use diagnosis::Diagnosis;
pub use receiver::Receiver;
pub use report::{Frame, FrameKind};
pub use responses::TapResponses;
pub use statistics::Statistics;
pub use transmitter::Transmitter;

#[cfg(test)]
pub mod tests;
