//! The commands that work at symbol level: `ber`, `verify`, `theory` and `reproduce`.

mod ber;
mod model;
mod reproduce;
mod theory;
mod verify;

pub use ber::{Ber, table as ber_table};
pub use model::Saving;
pub use reproduce::Reproduce;
pub use theory::Theory;
pub use verify::Verify;
