//! The emulator: what happens to a transmitter's samples on their way to a receiver, with no radio in between.
//!
//! A pinching-antenna link has one RF chain, which feeds a waveguide with many *taps*. A switch opens one tap in each
//! *slot*, and that tap radiates to the antennas of the UE. So a transmitter gives two things, together called the
//! *feed*: baseband samples, and a tap code for each slot. The emulator turns a feed into the samples of each antenna.
//! A receiver sees only those samples, and nothing here tells it the channel.
//!
//! # From a place to a channel
//!
//! | type | what it holds |
//! |---|---|
//! | [`Environment`] | a room or a street: its size, its taps, the UE's position, its path-loss exponents |
//! | [`Propagation`] | an environment, the carrier frequency, the UE's speed, [`Echoes`], and which terms of the model apply |
//! | [`Geometry`] | the large-scale terms of each *link*, from one tap to one antenna: path loss, K-factor, line of sight |
//! | [`Fading`] | one draw of the channel, fixed by a seed: each link's direct ray and twelve scattered rays, over time |
//!
//! A [`Fading`] can also come from measured paths or from fixed gains.
//!
//! # From a channel to samples
//!
//! A [`Setup`] describes the hardware around the channel, and each of its faults is off by default. An [`Emulator`] takes
//! a setup and a fading, and passes blocks of 512 samples through these stages:
//!
//! | stage | what it applies | set by |
//! |---|---|---|
//! | transmitter | DAC rounding and carrier leak | [`Impairments`] |
//! | switch | settling, skew, and the leak of unselected taps | [`SwitchModel`] |
//! | waveguide and air | each tap's delay, gain, echoes and Doppler | [`Fading`], [`Blockage`] |
//! | sample clock | a delay and a clock offset | [`Impairments`] |
//! | interference | a spur, a neighbouring signal, impulses | [`Interference`] |
//! | front end | CFO, phase noise, thermal noise, IQ imbalance, DC, the ADC | [`Impairments`] |
//!
//! The blocks have a fixed size, and each random effect has its own seeded stream. So the output does not
//! depend on how the input is split into calls, and turning one effect on does not change the other effects'
//! random numbers.
//!
//! ```
//! use padsm_channel::{Emulator, Environment, Fading, Propagation, Setup};
//! use padsm_phy::chain::{Receiver, Transmitter};
//! use padsm_phy::modem::Modulation;
//! use padsm_phy::simd::Backend;
//! use padsm_phy::waveform::{Feed, Waveform};
//!
//! // The office at 2 Msym/s, with two antennas, thermal noise and a CFO.
//! let mut setup = Setup::ideal(Waveform::default(), 2e6);
//! (setup.impairments.noise_figure_db, setup.impairments.carrier_offset) = (Some(7.0), 40e3);
//! let fading = Fading::draw(Propagation::new(Environment::OFFICE), 2, 1);
//! let mut emulator = Emulator::new(Backend::default(), &setup, fading);
//!
//! let mut transmitter = Transmitter::new(Modulation::default(), setup.waveform, &[7, 6, 3, 11])?;
//! transmitter.load(b"hello", true)?;
//! let (mut feed, mut samples) = (Feed::default(), Vec::new());
//! while transmitter.read(&mut feed) {
//!     emulator.process(&feed, &mut samples);
//! }
//! emulator.finish(&mut samples);
//!
//! let (mut receiver, mut message) = (Receiver::new(setup.waveform, 2)?, Vec::new());
//! receiver.push(&samples, |frame| message.extend_from_slice(frame.payload.unwrap_or_default()));
//! receiver.finish(|frame| message.extend_from_slice(frame.payload.unwrap_or_default()));
//! assert_eq!(message, b"hello");
//! # Ok::<(), padsm_common::error::Error>(())
//! ```
//!
//! [`bench`](mod@bench) wraps those steps for tests with known gains. `docs/internals/emulator.md` has the models and their sources.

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

/// Number of scattered rays per link, each with a Gaussian gain and a random direction. Their sum has a
/// Rayleigh amplitude and Clarke's autocorrelation.
const RAYS: usize = 12;

/// Labels of the independent random streams, one for each random effect.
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
