//! Inverts the convolutional code when no coded bit is wrong, eight coded bits at a time.

use super::trellis::{Puncturing, STATES, output};
use crate::fec::interleaver::{interleaver_stride, strided_bytes};

/// Lookup tables that invert the encoder eight coded bits at a time. An entry holds the message bits in its
/// low byte, and in its high byte flags for coded bits that are inconsistent with them. The code is linear,
/// so the result is the XOR of the entry for the encoder state and the entry for the coded byte.
pub struct Inverse {
    steps: usize,
    states: [u16; STATES],
    bytes: [u16; 256],
}

impl Inverse {
    pub const HALF: Self = Self::new(Puncturing::HALF);
    pub const THREE_QUARTERS: Self = Self::new(Puncturing::THREE_QUARTERS);

    /// Builds the tables.
    const fn new(code: Puncturing) -> Self {
        let steps = code.steps_per_byte();
        let (mut inverse, mut index) = (Self { steps, states: [0; STATES], bytes: [0; 256] }, 0);
        while index < 256 {
            inverse.states[index % STATES] = Self::entry(code, steps, index % STATES, 0);
            inverse.bytes[index] = Self::entry(code, steps, 0, index as u8);
            index += 1;
        }
        inverse
    }

    /// Computes one table entry by running `steps` steps of [`Puncturing::read_clean`] on the byte `coded`,
    /// from the state `register`.
    const fn entry(code: Puncturing, steps: usize, mut register: usize, mut coded: u8) -> u16 {
        let (mut wrong, mut step) = (0, 0);
        while step < steps {
            let sent = code.0[step % code.0.len()];
            register = register << 1 | ((coded >= 0x80) != output(register << 1, !sent[0] as usize)) as usize;
            coded <<= 1;
            if sent[0] && sent[1] {
                wrong = wrong << 1 | ((coded >= 0x80) != output(register, 1)) as u16;
                coded <<= 1;
            }
            step += 1;
        }
        wrong << 8 | (register % (1 << steps)) as u16
    }

    /// Recovers `message` from a body's interleaved hard `bits` (0 or 1). Returns `false` at the first bit
    /// that is inconsistent with the code. Some tail bits are not checked. `runs` is scratch space as long as
    /// `bits`.
    #[inline(always)]
    pub fn read(&self, bits: &[u8], runs: &mut [u8], message: &mut [u8]) -> bool {
        let mut next = strided_bytes(bits, interleaver_stride(bits.len()), runs);
        let (mut register, mut unread) = (0, 0);
        for byte in message {
            while unread < 8 {
                let entry = self.states[register % STATES] ^ self.bytes[usize::from(next())];
                if entry > 0xff {
                    return false;
                }
                (register, unread) = (register << self.steps | usize::from(entry), unread + self.steps);
            }
            unread -= 8;
            *byte = (register >> unread) as u8;
        }
        true
    }
}

/// The eight bits of a byte, the most significant first.
#[inline(always)]
pub fn spread(byte: u8) -> [u8; 8] {
    (u64::from(byte).wrapping_mul(0x8040_2010_0804_0201) >> 7 & 0x0101_0101_0101_0101).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use crate::fec::interleaver::interleaver;
    use padsm_common::math::random;

    #[test]
    fn it_reads_the_message_and_notices_a_wrong_bit() {
        assert_eq!(spread(0b1011_0001), [1, 0, 1, 1, 0, 0, 0, 1]);
        let codes =
            [(Puncturing::HALF, &Inverse::HALF), (Puncturing::THREE_QUARTERS, &Inverse::THREE_QUARTERS)];
        for ((code, inverse), size) in
            codes.into_iter().flat_map(|code| (4..40).map(move |size| (code, size)))
        {
            let mut message = vec![0; size];
            random(size as u64, &[]).fill_bytes(&mut message);
            let mut bits = vec![0; code.length(size) + size % 5];
            let (mut place, mut read) = (interleaver(bits.len()), vec![0; size]);
            code.encode(&message, |bit| bits[place()] = bit.into());
            assert!(inverse.read(&bits, &mut [7; 700], &mut read) && read == message, "{size}");
            let mut place = interleaver(bits.len());
            for wrong in (0..code.length(size) - 32).map(|_| place()) {
                bits[wrong] ^= 1;
                assert!(!inverse.read(&bits, &mut [7; 700], &mut read), "{size}, {wrong}");
                bits[wrong] ^= 1;
            }
        }
    }
}
