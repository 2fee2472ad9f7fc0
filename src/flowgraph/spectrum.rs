//! The spectrum that a flowgraph's transmitter radiates, before and after the switch.

use std::f64::consts::PI;

use num_complex::Complex32;
use rustfft::FftPlanner;

use super::Flowgraph;
use padsm_channel::{Emulator, Impairments, Setup};
use padsm_common::error::Result;
use padsm_common::math::to_db;
use padsm_phy::waveform::{Feed, Waveform, sinc};

/// The oversampling, in samples per slot, that approximates the continuous-time signal on which the switch
/// acts.
const FINE: usize = 64;
const SEGMENT_SLOTS: usize = 32;

/// A power spectral density, as (frequency in symbol rates, level in dB) pairs. 0 dB is the total power
/// spread evenly over one symbol rate.
pub type Density = Vec<(f64, f64)>;

impl Flowgraph {
    /// Returns the power spectral density of `feed` at the waveguide's input, and after the switch at the
    /// first receive antenna.
    pub(crate) fn spectra(&self, feed: &Feed) -> Result<[Density; 2]> {
        let coarse = self.waveform();
        let factor = FINE.div_ceil(coarse.sps());
        let waveform = Waveform::new(coarse.pulse(), coarse.sps() * factor, coarse.guard())?;
        // Upsample by sinc interpolation, which models the DAC's reconstruction filter.
        let sample = |n: usize| {
            let (first, weights) = sinc::weights((n as f64 + 0.5) / factor as f64 - 0.5);
            let at = |i: i64| {
                usize::try_from(i).ok().and_then(|i| feed.samples.get(i)).copied().unwrap_or_default()
            };
            weights.iter().zip(first..).map(|(weight, i)| at(i) * weight).sum()
        };
        let fine = Feed {
            samples: (0..feed.samples.len() * factor).map(sample).collect(),
            codes: feed.codes.clone(),
        };

        let setup = Setup { waveform, impairments: Impairments::default(), ..self.setup };
        let (mut emulator, mut radiated) =
            (Emulator::new(self.backend, &setup, self.fading().beacon(0, None)), Vec::new());
        emulator.process(&fine, &mut radiated);
        Ok([&fine.samples, &radiated].map(|samples| welch(samples, waveform.sps())))
    }
}

fn welch(samples: &[Complex32], sps: usize) -> Density {
    let size = SEGMENT_SLOTS * sps;
    let fft = FftPlanner::new().plan_fft_forward(size);
    let window: Vec<_> = (0..size).map(|n| (PI * n as f64 / size as f64).sin().powi(2) as f32).collect();
    let mut power = vec![0.0; size];
    for segment in samples.windows(size).step_by(size / 2) {
        let mut bins: Vec<_> = segment.iter().zip(&window).map(|(sample, weight)| sample * weight).collect();
        fft.process(&mut bins);
        power.iter_mut().zip(bins).for_each(|(sum, bin)| *sum += f64::from(bin.norm_sqr()));
    }
    power.rotate_right(size / 2);
    let per_rate = power.iter().sum::<f64>() / SEGMENT_SLOTS as f64;
    let frequency = |bin: usize| (bin as f64 - (size / 2) as f64) / SEGMENT_SLOTS as f64;
    power.iter().enumerate().map(|(bin, power)| (frequency(bin), to_db(power / per_rate))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_common::math::from_db;

    /// The share of the power beyond 1.2 symbol rates from the carrier, before and after the switch.
    fn outside(pulse: &str) -> [f64; 2] {
        let flowgraph =
            Flowgraph::shipped("ideal").unwrap().with(&[&format!("waveform.pulse={pulse}")]).unwrap();
        let mut transmitter = flowgraph.transmitter(&[3, 6, 7, 9]).unwrap();
        let [mut feed, mut piece] = <[Feed; 2]>::default();
        transmitter.load_test_pattern(1900, false).unwrap();
        while transmitter.read(&mut piece) {
            feed.append(&piece);
        }
        let share = |density: Density| {
            density.iter().filter(|(f, _)| f.abs() > 1.2).map(|&(_, db)| from_db(db)).sum::<f64>()
        };
        flowgraph.spectra(&feed).unwrap().map(|density| share(density) / SEGMENT_SLOTS as f64)
    }

    #[test]
    fn the_switch_spreads_a_long_pulse_and_leaves_the_half_sine_narrow() {
        let ([rrc_before, rrc_after], [_, half_sine_after]) = (outside("rrc"), outside("half-sine"));
        assert!(
            rrc_before < 1e-3 && rrc_after > 0.03 && half_sine_after < 0.015,
            "{rrc_before} {rrc_after} {half_sine_after}"
        );
    }
}
