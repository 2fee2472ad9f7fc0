//! Finds the tap and level columns of a sweep file from their header names.

use crate::text::{Table, list, simplified};
use padsm_common::error::{Error, Result, require};

/// Header names for the tap column, compared without case and punctuation. A name in an earlier group is
/// preferred.
const TAP_NAMES: [&[&str]; 2] = [&["tap"], &["antenna", "ant", "element", "pa", "port"]];
/// Words that may follow the tap column's name, as in `Tap no.`.
pub const NUMBER_WORDS: [&str; 9] = ["", "s", "index", "idx", "id", "no", "nr", "num", "number"];
const LEVEL_NAMES: [&[&str]; 2] = [
    &["rssi", "rss"],
    &[
        "power",
        "pwr",
        "p",
        "level",
        "signal",
        "signallevel",
        "signalstrength",
        "s21",
        "magnitude",
        "amplitude",
        "",
    ],
];
/// Words that may come before or after the level column's name, as in `mean RX power`.
const QUALIFIERS: [&str; 6] = ["mean", "average", "avg", "measured", "received", "rx"];
const UNITS: [&str; 7] = ["indbm", "indbfs", "indb", "dbm", "dbfs", "dbw", "db"];

/// The layout of a sweep file: which columns hold the taps and their levels.
pub enum Columns {
    /// Long format: each row holds one reading, with a column for the tap and one for the level.
    Long { tap: usize, level: usize },
    /// Wide format: each row holds a reading of every tap. Each pair is a tap's number in the file, and its
    /// column.
    Wide(Vec<(usize, usize)>),
}

/// Finds the header row and the layout of its columns. `named` holds the names of the tap and level columns,
/// if the user gave them.
pub fn find<'a>(text: &'a str, named: Option<&[String; 2]>) -> Result<(Table<'a>, Columns)> {
    let [tap, level] = named.map_or(["tap", "rssi_db"], |[tap, level]| [tap, level].map(String::as_str));
    if let Ok(table) = Table::find(text, [tap, level])
        && let (Some(tap), Some(level)) = (table.column(tap)?, table.column(level)?)
    {
        return Ok((table, Columns::Long { tap, level }));
    }
    let is_long =
        |names: &[String]| best(names, level_rank).first().and(best(names, tap_rank).first().copied());
    let long = Table::find_by(text, is_long).filter(|_| named.is_none()).map(|table| {
        let (tap, level) = (only(&table, tap_rank, "tap")?, only(&table, level_rank, "level")?);
        Ok((table, Columns::Long { tap, level }))
    });
    // Try the wide format before reporting an error: split at spaces, a wide header such as
    // `RSSI tap 0;RSSI tap 1` looks like an ambiguous long-format header.
    if !matches!(long, Some(Ok(_)))
        && let Some(table) = Table::find_by(text, |names| wide(names).map(|_| 0)).filter(|_| named.is_none())
        && let Some(taps) = wide(&table.names)
    {
        return Ok((table, Columns::Wide(taps)));
    }
    if let Some(long) = long {
        return long;
    }
    let wanted = format!("there is no header with the columns {tap} and {level}");
    Err(Error::Invalid(match Table::above_numbers(text) {
        Some(table) => format!(
            "line {}: {wanted}; this one has {}. Name the column of the tap and that of its level with \
             --columns TAP,LEVEL",
            table.line,
            table.spell(0..table.names.len())
        ),
        None => format!("line 1: {wanted}; add one"),
    }))
}

/// Fails if a file that is being read as a sweep has phase or delay columns, which would be silently lost
/// when it is used as a channel.
pub fn refuse_channel_columns(table: &Table) -> Result<()> {
    let describes_path =
        |name: &str| name.starts_with("angle") || name.contains("phase") || name.contains("delay");
    let columns =
        Vec::from_iter((0..table.names.len()).filter(|&column| describes_path(&table.names[column])));
    require!(
        columns.is_empty(),
        "line {}: a sweep has only levels, so the channel would lack {}. To use those columns too, name \
         the level's column gain_db, which makes this a channel file; to ignore them and draw random \
         phases, give --columns TAP,LEVEL",
        table.line,
        table.spell(columns)
    );
    Ok(())
}

