//! The equalising receiver of wideband frames.
//!
//! A frame is taken as one *stream* for each tap. A stream holds the PSK symbol in the slots where its tap radiates,
//! and 0 elsewhere. Each stream reaches each antenna through a linear response, which the training measures. The pulse
//! is wider than the symbol rate, so every antenna sees each frequency of a stream at several *aliases*. The aliases
//! are what lets two antennas separate four streams.
//!
//! | term | meaning |
//! |---|---|
//! | response | the impulse response from one tap to one antenna, including the pulse. Its time axis is the *lag*, in slots |
//! | port | one of the training's interleaved sequences. Each is sent through one tap, which is a `member` of the tap set |
//! | matched-filter bound | the SNR that a tap's symbols would have if all other slots were cancelled perfectly |
//! | quad | the values of four streams in one slot |
//!
//! | step | modules |
//! |---|---|
//! | CFO, timing, header and channel estimate | `acquire`, `header`, `estimator`, `paths`, `responses` |
//! | reuse of that estimate while the channel holds still | `reuse`, `training_model` |
//! | the spectra of *segments* of 288 slots, in 16-bit fixed point | `spectra`, `input`, `fft`, `aliases`, `fixed` |
//! | linear MMSE equaliser, by overlap-save | `mmse`, `weights`, `outputs` |
//! | decisions, a *batch* of 32 blocks at a time | `decider`, `slicer`, `repair`, `words` |
//! | tracking from those decisions | `phase`, `clock`, `channel_tracker` |
//! | further *passes* over a body that fails its CRC | `equaliser::passes`, `feedback`, `streams`, `pairs` |
//!
//! [`Equaliser`] runs all but the first two steps. It needs only a frame's samples and the acquirer's estimates, so any
//! thread can run it.

mod acquire;
mod aliases;
mod channel_tracker;
mod clock;
mod decider;
mod equaliser;
mod estimator;
mod feedback;
mod fft;
mod fixed;
mod handover;
mod header;
mod input;
mod mmse;
mod outputs;
mod pairs;
mod paths;
mod phase;
mod repair;
mod responses;
mod reuse;
mod slicer;
mod spectra;
mod streams;
mod training_model;
mod transform;
mod weights;
mod words;

pub(super) use acquire::Trained;
pub use acquire::WidebandAcquirer;
pub use clock::KnownClock;
pub use decider::{DecidedBatch, Equalised};
pub use equaliser::{Equaliser, NextPass, Symptoms};
pub use responses::Responses;
