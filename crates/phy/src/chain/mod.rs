//! The transmit and receive chains.

mod cause;
mod constellation;
mod demapper;
mod diagnosis;
mod distortion;
mod frame_blocks;
mod kept;
mod margins;
mod pool;
mod quality;
mod receiver;
mod report;
mod responses;
mod segment;
mod statistics;
mod transmitter;

pub use demapper::Demapper;
pub use diagnosis::Diagnosis;
pub use frame_blocks::FrameBlocks;
pub use pool::Pool;
pub use receiver::Receiver;
pub use report::{Frame, FrameKind};
pub use responses::TapResponses;
pub use statistics::Statistics;
pub use transmitter::{Envelope, Transmitter};
