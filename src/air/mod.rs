//! The emulator in the place of radios: the beacon of a sweep, and both directions of the two-way link.

mod beacon;
mod faults;
mod pace;
mod two_way;

pub use beacon::EmulatedListener;
pub use faults::{Fault, Faults};
pub use pace::Pacer;
pub use two_way::{Channels, EmulatedAir};
