//! A thread that calls a radio's driver. A driver call may never return, so every wait for the thread has a limit.

use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use padsm_common::error::{Error, Result};

/// A driver counts as hung if its stream makes no progress for this long.
pub const HANG_TIME: Duration = Duration::from_secs(15);
/// How often a wait checks the cancel flag.
pub const POLL: Duration = Duration::from_millis(50);

pub fn hung() -> Error {
    Error::Device("the radio's driver has stopped responding; replug the radio".into())
}

pub struct RadioThread(Option<JoinHandle<Result<()>>>);

impl RadioThread {
    pub fn start(name: &str, work: impl FnOnce() -> Result<()> + Send + 'static) -> Result<Self> {
        let thread = Builder::new().name(name.into()).spawn(work);
        Ok(Self(Some(thread.map_err(Error::io("cannot start a thread"))?)))
    }

    pub fn has_ended(&self) -> bool {
        self.0.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Waits for the thread, and returns its result; later calls return `Ok`. A panic in the thread is
    /// resumed here. If `overdue` returns true for the time waited, the thread is abandoned and the result is
    /// `None`.
    pub fn join(&mut self, mut overdue: impl FnMut(Duration) -> bool) -> Option<Result<()>> {
        let (Some(thread), began) = (self.0.take(), Instant::now()) else { return Some(Ok(())) };
        while !thread.is_finished() {
            if overdue(began.elapsed()) {
                return None;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Some(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}
