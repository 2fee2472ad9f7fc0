//! `padsm bs`, `ue` and `link` with `--tun` or `--udp`.

use serde::Serialize;

use super::dashboard::Dashboard;
use super::emulated::{self, EmulatedRun};
use super::radio::{self, UeRun, UeSetup};
use super::report::{StationRun, failure, first_tap_changes, first_taps};
use super::{Goodput, Scheduling, Security, TapChange, Traffic, Workload};
use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use crate::jobs::{ChosenTaps, Conditions, Control, Destination, RadioReport, Received};
use crate::network::Interface;
use crate::text::counted;
use padsm_common::error::{Error, Result, require};
use padsm_mac::MAX_USERS;
use padsm_mac::application::{Client, PacketClient, PacketService};

/// Carries packets both ways until it is cancelled, as `padsm bs`, `ue` and `link` do with `--tun` or `--udp`.
///
/// A base station's TUN interface routes among all users by IP address. Its single UDP interface copies each datagram
/// to every user. Of several UDP interfaces, the first is user 1's, the second user 2's, and so on.
///
/// ```no_run
/// use padsm::Flowgraph;
/// use padsm::jobs::{Control, Interface, PacketLink};
///
/// let (bs, ue) = (Interface::udp("5000,5001")?, Interface::udp("6000,6001")?);
/// let result = PacketLink::emulated(Flowgraph::shipped("office")?, bs, ue).run(&mut Control::new())?;
/// println!("{} packets went down", result.downlink.packets);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PacketLink {
    /// The settings of the modem, and of the radio or the emulator.
    pub flowgraph: Flowgraph,
    /// The seconds without any frame from the other end after which this end gives up. With `None` or 0 it
    /// never does.
    pub timeout: Option<f64>,
    /// The frame log and the sweep log. Its payload output must not be set.
    pub destination: Destination,
    /// The key of an end on a radio. The emulator makes a throwaway key.
    pub security: Security,
    /// How a base station's users share the air time.
    pub scheduling: Scheduling,
    /// The user id that a UE on a radio asks for, from 1 to 16. With `None` the base station picks one.
    pub id: Option<u8>,
    /// The threads that decode at a UE on a radio, 1 to 1024. The default is one for each core, up to 8.
    pub threads: Option<usize>,
    /// The base station's interfaces. There are none at a UE on a radio.
    pub base_station: Vec<Interface>,
    /// One interface for each UE in this process. The emulator needs one for each of `geometry.users`.
    pub ues: Vec<Interface>,
    device: Option<String>,
}

/// The result of a [`PacketLink`] run.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct PacketLinkResult {
    /// The radio, if one was used.
    #[serde(flatten)]
    pub radio: Option<RadioReport>,
    /// The emulated channel, if the emulator was used.
    #[serde(flatten)]
    pub conditions: Option<Conditions>,
    /// The emulated seconds per second of wall clock. It is under 1 if the machine did not keep up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub real_time_factor: Option<f64>,
    /// The first user's taps at the end.
    #[serde(flatten)]
    pub taps: Option<ChosenTaps>,
    /// The first 10 000 changes of the first user's taps.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tap_changes: Option<Vec<TapChange>>,
    /// The goodput of each of the base station's users.
    #[serde(flatten)]
    pub goodput: Option<Goodput>,
    /// The user id of a UE on a radio.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<u8>,
    /// The downlink's frames, as the UEs heard them.
    #[serde(flatten)]
    pub received: Option<Received>,
    /// The traffic from the base station to the UEs.
    pub downlink: Traffic,
    /// The traffic from the UEs to the base station.
    pub uplink: Traffic,
    /// The frames that were dropped because they were replayed, forged or from another session.
    pub frames_rejected: u64,
    /// The failed frames that got no second decoding pass, because the UE had fallen behind its radio.
    pub passes_skipped: u64,
    /// The seconds that the job ran for.
    pub air_time_s: f64,
    /// Why the job ended, unless it was cancelled.
    pub error: Option<String>,
}

impl PacketLinkResult {
    fn of_station(run: StationRun, board: &Dashboard) -> Self {
        let [downlink, uplink] = board.traffic;
        Self {
            taps: Some(first_taps(&run.station)),
            tap_changes: Some(first_tap_changes(&run.station)),
            goodput: Some(run.goodput()),
            downlink,
            uplink,
            frames_rejected: run.station.rejected,
            air_time_s: run.air_time,
            error: failure(run.exit),
            ..Self::default()
        }
    }
}

impl PacketLink {
    fn new(
        flowgraph: Flowgraph,
        device: Option<String>,
        base_station: Vec<Interface>,
        ues: Vec<Interface>,
    ) -> Self {
        let (destination, security, scheduling) = Default::default();
        Self {
            flowgraph,
            timeout: None,
            destination,
            security,
            scheduling,
            id: None,
            threads: None,
            base_station,
            ues,
            device,
        }
    }

    /// The base station, on a SoapySDR device such as `driver=uhd`.
    pub fn base_station(flowgraph: Flowgraph, device: impl Into<String>, interface: Interface) -> Self {
        Self::new(flowgraph, Some(device.into()), vec![interface], Vec::new())
    }

    /// A UE, on a SoapySDR device.
    pub fn ue(flowgraph: Flowgraph, device: impl Into<String>, interface: Interface) -> Self {
        Self::new(flowgraph, Some(device.into()), Vec::new(), vec![interface])
    }

