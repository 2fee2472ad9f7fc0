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
pub use settings::{ChainSettings, RadioSettings, RxPort};

/// The result of a call into the `soapysdr` crate.
type SoapyResult<T> = Result<T, soapysdr::Error>;
