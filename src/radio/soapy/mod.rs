//! Real radios, through SoapySDR.

mod device;
mod health;
mod input;
mod output;
mod raw;
mod setup;
mod stall;

pub use device::{Device, wait_until_closed};
pub use health::Health;
pub use input::Input;
pub use output::Output;
pub use setup::{Actual, Chain, Offer, Settings};
