//! Builds a validated flowgraph from settings given as text.

use padsm_channel::{Impairments, Setup, SwitchModel};
use padsm_common::error::Result;
use padsm_phy::modem::Modem;
use padsm_phy::selection::{Plan, Rule};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{MAX_TAPS, Pulse, Waveform};

use super::{Builder, Flowgraph};
use crate::measurement::Measured;
use crate::settings::keys::*;

impl Builder {
    /// Parses every key, and checks that the emulator can run the result.
    pub fn build(self) -> Result<Flowgraph> {
        let flowgraph = self.build_for_radio()?;
        flowgraph.check_emulation()?;
        Ok(Flowgraph { for_emulator: true, ..flowgraph })
    }

    /// Like [`Builder::build`], for a real radio or a recording, where the emulator's limits do not apply.
    pub fn build_for_radio(self) -> Result<Flowgraph> {
        let ((modem, modulation), setup) = (self.modem()?, self.setup()?);
        let mut listed_taps = self.get(SELECTION_TAPS)?;
        // 16-QAM uses one tap, so keep only the first listed tap. That lets one flowgraph serve all schemes.
        if let (Modem::Qam(_), Some(taps)) = (modem, &mut listed_taps) {
            taps.truncate(1);
        }
        let (mut environment_name, mut environment) = self.environment()?;
        let measured = self.measured()?;
        if let Some(taps) = measured.as_ref().map(|measured| measured.levels().by_tap().len()) {
            environment.positions.take_if(|_| taps != environment.taps);
            (environment_name, environment.taps) = ("measured channel", taps);
        }
        let paths = measured.as_ref().and_then(Measured::paths);
        let nr = self.antennas(paths)?;
        let propagation = self.propagation(environment, measured.is_some())?;
        let flowgraph = Flowgraph {
            for_emulator: false,
            backend: Backend::default(),
            modulation,
            modem,
            estimator: self.get(MODEM_ESTIMATOR)?,
            fec: self.get(MODEM_FEC)?.unwrap_or_default(),
            detector: self.get(MODEM_DETECTOR)?,
            nr,
            frame_bytes: self.get(MODEM_FRAME_BYTES)?,
            setup,
            environment_name,
            redraw_beacon: self.get(CHANNEL_BEACON_FADING)? && paths.is_none(),
            measured,
            measured_offset_db: self.get(CHANNEL_MEASURED_OFFSET)?.unwrap_or(0.0),
            propagation,
            rule: if self.own_rule().is_some() { Rule::Own } else { self.get(SELECTION_RULE)? },
            listed_taps,
            plan: Plan { dwell: self.get(SELECTION_DWELL)?, discard: self.get(SELECTION_DISCARD)? },
            two_way: self.two_way(&environment)?,
            packets: self.packets()?,
            wide_search: self.get(MODEM_CARRIER_SEARCH)?,
            #[cfg(feature = "soapy")]
            hardware: self.hardware(&setup, nr)?,
            builder: self,
        };
        flowgraph.check_listed_taps(MAX_TAPS)?;
        Ok(flowgraph)
    }

    fn waveform(&self) -> Result<Waveform> {
        let pulse = match (self.get(WAVEFORM_PULSE)?, self.get(WAVEFORM_ROLLOFF)?) {
            (Pulse::Rrc { .. }, rolloff) => Pulse::Rrc { rolloff },
            (pulse, _) => pulse,
        };
        Waveform::new(pulse, self.get(WAVEFORM_SPS)?, self.get(WAVEFORM_GUARD)?)
            .map_err(|error| self.blame(&["waveform.guard", "waveform.pulse", "waveform.sps"], error))
    }

    fn setup(&self) -> Result<Setup> {
        // Parse these two keys first: other keys need them to convert units such as slots and ppm.
        let (symbol_rate, _) = (self.get(WAVEFORM_SYMBOL_RATE)?, self.get(CHANNEL_AIR_FREQUENCY)?);
        Ok(Setup {
            waveform: self.waveform()?,
            symbol_rate,
            power_dbm: self.get(RADIO_POWER)?,
            tap_delays: self.get(CHANNEL_TAP_DELAYS)?,
            upward: false,
            wideband: self.get(MODEM_WIDEBAND)?.unwrap_or_default(),
            switch: SwitchModel {
                settling: self.get(SWITCH_SETTLING)?,
                isolation_db: self.get(SWITCH_ISOLATION)?,
                skew: self.get(SWITCH_SKEW)?,
                unmatched_lines: self.get(SWITCH_CONTROL_LINES)?,
                stuck_at: self.get(SWITCH_STUCK_AT)?,
                stuck_on: self.get(SWITCH_STUCK_ON)?,
                dead: self.get(SWITCH_DEAD)?,
            },
            impairments: Impairments {
                noise_figure_db: self.get(RADIO_NOISE_FIGURE)?,
                carrier_offset: self.get(RADIO_CARRIER_OFFSET)?,
                clock_offset: self.get(RADIO_CLOCK_OFFSET)? / 1e6,
                delay: self.get(RADIO_DELAY)?,
                linewidth: self.get(RADIO_PHASE_NOISE)?,
                dc_db: self.get(RADIO_DC)?,
                iq_gain_db: self.get(RADIO_IQ_GAIN)?,
                iq_phase_degrees: self.get(RADIO_IQ_PHASE)?,
                inverted: self.get(RADIO_INVERTED)?,
                carrier_leak_db: self.get(RADIO_CARRIER_LEAK)?,
                receiver_sps: self.get(RADIO_SPS)?,
                interference: self.interference(symbol_rate)?,
                converter_bits: self.get(RADIO_CONVERTER_BITS)?.map(|bits| bits as u32),
                full_scale_dbm: self.get(RADIO_FULL_SCALE)?,
            },
            seed: self.get(CHANNEL_SEED)?,
        })
    }
}
