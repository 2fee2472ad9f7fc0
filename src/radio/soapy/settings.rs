//! What is asked of a device.

use soapysdr::Direction;

/// `None` leaves the choice to padsm or to the driver.
#[derive(Clone, Debug)]
pub struct Settings {
    pub frequency: f64,
    pub symbol_rate: f64,
    pub sps: usize,
    pub bandwidth: Option<f64>,
    pub lo_offset: f64,
    pub clock_source: Option<String>,
    pub master_clock: Option<f64>,
    /// How many seconds ahead a timed burst is placed.
    pub lead: f64,
    pub tx: Chain,
    pub rx: Chain,
}

/// The settings of one direction.
#[derive(Clone, Debug)]
pub struct Chain {
    pub channels: Vec<usize>,
    pub gain: Option<f64>,
    pub antenna: Option<String>,
    pub stream_args: String,
}

impl Settings {
    pub fn sample_rate(&self) -> f64 {
        self.symbol_rate * self.sps as f64
    }

    pub(super) fn chain(&self, direction: Direction) -> &Chain {
        if direction == Direction::Tx { &self.tx } else { &self.rx }
    }
}

pub fn prefix(direction: Direction) -> &'static str {
    if direction == Direction::Tx { "tx" } else { "rx" }
}
