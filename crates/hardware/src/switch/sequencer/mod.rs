//! The sequencer: an FPGA board on a serial port that plays each frame's tap codes on a trigger.
//! `docs/reference/sequencer-protocol.md` specifies it and `hw/rtl` implements it.
//!
//! # Driving a board
//! [`Sequencer::open`] takes a path, and [`Sequencer::new`] any port. For each frame,
//! [`push`](Sequencer::push) its codes, [`confirm`](Sequencer::confirm) that the board has them, and
//! only then give its samples to the radio. [`report`](Sequencer::report) fetches the counts of
//! faults, and [`hold`](Sequencer::hold) selects one tap or none.
//! There is no thread: call `push`, `hold` or `report` within every
//! [`SequencerSettings::watchdog`], or the board selects no tap until the next call.
//!
//! # Frames and bursts
//! A radio's TX-active pin or an RF detector triggers the board once per burst. The first frame of a burst is
//! pushed with [`Start::Trigger`] and the others with [`Start::Follow`]. The board's clock drifts from the
//! trigger on, by 0.1 slot in 3300 at 30 ppm, so without a shared clock send each frame as a separate burst.
//! Between bursts, leave a pause of [`SequencerSettings::quiet`] plus any positive skew plus one slot.
//!
//! At symbol rates where the board [`needs_head_start`], a burst must also wait for the load time that `push`
//! returned. That time runs from the end of the previous burst or from `confirm`, whichever is later.
//!
//! While a frame waits for its trigger, the pins already show its first code. A burst therefore needs
//! no padding for a skew of either sign.
//!
//! The board matches triggers to schedules in order. If the radio drops a burst, or
//! [`BoardCounts::missed_triggers`] grows, they are out of step: let the radio's buffer empty, call
//! `hold(0)`, and carry on.
//!
//! # The model
//! `Board` is a software model of the Verilog. It has no thread and no clock of its own: the caller advances
//! its time.

#[cfg(any(test, feature = "virtual-radio"))]
mod board;
mod driver;
#[cfg(target_os = "linux")]
mod latency;
mod line;
#[cfg_attr(not(feature = "virtual-radio"), allow(dead_code, reason = "the board's side is for the model"))]
pub mod protocol;
#[cfg_attr(not(feature = "virtual-radio"), allow(dead_code, reason = "the board's side is for the model"))]
pub mod schedule;
mod settings;
#[cfg(test)]
mod tests;

#[cfg(any(test, feature = "virtual-radio"))]
pub use board::Board;
pub use driver::{BoardCounts, Sequencer};
pub use schedule::Start;
pub use settings::{SequencerSettings, needs_head_start, sustained_rate};
