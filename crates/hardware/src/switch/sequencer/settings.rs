//! The sequencer's settings, and their conversion to the board's units.

use std::time::Duration;

use super::protocol::{
    BAUD, Bitstream, PINS, QUIET_UNIT, Setup, TRIGGER_LATENCY, UNPACK_RATE, WATCHDOG_UNIT,
};
use super::schedule::choice_bits;
use crate::switch::pins::Pins;
use padsm_common::error::{Result, require};
use padsm_common::text::si;

/// The supported symbol rates: a slot must fit the board's counter, and last at least one clock cycle.
const SYMBOL_RATES: std::ops::RangeInclusive<f64> = 500.0..=50e6;
/// The highest symbol rate at which a slot need not be a whole number of board clock cycles. One cycle is
/// then a fifth of a slot.
const HIGHEST_UNLOCKED_RATE: f64 = 10e6;
/// Relative tolerance within which a slot counts as a whole number of clock cycles, so that a rounded rate
/// such as 16.666667 Msym/s is accepted.
const RATE_ROUNDING: f64 = 1e-6;
const MAX_SKEW: f64 = 10_000.0;
const MAX_CLOCK_OFFSET: f64 = 1e-3;
/// The minimum length of a burst's first slot, in board clock cycles.
const SHORTEST_SLOT: f64 = 4.0;

#[derive(Clone, Debug, PartialEq)]
pub struct SequencerSettings {
    /// Slots per second.
    pub symbol_rate: f64,
    /// The delay in slots from the trigger's edge to the start of the burst's first slot on the pins. It may
    /// be negative.
    pub skew: f64,
    /// How fast the board's clock runs against the radio's: 1e-6 for one ppm fast.
    pub clock_offset: f64,
    /// The slots for which the trigger has to be low before its rise counts, up to 20 ms. This keeps
    /// an RF detector from firing again between two pulses.
    pub quiet: f64,
    /// The board selects no tap once the host has been silent for this long. The maximum is 42 s.
    pub watchdog: Duration,
    pub pins: Pins,
}

/// The settings, converted to one bitstream's clock.
pub(super) struct Timing {
    pub setup: Setup,
    /// The integer part of the skew in slots, which the host applies by lengthening or shortening the start
    /// of a burst's schedule.
    pub stretch: isize,
    /// How late the pins are, in slots, after the skew is rounded to whole clock cycles. It may be negative.
    pub residual: f64,
}

impl SequencerSettings {
    pub fn new(symbol_rate: f64) -> Self {
        let (watchdog, pins) = (Duration::from_secs(2), Pins::default());
        Self { symbol_rate, skew: 0.0, clock_offset: 0.0, quiet: 2.0, watchdog, pins }
    }

    pub(super) fn timing(&self, bitstream: Bitstream) -> Result<Timing> {
        self.pins.check(PINS)?;
        require!(
            SYMBOL_RATES.contains(&self.symbol_rate),
            "the sequencer cannot play {} sym/s; use a symbol rate from 500 sym/s to 50 Msym/s",
            self.symbol_rate
        );
        require!(
            self.skew.abs() <= MAX_SKEW,
            "a skew of {} slots is too large for the sequencer; keep switch.advance within ±{MAX_SKEW} \
             slots",
            self.skew
        );
        require!(
            self.clock_offset.abs() <= MAX_CLOCK_OFFSET,
            "the sequencer's clock cannot be {} ppm off; keep switch.sequencer_clock within ±1000 ppm",
            self.clock_offset * 1e6
        );
        let (clock, period) = (bitstream.clock(), self.period(bitstream)?);
        let first_edge = (1.0 + self.skew) * period - TRIGGER_LATENCY as f64;
        let stretch = ((first_edge - SHORTEST_SLOT) / period).floor();
        let first = first_edge - stretch * period;
        let setup = Setup {
            idle: self.pins.levels(0) as u16,
            period: (period * 2f64.powi(32)).round() as u64,
            first: first.round() as u32,
            quiet: (self.quiet * period / QUIET_UNIT as f64) as u16,
            watchdog: (self.watchdog.as_secs_f64() * clock / WATCHDOG_UNIT as f64).ceil().max(1.0) as u16,
        };
        Ok(Timing { setup, stretch: stretch as isize, residual: (first.round() - first) / period })
    }

    /// Returns the slot length in board clock cycles, or an error if this bitstream cannot play the symbol
    /// rate.
    fn period(&self, bitstream: Bitstream) -> Result<f64> {
        let period = bitstream.clock() * (1.0 + self.clock_offset) / self.symbol_rate;
        let rate = si(self.symbol_rate, "sym/s");
        if self.symbol_rate <= HIGHEST_UNLOCKED_RATE {
            return Ok(period);
        }
        require!(
            bitstream == Bitstream::External,
            "on its own clock the sequencer plays up to 10 Msym/s and not {rate}; give it the radio's 10 MHz \
             and load it with `make -C hw flash CLOCK=external`, or lower the symbol rate"
        );
        require!(
            (period / period.round() - 1.0).abs() <= RATE_ROUNDING,
            "above 10 Msym/s a slot has to be a whole number of the sequencer's clocks, and at {rate} it is \
             {period:.6}; use 12.5, 16.666667, 25 or 50 Msym/s, and leave switch.sequencer_clock at 0"
        );
        Ok(period.round())
    }
}

/// Whether the board plays slots faster than it unpacks them at this rate, so that it needs a pause before
/// each new frame.
pub fn needs_head_start(symbol_rate: f64) -> bool {
    symbol_rate > UNPACK_RATE
}

/// The symbol rate up to which the serial line keeps up with frames of 1500 bytes sent without a gap.
pub fn sustained_rate(nt: usize) -> f64 {
    /// The fraction of the serial line's bit rate that remains after start and stop bits, packet overhead and
    /// segment tables.
    const EFFICIENCY: f64 = 0.8 * 0.9;
    let bits_per_slot = f64::from((1..=nt).map(choice_bits).sum::<u32>()) / nt as f64;
    (EFFICIENCY * f64::from(BAUD) / bits_per_slot).min(UNPACK_RATE)
}
