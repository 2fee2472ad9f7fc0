//! The two chains against each other, through the emulator.

mod blocks;
mod causes;
mod codebooks;
mod codes;
mod integers;
mod llrs;
mod margins;
mod robustness;
mod sensitivity;
mod week;
mod wide;
mod wideband;
