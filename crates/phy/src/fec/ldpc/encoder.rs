//! The encoder, and its inverse for a codeword without errors. Both work on 64 bits at a time.

use super::bits;
use super::graph::{CORE_ROWS, CodeBlock, MAX_CORE_COLUMNS, MAX_LIFTING, PUNCTURED_COLUMNS};

const COLUMN_WORDS: usize = MAX_LIFTING / 64;

/// The message of a code block, as a bit string.
pub type Message = [u64; 22 * COLUMN_WORDS + 1];
/// The bits sent of a code block, as a bit string.
pub type Coded = [u64; 66 * COLUMN_WORDS + 1];
/// One column of a codeword: Z bits, followed by unspecified padding.
type Column = [u64; COLUMN_WORDS + 1];

/// The core columns of a codeword. A column that has not been set is zero.
struct Core<'a> {
    block: &'a CodeBlock,
    /// Each column twice in a row, so that a cyclic shift is a read from an offset.
    doubled: [[u64; 2 * COLUMN_WORDS + 1]; MAX_CORE_COLUMNS],
}

impl<'a> Core<'a> {
    /// Fills the message columns from `first` on.
    fn new(block: &'a CodeBlock, message: &Message, first: usize) -> Self {
        let mut core = Self { block, doubled: Default::default() };
        (first..block.graph.message_columns)
            .for_each(|column| core.set(column, message, column * block.lifting));
        core
    }

    fn set(&mut self, column: usize, source: &[u64], start: usize) {
        let (doubled, lifting) = (&mut self.doubled[column], self.block.lifting);
        doubled.fill(0);
        bits::copy(source, start, doubled, 0, lifting);
        bits::copy(source, start, doubled, lifting, lifting);
    }

    /// Sets a column from its cyclically shifted form: `shifted` is the column rotated by `shift`.
    fn set_unshifted(&mut self, column: usize, shifted: &Column, shift: usize) {
        self.set(column, shifted, 0);
        let doubled = self.doubled[column];
        self.set(column, &doubled, self.block.lifting - shift);
    }

    /// Returns the XOR of the cyclically shifted core columns over all entries of the base graph's `rows`.
    fn parity(&self, rows: std::ops::Range<usize>) -> Column {
        let mut sum = Column::default();
        for edge in rows.flat_map(|row| self.block.edges(row)) {
            let words = &self.doubled[edge.column][edge.shift / 64..][..=COLUMN_WORDS];
            for (index, sum) in sum[..COLUMN_WORDS].iter_mut().enumerate() {
                *sum ^= bits::read(&words[index..], edge.shift % 64);
            }
        }
        sum
    }

    /// The shift of a column in a row, if the row includes the column.
    fn shift(&self, row: usize, column: usize) -> Option<usize> {
        self.block.edges(row).find(|edge| edge.column == column).map(|edge| edge.shift)
    }

    /// Sets the only column of a row that is still unknown, so that the row's checks hold.
    fn solve(&mut self, row: usize, column: usize) {
        let shift = self.shift(row, column).expect("both graphs have this entry");
        self.set_unshifted(column, &self.parity(row..row + 1), shift);
    }
}

/// The bits to send for `message`, which has zeros after its last bit.
pub fn encode(block: &CodeBlock, message: &Message) -> Coded {
    let (mut core, first_parity) = (Core::new(block, message, 0), block.graph.message_columns);
    // Summing the core rows cancels the other parity columns, and two of the first parity column's three
    // entries. The remaining entry gives that column.
    let shift = (0..CORE_ROWS).filter_map(|row| core.shift(row, first_parity)).fold(0, |a, b| a ^ b);
    core.set_unshifted(first_parity, &core.parity(0..CORE_ROWS), shift);
    (0..CORE_ROWS - 1).for_each(|row| core.solve(row, first_parity + row + 1));

    let mut coded = [0; _];
    bits::copy(message, block.punctured_bits(), &mut coded, 0, block.sent_message_bits());
    for (row, start) in (block.sent_message_bits()..block.coded_bits).step_by(block.lifting).enumerate() {
        let parity =
            if row < CORE_ROWS { &core.doubled[first_parity + row][..] } else { &core.parity(row..row + 1) };
        bits::copy(parity, 0, &mut coded, start, block.lifting.min(block.coded_bits - start));
    }
    coded
}

/// Recovers the message from a codeword that is assumed to have no errors. The caller must check the result.
pub fn invert(block: &CodeBlock, coded: &Coded) -> Message {
    let mut message = [0; _];
    bits::copy(coded, 0, &mut message, block.punctured_bits(), block.sent_message_bits());
    let mut core = Core::new(block, &message, PUNCTURED_COLUMNS);
    // Rows 0 and 1 use three parity columns, which every rate sends. Row 1 does not include column 1.
    for parity in 0..3 {
        core.set(
            block.graph.message_columns + parity,
            coded,
            block.sent_message_bits() + parity * block.lifting,
        );
    }
    for (row, column) in [(1, 0), (0, 1)] {
        core.solve(row, column);
        bits::copy(&core.doubled[column], 0, &mut message, column * block.lifting, block.lifting);
    }
    message
}
