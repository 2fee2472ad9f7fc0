//! The reasons why a valid flowgraph may still not carry data.

use std::f64::consts::{PI, TAU};

use super::{Budget, Flowgraph};
use crate::text::si;
use padsm_common::math::to_db;
use padsm_phy::frame::wideband::SPAN;
use padsm_phy::simd::PLANE;

/// The Doppler cycles after which the echoes have turned too far for the responses that the training gave.
const AGEING: f64 = 0.1;
/// The predicted share of lost frames that is worth a warning.
const LOSS: f64 = 0.05;
/// The largest part of a slot that a pulse can be out of place by.
const QUARTER: f64 = 0.25;

impl Flowgraph {
    /// One sentence for each problem, with its fix.
    pub(crate) fn warnings(&self, budget: &Budget) -> Vec<String> {
        let mut warnings = Vec::new();
        let mut warn = |applies: bool, text: String| warnings.extend(applies.then_some(text));
        self.channel_warnings(budget, &mut warn);
        self.radio_warnings(budget, &mut warn);
        if self.modulation.nt() > 1 {
            self.switch_warnings(budget, &mut warn);
        }
        warnings
    }

    /// The signal to distortion ratio that the PSK order needs, roughly.
    fn needed_db(&self) -> f64 {
        8.0 - 2.0 * to_db((PI / self.modulation.psk() as f64).sin())
    }

    fn channel_warnings(&self, budget: &Budget, warn: &mut impl FnMut(bool, String)) {
        let slots = budget.delay_spread * self.symbol_rate();
        let what = if self.longest_echo() > 0.0 { "delays and echoes" } else { "delays" };
        let flat = match (&self.measured, self.propagation.echoes) {
            (Some(_), _) => "lower the symbol rate",
            (None, Some(_)) => {
                "set channel.tap_delays = false and channel.echoes = \"off\" for the paper's model"
            }
            (None, None) => "set channel.tap_delays = false for the paper's model",
        };
        let spread = format!("the chosen taps' {what} spread over {slots:.2} slot");
        warn(
            self.is_dispersive() && !self.setup.wideband && slots > QUARTER && slots <= SPAN as f64,
            format!("{spread}, and a flat channel needs under {QUARTER}; send with --wideband, or {flat}"),
        );
        warn(
            self.is_dispersive() && slots > SPAN as f64,
            format!(
                "{spread}, and even --wideband takes only {SPAN}; lower the symbol rate to {}{}, \
                 or choose taps that lie closer together",
                si(SPAN as f64 / budget.delay_spread, "sym/s"),
                if self.setup.wideband { "" } else { " and send with it" }
            ),
        );
        warn(
            budget.symbol_loss > LOSS,
            format!(
                "the weakest chosen tap is too weak for {}-PSK: expect about {:.0}% of frames lost; \
                 raise the power, or lower the PSK order or the symbol rate",
                self.modulation.psk(),
                100.0 * budget.symbol_loss
            ),
        );
        warn(
            // To the equaliser, taps differ by their delays too.
            budget.swap_loss > LOSS.max(budget.symbol_loss)
                && budget.symbol_loss < 0.5
                && !(self.setup.wideband && self.is_dispersive()),
            format!(
                "two of the chosen taps look alike in this channel: expect about {:.0}% of frames lost; \
                 choose other taps, add an antenna, or raise the power",
                100.0 * budget.swap_loss
            ),
        );
    }

