//! The whole link in one process.

pub mod pipeline;
mod ring;