    /// Both ends, through the emulator at the pace of the wall clock. Add further users' interfaces to
    /// [`ues`](Self::ues).
    pub fn emulated(flowgraph: Flowgraph, base_station: Interface, ue: Interface) -> Self {
        Self::new(flowgraph, None, vec![base_station], vec![ue])
    }

    /// Runs until the job is cancelled or the timeout passes. Progress is counted in packets.
    ///
    /// # Errors
    /// If a setting or the key cannot be used, or an interface, the radio or the switch fails.
    pub fn run(&self, control: &mut Control) -> Result<PacketLinkResult, Error> {
        let _guard = if self.device.is_some() {
            self.security.guard(&self.flowgraph)
        } else {
            Guard::enter(self.flowgraph.files())
        }?;
        require!(
            !self.destination.wants_payload(),
            "received packets go to --tun or --udp, so there is nothing to write to a file; leave --output out"
        );
        let all = Vec::from_iter(self.base_station.iter().chain(&self.ues));
        if let Some(index) = (1..all.len()).find(|&index| all[..index].contains(&all[index])) {
            return Err(Error::Invalid(format!(
                "two ends cannot share the {}; give each its own",
                all[index]
            )));
        }
        let names = all.iter().filter_map(|interface| interface.tun_name()).map(Into::into).collect();
        match (&self.device, &self.base_station[..], &self.ues[..]) {
            (None, ..) => self.run_emulated(names, control),
            (Some(device), _, []) => self.run_base_station(device, names, control),
            (Some(device), [], [interface]) => self.run_ue(device, interface, names, control),
            _ => Err(Error::Invalid(
                "a radio is either the base station or one UE; give --tun or --udp for that end alone".into(),
            )),
        }
    }

    fn workload(&self) -> Result<Workload> {
        let service = match &self.base_station[..] {
            [interface @ Interface::Tun(_)] => PacketService::routed(interface.open()?),
            interfaces => {
                let is_udp = interfaces.iter().all(|interface| interface.tun_name().is_none());
                require!(
                    is_udp && (1..=MAX_USERS.into()).contains(&interfaces.len()),
                    "a base station takes one --tun, or from 1 to {MAX_USERS} --udp"
                );
                PacketService::datagrams(interfaces.iter().map(Interface::open).collect::<Result<_>>()?)
            }
        };
        let (timeout, scheduling) = (self.timeout, self.scheduling.clone());
        Ok(Workload { service: Box::new(service), size: None, duration: f64::INFINITY, timeout, scheduling })
    }

    fn run_base_station(
        &self,
        device: &str,
        names: Vec<String>,
        control: &mut Control,
    ) -> Result<PacketLinkResult> {
        let mut board = Dashboard::new("padsm bs".into());
        board.interfaces = names;
        let (run, radio) = radio::run_station(
            &self.flowgraph,
            (device, &self.security, &self.destination),
            self.workload()?,
            &mut board,
            control,
        )?;
        Ok(PacketLinkResult { radio: Some(radio), ..PacketLinkResult::of_station(run, &board) })
    }

    fn run_ue(
        &self,
        device: &str,
        interface: &Interface,
        names: Vec<String>,
        control: &mut Control,
    ) -> Result<PacketLinkResult> {
        let Self { flowgraph, security, destination, .. } = self;
        let setup = UeSetup {
            flowgraph,
            device,
            security,
            id: self.id,
            threads: self.threads,
            destination,
            timeout: self.timeout,
        };
        let (client, mut board) =
            (Box::new(PacketClient::new(interface.open()?)), Dashboard::new("padsm ue".into()));
        board.interfaces = names;
        let UeRun { terminal, radio, received, air_time, error, .. } =
            radio::run_ue(&setup, client, &mut board, control)?;
        let [downlink, uplink] = board.traffic;
        Ok(PacketLinkResult {
            radio: Some(radio),
            id: terminal.id(),
            received: Some(received),
            downlink,
            uplink,
            frames_rejected: terminal.rejected(),
            passes_skipped: terminal.passes_skipped,
            air_time_s: air_time,
            error,
            ..PacketLinkResult::default()
        })
    }

    fn run_emulated(&self, names: Vec<String>, control: &mut Control) -> Result<PacketLinkResult> {
        self.flowgraph.check_emulation()?;
        let users = self.flowgraph.each_user().len();
        require!(
            self.ues.len() == users,
            "the flowgraph has {} and there are interfaces for {}; give one for the base station and one for each \
             place in geometry.users",
            counted(users as u64, "user"),
            self.ues.len()
        );
        let workload = self.workload()?;
        let client =
            |interface: &Interface| Ok(Box::new(PacketClient::new(interface.open()?)) as Box<dyn Client>);
        let clients = self.ues.iter().map(client).collect::<Result<_>>()?;
        let EmulatedRun { run, link, received, board, rejected, real_time_factor, .. } = emulated::run(
            (&self.flowgraph, &self.destination),
            (workload, clients),
            names,
            control,
            |_, _| {},
        )?;
        Ok(PacketLinkResult {
            conditions: Some(link.conditions),
            real_time_factor,
            received: Some(received),
            frames_rejected: rejected,
            ..PacketLinkResult::of_station(run, &board)
        })
    }
}
