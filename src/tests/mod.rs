//! Tests of several layers together, set up from flowgraphs.

mod adaptation;
mod band;
mod cell;
mod codes;
mod file_transfer;
mod goodput;
#[cfg(feature = "soapy")]
mod in_band;
mod one_way;
mod options;
mod packets;
#[cfg(all(feature = "cli", feature = "soapy"))]
mod reference;
#[cfg(feature = "soapy")]
mod skew;
mod survey;
mod threads;

/// Settings that fix the MCS at the paper's, for tests that need a link without rate adaptation.
const FIXED_MODE: [&str; 4] = ["modem.nt=4", "modem.psk=8", "modem.fec=none", "modem.wideband=false"];
