//! The keys of the spur, the neighbour and the impulses.

use super::{Builder, units};
use crate::text::si;
use padsm_channel::Interference;
use padsm_common::error::Result;

/// Where `auto` puts the spur, and the farthest that it puts the neighbour, in symbol rates.
const SPUR_OFFSET: f64 = 0.1;
const NEIGHBOUR_OFFSET: f64 = 6.0;

impl Builder {
    pub(super) fn interference(&self, symbol_rate: f64) -> Result<Interference> {
        let level = |key| self.unless(key, "off", |text| units::DB.parse(text, [-200.0, 60.0]));
        let edge = self.count("waveform.sps", units::PLAIN, [3, 256])? as f64 / 2.0;
        let source = |key, offset_key, auto: f64| {
            let offset = self.unless(offset_key, "auto", |text| units::HERTZ.parse(text, [-1e12, 1e12]))?;
            let (level, offset) = (level(key)?, offset.unwrap_or(auto * symbol_rate));
            if level.is_some() && offset.abs() > edge * symbol_rate {
                let (offset, edge) = (si(offset, "Hz"), si(edge * symbol_rate, "Hz"));
                let problem = format!(
                    "{offset} is outside the sampled band of ±{edge}; lower {offset_key} or raise waveform.sps"
                );
                return Err(self.blame(&[offset_key, "waveform.sps"], problem));
            }
            Ok(level.map(|level| (level, offset)))
        };
        let slots = |key| self.quantity(key, units::SLOTS, [0.01, 1e9]);
        let timing = [slots("radio.impulse_period")?, slots("radio.impulse_length")?];
        Ok(Interference {
            spur: source("radio.spur", "radio.spur_offset", SPUR_OFFSET)?,
            neighbour: source("radio.neighbour", "radio.neighbour_offset", NEIGHBOUR_OFFSET.min(edge))?,
            impulses: level("radio.impulses")?.map(|level| (level, timing)),
        })
    }
}
