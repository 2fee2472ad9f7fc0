//! The fuzz targets. `fuzz/run` drives them with libFuzzer, and the tests run them on their seeds.

mod channels;
mod containers;
mod hardware;
mod header;
mod input;
mod link;
mod receiver;
mod recording;
mod result;
mod settings;
mod sweep;

use std::path::PathBuf;

/// A function that panics only if it has found a fault, and what helps a fuzzer to explore it.
pub struct Target {
    /// What `fuzz/run` calls it.
    pub name: &'static str,
    /// Tries one input, and says whether the code under test made sense of it.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that make sense.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Pieces of its syntax that the seeds lack, with spaces between them.
    words: &'static str,
}

/// Every target.
pub static TARGETS: [Target; 14] = [
    settings::TARGET,
    sweep::TARGET,
    channels::CHANNEL,
    channels::TOUCHSTONE,
    recording::TARGET,
    containers::WAV,
    containers::NPY,
    containers::ARCHIVE,
    result::TARGET,
    result::PLOTTED,
    header::TARGET,
    link::TARGET,
    hardware::TARGET,
    receiver::TARGET,
];

impl Target {
    /// Its words and some awkward numbers, in libFuzzer's format.
    pub fn dictionary(&self) -> String {
        const AWKWARD: &str = "0 -1 0.5 255 256 1e-320 1e-30 1e9 1e17 1e308 4294967296 18446744073709551615 \
                               nan inf \u{2212} \u{feff} \u{a0} \x1e";
        let escaped = |word: &str| word.bytes().map(|byte| format!("\\x{byte:02x}")).collect::<String>();
        let words = self.words.split(' ').chain(AWKWARD.split(' ')).filter(|word| !word.is_empty());
        words.map(|word| format!("\"{}\"\n", escaped(word))).collect()
    }
}

/// The path of a file in this thread's own folder.
fn scratch(name: &str) -> PathBuf {
    thread_local!(static FOLDER: tempfile::TempDir = tempfile::tempdir().unwrap());
    FOLDER.with(|folder| folder.path().join(name))
}

fn save(name: &str, bytes: &[u8]) -> PathBuf {
    let path = scratch(name);
    std::fs::write(&path, bytes).unwrap();
    path
}

/// Runs a command. Text from an input goes only after a flag's `=`, so it cannot become a flag.
fn command(arguments: &[&str]) -> bool {
    crate::cli::run_unprinted(arguments).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_makes_sense_of_its_seeds_and_survives_their_damage() {
        let (mut random, mut refused) = (padsm_common::math::random(1, &[]), Vec::new());
        for target in &TARGETS {
            assert!(target.dictionary().starts_with("\"\\x"));
            for (index, seed) in (target.seeds)().iter().enumerate() {
                refused.extend((!(target.run)(seed)).then_some((target.name, index)));
                (target.run)(&crate::text::damage(seed, &mut random));
            }
        }
        assert_eq!(refused, []);
    }
}
