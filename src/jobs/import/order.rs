//! Works out which tap and antenna each Touchstone file holds, from the numbers in the file's name.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use padsm_common::error::{Error, Result, require};
use padsm_phy::waveform::MAX_TAPS;

use crate::text::list;

/// The words that precede a receive antenna's number in a file name, and those that precede a tap's. Taps are
/// antennas too, so a number after `ant` means a tap if no other number can.
const ANTENNA_WORDS: [&str; 3] = ["rx", "ant", "antenna"];
const TAP_WORDS: [&str; 7] = ["tap", "t", "pa", "port", "element", "ant", "antenna"];

/// A number in a path, and the word before it.
type Number = (u128, String);
/// The numbers in a file name that identify one tap, and that tap's files in antenna order.
type Group<'a> = (Vec<Number>, Vec<&'a Path>);

/// The numbers in a file's name without its extension, and then those in its folders.
fn numbers(path: &Path) -> [Vec<Number>; 2] {
    [path.file_stem().map(Path::new), path.parent()].map(|part| {
        let text = part.unwrap_or(Path::new("")).to_string_lossy().to_lowercase();
        let runs = text.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        let (mut numbers, mut word) = (Vec::new(), String::new());
        for run in runs.map(String::from_utf8_lossy) {
            numbers.extend(run.parse().ok().map(|number| (number, word.clone())));
            let last = run.split(|c: char| !c.is_alphabetic()).rfind(|word| !word.is_empty());
            word = last
                .filter(|word| ANTENNA_WORDS.contains(word) || TAP_WORDS.contains(word))
                .unwrap_or("")
                .into();
        }
        numbers
    })
}

/// Sorts the files by the numbers in their names. Returns each tap's files in antenna order; a tap whose
/// number is skipped gets an empty list.
pub fn by_tap(files: &[PathBuf], first_tap: Option<usize>, in_order: bool) -> Result<Vec<Vec<&Path>>> {
    require!(
        first_tap.is_none() || !in_order,
        "--first-tap and --in-order are two ways to number the taps; give either --first-tap or --in-order"
    );
    // A folder's number counts only where the names do not tell the files apart.
    let sorted = |parts: usize| {
        let mut keyed = Vec::from_iter(files.iter().map(|path| (numbers(path)[..parts].concat(), &**path)));
        keyed.sort();
        keyed
    };
    let are_alike = |files: &[(Vec<Number>, &Path)]| files.iter().all(|file| file.0 == files[0].0);
    let sorted =
        Some(sorted(1)).filter(|sorted| !sorted.windows(2).any(are_alike)).unwrap_or_else(|| sorted(2));
    if files.len() > 1 && are_alike(&sorted) && sorted.windows(2).all(|pair| pair[0].1 != pair[1].1) {
        require!(
            in_order,
            "no number in the files' names tells them apart; name them tap0, tap1 and so on, or give --in-order to \
             take them in the order given"
        );
        return Ok(files.iter().map(|path| vec![&**path]).collect());
    }
    for pair in sorted.windows(2) {
        let (first, second) = (pair[0].1, pair[1].1);
        require!(
            !are_alike(pair),
            "{first:?} and {second:?} have the same numbers in their names, so both stand for one tap; \
             leave one out, or rename it"
        );
    }
    let groups = grouped(sorted)?;
    if in_order || groups.len() == 1 && first_tap.is_none() {
        return Ok(groups.into_iter().map(|(_, files)| files).collect());
    }
    numbered(groups, first_tap)
}

/// Gathers the files whose names differ only in the antenna's number.
fn grouped(sorted: Vec<(Vec<Number>, &Path)>) -> Result<Vec<Group<'_>>> {
    let mut taps = BTreeMap::<_, Vec<_>>::new();
    for (numbers, path) in &sorted {
        let (antenna, tap): (Vec<Number>, Vec<_>) =
            numbers.iter().cloned().partition(|(_, word)| ANTENNA_WORDS.contains(&&**word));
        taps.entry(tap).or_default().push((antenna, *path));
    }
    if taps.len() == 1 && !sorted[0].0.iter().any(|(_, word)| word == "rx" || word == "tap") {
        return Ok(sorted.into_iter().map(|(numbers, path)| (numbers, vec![path])).collect());
    }
    let first = taps.values().next().expect("there is a file");
    for group in taps.values() {
        require!(
            group.iter().map(|file| &file.0).eq(first.iter().map(|file| &file.0)),
            "the taps of {:?} and {:?} have different antennas; give every tap a file for each antenna",
            first[0].1,
            group[0].1
        );
    }
    Ok(taps.into_iter().map(|(tap, files)| (tap, files.into_iter().map(|file| file.1).collect())).collect())
}

