//! The driver against the model and the Verilog.

mod faults;
mod rig;
mod scenarios;
mod verilog;
