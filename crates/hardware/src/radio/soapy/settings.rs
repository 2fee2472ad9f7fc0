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
    /// How many seconds ahead a timed burst is placed.
    pub lead_time: f64,
    /// Whether a transmitter's time is set at an edge of its PPS, which ties it to the reference's phase.
    pub time_at_pps: bool,
    pub tx: ChainSettings,
    pub rx: ChainSettings,
    /// Where the receiver listens, unless its antenna is named.
    pub rx_port: RxPort,
    /// Whether the receiver may run at another rate than was asked for, because its caller resamples.
    pub any_rate: bool,
}

/// The socket that a receiver listens on, if the radio can choose. A USRP can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RxPort {
    /// The driver's own choice, which on a USRP is `RX2`.
    Default,
    /// The transmitter's socket, `TX/RX`, which has the waveguide at a base station. It is deaf
    /// while the radio sends.
    Shared,
    /// A socket of its own, `RX2`, for a radio that hears itself over the air.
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

    /// The antenna to select, if the driver's own choice will not do.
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
