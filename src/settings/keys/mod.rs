//! The table of keys. Each file holds the keys of one area.

mod device;
mod emulator;
mod geometry;
mod link;
mod modem;
mod sweep_file;

pub use device::*;
pub use emulator::*;
pub use geometry::*;
pub use link::*;
pub use modem::*;
pub use sweep_file::*;

use super::Entry;
pub use super::parts::*;
use crate::text::list;

/// The imports that all files of the table of keys share.
mod prelude {
    pub(super) use crate::settings::key::groups::*;
    pub(super) use crate::settings::key::{Condition, Entry, Key, key, keys};
    pub(super) use crate::settings::kinds::*;
    pub(super) use crate::settings::lists;
    pub(super) use crate::settings::parts::*;
    pub(super) use crate::settings::units::*;
}

/// The groups of keys, each with its heading in the reference page.
pub const AREAS: [(&str, &[Entry]); 6] = [
    ("Modem and waveform", modem::ENTRIES),
    ("Tap selection and the two-way link", link::ENTRIES),
    ("A real radio and switch", device::ENTRIES),
    ("The emulator", emulator::ENTRIES),
    ("Geometry", geometry::ENTRIES),
    ("Sweep files of other programs", sweep_file::ENTRIES),
];

/// Every key.
pub fn all() -> impl Iterator<Item = &'static Entry> + Clone {
    AREAS.into_iter().flat_map(|(_, entries)| entries)
}

pub fn find(name: &str) -> Option<&'static Entry> {
    all().find(|entry| entry.name == name)
}

/// Returns advice for an unknown key: the most similar known key, or else the keys of its section.
pub fn advice(unknown: &str) -> String {
    let (section, name) = unknown.split_once('.').unwrap_or(("", unknown));
    let known = || all().filter_map(|entry| entry.name.split_once('.'));
    let score = |(known_section, known): (&str, &str)| {
        let same_section = if known_section == section { 0.01 } else { 0.0 };
        // Favour a known key that `name` merely extends, because users often append a unit, as in
        // `power_dbm`.
        let with_suffix = name.strip_prefix(known).is_some_and(|rest| rest.starts_with('_'));
        same_section + if with_suffix { 0.9 } else { strsim::normalized_damerau_levenshtein(name, known) }
    };
    // In a tie, the first key in the table wins.
    let likeliest = known().filter(|_| name.len() < 64).min_by(|&a, &b| score(b).total_cmp(&score(a)));
    match (likeliest.filter(|&key| score(key) > 0.6), section_advice(section)) {
        (Some((section, name)), _) => format!("did you mean {section}.{name}?"),
        (None, Some(advice)) => advice,
        (None, None) => {
            let names = known().filter(|(known, _)| *known == section).map(|(_, name)| name);
            format!("[{section}] takes {}", list(names))
        }
    }
}

/// Returns a list of the valid sections for an error message, or `None` if `section` is valid.
pub fn section_advice(section: &str) -> Option<String> {
    let mut sections = Vec::new();
    for (known, _) in all().filter_map(|entry| entry.name.split_once('.')) {
        sections.extend((!sections.contains(&known)).then_some(known));
    }
    (!sections.contains(&section)).then(|| format!("the sections are {}", list(sections)))
}
