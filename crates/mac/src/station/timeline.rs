//! A user's mode and goodput over time, in bounded memory.

use crate::Mode;

/// The most points. When they are used up, every second one is dropped.
const POINTS: usize = 400;

#[derive(Default)]
pub struct Timeline {
    /// The air time in seconds, the downlink's bytes that had been confirmed by then, and the mode at that time.
    pub points: Vec<(f64, u64, Mode)>,
    /// The least seconds between two points.
    spacing: f64,
    /// Each mode that has been used, with the frames that arrived in it.
    uses: Vec<(Mode, u64)>,
}

impl Timeline {
    /// Takes a turn in which these frames `arrived`.
    pub(super) fn add(&mut self, time: f64, bytes: u64, mode: Mode, arrived: u64) {
        match self.uses.iter_mut().find(|(used, _)| *used == mode) {
            Some((_, frames)) => *frames += arrived,
            None => self.uses.push((mode, arrived)),
        }
        if self.points.len() >= POINTS {
            self.points = self.points.iter().copied().skip(1).step_by(2).collect();
            self.spacing = 2.0 * (time - self.points[0].0) / POINTS as f64;
        }
        if self.points.last().is_none_or(|last| time >= last.0 + self.spacing) {
            self.points.push((time, bytes, mode));
        }
    }

    /// The mode that has carried the most data, if any data has arrived.
    pub fn usual_mode(&self) -> Option<Mode> {
        let carried = self.uses.iter().filter(|(_, frames)| *frames > 0);
        carried.max_by_key(|(mode, frames)| frames * mode.frame_bytes as u64).map(|(mode, _)| *mode)
    }
}
