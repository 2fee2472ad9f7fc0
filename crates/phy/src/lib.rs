//! The physical layer: samples to frames and back.

pub mod chain;
pub mod custom;
pub mod fec;
pub mod frame;
pub mod modem;
pub mod paths;
pub mod samples;
pub mod selection;
pub mod simd;
pub mod sounding;
pub mod sync;
pub mod waveform;
