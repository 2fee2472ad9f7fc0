//! A thread that works a radio.

use std::thread::{Builder, JoinHandle};

use crate::error::{Error, Result};

pub struct Worker<T>(Option<JoinHandle<T>>);

impl<T: Send + 'static> Worker<T> {
    pub fn start(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<Self> {
        let thread = Builder::new().name(name.into()).spawn(work);
        Ok(Self(Some(thread.map_err(Error::io("cannot start a thread"))?)))
    }

    /// Waits for its result, which only the first call gets. A panic in it goes on here.
    pub fn join(&mut self) -> Option<T> {
        Some(self.0.take()?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}
