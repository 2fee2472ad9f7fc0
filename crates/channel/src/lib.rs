//! The paper's channel, and the emulator that applies it and a radio's faults to samples.

pub mod bench;
mod block;
mod clock;
mod convolver;
mod echoes;
mod emulator;
mod environment;
mod fading;
mod field;
mod fir;
mod frontend;
mod geometry;
mod interference;
mod noise;
mod route;
mod setup;
mod switch;
mod waveguide;

pub use echoes::{DELAY_SPREADS, Echoes};
pub use emulator::Emulator;
pub use environment::{Environment, LIGHT_SPEED, Propagation, Shadowing};
pub use fading::Fading;
pub use geometry::{Geometry, LargeScale};
pub use noise::Noise;
pub use route::Blockage;
pub use setup::{Impairments, Interference, Setup, SwitchModel};

/// The Gaussian rays, from random directions, that add up to the scatter. They give Rayleigh
/// amplitudes and Clarke's autocorrelation.
const RAYS: usize = 12;

/// The purposes that draw random numbers, each from its own stream.
#[derive(Clone, Copy)]
enum Stream {
    LargeScale = 1,
    Scatter,
    Redraw,
    Noise,
    PhaseNoise,
    Field,
    Neighbour,
    Impulses,
    Echoes,
}
