//! The emulator in the place of radios: the beacon of a sweep, and both directions of the two-way link.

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
