//! How near a block's decision came to another.

use std::f32::consts::TAU;

use num_complex::Complex32;

use crate::modem::{Blocks, Modulation, soft_bits};
use crate::simd::Backend;

/// For each block of a frame's first batch, the score by which its decision beat the best with another order of
/// the taps, and the best with the same order. Both are over the mean power of a slot. With one tap the first is
/// infinite. `pairs` are the batch's [`decided_pairs`](super::constellation::decided_pairs).
pub fn margins(
    backend: Backend,
    modulation: Modulation,
    blocks: Blocks,
    pairs: &[(usize, Complex32)],
) -> Vec<[f32; 2]> {
    let (Blocks { previous, current, count }, nt, mut soft) = (blocks, modulation.nt(), Vec::new());
    soft_bits(backend, modulation, [previous, current], false, 1..count, &mut soft);
    let step = TAU / modulation.psk() as f32;
    let power: f32 = pairs.iter().map(|(_, z)| z.norm() / ((count - 1) * nt) as f32).sum();
    let symbol = |&(_, z): &(usize, Complex32)| {
        let (size, phase) = z.to_polar();
        let off = (phase - (phase / step).round() * step).abs();
        size * (off.cos() - (step - off).cos())
    };
    let of_block = |(soft, pairs): (&[f32], &[_])| {
        let index = soft[..modulation.index_bits() as usize].iter().map(|soft| soft.abs());
        [index.fold(f32::INFINITY, f32::min), pairs.iter().map(symbol).fold(f32::INFINITY, f32::min)]
            .map(|margin| margin / power)
    };
    soft.chunks(modulation.block_bits() as usize).zip(pairs.chunks(nt)).map(of_block).collect()
}

#[cfg(test)]
mod tests {
    use crate::channel::{Emulator, Fading, Setup};
    use crate::{Complex32, Feed, Modulation, Receiver, Transmitter, Waveform};

    /// Without noise, a swap costs `2·(1 - Re(h₁ᴴ·h₂)/|h|²)` at best, and a QPSK symbol's neighbour 1.
    #[test]
    fn taps_that_are_alike_leave_the_index_bits_little_and_the_psk_bits_all() {
        let (waveform, angle) = (Waveform::default(), 0.4f32);
        let fading = Fading::fixed(&[Complex32::ONE, Complex32::cis(angle)], 1);
        let mut emulator = Emulator::new(Default::default(), &Setup::ideal(waveform, 1e6), fading);
        let mut transmitter = Transmitter::new(Modulation::new(2, 4).unwrap(), waveform, &[0, 1]).unwrap();
        let (mut feed, mut samples, mut margins) = (Feed::default(), Vec::new(), Vec::new());
        transmitter.load_test_pattern(100, true).unwrap();
        while transmitter.read(&mut feed) {
            emulator.process(&feed, &mut samples);
        }
        emulator.finish(&mut samples);
        samples.resize(2 * samples.len(), Complex32::ZERO);
        let mut receiver = Receiver::new(waveform, 1).unwrap().with_constellation(true);
        receiver.push(&samples, |frame| margins.extend_from_slice(frame.margins));
        let is_right = |[index, psk]: &[f32; 2]| {
            (index - 2.0 * (1.0 - angle.cos())).abs() < 0.01 && (psk - 1.0).abs() < 0.02
        };
        assert!(margins.len() == 31 && margins.iter().all(is_right), "{margins:?}");
    }
}
