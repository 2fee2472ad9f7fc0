//! Channel sounding: the response of every tap at every antenna, from the receiver's samples alone.
//!
//! A burst measures one tap. It visits that tap and a strong one, the *anchor*, in turn. The anchor's visits
//! show how the two oscillators and sample clocks drift, so every tap's phase and delay are against the anchor's.

mod burst;
mod fit;
mod sounder;

pub use burst::Design;
pub use sounder::Sounder;
