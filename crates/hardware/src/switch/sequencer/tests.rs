//! Tests of the sequencer's driver against the software model and the Verilog.

mod faults;
mod rig;
mod scenarios;
mod verilog;
