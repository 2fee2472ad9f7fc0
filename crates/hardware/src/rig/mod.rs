//! A radio and its tap switch, driven together. The transmit and the receive stream each have a thread, so that
//! decoding and disk writes never block the driver.

#[cfg(not(feature = "soapy"))]
mod absent;
#[cfg(feature = "soapy")]
mod alignment;
#[cfg(feature = "soapy")]
mod marks;
#[cfg(feature = "soapy")]
mod scanner;
#[cfg(feature = "soapy")]
mod selector;
#[cfg(feature = "soapy")]
mod sender;
#[cfg(feature = "soapy")]
mod sink;
#[cfg(feature = "soapy")]
mod source;
#[cfg(feature = "soapy")]
mod transceiver;
#[cfg(feature = "soapy")]
mod worker;

#[cfg(not(feature = "soapy"))]
pub use absent::{RadioSink, RadioSource, Scanner, Transceiver, missing_feature};
#[cfg(feature = "soapy")]
pub use {scanner::Scanner, sink::RadioSink, source::RadioSource, transceiver::Transceiver};
