//! The paper's modem at symbol level, for programs that bring their own channel or their own detector.
//!
//! A *block* is Nt slots, in which each of the Nt taps radiates once. Its bits are one *word* of
//! [`Modulation::block_bits`]: the index bits on top, then the Gray label of the PSK symbol in slot 0, in
//! slot 1, and so on down to the least significant bit.
//!
//! ```
//! use padsm::blocks::{Encoder, Lcml};
//! use padsm::{Complex32, Modulation};
//!
//! // Two taps and QPSK, to one antenna. The detector is not told these gains.
//! let modulation = Modulation::new(2, 4)?;
//! let gains = [Complex32::new(1.0, 0.2), Complex32::new(-0.1, 0.5)];
//! let sent = [0b1_01_10, 0b0_11_00, 0b1_00_01];
//!
//! let mut encoder = Encoder::new(modulation);
//! let mut slots = encoder.block().to_vec();
//! for word in sent {
//!     slots.extend(encoder.encode(word));
//! }
//! let heard: Vec<_> = slots.iter().map(|slot| gains[slot.member] * slot.symbol).collect();
//!
//! let mut words = Vec::new();
//! Lcml::new(modulation, 1)?.detect(&heard, &mut words)?;
//! assert_eq!(words, sent);
//! # Ok::<(), padsm::Error>(())
//! ```

use num_complex::Complex32;

use super::{Batch, Feedback, MAX_NT, Modulation, Search, check_antennas, exhaustive, lcml, soft_bits};
use crate::simd::{Backend, PLANE};
use padsm_common::error::{Error, require};

/// The permutations of the taps that carry the index bits, as the paper lists them. In a row, entry `t` says
/// which slot of the previous block had the tap that slot `t` now uses. Row `q` carries the Gray code of `q`.
///
/// ```
/// let rows = padsm::blocks::codebook(padsm::Modulation::new(3, 8)?);
/// assert_eq!(rows, [[0, 1, 2], [0, 2, 1], [1, 2, 0], [1, 0, 2]]);
/// # Ok::<(), padsm::Error>(())
/// ```
pub fn codebook(modulation: Modulation) -> Vec<Vec<usize>> {
    let nt = modulation.nt();
    modulation.codebook().iter().map(|entry| (0..nt).map(|t| entry.row(t)).collect()).collect()
}

/// What one slot radiates: the one entry of its column of the paper's `S_k` that is not zero.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Slot {
    /// The tap's place in the set of Nt taps, from 0.
    pub member: usize,
    /// The symbol. A PSK symbol has magnitude 1.
    pub symbol: Complex32,
}

/// The differential encoder, `S_k = S_(k-1) · A_q · D`. `A_q` is the permutation that a word's index bits
/// pick from the [`codebook`], and the diagonal of `D` holds its PSK symbols.
pub struct Encoder {
    inner: super::Encoder,
    mask: u64,
    block: Vec<Slot>,
}

impl Encoder {
    /// Starts at the reference block, `S_0 = I`.
    pub fn new(modulation: Modulation) -> Self {
        let (inner, mask) = (super::Encoder::new(modulation), (1 << modulation.block_bits()) - 1);
        let mut encoder = Self { inner, mask, block: Vec::with_capacity(MAX_NT) };
        encoder.read_block();
        encoder
    }

    /// The slots of the latest block.
    pub fn block(&self) -> &[Slot] {
        &self.block
    }

    /// Moves on to the block that carries the low [`Modulation::block_bits`] of `word`, and gives its slots.
    pub fn encode(&mut self, word: u64) -> &[Slot] {
        self.inner.encode(word & self.mask);
        self.read_block();
        &self.block
    }

    fn read_block(&mut self) {
        self.block.clear();
        self.block.extend(
            self.inner.block().iter().map(|slot| Slot { member: slot.member(), symbol: slot.symbol() }),
        );
    }
}

/// The paper's low-complexity maximum-likelihood (LC-ML) detector. It decides each block against the one
/// before, and needs no channel estimate.
///
/// Its input is whole blocks of matched-filter outputs: slot after slot, with the antennas interleaved. The
/// first block is only the reference for the second, so `1 + n` blocks give `n` words.
pub struct Lcml {
    backend: Backend,
    modulation: Modulation,
    /// The reference blocks, and the blocks that are decided against them.
    batches: [Batch; 2],
}

impl Lcml {
    /// A detector for `nr` antennas.
    ///
    /// # Errors
    /// If `nr` is not from 1 to 4.
    pub fn new(modulation: Modulation, nr: usize) -> Result<Self, Error> {
        check_antennas(nr)?;
        Ok(Self::with_rows(modulation, nr))
    }

    /// Like [`Lcml::new`], for any number of values in a slot. Decision feedback takes at most four.
    #[doc(hidden)]
    pub fn with_rows(modulation: Modulation, rows: usize) -> Self {
        let batches = [(); 2].map(|()| Batch::new(modulation.nt(), rows));
        Self { backend: Backend::default(), modulation, batches }
    }

    /// Appends the word of each block after the first to `words`.
    ///
    /// # Errors
    /// If `blocks` does not hold whole blocks.
    pub fn detect(&mut self, blocks: &[Complex32], words: &mut Vec<u64>) -> Result<(), Error> {
        let (count, value) = self.interleaved(blocks)?;
        self.decide(Search::Lcml, count, value, words, &|| false);
        Ok(())
    }

