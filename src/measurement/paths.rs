//! Channel files: CSV with a row for each path from a tap to an antenna.

mod columns;

use std::fmt::Write;

use num_complex::Complex64;

use super::SweepFormat;
use super::cells::{check_version, doubt_first_tap};
use crate::text::Table;
use columns::Columns;
use padsm_common::error::{Result, require};
use padsm_common::math::to_db;
use padsm_phy::paths::{Paths, Ray};

/// The version in the `format_version` column of the files that this release writes.
const FORMAT: u32 = 1;
pub const MOST_PATHS: usize = 1_000_000;

/// The header of a channel file: one with taps and gains, and with no column of a sweep's levels.
pub fn find_header(text: &str) -> Option<Table<'_>> {
    columns::find(text)
}

/// Each warning, like each error, starts with a line number.
pub fn parse(table: &Table, format: &SweepFormat) -> Result<(Paths, Vec<String>)> {
    let (columns, version, line) = (Columns::of(table)?, table.column("format_version")?, table.line);
    let (mut links, mut count) = (Vec::<Vec<Vec<Ray>>>::new(), 0);
    table.for_each_row(|cells| {
        check_version(cells.get(version), FORMAT)?;
        count += 1;
        if count > MOST_PATHS {
            return Err(format!("there are over {MOST_PATHS} paths; leave out the weakest"));
        }
        let (tap, antenna, ray) = columns.read(cells, format)?;
        grown(grown(&mut links, tap), antenna).push(ray);
        Ok(())
    })?;

    let rays = || links.iter().flatten().flatten();
    require!(count > 0, "line {line}: there are no rows under this header; add one for each path");
    require!(rays().any(|ray| ray.gain != Complex64::ZERO), "line {line}: every gain is -inf; correct them");
    require!(
        links.iter().any(|tap| tap.first().is_some_and(|rays| !rays.is_empty())),
        "line {line}: no row has antenna 0; count the antennas from 0"
    );
    let mut warnings = Vec::from_iter(columns.doubts(table));
    // padsm's own files leave no doubt.
    if version.is_none() {
        let taps = [links.iter().take_while(|tap| tap.is_empty()).count(), links.len() - 1];
        warnings.extend(doubt_first_tap(taps, line).filter(|_| format.first_tap.is_none()));
        warnings.extend(rays().all(|ray| ray.gain.norm() > 1.001).then(|| {
            format!("line {line}: every gain is over 0 dB; if they are losses, give them their minus sign")
        }));
    }
    Ok((Paths::new(links), warnings))
}

/// The text of a channel file.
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

/// The item at `index` of a list that is lengthened as far as that takes.
fn grown<T: Default>(list: &mut Vec<T>, index: usize) -> &mut T {
    list.resize_with(list.len().max(index + 1), T::default);
    &mut list[index]
}

#[cfg(test)]
mod tests;
