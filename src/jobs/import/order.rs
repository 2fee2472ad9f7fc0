//! Which tap and antenna a file stands for, going by the numbers in its name.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use padsm_common::error::{Result, require};

/// The words before the number of a receive antenna.
const ANTENNA_WORDS: [&str; 3] = ["ant", "antenna", "rx"];

/// A number in a path, and whether one of those words is before it.
type Number = (u128, bool);

/// The numbers in a file's name without its extension, and then those in its folders.
fn numbers(path: &Path) -> [Vec<Number>; 2] {
    [path.file_stem().map(Path::new), path.parent()].map(|part| {
        let text = part.unwrap_or(Path::new("")).to_string_lossy().to_lowercase();
        let runs = text.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        let (mut numbers, mut is_antenna) = (Vec::new(), false);
        for run in runs.map(String::from_utf8_lossy) {
            numbers.extend(run.parse().ok().map(|number| (number, is_antenna)));
            let word = run.split(|c: char| !c.is_alphabetic()).rfind(|word| !word.is_empty());
            is_antenna = word.is_some_and(|word| ANTENNA_WORDS.contains(&word));
        }
        numbers
    })
}

/// The files of each tap, by antenna.
pub fn by_tap(files: &[PathBuf]) -> Result<Vec<Vec<&Path>>> {
    // A folder's number counts only where the names do not tell the files apart.
    let keyed =
        |parts: usize| Vec::from_iter(files.iter().map(|path| (numbers(path)[..parts].concat(), &**path)));
    let are_alike = |files: &[(Vec<Number>, &Path)]| files.iter().all(|file| file.0 == files[0].0);
    let mut sorted = keyed(1);
    sorted.sort();
    if sorted.windows(2).any(are_alike) {
        sorted = keyed(2);
        sorted.sort();
    }
    if files.len() > 1 && are_alike(&sorted) && sorted.windows(2).all(|pair| pair[0].1 != pair[1].1) {
        log::warn!("no number in the files' names tells them apart, so they are taken in the order given");
        return Ok(files.iter().map(|path| vec![&**path]).collect());
    }
    for pair in sorted.windows(2) {
        let (first, second) = (pair[0].1, pair[1].1);
        require!(
            !are_alike(pair),
            "{first:?} and {second:?} have the same numbers; leave one out, or rename it"
        );
    }

    let mut taps = BTreeMap::<_, Vec<_>>::new();
    for (numbers, path) in &sorted {
        let (antenna, tap): (Vec<Number>, Vec<_>) = numbers.iter().partition(|number| number.1);
        taps.entry(tap).or_default().push((antenna, *path));
    }
    // Pinching antennas are antennas too, so such a number alone is a tap's.
    if taps.len() == 1 {
        taps = sorted.into_iter().map(|(numbers, path)| (numbers, vec![(Vec::new(), path)])).collect();
    }
    let (keys, groups): (Vec<_>, Vec<_>) = taps.into_iter().unzip();
    if groups.iter().any(|group| group.len() > 1) {
        for group in &groups {
            let is_complete = group.iter().map(|file| &file.0).eq(groups[0].iter().map(|file| &file.0));
            let (this, first) = (group[0].1, groups[0][0].1);
            require!(
                is_complete,
                "the taps of {first:?} and {this:?} have different antennas; add the files that are missing"
            );
        }
    }
    let is_next = |pair: &[Vec<Number>]| {
        let mut changes = pair[0].iter().zip(&pair[1]).filter(|(before, after)| before.0 != after.0);
        changes.next().is_some_and(|(before, after)| after.0.checked_sub(before.0) == Some(1))
            && changes.next().is_none()
    };
    if let Some(gap) = keys.windows(2).position(|pair| !is_next(pair)) {
        let (before, after) = (groups[gap][0].1, groups[gap + 1][0].1);
        log::warn!(
            "{after:?} follows {before:?}, but its name does not count on by one; check that no file is missing, \
             and that the order is right"
        );
    }
    Ok(groups.into_iter().map(|group| group.into_iter().map(|file| file.1).collect()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::list;

    fn order(names: &str) -> Result<String> {
        let files = Vec::from_iter(names.split(' ').map(PathBuf::from));
        let spell =
            |group: Vec<&Path>| Vec::from_iter(group.iter().map(|path| path.to_str().unwrap())).join("+");
        Ok(list(by_tap(&files)?.into_iter().map(spell)))
    }

    #[test]
    fn numbers_give_the_order_of_taps_and_antennas() {
        for (given, expected) in [
            ("tap10.s2p tap2.s3p tap01.s2p", "tap01.s2p, tap2.s3p, tap10.s2p"),
            ("10/a.s2p 9/a.s2p", "9/a.s2p, 10/a.s2p"),
            ("day1/t2.s2p day2/t1.s2p", "day2/t1.s2p, day1/t2.s2p"),
            ("ant2.s2p ant1.s2p", "ant1.s2p, ant2.s2p"),
            ("near.s2p far.s2p", "near.s2p, far.s2p"),
            ("RX_2-t1 RX_1-t2 RX_1-t1 RX_2-t2", "RX_1-t1+RX_2-t1, RX_1-t2+RX_2-t2"),
            ("ant1/t0 ant0/t1 ant0/t0 ant1/t1", "ant0/t0+ant1/t0, ant0/t1+ant1/t1"),
        ] {
            assert_eq!(order(given).unwrap(), expected);
        }
    }

    #[test]
    fn names_that_leave_a_doubt_are_refused() {
        for (given, message) in [
            ("t1 t2 t1_old", "same numbers"),
            ("a a", "same numbers"),
            ("t0rx0 t0rx1 t1rx0", "different antennas"),
        ] {
            assert!(order(given).unwrap_err().to_string().contains(message), "{given}");
        }
    }
}
