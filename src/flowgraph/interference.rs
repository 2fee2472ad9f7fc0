//! The keys of the emulated interference: a spur, an adjacent channel (`radio.neighbour`) and impulse noise.

use super::Builder;
use crate::settings::Key;
use crate::settings::keys::*;
use crate::text::si;
use padsm_channel::Interference;
use padsm_common::error::Result;

/// The spur's frequency offset when its key is `auto`, in symbol rates. The next constant is the largest
/// `auto` offset of the adjacent channel.
const SPUR_OFFSET: f64 = 0.1;
const NEIGHBOUR_OFFSET: f64 = 6.0;

impl Builder {
    pub(super) fn interference(&self, symbol_rate: f64) -> Result<Interference> {
        let edge = self.get(WAVEFORM_SPS)? as f64 / 2.0;
        let source = |level: Key<Option<f64>>, offset: Key<Option<f64>>, auto: f64| {
            let offset_key = offset.entry.name;
            let (level, offset) = (self.get(level)?, self.get(offset)?.unwrap_or(auto * symbol_rate));
            if level.is_some() && offset.abs() > edge * symbol_rate {
                let (offset, edge) = (si(offset, "Hz"), si(edge * symbol_rate, "Hz"));
                let problem = format!(
                    "{offset} is outside the sampled band of ±{edge}; lower {offset_key} or raise waveform.sps"
                );
                return Err(self.blame(&[offset_key, "waveform.sps"], problem));
            }
            Ok(level.map(|level| (level, offset)))
        };
        let timing = [self.get(RADIO_IMPULSE_PERIOD)?, self.get(RADIO_IMPULSE_LENGTH)?];
        Ok(Interference {
            spur: source(RADIO_SPUR, RADIO_SPUR_OFFSET, SPUR_OFFSET)?,
            neighbour: source(RADIO_NEIGHBOUR, RADIO_NEIGHBOUR_OFFSET, NEIGHBOUR_OFFSET.min(edge))?,
            impulses: self.get(RADIO_IMPULSES)?.map(|level| (level, timing)),
        })
    }
}
