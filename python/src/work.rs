//! Wrappers for calls into the library. They release the GIL, handle Ctrl-C, and turn errors and warnings
//! into Python's.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};
use std::time::Duration;
use std::{io, thread};

use padsm::Error;
use padsm::jobs::Cancel;
use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;

/// How often the Python interpreter is given the chance to handle signals, such as Ctrl-C.
const POLL: Duration = Duration::from_millis(30);
/// Work on at most this many values finishes within a few `POLL` periods, so it needs no thread for Ctrl-C.
const FEW_VALUES: usize = 1 << 17;
/// The worker thread's stack size. It equals that of a main thread, which the commands assume.
const STACK: usize = 8 << 20;
/// The most warnings that are kept until the end of a call.
const MOST_WARNINGS: usize = 100;

/// A logger that collects the library's warnings from all threads, to raise them in Python when a call ends.
struct Warnings(Mutex<Vec<String>>);
static WARNINGS: Warnings = Warnings(Mutex::new(Vec::new()));

impl log::Log for Warnings {
    fn enabled(&self, about: &log::Metadata) -> bool {
        about.level() <= log::Level::Warn
    }

    fn log(&self, record: &log::Record) {
        let mut waiting = lock(&self.0);
        if self.enabled(record.metadata()) && waiting.len() < MOST_WARNINGS {
            waiting.push(record.args().to_string());
        }
    }

    fn flush(&self) {}
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn invalid<T>(message: impl Into<String>) -> PyResult<T> {
    Err(PyValueError::new_err(message.into()))
}

fn exception(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::Invalid(_) => PyValueError::new_err(message),
        // An exception from the user's own Python function: re-raise it unchanged.
        Error::Io { cause, .. } if cause.get_ref().is_some_and(|inner| inner.is::<PyErr>()) => cause.into(),
        Error::Io { cause, .. } => io::Error::new(cause.kind(), message).into(),
        _ => PyOSError::new_err(message),
    }
}

/// Runs short `work` on the calling thread with the GIL released, and passes on its errors and warnings to
/// Python.
pub fn brief<T: Send>(py: Python, work: impl FnOnce() -> Result<T, Error> + Send) -> PyResult<T> {
    // Install the logger on the first call and not at import, because the `padsm` command installs its own.
    static LOGGER: Once = Once::new();
    LOGGER.call_once(|| _ = log::set_logger(&WARNINGS).map(|()| log::set_max_level(log::LevelFilter::Warn)));
    let result = py.detach(work);
    let warnings = std::mem::take(&mut *lock(&WARNINGS.0));
    for warning in warnings {
        py.import("padsm._warnings")?.call_method1("warn", (warning,))?;
    }
    result.map_err(exception)
}

/// Runs `work` on a separate thread, and sets `cancel` if a Python signal handler raises an exception
/// meanwhile, as on Ctrl-C.
pub fn long<T: Send>(
    py: Python,
    cancel: &Cancel,
    work: impl FnOnce() -> Result<T, Error> + Send,
) -> PyResult<T> {
    let (mut raised, is_done) = (Ok(()), AtomicBool::new(false));
    let result = brief(py, || {
        thread::scope(|scope| {
            let (caller, is_done) = (thread::current(), &is_done);
            let worker = thread::Builder::new().stack_size(STACK).spawn_scoped(scope, move || {
                let result = work();
                is_done.store(true, Ordering::Release);
                caller.unpark();
                result
            });
            let worker =
                worker.map_err(|error| Error::Unfinished(format!("cannot start a thread: {error}")))?;
            loop {
                thread::park_timeout(POLL);
                if is_done.load(Ordering::Acquire) || worker.is_finished() {
                    break worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                }
                if raised.is_ok() {
                    raised = Python::attach(|py| py.check_signals()).inspect_err(|_| cancel.cancel());
                }
            }
        })
    });
    raised.and(result)
}

/// Runs `work` with [`brief`] if it covers few `values`, and otherwise with [`long`], so that it can be
/// interrupted.
pub fn sized<T: Send>(
    py: Python,
    values: usize,
    work: impl FnOnce(&Cancel) -> Result<T, Error> + Send,
) -> PyResult<T> {
    let cancel = Cancel::new();
    if values <= FEW_VALUES { brief(py, || work(&cancel)) } else { long(py, &cancel, || work(&cancel)) }
}

/// Runs `work` of unknown duration, so that Ctrl-C can interrupt it.
pub fn any<T: Send>(py: Python, work: impl FnOnce(&Cancel) -> Result<T, Error> + Send) -> PyResult<T> {
    sized(py, usize::MAX, work)
}

/// Iterates over `values` in chunks of `size`, and stops early if `cancel` is set.
pub fn pieces<'a, T>(values: &'a [T], size: usize, cancel: &'a Cancel) -> impl Iterator<Item = &'a [T]> {
    values.chunks(size).take_while(|_| !cancel.is_cancelled())
}
