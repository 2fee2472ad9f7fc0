//! A radio's settings, as it reports them.

use std::fmt;

use serde::Serialize;

use padsm_common::text::si;

/// The settings of a radio's transmitter or receiver, as read back from the driver. Drivers round the
/// requested values, so these are the ones in effect. This serialises to the JSON object `device`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ReadBack {
    /// The radio's model, such as `B210`.
    pub name: String,
    /// The tuned frequency, in Hz.
    #[serde(rename = "frequency_hz")]
    pub frequency: f64,
    /// The sample rate, in samples per second.
    pub sample_rate: f64,
    /// The analogue bandwidth, in Hz.
    #[serde(rename = "bandwidth_hz")]
    pub bandwidth: f64,
    /// The gain in dB, on the driver's own scale.
    #[serde(rename = "gain_db")]
    pub gain: f64,
    /// The antenna port, or an empty string if the driver names none.
    pub antenna: String,
}

impl fmt::Display for ReadBack {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (megahertz, rate) = (self.frequency.round() / 1e6, si(self.sample_rate, "S/s"));
        write!(out, "{} at {megahertz} MHz, {rate}, gain {} dB", self.name, self.gain)?;
        if self.antenna.is_empty() { Ok(()) } else { write!(out, ", antenna {}", self.antenna) }
    }
}
