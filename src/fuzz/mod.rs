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

/// A fuzz target: a function that panics only on a bug, with its seed inputs and dictionary.
pub struct Target {
    /// The target's name in `fuzz/run`.
    pub name: &'static str,
    /// Runs one input. Returns whether the code under test accepted it as valid.
    pub run: fn(&[u8]) -> bool,
    /// Returns valid inputs, as the fuzzer's starting corpus.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Space-separated dictionary tokens: pieces of the input syntax that the seeds lack.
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
    /// Returns the target's tokens and some edge-case numbers as a libFuzzer dictionary.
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

/// Runs a padsm command, and returns whether it succeeded. Callers put fuzzed text only after a flag's `=`,
/// so that it cannot become a flag.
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
