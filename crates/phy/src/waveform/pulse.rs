//! The pulse that carries one slot.

use std::f64::consts::PI;
use std::fmt;

use padsm_common::error::{Error, require};

/// The root raised cosine (RRC) is truncated this many slots to each side of its own slot.
const RRC_SPAN: usize = 4;
/// The largest magnitude that a transmitted sample can reach, where 1 is full scale.
const PEAK: f64 = 0.9;

/// The shape of a pulse.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pulse {
    /// Half a period of a sine, inside one slot.
    HalfSine,
    /// A raised cosine in time, inside one slot. It tolerates more switch skew than the half sine.
    Hann,
    /// A root raised cosine. It is longer than its slot, so the switch splits it between taps.
    Rrc {
        /// The excess bandwidth, from 0.1 to 1.
        rolloff: f64,
    },
}

/// A pulse shape, a number of samples per slot and a guard time. The default is the half sine at 4 samples
/// per slot.
///
/// ```
/// # use padsm::{Pulse, Waveform};
/// let for_a_slow_switch = Waveform::new(Pulse::Hann, 8, 0.25)?;
/// assert_eq!(for_a_slow_switch.sps(), 8);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Waveform {
    pulse: Pulse,
    sps: usize,
    guard: f64,
}

impl Waveform {
    /// One sample per slot at constant power, for emulating a channel without a pulse shape.
    #[doc(hidden)]
    pub const UNSHAPED: Self = Self { pulse: Pulse::Rrc { rolloff: 0.1 }, sps: 1, guard: 0.0 };

    /// Takes 3 to 256 samples per slot. `guard` is the fraction of each slot, up to 0.5, that is
    /// left silent for the switch; half of it lies at each end.
    ///
    /// # Errors
    /// If a value is out of range, if the guard leaves the pulse under 3 samples, or if [`Pulse::Rrc`]
    /// is given a guard.
    pub fn new(pulse: Pulse, sps: usize, guard: f64) -> Result<Self, Error> {
        require!((3..=256).contains(&sps), "sps is {sps}; use 3 to 256 samples per slot");
        require!((0.0..=0.5).contains(&guard), "the guard is {guard} slot; use 0 to 0.5");
        if let Pulse::Rrc { rolloff } = pulse {
            require!((0.1..=1.0).contains(&rolloff), "the roll-off is {rolloff}; use 0.1 to 1");
            require!(
                guard == 0.0,
                "the rrc pulse is longer than a slot, so it cannot have a guard; use half-sine or hann, or \
                 no guard"
            );
        }
        let needed = (3.0 / (1.0 - guard) - 1e-9).ceil();
        require!(
            sps as f64 >= needed,
            "a guard of {guard} slot leaves fewer than 3 of the slot's {sps} samples for the pulse; raise \
             sps to {needed}"
        );
        Ok(Self { pulse, sps, guard })
    }

    /// The samples in one slot.
    pub fn sps(self) -> usize {
        self.sps
    }

    #[doc(hidden)]
    pub fn pulse(self) -> Pulse {
        self.pulse
    }

    #[doc(hidden)]
    pub fn guard(self) -> f64 {
        self.guard
    }

    /// How many neighbouring slots the pulse overlaps on each side.
    #[doc(hidden)]
    pub fn span(self) -> usize {
        if matches!(self.pulse, Pulse::Rrc { .. }) { RRC_SPAN } else { 0 }
    }

    /// Returns the null-to-null bandwidth in symbol rates, limited to the sample rate. For RRC it returns 3,
    /// an upper bound.
    #[doc(hidden)]
    pub fn main_lobe(self) -> usize {
        let width = if self.pulse == Pulse::Hann { 4.0 } else { 3.0 };
        ((width / (1.0 - self.guard)).round() as usize).min(self.sps)
    }

    /// The pulse at `t` slots from the middle of its slot, at an arbitrary scale.
    #[doc(hidden)]
    pub fn shape(self, t: f64) -> f64 {
        let u = t / (1.0 - self.guard);
        match self.pulse {
            Pulse::HalfSine if u.abs() < 0.5 => (PI * u).cos(),
            Pulse::Hann if u.abs() < 0.5 => (PI * u).cos().powi(2),
            Pulse::Rrc { rolloff } if t.abs() < RRC_SPAN as f64 + 0.5 => root_raised_cosine(t, rolloff),
            _ => 0.0,
        }
    }

