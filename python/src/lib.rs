//! The compiled part of the Python package. It converts values, and leaves all the work to the library.
//!
//! The doc comments here are the docstrings, and `padsm/_native.pyi` has the types.

mod arrays;
mod channel;
mod code;
mod commands;
mod flowgraph;
mod frame;
mod modulation;
mod radio;
mod recording;
mod streams;
mod values;
mod work;

/// Each frame allocates new memory for its blocks. mimalloc takes that memory in huge pages, which avoids
/// most page faults.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Compile-time check of alignment: Python aligns objects to only 16 bytes, so library types that need more
/// must be boxed.
const _: () = {
    use {channel::*, flowgraph::*, frame::*, modulation::*, radio::*, recording::*, streams::*};
    type Classes = (Channel, Sweep, Flowgraph, Frame, Modulation, RadioSink, RadioSource, Recording);
    assert!(align_of::<(Classes, Emulator, Feed, Receiver, Transmitter)>() <= 16);
};

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        channel::{Channel, Sweep},
        code::Code,
        commands::{command_line, flags_help, merge, run},
        flowgraph::Flowgraph,
        frame::Frame,
        modulation::Modulation,
        radio::{RadioSink, RadioSource},
        recording::Recording,
        streams::{Emulator, Feed, Receiver, Transmitter},
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
