//! Decodes a recording in any format that padsm reads: cargo run --example decode -- RECORDING OUTPUT

use padsm::jobs::{Control, Destination, Receive};
use padsm::{Error, Flowgraph};

fn main() -> Result<(), Error> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [recording, output] = &arguments[..] else {
        return Err(Error::Invalid("give a recording, and a file for its payload".into()));
    };
    let mut job = Receive::new(Flowgraph::shipped("office")?, recording);
    job.destination = Destination::file(output);
    let result = job.run(&mut Control::new())?;
    for transfer in &result.transfers {
        println!("transfer {}: {} of {} frames good", transfer.transfer, transfer.frames_ok, transfer.frames);
    }
    if result.received.whole { Ok(()) } else { Err(Error::Unfinished("frames were lost".into())) }
}