    /// The signal's mean power at `t` slots from the middle of a slot, at an arbitrary scale.
    #[doc(hidden)]
    pub fn power_profile(self, t: f64) -> f64 {
        let span = self.span() as i32;
        (-span..=span).map(|slot| self.shape(t + f64::from(slot)).powi(2)).sum()
    }

    /// The transmitted samples of one pulse, over `2·span + 1` slots.
    #[doc(hidden)]
    pub fn samples(self) -> Vec<f64> {
        let length = (2 * self.span() + 1) * self.sps;
        let time = |n: usize| (n as f64 + 0.5 - length as f64 / 2.0) / self.sps as f64;
        let samples: Vec<_> = (0..length).map(|n| self.shape(time(n))).collect();
        let overlap = |n: usize| samples[n..].iter().step_by(self.sps).map(|x| x.abs()).sum::<f64>();
        let scale = PEAK / (0..self.sps).map(overlap).fold(0.0, f64::max);
        samples.iter().map(|x| x * scale).collect()
    }

    /// Returns the pulse's DC gain: its area in slots when its energy is normalised to 1.
    #[doc(hidden)]
    pub fn carrier_gain(self) -> f64 {
        let (area, energy) =
            self.samples().iter().fold((0.0, 0.0), |(area, energy), x| (area + x, energy + x * x));
        area / (energy * self.sps as f64).sqrt()
    }

    /// The mean power of the transmitted samples, where 1 is full scale.
    #[doc(hidden)]
    pub fn mean_power(self) -> f64 {
        self.samples().iter().map(|x| x * x).sum::<f64>() / self.sps as f64
    }
}

fn root_raised_cosine(t: f64, rolloff: f64) -> f64 {
    let formula = |t: f64| {
        let u = 4.0 * rolloff * t;
        ((PI * t * (1.0 - rolloff)).sin() + u * (PI * t * (1.0 + rolloff)).cos()) / (PI * t * (1.0 - u * u))
    };
    // Averaging two nearby points avoids the formula's removable singularities.
    const STEP: f64 = PI * 1e-6;
    (formula(t - STEP) + formula(t + STEP)) / 2.0
}

impl Default for Waveform {
    fn default() -> Self {
        Self { pulse: Pulse::HalfSine, sps: 4, guard: 0.0 }
    }
}

impl fmt::Display for Waveform {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self.pulse {
            Pulse::HalfSine => write!(formatter, "half sine")?,
            Pulse::Hann => write!(formatter, "Hann")?,
            Pulse::Rrc { rolloff } => write!(formatter, "RRC with roll-off {rolloff}")?,
        }
        if self.guard > 0.0 {
            write!(formatter, " with a guard of {} slot", self.guard)?;
        }
        write!(formatter, ", {} samples per slot", self.sps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_root_raised_cosine_is_right_at_its_singularities() {
        assert!((root_raised_cosine(0.0, 0.25) - (0.75 + 1.0 / PI)).abs() < 1e-8);
        assert!((root_raised_cosine(1.0, 0.25) + 0.25 / 2f64.sqrt() * (1.0 - 2.0 / PI)).abs() < 1e-8);
    }

    #[test]
    fn a_guard_silences_both_ends_of_the_slot() {
        let samples = Waveform::new(Pulse::HalfSine, 8, 0.25).unwrap().samples();
        assert_eq!((samples[0], samples[7]), (0.0, 0.0));
        assert!(samples[1..7].iter().all(|&x| x > 0.0));
    }

    #[test]
    fn impossible_waveforms_name_the_fix() {
        let message = |pulse, sps, guard| Waveform::new(pulse, sps, guard).unwrap_err().to_string();
        assert!(message(Pulse::Hann, 2, 0.0).contains("3 to 256"));
        assert!(message(Pulse::Hann, 4, 0.5).contains("raise sps to 6"));
        assert!(message(Pulse::Hann, 4, f64::NAN).contains("0 to 0.5"));
        assert!(message(Pulse::Rrc { rolloff: 0.35 }, 8, 0.1).contains("no guard"));
    }
}
