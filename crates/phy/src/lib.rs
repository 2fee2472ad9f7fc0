//! The physical layer of padsm: bytes to samples, and samples to frames.
//!
//! It knows nothing of files, settings or the emulator. The receiver is given a waveform and a number of antennas, and
//! from then on only samples. Programs reach all of this through the `padsm` crate.
//!
//! # Sending
//!
//! [`chain::Transmitter`] runs these steps for each frame.
//!
//! 1. [`frame`] adds a CRC to the payload and scrambles it, and [`fec`] encodes the result.
//! 2. [`modem`] cuts the coded bits into one *word* for each *block* of Nt *slots*. A word's index bits pick
//!    the order of the taps, and its other bits pick each tap's PSK phase step from the previous block.
//! 3. [`frame`] puts a preamble and a header ahead of those blocks, which are the frame's *body*.
//! 4. [`waveform`] gives each slot a pulse, and a *tap code* for the switch.
//!
//! # Receiving
//!
//! [`chain::Receiver`] splits its work in two, so that several threads can share it.
//!
//! 1. [`sync::FrameFinder`] searches for a preamble, estimates the timing, CFO and noise, and decodes the header.
//! 2. [`sync::BodySynchroniser`] filters that frame's body into blocks. A *plain* frame goes through a matched filter
//!    and needs no channel estimate, as in the paper. A *wideband* frame carries training for an equaliser, which undoes
//!    echoes and the taps' delays.
//! 3. [`modem`] decides the blocks, by the paper's low-complexity ML detector (LC-ML) unless another is chosen. If those
//!    decisions fail the CRC, it computes LLRs for the decoder in [`fec`].
//!
//! # Choosing taps
//!
//! [`selection`] measures a beacon through each tap in turn, and picks the Nt taps to send through. [`sounding`]
//! measures phases and delays too, as [`paths`].
//!
//! # What you can replace
//!
//! [`modem::Scheme`], [`modem::BlockDetector`], [`fec::Code`] and [`selection::SelectionRule`] are traits
//! that a program can implement. The first three are called once per frame, so dynamic dispatch stays out of
//! the inner loops.
//!
//! # Conventions
//!
//! Each stage is a plain struct that works on slices. Its output does not depend on how the input is split
//! into calls, and on one thread it allocates nothing in steady state. Vector kernels are written once on
//! [`simd`], with one block in each SIMD lane.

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
