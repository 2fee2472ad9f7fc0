//! The paper's modem at symbol level: codebooks, the differential encoder and the detectors.
//!
//! A block's bits are one *word*: the index bits on top, then the PSK label of slot 0, of slot 1,
//! and so on down to the least significant bit.

mod batch;
mod codebook;
mod encoder;
mod exhaustive;
mod feedback;
mod lcml;
mod modulation;
mod separation;
mod soft;

pub use batch::{Batch, Blocks, Delayed};
pub use codebook::codebook;
pub use encoder::{Encoder, Slot};
pub use exhaustive::exhaustive;
pub use feedback::{Detector, Feedback};
pub use lcml::lcml;
pub use modulation::{MAX_NR, MAX_NT, Modulation, check_antennas};
pub use separation::separation;
pub use soft::soft_bits;

/// The label of list position or phase index `position`.
pub const fn gray(position: u32) -> u32 {
    position ^ (position >> 1)
}

/// The inverse of [`gray`], for labels of up to 16 bits.
pub const fn ungray(mut label: u32) -> u32 {
    label ^= label >> 1;
    label ^= label >> 2;
    label ^= label >> 4;
    label ^ (label >> 8)
}
