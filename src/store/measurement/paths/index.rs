//! Checks that the rows for one tap and antenna are really paths of one link, and not separate measurements,
//! before they are summed.

use std::collections::BTreeMap;

use crate::measurement::rows::{are_equal, is_index, mixed};
use crate::text::{Cells, Table};

/// A column whose name holds one of these words describes a single path, so it may differ within a link.
const PATH_WORDS: &str = "path ray cluster order bounce reflect diffract interaction type kind los aoa aod zoa zod \
    azimuth zenith elevation theta phi angle doppler length distance power loss real imag material note comment label";

struct Column {
    index: usize,
    /// Whether the column identifies separate measurements, going by its name or because its first value
    /// recurs under another tap.
    is_index: bool,
    /// The error message for the first link within which this column's value varies.
    problem: Option<String>,
}

pub struct IndexColumns<'a> {
    table: &'a Table<'a>,
    columns: Vec<Column>,
    /// For each (tap, antenna), its first row's values in the watched columns.
    links: BTreeMap<(usize, usize), Vec<String>>,
    first_link: Option<(usize, usize)>,
}

impl<'a> IndexColumns<'a> {
    /// Picks the columns to watch for changes: those that are not in `read` and whose names do not describe a
    /// single path.
    pub fn new(table: &'a Table<'a>, read: &[Option<usize>]) -> Self {
        let describes_path = |name: &str| PATH_WORDS.split_whitespace().any(|word| name.contains(word));
        let others = table.names.iter().enumerate().filter(|(index, _)| !read.contains(&Some(*index)));
        let columns = others
            .filter(|(_, name)| !name.is_empty() && !describes_path(name))
            .map(|(index, name)| Column { index, is_index: is_index(name), problem: None });
        Self { table, columns: columns.take(64).collect(), links: BTreeMap::new(), first_link: None }
    }

    pub fn add(&mut self, cells: Cells, tap: usize, antenna: usize) {
        let own_cells = || self.columns.iter().map(|column| cells.get(Some(column.index)).into()).collect();
        self.links.entry((tap, antenna)).or_insert_with(own_cells);
        let first_link = *self.first_link.get_or_insert((tap, antenna));
        let (of_link, of_file) = (&self.links[&(tap, antenna)], &self.links[&first_link]);
        for ((column, of_link), of_file) in self.columns.iter_mut().zip(of_link).zip(of_file) {
            let cell = cells.get(Some(column.index));
            column.is_index |= tap != first_link.0 && !cell.is_empty() && cell == of_file;
            if column.problem.is_none() && !are_equal(of_link, cell, 0.0) {
                let rows = format!("the rows of tap {tap}");
                let problem =
                    mixed(self.table, column.index, [of_link, cell], &rows, "add them as paths of one link");
                column.problem = Some(format!("line {}: {problem}", cells.line));
            }
        }
    }

    /// Returns the error message for a column that identifies separate measurements and varies within one
    /// link, if there is one.
    pub fn problem(self) -> Option<String> {
        self.columns.into_iter().filter(|column| column.is_index).find_map(|column| column.problem)
    }
}
