//! The occupied bandwidth of the radiated signal.

use num_complex::Complex64;
use rustfft::FftPlanner;

use super::Waveform;

/// The width that holds 99% of the radiated power, in symbol rates.
///
/// With `switched`, each slot leaves through another tap. The taps' channels are taken as
/// unrelated, so the pieces that the switch cuts a pulse into add in power.
pub fn occupied_bandwidth(waveform: Waveform, switched: bool) -> f64 {
    const STEPS_PER_SLOT: usize = 256;
    const BINS_PER_RATE: usize = 128;
    const SIZE: usize = STEPS_PER_SLOT * BINS_PER_RATE;
    let length = (2 * waveform.span() + 1) * STEPS_PER_SLOT;
    let time = |n: usize| (n as f64 + 0.5 - length as f64 / 2.0) / STEPS_PER_SLOT as f64;
    let pulse: Vec<_> = (0..length).map(|n| Complex64::from(waveform.shape(time(n)))).collect();

    let fft = FftPlanner::new().plan_fft_forward(SIZE);
    let mut density = vec![0.0; SIZE / 2];
    for piece in pulse.chunks(if switched { STEPS_PER_SLOT } else { length }) {
        let mut spectrum = piece.to_vec();
        spectrum.resize(SIZE, Complex64::ZERO);
        fft.process(&mut spectrum);
        for (sum, bin) in density.iter_mut().zip(spectrum) {
            *sum += bin.norm_sqr();
        }
    }
    // The pulse is real, so one side of its spectrum is enough, with half of the DC bin.
    density[0] /= 2.0;
    let mut missing = 0.99 * density.iter().sum::<f64>();
    let inside = density.iter().take_while(|&&power| {
        missing -= power;
        missing > 0.0
    });
    2.0 * inside.count() as f64 / BINS_PER_RATE as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::Pulse;

    #[test]
    fn bandwidths_are_the_known_ones() {
        let width = |pulse, switched| occupied_bandwidth(Waveform::new(pulse, 4, 0.0).unwrap(), switched);
        let rrc = Pulse::Rrc { rolloff: 0.35 };
        assert!((width(Pulse::HalfSine, true) - 2.36).abs() < 0.03);
        assert!((width(Pulse::Hann, true) - 2.82).abs() < 0.03);
        assert!((width(rrc, false) - 1.17).abs() < 0.03);
        assert!((15.0..22.0).contains(&width(rrc, true)), "{}", width(rrc, true));
    }
}
