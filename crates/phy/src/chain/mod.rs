//! The transmit and receive chains.

mod cause;
mod constellation;
mod decoder;
mod demapper;
mod diagnosis;
mod distortion;
mod frame_blocks;
mod kept;
mod margins;
mod pipeline;
mod quality;
mod receiver;
mod report;
mod responses;
mod statistics;
mod transmitter;
mod workers;

pub use demapper::Demapper;
pub use diagnosis::Diagnosis;
pub use frame_blocks::FrameBlocks;
pub use receiver::Receiver;
pub use report::{Frame, FrameKind};
pub use responses::TapResponses;
pub use statistics::Statistics;
pub use transmitter::{Envelope, Transmitter};
