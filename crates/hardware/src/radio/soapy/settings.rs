//! The settings that padsm asks of a radio.

use soapysdr::Direction;

/// A radio's settings. In each optional field, `None` leaves the choice to padsm or to the driver.
#[derive(Clone, Debug)]
pub struct RadioSettings {
    pub frequency: f64,
    pub symbol_rate: f64,
    pub sps: usize,
    pub bandwidth: Option<f64>,
    pub lo_offset: f64,
    pub clock_source: Option<String>,
    pub master_clock: Option<f64>,
    /// How far ahead of the radio's clock a timed burst is scheduled, in seconds.
    pub lead_time: f64,
    /// Whether to set the transmitter's clock at a PPS edge, which fixes its phase relative to the reference
    /// clock.
    pub time_at_pps: bool,
    pub tx: ChainSettings,
    pub rx: ChainSettings,
    /// The connector to receive on, unless the user names an antenna.
    pub rx_port: RxPort,
    /// Whether to accept a receive sample rate other than the requested one, because the caller resamples.
    pub any_rate: bool,
}

/// The socket that a receiver listens on, if the radio can choose. A USRP can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RxPort {
    /// The driver's own choice, which on a USRP is `RX2`.
    Default,
    /// The transmitter's connector, `TX/RX`, to which a base station's waveguide is wired. It receives
    /// nothing while the radio transmits.
    Shared,
    /// The separate connector `RX2`, for a radio that receives its own signal over the air.
    Separate,
}

/// The settings of the transmit chain or of the receive chain.
#[derive(Clone, Debug)]
pub struct ChainSettings {
    pub channels: Vec<usize>,
    pub gain: Option<f64>,
    pub antenna: Option<String>,
    pub stream_args: String,
}

impl RadioSettings {
    pub fn sample_rate(&self) -> f64 {
        self.symbol_rate * self.sps as f64
    }

    /// Returns the name of the antenna port to select, or `None` to keep the driver's default.
    pub(super) fn antenna(&self, direction: Direction, antennas: &[String]) -> Option<&str> {
        let socket = match (direction, self.rx_port) {
            (Direction::Rx, RxPort::Shared) => Some("TX/RX"),
            (Direction::Rx, RxPort::Separate) => Some("RX2"),
            _ => None,
        };
        let listed = socket.filter(|socket| antennas.iter().any(|name| name == socket));
        self.chain(direction).antenna.as_deref().or(listed)
    }

    pub(super) fn chain(&self, direction: Direction) -> &ChainSettings {
        if direction == Direction::Tx { &self.tx } else { &self.rx }
    }
}

pub fn prefix(direction: Direction) -> &'static str {
    if direction == Direction::Tx { "tx" } else { "rx" }
}
