//! Sweeps a waveguide through a radio, while the UE runs `padsm beacon`:
//! cargo run --features soapy --example sweep -- b210-gpio driver=uhd

use padsm::jobs::{Control, Sweep};
use padsm::{Error, Flowgraph};

fn main() -> Result<(), Error> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [flowgraph, device] = &arguments[..] else {
        return Err(Error::Invalid("give a flowgraph, and the arguments of a device".into()));
    };
    let job = Sweep::on_radio(Flowgraph::for_radio(flowgraph, &[])?, device);
    let result = job.run(&mut Control::new())?;
    for (tap, level) in result.rssi_db.iter().enumerate() {
        println!("tap {tap}: {level:.1} {}", result.unit);
    }
    println!("chosen: {:?}", result.chosen.taps);
    Ok(())
}
