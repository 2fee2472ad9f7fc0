//! `padsm bs`: the base station of the two-way link, on a radio.

use std::path::PathBuf;

use clap::Args;

use crate::cli::device::{RadioFlags, SwitchFlags, show_errors, show_radio};
use crate::cli::monitor::Watch;
use crate::cli::packets::{self, OneEnd};
use crate::cli::settings::Settings;
use crate::cli::transfer::{Timeout, show_ending};
use crate::cli::{Global, Report};
use crate::jobs::{BaseStation, PacketLink, Payload};
use crate::text::{list, si};

/// Be the base station: send a file to `padsm ue` or carry packets both ways, and follow the UE with the taps
#[derive(Args)]
#[command(mut_arg("device", |device| device.required(true)), mut_group("packets", |group| group.required(true)))]
#[command(after_help = "\
Either end may start first, or restart. --gain is the transmitter's; --verbose logs each change of taps.

Examples:
  padsm bs pluto-in-band.toml --device driver=plutosdr --gain 45 --input photo.jpg
  padsm bs pluto-in-band.toml --device driver=plutosdr --gain 45 --tun padsm0 --monitor
  padsm bs pluto-in-band.toml --device driver=plutosdr --gain 45 --udp 5000,5001")]
pub struct Bs {
    /// Send this file, or standard input for -
    #[arg(long, value_name = "FILE", group = "packets")]
    input: Option<PathBuf>,
    #[command(flatten)]
    packets: OneEnd,
    #[command(flatten)]
    watch: Watch,
    #[command(flatten)]
    timeout: Timeout,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    switch: SwitchFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Bs {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.sending(Some(&self.switch)))?;
        if let Some(interface) = self.packets.interface()? {
            let job = PacketLink::base_station(flowgraph, self.radio.args(), interface);
            return Ok(packets::run(job, &self.timeout, &self.watch)?);
        }
        let input = Payload::File(self.input.clone().expect("clap requires something to carry"));
        let mut job = BaseStation::new(flowgraph, self.radio.args(), input);
        job.timeout = self.timeout.timeout;
        let (result, mut report) = (self.watch.run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        show_radio(&result.radio, &mut report);
        show_errors(&result.radio, &mut report);
        report.line("Taps", list(&result.taps.taps));
        let (bytes, time) = (result.two_way.bytes_confirmed, si(result.sent.air_time_s, "s"));
        report.line("Confirmed", format!("{bytes} bytes in {time}"));
        show_ending(&result.sent, Some(&result.two_way), &mut report);
        Ok(report)
    }
}
