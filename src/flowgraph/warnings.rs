//! Finds the reasons why a valid flowgraph may still lose frames, and words them as warnings.
//!
//! The link budget flags *suspects*: impairments that may be too strong. Its thresholds are deliberately low,
//! because a short emulated [trial](super::trial) must confirm each suspect before it becomes a warning.

use std::f64::consts::{PI, TAU};

use super::trial::Impairment;
use super::{Budget, Flowgraph};
use crate::text::si;
use padsm_common::math::{from_db, to_db};
use padsm_phy::frame::wideband::{ECHO_REACH, SPAN};
use padsm_phy::modem::Modem;

/// A distortion is tested in a short emulator run if it comes within this many dB of the level that the PSK
/// order tolerates.
const SUSPECT_MARGIN_DB: f64 = 15.0;
/// The implementation loss in dB assumed for a plain and for a wideband link, from effects that the link
/// budget ignores, such as ISI.
const NOISE_PENALTY_DB: [f64; 2] = [2.0, 8.0];
/// The largest carrier offset that the narrow search is built for, in symbol rates.
const CARRIER_RANGE: f64 = 0.25;
/// A switch timing error of up to this fraction of a slot is assumed harmless, and is not tested in an
/// emulator run.
const SWITCH_TOLERANCE: f64 = 0.15;
/// A placeholder in a warning's text, which is replaced by the FER that a short emulator run measured.
const LOST: &str = "{lost}";

/// An impairment that may cost frames, with the warning to give if it does.
pub(crate) struct Suspect {
    impairment: Impairment,
    warning: String,
}

type Suspects<'a> = &'a mut dyn FnMut(bool, Impairment, String);

impl Flowgraph {
    /// Returns one warning for each problem that a short emulator run confirms, each with its fix.
    pub(crate) fn warnings(&self, budget: &Budget) -> Vec<String> {
        let suspects = self.suspects(budget);
        let impairments = Vec::from_iter(suspects.iter().map(|suspect| suspect.impairment));
        // Ignore an error from the emulator run. It fails only on an invalid tap list, which gives its own
        // error where the taps are used.
        let blamed = self.blame(&budget.order, &impairments).unwrap_or_default();
        let confirmed = suspects.into_iter().filter_map(|Suspect { impairment, warning }| {
            let (_, loss) = blamed.iter().find(|(each, _)| *each == impairment)?;
            Some(warning.replace(LOST, &format!("expect about {:.0}% of frames lost", 100.0 * loss)))
        });
        confirmed.chain(self.sweep_warning()).collect()
    }

    /// Returns the impairments that the link budget finds strong enough to be tested by a trial run of the
    /// emulator.
    pub(crate) fn suspects(&self, budget: &Budget) -> Vec<Suspect> {
        let mut suspects = Vec::new();
        let mut suspect = |applies: bool, impairment, warning| {
            suspects.extend(applies.then_some(Suspect { impairment, warning }));
        };
        self.suspect_dispersion(budget, &mut suspect);
        self.suspect_noise(budget, &mut suspect);
        self.suspect_oscillators(budget, &mut suspect);
        self.suspect_converter(budget, &mut suspect);
        if self.modulation.nt() > 1 {
            self.suspect_switch(budget, &mut suspect);
        }
        suspects
    }

    /// Returns the approximate distortion that the PSK order tolerates, as a fraction of the signal power.
    fn tolerated_distortion(&self) -> f64 {
        from_db(-8.0) * (PI / self.modulation.psk() as f64).sin().powi(2)
    }

    fn is_suspect(&self, distortion: f64) -> bool {
        distortion > self.tolerated_distortion() * from_db(-SUSPECT_MARGIN_DB)
    }

