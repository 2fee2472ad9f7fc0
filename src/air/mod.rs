//! Runs the emulator in place of radios, for the beacon of a sweep and for both directions of the two-way
//! link.

mod beacon;
mod ends;
mod faults;
mod pace;
mod two_way;
#[cfg(any(test, fuzzing))]
pub mod wire;

pub use beacon::EmulatedListener;
pub use faults::{Fault, Faults};
pub use pace::Pacer;
pub use two_way::{Channels, EmulatedAir, EmulatedUe, SWEEP_SHARE};
