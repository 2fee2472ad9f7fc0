//! Syncs a growing file to disk on a background thread, so that the final `fsync` has little left to do.

use std::fs::File;
use std::io;
use std::thread::{Builder, JoinHandle};

/// Minimum number of bytes written between two background syncs.
const STEP: usize = 1 << 20;

#[derive(Default)]
pub struct Flusher {
    unflushed: usize,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Flusher {
    /// Records that `bytes` more bytes were written to `file`, and starts a background sync if one is due. It
    /// never waits for the disk.
    pub fn count(&mut self, file: &File, bytes: usize) -> io::Result<()> {
        self.unflushed += bytes;
        if self.unflushed >= STEP && self.thread.as_ref().is_none_or(JoinHandle::is_finished) {
            self.wait()?;
            let start = |file: File| Builder::new().name("flush".into()).spawn(move || file.sync_data());
            // If the thread cannot be started, carry on: the final sync writes everything anyway.
            (self.unflushed, self.thread) = (0, file.try_clone().and_then(start).ok());
        }
        Ok(())
    }

    /// Waits for the background sync in progress, and returns its error. The OS reports a write error only
    /// once, so it must not be dropped.
    pub fn wait(&mut self) -> io::Result<()> {
        self.thread.take().map_or(Ok(()), |thread| thread.join().expect("a flush does not panic"))
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_flush_starts_after_a_step_and_its_error_is_passed_on() {
        // Syncing a device such as `/dev/null` fails, which gives this test an error to catch.
        for (file, fails) in [(tempfile::tempfile(), false), (File::open("/dev/null"), true)] {
            let (file, mut flusher) = (file.unwrap(), Flusher::default());
            assert!(flusher.count(&file, STEP - 1).and(flusher.wait()).is_ok());
            assert_eq!(flusher.count(&file, 1).and(flusher.wait()).is_err(), fails);
        }
    }
}
