//! The commands that work at symbol level: `ber`, `verify`, `theory` and `reproduce`.

mod ber;
mod model;
mod reproduce;
mod results;
pub mod saved;
mod saving;
mod study;
mod theory;
mod verify;

pub use ber::Ber;
pub use reproduce::Reproduce;
pub use theory::Theory;
pub use verify::Verify;