/// Returns the columns whose names get the lowest (best) value from `rank`. There are several if they tie.
fn best(names: &[String], rank: fn(&str) -> Option<usize>) -> Vec<usize> {
    let least = names.iter().filter_map(|name| rank(name)).min();
    (0..names.len()).filter(|&column| least.is_some() && rank(&names[column]) == least).collect()
}

fn only(table: &Table, rank: fn(&str) -> Option<usize>, what: &str) -> Result<usize> {
    match best(&table.names, rank)[..] {
        [column] => Ok(column),
        ref several => Err(Error::Invalid(format!(
            "line {}: any of {} could hold the {what}; choose with --columns TAP,LEVEL",
            table.line,
            table.spell(several.iter().copied())
        ))),
    }
}

pub fn tap_rank(name: &str) -> Option<usize> {
    let matches = |known: &&str| name.strip_prefix(known).is_some_and(|rest| NUMBER_WORDS.contains(&rest));
    TAP_NAMES.iter().position(|group| group.iter().any(matches))
}

pub fn level_rank(name: &str) -> Option<usize> {
    let bare = UNITS.iter().find_map(|unit| name.strip_suffix(unit));
    let unqualified = QUALIFIERS.iter().fold(bare.unwrap_or(name), |name, word| {
        name.strip_prefix(word).or(name.strip_suffix(word)).unwrap_or(name)
    });
    // Accept a bare unit (`dBm`) or a letter with a unit (`P (dBm)`) as a level's name, but not a single
    // letter alone.
    let is_name = unqualified.len() > 1 || bare.is_some();
    LEVEL_NAMES.iter().position(|group| is_name && group.contains(&unqualified))
}

/// Splits a column name such as `Tap 3` or `T3` into the text before its number, the number, and the text
/// after it.
fn split_number(name: &str) -> Option<(&str, usize, &str)> {
    let (before, rest) = name.split_at(name.find(|c: char| c.is_ascii_digit())?);
    let (digits, after) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
    Some((before, digits.parse().ok()?, after))
}

/// Parses the tap number from a cell such as `tap3` or `T3`.
pub fn named_tap(cell: &str) -> Option<usize> {
    let name = simplified(cell);
    let (before, tap, after) = split_number(&name).filter(|_| !cell.contains(['.', ',']))?;
    (after.is_empty() && (before == "t" || tap_rank(before).is_some())).then_some(tap)
}

/// Recognises a wide-format header such as `time, tap0, tap1`, `rssi_0, rssi_1` or `time, 0, 1, 2`. Returns
/// its (tap, column) pairs.
fn wide(names: &[String]) -> Option<Vec<(usize, usize)>> {
    let names_level = |words: &str| words.is_empty() || level_rank(words).is_some();
    let names_tap = |words: &str| {
        let mut known = TAP_NAMES.iter().copied().flatten().chain(&["t", ""]);
        known.any(|name| words.strip_suffix(name).is_some_and(names_level))
    };
    let numbered = names.iter().enumerate().filter_map(|(column, name)| {
        let (before, tap, after) = split_number(name)?;
        (names_tap(before) && names_level(after)).then_some((!before.is_empty(), (tap, column)))
    });
    let (named, bare): (Vec<_>, Vec<_>) = numbered.partition(|(has_name, _)| *has_name);
    let [named, bare] = [named, bare].map(|found| Vec::from_iter(found.into_iter().map(|(_, pair)| pair)));
    // A row of bare numbers is taken as a header of tap numbers only if they count up from 0 or 1, after a
    // first column with no number.
    let counts_up = bare.first().is_some_and(|&(first, _)| first <= 1)
        && bare.windows(2).all(|pair| pair[0].0.checked_add(1) == Some(pair[1].0));
    let is_header = counts_up && bare.len() > 2 && !names[0].contains(|c: char| c.is_ascii_digit());
    if named.len() > 1 { Some(named) } else { is_header.then_some(bare) }
}

/// Refuses a wide header that has two columns for one tap.
pub fn check_distinct(table: &Table, taps: &[(usize, usize)]) -> Result<()> {
    let mut taps = taps.to_vec();
    taps.sort_unstable();
    match taps.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        None => Ok(()),
        Some(pair) => Err(Error::Invalid(format!(
            "line {}: tap {} has two columns, {}; rename the one that is not its level",
            table.line,
            pair[0].0,
            list(pair.iter().map(|&(_, column)| table.spell([column])))
        ))),
    }
}
