//! The trait for a selection rule of your own.

use std::sync::{Arc, Mutex, PoisonError};
use std::{fmt, io};

use super::strongest;
use crate::waveform::check_taps;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};

/// A rule that picks the taps to transmit through. Any closure with the signature of [`choose`](Self::choose)
/// implements this trait.
pub trait SelectionRule: Send + Sync {
    /// Picks `nt` different taps, given each tap's level in dB. The first one carries the preamble and the header.
    ///
    /// # Errors
    /// An error returned by the rule ends the job that called it.
    fn choose(&self, levels_db: &[f64], nt: usize) -> io::Result<Vec<usize>>;
}

impl<F: Fn(&[f64], usize) -> io::Result<Vec<usize>> + Send + Sync> SelectionRule for F {
    fn choose(&self, levels_db: &[f64], nt: usize) -> io::Result<Vec<usize>> {
        self(levels_db, nt)
    }
}

/// A named [`SelectionRule`], whose choices are checked. If the rule fails, this cancels the job that uses
/// it, and keeps the error for the program that started the job.
#[derive(Clone)]
pub struct OwnRule {
    #[doc(hidden)]
    pub name: String,
    rule: Arc<dyn SelectionRule>,
    cancel: Cancel,
    failure: Arc<Mutex<Option<Error>>>,
}

impl OwnRule {
    /// Wraps `rule`. Results show it as `own (name)`, and `cancel` is triggered if it fails.
    pub fn new(name: &str, cancel: Cancel, rule: impl SelectionRule + 'static) -> Self {
        Self { name: format!("own ({name})"), rule: Arc::new(rule), cancel, failure: Arc::default() }
    }

    #[doc(hidden)]
    pub fn choose(&self, levels_db: &[f64], nt: usize) -> Vec<usize> {
        let checked = |taps: Vec<usize>| match check_taps(&taps, nt, levels_db.len()) {
            Ok(()) => Ok(taps),
            Err(problem) => Err(Error::Invalid(format!("the selection rule chose {taps:?}: {problem}"))),
        };
        if !self.cancel.is_cancelled() && levels_db.len() >= nt {
            match self
                .rule
                .choose(levels_db, nt)
                .map_err(Error::io("the selection rule failed"))
                .and_then(checked)
            {
                Ok(taps) => return taps,
                Err(error) => {
                    _ = self.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error)
                }
            }
            self.cancel.cancel();
        }
        strongest(levels_db, nt)
    }

    /// Checks that the rule has not failed so far.
    ///
    /// # Errors
    /// Returns the rule's first error, or the reason why the taps that it chose were invalid.
    pub fn check(&self) -> Result<()> {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).take().map_or(Ok(()), Err)
    }
}

impl PartialEq for OwnRule {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.rule, &other.rule)
    }
}

impl fmt::Debug for OwnRule {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.name)
    }
}
