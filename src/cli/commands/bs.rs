//! `padsm bs`: the base station of the two-way link, on a radio.

use std::path::PathBuf;

use clap::Args;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::cli::cell::{CellFlags, KeyFlags, show_goodput};
use crate::cli::device::{RadioFlags, SwitchFlags, show_errors, show_radio};
use crate::cli::monitor::Watch;
use crate::cli::packets::{self, OneEnd};
use crate::cli::reception::{SweepLog, not_standard_output};
use crate::cli::settings::Settings;
use crate::cli::transfer::{Timeout, show_ending};
use crate::cli::{Global, Report};
use crate::jobs::{BaseStation, Destination, PacketLink, Payload};
use crate::text::{list, si};

/// Be the base station: send a file to `padsm ue` or carry packets for up to 16 UEs, and follow each with the taps
#[derive(Args)]
#[command(mut_arg("device", |device| device.required(true)), mut_group("packets", |group| group.arg("duration").required(true)))]
#[command(after_help = "\
Either end may start first, or restart. --gain is the transmitter's; --verbose logs each change of taps.
The UEs need this end's key: see padsm key.

A file goes to the first UE that joins. --tun routes among all UEs by IP address. With one --udp every UE gets a copy of
each datagram; of several, the first is for user 1, the second for user 2, and so on.

Examples:
  padsm bs pluto-in-band.toml --device driver=plutosdr --gain 45 --input photo.jpg
  padsm bs pluto-in-band.toml --device driver=plutosdr --gain 45 --tun padsm0 --monitor
  padsm bs pluto-in-band.toml --device driver=plutosdr --gain 45 --udp 5000,5001
  padsm bs pluto-in-band.toml --device driver=plutosdr --gain 45 --duration 10")]
pub struct Bs {
    /// Send this file, or standard input for -
    #[arg(long, value_name = "FILE", group = "packets")]
    input: Option<PathBuf>,
    #[command(flatten)]
    packets: OneEnd,
    #[command(flatten)]
    cell: CellFlags,
    #[command(flatten)]
    key: KeyFlags,
    /// Write one line of JSON for each data frame sent, and for each frame heard
    #[arg(long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(not_standard_output))]
    frame_log: Option<PathBuf>,
    #[command(flatten)]
    sweeps: SweepLog,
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
        let interfaces = self.packets.interfaces()?;
        let (frame_log, sweep_log) = (self.frame_log.clone(), self.sweeps.sweep_log.clone());
        let logs = Destination { frame_log, sweep_log, ..Destination::default() };
        if let Some(first) = interfaces.first() {
            let mut job = PacketLink::base_station(flowgraph, self.radio.args(), first.clone());
            (job.base_station, job.security, job.scheduling) =
                (interfaces, self.key.security(), self.cell.scheduling());
            job.destination = logs;
            return Ok(packets::run(job, &self.timeout, &self.watch)?);
        }
        let payload = self
            .cell
            .load()
            .or(self.input.clone().map(Payload::File))
            .expect("clap requires something to carry");
        let mut job = BaseStation::new(flowgraph, self.radio.args(), payload);
        job.destination = logs;
        (job.timeout, job.security, job.scheduling) =
            (self.timeout.timeout, self.key.security(), self.cell.scheduling());
        let (result, mut report) = (self.watch.run(|control| job.run(control))?, Report::new());
        report.keys(&result);
        show_radio(&result.radio, &mut report);
        show_errors(&result.radio, &mut report);
        if result.two_way.goodput.users.len() < 2 {
            report.line("Taps", list(&result.taps.taps));
        }
        let (bytes, time) = (result.two_way.bytes_confirmed, si(result.sent.air_time_s, "s"));
        report.line(
            "Confirmed",
            format!("{bytes} bytes in {time}, including the wait for a UE, which the goodput leaves out"),
        );
        show_goodput(&result.two_way.goodput, &mut report);
        show_ending(&result.sent, Some(&result.two_way), &mut report);
        Ok(report)
    }
}
