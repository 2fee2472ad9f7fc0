//! Real radios, through SoapySDR.

mod bursts;
mod capabilities;
mod device;
mod gaps;
mod input;
mod model;
mod output;
mod raw;
mod read_back;
mod settings;
mod setup;
mod stall;

pub use capabilities::Capabilities;
pub use device::{Device, is_any_open};
pub use input::Input;
pub use model::Model;
pub use output::Output;
pub use settings::{Chain, RxPort, Settings};

/// What a call of the `soapysdr` crate gives.
type Outcome<T> = Result<T, soapysdr::Error>;
