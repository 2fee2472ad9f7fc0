//! Bits to symbols on taps, and received symbols back to bits or LLRs.
//!
//! A *slot* is one symbol period, in which one tap radiates. A *block* is Nt slots. A block's bits are one *word*: the
//! index bits, which pick the taps, on top, and then the Gray *label* of the symbol in slot 0, in slot 1, and so on
//! down to the least significant bit. The transmitter has an ordered set of Nt taps, and a *member* is a position in
//! that set. As in the paper, a block is a matrix with a column for each slot.
//!
//! | files | job |
//! |---|---|
//! | `modulation`, `codebook`, `encoder` | PA-DSM's alphabet, and its differential encoder |
//! | `lcml`, `exhaustive`, `feedback` | hard decisions: the paper's LC-ML, its reference, and decision feedback |
//! | `soft`, `llr` | max-log soft values, and their scaling to LLRs |
//! | `coherent` | PA-DSM decisions behind the wideband equaliser |
//! | `baseline`, `pilots`, `estimator` | the coherent schemes that the paper compares with: SM and 16-QAM |
//! | `scheme`, `detector`, [`blocks`] | the traits and the plain interface for a program's own parts |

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
pub(crate) mod psk;
mod scheme;
mod search;
mod separation;
mod soft;

pub use baseline::qam16;
pub use batch::{Batch, Blocks, Delayed};
pub(crate) use codebook::Entry;
pub use coherent::Coherent;
pub use detector::{BlockDetector, Detector, ReceivedBody};
pub use encoder::{Encoder, Slot};
pub use estimator::Estimator;
pub use exhaustive::{check_exhaustive, exhaustive};
pub use feedback::Feedback;
pub use lcml::lcml;
pub use llr::{LlrHistogram, differential_llr_scale, scale_to_llrs};
pub use modulation::{MAX_NR, Modulation, check_antennas};
pub use pilots::Pilots;
pub use scheme::{Modem, Scheme};
pub(crate) use scheme::{Schemes, modulate};
pub use search::Detector as Search;
pub use separation::{Separation, separation, swap_share};
pub use soft::soft_bits;

/// The most taps in a block.
pub const MAX_NT: usize = 6;

/// The Gray code of a position in the codebook, or of a PSK phase's index.
pub const fn gray(position: u32) -> u32 {
    position ^ (position >> 1)
}

/// Undoes an inverted spectrum on decided words. Conjugation keeps the order of the taps, and negates every PSK step.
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
