//! Tests that the library installs no signal handlers in its host program. This is a separate test binary,
//! because signal handlers are process-wide.
#![cfg(target_os = "linux")]

use padsm::Flowgraph;
use padsm::jobs::{Control, Progress, Receive};

/// Returns the process's masks of caught and ignored signals, and the address of its SIGBUS handler, which
/// Rust's runtime already installs.
#[expect(unsafe_code, reason = "asking for a handler is a system call")]
fn handlers() -> (Vec<String>, usize) {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let masks = status.lines().filter(|line| line.starts_with("SigCgt") || line.starts_with("SigIgn"));
    // SAFETY: zeros are a valid action, and without a new action the call only reads.
    let bus = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        assert_eq!(libc::sigaction(libc::SIGBUS, std::ptr::null(), &mut action), 0);
        action.sa_sigaction
    };
    (masks.map(Into::into).collect(), bus)
}

#[test]
fn rx_installs_no_signal_handler_and_survives_a_recording_that_shrinks() {
    const BYTES: u64 = 1 << 24;
    let (before, file) = (handlers(), tempfile::NamedTempFile::new().unwrap());
    file.as_file().set_len(BYTES).unwrap();
    let mut job = Receive::new(Flowgraph::shipped("office").unwrap(), file.path());
    job.format.datatype = "cf32_le".parse().ok();
    let shrink =
        |progress: &Progress| file.as_file().set_len(if progress.done > 0 { 0 } else { BYTES }).unwrap();
    let result = job.run(&mut Control::new().with_progress(shrink));
    assert!(!result.is_ok_and(|result| result.received.whole));
    assert_eq!(handlers(), before);
}
