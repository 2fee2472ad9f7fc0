//! CSV as any program may have saved it: with a title, comments, and any delimiter.

use csv::{ReaderBuilder, StringRecord};

use super::leading_number;
use crate::error::{Error, Result, require};

/// The lines that a title may take.
const TITLE_LINES: usize = 200;

/// A header, and the rows under it. Each error starts with a line number.
pub struct Table<'a> {
    /// The header's line, and the text from its start.
    pub line: usize,
    text: &'a str,
    delimiter: u8,
    names: Vec<String>,
    /// The first of the columns that it was found by.
    key: usize,
}

impl<'a> Table<'a> {
    /// Finds the header that names both of these columns.
    pub fn find(text: &'a str, columns: [&str; 2]) -> Result<Self> {
        let headers = |delimiters: &'static [u8]| {
            let starts = text.split_inclusive('\n').scan(0, |end, line| {
                *end += line.len();
                Some(&text[*end - line.len()..])
            });
            starts.zip(1..=TITLE_LINES).filter_map(move |(text, line)| {
                delimiters.iter().find_map(|&delimiter| Self::at(text, line, delimiter, columns))
            })
        };
        // A title may name the columns in a sentence, so spaces come last, and best above numbers.
        let spaced = || headers(b" ").find(Self::is_above_number).or_else(|| headers(b" ").last());
        headers(b",;\t|").next().or_else(spaced).ok_or_else(|| {
            let [first, second] = columns;
            Error::Invalid(format!(
                "line 1: there is no header with the columns {first} and {second} in the first {TITLE_LINES} lines"
            ))
        })
    }

    fn at(text: &'a str, line: usize, delimiter: u8, columns: [&str; 2]) -> Option<Self> {
        // numpy writes the header as a comment.
        let row = reader(text.lines().next()?.trim_start_matches('#'), delimiter).records().next()?.ok()?;
        let names: Vec<_> = cells(&row, delimiter).into_iter().map(simplified).collect();
        let [key, other] =
            columns.map(simplified).map(|column| names.iter().position(|name| *name == column));
        Some(Self { line, text, delimiter, key: other.and(key)?, names })
    }

    fn is_above_number(&self) -> bool {
        let mut lines = self.text.lines().skip(1).take(TITLE_LINES);
        let row = lines.find(|line| !line.trim().is_empty() && !line.starts_with('#'));
        row.and_then(|row| leading_number(row.split_whitespace().nth(self.key)?)).is_some()
    }

    /// The index of a column, whatever its case and punctuation.
    pub fn column(&self, name: &str) -> Result<Option<usize>> {
        let wanted = simplified(name);
        let mut found = (0..self.names.len()).filter(|&index| self.names[index] == wanted);
        let first = found.next();
        require!(
            found.next().is_none(),
            "line {}: two columns are named {name}; rename the one that is not meant",
            self.line
        );
        Ok(first)
    }

    /// Gives `take` the cells of each row that is not blank, a comment or the header again.
    pub fn for_each_row(&self, mut take: impl FnMut(Cells) -> std::result::Result<(), String>) -> Result<()> {
        let header_end = self.text.find('\n').map_or(self.text.len(), |end| end + 1);
        let body = &self.text.as_bytes()[header_end..];
        let (mut rows, mut row) = (reader(&self.text[header_end..], self.delimiter), StringRecord::new());
        while rows.read_record(&mut row).map_err(|error| Error::Invalid(error.to_string()))? {
            let cells = cells(&row, self.delimiter);
            let first = cells.first().copied().unwrap_or("");
            // A full row may start with a spreadsheet's #N/A.
            let is_comment = first == "#"
                || first.starts_with("# ")
                || first.starts_with('#') && cells.len() < self.names.len();
            let is_header = cells.get(self.key).is_some_and(|cell| simplified(cell) == self.names[self.key]);
            if is_comment || is_header || cells.iter().all(|cell| cell.is_empty()) {
                continue;
            }
            let taken = match cells.iter().skip(self.names.len()).all(|cell| cell.is_empty()) {
                true => take(Cells(&cells)),
                false => {
                    Err("the row has more cells than the header, as when a decimal comma is not quoted; \
                              use decimal points, or semicolons between the columns"
                        .into())
                }
            };
            taken.map_err(|problem| {
                // The reader's position is before the blank lines that it skipped.
                let (before, after) = body.split_at(row.position().map_or(0, |at| at.byte() as usize));
                let is_break = |byte: &&u8| **byte == b'\n';
                let breaks =
                    before.iter().filter(is_break).count() + after.iter().take_while(is_break).count();
                Error::Invalid(format!("line {}: {problem}", self.line + 1 + breaks))
            })?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
pub struct Cells<'a>(&'a [&'a str]);

impl<'a> Cells<'a> {
    /// A cell is empty if its column is missing, or the row ends before it.
    pub fn get(self, column: Option<usize>) -> &'a str {
        column.and_then(|index| self.0.get(index)).unwrap_or(&"")
    }
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(text.as_bytes())
}

/// A row's cells without the spaces and quotes around them. Columns lined up with spaces have
/// several between them.
fn cells(row: &StringRecord, delimiter: u8) -> Vec<&str> {
    let trimmed = row
        .iter()
        .map(|cell| cell.trim_matches(|c: char| c.is_whitespace() || "\"'\u{feff}\u{200b}".contains(c)));
    trimmed.filter(|cell| delimiter != b' ' || !cell.is_empty()).collect()
}

/// A column's name without case and punctuation, so that `RSSI (dB)` is `rssi_db`.
fn simplified(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
