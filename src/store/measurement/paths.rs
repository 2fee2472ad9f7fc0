//! Channel files: CSV with a row for each path from a tap to an antenna.

mod columns;
mod index;

use std::fmt::Write;

use num_complex::Complex64;

use super::SweepFormat;
use super::cells::{check_first_tap, check_version};
use super::rows::RowFilter;
use crate::text::Table;
use columns::Columns;
use index::IndexColumns;
use padsm_common::error::{Error, Result, require};
use padsm_common::math::to_db;
use padsm_phy::paths::{Paths, Ray};

/// The version in the `format_version` column of the files that this release writes.
const FORMAT: u32 = 1;
pub const MOST_PATHS: usize = 1_000_000;

/// Finds the header of a channel file: a row with tap and gain columns, and no RSSI column.
pub fn find_header(text: &str) -> Option<Table<'_>> {
    columns::find(text)
}

/// Parses the rows of a channel file into paths. Each error starts with a line number.
pub fn parse(table: &Table, format: &SweepFormat) -> Result<Paths> {
    let (columns, version, line) = (Columns::of(table)?, table.column("format_version")?, table.line);
    let (filter, mut indices) = (RowFilter::new(table, format)?, IndexColumns::new(table, &columns.all()));
    let (mut links, mut count) = (Vec::<Vec<Vec<Ray>>>::new(), 0);
    table.for_each_row(|cells| {
        check_version(cells.get(version), FORMAT)?;
        if !filter.keeps(cells) {
            return Ok(());
        }
        count += 1;
        if count > MOST_PATHS {
            return Err(format!("there are over {MOST_PATHS} paths; leave out the weakest"));
        }
        let (tap, antenna, ray) = columns.read(cells, format)?;
        indices.add(cells, tap, antenna);
        grown(grown(&mut links, tap), antenna).push(ray);
        Ok(())
    })?;

    filter.require_rows(count, line)?;
    let heard = || links.iter().flatten().flatten().filter(|ray| ray.gain != Complex64::ZERO);
    require!(
        heard().next().is_some(),
        "line {line}: every gain is -inf, so the channel has no path; give at least one finite gain in dB"
    );
    require!(
        links.iter().any(|tap| tap.first().is_some_and(|rays| !rays.is_empty())),
        "line {line}: no row has antenna 0; count the antennas from 0"
    );
    if !format.combines_rows() {
        indices.problem().map_or(Ok(()), |problem| Err(Error::Invalid(problem)))?;
        require!(
            columns.describe_paths() || links.iter().flatten().all(|rays| rays.len() <= 1),
            "line {line}: a tap has several rows with no phase or delay. If they are repeated readings, give \
             --columns tap,gain_db to average them; if they are paths in phase, give --rows all to add them"
        );
    }
    // Only files from other programs need the checks for ambiguous numbering and signs. padsm's own have a
    // `format_version` column.
    if version.is_none() {
        check_first_tap(
            [links.iter().take_while(|tap| tap.is_empty()).count(), links.len() - 1],
            format,
            line,
        )?;
        require!(
            format.unsigned.is_some() || heard().any(|ray| ray.gain.norm() <= 1.001),
            "line {line}: every gain is over 0 dB. Give --rssi-sign negative if they are losses, or --rssi-sign \
             as-written if they are gains"
        );
    }
    Ok(Paths::new(links))
}

/// Formats `paths` as the CSV text of a channel file.
pub fn csv(paths: &Paths) -> String {
    let mut text = String::from("tap,antenna,gain_db,phase_deg,delay_ns,format_version\n");
    for (tap, antennas) in paths.links().iter().enumerate() {
        for (antenna, rays) in antennas.iter().enumerate() {
            if rays.is_empty() {
                _ = writeln!(text, "{tap},{antenna},-inf,0,0,{FORMAT}");
            }
            for Ray { gain, delay } in rays {
                let (gain, phase, delay) = (to_db(gain.norm_sqr()), gain.arg().to_degrees(), delay * 1e9);
                _ = writeln!(text, "{tap},{antenna},{gain:.4},{phase:.3},{delay:.4},{FORMAT}");
            }
        }
    }
    text
}

/// The item at `index`, after lengthening the list with defaults if it is too short.
fn grown<T: Default>(list: &mut Vec<T>, index: usize) -> &mut T {
    list.resize_with(list.len().max(index + 1), T::default);
    &mut list[index]
}

#[cfg(test)]
mod tests;
