//! The size of the modem: how many taps take turns, and the order of the PSK.

use std::fmt;

use super::MAX_NT;
use super::codebook::{self, Codebook, Entry};
use padsm_common::error::{Error, require};

/// The most receive antennas.
pub const MAX_NR: usize = 4;

/// A PA-DSM alphabet: `nt` taps in every order of the codebook, each sending a PSK symbol.
///
/// The default is the paper's 4 bits per slot: four taps and 8-PSK.
///
/// ```
/// # use padsm::Modulation;
/// assert_eq!(Modulation::new(4, 8)?, Modulation::default());
/// assert_eq!(Modulation::new(2, 4)?.bits_per_slot(), 2.5);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Modulation {
    nt: usize,
    psk_bits: u32,
    index_bits: u32,
    book: Book,
}

/// Which codebook a modulation has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Book {
    Paper,
    /// The user's codebook, with its checksum.
    Own(&'static Codebook, u16),
    /// A codebook of which a header gave only the checksum. The first rows of the paper's codebook stand in for it.
    Unknown(u16),
}

/// The bits of a codebook's tag that hold its checksum. The higher bits hold its number of index bits, plus 1.
const CHECKSUM_BITS: u32 = 12;

impl Modulation {
    /// Takes `nt` from 1 (plain differential PSK) to 6, and `psk` of 2, 4, 8 or 16.
    ///
    /// # Errors
    /// If either has another value.
    pub fn new(nt: usize, psk: usize) -> Result<Self, Error> {
        require!((1..=MAX_NT).contains(&nt), "nt is {nt}; use 1 to {MAX_NT}");
        require!([2, 4, 8, 16].contains(&psk), "psk is {psk}; use 2, 4, 8 or 16");
        Ok(Self::of_paper(nt, psk.ilog2()))
    }

    pub(super) fn of_paper(nt: usize, psk_bits: u32) -> Self {
        Self { nt, psk_bits, index_bits: codebook::size(nt).ilog2(), book: Book::Paper }
    }

    /// This modulation with a codebook of your own, listed as [`blocks::codebook`](crate::blocks::codebook) lists the
    /// paper's. Give the result to the [receiver](crate::Receiver::with_codebook) too. Each different list takes 12
    /// bytes a row until the program ends.
    ///
    /// ```
    /// # use padsm::Modulation;
    /// let cyclic = Modulation::new(4, 8)?.with_codebook(&[[0, 1, 2, 3], [1, 2, 3, 0], [2, 3, 0, 1], [3, 0, 1, 2]])?;
    /// assert_eq!(cyclic.bits_per_slot(), 3.5);
    /// # Ok::<(), padsm::Error>(())
    /// ```
    ///
    /// # Errors
    /// Unless the rows are different permutations of 0 to `nt` − 1, and their number is a power of two.
    pub fn with_codebook(self, rows: &[impl AsRef<[usize]>]) -> Result<Self, Error> {
        let own = Codebook::of_rows(self.nt, rows)?;
        let book = if own == Codebook::paper(self.nt) { Book::Paper } else { Book::Own(own, own.checksum()) };
        Ok(Self { index_bits: rows.len().ilog2(), book, ..self })
    }

