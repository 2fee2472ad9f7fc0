//! Radios and tap switches.

pub mod radio;
pub mod rig;
#[cfg(feature = "soapy")]
pub mod switch;
