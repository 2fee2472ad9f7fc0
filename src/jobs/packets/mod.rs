//! Packets in both directions: one end on a radio, or both through the emulator in real time.

mod dashboard;
mod traffic;

use serde::Serialize;

pub use dashboard::spell_speed;
pub use traffic::Traffic;

use super::base_station::{open_radio, tap_changes};
use super::reception::{Ending, Reception};
use super::ue::no_poll;
use super::{
    ChosenTaps, Conditions, Control, Destination, EmulatedLink, RadioReport, Received, TapChange, View,
};
use crate::air::{EmulatedAir, Pacer};
use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use crate::network::Interface;
use crate::text::si;
use dashboard::Dashboard;
use padsm_common::error::{Error, Result, require};
use padsm_mac::{Air, Outcome, PacketService, Station};

/// The seconds without a poll after which a UE's live view says so.
const SILENCE: f64 = 1.0;

/// Carries packets both ways until it is cancelled, as `padsm bs`, `ue` and `link` do with `--tun` or `--udp`.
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
    /// The whole set-up.
    pub flowgraph: Flowgraph,
    /// The seconds without word from the other end after which it gives up. With `None` or 0 it never does.
    pub timeout: Option<f64>,
    /// Where a UE logs the downlink's frames. It cannot take a payload.
    pub destination: Destination,
    ends: Ends,
}

#[derive(Clone, Debug)]
enum Ends {
    BaseStation(String, Interface),
    Ue(String, Interface),
    Emulated([Interface; 2]),
}

/// What a [`PacketLink`] carried.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct PacketLinkResult {
    /// The radio, if one was used.
    #[serde(flatten)]
    pub radio: Option<RadioReport>,
    /// The emulated channel, if that was.
    #[serde(flatten)]
    pub conditions: Option<Conditions>,
    /// The emulated seconds for each second of the clock. It is under 1 if the machine did not keep up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub real_time_factor: Option<f64>,
    /// The base station's taps at the end.
    #[serde(flatten)]
    pub taps: Option<ChosenTaps>,
    /// The first 10 000 changes of those taps.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tap_changes: Option<Vec<TapChange>>,
    /// The downlink's frames, as the UE heard them.
    #[serde(flatten)]
    pub received: Option<Received>,
    /// From the base station to the UE.
    pub downlink: Traffic,
    /// From the UE to the base station.
    pub uplink: Traffic,
    /// The seconds that it ran for.
    pub air_time_s: f64,
    /// Why it ended, unless it was cancelled.
    pub error: Option<String>,
}

impl PacketLinkResult {
    fn of(board: &Dashboard) -> Self {
        let [downlink, uplink] = board.traffic;
        Self { downlink, uplink, air_time_s: board.time, ..Self::default() }
    }

    fn of_station(board: &Dashboard, station: &Station<PacketService>, outcome: Option<Outcome>) -> Self {
        Self {
            taps: Some(ChosenTaps::new(station.sweeper.taps(), "")),
            tap_changes: Some(tap_changes(&station.sweeper)),
            error: if let Some(Outcome::Failed(reason)) = outcome { Some(reason) } else { None },
            ..Self::of(board)
        }
    }
}

impl PacketLink {
    fn new(flowgraph: Flowgraph, ends: Ends) -> Self {
        Self { flowgraph, timeout: None, destination: Destination::default(), ends }
    }

    /// The base station, on a SoapySDR device such as `driver=uhd`.
    pub fn base_station(flowgraph: Flowgraph, device: impl Into<String>, interface: Interface) -> Self {
        Self::new(flowgraph, Ends::BaseStation(device.into(), interface))
    }

    /// The UE, on a SoapySDR device.
    pub fn ue(flowgraph: Flowgraph, device: impl Into<String>, interface: Interface) -> Self {
        Self::new(flowgraph, Ends::Ue(device.into(), interface))
    }

    /// Both ends, through the emulator at the pace of the wall clock.
    pub fn emulated(flowgraph: Flowgraph, base_station: Interface, ue: Interface) -> Self {
        Self::new(flowgraph, Ends::Emulated([base_station, ue]))
    }

    /// Runs until the job is cancelled or the timeout passes. Its steps are packets.
    ///
    /// # Errors
    /// If a setting cannot be used, or an interface, the radio or the switch fails.
    pub fn run(&self, control: &mut Control) -> Result<PacketLinkResult, Error> {
        let _guard = Guard::enter(self.flowgraph.files())?;
        require!(!self.destination.wants_payload(), "packets go to their interface; leave --output out");
        match &self.ends {
            Ends::BaseStation(device, interface) => self.run_base_station(device, interface, control),
            Ends::Ue(device, interface) => self.run_ue(device, interface, control),
            Ends::Emulated(interfaces) => self.run_emulated(interfaces, control),
        }
    }

    fn seconds(&self, air: &dyn Air) -> f64 {
        air.now() as f64 / self.flowgraph.setup.sample_rate()
    }

