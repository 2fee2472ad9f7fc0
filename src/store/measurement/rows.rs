//! Which rows of a file belong together: the filter of `--rows`, and the columns that split a file into
//! separate measurements, such as a position or a receiver's number.

use padsm_common::error::{Error, Result, require};

use super::SweepFormat;
use super::cells::number;
use super::headers::NUMBER_WORDS;
use crate::text::{Cells, Table, shown};

/// Words in a header name that mark a column as identifying separate measurements, such as a receiver or a
/// frequency.
const INDEX_WORDS: &str = "rx receiver antenna ant ue user node device mac bssid ssid tx transmitter channel chan ch \
    freq frequency center centre carrier subcarrier band x y z pos position place location loc distance pol \
    polarization polarisation";
/// Words that may follow [`INDEX_WORDS`] in a header name, in addition to [`NUMBER_WORDS`].
const SUFFIXES: &str = "hz khz mhz ghz m cm mm name address addr";

/// The conditions of `--rows`: each column with the value that it must have.
pub struct RowFilter(Vec<(usize, String)>);

impl RowFilter {
    pub fn new(table: &Table, format: &SweepFormat) -> Result<Self> {
        let mut conditions = Vec::new();
        for condition in format.rows.iter().flatten().filter(|word| !word.eq_ignore_ascii_case("all")) {
            let found = match condition.split_once('=') {
                Some((name, value)) => table.column(name)?.map(|column| (column, value.trim().into())),
                None => None,
            };
            conditions.push(found.ok_or_else(|| {
                Error::Invalid(format!(
                    "line {}: --rows {} names no column; write COLUMN=VALUE with one of {}",
                    table.line,
                    shown(condition),
                    table.spell(0..table.names.len())
                ))
            })?);
        }
        Ok(Self(conditions))
    }

    pub fn keeps(&self, cells: Cells) -> bool {
        self.0.iter().all(|(column, value)| are_equal(cells.get(Some(*column)), value, 1e-9))
    }

    /// Fails if no row was `kept`, either because `--rows` matched none or because the file has none.
    pub fn require_rows(&self, kept: usize, line: usize) -> Result<()> {
        require!(
            kept > 0 || self.0.is_empty(),
            "line {line}: no row has the values that --rows asks for; check its COLUMN=VALUE conditions \
             against the file"
        );
        require!(kept > 0, "line {line}: there are no rows under this header; add one for each tap");
        Ok(())
    }
}

/// Whether two cells hold the same text, or numbers within a relative `tolerance`.
pub fn are_equal(first: &str, second: &str, tolerance: f64) -> bool {
    first.eq_ignore_ascii_case(second)
        || number(first).zip(number(second)).is_some_and(|((first, first_unit), (second, second_unit))| {
            first_unit == second_unit && (first - second).abs() <= tolerance * first.abs()
        })
}

/// Whether a column with this simplified name tells separate measurements apart, as `rx_id` and `freq_hz` do.
pub fn is_index(name: &str) -> bool {
    fn is_made_of_known_words(rest: &str) -> bool {
        let words = INDEX_WORDS.split_whitespace().chain(SUFFIXES.split(' ')).chain(NUMBER_WORDS);
        let mut after_a_word =
            words.filter(|word| !word.is_empty()).filter_map(|word| rest.strip_prefix(word));
        rest.is_empty() || after_a_word.any(is_made_of_known_words)
    }
    let mut after_a_word = INDEX_WORDS.split_whitespace().filter_map(|word| name.strip_prefix(word));
    name.len() <= 24 && after_a_word.any(is_made_of_known_words)
}

/// Builds the error message for rows that would be merged although `column` differs between them. `what`
/// names those rows, and `combined` says what `--rows all` would do with them.
pub fn mixed(table: &Table, column: usize, [first, other]: [&str; 2], what: &str, combined: &str) -> String {
    let name = table.labels[column].replace(|c: char| !c.is_alphanumeric(), "_");
    let value = shown(first).replace(',', ".");
    let value = if first.contains(' ') { &value } else { value.trim_matches('"') };
    format!(
        "{what} differ in {}, which is {} and {}; choose one, as in --rows {}={value}, or give --rows all to {combined}",
        table.spell([column]),
        shown(first),
        shown(other),
        name.trim_matches('_'),
    )
}
