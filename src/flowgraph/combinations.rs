//! Checks of keys that are each in range, but conflict with each other or with the emulator's limits.

use super::Flowgraph;
use crate::text::si;
use padsm_channel::{Propagation, Setup, SwitchModel};
use padsm_common::error::Result;
use padsm_phy::waveform::check_taps;

/// The longest tap delay and the longest echo that the emulator accepts. The limits keep its memory small.
const LONGEST_DELAY_SAMPLES: f64 = 32_768.0;
const LONGEST_ECHO_SAMPLES: f64 = 4096.0;
const LONGEST_SETTLING_SLOTS: f64 = 16.0;

impl Flowgraph {
    pub(super) fn check_listed_taps(&self, available: usize) -> Result<()> {
        let checked = self.listed_taps.as_ref().map(|taps| check_taps(taps, self.modulation.nt(), available));
        checked
            .unwrap_or(Ok(()))
            .map_err(|error| self.builder.blame(&["selection.taps", "modem.nt", "geometry.taps"], error))
    }

    fn longest_delay_samples(&self) -> f64 {
        let place = &self.propagation.environment;
        let delay = |tap| self.paths().map_or_else(|| place.delay(tap).total(), |paths| paths.delay(tap));
        (0..place.taps).map(delay).fold(0.0, f64::max) * self.setup.sample_rate()
    }

    fn longest_echo_samples(&self) -> f64 {
        self.longest_echo() * self.setup.sample_rate()
    }

    /// Whether the longest echo is within the emulator's delay limit.
    pub(super) fn echoes_fit(&self) -> bool {
        self.longest_echo_samples() <= LONGEST_ECHO_SAMPLES
    }

    /// Returns the propagation model, without its echoes if they exceed the emulator's delay limit.
    pub(super) fn propagation_within_limits(&self) -> Propagation {
        let echoes = self.propagation.echoes.filter(|_| self.echoes_fit());
        Propagation { echoes, ..self.propagation }
    }

    /// `setup` without the faults and delays that are past the emulator's limits. This changes nothing once
    /// [`Flowgraph::check_emulation`] has passed.
    pub(super) fn within_limits(&self, mut setup: Setup) -> Setup {
        let switch = &mut setup.switch;
        for tap in [&mut switch.stuck_at, &mut switch.stuck_on, &mut switch.dead] {
            tap.take_if(|tap| *tap >= self.propagation.environment.taps);
        }
        if switch.settling * setup.symbol_rate > LONGEST_SETTLING_SLOTS {
            switch.settling = 0.0;
        }
        if self.longest_delay_samples() > LONGEST_DELAY_SAMPLES {
            (setup.tap_delays, switch.unmatched_lines) = (false, false);
        }
        setup
    }

    /// Checks a flowgraph [for a radio](Self::for_radio) against the emulator's limits.
    ///
    /// # Errors
    /// If the emulator cannot run this flowgraph. The message names the keys at fault.
    pub fn check_emulation(&self) -> Result<()> {
        let (setup, place, nt) = (&self.setup, &self.propagation.environment, self.modulation.nt());
        let refuse = |keys: &[&str], problem: String| Err(self.builder.blame(keys, problem));
        if nt > place.taps {
            let problem = format!(
                "nt is {nt} but the waveguide has {} taps; lower modem.nt or raise geometry.taps",
                place.taps
            );
            return refuse(&["modem.nt", "geometry.taps", "channel.measured"], problem);
        }
        self.check_listed_taps(place.taps)?;
        self.check_route()?;
        self.check_other_users()?;
        let SwitchModel { stuck_at, stuck_on, dead, .. } = setup.switch;
        for (key, tap) in
            [("switch.stuck_at", stuck_at), ("switch.stuck_on", stuck_on), ("switch.dead", dead)]
        {
            if let Some(Err(error)) = tap.map(|tap| check_taps(&[tap], 1, place.taps)) {
                return refuse(&[key, "geometry.taps"], error.to_string());
            }
        }
        let ([x, y, _], key) = (place.ue, self.place_key());
        if x > place.length || y > place.width {
            let area = format!("{} m by {} m", place.length, place.width);
            let problem =
                format!("the UE at x={x} m, y={y} m is outside the area of {area}; move {key} inside");
            return refuse(&[key, "geometry.length", "geometry.width"], problem);
        }
        let least = self.nr as f64 * self.propagation.wavelength();
        if let Some(tap) = (0..place.taps).find(|&tap| place.distance(tap, 0.0) < least) {
            let problem = format!(
                "the UE is within {least:.3} m of tap {tap}, too close for the path loss model; move {key} \
                 away"
            );
            return refuse(&[key, "geometry.height", "channel.air_frequency"], problem);
        }
        if setup.impairments.carrier_offset.abs() > setup.sample_rate() / 2.0 {
            let (offset, rate) = (si(setup.impairments.carrier_offset, "Hz"), si(setup.sample_rate(), "S/s"));
            let problem = format!(
                "a carrier offset of {offset} is outside the band sampled at {rate}; lower radio.carrier_offset or raise the symbol rate"
            );
            return refuse(&["radio.carrier_offset", "waveform.symbol_rate"], problem);
        }
        if setup.switch.settling * setup.symbol_rate > LONGEST_SETTLING_SLOTS {
            let (settling, slot) = (si(setup.switch.settling, "s"), si(setup.symbol_rate.recip(), "s"));
            let problem = format!(
                "a switch that settles in {settling} cannot follow slots of {slot}; lower switch.settling or the symbol rate"
            );
            return refuse(&["switch.settling", "waveform.symbol_rate"], problem);
        }
        let longest = self.longest_delay_samples();
        if longest > LONGEST_DELAY_SAMPLES && (setup.tap_delays || setup.switch.unmatched_lines) {
            let problem = format!(
                "the farthest tap is {longest:.0} samples late, and the emulator holds \
                 {LONGEST_DELAY_SAMPLES} samples of delay at most; lower sps or the symbol rate"
            );
            return refuse(
                &["waveform.sps", "waveform.symbol_rate", "geometry.length", "channel.measured"],
                problem,
            );
        }
        let echo = self.longest_echo_samples();
        if echo > LONGEST_ECHO_SAMPLES {
            let problem = format!(
                "the last echo is {echo:.0} samples late, and the emulator holds {LONGEST_ECHO_SAMPLES} \
                 samples of delay at most; lower channel.echoes or the channel file's delays, or sps or the \
                 symbol rate"
            );
            return refuse(
                &["channel.echoes", "channel.measured", "waveform.sps", "waveform.symbol_rate"],
                problem,
            );
        }
        Ok(())
    }
}