/// Assigns each group of files to the tap number in its name. Fails if the numbering is ambiguous.
fn numbered(groups: Vec<Group<'_>>, first_tap: Option<usize>) -> Result<Vec<Vec<&Path>>> {
    let (first, last) = (&groups[0], &groups[groups.len() - 1]);
    let varies = |&place: &usize| groups.iter().any(|(numbers, _)| numbers.get(place) != first.0.get(place));
    let places = 0..groups.iter().map(|(numbers, _)| numbers.len()).max().unwrap_or(0);
    let mut varying = Vec::from_iter(places.clone().filter(varies));
    if groups.len() == 1 {
        varying.extend(places.rev().max_by_key(|&place| !first.0[place].1.is_empty()));
    }
    let names = format!("the names from {:?} to {:?}", first.1[0], last.1[0]);
    let [place] = varying[..] else { return Err(no_single_number(&names)) };
    let numbers = groups.iter().map(|(numbers, _)| Some(numbers.get(place)?.0)).collect::<Option<Vec<_>>>();
    let numbers = numbers
        .filter(|numbers| numbers.is_sorted_by(|a, b| a < b))
        .ok_or_else(|| no_single_number(&names))?;

    let (lowest, highest) = (numbers[0], numbers[numbers.len() - 1]);
    let (is_tap_number, has_gap) = (!first.0[place].1.is_empty(), highest - lowest >= numbers.len() as u128);
    let origin = match first_tap {
        Some(first_tap) => first_tap as u128,
        None if lowest == 0 && (is_tap_number || !has_gap) => 0,
        // Numbers without gaps can safely start at the lowest if they run from 1 to a power of two (all ports
        // of a switch), or are not labelled as taps (an instrument's file counter).
        None if !has_gap && (lowest == 1 && highest.is_power_of_two() || !is_tap_number) => lowest,
        None => {
            return Err(Error::Invalid(format!(
                "{names} {}, so a tap may be missing. Give --first-tap N, the number that the names give to the \
                 waveguide's first tap, to keep their numbers; or give --in-order to count the files from 0",
                if has_gap { "skip a number" } else { "do not start at 0" }
            )));
        }
    };
    require!(
        origin <= lowest && highest - origin < MAX_TAPS as u128,
        "{names} have tap numbers that do not lie among the {MAX_TAPS} taps from number {origin}; correct \
         --first-tap, or give --in-order"
    );
    let mut taps = vec![Vec::new(); (highest - origin) as usize + 1];
    numbers.iter().zip(groups).for_each(|(number, (_, files))| taps[(number - origin) as usize] = files);
    let missing = list((0..taps.len()).filter(|&tap| taps[tap].is_empty()).map(|tap| tap as u128 + origin));
    if !missing.is_empty() && first_tap.is_none() {
        log::warn!(
            "there is no file for tap {missing}, which stays silent in the channel file; the other taps \
             keep their numbers"
        );
    }
    Ok(taps)
}

fn no_single_number(names: &str) -> Error {
    Error::Invalid(format!(
        "{names} have no single number that counts the taps; rename the files, or give --in-order to count them \
         from 0 in the order of their numbers"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(names: &str, first_tap: Option<usize>, in_order: bool) -> Result<String> {
        let files = Vec::from_iter(names.split(' ').map(PathBuf::from));
        let spell =
            |group: Vec<&Path>| Vec::from_iter(group.iter().map(|path| path.to_str().unwrap())).join("+");
        Ok(list(by_tap(&files, first_tap, in_order)?.into_iter().map(spell)))
    }

    #[test]
    fn numbers_give_the_order_of_taps_and_antennas() {
        for (given, expected) in [
            ("tap3.s2p tap0.s3p tap01.s2p", "tap0.s3p, tap01.s2p, , tap3.s2p"),
            ("10/a.s2p 9/a.s2p", "9/a.s2p, 10/a.s2p"),
            ("day1/t2.s2p day2/t1.s2p", "day2/t1.s2p, day1/t2.s2p"),
            ("ant2.s2p ant1.s2p", "ant1.s2p, ant2.s2p"),
            ("tap5_rx1 tap5_rx0", "tap5_rx0+tap5_rx1"),
            ("RX_2-t1 RX_1-t2 RX_1-t1 RX_2-t2", "RX_1-t1+RX_2-t1, RX_1-t2+RX_2-t2"),
            ("ant1/t0 ant0/t1 ant0/t0 ant1/t1", "ant0/t0+ant1/t0, ant0/t1+ant1/t1"),
        ] {
            assert_eq!(order(given, None, false).unwrap(), expected);
        }
    }

    #[test]
    fn names_that_leave_a_doubt_are_refused_until_a_flag_settles_it() {
        for (given, message) in [
            ("t1 t2 t1_old", "same numbers"),
            ("a a", "same numbers"),
            ("t0rx0 t0rx1 t1rx0", "different antennas"),
            ("tap1 tap2 tap3", "--first-tap"),
            ("tap1 tap2 tap4", "--first-tap"),
            ("0cm 10cm 20cm", "--in-order"),
            ("near far", "--in-order"),
            ("g1t1 g1t2 g2t1", "--in-order"),
        ] {
            assert!(order(given, None, false).unwrap_err().to_string().contains(message), "{given}");
        }
        assert_eq!(order("tap1 tap2 tap4", Some(0), false).unwrap(), ", tap1, tap2, , tap4");
        assert_eq!(order("tap1 tap2 tap4", Some(1), false).unwrap(), "tap1, tap2, , tap4");
        assert_eq!(order("20cm 0cm 10cm", None, true).unwrap(), "0cm, 10cm, 20cm");
        assert_eq!(order("near far", None, true).unwrap(), "near, far");
    }
}
