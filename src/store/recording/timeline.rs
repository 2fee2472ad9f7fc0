//! Places the files of a recording in time, by SigMF's `core:offset` and `core:global_index`.
//!
//! Files that overlap in time are different antennas. Files that follow each other are parts of one stream.
//! Wherever an antenna has no samples, it is silent.

use std::collections::VecDeque;

use padsm_common::error::{Result, require};

use super::part::Part;

/// A gap that all antennas share is shortened to this many zero samples, which is enough for the receiver to
/// see a pause.
const LONGEST_SILENCE: u64 = 1 << 16;

/// What a file's metadata says about when its samples were taken.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Timing {
    /// Each run of samples without a gap: its first sample in the file, and that sample's index in the radio's
    /// stream. It is empty if the metadata gives no index.
    pub runs: Vec<(u64, u64)>,
    /// The first capture's `core:datetime`.
    pub datetime: Option<String>,
}

/// A file placed on the timeline. Each entry of `silences` is a sample index in the file, and the number of
/// zero samples to insert before it.
pub struct Placed {
    pub part: Part,
    pub silences: VecDeque<(u64, u64)>,
}

/// A gapless run of samples: its first sample in the file, and its range of indices in the radio's stream.
#[derive(Clone, Copy)]
struct Run {
    sample: u64,
    start: u64,
    end: u64,
}

/// Returns the files of each group of antennas, in order of time. With `aligned`, every file starts at the
/// same instant and has no gaps, whatever its metadata says.
pub fn arrange(parts: Vec<Part>, aligned: bool) -> Result<Vec<Vec<Placed>>> {
    let is_alone = parts.len() == 1;
    if !aligned && parts.iter().all(|part| part.meta.timing.runs.iter().all(|run| run.1 == 0)) {
        check_start_times(&parts)?;
    }
    let mut lanes = Vec::<Vec<(Part, Vec<Run>)>>::new();
    for part in parts {
        let runs = runs(&part, if aligned { &[] } else { &part.meta.timing.runs }, is_alone)?;
        let extent = |runs: &[Run]| (runs[0].start, runs[runs.len() - 1].end.max(runs[0].start + 1));
        let fits_beside = |(other, other_runs): &(Part, Vec<Run>)| {
            let ((start, end), (other_start, other_end)) = (extent(&runs), extent(other_runs));
            other.meta.layout.channels == part.meta.layout.channels
                && (end <= other_start || other_end <= start)
        };
        match lanes.iter_mut().find(|lane| lane.iter().all(fits_beside)) {
            Some(lane) => lane.push((part, runs)),
            None => lanes.push(vec![(part, runs)]),
        }
    }
    let skipped = skipped_before(lanes.iter().flatten().flat_map(|(_, runs)| runs.iter().copied()).collect());
    let position = |index: u64| index - skipped[skipped.partition_point(|skip| skip.0 <= index) - 1].1;
    let place = |mut lane: Vec<(Part, Vec<Run>)>| {
        lane.sort_by_key(|(_, runs)| runs[0].start);
        let mut end = 0;
        let mut silence = |run: &Run| {
            let start = position(run.start);
            (run.sample, start - std::mem::replace(&mut end, start + (run.end - run.start)))
        };
        let placed = lane.into_iter().map(|(part, runs)| Placed {
            part,
            silences: runs.iter().map(&mut silence).filter(|(_, length)| *length > 0).collect(),
        });
        placed.collect()
    };
    Ok(lanes.into_iter().map(place).collect())
}

/// Fails if files without sample indices have different `core:datetime` values, because timestamps are too
/// coarse to align them.
fn check_start_times(parts: &[Part]) -> Result<()> {
    let mut times = parts.iter().filter_map(|part| Some((part.meta.timing.datetime.as_ref()?, &part.path)));
    let Some((first, first_path)) = times.next() else { return Ok(()) };
    for (time, path) in times {
        require!(
            time == first,
            "core:datetime says that {first_path:?} starts at {first:.40} and {path:?} at {time:.40}; add core:offset \
             to say where each starts, or give --aligned if their first samples were taken together"
        );
    }
    Ok(())
}

/// Returns a file's gapless runs of samples, in order. For a pipe, the last run is unbounded.
fn runs(part: &Part, stated: &[(u64, u64)], is_alone: bool) -> Result<Vec<Run>> {
    let (length, mut runs) = (part.length().unwrap_or(u64::MAX >> 2), Vec::<Run>::new());
    let stated = if stated.is_empty() { &[(0, 0)] } else { stated };
    let ends = stated[1..].iter().map(|run| run.0.min(length)).chain([length]);
    for (&(sample, index), end) in stated.iter().zip(ends).filter(|(run, _)| run.0 == 0 || run.0 < length) {
        let earliest = runs.last().map_or(0, |run| run.end);
        require!(
            index >= earliest || is_alone,
            "core:global_index goes back at sample {sample} of {:?}, so the files cannot be lined up; correct it, or \
             give --aligned if they were recorded sample for sample",
            part.path
        );
        // In a single file, treat a sample counter that goes backwards as a gap of unknown length.
        let start = if index >= earliest { index } else { earliest + LONGEST_SILENCE };
        runs.push(Run { sample, start, end: start + (end - sample) });
    }
    Ok(runs)
}

/// Finds the long gaps that all files share. Returns each stream index at which samples resume, with the
/// total number of samples skipped before it.
fn skipped_before(mut runs: Vec<Run>) -> Vec<(u64, u64)> {
    runs.sort_by_key(|run| run.start);
    let (mut end, mut skipped) = (runs[0].start, runs[0].start);
    let mut after = |run: &Run| {
        skipped += run.start.saturating_sub(end).saturating_sub(LONGEST_SILENCE);
        end = end.max(run.end);
        (run.start, skipped)
    };
    runs.iter().map(&mut after).collect()
}
