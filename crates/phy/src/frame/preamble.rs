//! The BPSK sequence that starts every frame.
//!
//! The products of adjacent symbols, called *transitions*, form a Golay sequence. The receiver correlates on
//! transitions because a CFO rotates them all by the same angle.

pub const PREAMBLE_SLOTS: usize = 65;

/// The product of preamble symbols `k` and `k + 1`: the Rudin-Shapiro sequence.
pub const fn transition(k: usize) -> f32 {
    if (k & k >> 1).count_ones().is_multiple_of(2) { 1.0 } else { -1.0 }
}

pub const PREAMBLE: [f32; PREAMBLE_SLOTS] = {
    let mut symbols = [1.0; PREAMBLE_SLOTS];
    let mut k = 1;
    while k < PREAMBLE_SLOTS {
        symbols[k] = symbols[k - 1] * transition(k - 1);
        k += 1;
    }
    symbols
};
