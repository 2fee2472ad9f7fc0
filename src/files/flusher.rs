//! Sends a growing file to its disk on another thread, so that little is left for the flush at its end.

use std::fs::File;
use std::io;
use std::thread::{Builder, JoinHandle};

/// The fewest bytes between two flushes.
const STEP: usize = 1 << 20;

#[derive(Default)]
pub struct Flusher {
    unflushed: usize,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Flusher {
    /// Counts bytes that were written to `file`, and starts a flush if one is due. It never waits for the disk.
    pub fn count(&mut self, file: &File, bytes: usize) -> io::Result<()> {
        self.unflushed += bytes;
        if self.unflushed >= STEP && self.thread.as_ref().is_none_or(JoinHandle::is_finished) {
            self.wait()?;
            let start = |file: File| Builder::new().name("flush".into()).spawn(move || file.sync_data());
            // Without a thread, the flush at the end does it all.
            (self.unflushed, self.thread) = (0, file.try_clone().and_then(start).ok());
        }
        Ok(())
    }

    /// Waits for the flush under way. Its error has to be passed on, since the system reports each only once.
    pub fn wait(&mut self) -> io::Result<()> {
        self.thread.take().map_or(Ok(()), |thread| thread.join().expect("a flush does not panic"))
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_flush_starts_after_a_step_and_its_error_is_passed_on() {
        // A device cannot be flushed.
        for (file, fails) in [(tempfile::tempfile(), false), (File::open("/dev/null"), true)] {
            let (file, mut flusher) = (file.unwrap(), Flusher::default());
            assert!(flusher.count(&file, STEP - 1).and(flusher.wait()).is_ok());
            assert_eq!(flusher.count(&file, 1).and(flusher.wait()).is_err(), fails);
        }
    }
}
