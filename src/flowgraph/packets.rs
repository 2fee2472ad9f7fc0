//! Reads the flowgraph's `[packets]` keys.

use super::Builder;
use crate::settings::keys::*;
use padsm_common::error::Result;
use padsm_phy::frame::Fec;
use padsm_phy::modem::Modulation;

#[derive(Clone, Debug)]
pub struct Packets {
    pub repeats: u32,
    /// The limit on the packet queue, in seconds.
    pub queue: Option<f64>,
    pub uplink: Modulation,
    /// The uplink's FEC. `None` means the same code as the downlink.
    pub uplink_fec: Option<Fec>,
}

impl Builder {
    pub(super) fn packets(&self) -> Result<Packets> {
        Ok(Packets {
            repeats: self.get(PACKETS_REPEATS)? as u32,
            queue: self.get(PACKETS_QUEUE)?,
            uplink: Modulation::new(1, self.get(PACKETS_UPLINK_PSK)?.unwrap_or(4))?,
            uplink_fec: self.get(PACKETS_UPLINK_FEC)?,
        })
    }
}
