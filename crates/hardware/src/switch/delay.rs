//! Delays a frame's samples by a fraction of a sample, to align them with a switch that can move only on its
//! own clock edges.

use num_complex::Complex32;

use padsm_phy::waveform::sinc;

/// Writes `frame` into `burst`, delayed by `start` samples (which may be fractional), and zeroes the rest.
/// Samples that fall outside `burst` are lost.
pub fn place(frame: &[Complex32], start: f64, burst: &mut [Complex32]) {
    burst.fill(Complex32::ZERO);
    let (first, weights) = sinc::weights(-start);
    // Each sinc weight adds frame sample `n + offset` to burst sample `n`. An integer delay has only one
    // nonzero weight.
    for (offset, &weight) in (first..).zip(weights).filter(|&(_, &weight)| weight != 0.0) {
        let [skipped, delayed] = [offset, -offset].map(|samples| samples.max(0) as usize);
        let (outputs, inputs) = (burst.iter_mut().skip(delayed), frame.iter().skip(skipped));
        outputs.zip(inputs).for_each(|(output, input)| *output += input * weight);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_common::math::phasor;

    #[test]
    fn a_tone_is_moved_by_any_part_of_a_sample() {
        let tone = |time: f64| phasor(0.2 * time);
        let frame = Vec::from_iter((0..100).map(|n| tone(f64::from(n))));
        for start in [-1.5, 0.0, 0.3, 12.0, 17.9] {
            let mut burst = vec![Complex32::ONE; 140];
            place(&frame, start, &mut burst);
            assert!((30..80).all(|n| (burst[n] - tone(n as f64 - start)).norm() < 3e-3), "{start}");
            assert_eq!(burst[130..], [Complex32::ZERO; 10]);
        }
    }
}
