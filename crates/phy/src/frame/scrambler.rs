//! Scrambles (whitens) a frame's body with PRBS-15, so that any data gives a balanced signal.

use std::sync::LazyLock;

/// The period of PRBS-15 in bits. It is odd, so the byte sequence has this period too.
const PERIOD: usize = (1 << 15) - 1;

/// The PRBS-15 sequence: `x^15 + x^14 + 1` from a register of all ones, most significant bit first.
static SEQUENCE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut register = 0x7fffu16;
    let next_byte = |_| {
        for _ in 0..8 {
            register = register << 1 | (register >> 14 ^ register >> 13) & 1;
        }
        register as u8
    };
    (0..PERIOD).map(next_byte).collect()
});

/// XORs `bytes`, which may be at most one period long, with the PRBS from its byte `start`. Applying it twice
/// restores the input.
pub fn scramble(bytes: &mut [u8], start: u64) {
    let (wrapped, first) = SEQUENCE.split_at((start % PERIOD as u64) as usize);
    let (head, tail) = bytes.split_at_mut(bytes.len().min(first.len()));
    for (bytes, masks) in [(head, first), (tail, wrapped)] {
        for (byte, mask) in bytes.iter_mut().zip(masks) {
            *byte ^= mask;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sequence_is_maximal_and_wraps() {
        assert_eq!(SEQUENCE[..6], [0x00, 0x02, 0x00, 0x0c, 0x00, 0x28]);
        assert_eq!(SEQUENCE.iter().map(|byte| byte.count_ones()).sum::<u32>(), 8 << 14);
        let mut bytes = [0; 4];
        scramble(&mut bytes, 2 * PERIOD as u64 - 2);
        assert_eq!(bytes, [SEQUENCE[PERIOD - 2], SEQUENCE[PERIOD - 1], 0x00, 0x02]);
    }
}
