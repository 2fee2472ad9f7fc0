//! Defines the flags that make `bs`, `ue` and `link` carry packets, and formats the report of the packet
//! traffic.

use clap::Args;

use super::cell::{show_goodput, show_rejected};
use super::device::{show_errors, show_radio};
use super::monitor::Watch;
use super::reception::Destination;
use super::settings::show_conditions;
use super::transfer::{Timeout, show_changes, show_failure, spell_repeats};
use super::{Global, Report};
use crate::flowgraph::Flowgraph;
use crate::jobs::{self, Interface, PacketLink, PacketLinkResult, Traffic, spell_speed};
use crate::text::{counted, list, si};
use padsm_common::error::{Result, require};

/// Builds the packet interfaces from TUN interface `names` and from `--udp` `addresses`.
fn interfaces<'a>(names: impl IntoIterator<Item = &'a str>, addresses: &[String]) -> Result<Vec<Interface>> {
    let tun = names.into_iter().map(|name| Ok(Interface::Tun(name.trim().into())));
    tun.chain(addresses.iter().map(|addresses| Interface::udp(addresses))).collect()
}

#[derive(Args)]
#[group(id = "packets", multiple = false)]
pub struct OneEnd {
    /// Carry IP packets both ways through this TUN interface, on Linux. Give it an address and bring it up yourself
    #[arg(long, value_name = "NAME")]
    tun: Option<String>,
    /// Send the datagrams that arrive at LISTEN over the air, and forward those from the air to FORWARD. A
    /// port without an address is on loopback
    #[arg(long, value_name = "LISTEN,FORWARD")]
    udp: Vec<String>,
}

impl OneEnd {
    pub fn interfaces(&self) -> Result<Vec<Interface>> {
        interfaces(self.tun.as_deref(), &self.udp)
    }
}

#[derive(Args)]
#[group(id = "packets", multiple = false)]
pub struct BothEnds {
    /// Carry IP packets between these TUN interfaces, through the emulator in real time, until Ctrl-C. Add a name for
    /// each further user of geometry.users
    #[arg(long, value_name = "BS_NAME,UE_NAME")]
    tun: Option<String>,
    /// Carry datagrams, as bs and ue do. Give the flag for the base station, and then once for each UE
    #[arg(long, value_name = "LISTEN,FORWARD")]
    udp: Vec<String>,
}

impl BothEnds {
    /// Returns the job for an emulated packet link, or `None` if neither `--tun` nor `--udp` is given.
    pub fn job(&self, flowgraph: &Flowgraph) -> Result<Option<PacketLink>> {
        let mut base_station = interfaces(self.tun.iter().flat_map(|names| names.split(',')), &self.udp)?;
        if base_station.is_empty() {
            return Ok(None);
        }
        let (users, ends) = (flowgraph.each_user().len(), base_station.len());
        let advice = match (&self.tun, users) {
            (Some(_), 1) => {
                "give --tun two names, such as bs0,ue0, or place more users with geometry.users".into()
            }
            (Some(_), _) => {
                format!("give --tun {} names: the base station's, and one for each user", users + 1)
            }
            (None, 1) => "give --udp twice, such as --udp 5000,5001 --udp 6000,6001".into(),
            (None, _) => format!(
                "give --udp once or {users} times for the base station, and then once for each of the {users} users"
            ),
        };
        require!(
            ends == users + 1 || self.tun.is_none() && ends == 2 * users,
            "link runs the base station and every UE, so it needs an interface for each; {advice}"
        );
        let ues = base_station.split_off(ends - users);
        let mut job = PacketLink::emulated(flowgraph.clone(), base_station[0].clone(), ues[0].clone());
        (job.base_station, job.ues) = (base_station, ues);
        Ok(Some(job))
    }
}

/// Runs a packet job for a base station alone, with no UE in this process.
pub fn run(mut job: PacketLink, timeout: &Timeout, watch: &Watch) -> Result<Report> {
    job.timeout = timeout.timeout;
    report(&watch.run_judged(|control| job.run(control), |_| true)?, |_| Ok(()))
}

/// Runs a packet job with a UE in this process, which can log and plot the downlink frames.
pub fn run_with_ue(
    mut job: PacketLink,
    timeout: &Timeout,
    destination: &Destination,
    global: &Global,
) -> Result<Report> {
    let (jobs::Destination { output, frame_log, constellation, .. }, pictures) = destination.open(global)?;
    job.destination = jobs::Destination { output, frame_log, constellation, ..job.destination };
    job.timeout = timeout.timeout;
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
    result.id.iter().for_each(|id| report.line("User", id));
    if let Some(goodput) = result.goodput.as_ref().filter(|goodput| goodput.users.len() > 1) {
        show_goodput(goodput, &mut report);
    } else if let Some((taps, changes)) = result.taps.as_ref().zip(result.tap_changes.as_ref()) {
        let found = if taps.taps.is_empty() { "none found".into() } else { list(&taps.taps) };
        report.line("Taps", if changes.is_empty() { found } else { found + ", after these changes" });
        show_changes(changes, &mut report);
    }
    show_frames(&mut report)?;
    report.line("Downlink", describe(&result.downlink));
    report.line("Uplink", describe(&result.uplink));
    show_rejected(result.frames_rejected, &mut report);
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
