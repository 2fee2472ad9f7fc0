//! The differential encoder, `S_k = S_(k-1) · A_q · D`.

use fearless_simd::prelude::*;
use fearless_simd::{u8x16, u64x2};
use num_complex::Complex32;

use super::Modulation;
use crate::simd::{Backend, vectorized};

/// What one slot radiates: which member of the tap set, and at which of 16 phases.
///
/// The member is in the top three bits and the phase in the bottom four. The bit between the two fields takes the
/// carry when phases are added, and is then cleared. A slot with that bit set is silent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Slot(u8);

impl Slot {
    /// The number of phases. Smaller PSK orders use every second, fourth or eighth.
    pub const PHASES: usize = 16;
    /// No tap and no signal.
    pub const IDLE: Self = Self(0xf0);
    /// The first tap of the set, and no signal.
    pub const SILENT: Self = Self(Self::CARRY);
    const CARRY: u8 = 0x10;

    pub const fn new(member: usize, phase: usize) -> Self {
        Self((member << 5 | (phase % Self::PHASES)) as u8)
    }

    /// The position in the tap set, or a value above any Nt for [`Slot::IDLE`].
    pub fn member(self) -> usize {
        usize::from(self.0 >> 5)
    }

    /// [`Slot::member`] for 16 slots at once.
    #[inline(always)]
    pub fn members<S: Simd>(simd: S, slots: [Self; 16]) -> u8x16<S> {
        u8x16::simd_from(simd, bytemuck::cast::<_, [u8; 16]>(slots)) >> 5
    }

    /// The phase, or [`PHASES`](Self::PHASES) if there is no signal.
    pub fn phase(self) -> usize {
        usize::from(self.0 & 31)
    }

    /// The unit symbol, or zero if there is no signal.
    #[inline(always)]
    pub fn symbol(self) -> Complex32 {
        const COSINES: [f32; Slot::PHASES] = {
            let [a, b, c] = [0.923_879_5, std::f32::consts::FRAC_1_SQRT_2, 0.382_683_43];
            [1.0, a, b, c, 0.0, -c, -b, -a, -1.0, -a, -b, -c, 0.0, c, b, a]
        };
        let cosine = |ahead: usize| COSINES[(self.phase() + ahead) % Self::PHASES];
        let symbol = Complex32::new(cosine(0), cosine(12));
        if self.phase() == Self::PHASES { Complex32::ZERO } else { symbol }
    }
}

/// Keeps the state `S_k` as a permutation and whole phase steps, so that no rounding error builds up.
#[derive(Clone, Copy)]
pub struct Encoder {
    modulation: Modulation,
    rows: &'static [[u8; 8]],
    state: [Slot; 8],
}

impl Encoder {
    /// Starts from the reference block, `S_0 = I`.
    pub fn new(modulation: Modulation) -> Self {
        let state = std::array::from_fn(|t| Slot::new(t, 0));
        Self { modulation, rows: modulation.rows_by_label(), state }
    }

    #[inline(always)]
    pub fn modulation(&self) -> Modulation {
        self.modulation
    }

    /// The slots of the current block.
    #[inline(always)]
    pub fn block(&self) -> &[Slot] {
        &self.state[..self.modulation.nt()]
    }

    /// Moves on to the block that carries `word`, and returns its slots.
    #[inline(always)]
    pub fn encode(&mut self, word: u64) -> &[Slot] {
        self.state = self.peek(self.modulation.nt(), word);
        self.block()
    }

    /// Returns the block that would carry `word` next, without moving on. A constant `nt` lets the loop unroll.
    #[inline(always)]
    pub fn peek(&self, nt: usize, word: u64) -> [Slot; 8] {
        let bits = self.modulation.psk_bits();
        let (before, rows) = (&self.state, self.rows[(word >> (nt as u32 * bits)) as usize]);
        let moved =
            rows[..nt].iter().rfold(0, |moved, &row| moved << 8 | u64::from(before[row as usize & 7].0));
        let rotated = (moved + steps(word, nt, bits)) & !u64::from_le_bytes([Slot::CARRY; 8]);
        bytemuck::cast(rotated.to_le_bytes())
    }

