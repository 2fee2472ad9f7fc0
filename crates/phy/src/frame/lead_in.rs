//! The lead-in of a long frame: a sync word and copies of the header, for SNRs at which the preamble is missed.
//!
//! All of it is differential BPSK, so it needs neither a phase reference nor an exact CFO.

use std::sync::LazyLock;

use super::scrambler::scramble;
use super::{HEADER_SLOTS, Header, PREAMBLE_SLOTS, sign, transition};

/// Length of the sync word in slots. Its first slot is only the phase reference for the second.
pub const SYNC_SLOTS: usize = 1 + 3 * THIRD;
/// Number of times that the header is repeated in the lead-in.
pub const COPIES: usize = 7;
pub const SLOTS: usize = SYNC_SLOTS + COPIES * HEADER_SLOTS;
const THIRD: usize = PREAMBLE_SLOTS - 1;

/// Returns the product of the sync word's symbols `k` and `k + 1`. These products are the Golay complement of
/// the preamble's, repeated three times with the signs + + −.
pub fn sync_transition(k: usize) -> f32 {
    if (k % THIRD >= THIRD / 2) != (k >= 2 * THIRD) { -transition(k % THIRD) } else { transition(k % THIRD) }
}

/// Returns the ±1 scrambling sign of symbol `k`, where `k` counts through all copies of the header.
pub fn mask(k: usize) -> f32 {
    static BYTES: LazyLock<[u8; (COPIES * HEADER_SLOTS).div_ceil(8)]> = LazyLock::new(|| {
        let mut bytes = [0; _];
        scramble(&mut bytes, 2000);
        bytes
    });
    sign([BYTES[k / 8]], k)
}

/// Returns the lead-in's differential symbols: the product of each BPSK symbol with the next.
pub fn transitions(header: &Header) -> impl Iterator<Item = f32> + use<> {
    let symbols = header.symbols();
    let copies = (0..COPIES * HEADER_SLOTS).map(move |k| mask(k) * symbols[k % HEADER_SLOTS]);
    (0..SYNC_SLOTS - 1).map(sync_transition).chain(copies)
}

/// The BPSK symbols of a lead-in.
pub fn symbols(header: &Header) -> impl Iterator<Item = f32> + use<> {
    [1.0].into_iter().chain(transitions(header)).scan(1.0, |symbol, transition| {
        *symbol *= transition;
        Some(*symbol)
    })
}
