//! Simulates PA-DSM's bit error rate in Rician fading, and prints it beside the union bound.

use padsm::jobs::Control;
use padsm::paper::{self, Channel, Simulation, Theory};

fn main() -> Result<(), padsm::Error> {
    let flowgraph = paper::flowgraph(&["modem.nt=4", "modem.nr=2", "modem.psk=8"])?;
    let snr_db = vec![20.0, 25.0, 30.0];

    let mut simulation = Simulation::new(flowgraph.clone(), Channel::Rician(snr_db.clone()));
    simulation.max_errors = 20_000;
    let simulated = simulation.run(&mut Control::new())?;
    let analysed = Theory::new(flowgraph, snr_db).run(&mut Control::new())?;

    println!("SNR dB  simulated  union bound");
    for (point, bound) in simulated.points.iter().zip(&analysed.points) {
        println!("{:>6}  {:>9.2e}  {:>11.2e}", bound.snr_db, point.ber, bound.union_bound);
        assert!(point.ber < 1.2 * bound.union_bound && point.ber > 0.2 * bound.union_bound);
    }
    Ok(())
}
