//! The files that users store and give to padsm.
//!
//! - [`text`] reads text and CSV as people and spreadsheets save them.
//! - [`measurement`] builds on that for sweeps, RSSI logs, channel files and Touchstone.
//! - [`recording`] streams samples from SigMF, WAV, `.npy` and bare files, and writes SigMF.
//!
//! Whatever a release wrote, every later release opens. `docs/reference/formats.md` lists the formats and their versions.

pub(crate) mod measurement;
pub mod recording;
pub(crate) mod text;
