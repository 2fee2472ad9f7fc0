//! Forward error correction of a frame's body.

mod ldpc;

pub use ldpc::Ldpc;
