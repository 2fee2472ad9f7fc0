//! The paper's modem at symbol level: codebooks, the differential encoder and the detectors.
//!
//! A block's bits are one *word*: the index bits on top, then the PSK label of slot 0, of slot 1,
//! and so on down to the least significant bit.

mod baseline;
mod batch;
pub mod blocks;
mod codebook;
mod coherent;
mod detector;
mod encoder;
mod estimator;
mod exhaustive;
mod feedback;
mod lcml;
mod llr;
mod modulation;
mod pilots;
mod scheme;
mod search;
mod separation;
mod soft;

pub use baseline::qam16;
pub use batch::{Batch, Blocks, Delayed};
pub(crate) use codebook::Entry;
pub use coherent::{Choices, Coherent};
pub use detector::{BlockDetector, Detector, ReceivedBody};
pub use encoder::{Encoder, Slot};
pub use estimator::Estimator;
pub use exhaustive::{check_exhaustive, exhaustive};
pub use feedback::Feedback;
pub use lcml::lcml;
pub use llr::{LlrHistogram, differential_llr_scale, scale_to_llrs};
pub use modulation::{MAX_NR, Modulation, check_antennas};
pub use pilots::Pilots;
pub(crate) use scheme::{Schemes, modulate};
pub use scheme::{Modem, Scheme};
pub use search::Detector as Search;
pub use separation::{Separation, separation, swap_share};
pub use soft::soft_bits;

/// The most taps in a block.
pub const MAX_NT: usize = 6;

/// The label of list position or phase index `position`.
pub const fn gray(position: u32) -> u32 {
    position ^ (position >> 1)
}

/// Replaces each word with the one that the complex conjugate of its blocks carries: the same order of
/// the taps, and every PSK step the other way round.
pub fn conjugate_words(modulation: Modulation, words: &mut [u64]) {
    let (bits, mask) = (modulation.psk_bits(), modulation.psk() as u32 - 1);
    let changes: [u64; 16] = std::array::from_fn(|label| {
        u64::from(label as u32 ^ gray(ungray(label as u32).wrapping_neg() & mask))
    });
    for shift in (0..modulation.symbol_bits()).step_by(bits as usize) {
        words
            .iter_mut()
            .for_each(|word| *word ^= changes[((*word >> shift) as u32 & mask & 15) as usize] << shift);
    }
}

/// The inverse of [`gray`], for labels of up to 16 bits.
pub const fn ungray(mut label: u32) -> u32 {
    label ^= label >> 1;
    label ^= label >> 2;
    label ^= label >> 4;
    label ^ (label >> 8)
}
