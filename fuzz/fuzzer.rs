//! Runs the target that `PADSM_FUZZ` names under libFuzzer, in the current folder.

#![no_main]

use std::sync::{LazyLock, Mutex};
use std::{env, fs, panic};

use padsm::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("PADSM_FUZZ").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("PADSM_FUZZ names a target")
});
/// The file name under which to save the input that has just panicked, or `None` if that source line has
/// panicked before.
static FINDING: Mutex<Option<String>> = Mutex::new(None);

fn start() {
    fs::create_dir_all("corpus").unwrap();
    for (index, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(format!("corpus/seed-{index}"), seed).unwrap();
    }
    fs::write("dictionary", TARGET.dictionary()).unwrap();
    // Catch panics and keep fuzzing, because one easily reached bug would otherwise hide all the others.
    panic::set_hook(Box::new(|panic| {
        let place = panic.location().unwrap();
        let name = format!("panic-{}-{}", place.file().replace('/', "-"), place.line());
        if !fs::exists(&name).unwrap() {
            eprintln!("{panic}\n{}", std::backtrace::Backtrace::capture());
            *FINDING.lock().unwrap() = Some(name);
        }
    }));
}

libfuzzer_sys::fuzz_target!(init: start(), |bytes: &[u8]| {
    if panic::catch_unwind(|| (TARGET.run)(bytes)).is_err()
        && let Some(name) = FINDING.lock().unwrap().take()
    {
        fs::write(name, bytes).unwrap();
    }
});
