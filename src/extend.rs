//! The traits for a channel code, a detector, a scheme or a selection rule of your own.
//!
//! ```
#![doc = include_str!("../examples/own_code.rs")]
//! ```

pub use padsm_phy::custom::Custom;
pub use padsm_phy::fec::Code;
pub use padsm_phy::modem::{BlockDetector, ReceivedBody, Scheme};
pub use padsm_phy::selection::SelectionRule;
