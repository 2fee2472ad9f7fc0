//! Moves a frame's samples by a part of a sample, to meet a switch that only moves on its own clock.

use num_complex::Complex32;

use padsm_phy::waveform::sinc;

/// Replaces the samples of `burst` with those of `frame`, which starts at sample `start`. What falls outside is lost.
pub fn place(frame: &[Complex32], start: f64, burst: &mut [Complex32]) {
    burst.fill(Complex32::ZERO);
    let (first, weights) = sinc::weights(-start);
    // Sample `n` of the burst draws on sample `n + offset` of the frame. A whole delay has one weight.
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
