//! The library's one error type.

use std::io;

/// What can go wrong. Every message names the cause and, where there is one, the fix.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting or an input that cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// A radio or a switch failed.
    #[error("{0}")]
    Device(String),
    /// A job could not finish: it was cancelled, or one of its own checks failed.
    #[error("{0}")]
    Unfinished(String),
    /// Reading or writing failed part of the way through a job.
    #[error("{action}: {cause}")]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: String,
        /// What the operating system said.
        cause: io::Error,
    },
}

impl Error {
    /// Wraps an I/O error, for use with `map_err`.
    #[doc(hidden)]
    pub fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action: action.into(), cause }
    }

    /// The error that ends a wait once the job is cancelled.
    #[doc(hidden)]
    pub fn interrupted() -> Self {
        Self::Unfinished("interrupted".into())
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Returns [`Error::Invalid`] with a formatted message unless the condition holds.
#[macro_export]
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::error::Error::Invalid(format!($($message)+)));
        }
    };
}
pub use crate::require;
