//! Channel sounding: the response of every tap at every antenna, from the receiver's samples alone.
//!
//! A burst measures one tap. It visits that tap and a strong one, the *anchor*, in turn. The anchor's visits
//! show how the two oscillators and sample clocks drift, so every tap's phase and delay are relative to the
//! anchor's. [`fit_response`] applies the same fit of paths to a network analyser's sweep.

mod burst;
mod fit;
mod response;
mod sounder;

pub use burst::Design;
pub use response::{ResponseFit, fit_response};
pub use sounder::Sounder;
