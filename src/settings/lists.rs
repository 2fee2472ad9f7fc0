//! Parsers for the keys whose values are lists or free text.

use std::collections::BTreeSet;

use padsm_channel::Blockage;
use padsm_common::math::from_db;
use padsm_mac::MAX_USERS;
use padsm_phy::modem::MAX_NT;
use padsm_phy::waveform::MAX_TAPS;

use super::{Parsed, units};

/// Parses a list of distinct integers from 0 to `highest`. Error messages call each one a `noun`.
fn distinct(text: &str, highest: usize, noun: &str) -> Parsed<Vec<usize>> {
    let mut numbers = Vec::new();
    for number in units::PLAIN.parse_list(text, [0.0, highest as f64])? {
        if number.fract() != 0.0 {
            return Err(format!("has a fraction; use whole {noun} numbers"));
        } else if numbers.contains(&(number as usize)) {
            return Err(format!("lists {noun} {number} twice; list different {noun}s"));
        }
        numbers.push(number as usize);
    }
    Ok(numbers)
}

pub fn taps(text: &str) -> Parsed<Vec<usize>> {
    distinct(text, MAX_TAPS - 1, "tap")
}

pub fn channels(text: &str) -> Parsed<Vec<usize>> {
    distinct(text, 63, "channel")
}

pub fn pins(text: &str) -> Parsed<Vec<usize>> {
    distinct(text, 31, "pin")
}

pub fn point(text: &str) -> Parsed<[f64; 3]> {
    let coordinates = units::METRES.parse_list(text, [0.0, 1e4])?;
    coordinates.try_into().map_err(|_| "is not a point; write [x, y, z] in metres".into())
}

/// Parses the users' `[x, y, z]` positions, each in brackets or ended by a semicolon.
pub fn users(text: &str) -> Parsed<Vec<[f64; 3]>> {
    let is_gap = |sign: char| sign.is_whitespace() || sign == ',';
    let places =
        text.split(['[', ']', ';']).map(|place| place.trim_matches(is_gap)).filter(|place| !place.is_empty());
    match places.map(point).collect::<Parsed<Vec<_>>>() {
        Ok(users) if users.len() > MAX_USERS.into() => {
            Err(format!("has {} users; list up to {MAX_USERS}", users.len()))
        }
        Ok(users) if !users.is_empty() => Ok(users),
        _ => Err("is not a list of positions; write [[30, 18, 1.5], [95, 18, 1.5]] in metres".into()),
    }
}

/// Parses the taps' distances from the feed, which must ascend.
pub fn positions(text: &str) -> Parsed<Vec<f64>> {
    match units::METRES.parse_list(text, [0.0, 1e4])? {
        positions if positions.len() > MAX_TAPS => Err(format!("has too many taps; list up to {MAX_TAPS}")),
        positions if positions.is_sorted_by(|a, b| a < b) => Ok(positions),
        _ => Err("does not ascend; list the taps' distances from the feed in ascending order, with decimal \
             points and not decimal commas"
            .into()),
    }
}

/// At least one permutation, written as in the paper (`012 120`) or as lists (`[0, 1, 2], [1, 2, 0]`).
pub fn codebook(text: &str) -> Parsed<Vec<Vec<usize>>> {
    const BRACKETS: [char; 5] = ['[', ']', '(', ')', ';'];
    let is_gap = |sign: char| sign.is_whitespace() || [',', '"', '\''].contains(&sign);
    let has_lists = text.contains(BRACKETS);
    let parts = text.split(|sign| if has_lists { BRACKETS.contains(&sign) } else { is_gap(sign) });
    let row = |part: &str| {
        part.chars().filter(|&sign| !is_gap(sign)).map(|sign| Some(sign.to_digit(10)? as usize)).collect()
    };
    let rows: Option<Vec<Vec<usize>>> = parts.filter(|part| !part.chars().all(is_gap)).map(row).collect();
    // Refuse several rows of one digit each: that is a flat list whose inner brackets were left out.
    let is_sound = |rows: &Vec<Vec<usize>>| {
        rows.first().is_some_and(|row| row.len() <= MAX_NT && (row.len() > 1 || rows.len() == 1))
    };
    rows.filter(is_sound).ok_or_else(|| {
        format!(
            "is not a list of orders (permutations) of up to {MAX_NT} taps; write [[0, 1, 2], [1, 2, 0]] \
             or \"012 120\""
        )
    })
}

