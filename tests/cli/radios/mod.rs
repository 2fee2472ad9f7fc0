//! The real SoapySDR library and the real back end, against the virtual radio in separate processes.

mod bench;
mod bring_up;
mod drivers;
mod faults;
mod in_band;
mod link;
mod sequencer;
mod sounding;
mod transfers;
mod two_way;
