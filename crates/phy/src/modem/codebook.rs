//! The permutations that carry the index bits.
//!
//! The builders are `const` so that the detector can unroll its search over the small codebooks.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Mutex, OnceLock, PoisonError};

use crc::{CRC_12_DECT, Crc};

use super::{MAX_NT, gray, ungray};
use padsm_common::error::{Result, require};

/// One permutation matrix, packed: three bits for the row of each column's 1, and above them its label, the index bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

/// The number of permutations in use: the largest power of two up to `nt!`.
pub const fn size(nt: usize) -> usize {
    1 << FACTORIAL[nt].ilog2()
}

/// A list of distinct permutations, whose length is a power of two.
#[derive(PartialEq, Eq)]
pub struct Codebook {
    nt: usize,
    /// The permutations in list order. Position `q` has the label `gray(q)`.
    pub entries: Vec<Entry>,
    /// For each label, the row of the 1 in each column.
    pub rows_by_label: Vec<[u8; 8]>,
}

impl Codebook {
    fn new(nt: usize, entries: Vec<Entry>) -> Self {
        let rows = |entry: Entry| std::array::from_fn(|t| if t < nt { entry.row(t) as u8 } else { 0 });
        let labels = 0..entries.len() as u32;
        Self {
            nt,
            rows_by_label: labels.map(|label| rows(entries[ungray(label) as usize])).collect(),
            entries,
        }
    }

    /// The paper's codebook for `nt` taps.
    pub fn paper(nt: usize) -> &'static Self {
        static BOOKS: [OnceLock<Codebook>; MAX_NT] = [const { OnceLock::new() }; MAX_NT];
        BOOKS[nt - 1].get_or_init(|| Self::new(nt, build(nt)[..size(nt)].into()))
    }

    /// The codebook with these rows. Each distinct codebook is leaked once, so that a `Modulation` can be `Copy`.
    pub fn of_rows(nt: usize, rows: &[impl AsRef<[usize]>]) -> Result<&'static Self> {
        static KEPT: Mutex<BTreeMap<(usize, &[Entry]), &Codebook>> = Mutex::new(BTreeMap::new());
        require!(
            rows.len().is_power_of_two() && rows.len() <= size(nt),
            "the codebook has {} rows; with Nt={nt}, list a power of two of them, up to {}",
            rows.len(),
            size(nt)
        );
        let mut entries = Vec::new();
        for (position, row) in rows.iter().map(AsRef::as_ref).enumerate() {
            require!(
                row.len() == nt && (0..nt).all(|tap| row.contains(&tap)),
                "row {position} of the codebook is no order of {nt} taps; write each of 0 to {} once",
                nt - 1
            );
            let first = rows.iter().position(|other| other.as_ref() == row).unwrap_or(position);
            require!(
                first == position,
                "rows {first} and {position} of the codebook are the same; list different orders"
            );
            let packed = row.iter().rfold(0, |packed, &tap| packed << Entry::ROW_BITS | tap as u32);
            entries.push(Entry(packed | gray(position as u32) << Entry::LABEL_SHIFT));
        }
        let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = BTreeMap::get(&kept, &(nt, &entries[..])) {
            return Ok(known);
        }
        let book: &Self = Box::leak(Box::new(Self::new(nt, entries)));
        kept.insert((nt, &book.entries), book);
        Ok(book)
    }

    /// The CRC-12 of the rows, with a byte for each entry.
    pub fn checksum(&self) -> u16 {
        let bytes = self.entries.iter().flat_map(|entry| (0..self.nt).map(|t| entry.row(t) as u8));
        Crc::<u16>::new(&CRC_12_DECT).checksum(&Vec::from_iter(bytes))
    }
}

/// Writes the rows as the paper does: `012 021 120 102`.
impl fmt::Display for Codebook {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let spell = |entry: &Entry| (0..self.nt).map(|t| entry.row(t).to_string()).collect::<String>();
        formatter.write_str(&Vec::from_iter(self.entries.iter().map(spell)).join(" "))
    }
}

impl fmt::Debug for Codebook {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "[{self}]")
    }
}

/// The paper's codebook, padded to the largest size.
pub const fn build(nt: usize) -> [Entry; LARGEST] {
    // Nt=3 has its own table in the paper: 012 021 120 102, by lexicographic rank.
    const TABLE_OF_THREE: [usize; 4] = [0, 1, 3, 2];
    let mut all = [Entry(0); FACTORIAL[MAX_NT]];
    let mut rank = 0;
    while rank < FACTORIAL[nt] {
        all[rank] = permutation(nt, rank);
        rank += 1;
    }

    // The greedy rule: add the permutation with the largest Hamming distance from the chosen permutations. The first wins a tie.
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
        Codebook::paper(nt).to_string().split(' ').map(str::to_owned).collect()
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
        let labels: Vec<_> = Codebook::paper(3).entries.iter().map(|entry| entry.label()).collect();
        assert_eq!(labels, [0b00, 0b01, 0b11, 0b10]);
    }

    #[test]
    fn a_list_is_checked_and_kept_once() {
        let rows = [[1, 2, 0], [0, 1, 2]];
        let book = Codebook::of_rows(3, &rows).unwrap();
        assert_eq!(book.to_string(), "120 012");
        assert!(std::ptr::eq(book, Codebook::of_rows(3, &rows).unwrap()));
        let refusal = |rows: &[&[usize]]| Codebook::of_rows(3, rows).unwrap_err().to_string();
        assert!(refusal(&[]).contains("has 0 rows"));
        assert!(refusal(&[&[0, 1, 2], &[1, 2, 0], &[2, 0, 1]]).contains("power of two"));
        assert!(refusal(&[&[0, 1, 2], &[0, 1, 2]]).contains("rows 0 and 1"));
        for row in [&[0, 1][..], &[0, 1, 1], &[1, 2, 3], &[0, 1, 2, 3]] {
            assert!(refusal(&[&[0, 1, 2], row]).contains("row 1 of the codebook is no order"));
        }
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
