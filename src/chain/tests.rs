//! The two chains against each other, through the emulator.

mod band;
pub mod bench;
mod blocks;
mod causes;
mod codebooks;
mod goodput;
mod integers;
mod options;
mod robustness;
mod sensitivity;
mod week;
mod wide;
mod wideband;
