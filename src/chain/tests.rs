//! The two chains against each other, through the emulator.

pub mod bench;
mod integers;
mod options;
mod robustness;
mod sensitivity;
mod week;
mod wide;