    fn run_base_station(
        &self,
        device: &str,
        interface: &Interface,
        control: &mut Control,
    ) -> Result<PacketLinkResult> {
        let (flowgraph, cancel) = (&self.flowgraph, control.cancel.clone());
        let mut settings = flowgraph.packet_station_settings(self.timeout, true)?;
        let service = flowgraph.packet_service(interface.open()?)?;
        let mut radio = open_radio(flowgraph, device, &mut settings, &cancel)?;
        let mut station = flowgraph.station_for(service, settings, true)?;
        let mut board = Dashboard::new("padsm bs".into(), std::slice::from_ref(interface));
        let show = |board: &Dashboard, station: &Station<PacketService>, view: &mut View| {
            board.show_station(station, ("dBFS", 0.0), view);
        };
        let outcome = station.run(&mut radio, &cancel, |station, radio| {
            board.update(self.seconds(radio), Some(&station.service.endpoint), None);
            control.show(board.packets(), None, |view| show(&board, station, view));
            true
        })?;
        // A cancellation cuts the last cycle short, and packets may have come out in it.
        board.update(self.seconds(&radio), Some(&station.service.endpoint), None);
        control.finish(board.packets(), |view| show(&board, &station, view));
        let device = radio.read_back().clone();
        let radio = Some(RadioReport::new(&device, Some(flowgraph.switch_name()), radio.close()?));
        Ok(PacketLinkResult { radio, ..PacketLinkResult::of_station(&board, &station, outcome) })
    }

    fn run_ue(&self, device: &str, interface: &Interface, control: &mut Control) -> Result<PacketLinkResult> {
        let flowgraph = &self.flowgraph;
        let mut reception = Reception::open(&self.destination, Some(flowgraph.symbol_rate()))?;
        let client = flowgraph.packet_client(interface.open()?)?;
        let mut radio = flowgraph.open_transceiver(device, &[], &control.cancel)?;
        let mut terminal =
            flowgraph.packet_terminal(client, radio.antennas(), true, self.destination.constellation)?;
        let mut board = Dashboard::new("padsm ue".into(), std::slice::from_ref(interface));
        let show = |board: &Dashboard, reception: &Reception, silence: Option<f64>, view: &mut View| {
            reception.show(view);
            let problem = match silence {
                None => Some("waiting for the base station".into()),
                Some(time) => (time > SILENCE).then(|| format!("no poll for {}", si(time.round(), "s"))),
            };
            board.show(problem, "", view);
        };

        let (timeout, mut polled_at) = (flowgraph.timeout(self.timeout.or(Some(0.0)), true), None);
        while !control.is_cancelled() && board.time - polled_at.unwrap_or(0.0) <= timeout {
            let polled = match terminal.serve(&mut radio, &mut reception) {
                Err(Error::Unfinished(_)) if control.is_cancelled() => false,
                polled => polled?,
            };
            board.update(self.seconds(&radio), None, Some(&terminal.client.endpoint));
            polled_at = polled.then_some(board.time).or(polled_at);
            let silence = polled_at.map(|time| board.time - time);
            control.show(board.packets(), None, |view| show(&board, &reception, silence, view));
        }
        control.finish(board.packets(), |view| {
            show(&board, &reception, polled_at.map(|time| board.time - time), view)
        });
        let device = radio.read_back().clone();
        Ok(PacketLinkResult {
            received: Some(reception.finish_in_order(None, Ending::Whole)?.0),
            radio: Some(RadioReport::new(&device, None, radio.close()?)),
            error: (!control.is_cancelled()).then(|| no_poll(timeout)),
            ..PacketLinkResult::of(&board)
        })
    }

    fn run_emulated(&self, interfaces: &[Interface; 2], control: &mut Control) -> Result<PacketLinkResult> {
        let (flowgraph, cancel) = (&self.flowgraph, control.cancel.clone());
        flowgraph.check_emulation()?;
        require!(
            interfaces[0] != interfaces[1],
            "the two ends cannot share the {}; give each its own",
            interfaces[0]
        );
        let reception = Reception::open(&self.destination, Some(flowgraph.symbol_rate()))?;
        let settings = flowgraph.packet_station_settings(self.timeout, false)?;
        let mut station =
            flowgraph.station_for(flowgraph.packet_service(interfaces[0].open()?)?, settings, false)?;
        let client = flowgraph.packet_client(interfaces[1].open()?)?;
        let terminal =
            flowgraph.packet_terminal(client, flowgraph.nr, false, self.destination.constellation)?;
        let sweep = flowgraph.sweep();
        station.start_from(&sweep.rssi_db, &flowgraph.choose_taps(&sweep));
        let emulated = EmulatedLink::new(flowgraph, &sweep, station.sweeper.taps());

        let (mut board, beacon_dbm) =
            (Dashboard::new(emulated.title(), interfaces), flowgraph.uplink().full_scale_dbm());
        let mut air = EmulatedAir::new(flowgraph.channels(), terminal, reception);
        air.pacer = Some(Pacer::new(&cancel));
        let show =
            |board: &Dashboard, station: &Station<_>, air: &EmulatedAir<Reception, _>, view: &mut View| {
                air.sink.show(view);
                board.show_station(station, ("dBm", beacon_dbm), view);
                view.readings.extend(air.pacer.iter().map(|pacer| ("Emulator", spell_speed(pacer.speed()))));
            };
        let outcome = station.run(&mut air, &cancel, |station, air| {
            board.update(air.time(), Some(&station.service.endpoint), Some(&air.terminal.client.endpoint));
            control.show(board.packets(), None, |view| show(&board, station, air, view));
            true
        })?;
        let real_time_factor = air.pacer.as_ref().map(Pacer::speed);
        control.finish(board.packets(), |view| show(&board, &station, &air, view));
        Ok(PacketLinkResult {
            conditions: Some(emulated.conditions),
            real_time_factor,
            received: Some(air.sink.finish_in_order(Some(station.counts.frames), Ending::Whole)?.0),
            ..PacketLinkResult::of_station(&board, &station, outcome)
        })
    }
}
