//! Real radios, through SoapySDR.

mod device;
mod health;
mod input;
mod offer;
mod output;
mod raw;
mod readback;
mod settings;
mod setup;
mod stall;

pub use device::{Device, wait_until_closed};
pub use health::Health;
pub use input::Input;
pub use offer::Offer;
pub use output::Output;
pub use readback::Actual;
pub use settings::{Chain, Settings};

/// What a call of the `soapysdr` crate gives.
type Outcome<T> = Result<T, soapysdr::Error>;
