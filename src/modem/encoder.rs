//! The differential encoder, `S_k = S_(k-1) · A_q · D`.

use num_complex::Complex32;

use super::codebook::{Entry, codebook};
use super::{Modulation, ungray};

/// What one slot radiates: which member of the tap set, and at which of 16 phases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Slot(u8);

impl Slot {
    /// The number of phases. Smaller PSK orders use every second, fourth or eighth.
    pub const PHASES: usize = 16;
    /// No tap and no signal.
    pub const IDLE: Self = Self(0x70);

    pub const fn new(member: usize, phase: usize) -> Self {
        Self((member << 4 | (phase % Self::PHASES)) as u8)
    }

    /// The position in the tap set, or a value past every set for [`Slot::IDLE`].
    pub fn member(self) -> usize {
        usize::from(self.0 >> 4) & 7
    }

    pub fn phase(self) -> usize {
        usize::from(self.0 & 15)
    }

    /// The unit symbol, or zero for [`Slot::IDLE`].
    #[inline(always)]
    pub fn symbol(self) -> Complex32 {
        const COSINES: [f32; Slot::PHASES] = {
            let [a, b, c] = [0.923_879_5, std::f32::consts::FRAC_1_SQRT_2, 0.382_683_43];
            [1.0, a, b, c, 0.0, -c, -b, -a, -1.0, -a, -b, -c, 0.0, c, b, a]
        };
        let symbol = Complex32::new(COSINES[self.phase()], COSINES[(self.phase() + 12) % Self::PHASES]);
        if self == Self::IDLE { Complex32::ZERO } else { symbol }
    }
}

/// Keeps the state `S_k` as a permutation and whole phase steps, so that it never drifts.
pub struct Encoder {
    modulation: Modulation,
    book: &'static [Entry],
    state: [Slot; 8],
}

impl Encoder {
    /// Starts from the reference block, `S_0 = I`.
    pub fn new(modulation: Modulation) -> Self {
        let state = std::array::from_fn(|t| Slot::new(t, 0));
        Self { modulation, book: codebook(modulation.nt()), state }
    }

    /// The slots of the current block.
    pub fn block(&self) -> &[Slot] {
        &self.state[..self.modulation.nt()]
    }

    /// Moves on to the block that carries `word`, and returns its slots.
    #[inline]
    pub fn encode(&mut self, word: u64) -> &[Slot] {
        self.state = self.after(self.state, word, self.modulation.nt());
        self.block()
    }

    /// Moves through the blocks that carry `words`, and appends their slots.
    pub fn encode_all(&mut self, words: &[u64], slots: &mut Vec<Slot>) {
        let start = slots.len();
        slots.resize(start + words.len() * self.modulation.nt(), Slot::IDLE);
        let sized = [
            Self::fill::<1>,
            Self::fill::<2>,
            Self::fill::<3>,
            Self::fill::<4>,
            Self::fill::<5>,
            Self::fill::<6>,
        ];
        sized[self.modulation.nt() - 1](self, words, &mut slots[start..]);
    }

    fn fill<const NT: usize>(&mut self, words: &[u64], slots: &mut [Slot]) {
        let mut state = self.state;
        for (block, &word) in slots.as_chunks_mut::<NT>().0.iter_mut().zip(words) {
            state = self.after(state, word, NT);
            block.copy_from_slice(&state[..NT]);
        }
        self.state = state;
    }

    /// The state that follows `before`. The slots are the bytes of one number, which stays in a register.
    #[inline(always)]
    fn after(&self, before: [Slot; 8], mut word: u64, nt: usize) -> [Slot; 8] {
        const PHASES: u64 = u64::from_le_bytes([15; 8]);
        let (before, bits) = (u64::from_le_bytes(bytemuck::cast(before)), self.modulation.psk_bits());
        let entry = self.book[ungray((word >> (nt as u32 * bits)) as u32) as usize];
        let (mut moved, mut steps) = (0, 0);
        for t in (0..nt).rev() {
            moved = moved << 8 | before >> (8 * entry.row(t)) & 0xff;
            steps = steps << 8 | word & ((1 << bits) - 1);
            word >>= bits;
        }
        // Each label becomes its place on the circle of 16 phases.
        steps ^= steps >> 1 & PHASES;
        steps ^= steps >> 2 & PHASES;
        let turned = (moved & PHASES) + (steps << (4 - bits));
        bytemuck::cast((moved & !PHASES | turned & PHASES).to_le_bytes())
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use crate::math::{phasor, random};
    use crate::modem::{MAX_NT, gray};

    type Matrix = [[Complex32; MAX_NT]; MAX_NT];

    fn matrix(slots: &[Slot]) -> Matrix {
        let mut matrix = Matrix::default();
        for (t, slot) in slots.iter().enumerate() {
            matrix[slot.member()][t] = slot.symbol();
        }
        matrix
    }

    #[test]
    fn many_words_at_once_give_the_same_slots() {
        let mut random = random(2, &[]);
        for modulation in Modulation::all() {
            let words = [(); 20].map(|()| random.next_u64() >> (64 - modulation.block_bits()));
            let (mut single, mut bulk, mut slots) =
                (Encoder::new(modulation), Encoder::new(modulation), Vec::new());
            words.chunks(7).for_each(|words| bulk.encode_all(words, &mut slots));
            assert_eq!(slots, words.map(|word| single.encode(word).to_vec()).concat(), "{modulation}");
        }
    }

    #[test]
    fn each_block_is_the_last_one_times_the_information_matrix() {
        let mut random = random(1, &[]);
        for modulation in Modulation::all() {
            let (nt, psk) = (modulation.nt(), modulation.psk());
            let mut encoder = Encoder::new(modulation);
            for _ in 0..50 {
                let position = random.next_u32() % codebook(nt).len() as u32;
                let mut word = u64::from(gray(position));
                let mut information = Matrix::default();
                for t in 0..nt {
                    let phase = random.next_u32() % psk as u32;
                    word = word << modulation.psk_bits() | u64::from(gray(phase));
                    information[codebook(nt)[position as usize].row(t)][t] =
                        phasor(f64::from(phase) / psk as f64);
                }
                let before = matrix(encoder.block());
                let after = matrix(encoder.encode(word));
                for (row, column) in (0..nt * nt).map(|i| (i / nt, i % nt)) {
                    let product: Complex32 = (0..nt).map(|k| before[row][k] * information[k][column]).sum();
                    assert!((product - after[row][column]).norm() < 1e-5, "{modulation}");
                }
            }
        }
    }
}