    fn radio_warnings(&self, budget: &Budget, warn: &mut impl FnMut(bool, String)) {
        let (faults, rate) = (&self.setup.impairments, self.symbol_rate());
        warn(
            faults.carrier_offset.abs() > QUARTER * rate && self.wide_search != Some(true),
            format!(
                "the carrier offset is {:.0}% of the symbol rate, and the receiver is built for 25%; \
                 raise the symbol rate to {}, or set modem.carrier_search = \"wide\"",
                100.0 * faults.carrier_offset.abs() / rate,
                si(faults.carrier_offset.abs() / QUARTER, "sym/s")
            ),
        );
        warn(
            faults.clock_offset.abs() > 100e-6,
            "the clock offset is over the 100 ppm that the receiver is built for; use shorter frames".into(),
        );
        // The phase that moves between the two slots of a pair, which are one block apart on average. The
        // equaliser's phase-locked loop takes a step for each batch of blocks.
        let blocks = if self.setup.wideband { PLANE } else { 1 };
        let apart = (blocks * self.modulation.nt()) as f64 / rate;
        let wander = TAU * faults.linewidth * apart + (TAU * self.propagation.doppler() * apart).powi(2);
        warn(
            -to_db(wander) < self.needed_db() + 3.0,
            format!(
                "phase noise and Doppler turn the carrier by {:.0} degrees {}; \
                 raise the symbol rate, or lower the PSK order",
                wander.sqrt().to_degrees(),
                if self.setup.wideband {
                    "between the equaliser's steps"
                } else {
                    "from one block to the next"
                }
            ),
        );
        let cycles = self.propagation.doppler() * budget.frame_slots as f64 / rate;
        warn(
            self.setup.wideband && self.propagation.echoes.is_some() && cycles > AGEING,
            format!(
                "a frame lasts {cycles:.2} of a Doppler cycle, and its training holds for about {AGEING}; \
                 lower modem.frame_bytes, or raise the symbol rate"
            ),
        );
        let levels = || budget.taps.iter().map(|tap| tap.received_dbm);
        let (weakest, strongest) = (levels().fold(f64::MAX, f64::min), levels().fold(f64::MIN, f64::max));
        let full_scale = self.emulator().full_scale_dbm();
        if let Some(bits) = faults.converter_bits {
            let rounding = full_scale - 6.02 * f64::from(bits) - 1.76 - to_db(self.waveform().sps() as f64);
            warn(
                weakest - rounding < self.needed_db() + 3.0,
                format!(
                    "the weakest chosen tap is only {:.0} dB above the converter's rounding noise; \
                     raise radio.converter_bits, or lower radio.full_scale",
                    weakest - rounding
                ),
            );
            warn(
                strongest - to_db(self.waveform().mean_power()) > full_scale + 1.0,
                "the strongest tap clips the converter; raise radio.full_scale, or lower the power".into(),
            );
        }
    }

    fn switch_warnings(&self, budget: &Budget, warn: &mut impl FnMut(bool, String)) {
        let (switch, rate, waveform) = (&self.setup.switch, self.symbol_rate(), self.waveform());
        warn(
            waveform.span() > 0,
            "the RRC pulse outlasts its slot, so the switch cuts it up and leaves about 17 dB of signal to \
             distortion; use half-sine or hann"
                .into(),
        );
        warn(
            switch.stuck_at.is_some(),
            "the switch is stuck, so the taps cannot carry index bits; use --nt 1, or switch.stuck_at = \"off\"".into(),
        );
        let early = if switch.unmatched_lines { budget.guide_delay * rate } else { 0.0 };
        let misplaced = (switch.skew + switch.settling * rate / 2.0 - early).abs();
        warn(
            misplaced > QUARTER + waveform.guard() / 4.0
                || switch.settling * rate > 2.0 * QUARTER + waveform.guard(),
            format!(
                "with its skew, settling and control lines the switch moves {misplaced:.2} slot away from the \
                 slot's edge, inside the pulse; correct switch.skew, lower the symbol rate, or add a guard"
            ),
        );
        let moving = switch.skew + switch.settling * rate;
        warn(
            moving > self.plan.discard as f64 + self.plan.dwell as f64 / 10.0,
            format!(
                "the sweep measures while the switch still moves; raise selection.discard to {:.0}",
                moving.ceil()
            ),
        );
        warn(
            switch.isolation_db.is_some_and(|db| db < 20.0),
            "with under 20 dB of isolation the unselected taps blur the selected one; raise switch.isolation"
                .into(),
        );
    }
}
