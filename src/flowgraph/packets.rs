//! The keys of a link that carries packets, and the two ends that they make.

use super::{Builder, Flowgraph};
use crate::settings::keys::*;
use padsm_common::error::Result;
use padsm_mac::{PacketClient, PacketService, PacketSettings, Port, Settings, Terminal};
use padsm_phy::frame::{Fec, Format, Header, frame_slots};
use padsm_phy::modem::Modulation;

#[derive(Clone, Debug)]
pub struct Packets {
    repeats: u32,
    /// In seconds.
    queue: Option<f64>,
    uplink: Modulation,
    /// `None` follows the downlink.
    uplink_fec: Option<Fec>,
}

impl Builder {
    pub(super) fn packets(&self) -> Result<Packets> {
        Ok(Packets {
            repeats: self.get(PACKETS_REPEATS)? as u32,
            queue: self.get(PACKETS_QUEUE)?,
            uplink: Modulation::new(1, self.get(PACKETS_UPLINK_PSK)?)?,
            uplink_fec: self.get(PACKETS_UPLINK_FEC)?,
        })
    }
}

impl Flowgraph {
    /// That of a full data frame of the uplink.
    fn uplink_header(&self) -> Header {
        Header {
            modulation: self.packets.uplink,
            fec: self.packets.uplink_fec.unwrap_or(self.fec),
            ..self.header()
        }
    }

    /// For the end whose full frames have this header.
    fn packet_settings(&self, header: &Header) -> Result<PacketSettings> {
        if self.frame_bytes < PacketSettings::SMALLEST_FRAME {
            let problem =
                format!("frames that carry packets need at least {} bytes", PacketSettings::SMALLEST_FRAME);
            return Err(self.builder.blame(&["modem.frame_bytes"], problem));
        }
        Ok(PacketSettings {
            sample_rate: self.setup.sample_rate(),
            sps: self.waveform().sps(),
            frame_bytes: self.frame_bytes,
            frame_slots: frame_slots(header),
            repeats: self.packets.repeats,
            queue: self.packets.queue,
        })
    }

    /// With no `timeout` it waits out any outage.
    pub(crate) fn packet_station_settings(&self, timeout: Option<f64>, on_radio: bool) -> Result<Settings> {
        self.station_settings(timeout.or(Some(0.0)), on_radio)
    }

    pub(crate) fn packet_service(&self, port: Box<dyn Port>) -> Result<PacketService> {
        Ok(PacketService::new(port, self.packet_settings(&self.header())?))
    }

    pub(crate) fn packet_client(&self, port: Box<dyn Port>) -> Result<PacketClient> {
        // The UE sends in the format of each poll, so it reckons with the longer one.
        let header = Header { format: Format::new(true), ..self.uplink_header() };
        Ok(PacketClient::new(port, self.packet_settings(&header)?, header.modulation))
    }

    /// A UE that carries packets. See [`terminal_with`](Self::terminal_with).
    pub(crate) fn packet_terminal(
        &self,
        client: PacketClient,
        nr: usize,
        on_radio: bool,
        constellation: bool,
    ) -> Result<Terminal<PacketClient>> {
        self.terminal_with(client, self.uplink_header().fec, nr, on_radio, constellation)
    }
}
