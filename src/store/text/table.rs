//! CSV as any program may have saved it: with a title, comments, and any delimiter.

use csv::{ReaderBuilder, StringRecord};

use super::leading_number;
use padsm_common::error::{Error, Result, require};

/// The header row must be within this many lines of the start, which leaves room for a title above it.
const TITLE_LINES: usize = 200;
/// A line longer than this many bytes is not considered as a header.
const HEADER_BYTES: usize = 1 << 20;

/// The units by which a row of units is recognised.
const UNITS: &str = "db dbm dbfs dbw dbuv dbµv w mw uw µw nw v mv lin linear deg degree degrees ° rad radians s ms us µs μs \
    ns ps hz khz mhz ghz m cm mm";

/// A header, and the rows under it. Each error starts with a line number.
pub struct Table<'a> {
    /// The header's line number, and the text from the header onwards.
    pub line: usize,
    text: &'a str,
    pub delimiter: u8,
    /// The column names as written. `names` holds their [`simplified`] forms.
    pub labels: Vec<String>,
    pub names: Vec<String>,
    /// The cells of the row of units under the header, in lower case and without brackets, if there is one.
    units: Vec<String>,
    /// The numeric column by which the header row was recognised.
    key: usize,
}

impl<'a> Table<'a> {
    /// Finds the header that names both of these columns.
    pub fn find(text: &'a str, columns: [&str; 2]) -> Result<Self> {
        let wanted = columns.map(simplified);
        let key =
            |names: &[String]| names.iter().position(|name| *name == wanted[0] && names.contains(&wanted[1]));
        Self::find_by(text, key).ok_or_else(|| {
            let [first, second] = columns;
            Error::Invalid(format!(
                "line 1: there is no header with the columns {first} and {second} in the first \
                 {TITLE_LINES} lines; add a header row with those names"
            ))
        })
    }

    /// Finds the header row. `key` is given each candidate row's [`simplified`] names, and accepts it by
    /// returning the index of a numeric column.
    pub fn find_by(text: &'a str, key: impl Fn(&[String]) -> Option<usize>) -> Option<Self> {
        let headers = |delimiters| Self::headers(text, delimiters, &key);
        // A title may mention the column names in a sentence. So try the space delimiter last, and prefer a
        // line that is directly above numbers.
        let spaced = || headers(b" ").find(Self::is_above_number).or_else(|| headers(b" ").last());
        headers(b",;\t|").next().or_else(spaced)
    }

    /// Guesses the header of an unrecognised file, for an error message: a line of several names above
    /// numbers.
    pub fn above_numbers(text: &'a str) -> Option<Self> {
        let is_word = |name: &String| name.starts_with(char::is_alphabetic);
        let key = |names: &[String]| (names.len() > 1 && names.iter().any(is_word)).then_some(0);
        let is_above_numbers = |table: &Self| {
            let Some(row) = table.first_row() else { return false };
            let cells = || row.split(char::from(table.delimiter)).filter(|cell| !cell.trim().is_empty());
            cells().count() > 1 && cells().any(|cell| leading_number(cell.trim_matches('"')).is_some())
        };
        Self::headers(text, b",;\t| ", &key).find(is_above_numbers)
    }

    fn headers(
        text: &'a str,
        delimiters: &'static [u8],
        key: &impl Fn(&[String]) -> Option<usize>,
    ) -> impl Iterator<Item = Self> {
        let starts = text.split_inclusive('\n').scan(0, move |end, line| {
            *end += line.len();
            Some(&text[*end - line.len()..])
        });
        starts.zip(1..=TITLE_LINES).filter_map(move |(text, line)| {
            // Strip a leading `#`, because `numpy.savetxt` writes the header as a comment.
            let header =
                text.lines().next().filter(|header| header.len() <= HEADER_BYTES)?.trim_start_matches('#');
            delimiters.iter().find_map(|&delimiter| {
                let row = reader(header, delimiter).records().next()?.ok()?;
                let labels = Vec::from_iter(cells(&row, delimiter).into_iter().map(str::to_owned));
                let names = Vec::from_iter(labels.iter().map(|label| simplified(label)));
                let key = key(&names)?;
                let units = text.lines().skip(1).take(TITLE_LINES).find(|row| !row.trim().is_empty());
                let units =
                    units.and_then(|row| row_of_units(row, delimiter, labels.len())).unwrap_or_default();
                Some(Self { line, text, delimiter, key, labels, names, units })
            })
        })
    }

    fn first_row(&self) -> Option<&str> {
        let mut lines = self.text.lines().skip(1).take(TITLE_LINES);
        let is_units = |line: &str| row_of_units(line, self.delimiter, self.names.len()).is_some();
        lines.find(|line| !line.trim().is_empty() && !line.starts_with('#') && !is_units(line))
    }

    /// A column's unit in the row of units, in lower case. It is empty if there is none.
    pub fn unit(&self, column: usize) -> &str {
        self.units.get(column).map_or("", |unit| unit)
    }

