//! The flags that make `bs`, `ue` and `link` carry packets, and the text of what they carried.

use clap::Args;

use super::device::{show_errors, show_radio};
use super::monitor::Watch;
use super::reception::Destination;
use super::settings::show_conditions;
use super::transfer::{Timeout, show_changes, show_failure, spell_repeats};
use super::{Global, Report};
use crate::jobs::{Interface, PacketLink, PacketLinkResult, Traffic, spell_speed};
use crate::text::{counted, list, si};
use padsm_common::error::{Error, Result};

#[derive(Args)]
#[group(id = "packets", multiple = false)]
pub struct OneEnd {
    /// Carry IP packets both ways through this TUN interface, on Linux. Give it an address and bring it up yourself
    #[arg(long, value_name = "NAME")]
    tun: Option<String>,
    /// Send the datagrams that come to LISTEN over the air, and those from the air to FORWARD. A port
    /// alone is on loopback
    #[arg(long, value_name = "LISTEN,FORWARD")]
    udp: Option<String>,
}

impl OneEnd {
    pub fn interface(&self) -> Result<Option<Interface>> {
        Ok(self.udp.as_deref().map(Interface::udp).transpose()?.or(self.tun.clone().map(Interface::Tun)))
    }
}

#[derive(Args)]
#[group(id = "packets", multiple = false)]
pub struct BothEnds {
    /// Carry IP packets between these two TUN interfaces, through the emulator in real time, until Ctrl-C
    #[arg(long, value_name = "BS_NAME,UE_NAME")]
    tun: Option<String>,
    /// The same for datagrams, as in bs and ue. Give it twice: for the base station, and then for the UE
    #[arg(long, value_name = "LISTEN,FORWARD")]
    udp: Vec<String>,
}

impl BothEnds {
    /// The base station's and the UE's.
    pub fn interfaces(&self) -> Result<Option<[Interface; 2]>> {
        let (ends, advice) = match &self.tun {
            Some(names) => (
                names.split(',').map(|name| Interface::Tun(name.trim().into())).collect(),
                "give --tun two names, such as bs0,ue0",
            ),
            None if self.udp.is_empty() => return Ok(None),
            None => (
                self.udp.iter().map(|addresses| Interface::udp(addresses)).collect::<Result<Vec<_>>>()?,
                "give --udp twice, such as --udp 5000,5001 --udp 6000,6001",
            ),
        };
        ends.try_into().map(Some).map_err(|_| Error::Invalid(format!("link runs both ends; {advice}")))
    }
}

/// Runs a job that has no UE.
pub fn run(mut job: PacketLink, timeout: &Timeout, watch: &Watch) -> Result<Report> {
    job.timeout = timeout.timeout;
    report(&watch.run_judged(|control| job.run(control), |_| true)?, |_| Ok(()))
}

/// Runs a job whose UE may log and draw the downlink's frames.
pub fn run_with_ue(
    mut job: PacketLink,
    timeout: &Timeout,
    destination: &Destination,
    global: &Global,
) -> Result<Report> {
    let pictures;
    (job.timeout, (job.destination, pictures)) = (timeout.timeout, destination.open(global)?);
    let result = destination.watch.run_judged(|control| job.run(control), |_| true)?;
    report(&result, |report| {
        result.received.as_ref().map_or(Ok(()), |received| destination.report(received, pictures, report))
    })
}

fn report(result: &PacketLinkResult, show_frames: impl FnOnce(&mut Report) -> Result<()>) -> Result<Report> {
    let mut report = Report::new();
    report.keys(result);
    result.conditions.iter().for_each(|conditions| show_conditions(conditions, &mut report));
    result.radio.iter().for_each(|radio| show_radio(radio, &mut report));
    if let Some((taps, changes)) = result.taps.as_ref().zip(result.tap_changes.as_ref()) {
        let found = if taps.taps.is_empty() { "none found".into() } else { list(&taps.taps) };
        report.line("Taps", if changes.is_empty() { found } else { found + ", after these changes" });
        show_changes(changes, &mut report);
    }
    show_frames(&mut report)?;
    report.line("Downlink", describe(&result.downlink));
    report.line("Uplink", describe(&result.uplink));
    let speed = result.real_time_factor.map(|factor| format!(", emulated at {}", spell_speed(factor)));
    report.line("Time", si(result.air_time_s, "s") + " on the air" + &speed.unwrap_or_default());
    result.radio.iter().for_each(|radio| show_errors(radio, &mut report));
    show_failure(&result.error, &mut report);
    Ok(report)
}

fn describe(traffic: &Traffic) -> String {
    let Traffic { packets, bytes, packets_dropped, .. } = *traffic;
    let mut text = format!(
        "{} with {}, and {packets_dropped} dropped",
        counted(packets, "packet"),
        si(bytes as f64, "B")
    );
    if let Some((sent @ 1.., repeats)) = traffic.frames_sent.zip(traffic.frames_repeated) {
        text += &format!("\n{}", spell_repeats(sent, repeats));
    }
    if let Some((mean, longest)) = traffic.mean_delay_s.zip(traffic.longest_delay_s) {
        text += &format!("\nconfirmed after {} on average, and {} at most", si(mean, "s"), si(longest, "s"));
    }
    text
}