    /// Moves through the blocks that carry `words`, and appends their slots.
    pub fn encode_all(&mut self, backend: Backend, words: &[u64], slots: &mut Vec<Slot>) {
        let start = slots.len();
        slots.resize(start + words.len() * self.modulation.nt(), Slot::IDLE);
        let bytes = bytemuck::cast_slice_mut(&mut slots[start..]);
        vectorized!(backend, simd => match self.modulation.nt() {
            1 => self.fill::<_, 1>(simd, words, bytes),
            2 => self.fill::<_, 2>(simd, words, bytes),
            3 => self.fill::<_, 3>(simd, words, bytes),
            4 => self.fill::<_, 4>(simd, words, bytes),
            5 => self.fill::<_, 5>(simd, words, bytes),
            _ => self.fill::<_, 6>(simd, words, bytes),
        });
    }

    /// The vector kernel. Each block depends on the previous block through only one shuffle, one addition and one mask.
    #[inline(always)]
    fn fill<S: Simd, const NT: usize>(&mut self, simd: S, words: &[u64], slots: &mut [u8]) {
        const RUN: usize = 64;
        let vector = |bytes: [u8; 8]| -> u8x16<S> { u64x2::splat(simd, u64::from_ne_bytes(bytes)).bitcast() };
        let (bits, rows) = (self.modulation.psk_bits(), self.rows);
        let (mut state, mut rotations) = (vector(bytemuck::cast(self.state)), [0; RUN]);
        for (words, blocks) in words.chunks(RUN).zip(slots.as_chunks_mut::<NT>().0.chunks_mut(RUN)) {
            for (rotation, &word) in rotations.iter_mut().zip(words) {
                *rotation = steps(word, NT, bits);
            }
            for ((block, &word), rotation) in blocks.iter_mut().zip(words).zip(&rotations) {
                let moved =
                    state.swizzle_dyn_within_blocks(vector(rows[(word >> (NT as u32 * bits)) as usize]));
                state = (moved + vector(rotation.to_le_bytes())) & !Slot::CARRY;
                block.copy_from_slice(&state.to_array()[..NT]);
            }
        }
        self.state = bytemuck::pod_read_unaligned(&state.to_array()[..8]);
    }
}

/// A word's PSK labels as steps on the circle of 16 phases, one to a byte, with slot 0 in the lowest.
#[inline(always)]
fn steps(word: u64, nt: usize, bits: u32) -> u64 {
    const LABELS: u64 = u64::from_le_bytes([15; 8]);
    let mut steps = 0;
    for t in 0..nt as u32 {
        steps |= (word >> ((nt as u32 - 1 - t) * bits) & ((1 << bits) - 1)) << (8 * t);
    }
    // This undoes the Gray code in every byte at once.
    steps ^= steps >> 1 & LABELS;
    steps ^= steps >> 2 & LABELS;
    steps << (4 - bits)
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use crate::modem::{MAX_NT, gray};
    use padsm_common::math::{phasor, random};

    #[test]
    fn the_block_worked_in_the_manual_is_right() {
        let mut encoder = Encoder::new(Modulation::new(3, 4).unwrap());
        assert_eq!(encoder.encode(0b1101_1110), [Slot::new(1, 4), Slot::new(2, 8), Slot::new(0, 12)]);
    }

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
        for modulation in Modulation::all_and_own() {
            let words = [(); 200].map(|()| random.next_u64() >> (64 - modulation.block_bits()));
            let mut single = Encoder::new(modulation);
            let expected = words.map(|word| single.encode(word).to_vec()).concat();
            for backend in Backend::available() {
                let (mut bulk, mut slots) = (Encoder::new(modulation), Vec::new());
                words.chunks(77).for_each(|words| bulk.encode_all(backend, words, &mut slots));
                assert_eq!(slots, expected, "{modulation} on {backend}");
            }
        }
    }

    #[test]
    fn each_block_is_the_last_one_times_the_information_matrix() {
        let mut random = random(1, &[]);
        for modulation in Modulation::all_and_own() {
            let (nt, psk) = (modulation.nt(), modulation.psk());
            let mut encoder = Encoder::new(modulation);
            for _ in 0..50 {
                let position = random.next_u32() % modulation.codebook().len() as u32;
                let mut word = u64::from(gray(position));
                let mut information = Matrix::default();
                for t in 0..nt {
                    let phase = random.next_u32() % psk as u32;
                    word = word << modulation.psk_bits() | u64::from(gray(phase));
                    information[modulation.codebook()[position as usize].row(t)][t] =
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
