//! The commands. Each has a file of its own, and returns a [`Report`].

mod beacon;
mod bench;
mod bs;
mod calibrate;
mod check;
mod completions;
mod curve;
mod emulate;
mod import;
mod init;
mod key;
mod link;
mod paper;
mod plot;
mod probe;
mod rx;
mod select;
mod soak;
mod sound;
mod sweep;
mod tx;
mod ue;

use clap::Subcommand;

use super::{Global, Report};
pub use curve::table as curve_table;
pub use paper::ber_table;

#[derive(Subcommand)]
pub enum Command {
    Link(link::Link),
    Bs(bs::Bs),
    Ue(ue::Ue),
    Key(key::Key),
    Tx(tx::Tx),
    Rx(rx::Rx),
    Emulate(emulate::Emulate),
    Beacon(beacon::Beacon),
    Sweep(sweep::Sweep),
    Select(select::Select),
    Import(import::Import),
    Sound(sound::Sound),
    Probe(probe::Probe),
    Calibrate(calibrate::Calibrate),
    Curve(curve::Curve),
    Plot(plot::Plot),
    Init(init::Init),
    Check(check::Check),
    Bench(bench::Bench),
    Soak(soak::Soak),
    Ber(paper::Ber),
    Verify(paper::Verify),
    Theory(paper::Theory),
    Reproduce(paper::Reproduce),
    Completions(completions::Completions),
}

impl Command {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        match self {
            Self::Link(command) => command.run(global),
            Self::Bs(command) => command.run(global),
            Self::Ue(command) => command.run(global),
            Self::Key(command) => command.run(),
            Self::Tx(command) => command.run(global),
            Self::Rx(command) => command.run(global),
            Self::Emulate(command) => command.run(global),
            Self::Beacon(command) => command.run(global),
            Self::Sweep(command) => command.run(global),
            Self::Select(command) => command.run(),
            Self::Import(command) => command.run(global),
            Self::Sound(command) => command.run(global),
            Self::Probe(command) => command.run(global),
            Self::Calibrate(command) => command.run(global),
            Self::Curve(command) => command.run(global),
            Self::Plot(command) => command.run(global),
            Self::Init(command) => command.run(global),
            Self::Check(command) => command.run(global),
            Self::Bench(command) => command.run(global),
            Self::Soak(command) => command.run(global),
            Self::Ber(command) => command.run(global),
            Self::Verify(command) => command.run(global),
            Self::Theory(command) => command.run(global),
            Self::Reproduce(command) => command.run(global),
            Self::Completions(command) => command.run(global),
        }
    }
}
