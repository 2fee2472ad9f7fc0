//! Passes an acquired wideband frame from the thread that found it to the thread that decodes it.

use super::WidebandAcquirer;
use super::acquire::Trained;

impl WidebandAcquirer {
    /// Upper bounds on the slots before and after a frame that a second acquisition and the equaliser read.
    pub const LOOKS_BACK: i64 = 240;
    pub const LOOKS_AHEAD: i64 = 320;

    /// Returns a `Trained` of the right size, to be filled by [`swap_trained`](Self::swap_trained).
    pub(in crate::sync) fn blank(&self) -> Trained {
        self.trained.clone()
    }

    /// Swaps the latest acquisition's results with `other`, which moves them between threads without a copy.
    pub(in crate::sync) fn swap_trained(&mut self, other: &mut Trained) {
        std::mem::swap(&mut self.trained, other);
    }
}
