//! A user's mode and goodput over time, in bounded memory.

use crate::Mode;

/// The largest number of points. When it is reached, every second point is dropped.
const POINTS: usize = 400;

#[derive(Default)]
pub struct Timeline {
    /// The air time in seconds, the downlink's bytes that had been confirmed by then, and the mode at that time.
    pub points: Vec<(f64, u64, Mode)>,
    /// The minimum spacing of two points, in seconds.
    spacing: f64,
    uses: Vec<ModeUse>,
}

/// The record of one mode that has been used: its taps, and the frames that it delivered.
pub struct ModeUse {
    pub mode: Mode,
    /// The taps of the mode's first turn and of its latest turn, in the transmitter's order.
    pub first_taps: Vec<usize>,
    pub latest_taps: Vec<usize>,
    /// The frames that arrived in the mode.
    frames: u64,
}

impl Timeline {
    /// Records a turn sent in `mode` through `taps`, in which `arrived` frames got through.
    pub(super) fn add(&mut self, time: f64, bytes: u64, (mode, taps): (Mode, &[usize]), arrived: u64) {
        let latest_taps = taps.to_vec();
        match self.uses.iter_mut().find(|used| used.mode == mode) {
            Some(used) => (used.frames, used.latest_taps) = (used.frames + arrived, latest_taps),
            None => self.uses.push(ModeUse { mode, first_taps: taps.into(), latest_taps, frames: arrived }),
        }
        if self.points.len() >= POINTS {
            self.points = self.points.iter().copied().skip(1).step_by(2).collect();
            self.spacing = 2.0 * (time - self.points[0].0) / POINTS as f64;
        }
        if self.points.last().is_none_or(|last| time >= last.0 + self.spacing) {
            self.points.push((time, bytes, mode));
        }
    }

    /// The mode that has carried the most data. If no data has arrived, it is the last mode that was tried.
    pub fn usual(&self) -> Option<&ModeUse> {
        self.uses.iter().max_by_key(|used| used.frames * used.mode.frame_bytes as u64)
    }

    /// The mode that has carried the most data, if any data has arrived.
    pub fn usual_mode(&self) -> Option<Mode> {
        self.usual().filter(|used| used.frames > 0).map(|used| used.mode)
    }
}