    /// Appends a soft value for each bit of those words, the most significant first. It is positive for a 0,
    /// and proportional to the max-log likelihood ratio.
    ///
    /// ```
    /// # use padsm::{Complex32, Modulation, blocks::Lcml};
    /// // One tap and 2-PSK: the phase holds, then flips.
    /// let (heard, mut soft) = ([1.0, 0.9, -0.2].map(Complex32::from), Vec::new());
    /// Lcml::new(Modulation::new(1, 2)?, 1)?.detect_softly(&heard, &mut soft)?;
    /// assert!(soft[0] > -soft[1] && soft[1] < 0.0);
    /// # Ok::<(), padsm::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `blocks` does not hold whole blocks.
    pub fn detect_softly(&mut self, blocks: &[Complex32], soft: &mut Vec<f32>) -> Result<(), Error> {
        let (count, value) = self.interleaved(blocks)?;
        self.weigh(count, value, soft, &|| false);
        Ok(())
    }

    /// Returns the number of blocks in `blocks`, and an accessor for the value at a given block, slot and
    /// antenna.
    fn interleaved<'a>(&self, blocks: &'a [Complex32]) -> Result<(usize, impl Value + use<'a>), Error> {
        let (nt, nr) = (self.modulation.nt(), self.batches[0].nr());
        require!(
            blocks.len().is_multiple_of(nt * nr),
            "{} values are not whole blocks; give a multiple of {nt} slots times {nr} antennas",
            blocks.len()
        );
        Ok((blocks.len() / (nt * nr), move |block, t, antenna| blocks[(block * nt + t) * nr + antenna]))
    }

    /// Like [`Lcml::detect`], with a choice of `search`, on `count` blocks read through the accessor `value`.
    /// It stops early once `halted` returns true.
    #[doc(hidden)]
    pub fn decide(
        &mut self,
        search: Search,
        count: usize,
        value: impl Value,
        words: &mut Vec<u64>,
        halted: &dyn Fn() -> bool,
    ) {
        let (backend, modulation, mut feedback) = (self.backend, self.modulation, None);
        self.each_batch(count, value, halted, |[previous, current], count| {
            let mut decided = [0; PLANE];
            lcml(backend, modulation, previous, current, &mut decided);
            match search {
                Search::Lcml => {}
                Search::Feedback => {
                    let (feedback, references) = feedback
                        .get_or_insert_with(|| (Feedback::new(modulation, previous, 0), previous.clone()));
                    feedback.detect(backend, current, 0..count, references, &mut decided);
                }
                Search::Exhaustive => (0..count)
                    .take_while(|_| !halted())
                    .for_each(|lane| decided[lane] = exhaustive(modulation, previous, current, lane)),
            }
            words.extend_from_slice(&decided[..count]);
        });
    }

    /// Like [`Lcml::detect_softly`], on `count` blocks read through the accessor `value`. It stops early once
    /// `halted` returns true.
    #[doc(hidden)]
    pub fn weigh(&mut self, count: usize, value: impl Value, soft: &mut Vec<f32>, halted: &dyn Fn() -> bool) {
        let (backend, modulation) = (self.backend, self.modulation);
        self.each_batch(count, value, halted, |batches, count| {
            _ = soft_bits(backend, modulation, batches, false, 0..count, soft)
        });
    }

    fn each_batch(
        &mut self,
        count: usize,
        value: impl Value,
        halted: &dyn Fn() -> bool,
        mut each: impl FnMut([&Batch; 2], usize),
    ) {
        let (nt, nr, words) = (self.modulation.nt(), self.batches[0].nr(), count.saturating_sub(1));
        for first in (0..words).step_by(PLANE).take_while(|_| !halted()) {
            let count = PLANE.min(words - first);
            for (later, batch) in self.batches.iter_mut().enumerate() {
                for (t, antenna) in (0..nt).flat_map(|t| (0..nr).map(move |antenna| (t, antenna))) {
                    (0..count).for_each(|lane| {
                        batch.set(lane, t, antenna, value(first + later + lane, t, antenna))
                    });
                }
            }
            each(self.batches.each_ref(), count);
        }
    }
}

/// An accessor that returns the received value at a given block, slot and antenna.
pub trait Value: Fn(usize, usize, usize) -> Complex32 {}
impl<T: Fn(usize, usize, usize) -> Complex32> Value for T {}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use padsm_common::math::{complex_gaussian, random};

    #[test]
    fn hard_and_soft_decisions_give_the_words_at_every_size() {
        let mut random = random(3, &[]);
        for modulation in Modulation::all() {
            let (bits, gains) = (
                modulation.block_bits(),
                [(); MAX_NT].map(|()| [(); 3].map(|()| complex_gaussian(&mut random))),
            );
            let sent = Vec::from_iter((0..70).map(|_| random.next_u64()));
            let mut encoder = Encoder::new(modulation);
            let mut slots = encoder.block().to_vec();
            sent.iter().for_each(|&word| slots.extend(encoder.encode(word)));
            let heard = Vec::from_iter(
                slots.iter().flat_map(|slot| gains[slot.member].map(|gain| gain * slot.symbol)),
            );

            let (mut detector, mut words, mut soft) =
                (Lcml::new(modulation, 3).unwrap(), Vec::new(), Vec::new());
            detector.detect(&heard, &mut words).unwrap();
            detector.detect_softly(&heard, &mut soft).unwrap();
            assert_eq!(
                words,
                Vec::from_iter(sent.iter().map(|word| word & ((1 << bits) - 1))),
                "{modulation}"
            );
            let pack = |soft: &[f32]| soft.iter().fold(0, |word, &soft| word << 1 | u64::from(soft < 0.0));
            assert_eq!(Vec::from_iter(soft.chunks(bits as usize).map(pack)), words, "{modulation}");
            assert!(detector.detect(&heard[1..], &mut words).is_err());
        }
    }
}
