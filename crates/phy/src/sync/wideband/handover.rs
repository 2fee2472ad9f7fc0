//! Passes an acquired wideband frame from the thread that found it to the thread that decodes it.

use super::WidebandAcquirer;
use super::acquire::Trained;

impl WidebandAcquirer {
    /// More than the slots before and after a frame that a second acquisition and the equaliser read.
    pub const LOOKS_BACK: i64 = 240;
    pub const LOOKS_AHEAD: i64 = 320;

    /// Room for what a training shows.
    pub(in crate::sync) fn blank(&self) -> Trained {
        self.trained.clone()
    }

    /// Exchanges what the latest training showed with what another acquirer measured.
    pub(in crate::sync) fn swap_trained(&mut self, other: &mut Trained) {
        std::mem::swap(&mut self.trained, other);
    }
}
