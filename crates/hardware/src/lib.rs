//! Radios and tap switches: the layer that puts PA-DSM frames on a real waveguide.
//!
//! The physical layer makes a [`Feed`](padsm_phy::waveform::Feed): baseband samples, and for each slot the code of
//! the tap that has to radiate them. A radio carries only the samples. The work of this crate is to get each tap code
//! to the switch at the moment that its slot leaves the radio, and to keep that alignment through late bursts,
//! underflows and overflows.
//!
//! ```text
//!  Feed -> RadioSink -> BurstScheduler -+-> Output -> SoapySDR driver -> radio -> waveguide
//!          (queue)      (own thread)    +-> Switch -> control lines ------------> taps
//!
//!  samples <- RadioSource <- Input <- SoapySDR driver <- radio
//!             (own thread)
//! ```
//!
//! Read the modules in this order:
//!
//! 1. [`radio`] wraps SoapySDR. It sets a device up, reads every setting back, and hides the habits of the UHD and
//!    Pluto drivers: partial writes, silent refusals, and the samples that a USRP loses at the end of a burst.
//! 2. `switch` has the trait `Switch`, with an implementation for each way to move the taps:
//!
//!    | control | how a code reaches the pins | what aligns it with the samples | symbol rate |
//!    |---|---|---|---|
//!    | timed GPIO | one timed command for each change of tap | the USRP's clock | some ksym/s |
//!    | sequencer | a serial line to an FPGA board, which stores the frame's schedule | a trigger at the start of each burst | 2.5 Msym/s |
//!    | in-band | the low four bits of I and Q, to a core in the radio's FPGA | the samples themselves | the radio's own |
//!
//! 3. [`rig`] drives a radio and a switch together. `RadioSink` sends, and `RadioSource` receives. `Scanner` listens
//!    through one tap at a time for an RSSI sweep, and `Transceiver` is one end of the two-way link.
//!
//! Three durations recur in this crate. The *lead* is how far ahead of the radio's clock a burst is
//! scheduled. The *lead-in* is the silence at the start of a burst, while the amplifier turns on. The
//! *advance* is how far the tap codes go out ahead of the samples, to cancel the skew between the control
//! lines and the RF.
//!
//! Real devices need the feature `soapy`. The FPGA's side is in the repository's `hw/`, and the user's side in
//! `docs/radios.md`.
pub mod radio;
pub mod rig;
#[cfg(feature = "soapy")]
pub mod switch;
