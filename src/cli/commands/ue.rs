//! `padsm ue`: the UE of the two-way link, on a radio.

use clap::Args;

use crate::cli::cell::{KeyFlags, show_rejected};
use crate::cli::device::{RadioFlags, show_errors, show_radio};
use crate::cli::packets::{self, OneEnd};
use crate::cli::reception::Destination;
use crate::cli::settings::Settings;
use crate::cli::transfer::{Timeout, show_failure};
use crate::cli::values::count;
use crate::cli::{Global, Report};
use crate::jobs;

/// Be the UE: receive a file from `padsm bs` or carry packets both ways, and send the beacon when asked
#[derive(Args)]
#[command(mut_arg("device", |device| device.required(true)), mut_group("packets", |group| group.arg("output")))]
#[command(after_help = "\
Either end may start first, or restart. --gain is the transmitter's, for all that the UE sends.
The base station needs this end's key: see padsm key.

Examples:
  padsm ue pluto-in-band.toml --device driver=plutosdr --gain 45 --output photo.jpg
  padsm ue pluto-in-band.toml --device driver=plutosdr --gain 45 --tun padsm0 --monitor
  padsm ue pluto-in-band.toml --device driver=plutosdr --gain 45 --udp 5000,5001")]
pub struct Ue {
    /// Be user N of the base station, from 1 to 16 [default: the base station picks a free id]
    #[arg(long, value_name = "N", value_parser = count::<u8>(1, padsm_mac::MAX_USERS.into()))]
    id: Option<u8>,
    /// Decoding threads [default: one for each core, up to 8]
    #[arg(long, value_name = "N", value_parser = count::<usize>(1, 1024))]
    threads: Option<usize>,
    #[command(flatten)]
    key: KeyFlags,
    #[command(flatten)]
    packets: OneEnd,
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    timeout: Timeout,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Ue {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.sending(None))?;
        let interfaces = self.packets.interfaces()?;
        if interfaces.len() > 1 {
            return Err(crate::Error::Invalid("a UE takes one --udp".into()).into());
        }
        if let Some(interface) = interfaces.into_iter().next() {
            let mut job = jobs::PacketLink::ue(flowgraph, self.radio.args(), interface);
            (job.id, job.security, job.threads) = (self.id, self.key.security(), self.threads);
            return Ok(packets::run_with_ue(job, &self.timeout, &self.destination, global)?);
        }
        let (destination, plot) = self.destination.open(global)?;
        let mut job = jobs::Ue::new(flowgraph, self.radio.args(), destination);
        job.threads = self.threads;
        (job.timeout, job.id, job.security) = (self.timeout.timeout, self.id, self.key.security());
        let (result, mut report) = (self.destination.watch.run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        show_radio(&result.radio, &mut report);
        result.id.iter().for_each(|id| report.line("User", id));
        self.destination.report(&result.received, plot, &mut report)?;
        show_errors(&result.radio, &mut report);
        show_rejected(result.frames_rejected, &mut report);
        show_failure(&result.error, &mut report);
        Ok(report)
    }
}
