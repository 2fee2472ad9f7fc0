//! A thread that works a radio. A driver's call may never return, so no wait for it is endless.

use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use padsm_common::error::{Error, Result};

/// How long a stream may stand still before its driver is taken to hang.
pub const HANG_TIME: Duration = Duration::from_secs(15);
/// The longest that a wait goes without a look at the cancel flag.
pub const POLL: Duration = Duration::from_millis(50);

pub fn hung() -> Error {
    Error::Device("the radio's driver has stopped responding; replug the radio".into())
}

pub struct Worker(Option<JoinHandle<Result<()>>>);

impl Worker {
    pub fn start(name: &str, work: impl FnOnce() -> Result<()> + Send + 'static) -> Result<Self> {
        let thread = Builder::new().name(name.into()).spawn(work);
        Ok(Self(Some(thread.map_err(Error::io("cannot start a thread"))?)))
    }

    pub fn has_ended(&self) -> bool {
        self.0.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Waits for the thread's result, which only the first call gets. A panic in it goes on here.
    /// Once `overdue` says so of the time waited, the thread is left behind.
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
