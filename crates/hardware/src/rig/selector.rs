//! Selects the taps of a sweep.

use super::RadioSink;
use crate::radio::StreamErrors;
use crate::switch::Switch;
use padsm_common::error::Result;

/// Selects taps for a sweep. It is implemented by a bare switch, and by a transmitter that owns a switch.
pub trait Selector: Send {
    /// Selects one code, and returns once the switch has moved.
    fn hold(&mut self, code: u8) -> Result<()>;

    fn has_off_state(&self) -> bool;

    /// Whether the tap codes travel in the transmit samples, so that holding a tap needs a running
    /// transmitter.
    fn is_in_band(&self) -> bool {
        false
    }

    /// Selects each of `codes` for exactly `period` samples. Returns false if this switch cannot time them.
    fn send_dwells(&mut self, _codes: &[u8], _period: usize) -> Result<bool> {
        Ok(false)
    }

    fn errors(&self) -> StreamErrors {
        StreamErrors::default()
    }
}

impl Selector for Box<dyn Switch> {
    fn hold(&mut self, code: u8) -> Result<()> {
        self.as_mut().hold(code).map(drop)
    }

    fn has_off_state(&self) -> bool {
        self.as_ref().has_off_state()
    }
}

impl Selector for RadioSink {
    fn hold(&mut self, code: u8) -> Result<()> {
        self.hold(code).and_then(|()| self.await_hold())
    }

    fn has_off_state(&self) -> bool {
        self.has_off_state()
    }

    fn is_in_band(&self) -> bool {
        self.in_band
    }

    fn send_dwells(&mut self, codes: &[u8], period: usize) -> Result<bool> {
        if self.in_band { self.send_dwells(codes, period).map(|()| true) } else { Ok(false) }
    }

    fn errors(&self) -> StreamErrors {
        self.errors()
    }
}