    fn suspect_dispersion(&self, budget: &Budget, suspect: Suspects) {
        let (slots, share) = (budget.delay_spread * self.symbol_rate(), budget.interference(self));
        let what = if self.longest_echo() > 0.0 { "delays and echoes" } else { "delays" };
        let needs_lower_rate =
            self.setup.wideband || budget.wideband_interference > self.tolerated_distortion();
        let advice = if self.modem != Modem::Dsm {
            "only the scheme dsm has an equaliser, so lower the symbol rate".into()
        } else if needs_lower_rate {
            format!(
                "even --wideband equalises only {SPAN} slots, and weak echoes up to {ECHO_REACH}, so lower \
                 the symbol rate to {}{}, or choose taps that lie closer together",
                si(SPAN as f64 / budget.delay_spread, "sym/s"),
                if self.setup.wideband { "" } else { " and send with --wideband" }
            )
        } else {
            let flat = match (&self.measured, self.propagation.echoes) {
                (Some(_), _) => "lower the symbol rate",
                (None, Some(_)) => {
                    "set channel.tap_delays = false and channel.echoes = \"off\" for the paper's model"
                }
                (None, None) => "set channel.tap_delays = false for the paper's model",
            };
            format!("send with --wideband, or {flat}")
        };
        suspect(
            self.is_dispersive() && self.is_suspect(share),
            Impairment::Dispersion,
            format!(
                "the chosen taps' {what} spread over {slots:.2} slot, and {:.1}% of their power is out of \
                 the receiver's reach, so it becomes intersymbol interference; {advice}",
                100.0 * share
            ),
        );
    }

    fn suspect_noise(&self, budget: &Budget, suspect: Suspects) {
        if self.modem != Modem::Dsm {
            // The link budget's error rates apply only to PA-DSM, so for other schemes the emulator run alone
            // decides whether to warn.
            let warning = format!(
                "the chosen taps are too weak or too alike for {}: {LOST}; raise the power, or add a code",
                self.describe_modem()
            );
            return suspect(budget.noise_dbm.is_some(), Impairment::Noise, warning);
        }
        let is_equalised = self.setup.wideband && self.is_dispersive();
        let pessimistic = budget.uncoded_losses(self, NOISE_PENALTY_DB[usize::from(is_equalised)]);
        let [symbol_loss, swap_loss] = budget.uncoded_losses(self, 0.0);
        let swaps_dominate = swap_loss > symbol_loss && symbol_loss < 0.5
            || swap_loss > 0.5 && budget.separation.swap < budget.separation.symbol / 16.0;
        // Do not warn of alike taps on a wideband link, whose equaliser also tells taps apart by their
        // delays.
        let warning = if swaps_dominate && !is_equalised {
            format!(
                "two of the chosen taps look alike in this channel: {LOST}; \
                 choose other taps, add an antenna, or raise the power"
            )
        } else {
            format!(
                "the weakest chosen tap is too weak for {}-PSK: {LOST}; \
                 raise the power, or lower the PSK order or the symbol rate",
                self.modulation.psk()
            )
        };
        let relevant = &pessimistic[..if is_equalised { 1 } else { 2 }];
        suspect(relevant.iter().any(|&loss| loss > 0.01), Impairment::Noise, warning);
    }

    fn suspect_oscillators(&self, budget: &Budget, suspect: Suspects) {
        let (faults, rate) = (&self.setup.impairments, self.symbol_rate());
        suspect(
            faults.carrier_offset.abs() > CARRIER_RANGE * rate && self.wide_search != Some(true),
            Impairment::CarrierOffset,
            format!(
                "the carrier offset is {:.0}% of the symbol rate, and the receiver is built for 25%; raise \
                 the symbol rate to {}, or set modem.carrier_search = \"wide\"",
                100.0 * faults.carrier_offset.abs() / rate,
                si(faults.carrier_offset.abs() / CARRIER_RANGE, "sym/s")
            ),
        );
        suspect(
            faults.clock_offset.abs() > 100e-6,
            Impairment::ClockOffset,
            "the clock offset is over the 100 ppm that the receiver is built for; use shorter frames".into(),
        );
        if self.modem.pilots().is_some() {
            let advice = "faster than the pilots follow it: {lost}; shorten modem.pilot_interval, or raise the symbol rate";
            suspect(
                faults.linewidth > 0.0,
                Impairment::PhaseNoise,
                format!("phase noise turns the carrier {advice}"),
            );
            let is_moving = self.propagation.doppler() != 0.0;
            return suspect(is_moving, Impairment::Doppler, format!("Doppler changes the channel {advice}"));
        }
        // The plain receiver compares slots that are one block apart on average. The wideband receiver needs
        // a steady phase for the length of its training.
        let block = self.modulation.nt() as f64 / rate;
        let steady = if self.setup.wideband { SPAN as f64 / rate } else { block };
        let wander = |seconds: f64| TAU * faults.linewidth * seconds;
        suspect(
            self.is_suspect(wander(steady)),
            Impairment::PhaseNoise,
            format!(
                "phase noise turns the carrier by {:.1} degrees from one block to the next; \
                 raise the symbol rate, or lower the PSK order",
                wander(block).sqrt().to_degrees()
            ),
        );
        let doppler = self.propagation.doppler().abs();
        let cycles = doppler * budget.frame_slots as f64 / rate;
        let horizon = if self.setup.wideband { 10.0 * steady } else { 4.0 * block };
        suspect(
            self.is_suspect((TAU * doppler * horizon).powi(2)) || cycles > 1.0,
            Impairment::Doppler,
            format!(
                "Doppler changes the channel faster than the receiver follows it: a frame lasts {cycles:.2} of a \
                 Doppler cycle; raise the symbol rate, or lower the PSK order or modem.frame_bytes"
            ),
        );
    }

