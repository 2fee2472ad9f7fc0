//! The permutations that carry the index bits.
//!
//! The builders are `const` so that the detector can unroll its search over the small books.

use std::sync::OnceLock;

use super::{MAX_NT, gray, ungray};

/// One permutation and its label: three bits for each column's row, then the index bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry(pub u32);

impl Entry {
    pub const ROW_BITS: u32 = 3;
    pub const LABEL_SHIFT: u32 = Self::ROW_BITS * MAX_NT as u32;

    /// The row of the 1 in column `t`.
    #[inline(always)]
    pub const fn row(self, t: usize) -> usize {
        (self.0 >> (Self::ROW_BITS * t as u32)) as usize & 7
    }

    pub const fn label(self) -> u32 {
        self.0 >> Self::LABEL_SHIFT
    }

    /// The number of columns in which two unlabelled permutations differ.
    const fn distance(self, other: Self) -> u32 {
        let differ = self.0 ^ other.0;
        ((differ | differ >> 1 | differ >> 2) & 0o111_111).count_ones()
    }
}

const FACTORIAL: [usize; MAX_NT + 1] = [1, 1, 2, 6, 24, 120, 720];
const LARGEST: usize = size(MAX_NT);

/// The number of permutations in use: the largest power of two within `nt!`.
pub const fn size(nt: usize) -> usize {
    1 << FACTORIAL[nt].ilog2()
}

/// The codebook for `nt` taps, in list order.
pub fn codebook(nt: usize) -> &'static [Entry] {
    static BOOKS: [OnceLock<[Entry; LARGEST]>; MAX_NT] = [const { OnceLock::new() }; MAX_NT];
    &BOOKS[nt - 1].get_or_init(|| build(nt))[..size(nt)]
}

/// For each label, the row of the 1 in each column.
pub fn rows_by_label(nt: usize) -> &'static [[u8; 8]] {
    static TABLES: [OnceLock<Vec<[u8; 8]>>; MAX_NT] = [const { OnceLock::new() }; MAX_NT];
    TABLES[nt - 1].get_or_init(|| {
        let rows = |entry: Entry| std::array::from_fn(|t| if t < nt { entry.row(t) as u8 } else { 0 });
        Vec::from_iter((0..size(nt) as u32).map(|label| rows(codebook(nt)[ungray(label) as usize])))
    })
}

/// The codebook, padded to the largest size.
pub const fn build(nt: usize) -> [Entry; LARGEST] {
    // Nt=3 has its own table in the paper: 012 021 120 102, by lexicographic rank.
    const TABLE_OF_THREE: [usize; 4] = [0, 1, 3, 2];
    let mut all = [Entry(0); FACTORIAL[MAX_NT]];
    let mut rank = 0;
    while rank < FACTORIAL[nt] {
        all[rank] = permutation(nt, rank);
        rank += 1;
    }

    // The greedy rule: add the permutation farthest from those chosen, the first on a tie.
    let mut book = [Entry(0); LARGEST];
    let mut nearest = [u32::MAX; FACTORIAL[MAX_NT]];
    let (mut position, mut farthest) = (0, 0);
    while position < size(nt) {
        let chosen = all[if nt == 3 { TABLE_OF_THREE[position] } else { farthest }];
        book[position] = Entry(chosen.0 | gray(position as u32) << Entry::LABEL_SHIFT);
        (rank, farthest) = (0, 0);
        while rank < FACTORIAL[nt] {
            if all[rank].distance(chosen) < nearest[rank] {
                nearest[rank] = all[rank].distance(chosen);
            }
            if nearest[rank] > nearest[farthest] {
                farthest = rank;
            }
            rank += 1;
        }
        position += 1;
    }
    book
}

/// The permutation of `nt` rows with the given lexicographic rank.
const fn permutation(nt: usize, mut rank: usize) -> Entry {
    let mut unused: u32 = (1 << nt) - 1;
    let (mut rows, mut t) = (0, 0);
    while t < nt {
        let mut candidates = unused;
        while rank >= FACTORIAL[nt - 1 - t] {
            rank -= FACTORIAL[nt - 1 - t];
            candidates &= candidates - 1;
        }
        let row = candidates.trailing_zeros();
        unused &= !(1 << row);
        rows |= row << (Entry::ROW_BITS * t as u32);
        t += 1;
    }
    Entry(rows)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn spelled(nt: usize) -> Vec<String> {
        let spell = |entry: &Entry| (0..nt).map(|t| entry.row(t).to_string()).collect();
        codebook(nt).iter().map(spell).collect()
    }

    #[test]
    fn small_books_are_the_papers() {
        assert_eq!(spelled(1).join(" "), "0");
        assert_eq!(spelled(2).join(" "), "01 10");
        assert_eq!(spelled(3).join(" "), "012 021 120 102");
        assert_eq!(
            spelled(4).join(" "),
            "0123 1032 2301 3210 0231 0312 1203 1320 2013 2130 3021 3102 0132 0213 0321 1023"
        );
        let labels: Vec<_> = codebook(3).iter().map(|entry| entry.label()).collect();
        assert_eq!(labels, [0b00, 0b01, 0b11, 0b10]);
    }

    #[test]
    fn large_books_hold_distinct_permutations() {
        for (nt, size) in [(5, 64), (6, 512)] {
            let book = spelled(nt);
            assert_eq!(book.iter().collect::<HashSet<_>>().len(), size);
            assert!(book.iter().all(|rows| rows.chars().collect::<HashSet<_>>().len() == nt));
        }
    }
}
