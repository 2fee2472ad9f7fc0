//! Tests of several layers together, set up from flowgraphs.

mod band;
mod cell;
mod codes;
mod file_transfer;
mod goodput;
#[cfg(feature = "soapy")]
mod in_band;
mod options;
mod packets;
#[cfg(all(feature = "cli", feature = "soapy"))]
mod reference;
#[cfg(feature = "soapy")]
mod skew;
mod survey;
mod threads;