/// Events such as `1 s to 3 s, 4 s to 5 s on taps 3,7-9 by 20 dB`. Each run of adjacent taps gives one blockage.
pub fn events(text: &str) -> Parsed<Vec<Blockage>> {
    // Commas separate both events and taps, so start a new event only at a part that contains "to".
    let mut events: Vec<String> = Vec::new();
    for part in text.to_lowercase().split(',') {
        match events.last_mut() {
            Some(event) if !part.contains(" to ") => event.extend([",", part]),
            _ => events.push(part.into()),
        }
    }
    let blockages = events.iter().map(|text| event(text)).collect::<Option<Vec<_>>>();
    blockages.map(|blockages| blockages.concat()).ok_or_else(|| {
        "is not a list of events; write each as \"1 s to 3 s\" or \"1 s to 3 s on taps 3,7-9 by 20 dB\""
            .into()
    })
}

fn event(text: &str) -> Option<Vec<Blockage>> {
    let (rest, depth) = text.split_once(" by ").unwrap_or((text, "300"));
    let (times, tap_list) = rest.split_once(" on tap").unwrap_or((rest, "0-254"));
    let (start, end) = times.split_once(" to ")?;
    let [start, end] = [start, end].map(|time| units::SECONDS.parse(time, [0.0, 1e9]).ok());
    let time = Some(start?..end?).filter(|time| !time.is_empty())?;
    let factor = from_db(-units::DB.parse(depth, [0.0, 300.0]).ok()? / 2.0) as f32;
    let mut taps = BTreeSet::new();
    for range in tap_list.trim_start_matches('s').split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let [first, last] = [first, last].map(|tap| units::PLAIN.parse_count(tap, [0, MAX_TAPS - 1]).ok());
        taps.extend(Some(first?..=last?).filter(|range| !range.is_empty())?);
    }
    let blockage = |run: &[usize]| Blockage { time: time.clone(), taps: run[0]..=run[run.len() - 1], factor };
    Some(Vec::from_iter(taps).chunk_by(|a, b| a + 1 == *b).map(blockage).collect())
}

/// Text that is passed on unchanged, such as a path or the name of a driver's port.
pub fn name(text: &str) -> Parsed<String> {
    let usable = !text.is_empty() && !text.contains(char::is_control);
    usable.then(|| text.into()).ok_or_else(|| "is empty or has a control character; write a name".into())
}

pub fn driver_arguments(text: &str) -> Parsed<String> {
    let usable = name(text).ok().filter(|text| text.split(',').all(|pair| pair.contains('=')));
    usable.ok_or_else(|| "is not a list of arguments; write key=value,key=value".into())
}

pub fn words(text: &str) -> Parsed<Vec<String>> {
    Ok(text.split(',').map(|word| word.trim().to_owned()).collect())
}

pub fn column_names(text: &str) -> Parsed<[String; 2]> {
    words(text)?.try_into().map_err(|_| "is not two names; write the tap's column, then the level's".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_are_read_with_and_without_their_options() {
        let read =
            |text| Vec::from_iter(events(text).unwrap().into_iter().map(|event| (event.time, event.taps)));
        assert_eq!(read(" 1 s to 3000 ms"), [(1.0..3.0, 0..=254)]);
        assert_eq!(
            read("0 to 2s ON TAPS 7, 3,4-5,4 by 20, 3 s to 4 s on tap 1"),
            [(0.0..2.0, 3..=5), (0.0..2.0, 7..=7), (3.0..4.0, 1..=1)]
        );
        assert_eq!(events("0 to 2s on taps 4-9 by 20 dB").unwrap()[0].factor, 0.1);
        for bad in
            ["", "1 to 3", "3 s to 1 s", "0 to 3 s on taps 9-4", "0 to 3 s by -3 dB", "0 to 3 s by 2,5 dB"]
        {
            assert!(events(bad).is_err(), "{bad}");
        }
    }
}