    /// The user's codebook, if it has one.
    #[doc(hidden)]
    pub fn own_codebook(self) -> Option<&'static Codebook> {
        if let Book::Own(own, _) = self.book { Some(own) } else { None }
    }

    fn tables(self) -> &'static Codebook {
        self.own_codebook().unwrap_or_else(|| Codebook::paper(self.nt))
    }

    /// The permutations, in list order.
    #[doc(hidden)]
    pub fn codebook(self) -> &'static [Entry] {
        &self.tables().entries[..1 << self.index_bits]
    }

    /// For each label, the row of the 1 in each column.
    pub(super) fn rows_by_label(self) -> &'static [[u8; 8]] {
        &self.tables().rows_by_label
    }

    /// The codebook's tag, which identifies it in a header. The paper's codebook has the tag 0.
    #[doc(hidden)]
    pub fn tag(self) -> u16 {
        match self.book {
            Book::Paper => 0,
            Book::Own(_, checksum) | Book::Unknown(checksum) => {
                (self.index_bits as u16 + 1) << CHECKSUM_BITS | checksum
            }
        }
    }

    /// This modulation with the codebook that a header's `tag` names: `expected`'s codebook, or an unknown one. Returns
    /// `None` if no codebook for Nt taps has such a tag.
    #[doc(hidden)]
    pub fn tagged(self, tag: u16, expected: Self) -> Option<Self> {
        let index_bits =
            u32::from(tag >> CHECKSUM_BITS).checked_sub(1).filter(|&bits| bits <= self.index_bits)?;
        let is_expected = (self.nt, tag) == (expected.nt, expected.tag());
        let book = if is_expected { expected.book } else { Book::Unknown(tag % (1 << CHECKSUM_BITS)) };
        Some(Self { index_bits, book, ..self })
    }

    /// Whether a receiver that was given this codebook reads a frame that was sent with `other`.
    #[doc(hidden)]
    pub fn reads(self, other: Self) -> bool {
        other.tag() == if other.nt == self.nt { self.tag() } else { 0 }
    }

    /// The number of taps, which is also the number of slots in a block.
    pub fn nt(self) -> usize {
        self.nt
    }

    /// The number of PSK phases.
    pub fn psk(self) -> usize {
        1 << self.psk_bits
    }

    /// The paper's spectral efficiency.
    pub fn bits_per_slot(self) -> f64 {
        f64::from(self.block_bits()) / self.nt as f64
    }

    /// The bits on one PSK symbol.
    #[doc(hidden)]
    pub fn psk_bits(self) -> u32 {
        self.psk_bits
    }

    /// The squared distance between neighbouring PSK symbols.
    #[doc(hidden)]
    pub fn symbol_distance(self) -> f32 {
        2.0 - 2.0 * super::Slot::new(0, super::Slot::PHASES >> self.psk_bits).symbol().re
    }

    /// The bits on all the PSK symbols of a block.
    #[doc(hidden)]
    pub fn symbol_bits(self) -> u32 {
        self.nt as u32 * self.psk_bits
    }

    /// The bits on the order of the taps in a block.
    pub fn index_bits(self) -> u32 {
        self.index_bits
    }

    /// All the bits of a block: those on the order of the taps, and those on its PSK symbols.
    pub fn block_bits(self) -> u32 {
        self.index_bits() + self.symbol_bits()
    }
}

impl Default for Modulation {
    fn default() -> Self {
        Self::of_paper(4, 3)
    }
}

impl fmt::Display for Modulation {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "Nt={}, {}-PSK", self.nt, self.psk())?;
        match self.book {
            Book::Paper => Ok(()),
            Book::Own(..) => write!(formatter, ", own codebook of {}", 1 << self.index_bits),
            Book::Unknown(_) => write!(formatter, ", unknown codebook of {}", 1 << self.index_bits),
        }
    }
}

/// Refuses an antenna count that the detector does not take.
pub fn check_antennas(nr: usize) -> Result<(), Error> {
    require!((1..=MAX_NR).contains(&nr), "nr is {nr}; use 1 to {MAX_NR}");
    Ok(())
}

#[doc(hidden)]
impl Modulation {
    #[doc(hidden)]
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=MAX_NT).flat_map(|nt| (1..=4).map(move |psk_bits| Self::of_paper(nt, psk_bits)))
    }

    /// Every modulation with the paper's codebook, and then each with a random codebook.
    #[doc(hidden)]
    pub fn all_and_own() -> impl Iterator<Item = Self> {
        let mut random = padsm_common::math::random(16, &[]);
        Self::all().chain(Self::all().map(move |modulation| modulation.shuffled(&mut random)))
    }

    /// This modulation with a random codebook of a random size.
    fn shuffled(self, random: &mut padsm_common::math::Random) -> Self {
        use rand::RngExt;
        use rand::seq::SliceRandom;
        let (count, mut rows) = (1 << random.random_range(0..=self.index_bits), Vec::new());
        while rows.len() < count {
            let mut row = Vec::from_iter(0..self.nt);
            row.shuffle(random);
            if !rows.contains(&row) {
                rows.push(row);
            }
        }
        self.with_codebook(&rows).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spectral_efficiency_is_the_papers() {
        let efficiency = |nt, psk| Modulation::new(nt, psk).unwrap().bits_per_slot();
        assert_eq!(efficiency(4, 8), 4.0);
        assert_eq!(efficiency(3, 8), 11.0 / 3.0);
        assert_eq!(efficiency(1, 2), 1.0);
        assert_eq!(efficiency(6, 16), 5.5);
    }

    #[test]
    fn sizes_out_of_range_are_refused() {
        for (nt, psk) in [(0, 8), (7, 8), (4, 0), (4, 1), (4, 6), (4, 32)] {
            assert!(Modulation::new(nt, psk).is_err());
        }
    }
}
