//! Lets the caller of a job cancel it and follow its progress.

use super::View;
use padsm_common::cancel::Cancel;

/// The cancellation flag and progress listener that every job's `run` takes. The default never cancels, and
/// ignores progress.
///
/// ```
/// # use padsm::jobs::{Cancel, Control};
/// let cancel = Cancel::new();
/// let control = Control::new()
///     .with_cancel(cancel.clone())
///     .with_progress(|progress| eprintln!("{}: {}", progress.done, progress.status()));
/// ```
#[derive(Default)]
pub struct Control<'a> {
    pub(crate) cancel: Cancel,
    listener: Option<Listener<'a>>,
}

type Listener<'a> = Box<dyn FnMut(&Progress) + Send + 'a>;

/// How far a job has come.
#[non_exhaustive]
pub struct Progress<'a> {
    /// The units of work that are done. The job chooses the unit, such as a frame or a byte.
    pub done: u64,
    /// The total units of work, such as frames or bytes, if that is known.
    pub total: Option<u64>,
    /// Whether this is the final report of one stage of the job. Another stage may follow.
    pub finished: bool,
    /// A callback that writes the job's current state into a live view.
    pub(crate) fill: &'a dyn Fn(&mut View),
}

impl Progress<'_> {
    /// Returns the job's state in a few words. The text is formatted on each call, so call this only when it
    /// will be shown.
    pub fn status(&self) -> String {
        let mut view = View::default();
        (self.fill)(&mut view);
        view.status
    }
}

impl<'a> Control<'a> {
    /// Creates a `Control` that never cancels, and ignores progress.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stops the job once `cancel` is set.
    pub fn with_cancel(self, cancel: Cancel) -> Self {
        Self { cancel, ..self }
    }

    /// Calls `listener` with each progress report. That may be once per frame, so the listener must be quick.
    pub fn with_progress(self, listener: impl FnMut(&Progress) + Send + 'a) -> Self {
        Self { listener: Some(Box::new(listener)), ..self }
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.cancel.is_cancelled()
    }

    /// Reports progress with a few words about it.
    pub(crate) fn status(&mut self, done: u64, total: Option<u64>, status: impl Fn() -> String) {
        self.show(done, total, |view| view.status = status());
    }

    /// Reports progress, with a callback that fills in the live view.
    pub(crate) fn show(&mut self, done: u64, total: Option<u64>, fill: impl Fn(&mut View)) {
        self.tell(&Progress { done, total, finished: false, fill: &fill });
    }

    /// Reports the end of a stage of the job. `--screenshot` captures the view of the first stage that ends.
    pub(crate) fn finish(&mut self, done: u64, fill: impl Fn(&mut View)) {
        self.tell(&Progress { done, total: Some(done), finished: true, fill: &fill });
    }

    fn tell(&mut self, progress: &Progress) {
        self.listener.iter_mut().for_each(|listener| listener(progress));
    }
}
