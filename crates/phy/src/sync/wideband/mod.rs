//! The equalising receiver of wideband frames.
//!
//! A frame is taken as one *stream* for each tap, which holds the PSK symbol in the slots where that tap
//! radiates and 0 elsewhere. Each stream reaches each antenna through a linear response, which the training
//! measures. The pulse is wider than the symbol rate, so every antenna sees each frequency of a stream at
//! several *aliases*, and those are what lets two antennas separate four streams.

mod acquire;
mod equaliser;
mod estimator;
mod feedback;
mod handover;
mod mixer;
mod mmse;
mod responses;
mod sequence;
mod spectra;
mod tracking;
mod transform;

pub(super) use acquire::Trained;
pub use acquire::WidebandAcquirer;
pub use equaliser::{Equalised, Equaliser};
pub use responses::Responses;