    /// The names of some columns, quoted for a message.
    pub fn spell(&self, columns: impl IntoIterator<Item = usize>) -> String {
        super::list(columns.into_iter().take(24).map(|column| super::shown(&self.labels[column])))
    }

    fn is_above_number(&self) -> bool {
        self.first_row().and_then(|row| leading_number(row.split_whitespace().nth(self.key)?)).is_some()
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

    /// Calls `take` with the cells of each data row, skipping blank lines, comments, the header and the row
    /// of units.
    pub fn for_each_row(&self, mut take: impl FnMut(Cells) -> std::result::Result<(), String>) -> Result<()> {
        let header_end = self.text.find('\n').map_or(self.text.len(), |end| end + 1);
        let body = &self.text.as_bytes()[header_end..];
        let (mut rows, mut row) = (reader(&self.text[header_end..], self.delimiter), StringRecord::new());
        let (mut line, mut counted) = (self.line + 1, 0);
        while rows.read_record(&mut row).map_err(|error| Error::Invalid(error.to_string()))? {
            // The CSV reader reports the position before any blank lines that it skipped, so count those to
            // get the row's line number.
            let start = row.position().map_or(0, |at| at.byte() as usize);
            let is_break = |byte: &&u8| **byte == b'\n';
            line += body[std::mem::replace(&mut counted, start)..start].iter().filter(is_break).count();
            let line = line + body[start..].iter().take_while(is_break).count();
            let cells = cells(&row, self.delimiter);
            let first = cells.first().copied().unwrap_or("");
            // Not every leading `#` marks a comment: a full data row may start with a spreadsheet's `#N/A`.
            let is_comment = first == "#"
                || first.starts_with("# ")
                || first.starts_with('#') && cells.len() < self.names.len();
            let repeats =
                |column: usize| cells.get(column).is_some_and(|cell| simplified(cell) == self.names[column]);
            let is_header = repeats(self.key)
                && (!self.names[self.key].is_empty() || (0..cells.len().min(self.names.len())).all(repeats));
            let is_units = !self.units.is_empty()
                && cells.iter().map(|cell| bare_unit(cell)).eq(self.units.iter().cloned());
            if is_comment || is_header || is_units || cells.iter().all(|cell| cell.is_empty()) {
                continue;
            }
            let taken = match cells.iter().skip(self.names.len()).all(|cell| cell.is_empty()) {
                true => take(Cells { cells: &cells, line }),
                false => {
                    Err("the row has more cells than the header, as when a decimal comma is not quoted; \
                              use decimal points, or semicolons between the columns"
                        .into())
                }
            };
            taken.map_err(|problem| Error::Invalid(format!("line {line}: {problem}")))?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
pub struct Cells<'a> {
    cells: &'a [&'a str],
    pub line: usize,
}

impl<'a> Cells<'a> {
    /// Returns the cell in `column`, or an empty string if there is no such column or the row is too short.
    pub fn get(self, column: Option<usize>) -> &'a str {
        column.and_then(|index| self.cells.get(index)).unwrap_or(&"")
    }
}

/// Parses `row` as a row of units, such as `-, dBm`. It must have a unit or a dash, and no number. With the
/// space delimiter it must fill every column, because empty cells cannot be represented.
fn row_of_units(row: &str, delimiter: u8, columns: usize) -> Option<Vec<String>> {
    let row = reader(row.strip_prefix("# ").unwrap_or(row), delimiter).records().next()?.ok()?;
    let units = Vec::from_iter(cells(&row, delimiter).into_iter().map(bare_unit));
    let is_dash = |cell: &str| !cell.is_empty() && cell.chars().all(|c| "-–".contains(c));
    let has_unit = row.iter().any(is_dash)
        || units.iter().any(|unit| UNITS.split_whitespace().any(|known| known == unit));
    let has_number = units.iter().any(|unit| unit.contains(|c: char| c.is_ascii_digit()));
    (has_unit && !has_number && (delimiter != b' ' || units.len() == columns)).then_some(units)
}

/// A unit without the brackets around it. A dash stands for no unit.
fn bare_unit(cell: &str) -> String {
    cell.trim_matches(|c| "[]()-–# ".contains(c)).to_lowercase()
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(text.as_bytes())
}

/// Returns a row's cells without surrounding spaces and quotes. With the space delimiter, a run of spaces
/// counts as one separator.
fn cells(row: &StringRecord, delimiter: u8) -> Vec<&str> {
    let trimmed = row
        .iter()
        .map(|cell| cell.trim_matches(|c: char| c.is_whitespace() || "\"'\u{feff}\u{200b}".contains(c)));
    trimmed.filter(|cell| delimiter != b' ' || !cell.is_empty()).collect()
}

/// Returns a column name in lower case without punctuation, so that `RSSI (dB)` and `rssi_db` compare equal.
pub fn simplified(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