    fn suspect_converter(&self, budget: &Budget, suspect: Suspects) {
        let Some(bits) = self.setup.impairments.converter_bits else { return };
        let levels = || budget.taps.iter().map(|tap| tap.received_dbm);
        let (weakest, strongest) = (levels().fold(f64::MAX, f64::min), levels().fold(f64::MIN, f64::max));
        let full_scale = self.emulator().full_scale_dbm();
        let rounding = full_scale - 6.02 * f64::from(bits) - 1.76 - to_db(self.waveform().sps() as f64);
        // Suspect quantisation only if it is not well below the thermal noise. Stronger thermal noise is the
        // real cause, and also dithers the ADC.
        let is_dominant = budget.noise_dbm.is_none_or(|noise| rounding > noise - 6.0);
        suspect(
            is_dominant && self.is_suspect(from_db(rounding - weakest)),
            Impairment::Rounding,
            format!(
                "the weakest chosen tap is only {:.0} dB above the converter's rounding noise; \
                 raise radio.converter_bits, or lower radio.full_scale",
                weakest - rounding
            ),
        );
        suspect(
            strongest - to_db(self.waveform().mean_power()) > full_scale,
            Impairment::Clipping,
            "the strongest tap clips the converter; raise radio.full_scale, or lower the power".into(),
        );
    }

    fn suspect_switch(&self, budget: &Budget, suspect: Suspects) {
        let (switch, rate, waveform) = (&self.setup.switch, self.symbol_rate(), self.waveform());
        suspect(
            waveform.span() > 0,
            Impairment::LongPulse,
            "the RRC pulse outlasts its slot, so the switch cuts it up and leaves about 17 dB of signal to \
             distortion; use half-sine or hann"
                .into(),
        );
        suspect(
            switch.stuck_at.is_some(),
            Impairment::StuckSwitch,
            "the switch is stuck, so the taps cannot carry index bits; use --nt 1, or switch.stuck_at = \"off\"".into(),
        );
        let early = if switch.unmatched_lines { budget.guide_delay * rate } else { 0.0 };
        let misplaced = (switch.skew + switch.settling * rate / 2.0 - early).abs();
        suspect(
            misplaced.max(switch.settling * rate / 2.0) > SWITCH_TOLERANCE,
            Impairment::SwitchTiming,
            format!(
                "with its skew, settling and control lines the switch moves {misplaced:.2} slot away from the \
                 slot's edge, inside the pulse; correct switch.skew, lower the symbol rate, or add a guard"
            ),
        );
        let isolation_db = switch.isolation_db.unwrap_or(f64::INFINITY);
        suspect(
            isolation_db < 30.0,
            Impairment::SwitchLeak,
            format!(
                "with {isolation_db:.0} dB of isolation the unselected taps leak into the selected tap's \
                 signal; raise switch.isolation"
            ),
        );
    }

    /// Warns if the sweep starts to measure before the switch has settled. That mixes two taps' levels, so it
    /// is reported even if no frame is lost.
    fn sweep_warning(&self) -> Option<String> {
        let moving = self.setup.switch.skew + self.setup.switch.settling * self.symbol_rate();
        let is_early = moving > self.plan.discard as f64 + self.plan.dwell as f64 / 10.0;
        (is_early && self.modulation.nt() > 1).then(|| {
            format!(
                "the sweep measures while the switch still moves; raise selection.discard to {:.0}",
                moving.ceil()
            )
        })
    }
}

#[cfg(test)]
mod tests;
