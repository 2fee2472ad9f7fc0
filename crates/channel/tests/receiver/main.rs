//! Tests of the transmitter and the receiver together, through the emulator.

mod antennas;
mod baselines;
mod blocks;
mod causes;
mod codebooks;
mod codes;
mod custom;
mod integers;
mod lead_in;
mod llrs;
mod margins;
mod places;
mod robustness;
mod sensitivity;
mod week;
mod wide;
mod wideband;
