//! Parsers for the cell types that sweep files and channel files share.

use padsm_common::error::{Result, require};

use super::SweepFormat;
use super::headers::named_tap;
use crate::text::{Cells, leading_number, shown};
use padsm_phy::waveform::MAX_TAPS;

/// Parses a tap number from a cell, and converts it to count from 0 using `--first-tap`.
pub fn tap_number(cell: &str, format: &SweepFormat) -> Result<usize, String> {
    let whole = |(tap, rest): (f64, String)| {
        (rest.is_empty() && tap.fract() == 0.0 && tap >= 0.0).then_some(tap as usize)
    };
    let first = format.first_tap.unwrap_or(0);
    let tap = number(cell).and_then(whole).or_else(|| named_tap(cell));
    tap.and_then(|tap| tap.checked_sub(first)).filter(|&tap| tap < MAX_TAPS).ok_or_else(|| {
        let (last, flag) =
            (first.saturating_add(MAX_TAPS - 1), if first > 0 { ", or --first-tap" } else { "" });
        format!("the tap {} is not a whole number from {first} to {last}; correct the row{flag}", shown(cell))
    })
}

/// Parses a number or `-inf` at the start of a cell. Also returns the rest of the cell, such as a unit, in
/// lower case.
pub fn number_or_minus_infinity(cell: &str) -> Option<(f64, String)> {
    number(cell).filter(|(_, rest)| !rest.starts_with('#')).or_else(|| {
        let unsigned = cell.strip_prefix(['-', '\u{2212}', '\u{2013}'])?.trim().to_lowercase();
        let rest = ["infinity", "inf", "∞", "1.#inf"].iter().find_map(|word| unsigned.strip_prefix(word))?;
        Some((f64::NEG_INFINITY, rest.trim().into()))
    })
}

/// Parses a level in dB, dBm or dBFS, or `-inf`. Returns the value and its unit in lower case, which may be
/// empty.
pub fn level(cell: &str) -> Option<(f64, String)> {
    number_or_minus_infinity(cell).filter(|(_, unit)| ["", "db", "dbm", "dbfs"].contains(&unit.as_str()))
}

/// Whether a cell of a sweep's `flags` column lists this flag.
pub fn has_flag(cell: &str, flag: &str) -> bool {
    cell.split([' ', ',', ';', '|']).any(|word| word.eq_ignore_ascii_case(flag))
}

/// Parses a number with a decimal point or comma at the start of a cell. Also returns the rest of the cell in
/// lower case.
pub fn number(cell: &str) -> Option<(f64, String)> {
    leading_number(&cell.replacen(',', ".", 1)).map(|(number, rest)| (number, rest.to_lowercase()))
}

/// Fails if a `format_version` cell is newer than the version `known` to this release.
pub fn check_version(cell: &str, known: u32) -> Result<(), String> {
    match number(cell).filter(|(version, _)| *version > known.into()) {
        Some((version, _)) => {
            Err(format!("the format version is {version}, and this padsm reads {known}; use a later padsm"))
        }
        None => Ok(()),
    }
}

/// Fails if the file's tap numbers seem to start at 1, unless `--first-tap` settles where they start.
pub fn check_first_tap([lowest, highest]: [usize; 2], format: &SweepFormat, line: usize) -> Result<()> {
    // RF switches have 2ⁿ ports, so a highest tap of 8, 16 and so on suggests counting from 1, even if tap 1
    // is absent.
    let may_count_from_1 = lowest == 1 || lowest > 1 && highest >= 8 && highest.is_power_of_two();
    require!(
        format.first_tap.is_some() || !may_count_from_1,
        "line {line}: the taps run from {lowest} to {highest}, and padsm counts them from 0. Give --first-tap 1 if \
         the file counts from 1, or --first-tap 0 if it only lacks tap 0"
    );
    Ok(())
}

/// Parses a row's UE position `[x, y]` from metres into millimetres. `y` is 0 if the row has none.
pub fn place(cells: Cells, [x, y]: [Option<usize>; 2]) -> Result<[i64; 2], String> {
    let millimetres = |cell: &str| {
        let metres =
            number(cell).filter(|(metres, unit)| metres.abs() <= 1e6 && ["", "m"].contains(&&**unit));
        metres
            .map(|(metres, _)| (1e3 * metres).round() as i64)
            .ok_or_else(|| format!("the position {} is not a number of metres; correct it", shown(cell)))
    };
    Ok([millimetres(cells.get(x))?, if cells.get(y).is_empty() { 0 } else { millimetres(cells.get(y))? }])
}
